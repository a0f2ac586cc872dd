"""The greedy loop that builds a rich space on the whole domain.

It is a POD-greedy method: each full-order solution first measures the true error of the space so
far, and then adds the leading modes of what the space lacks of it.

See Haasdonk and Ohlberger, ESAIM: M2AN 42 (2008), doi:10.1051/m2an:2008001.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby

import numpy as np
from scipy import linalg

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.corrections import projected_data
from dolfinx_ddvs.offline import budget
from dolfinx_ddvs.offline.checks import LinearMeasure
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.global_basis.indicator import Indicator
from dolfinx_ddvs.offline.global_basis.space import GlobalSpace
from dolfinx_ddvs.offline.global_basis.visit import Seen, Taken, Visit
from dolfinx_ddvs.offline.snapshots import Snapshot
from dolfinx_ddvs.online.system import ReducedSystem
from dolfinx_ddvs.system.basis import Basis

PASSES = 4
"""Unseen points in a row, half of them the worst by residual, that end the greedy loop."""
CRITICAL_POINTS, CRITICAL_PASSES = 8, 2
DECADES_PER_PASS, SOLVES_PER_PASS = 3, 12
"""A problem whose coefficients span many decades, or that has taken many solves, has many regimes.
It must pass more often."""
CANDIDATES = 384
MOST_SNAPSHOTS = 600
"""Past so many full solves, training gives up: they are all held in memory."""
SEEN = 1 / 4
"""A snapshot that has been added must pass with this much room, or its neighbours would not."""
REFINEMENT, MOST_REFINEMENTS = 4.0, 8
"""If it does not, the resolution is refined by this factor, at most so many times in a row."""


class PodGreedy:
    """``checks`` lists the size of the space and its errors at each point, before it was added."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.space = GlobalSpace(context.operators, context.conserved)
        self.checks: list[tuple[int, Array]] = []
        self.seen: list[Seen] = []
        """The solutions that started from the space. The context keeps the others."""
        self.share = budget.RICH["compact"]
        """The share of the goal that the space must meet at new points."""
        self._passes = 0
        self._indicator: Indicator | None = None
        self._special: Iterator[Array] | None = None

    @property
    def rom(self) -> ReducedSystem:
        context = self.context
        return self.space.projection.rom(context.spectrum, context.design.scales.fastest)

    @property
    def errors(self) -> Array:
        """The space's largest errors on the last points that it had not seen."""
        varied = len(self.context.operators.system.parameters) > 0
        count = max(self._passes, PASSES) if varied else 1
        return np.max([errors for _, errors in self.checks[-count:]], axis=0)

    def run(self, most_modes: int) -> bool:
        """Go on until new points pass, and return whether they did within ``most_modes``."""
        context = self.context
        if self._special is None:
            self.start()
            self._special = self._special_points()
        while self.space.projection.modes <= most_modes and len(context.visited) < MOST_SNAPSHOTS:
            point = next(self._special, None)
            if point is None:
                point = self._worst_point()
            if point is None:
                return True
            self.visit(point)
        return False

    def start(self) -> None:
        """From the snapshots that have been taken, or else from the centre's."""
        context = self.context
        if not context.taken and not context.corrects:
            context.take(context.operators.system.parameters.centre)
        self._add_projected_data()
        self.learn_known()
        if not context.taken:
            self._solve(context.operators.system.parameters.centre)

    def learn_known(self) -> None:
        """Add what the snapshots that have been taken already hold."""
        for snapshot in self.context.taken:
            self.learn(snapshot)

    def visit(self, point: Array) -> bool:
        """Check the space at ``point``, add what it lacks, and return whether it had passed.

        Of many inputs, a few mixes are tried first, and all only if those fail.
        """
        context = self.context
        if (mixed := context.solve_mixed(point, self.space.start(point, True))) is not None:
            check = (
                Visit(context, self.space, point, mixed)
                if context.corrects
                else Taken(context, self.space, context.snapshot(point, mixed))
            )
            if context.goal.share(errors := self._errors(check)) <= self.share:
                return self._record(self.space.projection.modes, errors, True)
        return self._solve(point)

    def _solve(self, point: Array) -> bool:
        context = self.context
        solution = context.solve(point, self.space.start(point, bool(self.checks)))
        if not context.corrects:
            return self.learn(context.keep(point, solution))
        passed = self._learn(visit := Visit(context, self.space, point, solution))
        self.seen.append(visit.seen())
        return passed

    def learn(self, snapshot: Snapshot) -> bool:
        """As `visit`, for a snapshot that has been taken."""
        return self._learn(Taken(self.context, self.space, snapshot))

    def _learn(self, snapshot: Taken | Visit) -> bool:
        context, modes = self.context, self.space.projection.modes
        errors = self._errors(snapshot)
        share = float(context.goal.share(errors))
        if share > self.share * budget.ENRICHMENT / budget.RICH["compact"]:
            self._enrich(snapshot)
        # What tol asks of the modes is known. What outputs or members ask is found by trial.
        unsure = context.goal.outputs or context.operators.members.count > 1 or snapshot.inputs.free
        if share > self.share and (unsure or self.space.projection.modes == modes):
            self._refine(snapshot)
        # With nothing left to add, the error is rounding or instability, and the end reports it.
        passed = share <= self.share or self.space.projection.modes == modes
        return self._record(modes, errors, passed)

    def _record(self, modes: int, errors: Array, passed: bool) -> bool:
        self._passes = self._passes + 1 if passed else 0
        self.checks.append((modes, errors))
        self.context.report("greedy", modes, float(self.context.goal.share(errors)))
        return passed

    def errors_seen(self, own: Array, rom: ReducedSystem, basis: Basis) -> Array:
        """The largest of a model on the combinations ``own`` of the modes, on all solutions."""
        context, space = self.context, self.space
        errors = [each.errors(context.operators, basis, rom) for each in context.taken]
        embedding = linalg.block_diag(np.eye(rom.excitation.fixed), own)
        norm = space.norm(context.floor)
        for outputs, some in groupby(self.seen, lambda x: x.outputs):
            measure = LinearMeasure(
                context.goal, norm, outputs.on(context.operators, space.basis())
            )
            errors += [each.errors(measure, rom, embedding) for each in some]
        return np.max([np.zeros(len(context.goal.limits)), *errors], axis=0)

    def tighten(self, factor: float) -> None:
        """Ask for errors ``factor`` times smaller when the loop is run again."""
        self.share /= factor
        self.context.tighten(factor)
        self._passes = 0

    def _errors(self, snapshot: Taken | Visit) -> Array:
        self.context.meter.step("checking")
        return snapshot.errors(self.rom)

    def _enrich(self, snapshot: Taken | Visit, refinement: float = 1.0) -> None:
        context = self.context
        context.meter.step("adding modes")
        # The POD bounds a sum of squares over the groups that are judged apart, not their largest.
        inputs = snapshot.inputs
        apart = inputs.free * len(inputs.channels.frequencies) if inputs.channels else 0
        room = max(1.0, np.sqrt(apart) / 4)
        snapshot.enrich(budget.ENRICHMENT * context.resolution * room / refinement)

    def _refine(self, snapshot: Taken | Visit) -> None:
        """Add finer modes until the snapshot itself passes, and keep to that resolution."""
        for count in range(MOST_REFINEMENTS):
            if count:
                self._enrich(snapshot, REFINEMENT**count)
            if self.context.goal.share(self._errors(snapshot)) <= SEEN * self.share:
                self.context.resolution /= REFINEMENT**count
                return

    def _add_projected_data(self) -> None:
        operators = self.context.operators
        if operators.excitation.fixed and operators.system.t_end is not None:
            mass = operators.mass(operators.system.parameters.centre)
            if (fields := projected_data(operators, mass, mass @ self.space.fixed)) is None:
                self.context.corrects = False
            else:
                self.space.add(fields)

    def _special_points(self) -> Iterator[Array]:
        """The lowest and the highest corner, and the critical points."""
        context, sampler = self.context, self.context.sampler
        count = len(context.operators.system.parameters)
        if count == 0:
            modes = self.space.projection.modes
            errors = self.errors_seen(np.eye(modes), self.rom, self.space.basis())
            self.checks.append((modes, errors))
            return
        self._indicator = Indicator(context, self.space, int(sampler.effort**2 * CANDIDATES))
        self._passes = 0
        yield from sampler.corners(2)
        if sampler.effort == 1:  # otherwise corners are among the worst points, and count as those
            self._passes = 0
        for critical in sampler.extremes(CRITICAL_POINTS):
            # What is new at a critical point is new for all values of the other parameters.
            starts = critical.applied(np.vstack([sampler.corners(2), sampler.fresh(CANDIDATES)]))
            self._passes = 0
            for start in starts[: 1 if len(critical.columns) == count else None]:
                yield start
                if self._passes == CRITICAL_PASSES:
                    break
            self._passes = 0

    def _worst_point(self) -> Array | None:
        """In turn the worst point by residual and one unlike those seen; None after the passes."""
        context, sampler = self.context, self.context.sampler
        wanted = PASSES + sampler.decades // DECADES_PER_PASS + len(self.checks) // SOLVES_PER_PASS
        if self._indicator is None or self._passes >= wanted:
            return None
        worst = None if self._passes % 2 else self._indicator.pop_worst(self.rom)
        return sampler.novel(context.visited) if worst is None else worst
