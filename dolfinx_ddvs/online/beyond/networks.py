"""Foster and Cauer networks of a step response."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from dolfinx_ddvs.base.arrays import Array

NORMS = (2, 4, 8, 16)
"""The fit minimises these norms of the relative error in turn, and so nears its largest value."""
CLOSEST, FAINTEST = 0.15, 20.0
"""The least logarithm of two time constants' ratio, and minus that of a resistance's share."""
SMALL = 0.1
"""Errors in a mutual impedance are relative to at least this share of its largest value."""
RIDGE = 1e-5
"""Keeps the terms of a mutual impedance from being large and cancelling."""


def foster(
    times: Array, values: Array, total: float, count: int, positive: bool
) -> tuple[Array, Array]:
    """``(R, tau)`` for a curve at rising ``times`` that ends at rest, with ``sum(R) = total``."""
    scales = abs(values) if positive else np.maximum(abs(values), SMALL * abs(values).max())
    moving = times[abs(values - total) > 0.02 * abs(values).max()]
    first, last = np.log(times[0]), np.log(moving.max(initial=times[0] * np.e))

    def network(x: Array) -> tuple[Array, Array, Array]:
        constants = np.exp(np.cumsum(x[:count]))
        shapes = -np.expm1(-times[:, None] / constants) / scales[:, None]
        if positive:
            terms = np.exp(x[count:])
            return total * terms / terms.sum(), constants, shapes
        others = np.vstack(
            [shapes[:, :-1] - shapes[:, -1:], RIDGE / scales.max() * np.eye(count - 1)]
        )
        rest = np.append(values / scales - total * shapes[:, -1], np.zeros(count - 1))
        terms = np.linalg.lstsq(others, rest)[0]
        return np.append(terms, total - terms.sum()), constants, shapes

    def errors(x: Array) -> Array:
        terms, _, shapes = network(x)
        return shapes @ terms - values / scales

    def powered(x: Array, norm: int, unit: float) -> Array:
        found = errors(x) / unit
        return found * abs(found) ** (norm / 2 - 1)

    found, reach = [], last - first + 6
    low = np.array([first - 6] + [CLOSEST] * (count - 1) + [-FAINTEST] * count * positive)
    high = np.array([last + 3] + [reach] * (count - 1) + [FAINTEST] * count * positive)
    for begin in first, (3 * first + last) / 4, (first + last) / 2:
        logs = np.linspace(begin, last - 1, count)
        steps = np.diff(np.interp(logs, np.log(times), abs(values)), prepend=0).clip(
            1e-3 * scales.min()
        )
        x = np.append(np.diff(logs, prepend=0), np.log(steps / scales.max())[: count * positive])
        x = x.clip(low + 1e-6, high - 1e-6)
        for norm in NORMS if positive else NORMS[:1]:
            given = norm, abs(errors(x)).max() + 1e-12
            x = optimize.least_squares(powered, x, bounds=(low, high), args=given, max_nfev=60).x
        found.append(x)
    return network(min(found, key=lambda x: abs(errors(x)).max()))[:2]


def cauer(resistances: Array, constants: Array) -> tuple[Array, Array]:
    """``(R, C)`` of the ladder with the impedance of a positive Foster network.

    A ladder's matrix is ``B^T B``, where ``B`` has ``1 / sqrt(R_k C_k)`` on its diagonal and
    ``1 / sqrt(R_k C_k+1)`` beside it. The Golub-Kahan recurrence finds those from the roots of the
    rates. It takes no differences of them, so that it keeps its digits over many decades.

    See Golub and Kahan, SIAM J. Numer. Anal. 2 (1965), doi:10.1137/0702016.
    """
    slopes, roots = resistances / constants, constants**-0.5
    sides: tuple[list[Array], list[Array]] = [np.sqrt(slopes / slopes.sum())], []
    elements = [1 / float(slopes.sum())]
    for step in range(1, 2 * len(roots)):
        own, vector = sides[step % 2], roots * sides[1 - step % 2][-1]
        for known in own * 2:
            vector = vector - (known @ vector) * known
        own.append(vector / np.linalg.norm(vector))
        elements.append(1 / (elements[-1] * float(vector @ vector)))
    return np.array(elements[1::2]), np.array(elements[::2])
