"""The models whose outcome is a class."""
