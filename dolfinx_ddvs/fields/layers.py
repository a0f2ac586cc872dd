"""Thin layers, thickened and drawn apart so that a picture shows each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array

THIN = 0.03
"""A layer that is thinner than this share of the whole is lost under its own outlines."""
FLAT = 0.25
"""A part is a layer if its thickness is below this share of its own length."""
THICKNESS = {2: 0.05, 3: 0.015}
"""What a thin layer is drawn as, by dimension, as a share of the whole."""
GAP = 0.2
"""Between the levels of a solid, as a share of the whole: enough to look in."""
OVERLAP = 1e-6
"""Boxes that overlap by less than this share of the whole only touch."""


@dataclass(frozen=True, eq=False)
class Layering:
    """A map of the coordinate ``axis`` from ``edges`` to ``drawn``, and a shift for each part.

    ``covered`` marks the parts that have another above them.
    """

    axis: int
    edges: Array
    drawn: Array
    shifts: Array
    covered: Array

    def moved(self, points: Array, part: int | None = None) -> Array:
        """Where ``points`` ``(n, 3)`` are drawn."""
        moved = np.array(points, dtype=float)
        moved[:, self.axis] = np.interp(moved[:, self.axis], self.edges, self.drawn)
        moved[:, self.axis] += 0.0 if part is None else self.shifts[part]
        return moved


def layering(bounds: Array, dim: int) -> Layering | None:
    """For parts in the boxes ``bounds`` ``(parts, 3, 2)``; None if none is a thin layer."""
    low, high = bounds[:, :dim, 0], bounds[:, :dim, 1]
    sides, whole = high - low, (high.max(axis=0) - low.min(axis=0)).max()
    thin = (sides < THIN * whole) & (sides < FLAT * sides.max(axis=1, keepdims=True))
    if len(bounds) == 1 or not thin.any():
        return None
    axis = dim - 1 - int(thin.sum(axis=0)[::-1].argmax())
    bottom, top, layers = low[:, axis], high[:, axis], thin[:, axis]
    edges = np.unique([bottom, top])
    middles = (edges[:-1, None] + edges[1:, None]) / 2
    factors = THICKNESS[dim] * whole / (top - bottom)[layers]
    inside = (bottom[layers] < middles) & (middles < top[layers])
    stretch = (inside * factors).max(axis=1, initial=1.0)
    drawn = edges[0] + np.append(0.0, np.cumsum(np.diff(edges) * stretch))
    shifts, covered = np.zeros(len(bounds)), np.zeros(len(bounds), bool)
    if dim == 3:
        bottom, top = np.interp([bottom, top], edges, drawn)
        shared = np.minimum(high[:, None], high) - np.maximum(low[:, None], low)
        stacked = (np.delete(shared, axis, axis=2) > OVERLAP * whole).all(axis=2)
        order = np.lexsort((top, bottom))
        for place, part in enumerate(order):
            below = order[:place][stacked[part, order[:place]]]
            if len(below):
                shifts[part] = (top + shifts)[below].max() + GAP * whole - bottom[part]
                covered[below] = True
    return Layering(axis, edges, drawn, shifts, covered)
