"""One sample's modes as a formula on each panel, for callers that ask for one time after another.

On a panel a mode is ``polynomial(s) + amplitude * exp(-rate * elapsed)``, with ``s`` from 0 to 1.
With ``z = rate * width`` and the load ``sum_j b_j s**j / j!``, the polynomial's coefficient of
``s**n / n!`` is ``width * sum_j b_j (-z)**(n - 1 - j)``. A slow mode takes the terms with powers
from 0 up, which are its Taylor series. A fast one takes minus the others, which are its response
with no transient. As in `response`, each is stable where the other is not.
"""

from __future__ import annotations

from bisect import bisect_right
from functools import cache

import numpy as np
from scipy import special

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.checkpoints import SPACING, Checkpoints
from dolfinx_ddvs.signals.piecewise import Piecewise, powers
from dolfinx_ddvs.signals.response import series_limits

KEPT_PANELS = 64
"""The formulas that are kept. Each takes about 300 bytes for each mode."""


class ClosedForm:
    """The arguments are those of `respond`, for one sample."""

    def __init__(
        self, signals: Piecewise, rates: Array, forcing: Array, start: Array | None
    ) -> None:
        self._arguments = signals, forcing, start
        self._checkpoints = Checkpoints(signals, rates, forcing, start)
        self._decays = -rates[0]
        edges = signals.edges[0]
        self._starts = edges[: edges.searchsorted(edges[-1])]
        self._kept: dict[int, tuple[float, float, Array, Array, Array]] = {}
        self._stretch: tuple[int, Array] | None = None

    def __call__(self, t: float) -> Array:
        """The modes ``(m,)`` at a time in the window."""
        panel = bisect_right(self._starts.data, t) - 1
        begin, width, degrees, polynomials, amplitudes = self._kept.get(panel) or self._fit(panel)
        modes = amplitudes * np.exp(self._decays * (t - begin))
        modes += polynomials.dot(((t - begin) / width) ** degrees)
        return modes

    def _stretch_starts(self, stretch: int) -> Array:
        """The modes ``(1, m, panels)`` at the start of each panel between two checkpoints."""
        latest = self._stretch
        if latest is None or latest[0] != stretch:
            times = self._starts[stretch * SPACING : (stretch + 1) * SPACING]
            self._stretch = latest = stretch, self._checkpoints(times)
        return latest[1]

    def _fit(self, panel: int) -> tuple[float, float, Array, Array, Array]:
        signals, forcing, start = self._arguments
        begin, end = signals.edges[0, panel : panel + 2].tolist()
        if panel:
            start = self._stretch_starts(panel // SPACING)[:, :, panel % SPACING]
        load = signals.coefficients[0, panel]
        radius, length, places, factors, degrees = _layout(load.shape[1])
        minus_z = self._decays * (end - begin)
        fast = abs(minus_z) >= radius
        table = powers(np.divide(1, minus_z, out=minus_z, where=fast), length + 1)
        terms = table.take(places, axis=1) * factors.take(fast, axis=0)
        polynomials = (terms @ (forcing[0] @ load)[:, :, None])[:, :, 0] * (end - begin)
        amplitudes = (0.0 if start is None else start[0]) - polynomials[:, 0]
        if len(self._kept) >= KEPT_PANELS:
            self._kept.clear()
        self._kept[panel] = formula = begin, end - begin, degrees, polynomials, amplitudes
        return formula


@cache
def _layout(terms: int) -> tuple[float, int, Array, Array, Array]:
    """`series_limits`, each term's power ``(n, j)`` and factor ``(2, n, j)``, and all ``n``.

    The first axis is for slow modes, with powers of ``-z``, and fast ones, with those of ``-1/z``.
    """
    radius, length = series_limits(terms)
    n, j = np.ogrid[: length + 1, :terms]
    power = n - 1 - j
    factors = np.array([1.0 * (power >= 0), -1.0 * (power < 0)])
    factors *= special.factorial(j) / special.factorial(n)
    return radius, length, abs(power), factors, n[:, 0].astype(float)
