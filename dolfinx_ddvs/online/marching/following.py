"""The `Follower` of a marched system, its settled cycle, and its step response."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.following import PLACES, Background, Trial, settle
from dolfinx_ddvs.online.marching.pencil import Pencil
from dolfinx_ddvs.online.marching.solution import NEGLECTED, March
from dolfinx_ddvs.online.marching.spans import Span, spans
from dolfinx_ddvs.online.marching.stretch import Demand, Projection
from dolfinx_ddvs.signals.drive import Drive
from dolfinx_ddvs.signals.piecewise import Piecewise

TO_REST, SCALES = 30.0, np.append(0, np.logspace(-8, 0, 5))
"""A step response is followed for so many of its longest time constants, and checked from these
shares of that on."""
EARLY, MOST_VECTORS = 1e-3, 400
"""The share of the accuracy in time that keeps its small early values right."""


@dataclass(frozen=True, eq=False)
class MarchedFollower:
    """The inputs give the signals ``mix`` ``(signals, k)``. States are what they add."""

    pencil: Pencil
    spectrum: Stability
    demand: Demand
    mix: Array | None = None
    background: Background | None = None

    @property
    def start(self) -> March:
        assert self.background is not None
        pencil, others = self.pencil, self.background.coordinates(np.zeros(1))[:, 0]
        if pencil.initial.any() and np.array_equal(
            others[: pencil.fixed], pencil.initial[: pencil.fixed]
        ):
            return self.restarted(np.zeros(pencil.size))
        unknown = others * (np.arange(pencil.size) >= pencil.fixed)
        return March(pencil.initial - others, pencil.start - unknown, self.demand)

    def step(self, state: March, t: float, h: float) -> Trial:
        assert self.mix is not None and self.background is not None
        mix, background = self.mix, self.background
        known = background.coordinates(t + h * PLACES)
        neglected = NEGLECTED * self.demand.accuracy

        def trial(polynomials: Array) -> tuple[Array, March]:
            span = Span.of(
                np.array([0, h]), (mix @ background.changes(polynomials).T)[None], neglected
            )
            added, last = np.empty(known.shape), state
            for stretch, after in state.through(self.pencil, self.spectrum, [span]):
                since, last = h * PLACES - stretch.span.start, after
                added[:, since >= 0] = stretch.states(
                    since[since >= 0].clip(0, stretch.span.length)
                )
            return known + added, last

        return trial

    def vector(self, state: March) -> Array:
        return state.before

    def restarted(self, vector: Array) -> March:
        return March.at(self.pencil, vector, self.demand)

    def to_cycle(self, state: March, drift: Array, period: float) -> Array:
        """``1 + 1 / z`` is within 30% of ``1 / (1 - exp(-z))``, for a rate times the period."""
        return (
            drift + self.pencil.solver(0.0)((self.pencil.inertia @ drift)[:, None])[:, 0] / period
        )


def settled_march(pencil: Pencil, spectrum: Stability, drive: Drive, demand: Demand) -> March:
    """The state that ``drive`` comes back to at the end of the window."""
    given = list(spans(drive, NEGLECTED * demand.accuracy))

    def cycle(first: March) -> tuple[March, March]:
        ((_, last),) = deque(first.through(pencil, spectrum, given), 1)
        return last, first

    follower, first = (
        MarchedFollower(pencil, spectrum, demand),
        March(pencil.initial, pencil.start, demand),
    )
    return settle(follower, first, cycle, demand.window, demand.accuracy)


def stepped(
    pencil: Pencil, spectrum: Stability, levels: Array, accuracy: float, slowest: float
) -> tuple[Array, Array, Array]:
    """As `ModalSolution.stepped`, from one projection for all times up to rest."""
    edges, rest = TO_REST / slowest * SCALES, np.zeros(pencil.size)
    span = Span(0.0, Piecewise(edges[None], np.ones((1, len(edges) - 1, 1, 1))), levels[:, None])
    projection = Projection(pencil, spectrum, span, *pencil.switched(rest, rest, levels))
    stretch = projection.converged(Demand(EARLY * accuracy, span.length), MOST_VECTORS)
    if stretch is None:
        raise ToleranceError("This step response does not converge, as along a long stream.")
    small = stretch.small
    rates, slopes, jump = small.stepped(np.ones(1))
    started = small.shapes[0] * small.start[0]
    jump = stretch.base + stretch.vectors @ (jump + started.sum(axis=1).real)
    return rates, stretch.vectors @ (slopes - started * rates), jump
