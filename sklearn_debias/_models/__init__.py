"""A file for each kind of outcome, with its model and its public estimator side by side."""
