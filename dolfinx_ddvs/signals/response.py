"""The exact solution of ``y' + rate * y = forcing @ g(t)`` for piecewise polynomial signals.

Over a span ``h`` the polynomial ``sum_j a_j s**j``, ``0 <= s <= 1``, adds ``h sum_j a_j I_j(z)``
to ``y``, with ``z = rate * h`` and ``I_j(z)`` the integral of ``exp(-z (1 - s)) s**j``. ``I_j`` is
a power series in ``z``, and also a finite sum of powers of ``1/z``; each is stable where the other
is not. Powers of ``z`` split into powers of the rate and of the span, so both are matrix products.

This is the one integrator. `closed_form` and `causal_weights` each take their values from it, and
keep them in a form that is faster for one use; ``python -m benchmarks.signals`` shows by how much.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from math import factorial, perm

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.piecewise import EPSILON, Piecewise, powers

BLOCK = 2**15
"""Entries of the temporaries of one pass over modes and spans: they stay in the cache."""
STATES = 2**18
"""Entries of the largest temporary, which holds each mode at each panel and time of a stretch."""
SHORTEST_STRETCH = 64
"""With fewer panels in a stretch, the tables of the rates' powers would be the cost."""
DEAD = -600.0
"""Exponents are cut off here: ``exp`` is many times slower where it underflows."""
UNIT = 1e-8
"""Spans are measured in this share of the last edge, midway between the longest and the shortest,
so that the powers of a span and of a rate both stay far from overflow."""


