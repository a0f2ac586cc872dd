"""What the stages of one training share: the goal, the sampling, and the full-order solves."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.progress import Meter
from dolfinx_ddvs.fom.conserved import Conserved
from dolfinx_ddvs.fom.corrections import Start
from dolfinx_ddvs.fom.factorizations import ABOVE_SLOWEST
from dolfinx_ddvs.fom.full_order import (
    GROWING,
    ROUNDING_LEVEL,
    Accuracy,
    FullOrder,
    FullSolution,
)
from dolfinx_ddvs.fom.observation import Observation
from dolfinx_ddvs.fom.scales import FieldScale
from dolfinx_ddvs.fom.slow_modes import Settling, settling_of
from dolfinx_ddvs.fom.training_inputs import TrainingInputs
from dolfinx_ddvs.linalg.pod import truncated_pod
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.offline import budget
from dolfinx_ddvs.offline.checks import LinearMeasure
from dolfinx_ddvs.offline.sampling.points import Sampler
from dolfinx_ddvs.offline.sampling.training_inputs import InputDesign, time_scales
from dolfinx_ddvs.offline.sampling.watched_nodes import WatchedNodes
from dolfinx_ddvs.offline.snapshots import Snapshot
from dolfinx_ddvs.online.outputs import Output, PeakOutput, stored
from dolfinx_ddvs.online.reduced import Curve
from dolfinx_ddvs.system.basis import Basis
from dolfinx_ddvs.system.norms import FieldNorm, Share, squares_in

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
ROOM, MIXED_ROOM = 2.5, 4.0
"""Corrections may be this much rougher, since they measure what they leave. The second
is for a solve that only checks."""
HOPELESS = 5.0
"""Such a solve has found its modes wanting once it changes by this times its accuracy."""
PEAK_NODES = 16
"""The estimate of a peak's error is taken at the nodes where the modes are largest."""
SLOW_CORNERS = 64
"""The corners among which the slowest is sought. Only coefficients are evaluated there."""


