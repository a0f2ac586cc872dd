"""At which frequencies, and how often, a model solves online."""

from __future__ import annotations

from functools import cache
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.linalg.krylov import Schedule, shift_ladder
from dolfinx_ddvs.offline.checks import Candidate, Responds, WorstFirst, references, smallest_model
from dolfinx_ddvs.offline.snapshots import Snapshots
from dolfinx_ddvs.online.compact import CompactSystem
from dolfinx_ddvs.online.decomposed import DecomposedSystem

FREQUENCY_RATIO = 100.0
CONVERGED_SHARE = 1 / 50
"""The rich model's error in time, as a share of ``tol``."""
TIME_SHARE = 0.1
"""The finished model's error in time, as a share of ``tol``."""
MOST_STEPS = 64
LADDERS = ([4], [20], [2, 40], [4, 200], [2, 60, 2000])
"""Sets of frequencies to try, as multiples of the slowest rate."""

AnyEngine = TypeVar("AnyEngine", bound=Responds)


def online_cost(rom: Responds) -> float:
    """Seconds for a sample, from operation counts fitted on one core.

    A timing would make the choice of model differ from run to run and from rank to rank.
    """

    def eigensystem(size: int) -> float:
        return (1e-7 * size**2 + 1e-10 * size**3) * (1 if rom.spectrum.symmetric else 4)

    if isinstance(rom, CompactSystem):
        factor = (2e-9 * rom.modes**2 + 2.5e-11 * rom.modes**3) * (2 - rom.unit_mass)
        if rom.schedule is None:
            return factor if rom.excitation.signals.t_end is None else eigensystem(rom.modes)
        overhead, solve = 1e-4, 8e-6 + 8e-10 * rom.modes**2
    else:
        entries, band = len(rom.terms.indices), rom.condensation.bandwidth
        interface = rom.condensation.interface_size
        factor = 1e-4 + 1.2e-8 * entries + 1e-10 * interface * band**2
        overhead, solve = 3e-4, 1e-4 + 4e-9 * entries + 1e-9 * interface * band
    assert rom.schedule is not None
    count = len(rom.schedule.shifts)
    vectors = count * rom.schedule.steps * len(rom.excitation.acting)
    return overhead + count * factor + vectors * solve + eigensystem(min(vectors, rom.size))


def describe(schedule: Schedule) -> str:
    count = len(schedule.shifts)
    where = "one frequency" if count == 1 else f"each of {count} frequencies"
    return f"{schedule.steps} solves at {where}"


def _within(rom: Responds, gram: Any, tests: WorstFirst, limit: float) -> bool:
    return tests.worst(Candidate(rom, sparse.eye_array(rom.size), gram), limit) <= limit


def _references(rom: Responds, gram: Any, snapshots: Snapshots, points: Array) -> WorstFirst:
    return WorstFirst(references(rom, gram, snapshots.scenarios, points))


def converged_schedule(
    rom: DecomposedSystem, gram: Any, snapshots: Snapshots, points: Array
) -> DecomposedSystem:
    """Frequencies over the whole spectrum, with so many solves that more change nothing."""
    fastest = snapshots.scenarios.scales.fastest
    if fastest is None:
        return rom
    shifts = shift_ladder(snapshots.spectrum.shift, fastest, FREQUENCY_RATIO)
    steps = 3
    while steps < MOST_STEPS:
        more = steps * 3 // 2 + 1
        longer = rom.with_schedule(Schedule(shifts, more))
        tests = _references(longer, gram, snapshots, points)
        shorter = rom.with_schedule(Schedule(shifts, steps))
        if _within(shorter, gram, tests, CONVERGED_SHARE * snapshots.tol):
            break
        steps = more
    return rom.with_schedule(Schedule(shifts, steps + 1))


def cheapest_schedule(
    rom: AnyEngine, gram: Any, snapshots: Snapshots, points: Array, limit: float
) -> AnyEngine:
    """The cheapest of a few short ladders within ``limit`` of ``rom``, or that reduced system."""
    if snapshots.scenarios.scales.fastest is None or not snapshots.slowest_rates:
        return rom
    if isinstance(rom, CompactSystem) and rom.constant_operator:
        return rom  # one eigendecomposition serves all samples
    lowest = snapshots.spectrum.shift + float(np.median(snapshots.slowest_rates))
    ladders = [lowest * np.array(ladder) for ladder in LADDERS]
    if rom.schedule is not None:
        ladders.append(rom.schedule.shifts)
    best: Any = rom
    tests = cache(lambda: _references(rom, gram, snapshots, points))

    identity = sparse.eye_array(rom.size)
    for shifts in ladders:
        options = [rom.with_schedule(Schedule(shifts, n)) for n in range(1, MOST_STEPS)]
        models = [
            Candidate(o, identity, gram) for o in options if online_cost(o) < online_cost(best)
        ]
        if models and tests().worst(models[-1], limit, 4) <= limit:
            index = smallest_model(models.__getitem__, tests(), limit, 0, len(models) - 1)
            if tests().errors.max() <= limit:
                best = options[index]
    return best
