"""Full-order trajectories: first a check of the model so far, then material for its modes."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.full_order import ROUNDING_LEVEL, FullOrder, FullSolution
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.linalg.gram_schmidt import InnerProduct
from dolfinx_ddvs.linalg.pod import gram_root, pod, rank_for
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.offline.checks import Responds, histories
from dolfinx_ddvs.offline.sampling.points import Sampler
from dolfinx_ddvs.offline.sampling.training_inputs import InputDesign, time_scales
from dolfinx_ddvs.online.sampled import TrainingInputs, squares_in

logger = logging.getLogger(__name__)

ACCURACY_SHARE = 1 / 100
"""A full-order solve ends when more solves change it by this share of ``tol``."""
BEST_ACCURACY = 1e-11
BETWEEN_TIMES = 3.0
"""Half of a quadrature's times must give modes that hold the rest to this many ``tol``."""
HIGHEST_DENSITY = 16.0
UNRESOLVED = 1e-2
"""With a larger error in time, snapshots are no solutions and training on them is pointless."""
ENERGY_SLACK = 10.0
"""Galerkin errors in L2 are much smaller than in energy, so that norm may be this much looser."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The unknown part of a solution, ``modes @ time``, on the time axis of ``trials``.

    It is scaled by ``scale`` ``(times,)``, which gives each whole trial the L2 norm 1;
    ``energy_scale`` then gives it the energy norm 1. ``time`` has orthonormal rows.
    """

    point: Array
    trials: TrainingInputs
    modes: Array
    time: Array
    scale: Array
    energy_scale: Array

    def error(
        self, product: InnerProduct, expand: Callable[[Array], Array], rom: Responds
    ) -> float:
        """A model's true error. ``expand`` maps its unknown coordinates to fields."""
        [history] = histories(rom, [(self.point, self.trials)])
        if not np.isfinite(history).all():
            return np.inf
        unknown = history[rom.excitation.fixed :] * self.scale
        return self.trials.worst(gap_squares(product, self.modes, self.time, expand, unknown))


def gap_squares(
    product: InnerProduct,
    modes: Array,
    time: Array,
    expand: Callable[[Array], Array],
    coordinates: Array,
) -> Array:
    """Squared norms ``(times,)`` of ``modes @ time - expand(coordinates)``.

    ``time`` has orthonormal rows. The difference is taken between fields, a few of them, since
    a difference of squares would stop at the root of rounding.
    """
    largest = abs(coordinates).max(initial=0.0)
    if largest > np.finfo(float).max ** 0.25:
        return np.full(coordinates.shape[1], np.inf)
    shared = coordinates @ time.T
    rest = coordinates - shared @ time
    others, sizes = pod(rest.T)
    others = others[:, : rank_for(sizes, 1e-4 * sizes.max(initial=0.0))]
    gaps = np.hstack([modes - expand(shared), -expand(rest @ others)])
    return squares_in(product(gaps, gaps), np.vstack([time, others.T]))


def leading_times(l2: Array, energy: Array, tolerance: float) -> Array:
    """Orthonormal rows ``(rank, times)`` on which a trajectory is kept within ``tolerance``.

    ``l2`` and ``energy`` hold it in coordinates whose Euclidean norms are those relative norms.
    """
    directions, sizes = pod(np.vstack([l2, energy / ENERGY_SLACK]).T)
    return directions[:, : rank_for(sizes, tolerance)].T


