"""``problem.solve``: the full-order solution, with the interface of a reduced one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.fields.functions import Fields
from dolfinx_ddvs.fom.conditioning import conditioned
from dolfinx_ddvs.fom.full_order import ROUNDING_LEVEL, Accuracy, FullOrder, FullSolution
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.forms.members import members_of
from dolfinx_ddvs.linalg.threads import one_blas_thread
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.packaging import package
from dolfinx_ddvs.offline.sampling.training_inputs import given_inputs, time_scales
from dolfinx_ddvs.online.estimate import KnownError
from dolfinx_ddvs.online.system import KnownSolution
from dolfinx_ddvs.solution import Solution
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.basis import Basis
from dolfinx_ddvs.system.parallel import collective

ACCURACY = 1e-10
"""The relative error in time that a full-order solution aims at."""
LARGEST_DEFECT, DEFECT_MARGIN = 1e-4, 100.0
"""The residual's check takes every signal as a step, which is harder than most that a solve had to
converge for. It refuses above the default ``tol``, and above this times the accuracy asked for."""
DENSITY = 4.0
"""One solve can afford times enough for fronts, and for the ripples of a Fourier sum."""
LONG, SPARSE = 50_000, 0.6
"""Past this many times, as a long trace brings, two or three on each of its panels are enough."""


def solve_at(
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


def full_order_solution(
    system: AffineSystem, space: Any, cell_parts: Array, points: Array, inputs: Mapping[str, Any]
) -> Solution:
    """The solution at the one row of ``points``, where ``system`` must be exact."""
    with one_blas_thread():
        operators = conditioned(system, members_of(space), points[0])
        accuracy = Accuracy(ACCURACY, Goal().floor())
        solution = solve_at(operators, points[0], inputs, accuracy)
    return as_solution(operators.system, solution, space, cell_parts, points, inputs)


def as_solution(
    system: AffineSystem,
    solution: FullSolution,
    space: Any,
    cell_parts: Array,
    points: Array,
    inputs: Mapping[str, Any],
) -> Solution:
    basis = Basis.dense(np.array(solution.fields))
    reduced = package(system, KnownSolution(solution.modal, basis.size), basis)
    reduced = replace(reduced, estimator=KnownError(solution.error))
    return Solution(reduced, Fields(space, basis, cell_parts), points, inputs)
