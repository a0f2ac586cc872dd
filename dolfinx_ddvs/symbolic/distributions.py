"""A continuous distribution as plain data: its values at evenly spaced normal scores."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from dolfinx_ddvs.base.arrays import Array

REACH = 6
"""The largest normal score. One draw in a billion lies beyond it on either side."""
NODES = 769
"""Lines between so many values follow a smooth distribution to about 1e-5."""
FAR, RARE, CORNER = 1e-9, 1e-4, 1e-2
"""Of all draws, the shares that count as outside the ranges, that are checked before they are
answered, and that lie beyond what training takes for a corner."""


def read_distribution(distribution: Any, name: str) -> tuple[float, ...]:
    """The quantiles of one of SciPy's, frozen or of the newer kind."""
    what = f"The distribution of {name!r}"
    kinds = {each.__name__ for each in type(getattr(distribution, "dist", distribution)).__mro__}
    if kinds & {"rv_discrete", "DiscreteDistribution"}:
        raise ValueError(f"{what} is discrete. Give the parameter a range, and sweep those values.")
    below, above = (
        getattr(distribution, old, getattr(distribution, new, None))
        for old, new in (("ppf", "icdf"), ("isf", "iccdf"))
    )
    if below is None or above is None:
        raise TypeError(
            f"{what} must be a continuous one of one variable from SciPy, such as "
            f"scipy.stats.lognorm(0.3), not {distribution!r:.60}."
        )
    tails = special.ndtr(np.linspace(-REACH, 0, NODES // 2 + 1))
    try:
        with np.errstate(all="ignore"):
            shape, values = np.shape(below(0.5)), np.append(below(tails), above(tails[-2::-1]))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{what} must have one number for each of its own parameters: {error}"
        ) from None
    if shape or not (
        np.isfinite(values).all()
        and values[NODES // 2] > values[0]
        and (np.diff(values) >= -1e-9 * np.ptp(values)).all()
    ):
        raise ValueError(
            f"{what} is not a proper one of one variable: its quantiles are not finite, or do not "
            "rise. Check its scale and its shape parameters."
        )
    values = np.maximum.accumulate(values)
    for end, bound in zip((0, -1), distribution.support(), strict=True):
        values[end] = (
            bound
            if abs(bound - values[end]) < 1e-6 * abs(values[NODES // 2] - values[end])
            else values[end]
        )
    straight = np.allclose(
        values, np.linspace(values[0], values[-1], NODES), 0, 1e-9 * np.ptp(values)
    )
    return tuple(values[[0, -1] if straight else slice(None)].tolist())


def values_at(quantiles: Array, scores: Array) -> Array:
    return np.interp(scores, np.linspace(-REACH, REACH, len(quantiles)), quantiles)


def widths(quantiles: Array) -> tuple[float, float]:
    """The standard width, and that of the logarithm, which is infinite unless all are positive."""
    low, high = values_at(quantiles, np.array([-1.0, 1.0]))
    positive = quantiles[int(len(quantiles) > 2)] > 0
    return (high - low) / 2, np.log(high / low) / 2 if positive else np.inf


def rarity(quantiles: Array, values: Array) -> Array:
    """The size of their normal scores. Near the end of a bounded distribution, where those grow
    but the value does not, it is their distance from the median in `widths`."""
    scores = np.interp(values, quantiles, np.linspace(-REACH, REACH, len(quantiles)))
    median, (width, logarithmic) = values_at(quantiles, np.zeros(1)), widths(quantiles)
    with np.errstate(all="ignore"):
        far = np.fmax(abs(values - median) / width, abs(np.log(values / median)) / logarithmic)
    return np.minimum(abs(scores), far)


def radius(count: int, share: float) -> float:
    """What the length of ``count`` standard normal numbers exceeds in a ``share`` of all draws."""
    return float(np.sqrt(special.chdtri(count, share)))
