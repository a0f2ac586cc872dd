"""Causal weights: the response at fixed times, as a short series in the rate.

For real rates, ``(rate + shift) y(t; rate)`` is analytic in a strip around ``log(rate + shift)``,
whatever the signal. Its Chebyshev coefficients in that variable are the weights. They depend on
the signals and the times alone, so that a whole sweep needs one matrix product.
"""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from dataclasses import dataclass

import numpy as np
from scipy import fft

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.piecewise import Piecewise, powers
from dolfinx_ddvs.signals.response import DEAD, respond

ACCURACY = 1e-8
"""The error allowed, as a share of each mode's peak response to each signal."""
CANCELLATION = 1e-6
"""A sample whose modes cancel so far that its error may pass this share is summed exactly."""
SHIFT = 4.0
"""In units of 1 / t_end. Slower modes all look alike, so that the logarithm may bunch them."""
FASTEST_GROWTH = 16.0
"""Past this, in units of 1 / t_end, growth spans too many decades for one series."""
STEP = math.log(4.0)
"""Ranges of rates are widened to powers of 4, so that nearby parameters share their weights."""
CACHE_ENTRIES, CACHE_BYTES = 64, 2**26
"""The most that one set of signals keeps."""
FEW = 64
"""For fewer rates than this, powers on the unit circle beat the many calls of a recurrence."""
ACROSS = 8
"""From this many samples for each mode and signal on, loops along the samples are faster."""


@dataclass(frozen=True, eq=False)
class Weights:
    """``table`` ``(signals + 1, terms, times)``; the last signal is the initial value.

    The series' variable is ``(log(rate + shift) - centre) / radius``. ``errors``
    ``(signals + 1,)`` holds the largest misfit that the check found.
    """

    shift: float
    centre: float
    radius: float
    table: Array
    errors: Array

    def project(
        self, rates: Array, forcing: Array, start: Array, residues: Array
    ) -> tuple[Array, Array]:
        """Outputs ``(samples, times)``, and the samples in which too much has cancelled."""
        columns, terms, times = self.table.shape
        shifted = rates + self.shift
        samples, modes = max(len(rates), len(forcing), len(start), len(residues)), rates.shape[1]
        if samples > 1 and columns > 1 and not start.any():
            columns -= 1
        # NumPy is slow along a short last axis, and in a batch of tiny matrix products.
        across = samples > ACROSS * modes * columns
        amplitudes = np.empty((columns, modes, samples) if across else (columns, samples, modes))
        filled, count = amplitudes.swapaxes(1, 2) if across else amplitudes, forcing.shape[2]
        np.multiply(forcing.transpose(2, 0, 1), residues / shifted, out=filled[:count])
        if columns > count:
            np.multiply(start, residues, out=filled[count])
        x = (np.log(shifted) - self.centre) / self.radius
        if across:
            basis = _chebyshev(np.ascontiguousarray(x.T), terms)
            moments = np.einsum("cms,msk->cks", amplitudes, basis).reshape(-1, samples).T
        else:
            moments = (amplitudes.transpose(1, 0, 2) @ _chebyshev(x, terms)).reshape(samples, -1)
        outputs = moments @ self.table[:columns].reshape(-1, times)
        doubt = self.errors[:columns] @ abs(filled).sum(axis=2) / CANCELLATION
        squares = (outputs[:, None] @ outputs[:, :, None]).ravel()
        return outputs, (doubt * doubt > squares).nonzero()[0]


def _chebyshev(x: Array, terms: int) -> Array:
    """The polynomials ``(a, b, terms)`` at ``x`` ``(a, b)``."""
    if x.size < FEW:
        return powers(np.exp(1j * np.arccos(x)), terms).real
    table = np.empty((max(terms, 2), *x.shape))
    table[0], table[1], twice = 1, x, 2 * x
    for term in range(2, terms):
        np.multiply(twice, table[term - 1], out=table[term])
        table[term] -= table[term - 2]
    return table[:terms].transpose(1, 2, 0)


