"""Where a closed loop comes to rest."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.linalg.anderson import Anderson
from dolfinx_ddvs.online.beyond.laws import Laws
from dolfinx_ddvs.online.beyond.loop import Loop
from dolfinx_ddvs.online.following import PLACES, TERMS, Trial
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.response import respond

FOR_EVER = 1e9
"""The windows for which a closed loop is followed. The steps grow fivefold there."""
POLISHED, MOST_POLISHES, FURTHEST = 1e-10, 12, 0.05
"""The state that it reaches is refined to the first share, unless that takes it the last away."""

AtRest = Callable[[Array], Array]
"""From the levels of the following inputs, the coordinates at rest."""


def levels_at_rest(laws: Laws, loop: Loop, window: float, at_rest: AtRest) -> Array:
    """Those of the following inputs. The way there makes the state a stable one."""
    end = FOR_EVER * window
    traces = loop.run(loop.follower.start, np.array([end / 10, end]), on_the_way=True)[1]
    before, last = traces(np.array([[end / 5, end]]))[0]
    if loop.runaway and loop.outside(last).any():
        raise loop.runaway
    size = np.abs(traces.extremes).max()
    if not np.allclose(before, last, 0, loop.accuracy * size):
        raise ToleranceError("Under this Feedback the body never settles.")
    law, accelerated, levels = laws.at(np.array([end])), Anderson(), last
    with suppress(ToleranceError), np.errstate(all="ignore"):
        for _ in range(MOST_POLISHES):
            missed = law(at_rest(levels)[:, None], levels[None], range(1))[0] - levels
            if (abs(missed) <= POLISHED * abs(levels)).all():
                return levels
            levels = levels + accelerated(levels, missed)
            if not abs(levels - last).max() <= FURTHEST * size or loop.outside(levels).any():
                break
    return last


@dataclass(frozen=True, eq=False)
class Lagging:
    """The `Follower` of a steady problem, whose inputs reach it with a time constant of 1.

    That leads from the levels ``start`` to a stable state, as the part's own capacity would.
    """

    at_rest: AtRest
    start: Array

    def step(self, state: Array, t: float, h: float) -> Trial:
        powers = Piecewise(np.tile([0, h], (TERMS, 1)), np.eye(TERMS)[:, None, None])
        responses = respond(powers, np.ones((1, 1)), np.ones((1, 1, 1)), None, h * PLACES)[:, 0].T

        def trial(polynomials: Array) -> tuple[Array, Array]:
            lagging = np.outer(np.exp(-h * PLACES), state) + responses @ polynomials
            return np.column_stack([*map(self.at_rest, lagging)]), lagging[2]

        return trial
