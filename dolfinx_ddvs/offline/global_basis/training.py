"""Training of the compact form: a greedy loop builds a rich space, which is then compressed."""

from __future__ import annotations

import logging
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import linalg

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.global_basis.certificate import residual_bound
from dolfinx_ddvs.offline.global_basis.compression import Compression, compress
from dolfinx_ddvs.offline.global_basis.greedy import SEEN, Greedy
from dolfinx_ddvs.offline.residual import residual_sketch
from dolfinx_ddvs.offline.schedule import describe
from dolfinx_ddvs.offline.trained import INTERRUPTED, Trained
from dolfinx_ddvs.offline.truncation import Truncation
from dolfinx_ddvs.online.compact import CompactSystem
from dolfinx_ddvs.online.estimate import HierarchicalEstimator
from dolfinx_ddvs.online.reduced import Curve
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
"""It may grow by this factor, if its modes times the terms are so few: the bound costs their
cube."""


class CompactTraining:
    """`grow`, then `finish`. After an interrupt of either, `so_far` still gives a model."""

    def __init__(self, context: Context, max_modes: int | None) -> None:
        self.context, self.max_modes = context, max_modes
        self.greedy = Greedy(context)
        self.obstacle = ""
        self._most = 0

    def grow(self, most_modes: int) -> bool:
        """Run the greedy loop, and return whether it ended within ``most_modes``."""
        self._most, self.obstacle = most_modes, ""
        if not self.greedy.run(most_modes):
            self.obstacle = (
                f"the solutions are too varied: {len(self.context.taken)} full solves gave "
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
        estimator = self._estimator(compression.ordering, rom, certify)
        if self._enriched_for_bound(estimator, rom):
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

    def _checked(self, own: Array, schedule: Schedule | None) -> tuple[CompactSystem, Basis, Array]:
        """The model on the combinations ``own`` of the modes, and its errors on the snapshots."""
        context, space = self.context, self.greedy.space
        context.meter.step("checking against the full-order solves")
        own = np.pad(own, [(0, space.projection.modes - len(own)), (0, 0)])
        rom = space.projection.on(own).rom(context.spectrum, context.design.scales.fastest)
        rom, basis = (
            rom.with_schedule(schedule),
            Basis.dense(np.hstack([space.fixed, space.modes @ own])),
        )
        errors = [each.errors(context.operators, basis, rom) for each in context.taken]
        return rom, basis, np.max(errors, axis=0)

    def _enriched_for_bound(self, estimator: HierarchicalEstimator, rom: CompactSystem) -> bool:
        """Enrich the rich space if its residual makes the bound loose, and that can be mended."""
        context, modes = self.context, self.greedy.space.projection.modes
        residuals = modes * (context.operators.terms.count - 1)
        if estimator.bound is None or context.goal.tol is None or self.obstacle or self.max_modes:
            return False
        if residuals > MOST_RESIDUALS or not len(context.operators.system.parameters):
            return False
        if context.sampler.effort < 1:  # a bound is loose through the range of the coefficients
            return False
        steps = dict.fromkeys(rom.excitation.signals.inputs, 1.0)
        points = np.vstack(
            [draw(SHARPNESS_POINTS) for draw in (context.sampler.even, context.sampler.fresh)]
        )
        proven, gaps = (
            np.array([each.estimate(rom, point, steps) for point in points])
            for each in (estimator, replace(estimator, bound=None))
        )
        looseness = context.operators.layout.max(np.median(proven / np.maximum(gaps, 1e-300)))
        logger.info("The bound is %.1f times the distance from the rich model.", looseness)
        if not LOOSE < looseness < HOPELESS:
            return False
        self.greedy.tighten(looseness / SHARP)
        self.greedy.run(int(GROWTH * modes))
        return True

    def _estimator(
        self, ordering: Array, rom: CompactSystem, certify: bool
    ) -> HierarchicalEstimator:
        """On the whole rich space, in which the modes that came after the ``ordering`` go last."""
        context, space = self.context, self.greedy.space
        ordering = linalg.block_diag(ordering, np.eye(space.projection.modes - len(ordering)))
        projection, scales = space.projection.on(ordering), context.design.scales
        fields = np.hstack([space.fixed, space.modes @ ordering])
        norm = context.operators.field_norm(fields, context.floor, projection.gram.copy())
        rich = projection.rom(context.spectrum, scales.fastest)
        estimator = HierarchicalEstimator(
            rich, np.arange(rom.size), None, scales, context.time_error, norm=norm
        )
        context.meter.stage("error estimate")
        context.full_order.release()
        bound = residual_bound(context.operators, fields) if certify else None
        certified = replace(estimator, bound=bound)
        if bound is not None and bound.rate > 0:
            return certified
        sketch = residual_sketch(context.full_order, Basis.dense(fields))
        estimator = replace(estimator, sketch=sketch)
        if bound is None:
            return estimator
        # With no coercivity the bound grows with the window, until it says less than the estimate.
        centre = context.operators.system.parameters.centre
        steps = dict.fromkeys(rom.excitation.signals.inputs, 1.0)
        proven, estimated = (each.estimate(rom, centre, steps) for each in (certified, estimator))
        return certified if proven < 1 + estimated else estimator
