"""Full-order trajectories: first a check of the model so far, then material for its modes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.full_order import FullSolution
from dolfinx_ddvs.fom.observation import Observation
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.fom.training_inputs import TrainingInputs
from dolfinx_ddvs.linalg.pod import SMALL, gram_root, truncated_pod
from dolfinx_ddvs.offline.checks import responses
from dolfinx_ddvs.online.galerkin import GalerkinSystem
from dolfinx_ddvs.system.basis import Basis

ENERGY_SLACK = 10.0
"""Galerkin errors in L2 are much smaller than in energy, so that norm may be this much looser."""
GAP_DIGITS = 1e-4
"""An error is measured to this share of itself."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The unknown part of a solution, ``modes @ time``, on the columns of ``inputs``.

    It is scaled by ``scale`` ``(columns,)``, which makes L2 norms relative to ``sizes``;
    ``energy_scale`` then makes energy norms relative. ``time`` has orthonormal rows. ``observed``
    holds the rows of ``outputs``.
    """

    point: Array
    inputs: TrainingInputs
    modes: Array
    time: Array
    sizes: Array
    scale: Array
    energy_scale: Array
    outputs: Observation
    observed: Array

    @staticmethod
    def of(
        operators: Operators,
        point: Array,
        inputs: TrainingInputs,
        solution: FullSolution,
        outputs: Observation,
        scale: Array,
        shift: float,
        tolerance: float,
    ) -> Snapshot:
        """Compress a solution to the relative ``tolerance``."""
        fixed = operators.excitation.fixed
        unknown, own = solution.history[fixed:] * scale, np.s_[fixed:, fixed:]
        gram, shifted = solution.norm.gram[own], (solution.stiffness + shift * solution.mass)[own]
        # A part that is tiny beside the whole solution needs no accuracy of its own.
        least = np.sqrt(abs(shifted.diagonal() / gram.diagonal()).min(initial=np.inf))
        energies = inputs.largest(abs(np.einsum("it,it->t", unknown, shifted @ unknown)))
        energy_scale = 1 / np.maximum(energies, least or np.inf)
        if min(unknown.shape) > SMALL:  # the little that could be cut is not worth finding
            time = np.linalg.qr(unknown.T)[0].T
        else:
            l2, energy = (_root(each) @ unknown for each in (gram, shifted))
            time = leading_times(l2, energy * energy_scale, tolerance)
        rows = operators.observation(outputs, solution.fields).rows(point)
        return Snapshot(
            point,
            inputs,
            solution.fields[:, fixed:] @ (unknown @ time.T),
            time,
            solution.sizes,
            scale,
            energy_scale,
            outputs,
            inputs.observe(solution.modal, rows),
        )

    def errors(
        self, operators: Operators, basis: Basis, rom: GalerkinSystem, field: bool = True
    ) -> Array:
        """A model's true errors: the field's, or else 0, and then each output's."""
        [solved] = responses(rom, [(self.point, self.inputs)], field)
        if solved is None or not np.isfinite(solved[1]).all():
            return np.full(1 + len(self.outputs.is_peak), np.inf)
        (modal, history), error = solved, 0.0
        if field:
            unknown = history * self.scale
            unknown[: rom.excitation.fixed] = 0
            squares = gap_squares(operators, self.modes, self.time, basis.expand, unknown)
            squares /= np.where(self.scale > 0, self.scale, 1) ** 2
            error = self.inputs.error(squares, self.sizes)
        rows = operators.observation(self.outputs, basis).rows(self.point)
        with np.errstate(invalid="ignore"):
            gap = self.observed - self.inputs.observe(modal, rows)
        return np.append(error, self.outputs.combine(self.inputs.worst_values(gap)))


def _root(gram: Array) -> Array:
    """`gram_root`, for vectors whose norms differ by many decades."""
    sizes = np.sqrt(abs(gram.diagonal())) + np.finfo(float).tiny ** 0.25
    return gram_root(gram / np.outer(sizes, sizes)) * sizes


def true_error(
    operators: Operators,
    solution: FullSolution,
    inputs: TrainingInputs,
    expand: Callable[[Array], Array],
    history: Array,
) -> float:
    """The relative error of a ``history`` on ``inputs``, whose fields ``expand`` gives."""
    if not np.isfinite(history).all():
        return np.inf
    time, weights = np.linalg.qr(solution.history.T)
    squares = gap_squares(operators, solution.fields @ weights.T, time.T, expand, history)
    if not solution.sizes.any():
        return np.inf if squares.any() else 0.0
    return inputs.error(squares, solution.sizes)


def gap_squares(
    operators: Operators,
    modes: Array,
    time: Array,
    expand: Callable[[Array], Array],
    coordinates: Array,
) -> Array:
    """Squared norms ``(members, columns)`` of ``modes @ time - expand(coordinates)``.

    ``time`` has orthonormal rows. The difference is taken between fields, as few as will do, since
    a difference of squares would stop at the root of rounding.
    """
    columns = coordinates.shape[1]
    if abs(coordinates).max(initial=0.0) > np.finfo(float).max ** 0.25:
        return np.full((operators.members.count, columns), np.inf)
    if columns <= 3 * len(time):
        blocks = (slice(start, start + SMALL) for start in range(0, columns, SMALL))
        gaps = (modes @ time[:, block] - expand(coordinates[:, block]) for block in blocks)
        return np.hstack([operators.member_squares(gap) for gap in gaps])
    shared = coordinates @ time.T
    rest = coordinates - shared @ time
    others = truncated_pod(rest.T, GAP_DIGITS * float(np.linalg.norm(rest)))[0]
    fields = np.hstack([modes - expand(shared), -expand(rest @ others)])
    shares = np.vstack([time, others.T])
    grams = operators.member_products(fields)
    return np.array([np.einsum("it,it->t", shares, gram @ shares) for gram in grams])


def leading_times(l2: Array, energy: Array, tolerance: float) -> Array:
    """Orthonormal rows ``(rank, columns)`` on which a trajectory is kept within ``tolerance``.

    ``l2`` and ``energy`` hold it in coordinates whose Euclidean norms are those relative norms.
    """
    return truncated_pod(np.vstack([l2, energy / ENERGY_SLACK]).T, tolerance)[0].T
