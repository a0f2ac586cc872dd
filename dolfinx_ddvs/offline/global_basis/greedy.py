"""Training of the compact form: a greedy loop builds a rich space, which is then compressed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.solver import SingularError
from dolfinx_ddvs.offline.global_basis.certificate import residual_bound
from dolfinx_ddvs.offline.global_basis.compression import Compression, compress
from dolfinx_ddvs.offline.global_basis.indicator import Indicator
from dolfinx_ddvs.offline.global_basis.space import GlobalSpace
from dolfinx_ddvs.offline.schedule import describe
from dolfinx_ddvs.offline.snapshots import Snapshot, Snapshots
from dolfinx_ddvs.offline.trained import INTERRUPTED, Trained
from dolfinx_ddvs.online.bound import ResidualBound
from dolfinx_ddvs.online.compact import CompactSystem
from dolfinx_ddvs.online.estimate import HierarchicalEstimator
from dolfinx_ddvs.online.reduced import Curve
from dolfinx_ddvs.system.basis import Basis

RICH_SHARE = 1 / 8
"""The rich space must meet this share of ``tol`` on points that it has not seen."""
ENRICHMENT_SHARE = 1 / 100
"""A snapshot that has been seen is held to this share, so that its neighbours pass too."""
PASSES = 4
"""Unseen points in a row, half of them the worst by residual, that end the greedy loop."""
EVERY_CORNER = 8
"""Up to this many corners, each gets a full-order solve. Of more, the worst by residual do."""
LANDMARKS, LANDMARK_PASSES = 8, 2
DECADES_PER_PASS = 3
"""A coefficient that spans many decades has many regimes, so it must pass more often."""
CANDIDATES = 384
MOST_SNAPSHOTS = 600


def _certified(
    estimator: HierarchicalEstimator, rom: CompactSystem, bound: ResidualBound | None, centre: Array
) -> HierarchicalEstimator:
    """With no coercivity the bound grows with the window, until it says less than the estimate."""
    certified = replace(estimator, bound=bound)
    if bound is not None and bound.rate == 0:
        steps = dict.fromkeys(rom.excitation.signals.inputs, 1.0)
        proven, estimated = (each.estimate(rom, centre, steps) for each in (certified, estimator))
        if not proven < 1 + estimated:
            return estimator
    return certified


class CompactTraining:
    """`grow`, then `finish`. After an interrupt of either, `so_far` still gives a model."""

    def __init__(self, snapshots: Snapshots, max_modes: int | None) -> None:
        self.snapshots = snapshots
        self.max_modes = max_modes
        self.space = GlobalSpace(snapshots.operators)
        self.obstacle = ""
        self._checks: list[tuple[int, float]] = []
        self._passes = 0
        self._points: Iterator[Array] | None = None

    def _rom(self) -> CompactSystem:
        snapshots = self.snapshots
        return self.space.projection.rom(snapshots.spectrum, snapshots.scenarios.scales.fastest)

    def _error(self, rom: CompactSystem, modes: Array, snapshot: Snapshot) -> float:
        return snapshot.error(self.snapshots.operators.product, modes.__matmul__, rom)

    def grow(self, most_modes: int) -> bool:
        """Run the greedy loop, and return whether it ended within ``most_modes``."""
        snapshots = self.snapshots
        if self._points is None:
            if not snapshots.taken:
                snapshots.take(snapshots.operators.system.parameters.centre)
            self._add_projected_data()
            self.learn_known()
            self._points = self._choose_points()
        self.obstacle = ""
        while self.space.projection.modes <= most_modes and len(snapshots.taken) < MOST_SNAPSHOTS:
            point = next(self._points, None)
            if point is None:
                return True
            self._learn(snapshots.take(point))
        self.obstacle = (
            f"the solutions are too varied: {len(snapshots.taken)} full solves gave "
            f"{self.space.projection.modes} modes and were still adding more"
        )
        return False

    def learn_known(self) -> None:
        """Add what the snapshots that have been taken already hold."""
        for snapshot in self.snapshots.taken:
            self._learn(snapshot)

    def _add_projected_data(self) -> None:
        """What a jump of the data does at once, which no time after the jump shows."""
        operators = self.snapshots.operators
        if operators.excitation.fixed and operators.system.t_end is not None:
            mass = operators.mass(operators.system.parameters.centre)
            try:
                solver = operators.solver(mass, operators.free & (operators.row_sizes(mass) > 0))
            except SingularError:
                return
            self.space.add(solver.solve(mass @ self.space.fixed))
            solver.destroy()

    def _learn(self, snapshot: Snapshot) -> None:
        """Check the space on a snapshot, then add what it lacks."""
        tol, modes = self.snapshots.tol, self.space.projection.modes
        error = self._error(self._rom(), self.space.modes, snapshot)
        self.space.enrich(snapshot, self.snapshots.spectrum.shift, ENRICHMENT_SHARE * tol)
        # With nothing left to add, the error is rounding or instability, and the end reports it.
        passed = error <= RICH_SHARE * tol or self.space.projection.modes == modes
        self._passes = self._passes + 1 if passed else 0
        self._checks.append((modes, error))
        self.snapshots.report("greedy", modes, error)

    def _choose_points(self) -> Iterator[Array]:
        snapshots, sampler = self.snapshots, self.snapshots.sampler
        count = len(snapshots.operators.system.parameters)
        if count == 0:
            error = self._error(self._rom(), self.space.modes, snapshots.taken[0])
            self._checks.append((self.space.projection.modes, error))
            return
        indicator = Indicator(snapshots, self.space, sampler.candidates(CANDIDATES))
        for corner in sampler.corners(EVERY_CORNER)[: None if 2**count <= EVERY_CORNER else 2]:
            indicator.discard(corner)
            yield corner
        for landmark in sampler.extremes(LANDMARKS):
            # What is new at a landmark is new for all values of the other parameters.
            starts = landmark.applied(np.vstack([sampler.corners(2), sampler.fresh(CANDIDATES)]))
            self._passes = 0
            for start in starts[: 1 if len(landmark.columns) == count else None]:
                yield start
                if self._passes == LANDMARK_PASSES:
                    break
        self._passes = 0
        while self._passes < PASSES + sampler.decades // DECADES_PER_PASS:
            worst = None if self._passes % 2 else indicator.pop_worst(self._rom())
            known = [each.point for each in snapshots.taken]
            yield sampler.novel(known) if worst is None else worst

    @property
    def _rich_error(self) -> float:
        """The rich space's largest error on the last points that it had not seen."""
        varied = len(self.snapshots.operators.system.parameters) > 0
        count = max(self._passes, PASSES) if varied else 1
        return max(error for _, error in self._checks[-count:])

    def finish(self) -> Trained:
        """Compress the rich space, check the result, and prepare its error estimate."""
        snapshots = self.snapshots
        compression = compress(snapshots, self.space.projection, self.max_modes)
        trained = self._assemble(compression, certify=True)
        if trained.error > snapshots.tol and compression.modes == self.max_modes:
            return replace(trained, obstacle=f"max_modes = {self.max_modes} was reached")
        return trained

    def so_far(self) -> Trained | None:
        if not self._checks or not self.space.projection.modes:
            return None
        modes = self.space.projection.modes
        kept = Compression(np.eye(modes), min(modes, self.max_modes or modes))
        return replace(self._assemble(kept, certify=False), obstacle=INTERRUPTED)

    def _assemble(self, compression: Compression, certify: bool) -> Trained:
        snapshots, operators = self.snapshots, self.snapshots.operators
        scales, count = snapshots.scenarios.scales, compression.modes
        projection = self.space.projection.on(compression.ordering)
        rich = projection.rom(snapshots.spectrum, scales.fastest)
        rom = rich.leading(count).with_schedule(compression.schedule)
        fields = np.hstack([self.space.fixed, self.space.modes @ compression.ordering])
        modes = np.ascontiguousarray(fields[:, operators.excitation.fixed : rom.size])
        seen = max(self._error(rom, modes, snapshot) for snapshot in snapshots.taken)
        floor = self._rich_error + snapshots.time_error
        estimator = HierarchicalEstimator(rich, np.arange(rom.size), projection.gram, scales, floor)
        if certify:
            snapshots.report("error bound", count, compression.error)
            snapshots.full_order.release()
            bound = residual_bound(operators, fields)
            estimator = _certified(estimator, rom, bound, operators.system.parameters.centre)
        sizes, errors = np.array(self._checks).T
        return Trained(
            form="compact",
            rom=replace(rom, spectrum=snapshots.guarded_spectrum),
            basis=Basis.dense(fields[:, : rom.size]),
            estimator=estimator,
            error=max(seen + snapshots.time_error, compression.error + floor),
            sizes=(
                f"{count} global modes ({rich.modes} for the error estimate)",
                *([describe(rom.schedule)] if rom.schedule else []),
            ),
            history=(Curve("greedy loop, on each new point", sizes, errors), *compression.history),
            obstacle=self.obstacle,
        )
