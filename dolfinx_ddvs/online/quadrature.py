"""A rule for integrating squares of solutions over the window."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.online.piecewise import EPSILON, Piecewise

LONGEST = 4.0
"""The longest piece that one Gauss rule takes, in the logarithm of the time since a jump."""
DENSITY = {False: 1.1, True: 2.0}
"""Points for each unit of that logarithm, by whether the rule is fine."""
AFTER_KINK = {False: 1 / 4, True: 1 / 16}
"""The grading after a kink stops at this share of the panel: faster modes hardly notice it."""
MOST_POINTS = 16


def graded_rule(signals: Sequence[Piecewise], fastest: float, fine: bool) -> tuple[Array, Array]:
    """Times and weights for the response to ``signals`` of modes with rates up to ``fastest``.

    Each panel gets Gauss rules in ``log(t - start + lead)``. Its lead is the time scale of the
    youngest transient that is alive there.
    """
    edges = np.unique(np.concatenate([each.edges[0] for each in signals]))
    starts, widths = edges[:-1], np.diff(edges)
    leads = np.minimum(widths, np.append(np.inf, widths[:-1]))
    terms = 1
    for each in signals:
        inner = each.edges[0, 1:-1]
        kinks = starts.searchsorted(inner[each.derivative.jumps.any(axis=1)])
        leads[kinks] = np.minimum(leads[kinks], AFTER_KINK[fine] * widths[kinks])
        leads[starts.searchsorted(inner[each.jumps.any(axis=1)])] = 0
        terms = max(terms, each.coefficients.shape[-1])
    leads[0] = 0
    shortest = 0.5 / fastest if fastest * edges[-1] > 0.5 else edges[-1]
    floor = np.maximum(shortest, 256 * EPSILON * starts)
    leads = np.maximum(leads, floor)
    leads = np.clip(np.minimum.accumulate(leads - starts) + starts, floor, leads)

    lengths = np.log1p(widths / leads)
    pieces = np.ceil(lengths / LONGEST).astype(int)
    panel = np.arange(len(starts)).repeat(pieces)
    place = np.arange(len(panel)) - (np.cumsum(pieces) - pieces)[panel]
    length = (lengths / pieces)[panel]
    least = 1 + fine + (terms > 2)
    counts = np.ceil(DENSITY[fine] * length + 0.01).astype(int) + least
    # The last piece of a panel holds most of its time, and so most of the signal's own shape.
    counts[np.cumsum(pieces) - 1] += (terms > 2) * (1 + fine)

    piece = np.arange(len(panel)).repeat(counts)
    index = np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]
    nodes, weights = _gauss()[:, counts[piece], index]
    panel, length = panel[piece], length[piece]
    since = leads[panel] * np.expm1((place[piece] + nodes) * length)
    return np.minimum(starts[panel] + since, edges[-1]), weights * length * (since + leads[panel])


@cache
def _gauss() -> Array:
    """Nodes and weights ``(2, count, index)`` of the Gauss rules on [0, 1]."""
    table = np.zeros((2, MOST_POINTS + 1, MOST_POINTS))
    for count in range(1, MOST_POINTS + 1):
        table[:, count, :count] = special.roots_sh_legendre(count)
    return table
