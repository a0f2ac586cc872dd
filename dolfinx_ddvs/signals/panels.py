"""Splitting the window into panels until polynomials match the signals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.signals.piecewise import EPSILON, Piecewise, ragged

TERMS = 13
"""Coefficients of a panel. Where these converge to `TOLERANCE`, plain powers are a sound basis."""
TOLERANCE = 1e-10
"""The error of a panel, as a share of the signal's size there or of its mean size."""
NOISE = 1e-6
"""An error up to this, which splitting lessens in no piece, is the signal's own rounding."""
REFUSE_ABOVE = 5e-6
"""A relative error in L2 above this could show in a model's error."""
NARROWEST = 2.0**-50
"""No panel is split below this share of the window: time has no more digits."""
MOST_PANELS = 2**17
"""Panels that splitting may add for one sample: some 20,000 periods of a sine."""
GROWTH = 1e3
"""Powers whose coefficients exceed the signal by more would lose too many digits."""
NEGLIGIBLE = 1e-280
"""Smaller signals are near underflow, and are resolved as if they had this size."""
INSET = 32 * EPSILON
"""A panel's ends are sampled this far inside, relatively, to be on its side of a jump."""

NODES = (1 + chebyshev.chebpts1(TERMS)) / 2
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, TERMS - 1)).T
_AT_ENDS = chebyshev.chebvander(np.array([-1.0, 1.0]), TERMS - 1).T
_MEAN = TO_CHEBYSHEV[:, ::2] @ (1 / (1 - np.arange(0, TERMS, 2) ** 2))
_TO_POWERS = np.array(
    [
        np.pad(
            chebyshev.Chebyshev.basis(n, [0, 1]).convert(kind=np.polynomial.Polynomial).coef,
            (0, TERMS - 1 - n),
        )
        for n in range(TERMS)
    ]
)

Sampler = Callable[[Array, Array], tuple[Array, Array]]
"""From the sample ``(n,)`` of each panel and its times ``(n, TERMS + 2)``, the nodes and then both
ends, to the signals ``(signals, n, TERMS + 2)`` and whether these may hide a feature ``(n,)``."""


@dataclass(frozen=True, eq=False)
class Panels:
    """Panels of many samples in one list: ``samples``, ``starts`` and ``ends`` are ``(n,)``."""

    samples: Array
    starts: Array
    ends: Array

    @staticmethod
    def between(count: int, t_end: float, samples: Array, breaks: Array) -> Panels:
        """The windows of ``count`` samples, cut at ``breaks``, each of which has its sample."""
        inside = (breaks > 0) & (breaks < t_end)
        samples = np.concatenate([np.arange(count), samples[inside]])
        starts = np.concatenate([np.zeros(count), breaks[inside]])
        order = np.lexsort((starts, samples))
        samples, starts = samples[order], starts[order]
        ends = np.append(starts[1:], 0.0)
        ends[ends == 0] = t_end
        return Panels(samples, starts, ends)[ends > starts]

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, which: Array | slice) -> Panels:
        return Panels(self.samples[which], self.starts[which], self.ends[which])

    def split(self, pieces: Array | int) -> Panels:
        """Each panel cut into its number of equal pieces."""
        pieces = np.broadcast_to(pieces, len(self))
        parent, place = ragged(pieces)
        starts = self.starts[parent] + ((self.ends - self.starts) / pieces)[parent] * place
        ends = np.empty_like(starts)
        ends[:-1], ends[pieces.cumsum() - 1] = starts[1:], self.ends
        return Panels(self.samples[parent], starts, ends)

    def times(self, t_end: float) -> Array:
        """Where a `Sampler` is asked."""
        widths = self.ends - self.starts
        times = np.empty((len(self), TERMS + 2))
        times[:, :TERMS] = self.starts[:, None] + widths[:, None] * NODES
        inset = np.minimum(INSET * np.maximum(self.ends, EPSILON * t_end), NODES[0] * widths)
        times[:, -2], times[:, -1] = self.starts + inset, self.ends - inset
        return np.minimum(times, np.nextafter(self.ends, 0)[:, None])


