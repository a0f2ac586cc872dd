"""At which frequencies, and how often, a decomposed model solves online."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.offline.checks import Reference, WorstFirst, smallest
from dolfinx_ddvs.offline.decomposed_space import DecomposedSpace
from dolfinx_ddvs.offline.snapshots import Snapshot, Snapshots
from dolfinx_ddvs.online.decomposed import DecomposedEngine
from dolfinx_ddvs.online.krylov import frequency_ladder

FREQUENCY_RATIO = 100.0
CONVERGED_SHARE = 1 / 50
"""The rich model's error in time, as a share of ``tol``."""
MOST_STEPS = 64


def decomposed_cost(engine: DecomposedEngine) -> float:
    """Seconds for a sample, fitted on one core: factorizations, then solves."""
    entries, band = len(engine.terms.indices), engine.condensation.bandwidth
    interface = engine.condensation.interface_size
    factor = 1e-4 + 1.2e-8 * entries + 1e-10 * interface * band**2
    solve = 1e-4 + 4e-9 * entries + 1e-9 * interface * band
    loads = max(1, len(engine.excitation.signals) + engine.excitation.fixed)
    return 3e-4 + len(engine.frequencies) * (factor + engine.steps * solve * np.sqrt(loads))


def _references(
    engine: DecomposedEngine, space: DecomposedSpace, snapshots: Snapshots, points: Sequence[Array]
) -> WorstFirst:
    return WorstFirst([Reference.of(engine, space.gram, snapshots.scenarios, p) for p in points])


def _error(
    engine: DecomposedEngine, space: DecomposedSpace, tests: WorstFirst, limit: float
) -> float:
    return tests.worst(lambda test: test.error(engine, space.gram, slice(None)), limit)


def converged_schedule(
    space: DecomposedSpace, snapshots: Snapshots, hardest: Sequence[Snapshot]
) -> DecomposedEngine:
    """Frequencies over the whole spectrum, with so many solves that more change nothing."""
    engine, fastest = space.engine, snapshots.scenarios.scales.fastest
    if fastest is None:
        return engine
    frequencies = frequency_ladder(snapshots.spectrum.shift, fastest, FREQUENCY_RATIO)
    points, limit = [each.point for each in hardest], CONVERGED_SHARE * snapshots.tol
    engine = engine.with_schedule(frequencies, 3)
    while engine.steps < MOST_STEPS:
        longer = engine.with_schedule(frequencies, engine.steps * 3 // 2 + 1)
        if _error(engine, space, _references(longer, space, snapshots, points), limit) <= limit:
            break
        engine = longer
    return engine.with_schedule(frequencies, engine.steps + 1)


def cheapest_schedule(
    space: DecomposedSpace, snapshots: Snapshots, hardest: Sequence[Reference], limit: float
) -> DecomposedEngine:
    """The cheapest of a few short ladders that stays within ``limit`` of the converged one."""
    best = space.engine
    if snapshots.scenarios.scales.fastest is None or not snapshots.slowest_rates:
        return best
    tests = _references(best, space, snapshots, [each.point for each in hardest])
    lowest = snapshots.spectrum.shift + float(np.median(snapshots.slowest_rates))
    ladders = [lowest * np.array(ladder) for ladder in ([3], [12], [2, 40], [4, 200], [2, 60, 2e3])]
    for frequencies in [*ladders, best.frequencies]:

        def scheduled(steps: int, frequencies: Array = frequencies) -> DecomposedEngine:
            return space.engine.with_schedule(frequencies, steps)

        def passes(steps: int) -> bool:
            return _error(scheduled(steps), space, tests, limit) <= limit

        cheaper = [
            n for n in range(1, MOST_STEPS) if decomposed_cost(scheduled(n)) < decomposed_cost(best)
        ]
        if cheaper and passes(cheaper[-1]):
            best = scheduled(smallest(passes, 1, cheaper[-1]))
    return best
