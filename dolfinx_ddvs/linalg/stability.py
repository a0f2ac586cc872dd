"""What is known of a problem's rates, and the guard against a reduced system that blows up."""

from __future__ import annotations

from dataclasses import dataclass

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.linalg.eigen import Eigensystem, diagonalise


@dataclass(frozen=True)
class Stability:
    """``shift`` is a real frequency just right of all growth rates.

    A Galerkin projection of a symmetric problem cannot grow faster than the problem does. Any
    other can, at isolated parameters that no check visited; ``growth_limit`` is the rate past
    which that is refused.
    """

    symmetric: bool
    shift: float
    growth_limit: float | None = None

    def diagonalise(self, stiffness: Array, mass: Array) -> Eigensystem:
        system = diagonalise(stiffness, mass, self.shift, self.symmetric)
        self.check(system.rates)
        return system

    def check(self, rates: Array) -> None:
        if self.growth_limit is None:
            return
        growth = -rates.real.min(initial=0.0)
        if growth > self.growth_limit:
            raise ToleranceError(
                f"At these parameters the reduced system has a mode that grows at the rate "
                f"{growth:.3g}, faster than any seen in training. Reduce with a smaller tol, or "
                "use problem.solve."
            )
