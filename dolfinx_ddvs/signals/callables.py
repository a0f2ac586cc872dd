"""Resolving a Python function of time, from its values at the times that its reading points to."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.panels import INSET, NOISE, TERMS, TO_CHEBYSHEV, TOLERANCE, Panels, fit
from dolfinx_ddvs.signals.piecewise import Piecewise, ragged
from dolfinx_ddvs.signals.tracing.reading import OFF_CENTRE, Breakpoints

WITNESSES = 20_000
"""Evenly spread times that every polynomial must match, whatever the reading found."""
EARLY = np.geomspace(1e-12, 1e-2, 200)
"""More such times, as shares of the window: short pulses are most often at its start."""
JUMP_WIDTH = 1e-11
"""Panels narrower than this share of the window come from closing in on a jump."""


def fit_callable(
    function: Callable[[Array], Array], reading: Breakpoints, t_end: float, label: str
) -> tuple[Piecewise, Array]:
    """The polynomials of ``function``, and its values at their edges."""
    shares = np.concatenate([EARLY, (np.arange(WITNESSES) + OFF_CENTRE) / WITNESSES])
    witnesses = np.sort(np.append(shares * t_end, reading.features), kind="stable")
    known = function(witnesses)
    breaks = np.unique(reading.breaks)
    breaks = breaks[(np.diff(breaks, prepend=0) > 2 * INSET * breaks) & _apart(breaks, [t_end])]
    pieces = _fit(function, witnesses, known, breaks, t_end, label, lenient=True)
    jumps = _jumps(function, pieces)
    if len(jumps) or pieces.error > TOLERANCE:
        # Start again from the jumps, without the many panels that led to them.
        middles = pieces.edges[0, :-1] + pieces.widths[0] / 2
        middles = middles[pieces.widths[0] > JUMP_WIDTH * t_end]
        witnesses, first = np.unique(np.append(witnesses, middles), return_index=True)
        known = np.append(known, function(middles))[first]
        breaks = np.append(jumps, breaks[_apart(breaks, np.sort(jumps))])
        pieces = _fit(function, witnesses, known, breaks, t_end, label, lenient=False)
    obstacle, traced = reading.obstacle, known[witnesses.searchsorted(reading.times)]
    if not (obstacle or np.allclose(traced, reading.values, 0, NOISE * abs(known).max())):
        obstacle = "it gives other values while it is followed, as one with a memory does"
    if obstacle:
        raise ValueError(
            f"The callable {label} cannot be followed, since {obstacle.splitlines()[0]}. Samples "
            "alone could miss a short pulse. Give it as a trace, (times, [f(t) for t in times]), "
            "with times that resolve every pulse. Or keep to plain Python with arithmetic, if, and "
            "the elementary functions of math and NumPy."
        )
    return pieces, function(pieces.edges[0])


def _apart(times: Array, others: Any) -> Array:
    """Which ``times`` are not, up to rounding, among the sorted ``others``."""
    below, above = (np.searchsorted(others, times * (1 + side * INSET)) for side in (-2, 2))
    return below == above


def _fit(
    function: Callable[[Array], Array],
    witnesses: Array,
    known: Array,
    breaks: Array,
    t_end: float,
    label: str,
    lenient: bool,
) -> Piecewise:
    mean = abs(known).mean()

    def sampler(samples: Array, times: Array) -> tuple[Array, Array]:
        values = function(times.ravel()).reshape(times.shape)
        series = values[:, :TERMS] @ TO_CHEBYSHEV
        tails = abs(series[:, -2:]).max(axis=1)
        scales = np.maximum(abs(values).max(axis=1), mean)
        first, last = witnesses.searchsorted(times[:, -2:].T)
        # A panel that is far from converged is split in any case.
        counts = np.where(tails < 1e-3 * scales + TOLERANCE * mean, np.maximum(last - first, 0), 0)
        panel, which = ragged(counts)
        which += first[panel]
        middle, reach = times[:, TERMS // 2], times[:, TERMS - 1] - times[:, 0]
        place = (
            (witnesses[which] - middle[panel]) / reach[panel] * np.ptp(chebyshev.chebpts1(TERMS))
        )
        misfit = abs(chebyshev.chebval(place, series.T[:, panel], tensor=False) - known[which])
        wrong = misfit > 100 * np.maximum(TOLERANCE * scales, tails)[panel]
        return values[None], np.bincount(panel[wrong], minlength=len(times)) > 0

    panels = Panels.between(1, t_end, np.zeros(len(breaks), int), breaks)
    return fit(sampler, panels, [label], lenient)


def _jumps(function: Callable[[Array], Array], pieces: Piecewise) -> Array:
    """The first time past each step, be it in a run of narrow pieces or, by luck, on an edge."""
    edges, narrow = pieces.edges[0], pieces.widths[0] < JUMP_WIDTH * pieces.edges[0, -1]
    runs = edges[np.flatnonzero(np.diff(narrow, prepend=False, append=False))].reshape(-1, 2)
    lucky = edges[1:-1][pieces.jumps[:, 0].astype(bool) & ~narrow[1:] & ~narrow[:-1]]
    early, late = np.vstack([runs, np.outer(lucky, [1 - 2 * INSET, 1 + 2 * INSET])]).T
    if not len(early):
        return early
    before, after = function(early), function(late)
    while ((middle := (early + late) / 2) < late)[middle > early].any():
        values = function(middle)
        passed = abs(values - before) > abs(values - after)
        early, late = np.where(passed, early, middle), np.where(passed, middle, late)
        if (late - early).max() < 1e-30 * edges[-1]:
            break
    return late
