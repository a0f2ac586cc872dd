"""The fewest modes of a rich space that meet the tolerance."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.offline.checks import Reference, WorstFirst, smallest
from dolfinx_ddvs.offline.global_space import Projection
from dolfinx_ddvs.offline.snapshots import Snapshots
from dolfinx_ddvs.online.reduced import Curve
from dolfinx_ddvs.online.subspace import gram_root, principal_directions, rank_for

TRAINING_SHARE = 0.55
"""The share of ``tol`` that the model may use on the points that chose its modes."""
CHECK_SHARE = 0.7
"""The share on fresh points. The rest is for the rich space, and for points that no one saw."""
POINTS = 96
MOST_HISTORY_ENTRIES = 5e7
"""The references may take 400 MB."""
MOST_ROUNDS = 6
ROUNDS = 3
WHITENING_LIMIT = 1e6
logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Compression:
    """``ordering`` ``(rich, rich)`` recombines the modes so that the first ``modes`` suffice."""

    ordering: Array
    modes: int
    error: float
    history: tuple[Curve, ...]


def compress(snapshots: Snapshots, rich: Projection, max_modes: int | None) -> Compression:
    """Order the rich modes by weighted POD of the rich model's trajectories, and cut them off.

    Points with large errors get more weight in the next round, which moves the POD's least
    squares towards the smallest maximum. The cut must then hold on fresh points.
    """
    if rich.modes == 0:
        return Compression(np.zeros((0, 0)), 0, 0.0, ())
    search = _Search(snapshots, rich, min(rich.modes, max_modes or rich.modes))
    tol = snapshots.tol
    for _ in range(MOST_ROUNDS):
        search.improve(TRAINING_SHARE * tol)
        fresh = WorstFirst(search.references(snapshots.sampler.candidates(search.count)))
        error = fresh.worst(search.error_of(search.ordering, search.modes))
        snapshots.report("compression", search.modes, error)
        if error <= CHECK_SHARE * tol or search.modes == search.most:
            break
        failed = np.flatnonzero(fresh.errors > TRAINING_SHARE * tol / 2)
        search.add([fresh.references[index] for index in failed])
    else:
        search.modes = search.fewest(search.ordering, TRAINING_SHARE * tol, search.most)
    error = max(error, search.tests.worst(search.error_of(search.ordering, search.modes), most=8))
    return Compression(search.ordering, search.modes, error, (search.curve(),))


class _Search:
    def __init__(self, snapshots: Snapshots, rich: Projection, most: int) -> None:
        self._snapshots, self._rich, self.most = snapshots, rich, most
        self._fixed = snapshots.operators.excitation.fixed
        self._fastest = snapshots.scenarios.scales.fastest
        self._engine = rich.engine(snapshots.spectrum, self._fastest)
        entries = rich.modes * len(snapshots.taken[0].scale)
        self.count = int(np.clip(MOST_HISTORY_ENTRIES / (2 * entries), 16, POINTS))
        self.tests = WorstFirst([])
        self._factors: list[Array] = []
        self._weights = np.zeros(0)
        seen = [snapshot.point for snapshot in snapshots.taken][-self.count // 2 :]
        self.add(self.references(np.vstack([seen, snapshots.sampler.candidates(self.count)])))
        stiffness, mass = rich.at(snapshots.operators.system.parameters.centre)
        energy = stiffness + snapshots.spectrum.shift * mass
        energy = gram_root(energy)
        floor = 1e-6 * np.linalg.norm(energy, 2) * np.eye(rich.modes)
        self._metrics = [np.linalg.qr(np.vstack([energy, floor]), mode="r"), np.eye(rich.modes)]
        self._mass = mass
        self.ordering, self.modes = np.eye(rich.modes), most

    def references(self, points: Array) -> list[Reference]:
        found = [
            Reference.of(self._engine, self._rich.gram, self._snapshots.scenarios, point)
            for point in np.unique(points, axis=0)
        ]
        return [reference for reference in found if reference.finite]

    def add(self, references: list[Reference]) -> None:
        self.tests.add(references)
        typical = np.median(self._weights) if len(self._weights) else 1.0
        self._weights = np.concatenate([self._weights, np.full(len(references), 2 * typical)])
        for reference in references:
            directions, sizes = principal_directions(reference.history[self._fixed :])
            rank = rank_for(sizes, 1e-3 * self._snapshots.tol)
            self._factors.append(directions[:, :rank] * sizes[:rank])

    def error_of(self, ordering: Array, modes: int) -> Callable[[Reference], float]:
        basis = ordering[:, :modes]
        engine = self._rich.on(basis).engine(self._snapshots.spectrum, self._fastest)

        def error(reference: Reference) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                gap = (
                    reference.history[self._fixed :]
                    - basis @ reference.sample(engine)[self._fixed :]
                )
                return reference.trials.worst(np.einsum("it,it->t", gap, gap))

        return error

    def fewest(self, ordering: Array, limit: float, most: int) -> int:
        """The fewest leading modes that meet ``limit`` on all tests, or ``most``."""
        modes = 0
        while modes < most:
            modes = smallest(
                lambda n: self.tests.worst(self.error_of(ordering, n), limit, 6) <= limit,
                modes + 1,
                most,
            )
            if self.tests.worst(self.error_of(ordering, modes)) <= limit:
                break
        return modes

    def _ordered(self, metric: Array) -> Array:
        columns = np.hstack([w * f for w, f in zip(self._weights, self._factors, strict=True)])
        directions = linalg.solve_triangular(metric, principal_directions(metric @ columns)[0])
        ordering = np.linalg.qr(directions, mode="complete")[0]
        mass = ordering.T @ self._mass @ ordering
        extremes = np.linalg.eigvalsh((mass + mass.T) / 2)[[0, -1]]
        if not extremes[0] > extremes[1] / WHITENING_LIMIT:
            return ordering
        return linalg.solve_triangular(np.linalg.cholesky(mass), ordering.T, lower=True).T

    def improve(self, limit: float) -> None:
        best = (self.most + 1, 0.0)
        for metric in self._metrics:
            for _ in range(ROUNDS):
                ordering = self._ordered(metric)
                modes = self.fewest(ordering, limit, self.most)
                score = (modes, self.tests.errors.max())
                logger.debug("metric %s: %s", metric[0, 0] == 1, score)
                if score < best:
                    best, self.ordering, self.modes = score, ordering, modes
                ratio = self.tests.errors / np.median(self.tests.errors)
                self._weights *= np.clip(np.nan_to_num(ratio, nan=1.0), 0.3, 10) ** 0.7

    def curve(self) -> Curve:
        sizes = np.unique(np.linspace(1, self.modes, 10).round().astype(int))
        tests = WorstFirst([self.tests.references[i] for i in np.argsort(-self.tests.errors)[:4]])
        errors = [tests.worst(self.error_of(self.ordering, size)) for size in sizes]
        return Curve("compressed, at the hardest points", sizes, np.array(errors))
