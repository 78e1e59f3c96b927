"""The tables, by subject. Importing a module enters its tables in ``running.TABLES``."""
