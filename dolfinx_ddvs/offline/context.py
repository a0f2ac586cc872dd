"""What the stages of one training share: the goal, the sampling, and the full-order solves."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.first_guess import FirstGuess
from dolfinx_ddvs.fom.full_order import ROUNDING_LEVEL, Accuracy, FullOrder, FullSolution
from dolfinx_ddvs.fom.observation import Observation
from dolfinx_ddvs.fom.training_inputs import TrainingInputs
from dolfinx_ddvs.linalg.pod import truncated_pod
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.offline import budget
from dolfinx_ddvs.offline.checks import Yardstick
from dolfinx_ddvs.offline.sampling.points import Sampler
from dolfinx_ddvs.offline.sampling.training_inputs import InputDesign, time_scales
from dolfinx_ddvs.offline.sampling.watched_nodes import WatchedNodes
from dolfinx_ddvs.offline.snapshots import Snapshot
from dolfinx_ddvs.online.norms import FieldNorm, Share, squares_in
from dolfinx_ddvs.online.reduced import Curve
from dolfinx_ddvs.progress import Meter
from dolfinx_ddvs.system.basis import Basis

logger = logging.getLogger(__name__)

NAMES = {"compact": "global reduced basis", "decomposed": "localized reduced basis"}
FIRST_RESOLUTION = 1e-2
"""What ``atol`` asks of the field is found by trial, from this relative error downwards."""
BETWEEN_TIMES = 3.0
"""Half of a solution's columns must give modes that hold the rest to this many ``tol``."""
LOOSENED, REAL = 3.0, 40.0
"""A floor this many times a variation is reported, if that is so many times the rounding."""
RESOLVED = 2e-7
"""A difference of squares cannot tell a variation below this share of the level from none."""
HIGHEST_DENSITY = 16.0
UNRESOLVED = 1e-2
"""With a larger error in time, snapshots are no solutions and training on them is pointless."""
SNAPSHOT_CUT, SNAPSHOT_CUT_FOR_OUTPUTS = 0.2, 1e-9
"""Snapshots are compressed to this share of their accuracy, or hardly at all under ``atol``."""


