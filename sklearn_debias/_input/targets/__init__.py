"""The forms that ``y`` takes."""
