"""Reduced systems that are nonlinear or vary in time, and the solvers that they share."""
