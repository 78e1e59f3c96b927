"""Predictions for new rows, and their calibration."""
