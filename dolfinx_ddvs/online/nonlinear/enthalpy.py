"""The enthalpy ``H(u)``, the integral of a capacity ``c(u)``, at quadrature points.

A change of it is Gauss's rule on each panel between the capacity's knots. So it holds all of a peak
of latent heat, however narrow that is, and however far the unknown has moved.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.piecewise import ragged
from dolfinx_ddvs.symbolic.knots import LADDERS, LEVEL
from dolfinx_ddvs.symbolic.pointwise import FACTOR, FIELD, UNKNOWN, Capacity

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
GAUSS_NODES, GAUSS_WEIGHTS = (1 + _NODES) / 2, _WEIGHTS / 2
_LEVELS = [each[:, None, None] for each in LADDERS]
OVERSHOOT = 1.5
"""Newton's method contracts as long as a move takes less than twice the heat that it expects."""
INSIDE = 1e-3
"""A move that is stopped goes at least this share into its panel, to find the capacity there."""
LEAST_CAPACITY = 1e-5
"""As a share of a point's own. A capacity may vanish, as that of saturated soil does."""


@dataclass(frozen=True, eq=False)
class Storage:
    """The term ``sum_p tests[p] * d/dt H(u_p)`` of an equation, on the mesh or on modes.

    ``trials[j]`` ``(n, points)`` gives each unknown that the capacity holds. ``tests``
    ``(points, equations)`` includes the quadrature weights, and ``fields`` is ``(fields, points)``.
    The capacity's own unknown lies in the ``member`` of the mixed space.
    """

    capacity: Capacity
    trials: Mapping[int, Any]
    tests: Any
    fields: Array
    member: int

    def values(self, states: Array) -> Array:
        """The capacity's own unknown ``(..., points)``, from states ``(..., n)``."""
        flat = states.reshape(-1, states.shape[-1]) @ self.trials[self.capacity.unknown]
        return flat.reshape(*states.shape[:-1], flat.shape[1])

    def load(self, heat: Array) -> Array:
        """The residuals ``(m, equations)`` of ``heat`` ``(m, points)``."""
        return heat @ self.tests

    def at(self, factors: Array, states: Array) -> Enthalpy:
        """With all else as at ``factors`` ``(m, factors)`` and ``states`` ``(m, n)``."""
        others = {j: states @ x for j, x in self.trials.items() if j != self.capacity.unknown}
        leaves = {UNKNOWN: others, FACTOR: factors.T[:, :, None], FIELD: self.fields}
        knots = _knots(self.capacity, leaves) if self._knots is None else self._knots
        return Enthalpy(self.capacity, leaves, knots, (len(states), self.tests.shape[0]))

    @cached_property
    def _knots(self) -> Array | None:
        """Those that never move."""
        held = {
            name[0] for each in self.capacity.knots.formulas for name in each.names("parameter")
        }
        return None if held - {FIELD, LEVEL} else _knots(self.capacity, {FIELD: self.fields})


def _knots(capacity: Capacity, leaves: dict[str, Any]) -> Array:
    """Sorted, as ``(knots, m or 1, points or 1)``. NaN comes last, and at least once."""
    with np.errstate(all="ignore"):
        parts = [np.zeros((0, 1, 1)), *capacity.knot_values(leaves | {LEVEL: _LEVELS})]
    parts = [np.reshape(each, (1, 1, 1, *np.shape(each))[-3:]) for each in parts]
    common = np.broadcast_shapes(*(each.shape[1:] for each in parts))
    knots = np.concatenate([np.broadcast_to(each, (len(each), *common)) for each in parts])
    knots = np.sort(knots[np.isfinite(knots).any(axis=(1, 2))], axis=0)
    return np.concatenate([knots, np.full((1, *common), np.nan)])


