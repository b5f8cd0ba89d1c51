"""Predict from plain arrays, with NumPy and SciPy alone."""
