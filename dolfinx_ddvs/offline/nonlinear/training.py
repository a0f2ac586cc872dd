"""Greedy training of a stepped system.

A *rich* model is built from the full-order solutions so far. Among many candidates, those on which
its last modes matter most are then solved at full order, along with corners and fresh points. Once
it passes a whole round of these, none of which it has seen, it stands in for the full order on
many more points. Against it the model itself is cut down: its modes, then its quadrature points,
then its steps. The rich model stays on as the error estimator.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.offline.nonlinear.errors import Errors, Meter
from dolfinx_ddvs.offline.nonlinear.projection import Batch, draw_states, exact_terms, run
from dolfinx_ddvs.offline.nonlinear.quadrature import HyperReduction
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenario, Scenarios, timeline_of
from dolfinx_ddvs.offline.nonlinear.snapshots import Modes, Run
from dolfinx_ddvs.offline.nonlinear.truths import Goal, Truths
from dolfinx_ddvs.online.nonlinear.estimate import SteppedEstimator, largest_responses, responses
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.system import SteppedSystem
from dolfinx_ddvs.online.reachable import Reachable
from dolfinx_ddvs.online.reduced import Curve

logger = logging.getLogger(__name__)

RICH = 0.3
"""The share of the tolerance that the rich model may use on solutions that it has not seen."""
SEEN = 0.2
"""The same on those that it was built from."""
BY_MODES, BY_POINTS, BY_STEPS = 0.35, 0.45, 0.5
"""The share that the model may differ from the rich one by, after each cut."""
MODES, POINTS, STEPS = 0.05, 0.03, 0.1
"""The shares that the rich model's three parts first aim at. All shrink until it meets `SEEN`."""
FINEST = 2e-3
"""If shrinking them by this much has not helped, something else is in the way."""
LEAN_POINTS, LEAN_STEPS = (0.15, 0.06), (1.0, 0.5, 0.25)
"""The shares that are tried in turn for the model's own rule and steps."""
QUIET = 0.25
"""Training holds each trace to its own response, down to this share of the largest one."""
BRIEF = 0.02
"""For ``tol`` alone, the weight of the moments just after jumps. Outputs need them in full."""
CANDIDATES, CHECKS, FINAL = 48, 8, 128
"""Scenarios that a round ranks, that it solves at full order, and that the cuts are checked on."""
STEADY = 3
"""A steady solve is cheap and gives one snapshot, so there are this many times more of all."""
MOST_SOLVES, MOST_MODES = 160, 300
INTERRUPTED = "training was interrupted"


@dataclass(frozen=True, eq=False)
class Result:
    """``fields`` ``(rows, size)`` are those of the system's coordinates."""

    system: SteppedSystem
    fields: Array
    estimator: SteppedEstimator
    error: float
    output_errors: Mapping[str, float]
    solves: int
    mesh_points: int
    history: tuple[Curve, ...]
    shortfall: str


@dataclass(frozen=True, eq=False)
class _Rich:
    system: SteppedSystem
    modes: Modes


