"""Iterative solves that start from the reduced solution.

The Krylov vectors of one shift add up to the solution in its band of frequencies. If the modes
miss that by ``delta`` in energy, and each solve gains the factor ``eta`` on their guess, then the
solution is left with about ``eta * delta``. The first solve shows ``delta``. So the late vectors,
which the modes guess badly and which count for little, get no more iterations than the first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.choice import AnySolver
from dolfinx_ddvs.fom.multigrid import IterativeSolver
from dolfinx_ddvs.system.norms import relative
from dolfinx_ddvs.system.parallel import Layout

LEAST_GAIN = 1e-3
"""A solution is the truth that the modes are checked against, so it always beats them by this."""


@dataclass(frozen=True, eq=False)
class FirstGuess:
    """``modes`` ``(rows, size)``, and the matrices on them at the point to be solved for.

    ``accuracy`` is the relative error in energy that the solution may keep.
    """

    modes: Array
    stiffness: Array
    mass: Array
    accuracy: float

    def solves(self, solver: AnySolver, shift: float, layout: Layout) -> Callable[[Array], Array]:
        """What takes the place of ``solver.solve`` in one chain of Krylov vectors."""
        if not isinstance(solver, IterativeSolver) or not len(self.mass):
            return solver.solve
        try:
            factor = linalg.cho_factor(self.stiffness + shift * self.mass)
        except linalg.LinAlgError:
            return solver.solve
        return _Chain(solver, self, factor, layout)


class _Chain:
    def __init__(
        self, solver: IterativeSolver, guess: FirstGuess, factor: tuple[Array, bool], layout: Layout
    ) -> None:
        self._solver, self._guess, self._factor, self._layout = solver, guess, factor, layout
        self._gain: float | None = None

    def __call__(self, loads: Array) -> Array:
        solver, modes, layout = self._solver, self._guess.modes, self._layout
        if solver.preconditioner is None:  # a factorization has taken over
            return solver.solve(loads)
        matrix = solver.matrix
        shares = linalg.cho_solve(self._factor, layout.dot(modes, loads), check_finite=False)
        fields = modes @ shares
        residual = loads - matrix @ fields
        step = solver.solve(residual, accuracy=self._gain or LEAST_GAIN)
        fields += step
        if self._gain is None:
            missed, whole = abs(
                layout.sum(np.array([(step * residual).sum(axis=0), (fields * loads).sum(axis=0)]))
            )
            delta = min(float(np.sqrt(relative(missed, whole).max())), 1.0)
            self._gain = self._guess.accuracy / max(delta, self._guess.accuracy / LEAST_GAIN)
            if self._gain < LEAST_GAIN / 2:
                fields += solver.solve(loads - matrix @ fields, accuracy=self._gain / LEAST_GAIN)
        return fields
