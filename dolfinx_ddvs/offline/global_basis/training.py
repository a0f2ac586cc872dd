"""Training of the compact form: a greedy loop builds a rich space, which is then compressed."""

from __future__ import annotations

import logging
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import linalg

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.global_basis.certificate import Certificate
from dolfinx_ddvs.offline.global_basis.compression import Compression, compress
from dolfinx_ddvs.offline.global_basis.greedy import SEEN, PodGreedy
from dolfinx_ddvs.offline.residual import residual_sketch
from dolfinx_ddvs.offline.schedule import describe, worthwhile_ladders
from dolfinx_ddvs.offline.trained import INTERRUPTED, Trained
from dolfinx_ddvs.offline.truncation import Truncation
from dolfinx_ddvs.online.estimate import HierarchicalEstimator
from dolfinx_ddvs.online.reduced import Curve
from dolfinx_ddvs.online.system import ReducedSystem
from dolfinx_ddvs.system.basis import Basis

logger = logging.getLogger(__name__)

MOST_COMPRESSIONS = 3
VERIFIED = 2
"""The model's hardest points get full-order solves: the rich space is most in doubt there too. One
is enough if it passes with room to spare."""
SHARPNESS_POINTS = 3
SHARP, LOOSE, HOPELESS = 1.2, 5.0, 300.0
"""If the median bound is more than the second times the model's distance from the
rich one, the rich space grows to bring it to the first. Past the third, as with coefficients over
many decades, no affordable space would."""
GROWTH, MOST_RESIDUALS = 1.8, 1800
"""It may grow by this factor, until its modes times the terms are so many: the bound costs their
cube."""
USELESS = 100.0
"""A bound that grows with the window is dropped at this times both ``tol`` and the estimate."""
NEARLY = 1.1
"""A rich model may solve at a few shifts if that loosens its bound by less than this."""