def respond(
    signals: Piecewise, rates: Array, forcing: Array, start: Array | None, times: Array
) -> Array:
    """``y`` ``(samples, modes, times)``; the arguments are those of `Drive.respond`."""
    modes = rates.shape[1]
    samples = max(len(signals.edges), len(rates), len(forcing), 1 if start is None else len(start))
    columns = signals.widths.shape[1] + len(times)
    height = max(modes, signals.coefficients[0, 0].size, 1)
    depth, width = max(1, BLOCK // (columns * height)), max(SHORTEST_STRETCH, STATES // height)
    if samples <= depth and columns <= width:
        return _respond(signals, rates, forcing, start, times)
    kind = np.result_type(rates, forcing, 0.0 if start is None else start)
    result = np.empty((samples, modes, len(times)), kind)
    for first in range(0, samples, depth):
        rows = slice(first, first + depth)
        own = signals.take(rows), take(rates, rows), take(forcing, rows)
        state = None if start is None else take(start, rows)
        if columns <= width or depth > 1:
            result[rows] = _respond(*own, state, times)
            continue
        for some, stretch, asked in _stretches(own[0], times, width):
            states = _respond(stretch, *own[1:], state, asked)
            result[rows, :, some], state = states[:, :, :-1], states[:, :, -1]
    return result


def _stretches(
    signals: Piecewise, times: Array, width: int
) -> Iterator[tuple[Array | slice, Piecewise, Array]]:
    """One sample's window in stretches of at most ``width`` panels and as many times.

    Each has the places of its times, its panels, and its times followed by the next one's start.
    Time and memory then grow with the length of a trace, and no faster.
    """
    order = None if (times[1:] >= times[:-1]).all() else times.argsort()
    times = times if order is None else times[order]
    panels, first, done = signals.panels_at(times), 0, 0
    while done < len(times):
        stop = min(done + width, int(panels.searchsorted(first + width)))
        last = min(first + width, int(panels[min(stop, len(times) - 1)]))
        asked = np.append(times[done:stop], signals.edges[0, last])
        some = slice(done, stop)
        yield some if order is None else order[some], signals.stretch(first, last + 1), asked
        first, done = last, stop


def take(array: Array, samples: slice | Array) -> Array:
    """Some samples of an array whose first axis may be broadcast."""
    return array if len(array) == 1 else array[samples]


def _respond(
    signals: Piecewise, rates: Array, forcing: Array, start: Array | None, times: Array
) -> Array:
    panels, spans, polynomials = signals.locate(times[None])
    whole = int(panels.max(initial=0))
    if whole:
        spans = np.concatenate([signals.widths[:, :whole], spans], axis=1)
        polynomials = np.concatenate([signals.coefficients[:, :whole], polynomials], axis=1)
    with np.errstate(all="ignore"):  # each formula overflows only where the other is chosen
        decay, gain = _advance(rates, forcing, spans, polynomials, UNIT * signals.edges[0, -1])
        if not whole:
            return gain if start is None else gain + decay * start[:, :, None]
        if panels.size == 1:
            ends = signals.edges[0, : whole + 1]
            carried = _exp(rates[:, :, None] * (ends - times))
            result = gain[:, :, whole:] + (carried[:, :, 1:] * gain[:, :, :whole]).sum(2)[..., None]
            return result if start is None else result + carried[:, :, :1] * start[:, :, None]
        first = np.zeros((1, 1, 1)) if start is None else start[:, :, None]
        shape = max(len(first), len(gain)), gain.shape[1]
        states = np.empty((*shape, whole + 1), np.result_type(first, gain))
        states[:, :, :1], states[:, :, 1:] = first, gain[:, :, :whole]
        _accumulate(decay[:, :, :whole], states)
        if len(panels) == 1:
            result = states.take(panels[0], axis=2)
        else:
            rows = np.arange(0, states.size, whole + 1).reshape(*shape, 1)
            result = states.take(rows + panels[:, None])
        result *= decay[:, :, whole:]
        result += gain[:, :, whole:]
        return result


def _accumulate(decay: Array, states: Array) -> None:
    """``states[..., p + 1] += decay[..., p] * states[..., p]`` in turn, by pairs of panels."""
    pairs = decay.shape[-1] // 2
    if pairs:
        early, late = decay[..., : 2 * pairs : 2], decay[..., 1::2]
        states[..., 2::2] += late * states[..., 1 : 2 * pairs : 2]
        _accumulate(early * late, states[..., ::2])
    states[..., 1::2] += decay[..., ::2] * states[..., :-1:2]


def series_limits(terms: int) -> tuple[float, int]:
    """The ``|z|`` at which the formulas change, and the power series' length."""
    radius = max(0.5, (terms - 1) / 4)
    return radius, next(q for q in range(terms, 99) if radius**q / factorial(q + 1) < 2 * EPSILON)


@cache
def _series(terms: int) -> tuple[float, int, Array]:
    """`series_limits`, and all coefficients.

    Row ``j`` of the last holds ``I_j``: its power series, its powers of ``1/z``, and those that
    ``exp(-z)`` multiplies.
    """
    radius, length = series_limits(terms)
    rows = [
        [(-1) ** q * factorial(j) / factorial(j + q + 1) for q in range(length)]
        + [(-1) ** q * perm(j, q) for q in range(terms)]
        + [(-1) ** (q + 1) * factorial(j) * (q == j) for q in range(terms)]
        for j in range(terms)
    ]
    return radius, length, np.array(rows, float)


def _advance(
    rates: Array, forcing: Array, spans: Array, polynomials: Array, unit: float
) -> tuple[Array, Array]:
    """Over each span ``y`` becomes ``decay * y + gain``; both are ``(samples, modes, spans)``."""
    signals, terms = polynomials.shape[2:]
    if terms == 1:
        exponents = rates[:, :, None] * -spans[:, None]
        mean = np.expm1(exponents) / exponents
        mean[exponents == 0] = 1
        areas = (polynomials[..., 0] * spans[:, :, None]).transpose(0, 2, 1)
        return _exp(exponents), mean * (forcing * areas if signals == 1 else forcing @ areas)

    radius, length, series = _series(terms)
    scaled = rates * unit
    slow = _outer(forcing, powers(np.where(abs(scaled) < 10 / UNIT, scaled, 0), length))
    fast = _outer(forcing / rates[:, :, None], powers(1 / scaled, terms))
    samples = max(len(slow), len(spans))
    width = max(16, BLOCK // (samples * max(rates.shape[1], signals * terms, 1)))
    decays, gains = [], []
    for first in range(0, max(spans.shape[1], 1), width):
        span, polynomial = spans[:, first : first + width], polynomials[:, first : first + width]
        sums = (polynomial.reshape(-1, terms) @ series).reshape(
            *polynomial.shape[:3], len(series.T)
        )
        rising = powers(span / unit, length) * span[:, :, None]
        falling = powers(unit / span, terms)
        exponents = rates[:, :, None] * -span[:, None]
        decay = _exp(exponents)
        gain = _product(fast, sums[..., -terms:], falling)
        gain *= decay
        gain += _product(fast, sums[..., length:-terms], falling)
        np.copyto(gain, _product(slow, sums[..., :length], rising), where=abs(exponents) < radius)
        decays.append(decay)
        gains.append(gain)
    if len(gains) == 1:
        return decay, gain
    return np.concatenate(decays, axis=2), np.concatenate(gains, axis=2)


def _exp(exponents: Array) -> Array:
    return np.exp(exponents if exponents.dtype.kind == "c" else np.maximum(exponents, DEAD))


def _outer(forcing: Array, rate_powers: Array) -> Array:
    """Each signal's forcing times each power: ``(samples, modes, signals * powers)``."""
    product = forcing[:, :, :, None] * rate_powers[:, :, None]
    return product.reshape(*product.shape[:2], product.shape[2] * product.shape[3])


def _product(by_mode: Array, sums: Array, span_powers: Array) -> Array:
    by_span = (sums * span_powers[:, :, None]).reshape(*sums.shape[:2], by_mode.shape[2])
    return by_mode @ by_span.transpose(0, 2, 1)
