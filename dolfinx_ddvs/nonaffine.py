"""Interpolation's share of ``tol``: how accurately the factors that do not separate are taken.

What an error in a factor does to the solution depends on the problem, so it is measured: the
full-order solutions of the interpolated and of the exact forms are compared at a few points.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.full_order import FullOrder, FullSolution
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.forms.interpolation.empirical import FINEST, LOOSEST, SLACK, STEP, Fit
from dolfinx_ddvs.forms.interpolation.factors import REMEDY, Factor, Factors, Interpolation
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.linalg.pod import gram_root, pod, rank_for
from dolfinx_ddvs.offline.sampling.points import Sampler
from dolfinx_ddvs.offline.sampling.training_inputs import InputDesign, time_scales
from dolfinx_ddvs.offline.snapshots import BEST_ACCURACY, gap_squares
from dolfinx_ddvs.online.interpolated import WithInterpolation, Witnesses
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.sampled import TimeScales, TrainingInputs, squares_in
from dolfinx_ddvs.problem import Problem
from dolfinx_ddvs.progress import bar
from dolfinx_ddvs.system.affine import AffineSystem

logger = logging.getLogger(__name__)

SHARE = 0.2
"""The share of ``tol`` that interpolation may take at the points that are compared."""

MARGIN = 2.0
"""Between those points its error may be this much larger."""

SMOOTHING = 10.0
"""The first accuracy tried is this times ``tol``: solutions feel little of a local error."""

REFERENCE = 0.01
"""The solves that are compared aim at this share of ``tol``."""

OUTPUTS = 0.03
"""A factor in an output is interpolated to this share of ``tol``."""

CORNERS, FRESH, SUSPECTS = 2, 2, 5
"""The points compared. The greedy loop favours corners as samples, where the interpolant is then
exact; the error peaks between the samples, at the suspects."""

STALLED = 1e-5
"""If the accuracy is refined by this factor and the error does not halve, it is rounding."""

WITNESS_TIMES, WITNESS_POINTS = 65, 256
"""A model tests its interpolants at so many times; their usual errors come from so many points."""


@dataclass(frozen=True, eq=False)
class Approximation:
    """The ``system`` to train on, and the largest ``error`` seen to come of interpolation."""

    system: AffineSystem
    tol: float
    error: float = 0.0
    solves: int = 0
    fits: Mapping[Factor, Fit] = field(default_factory=dict)

    @property
    def remainder(self) -> float:
        """What is left of ``tol`` for training."""
        return self.tol - MARGIN * min(self.error, SHARE * self.tol)

    def account(self, reduced: Reduced) -> Reduced:
        """A model of ``system``, with interpolation in its record and in its estimate."""
        training, estimator = reduced.training, reduced.estimator
        assert training is not None
        if not self.fits:
            return reduced
        inner = {factor: fit for factor, fit in self.fits.items() if not factor.in_output}
        notes = [f"interpolated {f} with {len(fit.magic)} terms" for f, fit in self.fits.items()]
        if inner:
            notes.append(f"interpolation adds an error of {self.error:.1e}")
        if inner and estimator is not None:
            allowance = MARGIN * max(self.error, FINEST)
            points = Sampler(self.system, 0).candidates(WITNESS_POINTS)
            factors = tuple(_witnesses(f, fit, points, allowance) for f, fit in inner.items())
            estimator = WithInterpolation(estimator, allowance, factors)
        training = replace(
            training,
            tol=self.tol,
            error=training.error + self.error,
            full_solves=training.full_solves + self.solves,
            notes=(*training.notes, *notes),
            shortfall="; ".join(
                filter(None, (self._shortfall(training.error), training.shortfall))
            ),
        )
        return replace(reduced, training=training, estimator=estimator)

    def _shortfall(self, trained: float) -> str:
        missed = self.error > SHARE * self.tol and trained + MARGIN * self.error > self.tol
        failed = [
            (fit.error, factor)
            for factor, fit in self.fits.items()
            if (fit.error > SLACK * self.tol if factor.in_output else missed)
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


def approximate(problem: Problem, tol: float, seed: int, progress: bool | None) -> Approximation:
    """The system with few terms whose interpolation error fits into ``tol``."""
    factors = problem._factors
    if factors is None:
        return Approximation(problem._system(tol), tol)
    interpolation, accuracy = Interpolation(factors), min(SMOOTHING * tol, LOOSEST)
    current = interpolation.system(accuracy, OUTPUTS * tol)
    if all(factor.in_output for factor in current.fits):
        return Approximation(current.system, tol, fits=current.fits)
    sampler = Sampler(current.system, seed)
    points = np.vstack([sampler.corners(CORNERS), sampler.fresh(FRESH)])
    starts = np.array([sampler.random_corner() for _ in range(SUSPECTS)])
    scales = time_scales(Operators(current.system), points)
    best_error, best_accuracy, last = np.inf, accuracy, False
    with bar(progress, "interpolating", unit=" full solves") as meter:
        comparison = _Comparison(factors, scales, tol, meter)
        while True:
            fits = {factor: fit for factor, fit in current.fits.items() if not factor.in_output}
            suspects = interpolation.suspects(fits, starts)
            last |= all(fit.exhausted or fit.error <= SLACK * FINEST for fit in fits.values())
            limit = np.inf if last or accuracy <= FINEST else SHARE * tol
            error = comparison.worst(current.system, [*suspects, *points], accuracy, limit)
            logger.info("Interpolating to %.1e changes the solution by %.1e.", accuracy, error)
            if error <= limit:
                return Approximation(current.system, tol, error, comparison.solves, current.fits)
            if error < best_error / 2:
                best_error, best_accuracy = error, accuracy
            if accuracy < STALLED * best_accuracy:
                accuracy, last = best_accuracy, True
            else:
                steps = np.clip(np.ceil(np.log(error / limit) / np.log(STEP)), 1, 4)
                accuracy = max(accuracy / STEP**steps, FINEST)
            current = interpolation.system(accuracy, OUTPUTS * tol)


@dataclass(frozen=True, eq=False)
class _Exact:
    """The exact form's solution ``modes @ time``, times ``scale``, on the times of ``trials``.

    ``defect`` is the error of any factor in it that holds time and so is itself interpolated.
    """

    trials: TrainingInputs
    modes: Array
    time: Array
    scale: Array
    defect: float
    exhausted: bool


class _Comparison:
    """Compares interpolated systems with the exact forms, whose solutions it keeps."""

    def __init__(self, factors: Factors, scales: TimeScales, tol: float, meter: Any) -> None:
        self._factors, self._scales, self._meter = factors, scales, meter
        self._accuracy = max(REFERENCE * tol, BEST_ACCURACY)
        self._known: dict[bytes, _Exact] = {}
        self._failed: list[Array] = []
        self.solves = 0

    def worst(
        self, system: AffineSystem, points: list[Array], accuracy: float, limit: float
    ) -> float:
        """The largest relative error, or the first above ``limit``. Past failures go first."""
        operators, largest = Operators(system), 0.0
        scenarios = InputDesign(system.signals, self._scales)
        for point in {each.tobytes(): each for each in [*self._failed, *points]}.values():
            exact = self._exact(point, accuracy)
            paired = zip(scenarios.at(point).each, exact.trials.each, strict=True)
            trials = TrainingInputs(
                [replace(own, times=at.times, roots=at.roots) for own, at in paired]
            )
            solution = self._solve(operators, point, trials)
            history = solution.history * exact.scale
            squares = gap_squares(
                operators.product, exact.modes, exact.time, solution.fields.__matmul__, history
            )
            # Two interpolants that are equally poor may agree with each other.
            doubt = exact.defect if exact.defect > SHARE * accuracy else 0.0
            largest = max(largest, trials.worst(squares) + doubt)
            if largest > limit:
                self._failed.insert(0, point)
                break
        return largest

    def _solve(self, operators: Operators, point: Array, trials: TrainingInputs) -> FullSolution:
        solver = FullOrder(operators)
        try:
            return solver.solve(point, trials, self._accuracy)
        finally:
            solver.release()
            self.solves += 1
            self._meter.update()

    def _exact(self, point: Array, accuracy: float) -> _Exact:
        known = self._known.get(point.tobytes())
        if known is not None and (known.exhausted or known.defect <= SHARE * accuracy):
            return known
        exact = self._factors.at(point, accuracy / 100)
        trials = InputDesign(exact.system.signals, self._scales).at(point)
        solution = self._solve(Operators(exact.system), point, trials)
        scale = trials.unit_scale(squares_in(solution.gram, solution.history))
        history = solution.history * scale
        directions, sizes = pod((gram_root(solution.gram) @ history).T)
        time = directions[:, : rank_for(sizes, self._accuracy / 3)].T
        self._known[point.tobytes()] = known = _Exact(
            trials,
            solution.fields @ (history @ time.T),
            time,
            scale,
            max((fit.error for fit in exact.fits.values()), default=0.0),
            any(fit.exhausted for fit in exact.fits.values()),
        )
        return known


def _witnesses(factor: Factor, fit: Fit, points: Array, allowance: float) -> Witnesses:
    statement = factor.statement
    unscaled = Witnesses(
        tuple(graph.expression(factor.at_site(site)) for site in [*fit.magic, *fit.witnesses]),
        statement.parameters.names,
        np.linspace(0, statement.t_end or 0.0, WITNESS_TIMES if factor.timed else 1),
        fit.cardinal,
        usual=1.0,
    )
    # An interpolant that is exact in range leaves an allowance of mere solver error, which says
    # nothing of how the solution responds to the factor.
    return replace(
        unscaled, usual=max(fit.error, allowance / MARGIN, *map(unscaled.excess, points))
    )
