"""A file for each public tool, with its display."""
