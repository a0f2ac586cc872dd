"""Error estimates from a second, richer model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.online.bound import ResidualBound
from dolfinx_ddvs.online.compact import CompactSystem
from dolfinx_ddvs.online.decomposed import DecomposedSystem
from dolfinx_ddvs.online.reduced import ReducedSystem
from dolfinx_ddvs.online.sampled import TimeScales, TrainingInput, squares_in

QUADRATURE_MARGIN = 1.2
"""Covers the quadrature of the norms in time, whose own error is below a percent."""
ROUNDING = 1e-9
"""Covers rounding in the eigendecomposition and in the signals' polynomials."""
TIMES_AT_ONCE = 2048
"""An input with many samples has a long quadrature, which is summed in pieces."""


@dataclass(frozen=True, eq=False)
class HierarchicalEstimator:
    """``|u - u_N| <= |u_N+ - u_N| + |u - u_N+|``, with N+ modes that include the model's N.

    The model's coordinates are the ``kept`` ones of ``rom``, and ``gram`` is the L2 product
    on all of those. The last term is bounded by ``bound`` where that exists. Elsewhere
    ``floor``, the largest that training measured, stands for it.
    """

    rom: CompactSystem | DecomposedSystem
    kept: Array
    gram: Array | sparse.csr_array
    scales: TimeScales
    floor: float
    bound: ResidualBound | None = None

    def certifies(self) -> bool:
        return self.bound is not None

    def estimate(self, rom: ReducedSystem, point: Array, inputs: Mapping[str, Any]) -> float:
        model, richer = rom.solve(point[None], inputs), self.rom.solve(point[None], inputs)
        trial = TrainingInput.of(richer.drive, np.zeros(0), True, self.scales)
        pieces = [
            (trial.times[start : start + TIMES_AT_ONCE], trial.roots[start : start + TIMES_AT_ONCE])
            for start in range(0, len(trial.times), TIMES_AT_ONCE)
        ]
        squares = np.zeros(2)
        for times, roots in pieces:
            history = richer.coordinates(times)[0] * roots
            squares[0] += squares_in(self.gram, history).sum()
            history[self.kept] -= model.coordinates(times)[0] * roots
            squares[1] += squares_in(self.gram, history).sum()
        if not np.isfinite(squares).all():
            return np.inf
        size, gap = np.sqrt(np.maximum(squares, 0))
        if self.bound is None:
            rest = self.floor * size
        else:
            assert isinstance(self.rom, CompactSystem)
            rest = self.bound.error(self.rom, point, richer, pieces)
            size -= rest  # the true solution is at least this large
        if gap + rest == 0:
            return 0.0
        if not size > 0:
            return np.inf
        signals = 0.0 if self.scales.fastest is None else richer.drive.error
        return float(QUADRATURE_MARGIN * (gap + rest) / size + signals + ROUNDING)


@dataclass(frozen=True)
class KnownError:
    """The error of a full-order solution, as its convergence in time showed it."""

    error: float

    def certifies(self) -> bool:
        return False

    def estimate(self, rom: ReducedSystem, point: Array, inputs: Mapping[str, Any]) -> float:
        return self.error
