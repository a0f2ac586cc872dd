"""The fewest local modes and frequencies of a rich decomposed model that meet the tolerance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.offline.checks import Candidate, WorstFirst, points_of, references, smallest_model
from dolfinx_ddvs.offline.local_basis.space import DecomposedSpace
from dolfinx_ddvs.offline.schedule import TIME_SHARE, cheapest_schedule
from dolfinx_ddvs.offline.snapshots import Snapshots
from dolfinx_ddvs.online.reduced import Curve

MODES_SHARE = 0.45
"""The share of ``tol`` for cutting modes, on the points that chose the cut."""
CHECK_SHARE = 0.65
"""The share for modes and frequencies together, on fresh points."""
POINTS, HARDEST, MOST_ROUNDS = 32, 4, 5


@dataclass(frozen=True, eq=False)
class Cut:
    """Keep the modes whose importance reaches ``threshold``. ``capped`` if more were wanted."""

    threshold: float
    schedule: Schedule
    error: float = 0.0
    capped: bool = False
    history: tuple[Curve, ...] = ()


def candidate(rich: DecomposedSpace, threshold: float) -> Candidate:
    keep = rich.importance >= threshold
    embedding = sparse.eye_array(len(keep), format="csc")[:, np.flatnonzero(keep)]
    return Candidate(rich.rom.select(keep), embedding, rich.gram)


def thresholds(rich: DecomposedSpace, max_modes: int | None) -> Array:
    """Falling levels of importance, each of which keeps a few percent more modes."""
    importance = np.sort(rich.importance[np.isfinite(rich.importance)])[::-1]
    most = min(len(importance), max_modes or len(importance))
    if most == 0:
        return np.array([np.inf])
    counts = np.unique(np.geomspace(max(1, most / 32), most, 100).round()).astype(int)
    return importance[counts - 1]


def cut(snapshots: Snapshots, rich: DecomposedSpace, max_modes: int | None) -> Cut:
    """Choose on some points, then check on fresh ones and on neighbours of the worst."""
    tol, sampler, levels = snapshots.tol, snapshots.sampler, thresholds(rich, max_modes)

    def tests_at(points: Array) -> WorstFirst:
        return WorstFirst(references(rich.rom, rich.gram, snapshots.scenarios, points))

    def model_at(index: int) -> Candidate:
        return candidate(rich, levels[index])

    tests, index, last = tests_at(sampler.candidates(POINTS)), 0, len(levels) - 1
    failed: list[Array] = []
    for attempt in range(MOST_ROUNDS):
        index = smallest_model(model_at, tests, MODES_SHARE * tol, index, last)
        converged, hardest = model_at(index), points_of(tests.hardest(HARDEST))
        gram = converged.embedding.T @ rich.gram @ converged.embedding
        points = np.vstack([hardest, sampler.candidates(POINTS // 4), *failed])
        limit = TIME_SHARE * tol / 3**attempt
        rom = cheapest_schedule(converged.rom, gram, snapshots, points, limit)
        model, fresh = replace(converged, rom=rom), tests_at(sampler.candidates(POINTS // 2))
        error = fresh.worst(model)
        seeds = np.vstack([points_of(fresh.hardest(2)), hardest[:2]])
        fresh.add(tests_at(sampler.near(seeds, POINTS // 4)).references)
        error = max(error, fresh.worst(model, most=POINTS // 4))
        snapshots.report("compression", rom.size, error)
        if error <= CHECK_SHARE * tol or (index == last and rom is converged.rom):
            break
        tests.add(fresh.hardest(HARDEST))
        failed.append(points_of(fresh.hardest(HARDEST)))
    shown = [model_at(i) for i in np.unique(np.linspace(0, index, 6).round().astype(int))]
    curve = Curve(
        "compressed, at the hardest point",
        np.array([each.rom.size for each in shown]),
        np.array([WorstFirst(tests.hardest(1)).worst(each) for each in shown]),
    )
    assert rom.schedule is not None
    capped = index == last and rom.size < rich.rom.size
    return Cut(float(levels[index]), rom.schedule, error, capped, (curve,))
