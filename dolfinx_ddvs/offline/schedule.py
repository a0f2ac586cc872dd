"""At which frequencies, and how often, a model solves online."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from itertools import takewhile

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.krylov import Schedule, shift_ladder
from dolfinx_ddvs.offline import budget
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.search import Candidate, WorstFirst, smallest_model
from dolfinx_ddvs.online.system import ReducedSystem

FREQUENCY_RATIO = 100.0
MOST_STEPS = 64
LADDER_STEPS, WORTH = (6, 9, 14), 0.6
LADDERS = ([4], [20], [2, 40], [4, 200], [2, 60, 2000])
"""Sets of shifts to try, as multiples of the slowest rate."""


def online_cost(rom: ReducedSystem) -> float:
    """Seconds for a sample, from operation counts fitted on one core.

    A timing would make the choice of model differ from run to run and from rank to rank.
    """

    def eigensystem(size: int) -> float:
        return (1e-7 * size**2 + 1e-10 * size**3) * (1 if rom.spectrum.symmetric else 4)

    overhead, factor, solve = rom.terms.solve_cost()
    if rom.schedule is None:
        return factor if rom.excitation.signals.t_end is None else eigensystem(rom.modes)
    count = len(rom.schedule.shifts)
    vectors = count * rom.schedule.steps * len(rom.excitation.acting)
    return overhead + count * factor + vectors * solve + eigensystem(min(vectors, rom.size))


def describe(schedule: Schedule) -> str:
    count = len(schedule.shifts)
    where = "one frequency" if count == 1 else f"each of {count} frequencies"
    return f"{schedule.steps} solves at {where}"


def _references(context: Context, model: Candidate, points: list[Array]) -> WorstFirst:
    return WorstFirst(model.measure.references(model.rom, context.design, points))


def converged_schedule(context: Context, rich: Candidate, points: list[Array]) -> Schedule | None:
    """Shifts over the whole spectrum, with so many solves that more change nothing."""
    fastest, limit = context.design.scales.fastest, budget.RICH_IN_TIME
    if fastest is None:
        return rich.rom.schedule
    shifts = shift_ladder(context.spectrum.shift, fastest, FREQUENCY_RATIO)

    def model(steps: int) -> Candidate:
        return replace(rich, rom=rich.rom.with_schedule(Schedule(shifts, steps)))

    steps = 3
    while steps < MOST_STEPS:
        more = steps * 3 // 2 + 1
        if _references(context, model(more), points).worst(model(steps), limit) <= limit:
            break
        steps = more
    return Schedule(shifts, steps + 1)


def worthwhile_ladders(context: Context, rom: ReducedSystem) -> list[ReducedSystem]:
    """Versions of a large model, on shifts over the whole spectrum, that are much cheaper.

    There are none with inputs, whose fast signals would need many more solves.
    """
    fastest = context.design.scales.fastest
    if fastest is None or rom.constant_operator or rom.excitation.signals.inputs:
        return []
    shifts = shift_ladder(context.spectrum.shift, fastest, FREQUENCY_RATIO)
    options = [rom.with_schedule(Schedule(shifts, steps)) for steps in LADDER_STEPS]
    return [each for each in options if online_cost(each) < WORTH * online_cost(rom)]


def cheapest_schedule(
    context: Context, model: Candidate, points: list[Array], limit: float
) -> ReducedSystem:
    """The cheapest of a few short ladders within the share ``limit`` of a model, or that model."""
    best = rom = model.rom
    if context.design.scales.fastest is None or not context.slowest_rates:
        return rom
    if rom.schedule is None and (rom.constant_operator or context.conserved.still):
        return rom  # one eigendecomposition serves all samples, or a few shifts would leak energy
    slowest, window = float(np.median(context.slowest_rates)), context.full_order.shift
    ladders = [(window + context.growth + slowest) * np.array(ladder) for ladder in LADDERS]
    if context.spectrum.shift < window:
        ladders += [np.append(context.spectrum.shift, each) for each in ladders]
    if rom.schedule is not None:
        ladders.append(rom.schedule.shifts)
    alone = cache(model.by_itself)
    tests = cache(lambda: _references(context, alone(), points))
    for shifts in ladders:
        options = (rom.with_schedule(Schedule(shifts, n)) for n in range(1, MOST_STEPS))
        cheaper = takewhile(lambda each: online_cost(each) < online_cost(best), options)  # noqa: B023
        models = [replace(alone(), rom=each) for each in cheaper]
        if models and tests().worst(models[-1], limit, 4) <= limit:
            index = smallest_model(models.__getitem__, tests(), limit, 0, len(models) - 1)
            if tests().shares.max(initial=0.0) <= limit:
                best = models[index].rom
    return best