class Snapshots:
    """All full-order solves of one training, shared by the forms of model that it tries."""

    def __init__(self, operators: Operators, tol: float, seed: int, meter: Any) -> None:
        self.operators = operators
        self.tol = tol
        self.meter = meter
        self.sampler = Sampler(operators.system, seed)
        self.full_order = FullOrder(operators)
        space = operators.system.parameters
        scales = time_scales(operators, np.vstack([space.centre, self.sampler.corners(8)]))
        self.scenarios = InputDesign(operators.system.signals, scales)
        self.taken: list[Snapshot] = []
        self.sketches: list[Snapshot] = []
        self._accuracy = max(ACCURACY_SHARE * tol, BEST_ACCURACY)
        self.time_error = 0.0
        """The largest error that a full-order solve was left with."""
        self.growth = 0.0
        self.slowest_rates: list[float] = []

    @property
    def spectrum(self) -> Stability:
        return Stability(self.operators.symmetric, self.full_order.shift + self.growth)

    @property
    def guarded_spectrum(self) -> Stability:
        """`spectrum`, for a finished model: it warns of growth well beyond any seen here."""
        if self.operators.symmetric:
            return self.spectrum
        return replace(self.spectrum, growth_limit=1.5 * self.growth + self.full_order.shift)

    @property
    def solves(self) -> int:
        """The number of parameter points at which the full order was solved."""
        return len(self.taken) + len(self.sketches)

    def _resolved_solution(self, point: Array) -> tuple[FullSolution, TrainingInputs]:
        """A solution on a quadrature that has points to spare.

        Modes fitted to too few times can be right at those and wrong in between.
        """
        trials = self.scenarios.at(point)
        solution = self.full_order.solve(point, trials, self._accuracy)
        while True:
            scale = trials.unit_scale(squares_in(solution.gram, solution.history))
            unknown = solution.history[self.operators.excitation.fixed :] * scale
            directions, sizes = pod(unknown[:, ::2])
            directions = directions[:, : rank_for(sizes, self._accuracy)]
            missed = trials.worst(
                ((unknown - directions @ (directions.T @ unknown)) ** 2).sum(axis=0)
            )
            scales = self.scenarios.scales
            if scales.fastest is None or missed <= max(
                BETWEEN_TIMES * self.tol, 10 * solution.error
            ):
                return solution, trials
            if scales.density > HIGHEST_DENSITY:
                self.time_error = max(self.time_error, missed)
                return solution, trials
            scales = replace(scales, density=1.5 * scales.density)
            self.scenarios = InputDesign(self.scenarios.signals, scales)
            trials = self.scenarios.at(point)
            solution = replace(solution, history=trials.sample(solution.modal)[0])

    def take(self, point: Array) -> Snapshot:
        solution, trials = self._resolved_solution(point)
        self.time_error = max(self.time_error, solution.error)
        if self.time_error > max(UNRESOLVED, self.tol):
            raise ValueError(
                f"Full-order solves converge in time only to {self.time_error:.1e}, as happens "
                "with waves or transport that are hardly damped over the window. This method is "
                "for parabolic problems: add the physical damping, shorten t_end, or step in time."
            )
        self.growth = max(self.growth, solution.modal.growth)
        if solution.modal.rates.size:
            self.slowest_rates.append(float(abs(solution.modal.rates).min()))
        self.taken.append(self._compressed(point, solution, trials))
        return self.taken[-1]

    def sketch(self, point: Array) -> None:
        """A solve at the lowest frequency alone: material for modes, and no check of anything."""
        trials = self.scenarios.at(point)
        solution = self.full_order.sketch(point, trials)
        if np.isfinite(squares_in(solution.gram, solution.history)).all():
            self.sketches.append(self._compressed(point, solution, trials))

    def _compressed(self, point: Array, solution: FullSolution, trials: TrainingInputs) -> Snapshot:
        fixed = self.operators.excitation.fixed
        scale = trials.unit_scale(squares_in(solution.gram, solution.history))
        history, shifted = (
            solution.history * scale,
            solution.stiffness + self.spectrum.shift * solution.mass,
        )
        energy_scale = trials.unit_scale(((gram_root(shifted) @ history) ** 2).sum(axis=0))
        unknown = history[fixed:]
        energy = gram_root(shifted[fixed:, fixed:]) @ unknown * energy_scale
        time = leading_times(unknown, energy, self._accuracy / 5)
        modes = solution.fields[:, fixed:] @ (unknown @ time.T)
        self.meter.update()
        return Snapshot(point, trials, modes, time, scale, energy_scale)

    def report(self, stage: str, modes: int, error: float) -> None:
        text = f"{stage}: {modes} modes, error {error:.1e}"
        logger.info("%s, after %d full solves", text, self.solves)
        self.meter.set_postfix_str(text)

    def diagnosis(self) -> str:
        """The likely reason why a model that had all the modes it wanted misses ``tol``."""
        if self.time_error > max(self.tol / 10, ROUNDING_LEVEL):
            return (
                f"full-order solves converged in time only to {self.time_error:.1e}, as happens "
                "with waves that are hardly damped; this method is for parabolic problems"
            )
        if self.operators.symmetric and self.growth == 0:
            return "more modes no longer help, so rounding or a constraint in the forms limits it"
        return (
            "more modes no longer help, because of rounding or because the operator is not "
            "dissipative (a saddle point, say), which makes its projection unstable"
        )
