"""Residuals that are nonlinear or vary in time: exact terms, and integrands at points."""
