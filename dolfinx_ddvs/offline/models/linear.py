"""The full-order model of a linear problem with a constant operator, which needs no time steps."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.fom.conditioning import conditioned
from dolfinx_ddvs.fom.full_order import ROUNDING_LEVEL, Accuracy, FullOrder, FullSolution
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.forms.affine import affine_system
from dolfinx_ddvs.forms.discrete.blocks import Blocks, blocks_of
from dolfinx_ddvs.forms.interpolation.factors import Factors, Interpolation
from dolfinx_ddvs.forms.statement import Statement, require_finite
from dolfinx_ddvs.forms.summary import summary
from dolfinx_ddvs.linalg.threads import one_blas_thread
from dolfinx_ddvs.offline import budget, linear
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.ddvs import training as given_frequencies
from dolfinx_ddvs.offline.ddvs.automatic import SeparatingContext
from dolfinx_ddvs.offline.ddvs.methods import FTVS
from dolfinx_ddvs.offline.interpolation import Approximation, approximate
from dolfinx_ddvs.offline.models.interface import Compare, Comparison, TrainingOptions
from dolfinx_ddvs.offline.packaging import package
from dolfinx_ddvs.offline.sampling.training_inputs import given_inputs, time_scales
from dolfinx_ddvs.offline.snapshots import true_error
from dolfinx_ddvs.online.estimate import KnownError
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.system import KnownSolution
from dolfinx_ddvs.online.trajectories import Trajectories
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.basis import Basis
from dolfinx_ddvs.system.parallel import collective

BLOCK_ACCURACY = 1e-6
"""`Problem.blocks` has no tolerance to go by; this is below any that is used in practice."""
ACCURACY = 1e-10
"""The relative error in time that a full-order solution aims at."""
LARGEST_DEFECT, DEFECT_MARGIN = 1e-4, 100.0
"""The residual's check takes every signal as a step, which is harder than most that a solve had to
converge for. It refuses above the default ``tol``, and above this times the accuracy asked for."""
DENSITY = 4.0
"""One solve can afford times enough for fronts, and for the ripples of a Fourier sum."""
LONG, SPARSE = 50_000, 0.6
"""Past this many times, as a long trace brings, two or three on each of its panels are enough."""


class LinearModel:
    """A `FullOrderModel`. Its forms are one affine system, unless a factor does not separate."""

    def __init__(self, statement: Statement) -> None:
        require_finite(statement)
        self._statement, self._prolongation = statement, statement.prolongation
        self._factors = None if statement.exact else Factors(statement)
        self._systems = {0.0: affine_system(statement, lambda _: [])} if statement.exact else {}
        self.summary = summary(statement)

    def system(self, accuracy: float = 0.0) -> AffineSystem:
        """With any factors that do not separate interpolated to ``accuracy``. The last is kept."""
        if self._factors is None:
            return self._systems[0.0]
        if accuracy not in self._systems:
            self._systems = {accuracy: Interpolation(self._factors).system(accuracy).system}
        return self._systems[accuracy]

    def _operators(self, point: Array) -> Operators:
        """Those of a system that is exact at ``point``."""
        system = self.system() if self._factors is None else self._factors.exact_system(point)
        return conditioned(system, self._statement.members, point)

    def solve(self, point: Array, inputs: Mapping[str, Any]) -> tuple[Reduced, Basis]:
        with one_blas_thread():
            operators = self._operators(point)
            solution = _solve_at(operators, point, inputs, Accuracy(ACCURACY, Goal().floor()))
        reduced, basis = _known(operators.system, solution)
        return reduced, self._prolongation.prolong(basis)

    def train(self, goal: Goal, options: TrainingOptions) -> tuple[Reduced, Basis]:
        method, members = options.method, self._statement.members
        most, seed, progress = options.max_modes, options.seed, options.progress
        if self._factors is None:
            approximation = Approximation(self.system(), goal, np.zeros(len(goal.limits)))
        else:
            approximation = approximate(self._factors, goal, seed, progress)
        system, share = approximation.system, approximation.remainder
        train = partial(linear.reduce, system, members, share)
        if method is None:
            reduced, basis = train(options.form, most, seed, progress)
        elif method.omega_max is None:
            form = "compact" if isinstance(method, FTVS) else None
            reduced, basis = train(form, most, seed, progress, partial(SeparatingContext, method))
        elif goal.is_sharp:
            raise ValueError("FTVS and FTDDVS with given frequencies take tol, not atol or t_min.")
        else:
            rom, basis, training = given_frequencies.train(
                system, method, tol=share.nominal, max_modes=most, seed=seed, progress=progress
            )
            reduced = replace(package(system, rom, basis, goal.tol), training=training)
        return approximation.account(reduced), self._prolongation.prolong(basis)

    def compare(self, reduced: Reduced, basis: Basis) -> Compare:
        accuracy, centre = _reference_accuracy(reduced), self._statement.parameters.centre
        shared = self._operators(centre) if self._factors is None else None

        def expand(coordinates: Array) -> Array:
            return self._prolongation.restrict(basis.expand(coordinates))

        def compare(ours: Trajectories, point: Array, inputs: Mapping[str, Any]) -> Comparison:
            start = time.perf_counter()
            operators = shared or self._operators(point)
            full = _solve_at(operators, point, inputs, accuracy)
            seconds, run = time.perf_counter() - start, full.scale.inputs
            error = true_error(operators, full, expand, ours.coordinates(run.times)[0] * run.roots)
            times = None if reduced.t_end is None else np.append(run.times, reduced.t_end)
            return Comparison(error, seconds, _known(operators.system, full)[0], times)

        return compare

    def blocks(self, tag: int | None) -> Blocks:
        return blocks_of(self.system(BLOCK_ACCURACY), tag)


def _solve_at(
    operators: Operators, point: Array, inputs: Mapping[str, Any], accuracy: Accuracy
) -> FullSolution:
    """The full-order solution. Its error is the larger of what convergence and residual show."""
    scales = replace(time_scales(operators, point[None]), density=DENSITY)
    with collective(operators.layout.comm):  # an input is the user's own code
        run = given_inputs(operators.system.signals, point, inputs, scales)
    if len(run.times) > LONG:
        times, roots = replace(scales, density=SPARSE).quadrature(run.drive)
        run = replace(run, times=times, roots=roots)
    full_order = FullOrder(operators)
    try:
        solution = full_order.solve(point, run, accuracy)
        defect = full_order.defect(point, solution)
    finally:
        full_order.release()
    if solution.error > max(ROUNDING_LEVEL, accuracy.field):
        raise ToleranceError(
            f"The full-order solution converged in time only to {solution.error:.1e}. Waves "
            "that are hardly damped over the window need a time-stepping solver."
        )
    if defect > max(LARGEST_DEFECT, DEFECT_MARGIN * accuracy.field):
        raise ToleranceError(
            f"The full-order solution's residual shows an error of about {defect:.0e}. Rounding "
            "does that where cell sizes or coefficients span too many decades: coarsen the "
            "smallest cells, or lower the contrast. So does a loose solver in petsc_options."
        )
    return replace(solution, error=max(solution.error, defect))


def _known(system: AffineSystem, solution: FullSolution) -> tuple[Reduced, Basis]:
    basis = Basis.dense(np.array(solution.fields))
    reduced = package(system, KnownSolution(solution.modal, basis.size), basis)
    return replace(reduced, estimator=KnownError(solution.error)), basis


def _reference_accuracy(reduced: Reduced) -> Accuracy:
    """Far below the model's error, with the floor of the norm that it was trained in."""
    training, estimator = reduced.training, reduced.estimator
    assert training is not None
    goal = Goal(training.tol, training.atol)
    accuracy = max(budget.REFERENCE * min(goal.nominal, training.error), budget.BEST_ACCURACY)
    return Accuracy(accuracy, goal.floor() if estimator is None else estimator.norm_floor())
