"""Training of the compact form for random parameters, whose errors count in root mean square.

No draw is searched for. Batches of them are solved, and each measures the rich space before it
joins it. A POD of the rich model's solutions then orders the modes, and new draws choose how many.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import linalg

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.pod import truncated_pod
from dolfinx_ddvs.offline import budget
from dolfinx_ddvs.offline.checks import points_of
from dolfinx_ddvs.offline.global_basis.compression import DEFINITE, FACTOR_CUT, whitened
from dolfinx_ddvs.offline.global_basis.greedy import MOST_SNAPSHOTS, REFINEMENT
from dolfinx_ddvs.offline.global_basis.training import CompactTraining
from dolfinx_ddvs.offline.schedule import cheapest_schedule, describe
from dolfinx_ddvs.offline.search import Candidate, smallest
from dolfinx_ddvs.offline.trained import Trained
from dolfinx_ddvs.online.reduced import Curve
from dolfinx_ddvs.system.basis import Basis

FIRST_BATCH, BATCH = 6, 24
ENRICHMENT = 0.15
"""The share of the resolution to which a snapshot joins the rich space."""
MOST_DRAWS, FEWEST_DRAWS, MOST_WORK = 512, 64, 5e9
"""For the POD, and as many for the choice. The work is their number times the cube of the size."""
FOR_ESTIMATE = 1.5
"""A model keeps this times its modes for its estimate. With many terms they fill its file."""
MARGIN = 2.0
"""In a rare draw the estimate's modes are hardly better than the model's."""
SHIFTS = 0.3
"""What its few shifts may take of the goal, at the worst of a few draws."""


class RandomTraining(CompactTraining):
    def grow(self, most_modes: int) -> bool:
        context, greedy, count = self.context, self.greedy, FIRST_BATCH
        space, sampler = greedy.space, context.sampler
        greedy.start()
        while len(context.operators.system.parameters):
            points, before = sampler.draws(count), space.projection.modes
            snapshots, rom, basis = [*map(context.take, points)], greedy.rom, space.basis()
            errors = np.array([each.errors(context.operators, basis, rom) for each in snapshots])
            greedy.checks.append((before, sampler.typical(points, errors)))
            share = float(context.goal.share(greedy.checks[-1][1]))
            context.report("draws", before, share)
            for each in snapshots:
                tolerance = ENRICHMENT * context.resolution
                space.enrich(context.material(each), context.spectrum.shift, tolerance, False)
            space.project()
            if share <= budget.RANDOM_RICH and count == BATCH:
                return True
            if share > budget.RANDOM_RICH and space.projection.modes - before < len(points) / 2:
                context.tighten(REFINEMENT)
            if (
                space.projection.modes > most_modes
                or len(context.visited) >= MOST_SNAPSHOTS
                or context.resolution < budget.BEST_ACCURACY
            ):
                break
            count = min(2 * count, BATCH)
        self.obstacle = (
            f"the solutions are too varied: {len(context.visited)} draws gave "
            f"{space.projection.modes} modes and were still adding more"
        )
        return False

    def finish(self) -> Trained:
        context, space, goal = self.context, self.greedy.space, self.context.goal
        sampler, rich, fixed = context.sampler, self.greedy.rom, context.operators.excitation.fixed
        measure = context.measure(space.norm(context.floor), space.basis())
        work = rich.modes**3 * (1 if context.operators.system.t_end is None else 10)
        count = int(np.clip(MOST_WORK / (work + 1), FEWEST_DRAWS, MOST_DRAWS))
        context.meter.step("solving the rich model")
        drawn = np.vstack([context.visited[-count:], sampler.draws(count)])
        ordering = self._ordering(
            [x.history[fixed:] for x in measure.references(rich, context.design, drawn)]
        )
        tests = measure.references(rich, context.design, sampler.draws(count))
        most = min(rich.modes, self.max_modes or rich.modes)
        whole = space.projection.on(ordering[:, :most]).rom(
            context.spectrum, context.design.scales.fastest
        )
        embedding, points = linalg.block_diag(np.eye(fixed), ordering), np.array(points_of(tests))

        @cache
        def typical(modes: int) -> Array:
            context.meter.step(f"trying {modes} modes")
            return sampler.typical(
                points, measure.errors(whole.leading(modes), embedding[:, : fixed + modes], tests)
            )

        own = self.greedy.checks[-1][1] + context.time_errors
        fewest = min(max(len(context.conserved), 1), most)
        limit = budget.RANDOM_FITTED
        modes = smallest(
            lambda n: bool(goal.share(np.hypot(typical(n), own)) <= limit), fewest, most
        )
        model = Candidate(whole.leading(modes), embedding[:, : fixed + modes], measure)
        rom = cheapest_schedule(context, model, [*points[:BATCH]], SHIFTS)
        errors = replace(model, rom=rom).errors(tests)
        reached = np.hypot(sampler.typical(points, errors), own)
        tried = np.unique(np.linspace(fewest, modes, 4).round().astype(int))
        sizes, checked = zip(*self.greedy.checks, strict=True)
        kept = min(rich.modes, int(FOR_ESTIMATE * modes) + 5)
        limited = goal.share(reached) > 1 and modes == self.max_modes
        estimator = self._estimator(ordering[:, :kept], rom, True)
        return Trained(
            form="compact",
            rom=replace(rom, spectrum=context.guarded_spectrum),
            basis=Basis.dense(space.combined(ordering[:, :modes])),
            estimator=estimator if estimator.certifies() else replace(estimator, margin=MARGIN),
            errors=reached,
            sizes=(
                f"{modes} global modes ({kept} for the error estimate)",
                *([describe(rom.schedule)] if rom.schedule else []),
            ),
            history=(
                Curve(
                    "on each new batch of draws",
                    np.array(sizes),
                    goal.shown(goal.share(np.array(checked))),
                ),
                Curve(
                    "compressed", tried, goal.shown(goal.share(np.array([*map(typical, tried)])))
                ),
            ),
            obstacle=f"max_modes = {self.max_modes} was reached" if limited else self.obstacle,
            worst_draw=float(np.hypot(errors[:, 0].max(), own[0])),
        )

    def _ordering(self, histories: list[Array]) -> Array:
        """Combinations ``(rich, rich)`` of the modes: what is conserved, and then a POD in L2."""
        context, projection = self.context, self.greedy.space.projection
        fixed, conserved = context.operators.excitation.fixed, len(context.conserved)
        gram, cut = projection.gram[fixed:, fixed:], FACTOR_CUT * context.resolution
        root = linalg.cholesky((gram + gram.T) / 2 + DEFINITE * np.eye(len(gram)))[
            conserved:, conserved:
        ]
        factors = [np.multiply(*truncated_pod(root @ each[conserved:], cut)) for each in histories]
        directions = linalg.solve_triangular(root, truncated_pod(np.hstack(factors), cut)[0])
        modes = linalg.block_diag(np.eye(conserved), np.linalg.qr(directions, mode="complete")[0])
        return whitened(modes, projection.at(context.operators.system.parameters.centre)[1])
