"""Step responses from the first instant to rest, by the same few steps on any spaces.

Two systems that take the same steps have nearly the same error in time, so that their difference
is that of their spaces. The steps are those of the L-stable SDIRK method of order 2 (Alexander,
SIAM J. Numer. Anal. 14 (1977), doi:10.1137/0714068), and grow tenfold after every third.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.marching.pencil import Pencil

GAMMA = 1 - np.sqrt(0.5)
STEPS, RATIO = 3, 10.0
LAST_STEP = (1 - 1 / RATIO) / STEPS
"""Of the level 0, which ends with the window, in units of that."""
SETTLING = 8.0
"""So many of the longest time constant leave 3e-4 of a step."""
FOR_EVER = 1e7
"""A body whose time constant is more windows than this is insulated."""
UNSETTLED = 3
"""The last level for such a body, which ends after 1,000 windows."""


@dataclass(frozen=True)
class Ladder:
    """The levels of steps from ``first`` to ``last``. A steady problem has no ``window``."""

    window: float | None
    first: int = 0
    last: int = 0

    @cached_property
    def steps(self) -> Array:
        """The length of each level's."""
        return (self.window or 0.0) * LAST_STEP * RATIO ** np.arange(self.first, self.last + 1.0)

    @cached_property
    def times(self) -> Array:
        return np.cumsum([0, *self.steps.repeat(STEPS)]) if self.window else np.zeros(1)

    @property
    def inside(self) -> int:
        """How many of the times lie in the window."""
        return 1 + STEPS * (1 - self.first) if self.window else 1

    @cached_property
    def weights(self) -> Array:
        """For the mean over the window, by the trapezoidal rule."""
        spans = np.diff(self.times[: self.inside], prepend=0.0, append=self.times[self.inside - 1])
        return (spans[1:] + spans[:-1]) / (2 * spans.sum()) if self.window else np.ones(1)

    def responses_and_noise(self, pencil: Pencil, mix: Array, load: Array) -> tuple[Array, Array]:
        """The `responses`, and that ``(size, times)`` to one more ``load``."""
        loads, lifts = (
            sparse.hstack([own, sparse.csr_array(more[:, None])], "csr")
            for own, more in ((pencil.loads, load), (pencil.lifts, 0 * load))
        )
        both = self.responses(replace(pencil, loads=loads, lifts=lifts), linalg.block_diag(mix, 1))
        return both[:, :-1].copy(), both[:, -1]

    def responses(self, pencil: Pencil, mix: Array) -> Array:
        """States ``(size, k, times)`` under steps ``mix`` ``(signals, k)``, from just after them.

        Only the first starts from the initial value.
        """
        if self.window is None:
            return pencil.steady(mix)[:, :, None]
        started = np.eye(1, mix.shape[1])
        before, start = pencil.initial[:, None] * started, pencil.start[:, None] * started
        state, load, impulse = pencil.switched(before, start, mix)
        states, share = [state], (1 - GAMMA) / GAMMA
        for step in self.steps:
            shift = 1 / (GAMMA * step)
            solve = pencil.solver(shift)
            for _ in range(STEPS):
                pushed = load + shift * impulse
                early = share * shift * (pencil.inertia @ solve(pushed) - impulse)
                change = solve(pushed + early)
                load, impulse = shift * (pencil.inertia @ change - impulse) - early, np.zeros(1)
                states.append(states[-1] + change)
            pencil.release()
        return np.stack(states, axis=2)


def last_level(pencil: Pencil, window: float, ones: Array, means: Array) -> tuple[int, float]:
    """The level at which all is at rest, and the time in windows for which the steps then vouch.

    Heated by its own capacity, a stable conductor rises everywhere, and at most by its longest time
    constant. ``ones`` is the constant field, and the rows of ``means`` give each copy's mean.
    """
    rises = means @ pencil.solver(1 / (100 * FOR_EVER * window))((pencil.inertia @ ones)[:, None])
    pencil.release()
    rises = rises[:, 0] / window
    finite = abs(rises) < FOR_EVER
    if rises[finite].min(initial=0.0) < -1e-6 * abs(rises[finite]).max(initial=0.0):
        return 0, 1.0
    if not finite.all():
        return UNSETTLED, RATIO**UNSETTLED
    return int(np.ceil(np.log(max(SETTLING * rises.max(), 1)) / np.log(RATIO))), np.inf
