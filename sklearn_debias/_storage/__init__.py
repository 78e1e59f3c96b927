"""Pickles that every later release can load."""
