"""Coefficients to Functions, files and pictures."""
