"""Interpolation's share of ``tol``: how accurately the factors that do not separate are taken.

What an error in a factor does to the solution depends on the problem, so it is measured: the
full-order solutions of the interpolated and of the exact forms are compared at a few points.
"""

from __future__ import annotations

import logging
import math
import operator
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.progress import bar
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.fom.conditioning import conditioned
from dolfinx_ddvs.fom.conserved import Conserved
from dolfinx_ddvs.fom.full_order import Accuracy, FullOrder, FullSolution
from dolfinx_ddvs.fom.observation import Observation
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.fom.scales import OutputScale
from dolfinx_ddvs.fom.slow_modes import Settling, settling_of
from dolfinx_ddvs.fom.training_inputs import TrainingInputs
from dolfinx_ddvs.forms.interpolation.empirical import FINEST, LOOSEST, SLACK, STEP, Fit
from dolfinx_ddvs.forms.interpolation.factors import REMEDY, Factor, Factors, Interpolation
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.offline import budget
from dolfinx_ddvs.offline.budget import INTERPOLATION as SHARE
from dolfinx_ddvs.offline.budget import INTERPOLATION_MARGIN as MARGIN
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.sampling.points import Sampler
from dolfinx_ddvs.offline.sampling.training_inputs import InputDesign, time_scales
from dolfinx_ddvs.offline.sampling.watched_nodes import WatchedNodes
from dolfinx_ddvs.offline.snapshots import true_error
from dolfinx_ddvs.online.interpolated import WithInterpolation, Witnesses
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.sampled import TimeScales
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.members import Members

logger = logging.getLogger(__name__)

SMOOTHING = 10.0
"""The first accuracy tried is this times ``tol``: solutions feel little of a local error."""

OUTPUTS = 0.03
"""A factor in an output is interpolated to this share of ``tol``."""

CORNERS, FRESH, SUSPECTS = 2, 2, 5
"""The points compared. The greedy loop favours corners as samples, where the interpolant is then
exact; the error peaks between the samples, at the suspects."""

DRAWS, RANDOM_SMOOTHING, AIM = 32, 1.8, 0.85
"""The same for random parameters, their `SMOOTHING`, and the share of its limit that a next try
aims at."""

STALLED = 1e-5
"""If the accuracy is refined by this factor and the error does not halve, it is rounding."""

DOMINANT = 1e9
"""An input with no range is tried at a level at which the problem's own data do not hide it."""
WITNESS_TIMES, WITNESS_POINTS = 65, 256
"""A model tests its interpolants at so many times; their usual errors come from so many points."""


