"""From a correction to estimates, their covariance, their limits and their table."""
