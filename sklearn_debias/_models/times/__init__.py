"""The models whose outcome is a time."""
