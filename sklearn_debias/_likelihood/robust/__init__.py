"""Sandwich errors, for clusters, sampling weights and wrong variances."""
