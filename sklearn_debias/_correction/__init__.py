"""From a raw fit to the truth behind it: the choice of a method, and a file for each method."""
