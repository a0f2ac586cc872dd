"""One output's response to a unit step, as a sum of exponentials."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.system.norms import relative

STEP_TOL = 0.01
"""The relative error of a step response from ``t_min`` on."""
RAMP = 0.1
"""A response that has yet to arrive counts as this share of the ramp up to its later values."""
NOISE = 1e-8
"""No step response counts as less than this share of its largest value."""
STILL = 1e-100


@dataclass(frozen=True, eq=False)
class StepResponse:
    """``direct + slopes @ ((1 - exp(-rates t)) / rates)``, with ``slopes`` ``(outputs, modes)``."""

    rates: Array
    slopes: Array
    direct: Array

    @property
    def _terms(self) -> tuple[Array, Array]:
        rates = np.where(self.rates == 0, STILL, self.rates)
        return rates[:, None], self.slopes / rates

    def __call__(self, times: Array, duty: float = 0.0) -> Array:
        """Shape ``(outputs, times)``. With a ``duty``, at the end of settled pulses that long."""
        rates, amplitudes = self._terms
        shares = -np.expm1(-rates * times)
        shares = shares / -np.expm1(-rates * times / duty) if duty else shares
        return self.direct[:, None] + (amplitudes @ shares).real

    def transfer(self, frequencies: Array) -> Array:
        """At the complex ``frequencies`` s."""
        return self.direct[:, None] + self.slopes @ (1 / (self.rates[:, None] + frequencies))


def ramp(sizes: Array, times: Array) -> Array:
    """At rising, positive times, the highest line from 0 to a later one of ``sizes``."""
    return times * np.maximum.accumulate((sizes / times)[..., ::-1], axis=-1)[..., ::-1]


def step_error(gaps: Array, steps: Array, gains: Array, times: Array, t_min: float) -> float:
    """The largest of ``gaps`` from ``t_min`` on, over the largest of ``steps`` of the same kind.

    Both are ``(rows, inputs, times)``, and ``gains`` is as for `kinds_of`. The last of the rising
    ``times`` before ``t_min`` counts too.
    """
    first = max(int(times.searchsorted(t_min, "right")) - 1, int(times[0] == 0))
    gaps, steps, times = abs(gaps[..., first:]), abs(steps[..., first:]), times[first:]
    kinds, worst = kinds_of(gains), 0.0
    for kind in np.unique(kinds):
        largest = steps[kinds == kind].max(axis=0)
        floor = np.maximum(RAMP * ramp(largest, times), NOISE * largest.max(axis=-1, keepdims=True))
        shares = relative(gaps[kinds == kind].max(axis=0), np.maximum(largest, floor))
        worst = max(worst, float(shares.max(initial=0.0)))
    return worst


def kinds_of(gains: Array) -> Array:
    """Outputs are of one kind if a uniform field gives them about one value, as it does all means,
    probes and peaks. ``gains`` ``(rows, members)`` has those values."""
    with np.errstate(divide="ignore"):
        rounded = np.round(np.log2(gains / gains.max(initial=1e-300)) * 4 + 0.13)
    return np.unique(rounded, axis=0, return_inverse=True)[1].ravel()
