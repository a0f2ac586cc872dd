"""The error budget: the accuracy that is asked for, and each stage's share of it.

By the triangle inequality, a model's error is at most the sum of

- the interpolation of factors that do not separate, which takes its share first;
- the full-order solves' own error in time;
- the rich model's error against those solves;
- the model's error against the rich model, from cutting modes and from its few shifts.

What those leave is the margin for the parameters that no check visited.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.step_response import STEP_TOL
from dolfinx_ddvs.system.norms import Share

DEFAULT_TOL = 1e-4
TOL_BESIDE_ATOL = 1e-2
"""The field's tolerance where only ``atol`` is given: enough for a picture."""
SWING_TOL = 1e-3
"""An output with no ``atol`` is held to this share of its swing, or to a looser ``tol``."""

INTERPOLATION, INTERPOLATION_MARGIN = 0.2, 2.0
"""At the points compared, and how much more it may be between them."""
FULL_ORDER = 1 / 100
"""A full-order solve ends when more solves change it by this share."""
ITERATION, ITERATION_FOR_OUTPUTS = 1e-3, 1e-8
"""An iterative solver's accuracy, as a share of the resolution. Its results only span a space,
whose convergence is checked. The second holds under ``atol``, until the resolution is known."""
REFERENCE = 1e-3
"""The same for the solves of ``validate``, whose errors are quoted to two digits."""
BEST_ACCURACY = 1e-11
"""No full-order solve aims below this relative error, which is rounding."""
ENRICHMENT = 1 / 100
"""A rich space holds the snapshots that it has seen to this share, so that their neighbours
pass."""
RICH = {"compact": 1 / 8, "decomposed": 1 / 4}
"""On points that it has not seen. Local modes gain less from each snapshot, so they get more."""
RICH_IN_TIME = 1 / 50
"""The part of that which a decomposed rich model's shifts may take."""
SAMPLING_MARGIN = 1 / 7
"""The margin."""
FITTED = 0.77
"""Points that chose the modes are fitted better than fresh ones, and get this part of the share."""
SHIFTS = 0.1
"""The part of the model's share that its few shifts may take."""
RANDOM_INTERPOLATION, RANDOM_RICH, RANDOM_FITTED, RANDOM_TOTAL = 0.38, 0.33, 0.62, 0.66
"""Over random parameters, the stages' errors are nearly independent, and add up in squares. These
are the shares of the interpolation, of the rich model before its last batch joins it, of the model
within what is left, and of the sum. The rest is for chance: a few draws make most of a mean square.
"""
LEVEL_ROUNDING, ROUNDING_MARGIN = 1e-10, 4.0
"""No error is asked below this share of a field's level, or below this times the measured effect
of rounding its matrices: a constant solution has no variation to be relative to."""
LEAST_FLOOR = 1e-6
"""A variation is found as a difference of squares, which has two digits left at this share."""


def cut_share(form: str) -> float:
    """What the model may differ from the rich one by, on fresh points."""
    return 1 - SAMPLING_MARGIN - RICH[form]


@dataclass(frozen=True)
class Goal:
    """``tol`` for the field, ``atol`` for some of the ``outputs``, and ``swing_tol`` for the rest.

    Errors are arrays that hold the field's relative error, then each output's absolute error, and
    then each output's error as a share of its swing. With a ``t_min``, the last is the largest
    relative error of a step response from then on, which is held to ``step_tol``.
    """

    tol: float = DEFAULT_TOL
    atol: Mapping[str, float] = field(default_factory=dict)
    outputs: tuple[str, ...] = ()
    swing_tol: float = SWING_TOL
    t_min: float = np.inf
    step_tol: float = STEP_TOL

    @cached_property
    def limits(self) -> Array:
        absolute = [self.atol.get(name, np.inf) for name in self.outputs]
        relative = [np.inf if name in self.atol else self.swing_tol for name in self.outputs]
        return np.array([self.tol, *absolute, *relative, *[self.step_tol] * (self.t_min < np.inf)])

    def share(self, errors: Array) -> Array:
        """The largest ratio of an error to its limit, along the last axis. The goal is 1."""
        limits = self.limits
        held = np.isfinite(limits)
        return np.nan_to_num(errors[..., held] / limits[held], nan=np.inf, posinf=np.inf).max(-1)

    def absolute(self, errors: Array) -> dict[str, float]:
        """Each output's absolute error, by name."""
        return dict(zip(self.outputs, errors[1:].tolist(), strict=False))

    def missed_swings(self, errors: Array) -> list[str]:
        """The outputs with no ``atol`` whose errors are above their share of the swing."""
        missed = (errors > self.limits)[1 + len(self.outputs) :]
        return [name for name, each in zip(self.outputs, missed, strict=False) if each]

    def misses_steps(self, errors: Array) -> bool:
        return bool(self.t_min < np.inf and errors[-1] > self.step_tol)

    @property
    def is_sharp(self) -> bool:
        """Whether outputs may ask far more of the field than ``tol`` does."""
        return bool(self.atol) or self.t_min < np.inf

    @property
    def nominal(self) -> float:
        """A relative error of the field to go by, where no solution has shown what is needed."""
        return min(self.tol, DEFAULT_TOL) if self.is_sharp else self.tol

    def times(self, factor: float) -> Goal:
        """All limits times ``factor``."""
        atol = {name: factor * each for name, each in self.atol.items()}
        swing_tol, step_tol = factor * self.swing_tol, factor * self.step_tol
        return Goal(factor * self.tol, atol, self.outputs, swing_tol, self.t_min, step_tol)

    def shown(self, share: Any) -> Any:
        """A share as users read it: a relative error, unless there are limits in other units."""
        return share if self.atol else share * self.tol

    def floor(self, rounding: Share = 0.0) -> Share:
        """The least size that errors are relative to, as a share of the field's norm."""
        least = np.maximum(LEVEL_ROUNDING, ROUNDING_MARGIN * rounding)
        return np.clip(least / self.nominal, LEAST_FLOOR, 1)
