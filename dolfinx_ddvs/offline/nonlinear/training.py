"""Greedy training of a stepped system.

A *rich* model is built from the full-order solutions so far. Among many candidates, those on which
its last modes matter most are then solved at full order, along with corners and fresh points. Once
it passes a whole round of these, none of which it has seen, it stands in for the full order on
many more points, and the model itself is cut from it. It stays on as the error estimator.

If the data hold no time, the same is then done with *late* scenarios, which go on until they are at
rest. If all of them get there, and a model of moderate size passes, it holds at all times. If not,
the model is cut from the window's rich one.

The loop is a POD-greedy method, after Haasdonk and Ohlberger, ESAIM: M2AN 42 (2008),
doi:10.1051/m2an:2008001.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.progress import Meter, bar
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.nonlinear.builder import Builder, SteppedCandidate
from dolfinx_ddvs.offline.nonlinear.cut import cut, quickened
from dolfinx_ddvs.offline.nonlinear.projection import Ensemble, run
from dolfinx_ddvs.offline.nonlinear.references import NoSteadyState, References
from dolfinx_ddvs.offline.nonlinear.rest import settling_times
from dolfinx_ddvs.offline.nonlinear.scales import ResponseScales
from dolfinx_ddvs.offline.nonlinear.scenarios import RestLimits, Scenario, Scenarios
from dolfinx_ddvs.offline.nonlinear.snapshots import StoredSolution
from dolfinx_ddvs.offline.reachable import Reachable
from dolfinx_ddvs.offline.trained import INTERRUPTED, Horizon, Trained
from dolfinx_ddvs.online.nonlinear.estimate import SteppedEstimator, steps_to_rest
from dolfinx_ddvs.online.reduced import Curve, Reduced
from dolfinx_ddvs.system.basis import Basis

logger = logging.getLogger(__name__)

RICH = 0.3
"""The share of the tolerance that the rich model may use on solutions that it has not seen."""
CANDIDATES, CHECKS, FINAL = 48, 8, 128
"""Scenarios that a round ranks, that it solves at full order, and that the cuts are checked on."""
STEADY = 3
"""A steady solve is cheap and gives one snapshot, so there are this many times more of all."""
MOST_SOLVES, MOST_MODES = 160, 300
"""Training gives up past these, where a model would hardly be quicker than the full order."""
SMALL = 100
"""Up to so many unknowns, a step costs little more with all of them than with some."""
FINER = 0.3
"""The estimate of such a model has this share of the rich one's errors in time."""
LATE = 2
"""There are this many times fewer late scenarios, since each takes more steps."""
LATE_SOLVES, LATE_MODES = 16, 16
"""Late scenarios may add as many full solves and rich modes as the window took, or this many."""
STALLED = (
    "more modes, points and steps do not bring it closer to the full-order solutions. The problem "
    "may be chaotic, near a bifurcation or a saddle point problem, or tol too near to rounding"
)


def reduce(
    mesh: MeshEquation, goal: Goal, max_modes: int | None, seed: int, progress: bool | None
) -> tuple[Reduced, Basis]:
    """As `offline.linear.reduce`. Collective."""
    with bar(progress, "training", unit=" full solves") as shown:
        trainer = Trainer(mesh, goal, max_modes, seed, Meter(shown))
        return trainer.packaged(trained := trainer.train()), trained.basis