@dataclass(frozen=True, eq=False)
class Approximation:
    """The ``system`` to train on, and the largest ``errors`` seen to come of interpolation.

    Over random parameters they are root mean squares, and the field's largest is ``worst_draw``.
    """

    system: AffineSystem
    goal: Goal
    errors: Array
    solves: int = 0
    fits: Mapping[Factor, Fit] = field(default_factory=dict)
    worst_draw: float = 0.0

    @property
    def remainder(self) -> Goal:
        """What is left of the goal for training."""
        if self.system.parameters.random and self.fits:
            share = min(float(self.goal.share(self.errors)), budget.RANDOM_INTERPOLATION)
            return self.goal.times(np.sqrt(budget.RANDOM_TOTAL**2 - share**2) / budget.RANDOM_TOTAL)
        return self.goal.times(1 - MARGIN * min(float(self.goal.share(self.errors)), SHARE))

    def account(self, reduced: Reduced) -> Reduced:
        """A model of ``system``, with interpolation in its record and in its estimate."""
        training, estimator, error = reduced.training, reduced.estimator, float(self.errors[0])
        assert training is not None
        if not self.fits:
            return reduced
        inner = {factor: fit for factor, fit in self.fits.items() if not factor.in_output}
        notes = [f"interpolated {f} with {len(fit.magic)} terms" for f, fit in self.fits.items()]
        if inner:
            notes.append(f"interpolation adds an error of {error:.1e}")
        if inner and estimator is not None:
            allowance = MARGIN * max(error, self.worst_draw, FINEST)
            points = Sampler(self.system, 0).candidates(WITNESS_POINTS)
            distinct = {fit: factor for factor, fit in inner.items()}
            factors = tuple(_witnesses(f, fit, points, allowance) for fit, f in distinct.items())
            estimator = WithInterpolation(estimator, allowance, factors)
        added, outputs = self.goal.absolute(self.errors), training.output_errors
        trained = np.array([training.error, *(outputs.get(name, 0.0) for name in added)])
        trained = np.append(trained, np.full(len(added), self.remainder.swing_tol))
        trained = np.append(trained, self.remainder.limits[len(trained) :])
        total = math.hypot if self.system.parameters.random else operator.add
        training = replace(
            training,
            error=total(training.error, error),
            worst_draw=training.worst_draw and total(training.worst_draw, self.worst_draw),
            output_errors={name: total(each, added[name]) for name, each in outputs.items()},
            full_solves=training.full_solves + self.solves,
            notes=(*training.notes, *dict.fromkeys(notes)),
            shortfall="; ".join(filter(None, (self._shortfall(trained), training.shortfall))),
        )
        return replace(reduced, training=training, estimator=estimator)

    def _shortfall(self, trained: Array) -> str:
        goal = self.goal
        missed = goal.share(self.errors) > SHARE and goal.share(trained + MARGIN * self.errors) > 1
        if self.system.parameters.random:
            missed = goal.share(self.errors) > budget.RANDOM_INTERPOLATION
        failed = [
            (fit.error, factor)
            for factor, fit in self.fits.items()
            if (fit.error > SLACK * goal.nominal if factor.in_output and not goal.atol else missed)
        ]
        if not failed:
            return ""
        error, factor = max(failed, key=lambda each: each[0])
        if not self.fits[factor].exhausted:
            return (
                f"rounding limits the interpolation of {factor}. Lower its contrast, or raise tol"
            )
        return (
            f"the factor {factor} does not compress, as {len(self.fits[factor].magic)} terms "
            f"leave an error of {error:.1e} in it. {REMEDY}"
        )


def approximate(factors: Factors, goal: Goal, seed: int, progress: bool | None) -> Approximation:
    """The system with few terms whose interpolation error fits into the goal."""
    tol, none = goal.nominal, np.zeros(len(goal.limits))
    interpolation, accuracy = Interpolation(factors), min(SMOOTHING * tol, LOOSEST)

    def interpolated() -> Any:
        return interpolation.system(accuracy, min(OUTPUTS * tol, accuracy if goal.atol else 1.0))

    if factors.statement.parameters.random:
        return _on_average(factors, goal, seed, progress)
    current = interpolated()
    if not goal.atol and all(factor.in_output for factor in current.fits):
        return Approximation(current.system, goal, none, fits=current.fits)
    sampler = Sampler(current.system, seed)
    points = np.vstack([sampler.corners(CORNERS), sampler.fresh(FRESH)])
    starts = np.array([sampler.random_corner() for _ in range(SUSPECTS)])
    operators = Operators(current.system, factors.statement.members)
    scales, settling = time_scales(operators, points), _settling(operators, sampler)
    best_share, best_accuracy, last = np.inf, accuracy, False
    with bar(progress, "interpolating", unit=" full solves") as meter:
        comparison = _InterpolationErrors(factors, operators.members, scales, settling, goal, meter)
        while True:
            fits = {f: fit for f, fit in current.fits.items() if goal.atol or not f.in_output}
            suspects = interpolation.suspects(fits, starts)
            last |= all(fit.exhausted or fit.error <= SLACK * FINEST for fit in fits.values())
            limit = np.inf if last or accuracy <= FINEST else SHARE
            errors = comparison.worst(current.system, [*suspects, *points], accuracy, limit)
            share = float(goal.share(errors))
            logger.info("Interpolating to %.1e takes %.1e of the goal.", accuracy, share)
            if share <= limit:
                return Approximation(current.system, goal, errors, comparison.solves, current.fits)
            if share < best_share / 2:
                best_share, best_accuracy = share, accuracy
            if accuracy < STALLED * best_accuracy:
                accuracy, last = best_accuracy, True
            else:
                steps = np.clip(np.ceil(np.log(share / limit) / np.log(STEP)), 1, 4)
                accuracy = max(accuracy / STEP**steps, FINEST)
            current = interpolated()


