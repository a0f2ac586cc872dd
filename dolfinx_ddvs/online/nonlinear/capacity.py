"""How much an error grows when the unknown leaves a peak of ``m(u)``.

In a peak of latent heat, much energy is a small change of temperature. The energy stays when the
peak is passed, so an error ``e`` becomes ``M_after^-1 M e``.
"""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.online.nonlinear.equation import Linearised, SteppedEquation

MOST_GAIN = 1e4
"""A capacity may vanish, as that of saturated soil does."""
ADDED_UP = 10.0
"""Errors of energy do not decay, so those of about this many steps add up."""


def gains(
    equation: SteppedEquation,
    linear: Linearised,
    factors: Array,
    ends: Array,
    h: Array,
    errors: Array,
) -> Array:
    """For each sample, what the tolerance of the step ``h`` is to be divided by.

    It follows from ``|M e|`` over the least that this is at the step's ``ends`` and at time 0.
    ``M`` is that of ``linear``, and ``e`` has most energy among ``errors`` ``(samples, k, n)``.
    """
    states = np.hstack([ends, equation.initial(factors[:, 0])[:, None]])

    def sizes(vectors: Array) -> Array:
        # A reduced residual has no entries for the fixed coordinates, which come first.
        padded = np.zeros((*vectors.shape[:2], states.shape[2]))
        padded[..., states.shape[2] - vectors.shape[2] :] = vectors
        return np.sqrt(equation.norms.squares(padded))

    most = sizes(linear.mass(errors)).sum(axis=2).argmax(axis=1)
    error = errors[np.arange(len(errors)), most, None]
    # G is linear in the rate. One as large as the step's own stands clear of rounding.
    change = sizes(np.diff(ends, axis=1)).sum(axis=2) / sizes(error).sum(axis=2)
    error = error * (change / h[:, None])[..., None]
    rates = np.hstack([error.repeat(3, axis=1), np.zeros_like(states)])
    loads = equation.residual(factors.repeat(6, axis=1), np.hstack([states, states]), rates)
    ratios = sizes(linear.mass(error))[:, 0] / sizes(loads[:, :3] - loads[:, 3:]).min(axis=1)
    return 1 + ADDED_UP * (np.fmin(np.fmax(ratios, 1.0).max(axis=1), MOST_GAIN) - 1)
