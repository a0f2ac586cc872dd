"""The smallest of a nested family of models that meets the goal, for either form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.offline import budget
from dolfinx_ddvs.offline.checks import Reference, points_of
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.schedule import cheapest_schedule
from dolfinx_ddvs.offline.search import Candidate, WorstFirst, convergence, smallest_model
from dolfinx_ddvs.online.reduced import Curve

MOST_ROUNDS = 8
SCHEDULED_ROUNDS = 4
"""A model that has failed this often does without the shortcut of a few shifts."""
HARDEST = 6


@dataclass(frozen=True, eq=False)
class Family:
    """``model(i)`` for ``first <= i <= last``, each holding those before it.

    ``references`` solves the rich model that they are cut from, at about ``count`` points a round.
    The member that is sought may be known to lie near a ``guess``.
    """

    form: str
    model: Callable[[int], Candidate]
    first: int
    last: int
    references: Callable[[list[Array]], list[Reference]]
    count: int
    guess: int = 0


@dataclass(frozen=True, eq=False)
class Truncation:
    """The member ``index`` with ``schedule``, its largest ``errors`` against the rich model, and
    the points ``hardest`` at which it comes closest to the goal."""

    index: int
    schedule: Schedule | None
    errors: Array
    hardest: tuple[Array, ...] = ()
    history: tuple[Curve, ...] = ()


def truncate(context: Context, family: Family, tests: WorstFirst) -> Truncation:
    """Choose on ``tests``, then check on fresh points and on neighbours of the worst ones.

    Points that fail join the tests, and the choice is made again.
    """
    sampler, count, share = context.sampler, family.count, budget.cut_share(family.form)
    centre = context.operators.system.parameters.centre
    index, failed = family.first, list[Array]()

    def seeds(among: WorstFirst, most: int) -> list[Array]:
        return points_of(among.hardest(most)) or [centre]

    for attempt in range(MOST_ROUNDS):
        index = smallest_model(
            family.model,
            tests,
            budget.FITTED * share,
            index,
            family.last,
            0 if attempt else family.guess,
        )
        model = converged = family.model(index)
        if attempt < SCHEDULED_ROUNDS:
            points = [*seeds(tests, HARDEST), *sampler.candidates(count // 4), *failed]
            limit = budget.SHIFTS / 2**attempt
            model = replace(model, rom=cheapest_schedule(context, model, points, limit))
        if model.rom is not converged.rom:
            tests.worst(model, most=HARDEST)
        fresh = WorstFirst(family.references([*sampler.candidates(count // 2)]))
        fresh.worst(model)
        errors = [np.zeros(len(context.goal.limits)), *tests.errors, *fresh.errors]
        for _ in range(2):
            near = sampler.near(np.array([*seeds(fresh, 2), *seeds(tests, 2)]), count // 6)
            fresh.add(family.references([*near]))
            fresh.worst(model, most=count // 6)
            errors += fresh.errors
        worst = np.max(errors, axis=0)
        context.report("compression", model.rom.size, reached := float(context.goal.share(worst)))
        if reached <= share or (index == family.last and model.rom is converged.rom):
            break
        tests.add(fresh.hardest(2 * HARDEST))
        failed += seeds(fresh, HARDEST)
    hardest = (*seeds(fresh, 2), *seeds(tests, 2))
    curve = convergence(family.model, tests, family.first, index)
    return Truncation(index, model.rom.schedule, worst, hardest, (curve,))
