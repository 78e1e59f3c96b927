"""The replica-symmetric equations. Nothing here sees a design matrix."""
