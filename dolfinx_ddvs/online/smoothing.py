"""Outputs that are smooth enough for finite differences with tiny steps.

SciPy's optimizers differentiate with steps of 1e-8. A stiff system's eigenvectors carry rounding
errors of up to 1e-10 of the output, which differ from point to point and swamp such a difference.
So a point within `NEAR` of one that was just solved takes that point's output plus the jacobian
times the step, and the two share their rounding errors. Any other point costs nothing more.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.online.jacobian import differentiable, jacobian
from dolfinx_ddvs.online.readout import Readout, Solved
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.signals.inputs import Waveform

NEAR = 1e-6
"""A relative step whose square, which the tangent leaves out, is below the rounding errors."""
AROUND_ZERO = 0.05
"""In a range that holds zero, a parameter's size is at least this share of the range."""
AGREEMENT = 1e-6
"""A tangent farther than this share from the output itself has crossed a jump, and is not used."""
ANCHORS = 8
"""Points that are remembered: an objective may solve several cases for each design."""
TANGENTS = 64
"""Outputs whose tangents a point keeps, for the steps along the other parameters."""


@dataclass(frozen=True, eq=False)
class Anchor:
    """A ``point`` ``(1, parameters)`` that has been solved, and the tangents taken there."""

    point: Array
    total: float
    tangents: dict[Any, tuple[Array, Array]] = field(default_factory=dict)

    def smoothed(
        self, reduced: Reduced, solved: Solved, name: str, times: Array, values: Array
    ) -> Array:
        """In place of the ``values`` ``(times,)`` of an output of a nearby sample."""
        key = name, times.tobytes(), _fingerprint(solved.inputs)
        tangent = self.tangents.get(key)
        if tangent is None:
            own = Solved(reduced.rom.solve(self.point, solved.inputs), self.point, solved.inputs)
            tangent = (
                Readout(reduced, own).output(name, times)[0],
                jacobian(reduced, name, own, times)[0],
            )
            if len(self.tangents) >= TANGENTS:
                self.tangents.clear()
            self.tangents[key] = tangent
        line = tangent[0] + tangent[1] @ (solved.points[0] - self.point[0])
        agrees = abs(line - values) <= AGREEMENT * abs(values).max(initial=0.0)
        return np.where(agrees, line, values)


class Anchors:
    """The latest points of one model that were solved for themselves."""

    def __init__(self, reduced: Reduced) -> None:
        low, high = reduced.parameters.low, reduced.parameters.high
        self._least = np.where(low * high > 0, 0.0, AROUND_ZERO * (high - low))
        self._slack = float(self._least.sum())
        self._active = differentiable(reduced)
        self._latest: tuple[Anchor, ...] = ()

    def near(self, point: Array) -> Anchor | None:
        """Another point that is near ``point``. If there is none, this one is remembered."""
        if not self._active:
            return None
        # Comparing one number first keeps this to a microsecond.
        total = sum(map(abs, point[0].tolist()))
        reach = NEAR * (total + self._slack)
        for anchor in self._latest:
            if abs(anchor.total - total) <= reach:
                step = abs(point - anchor.point)
                if (step <= NEAR * np.maximum(abs(point), self._least)).all():
                    return anchor if step.any() else None
        self._latest = Anchor(point, total), *self._latest[: ANCHORS - 1]
        return None


def _fingerprint(inputs: Mapping[str, Any]) -> tuple[Any, ...]:
    return tuple(
        (each.pieces.edges.tobytes(), each.pieces.coefficients.tobytes())
        if isinstance(each, Waveform)
        else each
        for each in inputs.values()
    )
