"""Full-order trajectories: first a check of the model so far, then material for its modes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.full_order import FullSolution
from dolfinx_ddvs.fom.observation import Observation
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.fom.scales import FieldScale, OutputScale
from dolfinx_ddvs.fom.training_inputs import TrainingInputs
from dolfinx_ddvs.linalg.pod import SMALL, root_of, truncated_pod
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.checks import responses
from dolfinx_ddvs.online.system import ReducedSystem
from dolfinx_ddvs.system.basis import Basis

ENERGY_SLACK = 10.0
"""Galerkin errors in L2 are much smaller than in energy, so that norm may be this much looser."""
GAP_DIGITS = 1e-4
"""An error is measured to this share of itself."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The unknown part of a solution, ``modes @ time``, on the columns of the training inputs.

    It has been weighed by ``scale``, which makes L2 norms relative; ``energy_scale`` ``(columns,)``
    then makes energy norms relative. ``time`` has orthonormal rows. ``observed`` holds the rows of
    the outputs of ``output_scale``.
    """

    point: Array
    modes: Array
    time: Array
    scale: FieldScale
    energy_scale: Array
    output_scale: OutputScale
    observed: Array

    @property
    def inputs(self) -> TrainingInputs:
        return self.scale.inputs

    @staticmethod
    def of(
        operators: Operators,
        point: Array,
        solution: FullSolution,
        outputs: Observation,
        goal: Goal,
        shift: float,
        tolerance: float,
    ) -> Snapshot:
        """Compress a solution to the relative ``tolerance``."""
        fixed, scale = operators.excitation.fixed, solution.scale
        unknown, own = scale.weigh(solution.history[fixed:]), np.s_[fixed:, fixed:]
        gram, shifted = solution.norm.gram[own], (solution.stiffness + shift * solution.mass)[own]
        energies = energy_scale(solution, unknown, shift)
        if min(unknown.shape) > SMALL:  # the little that could be cut is not worth finding
            time = np.linalg.qr(unknown.T)[0].T
        else:
            l2, energy = (root_of(each) @ unknown for each in (gram, shifted))
            time = leading_times(l2, energy * energies, tolerance)
        rows = outputs.on(operators, solution.fields).rows(point)
        observed = scale.inputs.observe(solution.modal, rows)
        return Snapshot(
            point,
            solution.fields[:, fixed:] @ (unknown @ time.T),
            time,
            scale,
            energies,
            OutputScale(scale, outputs, point, observed, goal.swing_tol),
            observed,
        )

    def errors(self, operators: Operators, basis: Basis, rom: ReducedSystem) -> Array:
        """A model's true errors, in the order of a `Goal`'s limits."""
        [solved], outputs = responses(rom, [(self.point, self.inputs)]), self.output_scale.outputs
        if solved is None or not np.isfinite(solved[1]).all():
            return np.append(np.inf, self.output_scale.errors(np.full(1, np.inf)))
        modal, unknown = solved[0], self.scale.weigh(solved[1])
        unknown[: rom.excitation.fixed] = 0
        error = gap_error(operators, self.scale, self.modes, self.time, basis.expand, unknown)
        with np.errstate(invalid="ignore"):
            rows = outputs.on(operators, basis).rows(self.point)
            gap = self.observed - self.inputs.observe(modal, rows)
        return np.append(error, self.output_scale.errors(gap))


def energy_scale(solution: FullSolution, unknown: Array, shift: float) -> Array:
    """What makes energy norms relative, for each column of its weighed ``unknown`` history."""
    own = np.s_[-len(unknown) or len(solution.mass) :]
    gram, shifted = (
        solution.norm.gram[own, own],
        (solution.stiffness + shift * solution.mass)[own, own],
    )
    # A part that is tiny beside the whole solution needs no accuracy of its own.
    least = np.sqrt(abs(shifted.diagonal() / gram.diagonal()).min(initial=np.inf))
    energies = solution.scale.pooled(abs(np.einsum("it,it->t", unknown, shifted @ unknown)))
    return 1 / np.maximum(energies, least or np.inf)


def true_error(
    operators: Operators, solution: FullSolution, expand: Callable[[Array], Array], history: Array
) -> float:
    """The relative error of a ``history`` like the solution's, whose fields ``expand`` gives."""
    scale = solution.scale
    if not np.isfinite(history).all():
        return np.inf
    if not scale.sizes.any() and not scale.inputs.free:
        return np.inf if operators.member_squares(expand(history)).any() else 0.0
    time, weights = np.linalg.qr(scale.weigh(solution.history).T)
    modes = solution.fields @ weights.T
    return gap_error(operators, scale, modes, time.T, expand, scale.weigh(history))


def gap_error(
    operators: Operators,
    scale: FieldScale,
    modes: Array,
    time: Array,
    expand: Callable[[Array], Array],
    coordinates: Array,
) -> float:
    """The error that the weighed gap ``modes @ time - expand(coordinates)`` amounts to.

    ``time`` has orthonormal rows. The difference is taken between fields, as few as will do, since
    a difference of squares would stop at the root of rounding.
    """
    if not abs(coordinates).max(initial=0.0) < np.finfo(float).max ** 0.25:
        return np.inf
    shared = coordinates @ time.T
    rest = coordinates - shared @ time
    others = truncated_pod(rest.T, GAP_DIGITS * float(np.linalg.norm(rest)))[0]
    fields = np.hstack([modes - expand(shared), -expand(rest @ others)])
    return scale.error(np.vstack([time, others.T]), operators.member_products(fields))


def leading_times(l2: Array, energy: Array, tolerance: float) -> Array:
    """Orthonormal rows ``(rank, columns)`` on which a trajectory is kept within ``tolerance``.

    ``l2`` and ``energy`` hold it in coordinates whose Euclidean norms are those relative norms.
    """
    return truncated_pod(np.vstack([l2, energy / ENERGY_SLACK]).T, tolerance)[0].T
