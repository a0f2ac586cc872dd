"""Training of the decomposed form: snapshots until local modes hold fresh ones, then a cut."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.offline.checks import (
    Candidate,
    Reference,
    WorstFirst,
    points_of,
    references,
    smallest_model,
)
from dolfinx_ddvs.offline.decomposed_space import DecomposedSpace, project
from dolfinx_ddvs.offline.local_modes import local_modes
from dolfinx_ddvs.offline.schedule import (
    TIME_SHARE,
    cheapest_schedule,
    converged_schedule,
    describe,
)
from dolfinx_ddvs.offline.snapshots import Snapshot, Snapshots
from dolfinx_ddvs.offline.trained import INTERRUPTED, Trained
from dolfinx_ddvs.online.estimate import RicherModel
from dolfinx_ddvs.online.reduced import Curve

RICH_SHARE = 1 / 4
"""The rich model must meet this share of ``tol`` on snapshots that it has not seen."""
MODES_SHARE = 0.45
"""The share for cutting modes, on the points that chose the cut."""
CHECK_SHARE = 0.65
"""The share for modes and frequencies together, on fresh points."""
FIRST_THRESHOLD = 0.05
"""The least importance of a mode, as a share of ``tol``, before errors say otherwise."""
TAIL = 10.0
"""Modes within this factor of the least importance show where a model is stretched."""
FIRST_SNAPSHOTS, FEWEST_FRESH, MOST_SNAPSHOTS = 6, 6, 200
SKETCHES_PER_PARAMETER, MOST_FIRST_SKETCHES = 6, 48
LANDMARKS = 8
POINTS = 32
MOST_ROUNDS = 5


def _cut(rich: DecomposedSpace, threshold: float) -> Candidate:
    keep = rich.importance >= threshold
    embedding = sparse.eye_array(len(keep), format="csc")[:, np.flatnonzero(keep)]
    return Candidate(rich.engine.select(keep), embedding, rich.gram)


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
        return np.array(
            [each.error(product, space.expand_modes, space.engine) for each in snapshots]
        )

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
        first = min(
            SKETCHES_PER_PARAMETER * len(snapshots.operators.system.parameters), MOST_FIRST_SKETCHES
        )
        for index in range(
            max(first - len(snapshots.sketches), min(len(snapshots.sketches) // 2, 2 * first))
        ):
            varied = first == MOST_FIRST_SKETCHES
            snapshots.sketch(
                sampler.random_corner() if varied and index % 2 else sampler.fresh(1)[0]
            )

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
            self._checks.append((rich.engine.size, errors.max()))
            self.rich = rich
            snapshots.report("local modes", rich.engine.size, errors.max())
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
        operators, spectrum, target = (
            snapshots.operators,
            snapshots.spectrum,
            RICH_SHARE * snapshots.tol,
        )
        snapshots.full_order.release()
        while True:
            modes = local_modes(
                operators, snapshots.taken + snapshots.sketches, spectrum.shift, self._threshold
            )
            rich = project(operators, modes, self._threshold, spectrum)
            del modes
            engine = converged_schedule(
                rich.engine, rich.gram, snapshots, np.array([s.point for s in hardest])
            )
            rich = replace(rich, engine=engine)
            seen = float(self._errors(rich, hardest).max())
            snapshots.report("local modes on known points", engine.size, seen)
            if seen <= target / 3 or not seen < before / 2:  # enough modes, or more do not help
                return rich, seen
            self._threshold *= float(np.clip(target / 6 / seen, 0.03, 0.3))
            before = seen

    def _suspects(self, rich: DecomposedSpace, count: int) -> Array:
        """New points at which the least important modes matter most: more may be missing there."""
        snapshots = self.snapshots
        drawn = snapshots.sampler.candidates(6 * count)
        points = [p for p in drawn if not any((p == s.point).all() for s in snapshots.taken)]
        tests = WorstFirst(references(rich.engine, rich.gram, snapshots.scenarios, points))
        tests.worst(_cut(rich, TAIL * self._threshold))
        return points_of(tests.hardest(count))

    def references(self, points: Array) -> list[Reference]:
        """The rich model at ``points``."""
        assert self.rich is not None
        return references(self.rich.engine, self.rich.gram, self.snapshots.scenarios, points)

    def finish(self) -> Trained:
        """Cut modes and frequencies as far as the tolerance allows, and check the result."""
        assert self.rich is not None
        rich, snapshots, levels = self.rich, self.snapshots, self._levels()
        tol, sampler = snapshots.tol, snapshots.sampler
        tests = WorstFirst(self.references(sampler.candidates(POINTS)))
        index, last = 0, len(levels) - 1
        failed: list[Array] = []
        for attempt in range(MOST_ROUNDS):
            index = smallest_model(
                lambda i: _cut(rich, levels[i]), tests, MODES_SHARE * tol, index, last
            )
            space, hardest = rich.above(levels[index]), points_of(tests.hardest(4))
            limit = TIME_SHARE * tol / 3**attempt
            points = np.vstack([hardest, sampler.candidates(POINTS // 4), *failed])
            engine = cheapest_schedule(space.engine, space.gram, snapshots, points, limit)
            model = replace(_cut(rich, levels[index]), engine=engine)
            fresh = WorstFirst(self.references(sampler.candidates(POINTS // 2)))
            error = fresh.worst(model)
            seeds = np.vstack([points_of(fresh.hardest(2)), hardest[:2]])
            fresh.add(self.references(sampler.near(seeds, POINTS // 4)))
            error = max(error, fresh.worst(model, most=POINTS // 4))
            snapshots.report("compression", engine.size, error)
            if error <= CHECK_SHARE * tol or (index == last and engine is space.engine):
                break
            tests.add(fresh.hardest(4))
            failed.append(points_of(fresh.hardest(4)))
        shown = levels[np.unique(np.linspace(0, index, 6).round().astype(int))]
        sizes = np.array([np.count_nonzero(rich.importance >= level) for level in shown])
        errors = [WorstFirst(tests.hardest(1)).worst(_cut(rich, level)) for level in shown]
        curve = Curve("compressed, at the hardest point", sizes, np.array(errors))
        keep = rich.importance >= levels[index]
        trained = self._assemble(replace(space, engine=engine), keep, error, (curve,))
        if trained.error > tol and self.max_modes and not keep.all() and index == last:
            return replace(trained, obstacle=f"max_modes = {self.max_modes} was reached")
        return trained

    def so_far(self) -> Trained | None:
        if self.rich is None:
            return None
        level = self._levels()[-1]
        trained = self._assemble(self.rich.above(level), self.rich.importance >= level, 0.0, ())
        return replace(trained, obstacle=INTERRUPTED)

    def _levels(self) -> Array:
        """Falling thresholds of importance, each of which keeps a few percent more modes."""
        assert self.rich is not None
        importance = np.sort(self.rich.importance[np.isfinite(self.rich.importance)])[::-1]
        most = min(len(importance), self.max_modes or len(importance))
        if most == 0:
            return np.array([np.inf])
        return importance[
            np.unique(np.geomspace(max(1, most / 32), most, 100).round()).astype(int) - 1
        ]

    def _assemble(
        self, space: DecomposedSpace, keep: Array, error: float, curves: tuple[Curve, ...]
    ) -> Trained:
        assert self.rich is not None
        snapshots, rich = self.snapshots, self.rich
        floor = self._checks[-1][1] + snapshots.time_error
        seen = self._errors(space, snapshots.taken[-2 * FEWEST_FRESH :]).max()
        sizes, errors = np.array(self._checks).T
        scales = snapshots.scenarios.scales
        return Trained(
            form="decomposed",
            engine=replace(space.engine, spectrum=snapshots.guarded_spectrum),
            basis=space.basis,
            estimator=RicherModel(rich.engine, np.flatnonzero(keep), rich.gram, scales, floor),
            error=float(max(seen + snapshots.time_error, error + floor)),
            sizes=self._sizes(space),
            history=(Curve("local modes, on new points", sizes, errors), *curves),
            obstacle=self.obstacle,
        )

    def _sizes(self, space: DecomposedSpace) -> tuple[str, ...]:
        groups, engine = self.snapshots.operators.system.partition.groups, space.engine
        counts = np.bincount(space.group[space.group >= 0], minlength=len(groups))
        kinds = np.minimum([len(parts) for parts in groups], 3)
        names = {1: "interiors", 2: "faces", 3: "cross points and edges"}
        lines = [f"{counts.sum()} local modes"]
        for kind in np.unique(kinds):
            own = counts[kinds == kind]
            lines.append(
                f"{own.sum()} in {len(own)} {names[kind]}, {own.min()} to {own.max()} each"
            )
        if engine.excitation.signals.t_end is not None:
            lines.append(describe(engine.schedule))
        return tuple(lines)
