"""Training of the decomposed form: snapshots until local modes hold fresh ones, then a cut."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.offline.checks import WorstFirst, points_of, references
from dolfinx_ddvs.offline.local_basis.cut import Cut, candidate, cut, thresholds
from dolfinx_ddvs.offline.local_basis.local_modes import local_modes
from dolfinx_ddvs.offline.local_basis.space import DecomposedSpace, project
from dolfinx_ddvs.offline.schedule import converged_schedule, describe
from dolfinx_ddvs.offline.snapshots import Snapshot, Snapshots
from dolfinx_ddvs.offline.trained import INTERRUPTED, Trained
from dolfinx_ddvs.online.estimate import HierarchicalEstimator
from dolfinx_ddvs.online.reduced import Curve

RICH_SHARE = 1 / 4
"""The rich model must meet this share of ``tol`` on snapshots that it has not seen."""
FIRST_THRESHOLD = 0.05
"""The least importance of a mode, as a share of ``tol``, before errors say otherwise."""
TAIL = 10.0
"""Modes within this factor of the least importance show where a model is stretched."""
FIRST_SNAPSHOTS, FEWEST_FRESH, MOST_SNAPSHOTS = 6, 6, 200
SKETCHES_PER_PARAMETER, MOST_FIRST_SKETCHES = 6, 48
"""A cross point of four subdomains has 16 mixes of extremes; 48 sketches show most of them."""
LANDMARKS = 8


class DecomposedTraining:
    """`grow`, then `finish`. After an interrupt of either, `so_far` still gives a model."""

    def __init__(self, snapshots: Snapshots, max_modes: int | None) -> None:
        self.snapshots = snapshots
        self.max_modes = max_modes
        self.rich: DecomposedSpace | None = None
        self.obstacle = ""
        self._landmarks = [
            each.applied(snapshots.sampler.fresh(1)[0])
            for each in snapshots.sampler.extremes(LANDMARKS)
        ]
        self._threshold = FIRST_THRESHOLD * snapshots.tol
        self._checks: list[tuple[int, float]] = []

    def _errors(self, space: DecomposedSpace, snapshots: list[Snapshot]) -> Array:
        product = self.snapshots.operators.product
        return np.array([each.error(product, space.expand_modes, space.rom) for each in snapshots])

    def _take(self, count: int) -> list[Snapshot]:
        """Corners, which are the hardest, in turn with other points."""
        snapshots, sampler = self.snapshots, self.snapshots.sampler
        parameters = len(snapshots.operators.system.parameters)
        extremes = [*sampler.corners(2), *self._landmarks]
        found = []
        for _ in range(count if parameters else 1):
            unseen = [p for p in extremes if not any((p == s.point).all() for s in snapshots.taken)]
            if len(snapshots.taken) % 2 or parameters == 0:
                point = sampler.novel([each.point for each in snapshots.taken])
            else:
                point = unseen[0] if unseen else sampler.random_corner()
            found.append(snapshots.take(point))
        return found

    def _sketch(self) -> None:
        """Each cross point must see many mixes of its neighbours, which cheap solves show too."""
        snapshots, sampler = self.snapshots, self.snapshots.sampler
        wanted = SKETCHES_PER_PARAMETER * len(snapshots.operators.system.parameters)
        first, done = min(wanted, MOST_FIRST_SKETCHES), len(snapshots.sketches)
        for index in range(max(first - done, min(done // 2, 2 * first))):
            corner = index % 2 and wanted >= MOST_FIRST_SKETCHES  # few corners would repeat
            snapshots.sketch(sampler.random_corner() if corner else sampler.fresh(1)[0])

    def grow(self) -> None:
        snapshots = self.snapshots
        target = RICH_SHARE * snapshots.tol
        if len(snapshots.taken) < FIRST_SNAPSHOTS:
            self._take(FIRST_SNAPSHOTS + 2 * len(self._landmarks) - len(snapshots.taken))
        hardest = snapshots.taken[-2:]
        while True:
            self._sketch()
            rich, seen = self._build(hardest)
            count = max(FEWEST_FRESH, len(snapshots.taken) // 4)
            fresh = self._take(count // 2)
            fresh += [snapshots.take(point) for point in self._suspects(rich, count - count // 2)]
            errors = self._errors(rich, fresh)
            self._checks.append((rich.rom.size, errors.max()))
            self.rich = rich
            snapshots.report("local modes", rich.rom.size, errors.max())
            hardest = [fresh[index] for index in np.argsort(errors)[-2:]]
            if seen > snapshots.tol or len(snapshots.taken) >= MOST_SNAPSHOTS:
                self.obstacle = f"local modes from {snapshots.solves} full solves fell short"
                return
            # In the second case rounding, not a lack of snapshots, sets the error.
            if errors.max() <= target or (seen > target / 3 and errors.max() < 3 * seen):
                break
        del rich
        # The points of the check now add to the modes, which leaves a margin under its figure.
        self.rich = self._build(hardest)[0]

    def _build(self, hardest: list[Snapshot]) -> tuple[DecomposedSpace, float]:
        """The rich model from all snapshots, and its error on the ``hardest`` of them."""
        snapshots, before = self.snapshots, np.inf
        operators, spectrum = snapshots.operators, snapshots.spectrum
        target, points = RICH_SHARE * snapshots.tol, np.array([each.point for each in hardest])
        snapshots.full_order.release()
        while True:
            material = snapshots.taken + snapshots.sketches
            modes = local_modes(operators, material, spectrum.shift, self._threshold)
            rich = project(operators, modes, self._threshold, spectrum)
            del modes
            rom = converged_schedule(rich.rom, rich.gram, snapshots, points)
            rich = replace(rich, rom=rom)
            seen = float(self._errors(rich, hardest).max())
            snapshots.report("local modes on known points", rom.size, seen)
            if seen <= target / 3 or not seen < before / 2:  # enough modes, or more do not help
                return rich, seen
            self._threshold *= float(np.clip(target / 6 / seen, 0.03, 0.3))
            before = seen

    def _suspects(self, rich: DecomposedSpace, count: int) -> Array:
        """New points at which the least important modes matter most: more may be missing there."""
        snapshots = self.snapshots
        drawn = snapshots.sampler.candidates(6 * count)
        points = [p for p in drawn if not any((p == s.point).all() for s in snapshots.taken)]
        tests = WorstFirst(references(rich.rom, rich.gram, snapshots.scenarios, points))
        tests.worst(candidate(rich, TAIL * self._threshold))
        return points_of(tests.hardest(count))

    def finish(self) -> Trained:
        """Cut modes and frequencies as far as the tolerance allows, and check the result."""
        assert self.rich is not None
        chosen = cut(self.snapshots, self.rich, self.max_modes)
        trained = self._assemble(self.rich, chosen)
        if trained.error > self.snapshots.tol and chosen.capped:
            return replace(trained, obstacle=f"max_modes = {self.max_modes} was reached")
        return trained

    def so_far(self) -> Trained | None:
        if self.rich is None:
            return None
        whole = Cut(thresholds(self.rich, self.max_modes)[-1], self.rich.rom.schedule)
        return replace(self._assemble(self.rich, whole), obstacle=INTERRUPTED)

    def _assemble(self, rich: DecomposedSpace, chosen: Cut) -> Trained:
        snapshots, space = self.snapshots, rich.above(chosen.threshold)
        space = replace(space, rom=space.rom.with_schedule(chosen.schedule))
        kept = np.flatnonzero(rich.importance >= chosen.threshold)
        floor = self._checks[-1][1] + snapshots.time_error
        seen = self._errors(space, snapshots.taken[-2 * FEWEST_FRESH :]).max()
        sizes, errors = np.array(self._checks).T
        return Trained(
            form="decomposed",
            rom=replace(space.rom, spectrum=snapshots.guarded_spectrum),
            basis=space.basis,
            estimator=HierarchicalEstimator(
                rich.rom, kept, rich.gram, snapshots.scenarios.scales, floor
            ),
            error=float(max(seen + snapshots.time_error, chosen.error + floor)),
            sizes=self._sizes(space),
            history=(Curve("local modes, on new points", sizes, errors), *chosen.history),
            obstacle=self.obstacle,
        )

    def _sizes(self, space: DecomposedSpace) -> tuple[str, ...]:
        groups, rom = self.snapshots.operators.system.partition.groups, space.rom
        counts = np.bincount(space.group[space.group >= 0], minlength=len(groups))
        kinds = np.minimum([len(parts) for parts in groups], 3)
        names = {1: "interior", 2: "face", 3: "cross point or edge"}
        lines = [f"{counts.sum()} local modes"]
        for kind in np.unique(kinds):
            own = counts[kinds == kind]
            span = f"{own.min()} to {own.max()}" if np.ptp(own) else own.min()
            lines.append(f"{span} for each {names[kind]} ({len(own)} of those)")
        if rom.excitation.signals.t_end is not None:
            lines.append(describe(rom.schedule))
        return tuple(lines)
