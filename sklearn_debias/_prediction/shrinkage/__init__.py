"""Shrunken fits for prediction, under priors that adapt to sparsity."""
