"""From a raw fit to the truth that explains it: the RS equations over its rows."""
