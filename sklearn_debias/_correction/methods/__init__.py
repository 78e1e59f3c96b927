"""The methods of correction. Each is a class, and has a section in the manual."""