class Enthalpy:
    """A function of one variable at each of ``shape``, which is ``(m, points)``."""

    def __init__(
        self, capacity: Capacity, leaves: dict[str, Any], knots: Array, shape: tuple[int, int]
    ) -> None:
        self._capacity, self._leaves, self._knots, self._shape = capacity, leaves, knots, shape

    def capacity(self, values: Array) -> Array:
        """``c`` at ``values`` ``(..., m, points)``."""
        unknowns = self._leaves[UNKNOWN] | {self._capacity.unknown: values}
        return self._capacity.values(self._leaves | {UNKNOWN: unknowns})[0]

    def sensible(self, values: Array, reach: Array) -> Array:
        """The capacity beside a peak: the least at ``values``, and ``reach`` to either side.

        Inside a peak much heat is a small change of the unknown. An error of heat stays when the
        peak is left, so it is weighed by this.
        """
        found = self.capacity(np.stack([values, values - reach, values + reach]))
        least = np.fmin.reduce(abs(found))  # in a peak's tail, rounding decides the sign
        return np.sign(found[0]) * np.fmax(least, LEAST_CAPACITY * abs(found[0]))

    def change(self, start: Array, end: Array) -> Array:
        """``H(end) - H(start)``, for arrays that broadcast to that of ``end``."""
        width = end - start
        values = self.capacity(start + width * GAUSS_NODES.reshape(-1, *[1] * end.ndim))
        heats = width * (GAUSS_WEIGHTS @ values.reshape(len(values), -1)).reshape(end.shape)
        if len(moved := np.flatnonzero(self._ranks(start) != self._ranks(end))):
            owners, _, _, parts = self._panels(np.broadcast_to(start, end.shape), end, moved)
            heats.flat[moved] = np.bincount(owners, parts)
        return heats

    def limited(self, start: Array, end: Array, background: Array) -> Array:
        """``end``, or where the move there has used up the heat that ``c(start)`` stands for.

        ``background`` ``(m, 1)`` is the capacity that all other terms add.
        """
        moved = np.flatnonzero(self._ranks(start) != self._ranks(end))
        if not len(moved):
            return end
        owners, edges, widths, heats = self._panels(start, end, moved)
        other = np.broadcast_to(background, end.shape).ravel()[moved]
        expected = (abs(self.capacity(start)).ravel()[moved] + other) * abs(end - start).flat[moved]
        shares = np.nan_to_num((abs(heats) + other[owners] * abs(widths)) / expected[owners])
        # Capped, the shares add up over all points with no loss of digits.
        capped = np.minimum(shares, 2 * OVERSHOOT)
        before = capped.cumsum() - capped
        before -= before[owners.searchsorted(owners)]
        stops = (before < 1) & (before + capped >= 1)
        stops &= (np.bincount(owners, capped) > OVERSHOOT)[owners]
        limited, inside = end.copy(), np.maximum((1 - before[stops]) / shares[stops], INSIDE)
        limited.flat[moved[owners[stops]]] = edges[stops] + inside * widths[stops]
        return limited

    def _ranks(self, values: Array) -> Array:
        """How many knots are below each value."""
        if self._knots[0].size == 1:
            return self._knots[:-1].ravel().searchsorted(values)
        return (self._knots < values[..., None, :, :]).sum(axis=-3)

    def _panels(self, start: Array, end: Array, chosen: Array) -> tuple[Array, Array, Array, Array]:
        """The panels on the way from ``start`` to ``end``, at the flat indices ``chosen``.

        Each has its owner among those, its first edge, its signed width, and its heat.
        """
        first, last = (self._ranks(each).ravel()[chosen] for each in (start, end))
        owners, places = ragged(abs(last - first) + 1)
        first, last, flat = first[owners], last[owners], chosen[owners]
        where = np.unravel_index(flat, end.shape)[-2:]
        knots = np.broadcast_to(self._knots, (len(self._knots), *self._shape))
        index = np.where(last > first, first + places, first - 1 - places)
        ends = np.where(places == abs(last - first), end.flat[flat], knots[(index, *where)])
        edges = np.where(places == 0, start.flat[flat], np.roll(ends, 1))
        leaves: dict[str, dict[int, Array]] = {UNKNOWN: {}, FACTOR: {}, FIELD: {}}
        for letter, at in self._capacity.other_leaves:
            leaves[letter][at] = np.broadcast_to(self._leaves[letter][at], self._shape)[where]
        leaves[UNKNOWN][self._capacity.unknown] = edges + (ends - edges) * GAUSS_NODES[:, None]
        means = GAUSS_WEIGHTS @ self._capacity.values(leaves)[0]
        return owners, edges, ends - edges, means * (ends - edges)