class CompactTraining:
    """`grow`, then `finish`. After an interrupt of either, `so_far` still gives a model."""

    def __init__(self, context: Context, max_modes: int | None) -> None:
        self.context, self.max_modes = context, max_modes
        self.greedy = PodGreedy(context)
        self.obstacle = ""
        self._certificate = Certificate(context.operators)
        self._most = 0

    def grow(self, most_modes: int) -> bool:
        """Run the greedy loop, and return whether it ended within ``most_modes``."""
        self._most, self.obstacle = most_modes, ""
        if not self.greedy.run(most_modes):
            self.obstacle = (
                f"the solutions are too varied: {len(self.context.visited)} full solves gave "
                f"{self.greedy.space.projection.modes} modes and were still adding more"
            )
        return not self.obstacle

    def finish(self) -> Trained:
        """Compress the rich space, check the result, and prepare its error estimate."""
        context, greedy = self.context, self.greedy
        for attempt in range(MOST_COMPRESSIONS):
            compression = compress(context, greedy.space, self.max_modes)
            if self.obstacle or self._verified(compression.cut) or attempt == MOST_COMPRESSIONS - 1:
                break
            self.grow(self._most)
        trained = self._assemble(compression)
        if (
            context.goal.share(trained.errors) > 1
            and trained.rom.size - trained.rom.excitation.fixed == self.max_modes
        ):
            return replace(trained, obstacle=f"max_modes = {self.max_modes} was reached")
        return trained

    def _verified(self, cut: Truncation) -> bool:
        """Whether the rich space holds at the points where the model is worst."""
        context, greedy = self.context, self.greedy
        if context.sampler.effort < 1 and context.goal.share(greedy.errors) < SEEN * greedy.share:
            return True
        for point in islice(filter(context.is_new, cut.hardest), VERIFIED):
            passed, errors = greedy.visit(point), greedy.checks[-1][1]
            # A near miss is covered by the margin, and counts in the error that is reported.
            if not passed and context.goal.share(errors + cut.errors) > 1:
                return False
            if context.goal.share(errors) < SEEN * greedy.share:
                break
        return True

    def so_far(self) -> Trained | None:
        modes = self.greedy.space.projection.modes
        if not self.greedy.checks or not modes:
            return None
        none = np.zeros(len(self.context.goal.limits))
        kept = Compression(
            np.eye(modes), Truncation(min(modes, self.max_modes or modes), None, none)
        )
        return replace(self._assemble(kept, certify=False), obstacle=INTERRUPTED)

    def _assemble(self, compression: Compression, certify: bool = True) -> Trained:
        context, greedy, cut = self.context, self.greedy, compression.cut
        space, errors = greedy.space, greedy.errors
        count, most = (
            cut.index,
            min(len(compression.ordering), self.max_modes or space.projection.modes),
        )
        rom, basis, seen = self._checked(compression.ordering[:, :count], cut.schedule)
        # A snapshot that was no part of the compression may still want a few more modes.
        while (
            certify and count < most and context.goal.share(errors) < 1 < context.goal.share(seen)
        ):
            count = min(count + 1 + count // 10, most)
            rom, basis, seen = self._checked(compression.ordering[:, :count], None)
        if certify:
            self._enrich_for_bound(compression.ordering, rom)
        estimator = self._estimator(compression.ordering, rom, certify)
        sizes, checked = zip(*greedy.checks, strict=True)
        shown = context.goal.shown(context.goal.share(np.array(checked)))
        return Trained(
            form="compact",
            rom=replace(rom, spectrum=context.guarded_spectrum),
            basis=basis,
            estimator=estimator,
            errors=np.maximum(seen, cut.errors + errors) + context.time_errors,
            sizes=(
                f"{count} global modes ({space.projection.modes} for the error estimate)",
                *([describe(rom.schedule)] if rom.schedule else []),
            ),
            history=(Curve("greedy loop, on each new point", np.array(sizes), shown), *cut.history),
            obstacle=self.obstacle,
        )

    def _checked(self, own: Array, schedule: Schedule | None) -> tuple[ReducedSystem, Basis, Array]:
        """The model on the combinations ``own`` of the modes, and its errors on the snapshots."""
        context, space = self.context, self.greedy.space
        context.meter.step("checking against the full-order solves")
        own = np.pad(own, [(0, space.projection.modes - len(own)), (0, 0)])
        rom = space.projection.on(own).rom(context.spectrum, context.design.scales.fastest)
        rom, basis = (
            rom.with_schedule(schedule),
            Basis.dense(space.combined(own)),
        )
        return rom, basis, self.greedy.errors_seen(own, rom, basis)

    def _enrich_for_bound(self, ordering: Array, rom: ReducedSystem) -> None:
        """Enrich the rich space if its residual makes the bound loose, and that can be mended."""
        context, modes = self.context, self.greedy.space.projection.modes
        most = int(min(GROWTH * modes, MOST_RESIDUALS / (context.operators.terms.count - 1)))
        if context.goal.is_sharp or self.obstacle or self.max_modes:
            return
        if most <= modes or not len(context.operators.system.parameters):
            return
        if context.sampler.effort < 1:  # a bound is loose through the range of the coefficients
            return
        estimator, fields = self._hierarchy(ordering, rom)
        steps = dict.fromkeys(rom.excitation.signals.inputs, 1.0)
        with self._certificate.on_mesh(fields) as bound:
            if bound is None:
                return
            draws = context.sampler.even, context.sampler.fresh
            points = np.vstack([draw(SHARPNESS_POINTS) for draw in draws])
            proven, gaps = (
                np.array([each.estimate(rom, point, steps) for point in points])
                for each in (replace(estimator, bound=bound), estimator)
            )
        looseness = context.operators.layout.max(np.median(proven / np.maximum(gaps, 1e-300)))
        logger.info("The bound is %.1f times the distance from the rich model.", looseness)
        if LOOSE < looseness < HOPELESS:
            self.greedy.tighten(looseness / SHARP)
            self.greedy.run(most)

    def _hierarchy(
        self, ordering: Array, rom: ReducedSystem
    ) -> tuple[HierarchicalEstimator, Array]:
        """The distance from the rich model, and its fields. Modes that came after the ``ordering``
        go last."""
        context, space = self.context, self.greedy.space
        context.meter.stage("error estimate")
        if not context.full_order.iterates:  # the bound makes factors of its own
            context.full_order.release()
        ordering = linalg.block_diag(ordering, np.eye(space.projection.modes - len(ordering)))
        projection, scales = space.projection.on(ordering), context.design.scales
        fields = space.combined(ordering)
        norm = context.operators.field_norm(fields, context.floor, projection.gram.copy())
        rich, kept = projection.rom(context.spectrum, scales.fastest), np.arange(rom.size)
        rich = replace(rich, outputs=context.outputs_on(Basis.dense(fields)))
        estimator = HierarchicalEstimator(
            rich, kept, norm, scales, context.time_error, rounding=context.rounding
        )
        return estimator, fields

    def _estimator(
        self, ordering: Array, rom: ReducedSystem, certify: bool
    ) -> HierarchicalEstimator:
        """With a proven bound on the rich model's error if there is one, or else with a sketch."""
        context, (estimator, fields) = self.context, self._hierarchy(ordering, rom)
        bound = self._certificate.bound(fields) if certify else None
        certified = replace(estimator, bound=bound)
        if bound is not None and bound.rate > 0:
            return self._quickened(certified, rom)
        sketch = residual_sketch(context.full_order, Basis.dense(fields))
        estimator = replace(estimator, sketch=sketch)
        if bound is None:
            return estimator
        # With no coercivity the bound grows with the window, until it says less than the estimate.
        points = context.sampler.candidates(2 * SHARPNESS_POINTS)
        steps = dict.fromkeys(rom.excitation.signals.inputs, 1.0)
        proven, estimated = (
            max(each.estimate(rom, point, steps) for point in points)
            for each in (certified, estimator)
        )
        useful = min(1.0, USELESS * max(context.goal.tol, estimated))
        return certified if proven < useful else estimator

    def _quickened(
        self, estimator: HierarchicalEstimator, rom: ReducedSystem
    ) -> HierarchicalEstimator:
        """The bound holds for any trajectory of the rich modes, so a cheaper one will do."""
        context = self.context
        options = worthwhile_ladders(context, estimator.rom)
        points = context.sampler.candidates(2 * SHARPNESS_POINTS) if options else np.zeros((0, 0))
        limits = [NEARLY * estimator.estimate(rom, point, {}) for point in points]
        for quick in (replace(estimator, rom=each) for each in options):
            pairs = zip(points, limits, strict=True)
            loose = any(quick.estimate(rom, point, {}) > limit for point, limit in pairs)
            if not context.operators.layout.max(loose):
                return quick
        return estimator
