"""Shrinkage, calibration, curves and their bands."""
