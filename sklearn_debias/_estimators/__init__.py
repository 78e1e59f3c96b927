"""The scikit-learn estimators: parameters, conventions and attributes."""
