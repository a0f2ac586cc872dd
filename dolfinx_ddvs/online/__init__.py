"""Reduced operators to coefficients and outputs, with NumPy and SciPy alone."""
