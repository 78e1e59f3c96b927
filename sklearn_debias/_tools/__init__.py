"""Tests, resampling and pictures that work on a fitted estimator."""
