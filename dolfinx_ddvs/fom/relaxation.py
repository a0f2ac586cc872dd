"""Iterative solves that get rougher as a chain of Krylov vectors grows.

A solve's error enters the solution times the coefficient of the vector that it was made from.
Those coefficients fall quickly, so late solves need few digits.
"""

from __future__ import annotations

from dataclasses import dataclass

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.choice import AnySolver
from dolfinx_ddvs.fom.solver import ITERATIVE_TOLERANCE

ROUGHEST = 1e-3
"""Rougher vectors would slow the chain's convergence, which ends the solve."""


@dataclass(eq=False)
class Relaxed:
    """Solves to ``accuracy`` over ``share``: the part of the solution that the load comes from."""

    solver: AnySolver
    accuracy: float
    share: float = 1.0

    @property
    def adapts(self) -> bool:
        """Only training's iterations do. `problem.solve` and ``validate`` keep all their digits."""
        return self.solver.iterating and self.accuracy > ITERATIVE_TOLERANCE

    def __call__(self, loads: Array) -> Array:
        if not (self.adapts and self.share < 1):
            return self.solver.solve(loads)
        accuracy = self.accuracy / max(self.share, self.accuracy / ROUGHEST)
        return self.solver.solve(loads, accuracy=accuracy)