def fit(
    sampler: Sampler, panels: Panels, labels: Sequence[object], lenient: bool = False
) -> Piecewise:
    """Polynomials for the signals that ``labels`` name, on ``panels`` or on pieces of them."""
    count, t_end = int(panels.samples[-1]) + 1, float(panels.ends[-1])
    budget = MOST_PANELS + np.bincount(panels.samples)
    # For each signal and sample, the mean size over the finished panels.
    mass = np.zeros((len(labels), count))
    finished = []
    pieces = before = np.empty(0, int)
    while True:
        widths = (panels.ends - panels.starts) / t_end
        values, doubtful = sampler(panels.samples, panels.times(t_end))
        _require_finite(values, panels, labels)
        inner = values[..., :TERMS]
        series, sizes = inner @ TO_CHEBYSHEV, abs(inner).max(axis=2)
        masses = abs(inner) @ _MEAN * widths
        means = (mass + _by_sample(masses, panels.samples, count))[:, panels.samples]
        scales = np.maximum(np.maximum(sizes, means), NEGLIGIBLE)
        # Time is itself rounded, which a steep signal magnifies.
        rounding = abs(series) @ np.arange(TERMS) ** 2.0 * (EPSILON * panels.ends / t_end / widths)
        misfit = np.fmax.reduce(abs(series @ _AT_ENDS - values[..., TERMS:]), axis=2, initial=0)
        errors = np.maximum(abs(series[..., -2:]).max(axis=2), (misfit - 80 * rounding) / 4)
        excess = (errors / (TOLERANCE * scales + rounding)).max(axis=0)
        done = excess <= 1
        if len(pieces):
            faint = (errors <= NOISE * scales) | (errors * np.sqrt(widths) <= NOISE / 100 * means)
            stalled = faint.all(axis=0) & (before > 1).repeat(pieces)
            stalled &= excess > before.repeat(pieces) / 50
            done |= np.logical_and.reduceat(stalled, np.cumsum(pieces) - pieces).repeat(pieces)

        floor = np.maximum(np.maximum(TOLERANCE / 100 * scales, rounding), errors * (excess > 1))
        needed = np.logical_or.accumulate(abs(series[..., ::-1]) > floor[..., None], axis=2)
        needed[..., -1] = True
        polynomials = (series * needed[..., ::-1]) @ _TO_POWERS
        sound = (abs(polynomials).sum(axis=2) <= GROWTH * scales).all(axis=0)
        done &= sound & ~doubtful
        last = ~done & (widths <= 2 * NARROWEST)
        if last.any():
            polynomials[:, last] = 0
            polynomials[:, last, 0] = inner[:, last, TERMS // 2]
            errors[:, last] = inner[:, last].std(axis=2)
            done |= last
        mass += _by_sample(masses[:, done], panels.samples[done], count)
        finished.append((panels[done], polynomials[:, done], errors[:, done], inner[:, done]))
        if done.all():
            return _gather(finished, count, labels, lenient)

        # Halving gains a factor 2**11 on a smooth signal.
        before = excess[~done]
        pieces = np.where(before < 2**10, 2, 4)
        pieces[doubtful[~done]] = 4
        panels = panels[~done].split(pieces)
        budget -= np.bincount(panels.samples, minlength=count)
        if budget.min() < 0:
            worst = labels[int((errors / scales)[:, ~done].sum(axis=1).argmax())]
            raise ValueError(
                f"The signal {worst} could not be resolved with {MOST_PANELS} panels: it is noisy "
                f"or oscillates too fast near t = {np.median(panels.starts):g}. Smooth it, shorten "
                "the window, or give it as an Input with samples (times, values)."
            )


def _by_sample(values: Array, samples: Array, count: int) -> Array:
    """Sums ``(signals, count)`` of ``values`` ``(signals, n)`` over each sample's panels."""
    bins = np.arange(len(values))[:, None] * count + samples
    return np.bincount(bins.ravel(), values.ravel(), len(values) * count).reshape(-1, count)


def _require_finite(values: Array, panels: Panels, labels: Sequence[object]) -> None:
    finite = np.isfinite(values[..., :TERMS])
    if not finite.all():
        signal, panel, node = np.argwhere(~finite)[0]
        time = panels.starts[panel] + NODES[node] * (panels.ends - panels.starts)[panel]
        raise ValueError(
            f"The signal {labels[signal]} is {values[signal, panel, node]} at t = {time:g}. "
            "It must be finite over the whole window."
        )


def _gather(
    finished: list[tuple[Panels, Array, Array, Array]],
    count: int,
    labels: Sequence[object],
    lenient: bool,
) -> Piecewise:
    """Sort the finished panels by sample and time, and sum up their error."""
    samples, starts, ends = (
        np.concatenate([getattr(each[0], name) for each in finished])
        for name in ("samples", "starts", "ends")
    )
    polynomials, errors, values = (
        np.concatenate([each[part] for each in finished], axis=1) for part in (1, 2, 3)
    )
    order = np.lexsort((starts, samples))
    counts = np.bincount(samples)
    places = np.empty_like(order)
    places[order] = ragged(counts)[1]
    edges = np.full((count, counts.max() + 1), ends.max())
    edges[samples, places] = starts
    terms = int(np.flatnonzero(polynomials.any(axis=(0, 1))).max(initial=0)) + 1
    coefficients = np.zeros((count, counts.max(), len(labels), terms))
    coefficients[samples, places] = polynomials[..., :terms].transpose(1, 0, 2)

    widths = (ends - starts) / ends.max()
    peaks = abs(values).max(axis=(1, 2))[:, None] + NEGLIGIBLE
    wrong = _by_sample((errors / peaks) ** 2 * widths, samples, count)
    whole = _by_sample((values / peaks[..., None]) ** 2 @ _MEAN * widths, samples, count)
    relative = np.sqrt(
        wrong / np.maximum(whole, np.maximum(NEGLIGIBLE / peaks, EPSILON**2) ** 2)
    ).max(axis=1)
    worst = int(relative.argmax())
    if relative[worst] > REFUSE_ABOVE and not lenient:
        raise ToleranceError(
            f"The signal {labels[worst]} is resolved only to {relative[worst]:.1e}: it is singular "
            f"or noisy near t = {starts[(errors[worst] ** 2 * widths).argmax()]:g}. "
            "Smooth it there."
        )
    return Piecewise(edges, coefficients, float(relative[worst]))
