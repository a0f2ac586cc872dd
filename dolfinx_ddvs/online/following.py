"""How a system follows inputs that are found step by step, and how its settled cycle is found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.linalg.anderson import Anderson
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.response import respond

TERMS = 3
"""Over a step, such an input is a polynomial with so many coefficients."""
PLACES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1 - 1e-9, 1e-3, 0.4])
"""Where in a step the states are asked for: at the Radau points, and twice for a check."""
POWERS = PLACES[:, None] ** np.arange(TERMS)
MOST_CYCLES = 80

Trial = Callable[[Array], tuple[Array, Any]]
"""From polynomials ``(TERMS, inputs)``, the coordinates ``(size, PLACES)`` and the last state."""


@dataclass(frozen=True, eq=False)
class Background:
    """What gives a linear system's coordinates ``(size, times)``, with the following inputs held at
    ``levels``."""

    coordinates: Callable[[Array], Array]
    levels: Array

    def changes(self, polynomials: Array) -> Array:
        return polynomials - np.eye(TERMS, 1) * self.levels


class Follower(Protocol):
    """A system at one point. Its states are never changed in place."""

    @property
    def start(self) -> Any:
        """The state at time 0."""

    def step(self, state: Any, t: float, h: float) -> Trial:
        """What tries the step from ``t`` to ``t + h``. One that fails gives NaN."""

    def vector(self, state: Any) -> Array:
        """A state as numbers."""

    def restarted(self, vector: Array) -> Any:
        """The state with these numbers, at time 0."""

    def to_cycle(self, state: Any, drift: Array, period: float) -> Array:
        """About how far a state is from the settled cycle, if a period moves it by ``drift``."""


class ModalFollower:
    """That of a diagonal system, whose inputs give the signals ``mix`` ``(signals, k)``."""

    def __init__(
        self, modal: ModalSolution, mix: Array, background: Background, start: Array
    ) -> None:
        self._rates, self._shapes, self._background = modal.rates[0], modal.shapes[0], background
        self._forcing = modal.forcing[0] @ mix
        self._direct = None if modal.direct is None else modal.direct[0] @ mix
        self.start = start.astype(self._forcing.dtype)

    def step(self, state: Array, t: float, h: float) -> Trial:
        rates, times = self._rates, h * np.append(PLACES, 1)
        powers = Piecewise(np.tile([0, h], (TERMS, 1)), np.eye(TERMS)[:, None, None])
        responses = respond(powers, rates[None], np.ones((1, len(rates), 1)), None, times)
        left, known = (
            state[:, None] * np.exp(-np.outer(rates, times)),
            self._background.coordinates(t + h * PLACES),
        )

        def trial(polynomials: Array) -> tuple[Array, Array]:
            polynomials = self._background.changes(polynomials)
            modes = left + ((polynomials @ self._forcing.T)[:, :, None] * responses).sum(axis=0)
            states = (
                known.copy()
                if self._direct is None
                else known + self._direct @ (POWERS @ polynomials).T
            )
            states[len(states) - len(self._shapes) :] += (self._shapes @ modes[:, :-1]).real
            return states, modes[:, -1]

        return trial

    def vector(self, state: Array) -> Array:
        return np.ascontiguousarray(state).view(float)

    def restarted(self, vector: Array) -> Array:
        return vector.view(self.start.dtype)

    def to_cycle(self, state: Array, drift: Array, period: float) -> Array:
        return self.vector(self.restarted(drift) / -np.expm1(-self._rates * period))


def settle(
    follower: Follower,
    state: Any,
    cycle: Callable[[Any], tuple[Any, Any]],
    period: float,
    accuracy: float,
) -> Any:
    """What ``cycle``, which gives a period's last state and a result, gives once it has settled.

    This is shooting, from the end of the period after ``state``. It ends within ``accuracy`` of the
    furthest that it has been from there. A step that fails, or that makes matters worse, is cut.
    """
    accelerated, here = Anderson(), follower.vector(cycle(state)[0])
    first, step, distance, scale, plain = here, 0 * here, np.inf, 0.0, 0 * here
    for _ in range(MOST_CYCLES):
        try:
            last, result = cycle(follower.restarted(here + step))
        except ToleranceError:
            if abs(step).max() <= abs(plain).max() / 8:
                raise
            step = step / 4
            continue
        away = follower.to_cycle(last, follower.vector(last) - here - step, period)
        if away @ plain < 0 and np.linalg.norm(away) > distance:
            step = step / 2
            continue
        here, plain, distance = here + step, away, float(np.linalg.norm(away))
        step = accelerated(here, plain)
        # Against the drift lies only a cycle that is not stable.
        step = step if step @ plain > 0 else plain
        scale = max(scale, abs(here + plain - first).max())
        if max(abs(step).max(), abs(plain).max()) <= accuracy * scale + 1e-11 * abs(here).max():
            return result
    raise ToleranceError(
        f"No settled cycle was found in {MOST_CYCLES} tries. There may be none, as in thermal "
        "runaway. model.solve with a long t_end shows what happens."
    )
