"""Empirical interpolation of the factors that do not separate."""
