"""Risk sets, the baseline hazard and the partial likelihood."""