class Trainer:
    """All methods are collective."""

    def __init__(
        self,
        mesh: MeshEquation,
        tol: float | None,
        atol: Mapping[str, float],
        max_modes: int | None,
        seed: int,
        bar: Any,
    ) -> None:
        self._mesh, self._factors, self._bar = mesh, mesh.statement.factors, bar
        self._goal = Goal(tol, atol, np.zeros(mesh.members.count))
        self._draw = Scenarios(mesh.statement, seed)
        probes = self._draw.corners(16) + self._draw.fresh(16) if atol else []
        self._truths = Truths(mesh, self._goal, probes, bar)
        self._hyper, self._random = HyperReduction(mesh, seed), np.random.default_rng([seed, 4])
        self._many = STEADY if self._factors.t_end is None else 1
        self._max_modes = max_modes or MOST_MODES
        self._most_rich = min(max(2 * self._max_modes, 12), max(MOST_MODES, self._max_modes))
        self._fineness, self._obstacle = 1.0, ""
        self._rich: _Rich | None = None
        self._visited: Batch | None = None
        self._unseen: list[Run] = []

    def train(self) -> Result:
        try:
            for scenario in self._draw.first():
                self._truths.solve(scenario)
            while not self._round() and not self._obstacle:
                if self._truths.solves >= MOST_SOLVES * self._many:
                    self._obstacle = (
                        f"after {self._truths.solves} full solves, new parameters or inputs still "
                        "give new shapes. Narrow the ranges, or ask for less"
                    )
                    break
        except KeyboardInterrupt:
            if self._rich is None or self._mesh.layout.comm.size > 1:
                raise
            self._obstacle = INTERRUPTED
        assert self._rich is not None
        self._bar.set_postfix_str("choosing the size")
        return self._cut(self._rich)

    def visits(self, system: SteppedSystem, count: int) -> Iterator[Reachable]:
        """The states of ``system`` in so many new scenarios, on this rank alone."""
        scenarios = self._draw.corners(max(count // 4, 2))
        history = run(system, scenarios + self._draw.fresh(count - len(scenarios)))
        for row in np.flatnonzero(~history.failed):
            states = history.take(np.array([row])).values[0, :, 2:].reshape(-1, system.size).T
            every = np.ones(states.shape[1], bool)
            yield Reachable(states, states[:, :0], np.zeros((0, len(every)), bool), every)

    def _round(self) -> bool:
        """Build the rich model anew, and tell whether it passes on solutions that it never saw."""
        rich = self._build()
        if not self._draw.varied:
            return True
        checks, corners = CHECKS * self._many, self._draw.corners(CANDIDATES * self._many // 3)
        solved = {each.scenario.point.tobytes() + _key(each.scenario) for each in self._truths.runs}
        corners = [each for each in corners if each.point.tobytes() + _key(each) not in solved]
        pool = self._batch(rich, corners + self._draw.fresh(CANDIDATES * self._many - len(corners)))
        meter = self._truths.meter(self._goal.atol).on(rich.modes.embedding)
        fewer = rich.system.truncated(max(3 * rich.system.equation.modes // 4, 1))
        ranked = np.argsort(-self._shares(meter, run(fewer, pool.scenarios), pool), kind="stable")
        chosen = [*ranked[: checks // 2], *range(min(len(corners), checks // 4))]
        chosen = list(dict.fromkeys([*chosen, *range(len(ranked))[::-1]]))[:checks]
        visited = (
            pool.take(np.flatnonzero(~pool.history.failed))
            if not pool.history.failed.all()
            else None
        )
        self._visited = visited and replace(
            visited, history=visited.history.mapped(rich.modes.embedding)
        )
        misses, enough = 0, max(3, len(self._truths.runs) // 3)
        self._unseen = []
        for row in chosen:
            one = pool.take(np.array([row]))
            truth = self._truths.solve(
                one.scenarios[0], None if one.history.failed[0] else one.sizes[0]
            )
            self._unseen.append(truth)
            share = self._true_shares(rich, [truth], one.history)[0]
            logger.info("Unseen solution %d: %.2g of the tolerance.", self._truths.solves, share)
            self._bar.set_postfix_str(f"{rich.system.equation.modes} modes, error/tol {share:.2g}")
            if (misses := misses + (not share <= RICH)) >= enough:
                break
        return not misses

    def _build(self) -> _Rich:
        """A rich model that reproduces the solutions so far."""
        goal, runs, best = self._goal, self._truths.runs, np.inf
        truths = self._true_batch(runs)
        visited = Batch.join([truths, self._visited]) if self._visited else truths
        while True:
            allowed = MODES * self._fineness * goal.allowed(truths.sizes)
            brief = 1.0 if goal.atol else BRIEF
            modes = self._truths.space.modes(runs, allowed, brief, self._most_rich)
            projected = replace(visited, history=modes.project(visited.history))
            system = self._system(modes, projected, POINTS * self._fineness, len(runs))
            rich = _Rich(system, modes)
            share = self._true_shares(rich, runs, run(system, truths.scenarios)).max()
            logger.info(
                "%d modes and %d points: %.2g of the tolerance on %d solutions.",
                *(len(modes.members), system.equation.points, share, len(runs)),
            )
            if share <= best:
                best, self._rich, self._unseen = share, rich, []
            if share <= SEEN:
                break
            if len(modes.members) >= self._most_rich:
                self._obstacle = (
                    f"it would take more than {self._max_modes} modes. Raise max_modes, narrow "
                    "the ranges, or ask for less"
                )
            elif self._fineness < FINEST:
                self._obstacle = (
                    "more modes, points and steps do not bring it closer to the full-order "
                    "solutions. The problem may be chaotic, near a bifurcation or a saddle point "
                    "problem, or the tolerance too near to rounding"
                )
            if self._obstacle:
                self._obstacle = self._obstacle if best > RICH else ""
                break
            self._fineness *= float(np.clip(0.7 * SEEN / share, 0.2, 0.6))
        assert self._rich is not None
        return self._rich

    def _system(self, modes: Modes, visited: Batch, points: float, solved: int) -> SteppedSystem:
        """With a rule that may use the share ``points``, fitted to ``visited`` in these modes.

        The first ``solved`` of those are full-order solutions.
        """
        mesh, goal, factors = self._mesh, self._goal, self._factors
        fields, allowed = self._truths.space.fields(modes.embedding), goal.allowed(visited.sizes)
        states = draw_states(factors, visited, points * allowed, self._random)
        exact, gauges = (
            exact_terms(mesh, fields, modes.members),
            self._truths.gauges(modes.embedding),
        )
        equation = self._hyper(exact, fields, states, None if gauges is None else gauges / points)
        control = mesh.control(STEPS * max(self._fineness, 0.05) * goal.relative)
        edges = visited.history.edges
        first = min(control.first, 2 * float(np.median(edges[:, 1] / edges[:, -1])))
        control = replace(control, least=allowed.min(axis=0) / goal.relative, first=first)
        if gauges is not None:
            control = replace(control, gauges=gauges * goal.relative)
        steady = solved if factors.t_end is None else 0
        anchors = timeline_of(factors, visited.scenarios).levels[:steady].copy()
        guesses = visited.history.initial[:steady].copy()
        parameters = mesh.statement.frame.parameters
        return SteppedSystem(parameters, factors, equation, control, anchors, guesses)

    def _batch(self, rich: _Rich, scenarios: Sequence[Scenario]) -> Batch:
        history = run(rich.system, scenarios)
        own = responses(history, rich.system.equation.norms)
        return Batch(scenarios, history, self._sizes(np.nan_to_num(own), scenarios))

    def _true_batch(self, runs: Sequence[Run]) -> Batch:
        history, scenarios = self._truths.stacked(runs), [each.scenario for each in runs]
        own = responses(history, self._truths.space.norms())
        return Batch(scenarios, history, self._sizes(own, scenarios))

    def _sizes(self, own: Array, scenarios: Sequence[Scenario]) -> Array:
        if not self._factors.inputs:
            return own
        if self._rich is None:
            return np.maximum(own, QUIET * own.max(axis=0))
        points = np.array([each.point for each in scenarios])
        distinct, inverse = np.unique(points, axis=0, return_inverse=True)
        largest = largest_responses(self._rich.system, distinct)[inverse]
        # A model that is still poor may err wildly, but no response is larger than the largest.
        return np.maximum(own, QUIET * np.minimum(largest, self._goal.largest))

    def _shares(self, meter: Meter, history: History, reference: Batch) -> Array:
        errors = meter(history, reference.history, reference.scenarios)
        return self._goal.shares(errors, reference.sizes)

    def _true_shares(self, rich: _Rich, runs: Sequence[Run], history: History) -> Array:
        meter = self._truths.meter(self._goal.atol)
        return self._shares(meter, history.mapped(rich.modes.embedding), self._true_batch(runs))

    def _cut(self, rich: _Rich) -> Result:
        """The cheapest model that stays close to the rich one."""
        goal, truths, count = self._goal, self._truths, FINAL * self._many
        scenarios = [each.scenario for each in truths.runs]
        if self._draw.varied and self._obstacle != INTERRUPTED:
            scenarios += self._draw.corners(count // 4)
            scenarios += self._draw.fresh(max(count - len(scenarios), count // 2))
        pool = self._batch(rich, scenarios)
        lost = int(pool.history.failed.sum())
        if 0 < lost < len(scenarios):
            pool = pool.take(np.flatnonzero(~pool.history.failed))
        meter = truths.meter(goal.atol).on(rich.modes.embedding)
        tried: dict[int, float] = {}

        def close(system: SteppedSystem, batch: Batch, limit: float) -> bool:
            share = self._shares(meter, run(system, batch.scenarios), batch).max()
            logger.info("Cut to %s: %.2g.", (system.equation.modes, system.equation.points), share)
            tried.setdefault(system.equation.modes, share)
            return bool(share <= limit)

        # The search for the size runs on the hardest samples, and its result is checked on all.
        most = min(rich.system.equation.modes, self._max_modes)
        trial = run(rich.system.truncated(max(2 * most // 3, 1)), pool.scenarios)
        hard = pool.take(np.argsort(-self._shares(meter, trial, pool), kind="stable")[: count // 8])
        size = _least(lambda n: close(rich.system.truncated(n), hard, BY_MODES), most)
        while size < most and not close(rich.system.truncated(size), pool, BY_MODES):
            size = min(most, size + 1 + size // 16)
        system, modes = rich.system.truncated(size), rich.modes.truncated(size)
        leading = replace(pool, history=pool.history.mapped(np.eye(rich.system.size, system.size)))
        if self._factors.t_end is None:
            anchors = timeline_of(self._factors, pool.scenarios).levels.copy()
            system = replace(system, anchors=anchors, guesses=leading.history.initial)
        for share in LEAN_POINTS if system.equation.rules else ():
            equation = self._system(modes, leading, share * self._fineness**0.5, 0).equation
            if equation.points >= system.equation.points:
                break
            if close(fewer := replace(system, equation=equation), pool, BY_POINTS):
                system = fewer
                break
        for share in LEAN_STEPS if self._factors.t_end is not None else ():
            control = replace(system.control, tolerance=share * goal.relative)
            if close(longer := replace(system, control=control), pool, BY_STEPS):
                system = longer
                break
        return self._result(rich, system, modes, pool, tried, lost)

    def _result(
        self,
        rich: _Rich,
        system: SteppedSystem,
        modes: Modes,
        pool: Batch,
        tried: Mapping[int, float],
        lost: int,
    ) -> Result:
        """The errors are those against all full solves, or by way of the rich model if larger."""
        goal, truths, frame = self._goal, self._truths, self._mesh.statement.frame
        meter = truths.meter([*frame.outputs, *frame.peaks])

        def worst(errors: Errors, batch: Batch) -> Array:
            field = (errors.fields / goal.sizes(batch.sizes)).max()
            return np.array([field, *(each.max() for each in errors.outputs.values())])

        def true_errors(model: SteppedSystem, own: Modes, runs: Sequence[Run]) -> Array:
            batch = self._true_batch(runs)
            history = run(model, batch.scenarios).mapped(own.embedding)
            return worst(meter(history, batch.history, batch.scenarios), batch)

        gaps = meter.on(rich.modes.embedding)(
            run(system, pool.scenarios), pool.history, pool.scenarios
        )
        floor = true_errors(rich.system, rich.modes, self._unseen or truths.runs)
        field, *others = np.maximum(
            true_errors(system, modes, truths.runs), worst(gaps, pool) + floor
        )
        outputs = dict(zip(meter.outputs, map(float, others), strict=True))
        met = field <= (goal.tol or np.inf) and all(outputs[k] <= v for k, v in goal.atol.items())
        shortfall = self._obstacle if not met or self._obstacle == INTERRUPTED else ""
        if not met and not shortfall:
            shortfall = f"max_modes = {self._max_modes} is too few"
            if system.equation.modes < self._max_modes:
                shortfall = "its check against the full-order solutions failed. Try another seed"
        if lost and not shortfall:
            shortfall = f"it finds no solution at {lost} of the points that it was checked on"
        sizes = np.array(sorted(tried), int)
        curve = np.array([tried[size] for size in sizes]) * goal.relative
        return Result(
            system,
            truths.space.fields(modes.embedding),
            SteppedEstimator(rich.system, float(floor[0])),
            float(field),
            outputs,
            truths.solves,
            self._hyper.total,
            (Curve("against the richer model", sizes, curve),) if tried else (),
            shortfall,
        )


def _key(scenario: Scenario) -> bytes:
    """Equal for scenarios whose inputs are held at the same levels."""
    levels = [getattr(each, "exact", each) for each in scenario.inputs.values()]
    return b"".join(np.asarray(each).tobytes() for each in levels)


def _least(passes: Callable[[int], bool], most: int) -> int:
    """By bisection, the least count from 1 on that passes, or ``most``."""
    low, high = 0, most
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high
