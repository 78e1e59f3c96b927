"""Validation of the data, and the coding of ``X`` and ``y``. It knows no model."""
