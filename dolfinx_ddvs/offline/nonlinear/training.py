"""Greedy training of a stepped system.

A *rich* model is built from the full-order solutions so far. Among many candidates, those on which
its last modes matter most are then solved at full order, along with corners and fresh points. Once
it passes a whole round of these, none of which it has seen, it stands in for the full order on
many more points, and the model itself is cut from it. It stays on as the error estimator.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.offline.nonlinear.builder import Builder, Candidate
from dolfinx_ddvs.offline.nonlinear.cut import Cutter, Reached
from dolfinx_ddvs.offline.nonlinear.projection import Batch, run
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenarios
from dolfinx_ddvs.offline.nonlinear.snapshots import Run
from dolfinx_ddvs.offline.nonlinear.truths import Goal, Truths
from dolfinx_ddvs.online.nonlinear.estimate import SteppedEstimator
from dolfinx_ddvs.online.nonlinear.system import SteppedSystem
from dolfinx_ddvs.online.reachable import Reachable
from dolfinx_ddvs.online.reduced import Curve, Training

logger = logging.getLogger(__name__)

RICH = 0.3
"""The share of the tolerance that the rich model may use on solutions that it has not seen."""
CANDIDATES, CHECKS, FINAL = 48, 8, 128
"""Scenarios that a round ranks, that it solves at full order, and that the cuts are checked on."""
STEADY = 3
"""A steady solve is cheap and gives one snapshot, so there are this many times more of all."""
MOST_SOLVES, MOST_MODES = 160, 300
SETTLED = 0.012
"""What a solution moves by in the last fifth of a window of five time constants."""
INTERRUPTED = "training was interrupted"
STALLED = (
    "more modes, points and steps do not bring it closer to the full-order solutions. The problem "
    "may be chaotic, near a bifurcation or a saddle point problem, or tol too near to rounding"
)


@dataclass(frozen=True, eq=False)
class Result:
    """``fields`` ``(rows, size)`` are those of the system's coordinates."""

    system: SteppedSystem
    fields: Array
    estimator: SteppedEstimator
    training: Training


