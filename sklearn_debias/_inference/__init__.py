"""The covariance of corrected estimates, their tests and their intervals."""
