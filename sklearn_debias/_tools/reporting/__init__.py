"""Tests, contrasts, adjusted risks and pooled results."""
