"""Greedy training of a stepped system.

A *rich* model is built from the full-order solutions so far. Among many candidates, those on which
its last modes matter most are then solved at full order, along with corners and fresh points. Once
it passes a whole round of these, none of which it has seen, it stands in for the full order on
many more points, and the model itself is cut from it. It stays on as the error estimator.

If the data hold no time, the same is then done with *late* scenarios, which go on until they are at
rest. If all of them get there, and a model of moderate size passes, it holds at all times. If not,
the model is cut from the window's rich one.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.nonlinear.allowance import Allowance
from dolfinx_ddvs.offline.nonlinear.builder import Builder, TrialModel
from dolfinx_ddvs.offline.nonlinear.cut import Cutter, Reached
from dolfinx_ddvs.offline.nonlinear.projection import Ensemble, run
from dolfinx_ddvs.offline.nonlinear.references import NoSteadyState, References
from dolfinx_ddvs.offline.nonlinear.rest import settling_times
from dolfinx_ddvs.offline.nonlinear.scenarios import RestLimits, Scenario, Scenarios
from dolfinx_ddvs.offline.nonlinear.snapshots import StoredSolution
from dolfinx_ddvs.offline.reachable import Reachable
from dolfinx_ddvs.online.nonlinear.estimate import SteppedEstimator
from dolfinx_ddvs.online.nonlinear.system import SteppedSystem
from dolfinx_ddvs.online.reduced import Curve, Training

logger = logging.getLogger(__name__)

RICH = 0.3
"""The share of the tolerance that the rich model may use on solutions that it has not seen."""
CANDIDATES, CHECKS, FINAL = 48, 8, 128
"""Scenarios that a round ranks, that it solves at full order, and that the cuts are checked on."""
STEADY = 3
"""A steady solve is cheap and gives one snapshot, so there are this many times more of all."""
MOST_SOLVES, MOST_MODES = 160, 300
LATE = 2
"""There are this many times fewer late scenarios, since each takes more steps."""
LATE_SOLVES, LATE_MODES = 16, 16
"""Late scenarios may add as many full solves and rich modes as the window took, or this many."""
LATE_STEPS = 200
"""From a switch to rest they may take this many steps, and 4 times the most of a whole window."""
INTERRUPTED = "training was interrupted"
STALLED = (
    "more modes, points and steps do not bring it closer to the full-order solutions. The problem "
    "may be chaotic, near a bifurcation or a saddle point problem, or tol too near to rounding"
)


@dataclass(frozen=True, eq=False)
class Result:
    """``fields`` ``(rows, size)`` are those of the system's coordinates. ``limits`` has an error
    that each output may have in all scenarios.
    """

    system: SteppedSystem
    fields: Array
    estimator: SteppedEstimator
    training: Training
    limits: Mapping[str, float]


class Trainer:
    """All methods but `visits` are collective."""

    def __init__(
        self, mesh: MeshEquation, goal: Goal, max_modes: int | None, seed: int, bar: Any
    ) -> None:
        self._draw, self._bar = Scenarios(mesh.statement, seed), bar
        probes = self._draw.corners(16) + self._draw.fresh(16) if goal.outputs else []
        self._allowance = Allowance(goal, mesh, probes)
        self._references = References(mesh, self._allowance, bar)
        self._builder = Builder(mesh, self._allowance, self._references, seed)
        self._many = STEADY if mesh.statement.factors.t_end is None else 1
        self._max_modes = max_modes or MOST_MODES
        self._most_rich = min(max(2 * self._max_modes, 12), max(MOST_MODES, self._max_modes))
        self._obstacle, self._visited, self._unseen = "", list[Ensemble](), list[StoredSolution]()
        self._late: RestLimits | None = None

    def train(self) -> Result:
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

    def _for_all_times(self) -> Result | None:
        """A model that holds past the window too. If there is none, all is left as it was."""
        references, builder = self._references, self._builder
        assert builder.rich is not None
        runs, modes = list(references.runs), len(builder.rich.modes.members)
        before = builder.rich, builder.fineness, self._unseen, self._most_rich
        solves, result = references.solves + max(references.solves, LATE_SOLVES), None
        steps = LATE_STEPS + 4 * max(each.history.ages.size for each in runs)
        try:
            for scenario in self._draw.extremes(RestLimits(1.0, steps)):
                references.solve(scenario, self._allowance.largest)
            self._late = RestLimits(references.settling, steps)
            if builder.factors.inputs:
                for scenario in self._draw.fresh(2, self._late):
                    references.solve(scenario, self._allowance.largest)
            self._most_rich = min(self._most_rich, modes + max(modes, LATE_MODES))
            self._learn(solves)
            if not self._obstacle and not (found := self._finish()).training.shortfall:
                result = found
        except NoSteadyState:
            logger.info("A solution does not come to rest, so the model ends with the window.")
        finally:
            if result is None:
                builder.rich, builder.fineness, self._unseen, self._most_rich = before
                references.runs, self._late, self._obstacle = runs, None, ""
        return result

    def visits(self, system: SteppedSystem, count: int) -> Iterator[Reachable]:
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

    def _enriched(self) -> TrialModel:
        self._unseen = []
        share = self._builder.enrich(self._visited, self._most_rich)
        rich = self._builder.rich
        assert rich is not None
        if share > RICH:
            self._obstacle = (
                self._too_few if len(rich.modes.members) >= self._most_rich else STALLED
            )
        return rich

    @property
    def _too_few(self) -> str:
        return (
            f"it takes more than {self._max_modes} modes. Raise max_modes, narrow the ranges, or "
            "ask for less"
        )

    def _passes(self, rich: TrialModel) -> bool:
        """Whether the rich model passes a round of solutions that it has not seen."""
        if not self._draw.varied:
            return True
        builder, references = self._builder, self._references
        late, fewer_by = self._late, LATE if self._late else 1
        checks, count = CHECKS * self._many // fewer_by, CANDIDATES * self._many // fewer_by
        solved = {each.scenario.key for each in references.runs}
        corners = [each for each in self._draw.corners(count // 3, late) if each.key not in solved]
        pool = builder.batch(rich, corners + self._draw.fresh(count - len(corners), late))
        meter = references.meter().on(rich.modes.embedding)
        fewer = run(rich.truncated(3 * len(rich.modes.members) // 4).system, pool.scenarios)
        ranked = np.argsort(-builder.shares(meter, fewer, pool), kind="stable")
        chosen = [
            *ranked[: checks // 2],
            *range(min(len(corners), checks // 4)),
            *range(count)[::-1],
        ]
        visited = [
            replace(good, history=good.history.mapped(rich.modes.embedding))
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
            share = builder.true_shares(rich.modes, builder.true_batch([reference]), one.history)[0]
            logger.info("Unseen solution %d: %.2g of the tolerance.", references.solves, share)
            self._bar.set_postfix_str(f"{len(rich.modes.members)} modes, error/tol {share:.2g}")
            if (misses := misses + (not share <= RICH)) >= enough:
                break
        return not misses

    def _finish(self) -> Result:
        builder, references, allowance = self._builder, self._references, self._allowance
        rich, count = builder.rich, FINAL * self._many
        assert rich is not None
        self._bar.set_postfix_str("choosing the size")
        scenarios = [each.scenario for each in references.runs]
        if self._draw.varied and self._obstacle != INTERRUPTED:
            scenarios += self._scenarios(max(count - len(scenarios), 3 * count // 4), None)
            scenarios += self._scenarios(count // LATE**2, self._late) if self._late else []
        pool = builder.batch(rich, scenarios)
        if self._late:
            late = pool.take(np.flatnonzero([each.late for each in scenarios]))
            norms = rich.system.equation.norms
            if np.isinf(settling_times(late.history, norms, allowance.relative, late.sizes)).any():
                raise NoSteadyState
        cutter = Cutter(builder, rich, next(pool.survivors(), pool))
        lean = cutter.cut(self._max_modes)
        reached = cutter.reached(lean, self._unseen or references.runs)
        equation, total = lean.system.equation, builder.hyper.total
        points = f", {equation.points} of {total} quadrature points" if total else ""
        sizes = np.array(sorted(cutter.tried), int)
        gaps = np.array([cutter.tried[size] for size in sizes]) * allowance.relative
        training = Training(
            method="Galerkin modes" + (" with a fitted quadrature" if total else ""),
            tol=allowance.tol,
            error=reached.field,
            seconds=0.0,
            unknowns=builder.frame.layout.global_size,
            full_solves=references.solves,
            sizes=(f"{equation.modes} modes{points}",),
            history=(Curve("against the richer model", sizes, gaps),) if len(sizes) else (),
            shortfall=self._shortfall(reached, equation.modes, int(pool.history.failed.sum())),
            atol=dict(allowance.goal.atol),
            output_errors=reached.outputs,
            all_times=self._late is not None,
        )
        outputs = references.meter().on(rich.modes.embedding).outputs
        estimator = SteppedEstimator(
            rich.system, reached.floor, outputs, allowance.outputs, reached.output_floors
        )
        fields = references.space.fields(lean.modes.embedding)
        return Result(lean.system, fields, estimator, training, references.limits)

    def _shortfall(self, reached: Reached, modes: int, lost: int) -> str:
        goal, met = self._allowance.goal, (reached.shares <= 1).all()
        if self._obstacle == INTERRUPTED:
            return self._obstacle
        if met or (lost and not self._obstacle):
            return f"it finds no solution at {lost} of the points that it was checked on" * bool(
                lost
            )
        reason = self._obstacle or (self._too_few if modes >= self._max_modes else STALLED)
        shares = zip(goal.outputs, reached.shares[1:], strict=True)
        if missed := [name for name, share in shares if share > 1 and name not in goal.atol]:
            reason += (
                f". The outputs {missed} are held to {goal.swing_tol:g} of their swing, which "
                "they miss; an atol for them takes the place of that"
            )
        return reason