def _on_average(factors: Factors, goal: Goal, seed: int, progress: bool | None) -> Approximation:
    """The same for random parameters. The error is taken to fall in proportion to the accuracy."""
    tol, limit, members = goal.nominal, budget.RANDOM_INTERPOLATION, factors.statement.members
    interpolation, accuracy = Interpolation(factors), min(RANDOM_SMOOTHING * tol, LOOSEST)
    current = interpolation.system(accuracy, OUTPUTS * tol)
    sampler, operators = Sampler(current.system, seed), Operators(current.system, members)
    points = sampler.draws(DRAWS)
    scales, settling = time_scales(operators, points[:FRESH]), _settling(operators, sampler)
    with bar(progress, "interpolating", unit=" full solves") as meter:
        comparison = _InterpolationErrors(factors, members, scales, settling, goal, meter)
        while True:
            errors = np.array([*comparison.each(current.system, points, accuracy)])
            typical, fits = sampler.typical(points, errors), current.fits
            share = float(goal.share(typical))
            logger.info("Interpolating to %.1e takes %.1e of the goal.", accuracy, share)
            if share <= limit or accuracy <= FINEST or any(x.exhausted for x in fits.values()):
                worst = float(errors[:, 0].max())
                return Approximation(current.system, goal, typical, comparison.solves, fits, worst)
            accuracy *= max(AIM * limit / share, 1e-2)
            current = interpolation.system(accuracy, min(OUTPUTS * tol, accuracy))


def _settling(operators: Operators, sampler: Sampler) -> Settling | None:
    system, full_order = operators.system, FullOrder(operators)
    if system.t_end is None or system.windowed:
        return None
    points = np.vstack([system.parameters.centre, sampler.corners(SUSPECTS + CORNERS)])
    full_order.conserved = Conserved.of(operators, points)
    try:
        return settling_of(full_order, points)
    finally:
        full_order.release()


@dataclass(frozen=True, eq=False)
class _ExactResponse:
    """The exact form's solution with some inputs ``held``, and its outputs at the ``nodes``."""

    held: Mapping[str, float]
    solution: FullSolution
    nodes: Mapping[str, Array]
    observed: Array
    output_scale: OutputScale


@dataclass(frozen=True, eq=False)
class _Exact:
    """``defect`` is the error of any factor that holds time, and so is interpolated even here."""

    runs: list[_ExactResponse]
    defect: float
    exhausted: bool