class Context:
    """``taken`` holds the converged snapshots, and ``sketches`` those from one factorization.

    ``resolution`` is the relative error of the field that the goal amounts to: ``tol``, or less
    where a model showed that it needs more.
    """

    def __init__(self, full_order: FullOrder, goal: budget.Goal, seed: int, meter: Meter) -> None:
        self.full_order, self.goal, self.meter = full_order, goal, meter
        self.operators = operators = full_order.operators
        system = operators.system
        self.sampler = Sampler(system, seed)
        points = np.vstack([system.parameters.centre, self.sampler.corners(8)])
        scales = time_scales(operators, points)
        self.design = InputDesign(
            system.signals,
            system.parameters.input_ranges,
            scales,
            lasting=bool(goal.atol),
            offsets=full_order.offsets,
        )
        self.resolution = min(goal.tol or 1.0, FIRST_RESOLUTION if goal.atol else 1.0)
        self.visited: list[Array] = []
        """The points at which a converged solve checked a model."""
        self.taken: list[Snapshot] = []
        self.sketches: list[Snapshot] = []
        self.time_error = 0.0
        """The largest relative error that a full-order solve was left with."""
        self.time_share = 0.0
        """The same as a share of the goal."""
        self._levelled = False
        self.rounding: Share = 0.0
        """The most that rounding the matrices was seen to change a field, as a share of it."""
        self.loosened = 1.0
        """How many times the floor of the norm has exceeded a solution's true variation."""
        self.growth = 0.0
        self.slowest_rates: list[float] = []
        self.floor = goal.floor()
        self._watched = WatchedNodes(system)
        self.outputs = Observation.of(system, self._watched.rows)
        self._accuracy = max(budget.FULL_ORDER * self.resolution, budget.BEST_ACCURACY)
        self._unit = self.resolution
        if system.t_end is not None:  # a steady problem's solves are its answers
            share = budget.ITERATION_FOR_OUTPUTS if goal.atol else budget.ITERATION
            full_order.solver_accuracy = max(full_order.solver_accuracy, share * self.resolution)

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
        return len(self.visited) + len(self.sketches)

    @property
    def time_errors(self) -> Array:
        """The full-order solves' own errors, in the order of the goal's limits."""
        limits = self.goal.limits
        return np.append(self.time_error, self.time_share * np.nan_to_num(limits[1:], posinf=0))

    def name(self, form: str) -> str:
        """What ``print(model)`` calls a model of this form."""
        return f"{NAMES[form]}, {form} form"

    def sizes(self) -> tuple[str, ...]:
        """Lines for ``print(model)`` on how the `material` was made."""
        return ()

    def curves(self) -> tuple[Curve, ...]:
        """The same for the convergence plot."""
        return ()

    def material(self, snapshot: Snapshot) -> Snapshot:
        """What modes are made from at the point of a converged solve: here, that solve."""
        return snapshot

    def tighten(self, factor: float) -> None:
        """Resolve the snapshots from now on ``factor`` times more finely."""
        self.resolution /= factor
        self._accuracy = max(self._accuracy / factor, budget.BEST_ACCURACY)

    def is_new(self, point: Array) -> bool:
        return not any((point == each).all() for each in self.visited)

    def yardstick(self, norm: FieldNorm, basis: Basis) -> Yardstick:
        """For the models whose coordinates are those of ``basis``, with ``norm`` on them."""
        outputs = self.operators.observation(self._limited_outputs, basis)
        return Yardstick(self.goal, replace(norm, floor=self.floor), outputs)

    @property
    def _limited_outputs(self) -> Observation:
        return self.outputs.only(np.isfinite(self.goal.limits[1:]))

    def take(self, point: Array, guess: FirstGuess | None = None) -> Snapshot:
        """Solve the full order at ``point``, and keep the snapshot."""
        solution, inputs = self._resolved_solution(point, guess)
        self.time_error = max(self.time_error, solution.error)
        self.time_share = self.time_error / self._unit
        if self.time_error > max(UNRESOLVED, self._unit):
            raise ValueError(
                f"Full-order solves converge in time only to {self.time_error:.1e}, as happens "
                "with waves or transport that are hardly damped over the window. This method is "
                "for parabolic problems: add the physical damping, shorten t_end, or step in time."
            )
        self.growth = max(self.growth, solution.modal.growth)
        self._note_rounding(solution, inputs)
        if solution.modal.rates.size:
            self.slowest_rates.append(float(abs(solution.modal.rates).min()))
        if self._watched.add(solution, inputs):
            self.outputs = Observation.of(self.operators.system, self._watched.rows)
        self._visit(point)
        self.taken.append(self._snapshot(point, solution, inputs))
        return self.taken[-1]

    def take_mixed(
        self, point: Array, rank: Callable[[], Array], guess: FirstGuess | None = None
    ) -> Snapshot | None:
        """A snapshot, which is not kept, of `InputDesign.mixed`, if there are many inputs."""
        inputs = self.design.mixed(point, len(self.visited), rank)
        if inputs is None:
            return None
        solution = self.full_order.solve(point, inputs, self._full_accuracy(point), guess)
        if (suited := self.design.adapted(inputs, solution.modal)) is not inputs:
            solution, inputs = solution.sampled(suited), suited
        self._visit(point)
        return self._snapshot(point, solution, inputs)

    def _note_rounding(self, solution: FullSolution, inputs: TrainingInputs) -> None:
        """Whether the floor of the norm stands in for a variation that is real, not rounding."""
        norm, run = solution.norm, solution.history[:, : len(inputs.times)]
        size, whole = solution.sizes[0, 0], np.sqrt(abs(norm.squares(run).sum()))
        self._levelled |= bool(inputs.channels) or size < whole / 2
        if self.goal.tol is None or len(solution.sizes) > 1 or not (size and self._levelled):
            return
        varied = inputs.sizes(replace(norm, floor=0.0), solution.modal, solution.history)[0, 0]
        if varied < RESOLVED * whole:  # the part that varies in time has no cancellation
            unit = inputs.roots / np.linalg.norm(inputs.roots)
            varied = np.sqrt(abs(norm.squares(run - np.outer(run @ unit, unit)).sum()))
        # A uniform rise is no offset: what the lifts do not hold counts in full.
        fixed = self.operators.excitation.fixed
        rise = np.sqrt(abs(squares_in(norm.gram[fixed:, fixed:], run[fixed:]).sum()))
        varied = max(varied, rise)
        if (
            REAL * max(float(self.rounding), budget.BEST_ACCURACY) * whole
            < varied
            < size / LOOSENED
        ):
            self.loosened = max(self.loosened, float(size / varied))

    def _visit(self, point: Array) -> None:
        if self.is_new(point):
            self.visited.append(point)
            self.meter.count()

    def _full_accuracy(self, point: Array) -> Accuracy:
        self.full_order.factor(point)
        if self._levelled or not self.visited:
            self.rounding = np.maximum(self.rounding, self.full_order.rounding())
            self.floor = self.goal.floor(self.rounding)
        if not self.goal.atol:
            return Accuracy(self._accuracy, self.floor)
        limits = budget.FULL_ORDER * self.goal.limits[1:]
        return Accuracy(self._accuracy, self.floor, self._limited_outputs, limits)

    def sketch(self, point: Array) -> None:
        """A solve at the lowest shift alone: material for modes, and no check of anything."""
        inputs = self.design.at(point)
        solution = self.full_order.sketch(point, inputs, self.floor)
        if np.isfinite(solution.history).all() and np.isfinite(solution.sizes).all():
            self.meter.count()
            self.sketches.append(self._snapshot(point, solution, inputs))

    def _resolved_solution(
        self, point: Array, guess: FirstGuess | None
    ) -> tuple[FullSolution, TrainingInputs]:
        """A solution on times and frequencies that have points to spare.

        Modes fitted to too few can be right at those and wrong in between.
        """
        inputs = self.design.at(point)
        solution = self.full_order.solve(point, inputs, self._full_accuracy(point), guess)
        while True:
            suited = self.design.adapted(self.design.at(point), solution.modal)
            if suited is not inputs:
                solution, inputs = solution.sampled(suited), suited
            if self.design.scales.fastest is None:
                return solution, inputs
            missed = self._missed_between(solution, inputs)
            if missed <= max(BETWEEN_TIMES * self._unit, 10 * solution.error):
                return solution, inputs
            if self.design.scales.density > HIGHEST_DENSITY:
                self.time_error = max(self.time_error, missed)
                return solution, inputs
            self.design = self.design.denser(1.5)

    def _missed_between(self, solution: FullSolution, inputs: TrainingInputs) -> float:
        """What the modes of every other column leave of the solution."""
        scale = inputs.scale(solution.sizes)
        fixed = self.operators.excitation.fixed
        lengths = np.sqrt(abs(solution.norm.gram.diagonal()[fixed:, None]))
        unknown = lengths * solution.history[fixed:] * scale
        directions = truncated_pod(unknown[:, ::2], self._accuracy)[0]
        squares = ((unknown - directions @ (directions.T @ unknown)) ** 2).sum(axis=0)
        return float(inputs.norms(squares[None]).max())

    def _snapshot(self, point: Array, solution: FullSolution, inputs: TrainingInputs) -> Snapshot:
        always = bool(self.goal.atol)
        cut = SNAPSHOT_CUT_FOR_OUTPUTS if always else SNAPSHOT_CUT * self._accuracy
        scale = inputs.scale(solution.sizes, always)
        shift = self.spectrum.shift
        return Snapshot.of(self.operators, point, inputs, solution, self.outputs, scale, shift, cut)

    def report(self, stage: str, modes: int, share: float) -> None:
        error = f"{share:.2g} of the limit" if self.goal.atol else f"{self.goal.shown(share):.1e}"
        text = f"{stage}: {modes} modes, error {error}"
        logger.info("%s, after %d full solves", text, self.solves)
        self.meter.stage(text)

    def diagnosis(self) -> str:
        """The likely reason why a model that had all the modes it wanted misses the goal."""
        if self.loosened > 1:
            return (
                "the solution varies so little beside its level that rounding limits it. Write "
                "the problem for the rise above that level, or coarsen the smallest cells"
            )
        if self.time_share > 0.1 and self.time_error > ROUNDING_LEVEL:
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