class Context:
    """``taken`` holds the converged snapshots, and ``sketches`` those from one factorization.

    ``resolution`` is the relative error of the field that the goal amounts to: ``tol``, or less
    where a model showed that it needs more.
    """

    def __init__(
        self,
        full_order: FullOrder,
        goal: budget.Goal,
        seed: int,
        meter: Meter,
        lasting: bool = True,
    ) -> None:
        """With ``lasting``, training covers all times unless a solution turns out to grow."""
        self.full_order, self.goal, self.meter = full_order, goal, meter
        self.operators = operators = full_order.operators
        system = operators.system
        self.sampler = Sampler(system, seed)
        points = np.vstack([system.parameters.centre, self.sampler.corners(8)])
        self.design = InputDesign(
            system, time_scales(operators, points), goal.tol, t_min=goal.t_min
        )
        self.resolution = min(goal.tol, FIRST_RESOLUTION if goal.is_sharp else 1.0)
        self.visited: list[Array] = []
        """The points at which a converged solve checked a model."""
        self.taken: list[Snapshot] = []
        self.sketches: list[Snapshot] = []
        self.corrects = system.t_end is not None and operators.members.count == 1
        """Whether a solve may start from the rich modes. The members of a mixed space may hold a
        constraint, which a projection on those would not respect."""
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
        self.outputs = Observation.of(operators, self._watched.rows)
        self._accuracy = max(budget.FULL_ORDER * self.resolution, budget.BEST_ACCURACY)
        self._unit = self.resolution
        if system.t_end is not None:  # a steady problem's solves are its answers
            share = budget.ITERATION_FOR_OUTPUTS if goal.is_sharp else budget.ITERATION
            full_order.solver_accuracy = max(full_order.solver_accuracy, share * self.resolution)
        points = np.vstack([points, Sampler(system, seed).corners(SLOW_CORNERS)])
        self.conserved = full_order.conserved = Conserved.of(operators, points)
        self._least_sought = np.inf
        if lasting and system.t_end is not None and not system.windowed:
            meter.step("finding the slowest rate")
            self._settle(settling_of(full_order, points))

    def _settle(self, settling: Settling | None) -> None:
        """Train for the times that ``settling`` takes, or else for the window alone."""
        self.design = replace(self.design, settling=settling)
        self.full_order.cover(np.inf if settling is None else settling.slowest)

    @property
    def spectrum(self) -> Stability:
        return Stability(self.operators.symmetric, self.full_order.lowest + self.growth)

    @property
    def guarded_spectrum(self) -> Stability:
        """`spectrum`, for a finished model: it refuses growth well beyond any seen here."""
        if self.operators.symmetric:
            return self.spectrum
        slack = self.full_order.lowest * (1 if self.design.settling is None else GROWING)
        return replace(self.spectrum, growth_limit=1.5 * self.growth + slack)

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

    def measure(self, norm: FieldNorm, basis: Basis) -> LinearMeasure:
        """For the models whose coordinates are those of ``basis``, with ``norm`` on them."""
        outputs = self.outputs.on(self.operators, basis)
        return LinearMeasure(self.goal, replace(norm, floor=self.floor), outputs)

    def outputs_on(self, basis: Basis) -> dict[str, Output | PeakOutput]:
        """The outputs of a rich model. A peak has a few of the nodes that have been watched."""
        system, layout = self.operators.system, self.operators.layout
        found: dict[str, Output | PeakOutput] = {}
        for name, each in system.outputs.items():
            rows = stored(layout.sum(basis.restrict(each.vectors)))
            found[name] = Output(each.coefficients, rows, each.factors)
        watched = self.outputs.on(self.operators, basis)
        for index, name in enumerate(system.peaks, len(system.outputs)):
            rows = watched.functionals[watched.owners[watched.row_of] == index]
            rows = rows[np.argsort(-abs(rows).sum(axis=1), kind="stable")[:PEAK_NODES]]
            found[name] = PeakOutput(stored(rows), np.zeros((len(rows), 3)), len(rows))
        return found

    def take(self, point: Array) -> Snapshot:
        """Solve the full order at ``point``, and keep the snapshot."""
        return self.keep(point, self.solve(point))

    def keep(self, point: Array, solution: FullSolution) -> Snapshot:
        self.taken.append(self.snapshot(point, solution))
        return self.taken[-1]

    def solve(self, point: Array, start: Start | None = None) -> FullSolution:
        """The full order at ``point``. While the context `corrects`, its fields are those of
        ``start`` and then others."""
        solution = self._resolved_solution(point, start)
        self.time_error = max(self.time_error, solution.error)
        self.time_share = self.time_error / self._unit
        if self.time_error > max(UNRESOLVED, self._unit):
            raise ValueError(
                f"Full-order solves converge in time only to {self.time_error:.1e}, as happens "
                "with waves or transport that are hardly damped over the window. This method is "
                "for parabolic problems: add the physical damping, shorten t_end, or step in time."
            )
        self.growth = max(self.growth, solution.modal.growth)
        self._note_rounding(solution)
        if solution.modal.rates.size:
            self.slowest_rates.append(float(abs(solution.modal.rates).min()))
        if self._watched.add(solution):
            self.outputs = Observation.of(self.operators, self._watched.rows)
        self._visit(point)
        return solution

    def solve_mixed(self, point: Array, start: Start) -> FullSolution | None:
        """The same under `InputDesign.mixed`, if there are many inputs and ``start`` may pass."""
        inputs = self.design.mixed(point, len(self.visited))
        if inputs is None:
            return None
        if (solution := self._solved(point, inputs, start)).error == np.inf:
            return None
        if (suited := self.design.adapted(inputs, solution.modal)) is not inputs:
            solution = solution.sampled(suited)
        self._visit(point)
        return solution

    def _solved(self, point: Array, inputs: TrainingInputs, start: Start | None) -> FullSolution:
        if start is not None and self.corrects:
            self.full_order.factor_for_corrections(point)
            accuracy = self._full_accuracy(ROOM if inputs.directions is None else MIXED_ROOM)
            if inputs.directions is not None:
                accuracy = replace(accuracy, hopeless=HOPELESS)
            if found := self.full_order.correct(point, inputs, accuracy, start):
                return found
            logger.info("Corrections converge slowly: solving from the start.")
            self.corrects = False
        self.full_order.factor(point)
        return self.full_order.solve(point, inputs, self._full_accuracy())

    def _note_rounding(self, solution: FullSolution) -> None:
        """Whether the floor of the norm stands in for a variation that is real, not rounding."""
        inputs, norm = solution.scale.inputs, solution.norm
        run, sizes = solution.history[:, : len(inputs.times)], solution.scale.sizes
        size, whole = sizes[0, 0], np.sqrt(abs(norm.column_squares(run).sum()))
        self._levelled |= bool(inputs.channels) or size < whole / 2
        if len(sizes) > 1 or not (size and self._levelled):
            return
        exact = replace(norm, floor=0.0)
        varied = FieldScale.of(inputs, exact, solution.modal, solution.history).sizes[0, 0]
        if varied < RESOLVED * whole:  # the part that varies in time has no cancellation
            unit = inputs.roots / np.linalg.norm(inputs.roots)
            varied = np.sqrt(abs(norm.column_squares(run - np.outer(run @ unit, unit)).sum()))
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

    def _full_accuracy(self, room: float = 1.0) -> Accuracy:
        """At the point that is factored."""
        if self._levelled or not self.visited:
            self.rounding = np.maximum(self.rounding, self.full_order.rounding())
            self.floor = self.goal.floor(self.rounding)
        if not self.goal.outputs:
            return Accuracy(room * self._accuracy, self.floor)
        limits = room * budget.FULL_ORDER * self.goal.limits[1:]
        return Accuracy(
            room * self._accuracy, self.floor, self.outputs, limits, self.goal.swing_tol
        )

    def sketch(self, point: Array) -> None:
        """A solve at the lowest shifts alone: material for modes, and no check of anything."""
        solution = self.full_order.sketch(point, self.design.at(point), self.floor)
        if solution.finite:
            self.meter.count()
            self.sketches.append(self.snapshot(point, solution))

    def _resolved_solution(self, point: Array, start: Start | None) -> FullSolution:
        """A solution on times and frequencies that reach to rest, and have points to spare.

        Modes fitted to too few can be right at those and wrong in between.
        """
        while True:
            solution = self._solved(point, self.design.at(point), start)
            if not self._resettled(point, solution):
                break
        while True:
            suited = self.design.adapted(self.design.at(point), solution.modal)
            if suited is not solution.scale.inputs:
                solution = solution.sampled(suited)
            if self.design.scales.fastest is None:
                return solution
            missed = self._missed_between(solution)
            if missed <= max(BETWEEN_TIMES * self._unit, 10 * solution.error):
                return solution
            if self.design.scales.density > HIGHEST_DENSITY:
                self.time_error = max(self.time_error, missed)
                return solution
            self.design = self.design.denser(1.5)

    def _resettled(self, point: Array, solution: FullSolution) -> bool:
        """Whether the times to cover have changed, since ``solution`` is slower than any before."""
        if (known := self.design.settling) is None:
            return False
        if solution.error > max(UNRESOLVED, self._unit):
            self._settle(None)
            return True
        slowest = self.operators.layout.gather(solution.slowest)[0]
        expected = known.slowest if known.complete else -GROWING * known.slowest
        if not slowest < min(expected, self._least_sought) / ABOVE_SLOWEST:
            return False
        found = settling_of(self.full_order, point[None])
        if found is not None and found.complete and found.slowest > known.slowest / 2:
            self._least_sought = slowest if slowest > known.drift else -GROWING * known.slowest
            return False
        self._settle(found and known.joined(found))
        return self.design.settling != known

    def _missed_between(self, solution: FullSolution) -> float:
        """What the modes of every other column in the window leave of the solution."""
        fixed, scale = self.operators.excitation.fixed, solution.scale
        lengths = np.sqrt(abs(solution.norm.gram.diagonal()[fixed:, None]))
        unknown = lengths * scale.weigh(solution.history[fixed:])
        directions = truncated_pod(unknown[:, scale.inputs.alternate], self._accuracy)[0]
        squares = ((unknown - directions @ (directions.T @ unknown)) ** 2).sum(axis=0)
        return float(scale.pooled(squares).max())

    def weighed(self, solution: FullSolution) -> FieldScale:
        """Its scale, with the weights that the goal asks for."""
        return replace(
            solution.scale, always=bool(self.goal.outputs), absolute=bool(self.goal.atol)
        )

    def snapshot(self, point: Array, solution: FullSolution) -> Snapshot:
        cut = SNAPSHOT_CUT_FOR_OUTPUTS if self.goal.is_sharp else SNAPSHOT_CUT * self._accuracy
        solution, shift = replace(solution, scale=self.weighed(solution)), self.spectrum.shift
        return Snapshot.of(self.operators, point, solution, self.outputs, self.goal, shift, cut)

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
