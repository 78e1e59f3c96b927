"""From a raw fit to corrected estimates, their covariance and their predictions."""