class Trainer:
    """Its public methods are collective."""

    def __init__(
        self, mesh: MeshEquation, goal: Goal, max_modes: int | None, seed: int, meter: Meter
    ) -> None:
        self._draw, self._meter = Scenarios(mesh.statement, seed), meter
        probes = self._draw.corners(16) + self._draw.fresh(16) if goal.outputs else []
        self._scales = ResponseScales(goal, mesh, probes)
        self._references = References(mesh, self._scales, meter)
        self._builder = Builder(
            mesh, self._scales, self._references, seed, min(max_modes or SMALL, SMALL)
        )
        self._many = STEADY if mesh.statement.factors.t_end is None else 1
        self._max_modes = max_modes or MOST_MODES
        self._most_rich = min(max(2 * self._max_modes, 12), max(MOST_MODES, self._max_modes))
        self._obstacle, self._visited, self._unseen = "", list[Ensemble](), list[StoredSolution]()
        self._late: RestLimits | None = None

    def train(self) -> Trained:
        references, builder = self._references, self._builder
        try:
            for scenario in self._draw.first():
                references.solve(scenario)
            self._learn(MOST_SOLVES * self._many)
            factors = builder.factors
            lasting = factors.t_end is not None and not factors.clocks and not self._obstacle
            if lasting and (result := self._for_all_times()):
                return result
        except KeyboardInterrupt:
            if builder.rich is None or builder.frame.layout.comm.size > 1:
                raise
            self._obstacle = INTERRUPTED
        return self._finish()

    def _learn(self, most_solves: int) -> None:
        """Go on in rounds until the rich model passes one, or an obstacle shows."""
        while True:
            rich = self._enriched()
            if (self._late and self._obstacle) or self._passes(rich) or self._obstacle:
                return
            if self._references.solves >= most_solves:
                self._obstacle = (
                    f"after {self._references.solves} full solves, new parameters or inputs still "
                    "give new shapes. Narrow the ranges, or ask for less"
                )
                return

    def _for_all_times(self) -> Trained | None:
        """A model that holds past the window too. If there is none, all is left as it was."""
        references, builder = self._references, self._builder
        assert builder.rich is not None
        runs, modes = list(references.runs), builder.rich.rom.modes
        before = builder.rich, builder.fineness, builder.whole, self._unseen, self._most_rich
        solves, result = references.solves + max(references.solves, LATE_SOLVES), None
        steps = max(steps_to_rest(each.history) for each in runs)
        try:
            for scenario in self._draw.extremes(RestLimits(1.0, steps)):
                references.solve(scenario, self._scales.largest)
            self._late = RestLimits(references.settling, steps)
            if builder.factors.inputs:
                for scenario in self._draw.fresh(2, self._late):
                    references.solve(scenario, self._scales.largest)
            self._most_rich = min(self._most_rich, modes + max(modes, LATE_MODES))
            self._learn(solves)
            if not self._obstacle and not (found := self._finish()).obstacle:
                result = found
        except NoSteadyState:
            logger.info("A solution does not come to rest, so the model ends with the window.")
        finally:
            if result is None:
                builder.rich, builder.fineness, builder.whole, self._unseen, self._most_rich = (
                    before
                )
                references.runs, self._late, self._obstacle = runs, None, ""
        return result

    def packaged(self, trained: Trained) -> Reduced:
        method = "Galerkin modes" + (" with a fitted quadrature" * bool(self._builder.hyper.total))
        method = "all unknowns of the mesh" if self._builder.whole else method
        frame, references = self._builder.frame, self._references
        visits = partial(self._visits, trained.rom)
        return trained.packaged(
            frame, self._scales.goal, method, references.solves, visits, references.limits
        )

    def _visits(self, system: Any, count: int) -> Iterator[Reachable]:
        """The states of ``system`` in so many new scenarios, and in some late ones if it lasts."""
        scenarios = self._scenarios(count, None)
        if self._late:
            scenarios += self._scenarios(count // LATE, self._late)
        for first in range(0, len(scenarios), system.batch):
            history = run(system, scenarios[first : first + system.batch])
            for row in np.flatnonzero(~history.failed):
                states = history.take(np.array([row])).values[0, :, 2:].reshape(-1, system.size).T
                every = np.ones(states.shape[1], bool)
                yield Reachable(states, states[:, :0], np.zeros((0, len(every)), bool), every)

    def _scenarios(self, count: int, late: RestLimits | None) -> list[Scenario]:
        corners = self._draw.corners(max(count // 4, 2), late)
        return corners + self._draw.fresh(count - len(corners), late)

    def _enriched(self) -> SteppedCandidate:
        self._unseen = []
        share = self._builder.enrich(self._visited, self._most_rich)
        rich = self._builder.rich
        assert rich is not None
        if share > RICH:
            self._obstacle = self._too_few if rich.rom.modes >= self._most_rich else STALLED
        return rich

    @property
    def _too_few(self) -> str:
        return (
            f"it takes more than {self._max_modes} modes. Raise max_modes, narrow the ranges, or "
            "ask for less"
        )

    def _passes(self, rich: SteppedCandidate) -> bool:
        """Whether the rich model passes a round of solutions that it has not seen."""
        if not self._draw.varied:
            return True
        builder, references = self._builder, self._references
        late, fewer_by = self._late, LATE if self._late else 1
        checks, count = CHECKS * self._many // fewer_by, CANDIDATES * self._many // fewer_by
        count = checks if builder.whole else count  # which is exact but for its steps
        solved = {each.scenario.key for each in references.runs}
        corners = [
            each for each in self._draw.corners(max(count // 3, 2), late) if each.key not in solved
        ]
        whole, goal = builder.current(rich).by_itself(), self._scales.goal
        pool = builder.batch(whole, corners + self._draw.fresh(count - len(corners), late))
        ranked = np.arange(count)
        if not builder.whole:
            fewer = whole.leading(max(3 * rich.rom.modes // 4, 1))
            ranked = np.argsort(-goal.share(fewer.errors([pool])), kind="stable")
        chosen = [
            *ranked[: checks // 2],
            *range(min(len(corners), checks // 4)),
            *range(count)[::-1],
        ]
        visited = [
            replace(good, history=good.history.mapped(rich.embedding.T))
            for good in pool.survivors()
        ]
        self._visited = self._visited[:1] + visited if late else visited
        # Building costs as much as a few solves, so a round goes on past its first miss.
        misses, enough = 0, max(3, len(references.runs) // 3)
        for row in list(dict.fromkeys(chosen))[:checks]:
            one = pool.take(np.array([row]))
            reference = references.solve(
                one.scenarios[0], None if one.history.failed[0] else one.sizes[0]
            )
            self._unseen.append(reference)
            ours, exact = one.history.mapped(rich.embedding.T), builder.true_batch([reference])
            share = goal.share(references.measure().between(ours, exact))[0]
            logger.info("Unseen solution %d: %.2g of the tolerance.", references.solves, share)
            self._meter.stage(f"{rich.rom.modes} modes, error/tol {share:.2g}")
            if (misses := misses + (not share <= RICH)) >= enough:
                break
        return not misses

    def _finish(self) -> Trained:
        builder, references, scales = self._builder, self._references, self._scales
        assert builder.rich is not None
        rich, total = builder.current(builder.rich), builder.hyper.total
        self._meter.stage("choosing the size")
        rich_errors = rich.errors([builder.true_batch(self._unseen or references.runs)]).max(axis=0)
        if builder.whole:
            lean, errors = quickened(builder, rich, rich_errors)
            shown = scales.goal.shown(scales.goal.share(errors[None]))
            curve, lost = Curve("all unknowns", np.array([rich.rom.size]), shown), 0
        else:
            lean, curve, gaps, lost = self._cut(rich)
            # The errors against all full solves, or by way of the rich model if those are larger.
            seen = lean.errors([builder.true_batch(references.runs)]).max(axis=0)
            errors = np.maximum(seen, gaps + rich_errors)
        points = f", {lean.rom.equation.points} of {total} quadrature points" if total else ""
        richer = replace(rich.rom, outputs=rich.by_itself().measure.outputs)
        richer = richer.finer(FINER) if builder.whole else richer
        return Trained(
            form="compact",
            rom=lean.rom,
            basis=Basis.dense(references.space.fields(lean.embedding)),
            estimator=SteppedEstimator(richer, rich_errors, scales.swing_floors),
            errors=errors,
            sizes=(f"{lean.rom.modes} modes{points}",),
            history=(curve,),
            obstacle=self._shortfall(errors, lean.rom.modes, lost),
            horizon=Horizon(all_times=self._late is not None),
        )

    def _cut(self, rich: SteppedCandidate) -> tuple[SteppedCandidate, Curve, Array, int]:
        """The model, its convergence, its distance from ``rich``, and how often that failed."""
        builder, count = self._builder, FINAL * self._many
        scenarios = [each.scenario for each in self._references.runs]
        if self._draw.varied and self._obstacle != INTERRUPTED:
            scenarios += self._scenarios(max(count - len(scenarios), 3 * count // 4), None)
            scenarios += self._scenarios(count // LATE**2, self._late) if self._late else []
        pool = builder.batch(whole := rich.by_itself(), scenarios)
        if self._late:
            late = pool.take(np.flatnonzero([each.late for each in scenarios]))
            norms, resolution = rich.rom.norm, self._scales.resolution
            if np.isinf(settling_times(late.history, norms, resolution, late.sizes)).any():
                raise NoSteadyState
        lost, pool = int(pool.history.failed.sum()), next(pool.survivors(), pool)
        lean, curve = cut(builder, rich, pool, self._max_modes)
        gaps = replace(whole.leading(lean.rom.modes), rom=lean.rom).errors([pool]).max(axis=0)
        return lean, curve, gaps, lost

    def _shortfall(self, errors: Array, modes: int, lost: int) -> str:
        if self._obstacle == INTERRUPTED:
            return self._obstacle
        if self._scales.goal.share(errors) <= 1 or (lost and not self._obstacle):
            unsolved = f"it finds no solution at {lost} of the points that it was checked on"
            return unsolved if lost else ""
        return self._obstacle or (self._too_few if modes >= self._max_modes else STALLED)
