"""The cheapest model that stays close to the rich one: fewer modes, points and steps."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.nonlinear.builder import Builder, SteppedCandidate
from dolfinx_ddvs.offline.nonlinear.projection import Ensemble
from dolfinx_ddvs.offline.nonlinear.scenarios import timeline_of
from dolfinx_ddvs.offline.search import WorstFirst, convergence, smallest_model
from dolfinx_ddvs.online.nonlinear.system import SteppedSystem
from dolfinx_ddvs.online.reduced import Curve

logger = logging.getLogger(__name__)

BY_MODES, BY_POINTS, BY_STEPS = 0.35, 0.45, 0.5
"""The share of the tolerance that the model may differ from the rich one by, after each cut."""
POINTS, STEPS = (0.15, 0.06), (1.0, 0.5, 0.25)
"""The shares that are tried in turn for the model's own rule and steps."""
HARDEST = 8
"""The search for the size runs on one in so many samples, and its result is checked on all."""


def cut(
    builder: Builder, rich: SteppedCandidate, pool: Ensemble, most: int
) -> tuple[SteppedCandidate, Curve]:
    """Up to ``most`` modes, checked on the ``pool`` of solutions of ``rich``. Collective."""
    whole, most = rich.by_itself(), min(rich.rom.modes, most)
    tests = WorstFirst(pool.singles(), 1 + len(pool.scenarios) // HARDEST)
    tests.worst(whole.leading(max(2 * most // 3, 1)))
    size = smallest_model(whole.leading, tests, BY_MODES, 1, most)
    lean, near = rich.leading(size), whole.leading(size)
    curve, system = convergence(whole.leading, tests, 1, size), lean.rom

    def close(variant: SteppedSystem, limit: float) -> bool:
        share = tests.worst(replace(near, rom=variant), limit)
        logger.info("%d modes and %d points differ by %.2g.", size, variant.equation.points, share)
        return share <= limit

    visited = replace(pool, history=pool.history.mapped(near.embedding))
    if visited.history.failed.any():
        return lean, curve
    if builder.factors.t_end is None:
        anchors = timeline_of(builder.factors, pool.scenarios).levels.copy()
        system = replace(system, anchors=anchors, guesses=visited.history.initial.copy())
    for share in POINTS if system.rules else ():
        fewer = builder.refitted(system, lean.embedding, visited, share * builder.fineness**0.5)
        if fewer.equation.points >= system.equation.points:
            break
        if close(fewer, BY_POINTS):
            system = fewer
            break
    system = next((each for each in _hurried(builder, system) if close(each, BY_STEPS)), system)
    return replace(lean, rom=system), curve


def quickened(
    builder: Builder, rich: SteppedCandidate, errors: Array
) -> tuple[SteppedCandidate, Array]:
    """A model with all unknowns and these ``errors``, with longer steps if the full-order solutions
    allow them, and its errors."""
    solved = builder.true_batch(builder.references.runs)
    for longer in (replace(rich, rom=each) for each in _hurried(builder, rich.rom)):
        if builder.scales.goal.share(found := longer.errors([solved]).max(axis=0)) <= BY_MODES:
            return longer, found
    return rich, errors


def _hurried(builder: Builder, system: SteppedSystem) -> Iterator[SteppedSystem]:
    """With longer steps, the longest first."""
    for share in STEPS if builder.factors.t_end is not None else ():
        control = replace(system.control, tolerance=share * builder.scales.resolution)
        yield replace(system, control=control)
