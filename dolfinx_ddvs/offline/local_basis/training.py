"""Training of the decomposed form: snapshots until local modes hold fresh ones, then a cut."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.offline import budget
from dolfinx_ddvs.offline.checks import LinearMeasure, Reference, points_of
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.local_basis.conservation import holding
from dolfinx_ddvs.offline.local_basis.local_modes import Interiors, local_modes
from dolfinx_ddvs.offline.local_basis.space import DecomposedSpace, project
from dolfinx_ddvs.offline.residual import residual_sketch
from dolfinx_ddvs.offline.schedule import converged_schedule, describe, online_cost
from dolfinx_ddvs.offline.search import Candidate, WorstFirst
from dolfinx_ddvs.offline.snapshots import Snapshot
from dolfinx_ddvs.offline.trained import INTERRUPTED, Trained
from dolfinx_ddvs.offline.truncation import Family, Truncation, truncate
from dolfinx_ddvs.online.estimate import HierarchicalEstimator
from dolfinx_ddvs.online.reduced import Curve

FORM = "decomposed"
POINTS = 32
"""The rich model's solutions that choose the cut. Each is far dearer than a compact model's."""
FEWER_POINTS, DEAR, ALIKE = 12, 0.02, 1.5
"""So many do for a model whose solve takes the second number of seconds, if the largest error at
many points is within the third factor of their upper quartile. Errors that are sums over hundreds
of subdomains hardly differ."""
ROUGH_STEPS = 5
"""Solves at the lowest shift, for solutions that are only ranked."""
KEPT_FACTORS = 100_000
"""Up to so many unknowns, the factorizations stay in memory while modes are built."""
FIRST_THRESHOLD = 0.05
"""The least importance of a mode, as a share of the resolution, before errors say otherwise."""
TAIL = 10.0
"""Modes within this factor of the least importance show where a model is stretched."""
FIRST_SNAPSHOTS, FEWEST_FRESH, MOST_SNAPSHOTS = 6, 6, 200
"""Converged solves: before the first model, to check each one, and before training gives up."""
SKETCHES_PER_PARAMETER, MOST_FIRST_SKETCHES = 6, 48
"""A cross point of four subdomains has 16 mixes of extremes; 48 sketches show most of them."""
CRITICAL_POINTS = 8
ROOM = 1 / 4
"""A check that takes no more of its share than this leaves margin enough as it is."""


class DecomposedTraining:
    """`grow`, then `finish`. After an interrupt of either, `so_far` still gives a model."""

    def __init__(self, context: Context, max_modes: int | None) -> None:
        self.context = context
        self.max_modes = max_modes
        self.rich: DecomposedSpace | None = None
        self.obstacle = ""
        self._critical = [
            each.applied(context.sampler.fresh(1)[0])
            for each in context.sampler.extremes(CRITICAL_POINTS)
        ]
        self._threshold = FIRST_THRESHOLD * context.resolution
        fields, groups = context.conserved.fields, context.operators.system.partition.groups
        affordable = max_modes is None or fields.shape[1] * len(groups) <= max_modes
        self._conserved = fields if affordable else fields[:, :0]
        self._points = POINTS
        self._interiors: Interiors | None = None
        self._checks: list[tuple[int, Array]] = []

    def _errors(self, space: DecomposedSpace, snapshots: list[Snapshot]) -> Array:
        operators = self.context.operators
        return np.array([each.errors(operators, space.basis, space.rom) for each in snapshots])

    def _take(self, count: int) -> list[Snapshot]:
        """Corners, which are the hardest, in turn with other points."""
        context, sampler = self.context, self.context.sampler
        parameters = len(context.operators.system.parameters)
        extremes = [*sampler.corners(2), *self._critical]
        found = []
        for _ in range(count if parameters else 1):
            unseen = [point for point in extremes if context.is_new(point)]
            if len(context.taken) % 2 or parameters == 0:
                point = sampler.novel([each.point for each in context.taken])
            else:
                point = unseen[0] if unseen else sampler.random_corner()
            found.append(context.take(point))
        return found

    def _sketch(self) -> None:
        """Each cross point must see many mixes of its neighbours, which cheap solves show too."""
        context, sampler = self.context, self.context.sampler
        wanted = SKETCHES_PER_PARAMETER * len(context.operators.system.parameters)
        first, done = min(wanted, MOST_FIRST_SKETCHES), len(context.sketches)
        for index in range(max(first - done, min(done // 2, 2 * first))):
            corner = index % 2 and wanted >= MOST_FIRST_SKETCHES  # few corners would repeat
            context.sketch(sampler.random_corner() if corner else sampler.fresh(1)[0])

    def grow(self) -> None:
        try:
            self._grow()
        finally:
            self._release()

    def _release(self) -> None:
        if self._interiors is not None:
            self._interiors.release()
            self._interiors = None

    def _grow(self) -> None:
        context, target = self.context, budget.RICH[FORM]
        if len(context.taken) < FIRST_SNAPSHOTS:
            self._take(FIRST_SNAPSHOTS + 2 * len(self._critical) - len(context.taken))
        hardest = context.taken[-2:]
        while True:
            self._sketch()
            rich, seen = self._build(hardest)
            count = max(FEWEST_FRESH, len(context.taken) // 4)
            fresh = self._take(count // 2)
            fresh += [context.take(point) for point in self._suspects(rich, count - count // 2)]
            errors = self._errors(rich, fresh)
            shares = context.goal.share(errors)
            self._checks.append((rich.rom.size, errors.max(axis=0)))
            self.rich = rich
            context.report("local modes", rich.rom.size, shares.max())
            hardest = [fresh[index] for index in np.argsort(shares)[-2:]]
            if seen > 1 or len(context.taken) >= MOST_SNAPSHOTS:
                self.obstacle = (
                    f"local modes from {context.solves} full solves fell short, where global "
                    'ones, with form="compact", may not'
                )
                return
            if shares.max() <= ROOM * target:
                return
            # In the second case rounding, not a lack of snapshots, sets the error.
            if shares.max() <= target or (seen > target / 3 and shares.max() < 3 * seen):
                break
        del rich
        # The points of the check now add to the modes, which leaves a margin under its figure.
        self.rich = self._build(hardest)[0]

    def _build(self, hardest: list[Snapshot]) -> tuple[DecomposedSpace, float]:
        """The rich model from all snapshots, and its share of the goal on the ``hardest``."""
        context, before = self.context, np.inf
        operators, spectrum, target = context.operators, context.spectrum, budget.RICH[FORM]
        if operators.layout.global_size > KEPT_FACTORS:
            context.full_order.release()
        if self._interiors is None or self._interiors.shift != spectrum.shift:
            self._release()
            self._interiors = Interiors(operators, spectrum.shift)
        while True:
            context.meter.step("building local modes")
            material = [*map(context.material, context.taken), *context.sketches]
            modes = local_modes(self._interiors, material, self._threshold)
            modes = holding(operators, modes, self._conserved)
            rich = project(operators, modes, self._threshold, spectrum, self._conserved)
            del modes
            whole = _candidate(rich, self.measure(rich), 0.0)
            schedule = converged_schedule(context, whole, [each.point for each in hardest])
            rich = replace(rich, rom=rich.rom.with_schedule(schedule or rich.rom.schedule))
            seen = float(context.goal.share(self._errors(rich, hardest)).max())
            context.report("local modes on known points", rich.rom.size, seen)
            if seen <= target / 3 or not seen < before / 2:  # enough modes, or more do not help
                return rich, seen
            self._threshold *= float(np.clip(target / 6 / seen, 0.03, 0.3))
            before = seen

    def measure(self, rich: DecomposedSpace) -> LinearMeasure:
        return self.context.measure(rich.norm, rich.basis)

    def _suspects(self, rich: DecomposedSpace, count: int) -> list[Array]:
        """New points at which the least important modes matter most: more may be missing there."""
        context, measure = self.context, self.measure(rich)
        points = filter(context.is_new, context.sampler.candidates(6 * count))
        dear = online_cost(rich.rom) > DEAR
        if dear and context.design.scales.fastest is not None:
            rough = Schedule(np.array([context.spectrum.shift]), ROUGH_STEPS)
            rich = replace(rich, rom=rich.rom.with_schedule(rough))
        tests = WorstFirst(measure.references(rich.rom, context.design, points))
        worst = tests.worst(_candidate(rich, measure, TAIL * self._threshold))
        upper = np.quantile(tests.shares, 0.75, method="nearest") if len(tests.shares) else 0.0
        alike = len(tests.shares) > FEWER_POINTS and worst < ALIKE * upper
        self._points = FEWER_POINTS if dear and alike else POINTS
        return points_of(tests.hardest(count))

    def finish(self) -> Trained:
        """Cut modes and shifts as far as the goal allows, and check the result."""
        assert self.rich is not None
        context, rich, measure = self.context, self.rich, self.measure(self.rich)
        levels = _thresholds(rich, self.max_modes)

        def references(points: list[Array]) -> list[Reference]:
            context.meter.step("solving the rich model")
            return measure.references(rich.rom, context.design, points)

        def model(index: int) -> Candidate:
            context.meter.step("trying a cut")
            return _candidate(rich, measure, levels[index])

        family = Family(FORM, model, 0, len(levels) - 1, references, self._points)
        tests = WorstFirst(references([*context.sampler.candidates(self._points)]))
        cut = truncate(context, family, tests)
        trained = self._assemble(rich, levels[cut.index], cut)
        capped = cut.index == family.last and trained.rom.size < rich.rom.size
        if context.goal.share(trained.errors) > 1 and capped:
            return replace(trained, obstacle=f"max_modes = {self.max_modes} was reached")
        return trained

    def so_far(self) -> Trained | None:
        if self.rich is None:
            return None
        whole = Truncation(0, self.rich.rom.schedule, np.zeros(len(self.context.goal.limits)))
        trained = self._assemble(self.rich, _thresholds(self.rich, self.max_modes)[-1], whole)
        return replace(trained, obstacle=INTERRUPTED)

    def _assemble(self, rich: DecomposedSpace, threshold: float, cut: Truncation) -> Trained:
        context, space = self.context, rich.above(threshold)
        space = replace(space, rom=space.rom.with_schedule(cut.schedule or rich.rom.schedule))
        seen = self._errors(space, context.taken[-2 * FEWEST_FRESH :]).max(axis=0)
        sizes, checked = zip(*self._checks, strict=True)
        shown = context.goal.shown(context.goal.share(np.array(checked)))
        norm = replace(rich.norm, floor=context.floor)
        # A model that is its own rich one has no gap to scale the residual by.
        own_error = checked[-1][0] if space.rom.size == rich.rom.size else 0.0
        estimator = HierarchicalEstimator(
            replace(rich.rom, outputs=context.outputs_on(rich.basis)),
            np.flatnonzero(rich.importance >= threshold),
            norm,
            context.design.scales,
            context.time_error + float(own_error),
            sketch=residual_sketch(context.full_order, rich.basis),
            rounding=context.rounding,
        )
        return Trained(
            form=FORM,
            rom=replace(space.rom, spectrum=context.guarded_spectrum),
            basis=space.basis,
            estimator=estimator,
            errors=np.maximum(seen, cut.errors + checked[-1]) + context.time_errors,
            sizes=self._sizes(space),
            history=(Curve("local modes, on new points", np.array(sizes), shown), *cut.history),
            obstacle=self.obstacle,
        )

    def _sizes(self, space: DecomposedSpace) -> tuple[str, ...]:
        groups, rom = self.context.operators.system.partition.groups, space.rom
        counts = np.bincount(space.group[space.group >= 0], minlength=len(groups))
        kinds = np.minimum([len(parts) for parts in groups], 3)
        names = {1: "interior", 2: "face", 3: "cross point or edge"}
        lines = [f"{counts.sum()} local modes"]
        for kind in np.unique(kinds):
            own = counts[kinds == kind]
            span = f"{own.min()} to {own.max()}" if np.ptp(own) else own.min()
            lines.append(f"{span} for each {names[kind]} ({len(own)} of those)")
        if rom.excitation.signals.t_end is not None and rom.schedule:
            lines.append(describe(rom.schedule))
        return tuple(lines)


def _candidate(rich: DecomposedSpace, measure: LinearMeasure, threshold: float) -> Candidate:
    keep = rich.importance >= threshold
    embedding = sparse.eye_array(len(keep), format="csc")[:, np.flatnonzero(keep)]
    return Candidate(rich.rom if keep.all() else rich.rom.select(keep), embedding, measure)


def _thresholds(rich: DecomposedSpace, max_modes: int | None) -> Array:
    """Falling levels of importance, each of which keeps a few percent more modes."""
    importance = np.sort(rich.importance[np.isfinite(rich.importance)])[::-1]
    forced = int(np.count_nonzero(rich.group >= 0)) - len(importance)
    most = len(importance) if max_modes is None else min(len(importance), max_modes - forced)
    if most <= 0:
        return np.array([np.inf])
    counts = np.unique(np.geomspace(max(1, most / 32), most, 100).round()).astype(int)
    return importance[counts - 1]
