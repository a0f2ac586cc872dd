"""The fewest modes of a rich space that meet the tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.offline.checks import Reference, WorstFirst, smallest
from dolfinx_ddvs.offline.global_space import Projection
from dolfinx_ddvs.offline.schedule import TIME_SHARE, cheapest_schedule
from dolfinx_ddvs.offline.snapshots import Snapshots
from dolfinx_ddvs.online.compact import CompactEngine
from dolfinx_ddvs.online.krylov import Schedule
from dolfinx_ddvs.online.reduced import Curve
from dolfinx_ddvs.online.subspace import principal_directions, rank_for

TRAINING_SHARE = 0.55
"""The share of ``tol`` that the model may use on the points that chose its modes."""
CHECK_SHARE = 0.72
"""The share on fresh points. The rest is for the rich space, and for points that no one saw."""
POINTS_PER_PARAMETER, MOST_POINTS = 24, 192
MOST_HISTORY_ENTRIES = 5e7
"""The references may take 400 MB."""
MOST_ROUNDS = 8
REWEIGHTINGS = 5
HARDEST = 6
"""A search for a size looks at this many of the worst points, and the rest confirm it."""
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
    search = _Search(snapshots, rich, min(rich.modes, max_modes or rich.modes))
    tol, sampler = snapshots.tol, snapshots.sampler
    search.cut(TRAINING_SHARE * tol)
    for attempt in range(MOST_ROUNDS):
        if attempt < 2:
            search.reorder()
        search.cut(TRAINING_SHARE * tol, search.modes if attempt >= 2 else 0)
        engine = search.engine(search.modes)
        if not (engine.stiffness.coefficients.constant and engine.mass.coefficients.constant):
            points = [*search.tests.hardest(HARDEST), *sampler.corners(8)]
            limit = TIME_SHARE * tol / 2**attempt
            engine = cheapest_schedule(engine, search.gram(search.modes), snapshots, points, limit)
        error_of = search.error_of(engine)
        error = search.tests.worst(error_of, most=HARDEST)
        fresh = WorstFirst(search.references(sampler.candidates(search.count // 2)))
        error = max(error, fresh.worst(error_of))
        for _ in range(2):
            points = [*fresh.hardest(2), *search.tests.hardest(2)]
            fresh.add(search.references(sampler.near(np.array(points), search.count // 6)))
            error = max(error, fresh.worst(error_of, most=search.count // 6))
        snapshots.report("compression", search.modes, error)
        if error <= CHECK_SHARE * tol or (search.modes == search.most and not engine.schedule):
            break
        search.add([fresh.references[i] for i in np.flatnonzero(fresh.errors > error / 2)])
    return Compression(search.ordering, search.modes, engine.schedule, error, (search.curve(),))


class _Search:
    """Training points with the rich model's trajectories, an order of modes, and a cut."""

    def __init__(self, snapshots: Snapshots, rich: Projection, most: int) -> None:
        self._snapshots, self._rich, self.most = snapshots, rich, most
        self._fixed = snapshots.operators.excitation.fixed
        self._fastest = snapshots.scenarios.scales.fastest
        self._engine = rich.engine(snapshots.spectrum, self._fastest)
        space = snapshots.operators.system.parameters
        self._mass = rich.at(space.centre)[1]
        room = MOST_HISTORY_ENTRIES / (2 * rich.modes * len(snapshots.taken[-1].scale))
        self.count = int(max(min(POINTS_PER_PARAMETER * (len(space) + 1), MOST_POINTS, room), 12))
        self.tests = WorstFirst([])
        self._factors: list[Array] = []
        self._weights = np.zeros(0)
        seen = [snapshot.point for snapshot in snapshots.taken][-self.count // 2 :]
        self.add(self.references(np.vstack([seen, snapshots.sampler.candidates(self.count)])))
        self.modes = most
        self._order(self._directions())

    def references(self, points: Array) -> list[Reference]:
        scenarios = self._snapshots.scenarios
        unique = np.unique(points, axis=0) if points.size else points[:1]
        return [Reference.of(self._engine, self._rich.gram, scenarios, point) for point in unique]

    def add(self, references: list[Reference]) -> None:
        references = [reference for reference in references if reference.finite]
        self.tests.add(references)
        self._weights = np.concatenate([self._weights, np.ones(len(references))])
        for reference in references:
            directions, sizes = principal_directions(reference.history[self._fixed :])
            rank = rank_for(sizes, 1e-2 * self._snapshots.tol)
            self._factors.append(directions[:, :rank] * sizes[:rank])

    def _directions(self) -> Array:
        """The weighted POD, completed to a basis of the rich space."""
        weighted = [weight * f for weight, f in zip(self._weights, self._factors, strict=True)]
        columns = np.hstack([*weighted, np.zeros((self._rich.modes,) * 2)])
        return principal_directions(columns)[0]

    def _order(self, directions: Array) -> None:
        mass = directions.T @ self._mass @ directions
        extremes = np.linalg.eigvalsh((mass + mass.T) / 2)[[0, -1]]
        self.ordering = directions
        if extremes[0] > extremes[1] / WHITENING_LIMIT:
            root = np.linalg.cholesky((mass + mass.T) / 2)
            self.ordering = linalg.solve_triangular(root, directions.T, lower=True).T
        self._ordered = self._rich.on(self.ordering)
        self._ordered_engine = self._ordered.engine(self._snapshots.spectrum, self._fastest)

    def reorder(self) -> None:
        """Move the POD's least squares towards the smallest maximum (Lawson's iteration).

        Projection errors are cheap, and stand in for Galerkin errors by their last known ratio.
        """
        if self.modes == self._rich.modes or not self._factors:
            return
        tiny = 1e-3 * self._snapshots.tol

        def projection_errors(directions: Array) -> Array:
            rest = directions[:, self.modes :].T
            return tiny + np.array([np.linalg.norm(rest @ factor) for factor in self._factors])

        directions = self._directions()
        self.tests.worst(
            self.error_of(self.engine(self.modes)), most=int(np.isinf(self.tests.errors).sum())
        )
        ratios = (tiny + np.minimum(self.tests.errors, 1)) / projection_errors(directions)
        for _ in range(REWEIGHTINGS):
            errors = ratios * projection_errors(directions)
            self._weights *= np.sqrt(errors / errors.max())
            self._weights = np.maximum(self._weights / self._weights.max(), 0.02)
            directions = self._directions()
        self._order(directions)

    def engine(self, modes: int) -> CompactEngine:
        return self._ordered_engine.leading(modes)

    def gram(self, modes: int) -> Array:
        return self._ordered.gram[: self._fixed + modes, : self._fixed + modes]

    def error_of(self, engine: CompactEngine) -> Callable[[Reference], float]:
        basis, fixed = self.ordering[:, : engine.modes], self._fixed

        def error(reference: Reference) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                gap = reference.history[fixed:] - basis @ reference.sample(engine)[fixed:]
                return reference.trials.worst(np.einsum("it,it->t", gap, gap))

        return error

    def cut(self, limit: float, least: int = 0) -> None:
        """Find the fewest leading modes, from ``least`` on, that meet ``limit`` on all tests."""

        def passes(modes: int, most: int | None = HARDEST) -> bool:
            stop = limit if most else np.inf
            return self.tests.worst(self.error_of(self.engine(modes)), stop, most) <= limit

        self.modes = smallest(passes, max(least, 1), self.most)
        while not passes(self.modes, None) and self.modes < self.most:
            suspects = int(np.count_nonzero(self.tests.errors > limit / 1.5))
            while self.modes < self.most:
                self.modes = smallest(passes, self.modes + 1, self.most)
                if passes(self.modes, suspects):
                    return

    def curve(self) -> Curve:
        sizes = np.unique(np.linspace(1, self.modes, 10).round().astype(int))
        tests = WorstFirst([self.tests.references[i] for i in np.argsort(-self.tests.errors)[:3]])
        errors = [tests.worst(self.error_of(self.engine(size))) for size in sizes]
        return Curve("compressed, at the hardest points", sizes, np.array(errors))