class _InterpolationErrors:
    """Compares interpolated systems with the exact forms, whose solutions it keeps."""

    def __init__(
        self,
        factors: Factors,
        members: Members,
        scales: TimeScales,
        settling: Settling | None,
        goal: Goal,
        meter: Any,
    ) -> None:
        self._factors, self._members, self._scales = factors, members, scales
        self._goal, self._meter = goal, meter
        self._known: dict[bytes, _Exact] = {}
        self._failed: list[Array] = []
        self._settling = settling
        self.solves = 0

    def worst(
        self, system: AffineSystem, points: list[Array], accuracy: float, limit: float
    ) -> Array:
        """The largest errors, or the first above the share ``limit``. Past failures go first."""
        largest = np.zeros(len(self._goal.limits))
        ordered = [*{each.tobytes(): each for each in [*self._failed, *points]}.values()]
        for point, errors in zip(ordered, self.each(system, ordered, accuracy), strict=True):
            largest = np.maximum(largest, errors)
            if self._goal.share(largest) > limit:
                self._failed.insert(0, point)
                break
        return largest

    def each(
        self, system: AffineSystem, points: Iterable[Array], accuracy: float
    ) -> Iterator[Array]:
        operators = conditioned(system, self._members, system.parameters.centre)
        for point in points:
            exact = self._exact(point, accuracy, _levels(system))
            errors = np.max([self._errors(operators, point, run) for run in exact.runs], axis=0)
            # Two interpolants that are equally poor may agree with each other.
            errors[0] += exact.defect if exact.defect > SHARE * accuracy else 0.0
            yield errors

    def _errors(self, operators: Operators, point: Array, exact: _ExactResponse) -> Array:
        theirs, at = exact.solution, exact.solution.scale.inputs
        inputs = self._inputs(operators, point, exact.held)
        inputs = replace(inputs, times=at.times, roots=at.roots, output_times=at.output_times)
        solution = self._solve(operators, point, inputs)
        errors = np.zeros(len(self._goal.limits))
        errors[0] = true_error(operators, solution, theirs.fields.__matmul__, theirs.history)
        outputs = Observation.of(operators, exact.nodes).on(operators, solution.fields)
        observed = inputs.observe(solution.modal, outputs.rows(point))
        if observed.shape == exact.observed.shape:
            errors[1:] = exact.output_scale.errors(observed - exact.observed)
            if DOMINANT in exact.held.values():
                errors[1 : 1 + len(self._goal.outputs)] = 0
        elif self._goal.atol:
            raise FormError(
                "An output has a factor of both position and time that does not separate, and "
                "atol cannot be checked with it. Use tol, or leave that output out."
            )
        return errors

    def _inputs(
        self, operators: Operators, point: Array, held: Mapping[str, float]
    ) -> TrainingInputs:
        goal = self._goal
        design = InputDesign(
            operators.system, self._scales, goal.tol, self._settling, held, goal.t_min
        )
        return design.at(point)

    def _solve(self, operators: Operators, point: Array, inputs: TrainingInputs) -> FullSolution:
        solver, goal = FullOrder(operators), self._goal
        accuracy = max(budget.FULL_ORDER * goal.nominal, budget.BEST_ACCURACY)
        if self._settling is not None:
            solver.cover(self._settling.slowest)
            solver.conserved = Conserved.of(operators, point[None])
        try:
            return solver.solve(point, inputs, Accuracy(accuracy, goal.floor()))
        finally:
            solver.release()
            self.solves += 1
            self._meter.update()

    def _exact(self, point: Array, accuracy: float, levels: list[dict[str, float]]) -> _Exact:
        known = self._known.get(point.tobytes())
        if known is not None and (known.exhausted or known.defect <= SHARE * accuracy):
            return known
        exact, runs = self._factors.at(point, accuracy / 100), []
        operators = conditioned(exact.system, self._members, point)
        for held in levels:
            inputs, nodes = self._inputs(operators, point, held), WatchedNodes(operators.system)
            solution = self._solve(operators, point, inputs)
            nodes.add(solution)
            outputs = Observation.of(operators, nodes.rows)
            rows = outputs.on(operators, solution.fields).rows(point)
            observed, swing_tol = inputs.observe(solution.modal, rows), self._goal.swing_tol
            scale = OutputScale(solution.scale, outputs, point, observed, swing_tol)
            runs.append(_ExactResponse(held, solution, nodes.rows, observed, scale))
        self._known[point.tobytes()] = known = _Exact(
            runs,
            max((fit.error for fit in exact.fits.values()), default=0.0),
            any(fit.exhausted for fit in exact.fits.values()),
        )
        return known


def _levels(system: AffineSystem) -> list[dict[str, float]]:
    """Levels for the inputs that stand beside a factor of time: all low, and then each high.

    Two interpolants split such an input into different signals, which cannot be compared singly.
    """
    names = {name for g in system.signals.expressions if g.args for name in g.names("input")}
    ends = dict.fromkeys(sorted(names), (0.0, DOMINANT))
    ends |= {r.name: (r.low, r.high) for r in system.parameters.input_ranges if r.name in names}
    low = {name: each[0] for name, each in ends.items()}
    return [low, *(low | {name: each[1]} for name, each in ends.items())]


def _witnesses(factor: Factor, fit: Fit, points: Array, allowance: float) -> Witnesses:
    statement = factor.statement
    unscaled = Witnesses(
        tuple(graph.expression(factor.at_site(site)) for site in [*fit.magic, *fit.witnesses]),
        statement.parameters.names,
        np.linspace(0, statement.t_end or 0.0, WITNESS_TIMES if factor.timed else 1),
        fit.cardinal,
        usual=1.0,
        local=factor.sites.whole is not None and graph.is_random(factor.term.mixed),
    )
    # An interpolant that is exact in range leaves an allowance of mere solver error, which says
    # nothing of how the solution responds to the factor.
    return replace(
        unscaled, usual=max(fit.error, allowance / MARGIN, *map(unscaled.excess, points))
    )
