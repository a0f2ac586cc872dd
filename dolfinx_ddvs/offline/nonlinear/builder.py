"""Reduced systems from the full-order solutions so far, and their errors."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.offline.nonlinear.measure import SteppedMeasure
from dolfinx_ddvs.offline.nonlinear.projection import (
    Ensemble,
    draw_states,
    linear_part,
    run,
)
from dolfinx_ddvs.offline.nonlinear.quadrature import FIRST_CANDIDATES, HyperReduction
from dolfinx_ddvs.offline.nonlinear.references import References
from dolfinx_ddvs.offline.nonlinear.scales import ResponseScales
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenario, timeline_of
from dolfinx_ddvs.offline.nonlinear.snapshots import PodBasis, StoredSolution
from dolfinx_ddvs.offline.search import Candidate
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

WORTH = 0.6
"""A model that needs more than this share of the unknowns keeps them all, and all the points."""


SteppedCandidate = Candidate[SteppedSystem, SteppedMeasure]


class Builder:
    """``rich`` is the latest model that is well within the tolerance, or as near as any came.

    It may be the ``whole`` of a mesh with up to ``small`` unknowns. All methods are collective.
    """

    def __init__(
        self,
        mesh: MeshEquation,
        scales: ResponseScales,
        references: References,
        seed: int,
        small: int,
    ) -> None:
        self.scales, self.references, self.factors = scales, references, mesh.statement.factors
        self.frame, self.hyper = mesh.statement.frame, HyperReduction(mesh, seed)
        self.rich: SteppedCandidate | None = None
        self.fineness, self.whole = 1.0, False
        self._small = references.space.unknowns <= small and self.hyper.total <= FIRST_CANDIDATES
        self._responses: dict[bytes, tuple[Array, Array]] = {}
        self._mesh, self._random = mesh, np.random.default_rng([seed, 4])

    def enrich(self, others: Sequence[Ensemble], most: int) -> float:
        """Build `rich` anew, with up to ``most`` modes. Returns its share of the tolerance.

        Its rule is fitted to the full-order solutions, and to ``others`` in the same coordinates.
        """
        scales, runs, best = self.scales, self.references.runs, np.inf
        space = self.references.space
        guessed = self.rich is None and bool(self.factors.inputs)
        solved = self.true_batch(runs)
        visited = Ensemble.join([solved, *others])
        self._responses.clear()
        while True:
            allowed = MODES * self.fineness * scales.fields(solved.sizes)
            modes = space.modes(runs, allowed, 1.0 if scales.goal.outputs else BRIEF, most)
            if not self.whole and self._small and len(modes.members) > WORTH * space.unknowns:
                self.whole, best = True, np.inf
            if self.whole:
                modes, solved = space.whole(), self.true_batch(runs)
                visited = solved
            projected = replace(visited, history=modes.project(visited.history))
            system = self._system(modes, projected, len(runs))
            model = Candidate(system, modes.embedding, self.references.measure())
            share = scales.goal.share(model.errors([solved])).max()
            sizes = system.modes, system.equation.points
            logger.info("%d modes and %d points use %.2g of the tolerance.", *sizes, share)
            if share <= best:
                best, self.rich = share, model
            if (
                share <= ON_TRAINING_SET
                or (system.modes >= most and not self.whole)
                or self.fineness < FINEST
            ):
                # With no model yet, the largest response of all stood for that of each point.
                overrated = guessed and (self.true_batch(runs).sizes < QUIET * solved.sizes).any()
                return self.enrich(others, most) if overrated else float(best)
            self.fineness *= float(np.clip(0.7 * ON_TRAINING_SET / share, 0.2, 0.6))

    def _system(self, modes: PodBasis, visited: Ensemble, anchors: int) -> SteppedSystem:
        """With rules that are fitted to ``visited``, in these modes.

        A steady solve starts from the nearest of the first ``anchors`` of those.
        """
        mesh, scales, factors, references = self._mesh, self.scales, self.factors, self.references
        fields, gauges = (
            references.space.fields(modes.embedding),
            references.gauges(modes.embedding),
        )
        control = mesh.control(STEPS * max(self.fineness, FINEST_STEPS) * scales.resolution)
        first = 2 * float(np.median(visited.history.edges[:, 1])) / (factors.t_end or 1.0)
        control = replace(
            control,
            least=scales.fields(visited.sizes).min(axis=0) / scales.resolution,
            first=min(control.first, first),
            gauges=None if gauges is None else gauges * scales.resolution,
        )
        starts = slice(anchors if factors.t_end is None else 0)
        excitation, terms = linear_part(mesh, fields, len(modes.members))
        system = SteppedSystem(
            excitation=excitation,
            terms=terms,
            norm=mesh.norms.on(fields),
            members=modes.members,
            algebraic=mesh.algebraic,
            derived=mesh.statement.derived,
            parameters=self.frame.parameters,
            factors=factors,
            control=control,
            anchors=timeline_of(factors, visited.scenarios).levels[starts].copy(),
            guesses=visited.history.initial[starts].copy(),
        )
        if self.whole:
            return replace(system, rules=self.hyper.candidates(fields, system.modes))
        return self._fitted(system, fields, gauges, visited, POINTS * self.fineness)

    def refitted(
        self, system: SteppedSystem, embedding: Array, visited: Ensemble, share: float
    ) -> SteppedSystem:
        """With new rules, which may use this ``share`` of the tolerance on ``visited``."""
        fields, gauges = self.references.space.fields(embedding), self.references.gauges(embedding)
        return self._fitted(system, fields, gauges, visited, share)

    def _fitted(
        self,
        system: SteppedSystem,
        fields: Array,
        gauges: Array | None,
        visited: Ensemble,
        share: float,
    ) -> SteppedSystem:
        allowed = share * self.scales.fields(visited.sizes)
        states = draw_states(self.factors, visited, allowed, self._random)
        exact, gauges = (
            replace(system.equation, rules=()),
            None if gauges is None else gauges / share,
        )
        return replace(system, rules=self.hyper(exact, fields, states, gauges))

    def current(self, model: SteppedCandidate) -> SteppedCandidate:
        """To be checked against the full-order solutions, which have grown since it was built."""
        return replace(model, measure=self.references.measure())

    def batch(self, model: SteppedCandidate, scenarios: Sequence[Scenario]) -> Ensemble:
        """The solutions of a model that stands `by_itself`."""
        return self._sized(scenarios, run(model.rom, scenarios), model.measure)

    def true_batch(self, runs: Sequence[StoredSolution]) -> Ensemble:
        history, scenarios = self.references.stacked(runs), [each.scenario for each in runs]
        return self._sized(scenarios, history, self.references.measure())

    def _sized(
        self, scenarios: Sequence[Scenario], history: History, measure: SteppedMeasure
    ) -> Ensemble:
        """Responses count as no less than other inputs would make them in the window."""
        scales, swings = self.scales, measure.swings(history, scenarios)
        sizes = np.nan_to_num(responses(history, measure.norms))
        whole = sizes
        if self.factors.inputs:
            largest, widest = self._largest(scenarios)
            whole, sizes = np.maximum(sizes, largest), np.maximum(sizes, QUIET * largest)
            swings = np.maximum(swings, widest)
        return Ensemble(
            scenarios, history, scales.sizes(sizes), scales.counted_swings(swings, whole)
        )

    def _largest(self, scenarios: Sequence[Scenario]) -> tuple[Array, Array]:
        """The `largest_responses` at the scenarios' points."""
        scales, rich, known = self.scales, self.rich, self._responses
        if rich is None:
            return scales.largest, QUIET * scales.swings
        keys = [each.point.tobytes() for each in scenarios]
        if new := {
            k: each.point for k, each in zip(keys, scenarios, strict=True) if k not in known
        }:
            outputs = self.current(rich).by_itself().measure.outputs
            found = largest_responses(rich.rom, np.array([*new.values()]), outputs)
            known.update(zip(new, zip(*found, strict=True), strict=True))
        sizes, swings = map(np.array, zip(*(known[key] for key in keys), strict=True))
        # A model that is still poor may err wildly, so only what has been seen counts.
        return np.minimum(sizes, scales.largest), np.minimum(swings, scales.swings)
