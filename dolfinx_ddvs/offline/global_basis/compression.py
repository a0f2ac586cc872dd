"""The fewest modes of a rich space that meet the tolerance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.linalg.pod import pod, rank_for
from dolfinx_ddvs.offline.checks import (
    Candidate,
    Reference,
    WorstFirst,
    points_of,
    references,
    smallest,
    smallest_model,
)
from dolfinx_ddvs.offline.global_basis.space import Projection
from dolfinx_ddvs.offline.schedule import TIME_SHARE, cheapest_schedule
from dolfinx_ddvs.offline.snapshots import Snapshots
from dolfinx_ddvs.online.reduced import Curve

TRAINING_SHARE = 0.55
"""The share of ``tol`` that the model may use on the points that chose its modes."""
CHECK_SHARE = 0.72
"""The share on fresh points. The rest is for the rich space, and for points that no one saw."""
POINTS_PER_PARAMETER, MOST_POINTS = 24, 192
MOST_HISTORY_ENTRIES = 5e7
"""The references may take 400 MB."""
MOST_ROUNDS = 8
SCHEDULED_ROUNDS = 4
"""A model that has failed this often does without the shortcut of a few frequencies."""
REWEIGHTINGS = 5
LEAST_WEIGHT = 0.1
"""Easy points keep this much weight, or the modes would fit the hard ones alone."""
HARDEST = 6
WHITENING_LIMIT = 1e6
"""Modes are made orthonormal in the mass matrix if its condition number is below this."""


@dataclass(frozen=True, eq=False)
class Compression:
    """``ordering`` ``(rich, rich)`` recombines the modes so that the first ``modes`` suffice."""

    ordering: Array
    modes: int
    schedule: Schedule | None = None
    error: float = 0.0
    history: tuple[Curve, ...] = ()


def compress(snapshots: Snapshots, rich: Projection, max_modes: int | None) -> Compression:
    """Order the rich modes by a weighted POD of the rich model's trajectories, and cut them off.

    The cut must then hold on fresh points, and on neighbours of the worst ones.
    """
    if rich.modes == 0:
        return Compression(np.zeros((0, 0)), 0)
    search, most = _Search(snapshots, rich), min(rich.modes, max_modes or rich.modes)
    tol, sampler, tests = snapshots.tol, snapshots.sampler, search.tests
    limit, modes = TRAINING_SHARE * tol, 1
    search.reorder(smallest(lambda n: tests.worst(search.model(n), limit, 12) <= limit, 1, most))
    failed: list[Array] = []
    for attempt in range(MOST_ROUNDS):
        modes = smallest_model(search.model, tests, limit, modes, most)
        model = search.model(modes)
        if attempt < SCHEDULED_ROUNDS:
            points = np.vstack(
                [search.seeds(tests, HARDEST), sampler.candidates(search.count // 4), *failed]
            )
            gram, share = model.embedding.T @ rich.gram @ model.embedding, TIME_SHARE / 2**attempt
            model = replace(
                model, rom=cheapest_schedule(model.rom, gram, snapshots, points, share * tol)
            )
        fresh = WorstFirst(search.references(sampler.candidates(search.count // 2)))
        error = max(tests.worst(model, most=HARDEST), fresh.worst(model))
        for _ in range(2):
            points = np.vstack([search.seeds(fresh, 2), search.seeds(tests, 2)])
            fresh.add(search.references(sampler.near(points, search.count // 6)))
            error = max(error, fresh.worst(model, most=search.count // 6))
        snapshots.report("compression", modes, error)
        if error <= CHECK_SHARE * tol or (modes == most and not model.rom.schedule):
            break
        tests.add([each for each in fresh.hardest(2 * HARDEST) if each.finite])
        failed.append(points_of(fresh.hardest(HARDEST)))
    return Compression(search.ordering, modes, model.rom.schedule, error, (search.curve(modes),))


class _Search:
    """Training points with the rich model's trajectories, and the order of modes that they give."""

    def __init__(self, snapshots: Snapshots, rich: Projection) -> None:
        self._snapshots, self._rich = snapshots, rich
        self._fixed = snapshots.operators.excitation.fixed
        self._fastest = snapshots.scenarios.scales.fastest
        self._rom = rich.rom(snapshots.spectrum, self._fastest)
        space = snapshots.operators.system.parameters
        self._centre, self._mass = space.centre, rich.at(space.centre)[1]
        room = MOST_HISTORY_ENTRIES / (2 * rich.modes * len(snapshots.taken[-1].scale))
        self.count = int(max(min(POINTS_PER_PARAMETER * (len(space) + 1), MOST_POINTS, room), 12))
        seen = [snapshot.point for snapshot in snapshots.taken][-self.count // 2 :]
        tests = self.references(np.vstack([seen, snapshots.sampler.candidates(self.count)]))
        self.tests = WorstFirst([test for test in tests if test.finite])
        self._factors = []
        for test in self.tests.references:
            directions, sizes = pod(test.history[self._fixed :])
            rank = rank_for(sizes, 1e-2 * snapshots.tol)
            self._factors.append(directions[:, :rank] * sizes[:rank])
        self._order(self._directions(np.ones(len(self._factors))))

    def references(self, points: Array) -> list[Reference]:
        unique = np.unique(points, axis=0) if points.size else points[:1]
        return references(self._rom, self._rich.gram, self._snapshots.scenarios, unique)

    def seeds(self, tests: WorstFirst, count: int) -> Array:
        return points_of(tests.hardest(count)) if tests.references else self._centre[None]

    def _directions(self, weights: Array) -> Array:
        """The weighted POD, completed to a basis of the rich space."""
        weighted = [weight * each for weight, each in zip(weights, self._factors, strict=True)]
        return pod(np.hstack([*weighted, np.zeros((self._rich.modes,) * 2)]))[0]

    def _order(self, directions: Array) -> None:
        self._pod = self.ordering = directions
        mass = directions.T @ self._mass @ directions
        extremes = np.linalg.eigvalsh((mass + mass.T) / 2)[[0, -1]]
        if extremes[0] > extremes[1] / WHITENING_LIMIT:
            root = np.linalg.cholesky((mass + mass.T) / 2)
            self.ordering = linalg.solve_triangular(root, directions.T, lower=True).T
        self._embedding = linalg.block_diag(np.eye(self._fixed), self.ordering)
        self._ordered = self._rich.on(self.ordering).rom(self._snapshots.spectrum, self._fastest)

    def reorder(self, modes: int) -> None:
        """Move the POD's least squares towards the smallest maximum (Lawson's iteration).

        Projection errors are cheap, and stand in for Galerkin errors by their present ratio.
        """
        if modes == self._rich.modes or not self._factors:
            return
        tiny = 1e-3 * self._snapshots.tol

        def projection_errors(directions: Array) -> Array:
            rest = directions[:, modes:].T
            return tiny + np.array([np.linalg.norm(rest @ factor) for factor in self._factors])

        directions, weights = self._pod, np.ones(len(self._factors))
        self.tests.worst(self.model(modes))
        ratios = (tiny + np.minimum(self.tests.errors, 1)) / projection_errors(directions)
        for _ in range(REWEIGHTINGS):
            weights = weights * np.sqrt(ratios * projection_errors(directions))
            weights = np.maximum(weights / weights.max(), LEAST_WEIGHT)
            directions = self._directions(weights)
        self._order(directions)

    def model(self, modes: int) -> Candidate:
        embedding = self._embedding[:, : self._fixed + modes]
        return Candidate(self._ordered.leading(modes), embedding, self._rich.gram)

    def curve(self, modes: int) -> Curve:
        sizes = np.unique(np.linspace(1, modes, 10).round().astype(int))
        tests = WorstFirst(self.tests.hardest(3))
        errors = [tests.worst(self.model(size)) for size in sizes]
        return Curve("compressed, at the hardest points", sizes, np.array(errors))