class Trainer:
    """All methods but `visits` are collective."""

    def __init__(
        self,
        mesh: MeshEquation,
        tol: float | None,
        atol: Mapping[str, float],
        max_modes: int | None,
        seed: int,
        bar: Any,
    ) -> None:
        self._goal = Goal(tol, atol, np.zeros(mesh.members.count))
        self._draw, self._bar = Scenarios(mesh.statement, seed), bar
        probes = self._draw.corners(16) + self._draw.fresh(16) if atol else []
        self._truths = Truths(mesh, self._goal, probes, bar)
        self._builder = Builder(mesh, self._goal, self._truths, seed)
        self._many = STEADY if mesh.statement.factors.t_end is None else 1
        self._max_modes = max_modes or MOST_MODES
        self._most_rich = min(max(2 * self._max_modes, 12), max(MOST_MODES, self._max_modes))
        self._obstacle, self._visited, self._unseen = "", list[Batch](), list[Run]()

    def train(self) -> Result:
        truths, builder = self._truths, self._builder
        try:
            for scenario in self._draw.first():
                truths.solve(scenario)
            while not self._passes(self._enriched()) and not self._obstacle:
                if truths.solves >= MOST_SOLVES * self._many:
                    self._obstacle = (
                        f"after {truths.solves} full solves, new parameters or inputs still give "
                        "new shapes. Narrow the ranges, or ask for less"
                    )
                    break
        except KeyboardInterrupt:
            if builder.rich is None or builder.frame.layout.comm.size > 1:
                raise
            self._obstacle = INTERRUPTED
        assert builder.rich is not None
        self._bar.set_postfix_str("choosing the size")
        return self._finish(builder.rich)

    def visits(self, system: SteppedSystem, count: int) -> Iterator[Reachable]:
        """The states of ``system`` in so many new scenarios."""
        scenarios = self._draw.corners(max(count // 4, 2))
        scenarios += self._draw.fresh(count - len(scenarios))
        for first in range(0, len(scenarios), system.batch):
            history = run(system, scenarios[first : first + system.batch])
            for row in np.flatnonzero(~history.failed):
                states = history.take(np.array([row])).values[0, :, 2:].reshape(-1, system.size).T
                every = np.ones(states.shape[1], bool)
                yield Reachable(states, states[:, :0], np.zeros((0, len(every)), bool), every)

    def _enriched(self) -> Candidate:
        self._unseen = []
        share = self._builder.enrich(next(iter(self._visited), None), self._most_rich)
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

    def _passes(self, rich: Candidate) -> bool:
        """Whether the rich model passes a round of solutions that it has not seen."""
        if not self._draw.varied:
            return True
        builder, truths = self._builder, self._truths
        checks, count = CHECKS * self._many, CANDIDATES * self._many
        solved = {each.scenario.key for each in truths.runs}
        corners = [each for each in self._draw.corners(count // 3) if each.key not in solved]
        pool = builder.batch(rich.system, corners + self._draw.fresh(count - len(corners)))
        meter = truths.meter(self._goal.atol).on(rich.modes.embedding)
        fewer = run(rich.truncated(3 * len(rich.modes.members) // 4).system, pool.scenarios)
        ranked = np.argsort(-builder.shares(meter, fewer, pool), kind="stable")
        chosen = [
            *ranked[: checks // 2],
            *range(min(len(corners), checks // 4)),
            *range(count)[::-1],
        ]
        self._visited = [
            replace(good, history=good.history.mapped(rich.modes.embedding))
            for good in pool.survivors()
        ]
        # Building costs as much as a few solves, so a round goes on past its first miss.
        misses, enough = 0, max(3, len(truths.runs) // 3)
        for row in list(dict.fromkeys(chosen))[:checks]:
            one = pool.take(np.array([row]))
            truth = truths.solve(one.scenarios[0], None if one.history.failed[0] else one.sizes[0])
            self._unseen.append(truth)
            share = builder.true_shares(rich.modes, [truth], one.history)[0]
            logger.info("Unseen solution %d: %.2g of the tolerance.", truths.solves, share)
            self._bar.set_postfix_str(f"{len(rich.modes.members)} modes, error/tol {share:.2g}")
            if (misses := misses + (not share <= RICH)) >= enough:
                break
        return not misses

    def _finish(self, rich: Candidate) -> Result:
        builder, truths, count = self._builder, self._truths, FINAL * self._many
        scenarios = [each.scenario for each in truths.runs]
        if self._draw.varied and self._obstacle != INTERRUPTED:
            scenarios += self._draw.corners(count // 4)
            scenarios += self._draw.fresh(max(count - len(scenarios), count // 2))
        pool = builder.batch(rich.system, scenarios)
        cutter = Cutter(builder, rich, next(pool.survivors(), pool))
        lean = cutter.cut(self._max_modes)
        reached = cutter.reached(lean, self._unseen or truths.runs)
        equation, total = lean.system.equation, builder.hyper.total
        points = f", {equation.points} of {total} quadrature points" if total else ""
        sizes = np.array(sorted(cutter.tried), int)
        gaps = np.array([cutter.tried[size] for size in sizes]) * self._goal.relative
        training = Training(
            method="Galerkin modes" + (" with a fitted quadrature" if total else ""),
            tol=self._goal.tol,
            error=reached.field,
            seconds=0.0,
            unknowns=builder.frame.layout.global_size,
            full_solves=truths.solves,
            sizes=(f"{equation.modes} modes{points}",),
            history=(Curve("against the richer model", sizes, gaps),) if len(sizes) else (),
            shortfall=self._shortfall(reached, equation.modes, int(pool.history.failed.sum())),
            lasting=self._settles(rich.system),
            atol=dict(self._goal.atol),
            output_errors=reached.outputs,
        )
        fields = truths.space.fields(lean.modes.embedding)
        return Result(lean.system, fields, SteppedEstimator(rich.system, reached.floor), training)

    def _shortfall(self, reached: Reached, modes: int, lost: int) -> str:
        goal = self._goal
        met = reached.field <= (goal.tol or np.inf)
        met &= all(reached.outputs[name] <= limit for name, limit in goal.atol.items())
        if self._obstacle == INTERRUPTED or (self._obstacle and not met):
            return self._obstacle
        if lost:
            return f"it finds no solution at {lost} of the points that it was checked on"
        if met:
            return ""
        return self._too_few if modes >= self._max_modes else STALLED

    def _settles(self, system: SteppedSystem) -> bool:
        """Whether held inputs bring it to rest in the window, so that later times add nothing."""
        t_end = system.factors.t_end
        if t_end is None or system.factors.clocks:
            return False
        batch = self._builder.batch(system, self._draw.corners(16))
        moves = np.diff(batch.history.states(t_end * np.array([[0.8, 1.0]])), axis=1)[:, 0]
        return bool((system.equation.norms.squares(moves) <= (SETTLED * batch.sizes) ** 2).all())
