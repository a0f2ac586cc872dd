"""Reduced systems from the full-order solutions so far, and their errors."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.offline.nonlinear.allowance import Allowance
from dolfinx_ddvs.offline.nonlinear.errors import ErrorMeter
from dolfinx_ddvs.offline.nonlinear.projection import Ensemble, draw_states, exact_terms, run
from dolfinx_ddvs.offline.nonlinear.quadrature import HyperReduction
from dolfinx_ddvs.offline.nonlinear.references import References
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenario, timeline_of
from dolfinx_ddvs.offline.nonlinear.snapshots import PodBasis, StoredSolution
from dolfinx_ddvs.online.nonlinear.estimate import largest_responses, responses
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.system import SteppedSystem

logger = logging.getLogger(__name__)

ON_TRAINING_SET = 0.2
"""The share of the tolerance that the rich model may use on the solutions that it is built from."""
MODES, POINTS, STEPS = 0.05, 0.03, 0.1
"""The shares that its three parts first aim at. All shrink until it meets `ON_TRAINING_SET`."""
FINEST, FINEST_STEPS = 2e-3, 0.05
"""If shrinking them by this much has not helped, something else is in the way. The steps stop
earlier, when they are finer than those of the full-order solutions."""
QUIET = 0.25
"""Training holds each trace to its own response, down to this share of the largest one."""
BRIEF = 0.02
"""For ``tol`` alone, the weight of the moments just after jumps. Outputs need them in full."""


@dataclass(frozen=True, eq=False)
class TrialModel:
    """A reduced system, and its modes in the snapshot space."""

    system: SteppedSystem
    modes: PodBasis

    def truncated(self, count: int) -> TrialModel:
        count = max(count, 1)
        return TrialModel(self.system.truncated(count), self.modes.truncated(count))


class Builder:
    """``rich`` is the latest model that is well within the tolerance, or as near as any came.

    All methods are collective.
    """

    def __init__(
        self, mesh: MeshEquation, allowance: Allowance, references: References, seed: int
    ) -> None:
        self.allowance, self.references, self.factors = (
            allowance,
            references,
            mesh.statement.factors,
        )
        self.frame, self.hyper = mesh.statement.frame, HyperReduction(mesh, seed)
        self.rich: TrialModel | None = None
        self.fineness = 1.0
        self._responses: dict[bytes, tuple[Array, Array]] = {}
        self._mesh, self._random = mesh, np.random.default_rng([seed, 4])

    def enrich(self, others: Sequence[Ensemble], most: int) -> float:
        """Build `rich` anew, with up to ``most`` modes. Returns its share of the tolerance.

        Its rule is fitted to the full-order solutions, and to ``others`` in the same coordinates.
        """
        allowance, runs, best = self.allowance, self.references.runs, np.inf
        guessed = self.rich is None and bool(self.factors.inputs)
        solved = self.true_batch(runs)
        visited = Ensemble.join([solved, *others])
        self._responses.clear()
        while True:
            allowed = MODES * self.fineness * allowance.fields(solved.sizes)
            modes = self.references.space.modes(
                runs, allowed, 1.0 if allowance.goal.outputs else BRIEF, most
            )
            projected = replace(visited, history=modes.project(visited.history))
            system = self.system(modes, projected, POINTS * self.fineness, len(runs))
            share = self.true_shares(modes, solved, run(system, solved.scenarios)).max()
            sizes = len(modes.members), system.equation.points
            logger.info("%d modes and %d points use %.2g of the tolerance.", *sizes, share)
            if share <= best:
                best, self.rich = share, TrialModel(system, modes)
            if share <= ON_TRAINING_SET or len(modes.members) >= most or self.fineness < FINEST:
                # With no model yet, the largest response of all stood for that of each point.
                overrated = guessed and (self.true_batch(runs).sizes < QUIET * solved.sizes).any()
                return self.enrich(others, most) if overrated else float(best)
            self.fineness *= float(np.clip(0.7 * ON_TRAINING_SET / share, 0.2, 0.6))

    def system(
        self, modes: PodBasis, visited: Ensemble, points: float, anchors: int
    ) -> SteppedSystem:
        """With a rule that may use the share ``points``, fitted to ``visited`` in these modes.

        A steady solve starts from the nearest of the first ``anchors`` of those.
        """
        mesh, allowance, factors = self._mesh, self.allowance, self.factors
        fields, allowed = (
            self.references.space.fields(modes.embedding),
            allowance.fields(visited.sizes),
        )
        states = draw_states(factors, visited, points * allowed, self._random)
        exact, gauges = (
            exact_terms(mesh, fields, modes.members),
            self.references.gauges(modes.embedding),
        )
        equation = self.hyper(exact, fields, states, None if gauges is None else gauges / points)
        control = mesh.control(STEPS * max(self.fineness, FINEST_STEPS) * allowance.relative)
        edges = visited.history.edges
        control = replace(
            control,
            least=allowed.min(axis=0) / allowance.relative,
            first=min(control.first, 2 * float(np.median(edges[:, 1])) / (factors.t_end or 1.0)),
            gauges=None if gauges is None else gauges * allowance.relative,
        )
        starts = slice(anchors if factors.t_end is None else 0)
        levels = timeline_of(factors, visited.scenarios).levels[starts].copy()
        guesses = visited.history.initial[starts].copy()
        return SteppedSystem(self.frame.parameters, factors, equation, control, levels, guesses)

    def batch(self, model: TrialModel, scenarios: Sequence[Scenario]) -> Ensemble:
        meter = self.references.meter().on(model.modes.embedding)
        return self._sized(scenarios, run(model.system, scenarios), meter)

    def true_batch(self, runs: Sequence[StoredSolution]) -> Ensemble:
        history, scenarios = self.references.stacked(runs), [each.scenario for each in runs]
        return self._sized(scenarios, history, self.references.meter())

    def shares(self, meter: ErrorMeter, history: History, reference: Ensemble) -> Array:
        """How much ``(samples,)`` of the tolerance the differences use up."""
        errors = meter(history, reference.history, reference.scenarios)
        return self.allowance.shares(errors, reference.sizes, reference.limits).max(axis=1)

    def true_shares(self, modes: PodBasis, solved: Ensemble, history: History) -> Array:
        """The same for a ``history`` in ``modes``, against full-order solutions."""
        return self.shares(self.references.meter(), history.mapped(modes.embedding), solved)

    def _sized(
        self, scenarios: Sequence[Scenario], history: History, meter: ErrorMeter
    ) -> Ensemble:
        """Responses count as no less than other inputs would make them in the window."""
        allowance, swings = self.allowance, meter.swings(history, scenarios)
        sizes = np.nan_to_num(responses(history, meter.norms))
        whole = sizes
        if self.factors.inputs:
            largest, widest = self._largest(scenarios)
            whole, sizes = np.maximum(sizes, largest), np.maximum(sizes, QUIET * largest)
            swings = np.maximum(swings, widest)
        return Ensemble(scenarios, history, sizes, allowance.limits(swings, whole))

    def _largest(self, scenarios: Sequence[Scenario]) -> tuple[Array, Array]:
        """The `largest_responses` at the scenarios' points."""
        allowance, rich, known = self.allowance, self.rich, self._responses
        if rich is None:
            return allowance.largest, QUIET * allowance.swings
        keys = [each.point.tobytes() for each in scenarios]
        if new := {
            k: each.point for k, each in zip(keys, scenarios, strict=True) if k not in known
        }:
            outputs = self.references.meter().on(rich.modes.embedding).outputs
            found = largest_responses(rich.system, np.array([*new.values()]), outputs)
            known.update(zip(new, zip(*found, strict=True), strict=True))
        sizes, swings = map(np.array, zip(*(known[key] for key in keys), strict=True))
        # A model that is still poor may err wildly, so only what has been seen counts.
        return np.minimum(sizes, allowance.largest), np.minimum(swings, allowance.swings)