class WeightCache:
    """The weights of one set of signals, for the latest time grids and ranges of rates."""

    def __init__(self, signals: Piecewise, lasting: bool) -> None:
        """``lasting`` says that the signals outlive a call, so that weights pay back later."""
        self._signals, self._lasting = signals, lasting
        self._t_end = float(signals.edges[0, -1])
        self._kept: OrderedDict[tuple[float, int, int, bytes], Weights | None] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Piecewise, bool]]:
        return WeightCache, (self._signals, self._lasting)

    def find(self, rates: Array, times: Array, samples: int = 1) -> Weights | None:
        """Verified weights, or None where exact integration is the better way.

        The choice and the weights follow from the arguments alone, never from what is kept.
        """
        ends = np.sort(rates, axis=None) if rates.size < FEW else (rates.min(), rates.max())
        slowest, fastest = float(ends[0]) * self._t_end, float(ends[-1]) * self._t_end
        if not -FASTEST_GROWTH <= slowest <= fastest < math.inf:
            return None
        shift = SHIFT if slowest > -SHIFT / 2 else SHIFT + FASTEST_GROWTH
        low = math.floor(math.log((slowest + shift) / shift * 2) / STEP)
        high = math.floor(math.log((fastest + shift) / shift * 2) / STEP) + 1
        nodes = _nodes(high - low)
        size = 8 * nodes * (self._signals.coefficients.shape[2] + 1) * len(times)
        reused = self._lasting and len(times) > 4 and size < CACHE_BYTES // 16
        if not 0 < size <= CACHE_BYTES or not (
            reused or max(samples, len(rates)) * rates.shape[1] > 4 * nodes
        ):
            return None
        key = (shift, low, high, times.tobytes())
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key]
        centre = math.log(shift / 2 / self._t_end) + STEP * (low + high) / 2
        # The margin keeps rounding from pushing a rate off the end of the series' interval.
        radius = STEP * (high - low) / 2 + 1e-9
        weights = _build(self._signals, times, shift / self._t_end, centre, radius, nodes)
        with self._lock:
            self._kept[key] = weights
            while (
                len(self._kept) > CACHE_ENTRIES
                or sum(each.table.nbytes for each in self._kept.values() if each) > CACHE_BYTES
            ):
                self._kept.popitem(last=False)
        return weights


def _nodes(steps: int) -> int:
    """Enough for 1e-12, given that the strip of analyticity has half-width pi / 2."""
    return 20 + 13 * steps


def _build(
    signals: Piecewise, times: Array, shift: float, centre: float, radius: float, nodes: int
) -> Weights | None:
    """Interpolate at Chebyshev points, cut the series short, and check it between the points."""
    angles = np.pi * np.arange(2 * nodes + 1) / (2 * nodes)
    shifted = np.exp(centre + radius * np.cos(angles))
    rates, count = shifted - shift, signals.coefficients.shape[2]
    # The times asked for may all miss a mode's peak, which the panels' edges do not.
    edges = signals.edges[0, 1:]
    probes = np.concatenate([times, edges[:: -(1 + len(edges) // 32)]])
    exact = np.empty((len(rates), count + 1, len(probes)))
    if count:
        # Each signal stands as a sample of its own.
        edges = np.broadcast_to(signals.edges, (count, signals.edges.shape[1]))
        apart = Piecewise(edges, signals.coefficients.swapaxes(0, 2))
        responses = respond(apart, rates[None], shifted[None, :, None], None, probes)
        exact[:, :-1] = responses.transpose(1, 0, 2)
    exact[:, -1] = np.exp(np.maximum(-rates[:, None] * probes, DEAD))
    peaks = abs(exact).max(axis=2)
    peaks[:, -1] = np.maximum(peaks[:, -1], 1)
    exact = exact[:, :, : len(times)]

    series = fft.dct(exact[1::2], axis=0) / nodes
    series[0] /= 2
    tails = np.cumsum(abs(series[::-1]).max(axis=2), axis=0)[::-1]
    terms = max(1, int((tails > ACCURACY / 2 * peaks.min(axis=0)).any(axis=1).sum()))
    fitted = np.cos(angles[:, None] * np.arange(terms)) @ series[:terms].reshape(terms, -1)
    misfit = abs(fitted.reshape(exact.shape) - exact).max(axis=2)
    if not (misfit <= ACCURACY * peaks).all():
        return None
    return Weights(
        shift, centre, radius, series[:terms].transpose(1, 0, 2).copy(), misfit.max(axis=0)
    )
