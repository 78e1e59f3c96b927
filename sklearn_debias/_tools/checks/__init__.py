"""Residuals, checks of the assumptions, and the bootstrap."""
