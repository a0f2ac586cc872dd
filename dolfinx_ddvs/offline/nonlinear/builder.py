"""Reduced systems from the full-order solutions so far, and their errors."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.offline.nonlinear.errors import Meter
from dolfinx_ddvs.offline.nonlinear.projection import Batch, draw_states, exact_terms, run
from dolfinx_ddvs.offline.nonlinear.quadrature import HyperReduction
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenario, timeline_of
from dolfinx_ddvs.offline.nonlinear.snapshots import Modes, Run
from dolfinx_ddvs.offline.nonlinear.truths import Goal, Truths
from dolfinx_ddvs.online.nonlinear.estimate import largest_responses, responses
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.system import SteppedSystem

logger = logging.getLogger(__name__)

SEEN = 0.2
"""The share of the tolerance that the rich model may use on the solutions that it is built from."""
MODES, POINTS, STEPS = 0.05, 0.03, 0.1
"""The shares that its three parts first aim at. All shrink until it meets `SEEN`."""
FINEST, FINEST_STEPS = 2e-3, 0.05
"""If shrinking them by this much has not helped, something else is in the way. The steps stop
earlier, when they are finer than those of the full-order solutions."""
QUIET = 0.25
"""Training holds each trace to its own response, down to this share of the largest one."""
BRIEF = 0.02
"""For ``tol`` alone, the weight of the moments just after jumps. Outputs need them in full."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A reduced system, and its modes in the snapshot space."""

    system: SteppedSystem
    modes: Modes

    def truncated(self, count: int) -> Candidate:
        count = max(count, 1)
        return Candidate(self.system.truncated(count), self.modes.truncated(count))


class Builder:
    """``rich`` is the latest model that is well within the tolerance, or as near as any came.

    All methods are collective.
    """

    def __init__(self, mesh: MeshEquation, goal: Goal, truths: Truths, seed: int) -> None:
        self.goal, self.truths, self.factors = goal, truths, mesh.statement.factors
        self.frame, self.hyper = mesh.statement.frame, HyperReduction(mesh, seed)
        self.rich: Candidate | None = None
        self.fineness = 1.0
        self._mesh, self._random = mesh, np.random.default_rng([seed, 4])

    def enrich(self, others: Batch | None, most: int) -> float:
        """Build `rich` anew, with up to ``most`` modes. Returns its share of the tolerance.

        Its rule is fitted to the full-order solutions, and to ``others`` in the same coordinates.
        """
        goal, runs, best = self.goal, self.truths.runs, np.inf
        truths = self.true_batch(runs)
        visited = Batch.join([truths, others]) if others else truths
        while True:
            allowed = MODES * self.fineness * goal.allowed(truths.sizes)
            modes = self.truths.space.modes(runs, allowed, 1.0 if goal.atol else BRIEF, most)
            projected = replace(visited, history=modes.project(visited.history))
            system = self.system(modes, projected, POINTS * self.fineness, len(runs))
            share = self.true_shares(modes, runs, run(system, truths.scenarios)).max()
            sizes = len(modes.members), system.equation.points
            logger.info("%d modes and %d points use %.2g of the tolerance.", *sizes, share)
            if share <= best:
                best, self.rich = share, Candidate(system, modes)
            if share <= SEEN or len(modes.members) >= most or self.fineness < FINEST:
                return float(best)
            self.fineness *= float(np.clip(0.7 * SEEN / share, 0.2, 0.6))

    def system(self, modes: Modes, visited: Batch, points: float, anchors: int) -> SteppedSystem:
        """With a rule that may use the share ``points``, fitted to ``visited`` in these modes.

        A steady solve starts from the nearest of the first ``anchors`` of those.
        """
        mesh, goal, factors = self._mesh, self.goal, self.factors
        fields, allowed = self.truths.space.fields(modes.embedding), goal.allowed(visited.sizes)
        states = draw_states(factors, visited, points * allowed, self._random)
        exact, gauges = (
            exact_terms(mesh, fields, modes.members),
            self.truths.gauges(modes.embedding),
        )
        equation = self.hyper(exact, fields, states, None if gauges is None else gauges / points)
        control = mesh.control(STEPS * max(self.fineness, FINEST_STEPS) * goal.relative)
        edges = visited.history.edges
        control = replace(
            control,
            least=allowed.min(axis=0) / goal.relative,
            first=min(control.first, 2 * float(np.median(edges[:, 1] / edges[:, -1]))),
            gauges=None if gauges is None else gauges * goal.relative,
        )
        starts = slice(anchors if factors.t_end is None else 0)
        levels = timeline_of(factors, visited.scenarios).levels[starts].copy()
        guesses = visited.history.initial[starts].copy()
        return SteppedSystem(self.frame.parameters, factors, equation, control, levels, guesses)

    def batch(self, system: SteppedSystem, scenarios: Sequence[Scenario]) -> Batch:
        history = run(system, scenarios)
        own = np.nan_to_num(responses(history, system.equation.norms))
        return Batch(scenarios, history, self._sizes(own, scenarios))

    def true_batch(self, runs: Sequence[Run]) -> Batch:
        history, scenarios = self.truths.stacked(runs), [each.scenario for each in runs]
        own = responses(history, self.truths.space.norms())
        return Batch(scenarios, history, self._sizes(own, scenarios))

    def shares(self, meter: Meter, history: History, reference: Batch) -> Array:
        """How much ``(samples,)`` of the tolerance the differences use up."""
        errors = meter(history, reference.history, reference.scenarios)
        return self.goal.shares(errors, reference.sizes)

    def true_shares(self, modes: Modes, runs: Sequence[Run], history: History) -> Array:
        """The same for a ``history`` in ``modes``, against the full-order solutions."""
        meter = self.truths.meter(self.goal.atol)
        return self.shares(meter, history.mapped(modes.embedding), self.true_batch(runs))

    def _sizes(self, own: Array, scenarios: Sequence[Scenario]) -> Array:
        if not self.factors.inputs:
            return own
        if self.rich is None:
            return np.maximum(own, QUIET * own.max(axis=0))
        points = np.array([each.point for each in scenarios])
        distinct, inverse = np.unique(points, axis=0, return_inverse=True)
        largest = largest_responses(self.rich.system, distinct)[inverse]
        # A model that is still poor may err wildly, so only what has been seen counts.
        return np.maximum(own, QUIET * np.minimum(largest, self.goal.largest))
