"""A rule for integrating squares of solutions over the window."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.piecewise import EPSILON, Piecewise, ragged

LONGEST = 4.0
"""The longest piece that one Gauss rule takes, in the logarithm of the time since a jump."""
DENSITY = {False: 1.4, True: 2.2}
"""Points for each unit of that logarithm, by whether the rule is fine."""
AFTER_KINK = {False: 0.34, True: 0.01}
"""The grading after a kink stops at this share of the panel: faster modes hardly notice it."""
LATE = 3.0
"""The last factor of this much in that time is integrated without the logarithm."""
MOST_POINTS = 16


def graded_rule(
    signals: Sequence[Piecewise], fastest: float, fine: bool, density: float = 1.0
) -> tuple[Array, Array]:
    """Times and weights for the response to ``signals`` of modes with rates up to ``fastest``.

    Each panel gets Gauss rules in ``log(t - start + lead)``. Its lead is the time scale of the
    youngest transient that is alive there. ``density`` multiplies the number of points.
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

    # In a logarithm, powers of time and growth are hard to integrate: the late part is plain.
    early = np.maximum((widths + leads) / LATE - leads, 0) * (widths > LATE * leads)
    lengths = np.log1p(early / leads)
    pieces = np.ceil(lengths / LONGEST).astype(int)
    panel, place = ragged(pieces)
    length = lengths[panel] / pieces[panel]
    piece, nodes, weights = _gauss(np.ceil(density * (DENSITY[fine] * length + 0.5 + fine)))
    panel, length = panel[piece], length[piece]
    since = leads[panel] * np.expm1((place[piece] + nodes) * length)
    graded = starts[panel] + since, weights * length * (since + leads[panel])

    late = widths - early
    counts = 2 + (terms > 2) + (late > 1.5 * (early + leads)) + np.round(2 * late / edges[-1])
    panel, nodes, weights = _gauss(np.ceil(density * (1.5 if fine else 1) * counts))
    plain = (starts + early)[panel] + late[panel] * nodes, late[panel] * weights
    times, weights = np.hstack([graded, plain])
    order = times.argsort()
    return times[order], weights[order]


def _gauss(counts: Array) -> tuple[Array, Array, Array]:
    """Gauss rules on [0, 1] with ``counts`` points, joined: each point's rule, node and weight."""
    counts = counts.astype(int)
    rule, index = ragged(counts)
    nodes, weights = _gauss_table(int(counts.max(initial=MOST_POINTS)))[:, counts[rule], index]
    return rule, nodes, weights


@cache
def _gauss_table(most: int) -> Array:
    """Nodes and weights ``(2, count, index)`` of the Gauss rules on [0, 1]."""
    table = np.zeros((2, most + 1, most))
    for count in range(1, most + 1):
        table[:, count, :count] = special.roots_sh_legendre(count)
    return table
