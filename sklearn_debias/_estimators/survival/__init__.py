"""The estimators of censored times."""
