"""The cheapest model that stays close to the rich one: fewer modes, points and steps."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.offline.nonlinear.builder import Builder, Candidate
from dolfinx_ddvs.offline.nonlinear.errors import Errors
from dolfinx_ddvs.offline.nonlinear.projection import Batch, run
from dolfinx_ddvs.offline.nonlinear.scenarios import timeline_of
from dolfinx_ddvs.offline.nonlinear.snapshots import Run
from dolfinx_ddvs.online.nonlinear.system import SteppedSystem

logger = logging.getLogger(__name__)

BY_MODES, BY_POINTS, BY_STEPS = 0.35, 0.45, 0.5
"""The share of the tolerance that the model may differ from the rich one by, after each cut."""
POINTS, STEPS = (0.15, 0.06), (1.0, 0.5, 0.25)
"""The shares that are tried in turn for the model's own rule and steps."""
HARDEST = 8
"""The search for the size runs on one in so many samples, and its result is checked on all."""


@dataclass(frozen=True, eq=False)
class Reached:
    """The largest errors: of the field, relatively, and of each output. ``floor`` is the field's
    error in the rich model.
    """

    field: float
    outputs: Mapping[str, float]
    floor: float


class Cutter:
    """``pool`` has the rich model's solutions. ``tried`` has the share that each size used."""

    def __init__(self, builder: Builder, rich: Candidate, pool: Batch) -> None:
        self._builder, self._rich, self._pool = builder, rich, pool
        self._meter = builder.truths.meter(builder.goal.atol).on(rich.modes.embedding)
        self.tried: dict[int, float] = {}

    def cut(self, most: int) -> Candidate:
        """With up to ``most`` modes. Collective."""
        builder, pool = self._builder, self._pool
        lean = self._rich.truncated(self._size(min(len(self._rich.modes.members), most)))
        system = lean.system
        leading = pool.history.mapped(np.eye(pool.history.size, system.size))
        if leading.failed.any():
            return lean
        if builder.factors.t_end is None:
            anchors = timeline_of(builder.factors, pool.scenarios).levels.copy()
            system = replace(system, anchors=anchors, guesses=leading.initial)
        for share in POINTS if system.equation.rules else ():
            visited, allowed = replace(pool, history=leading), share * builder.fineness**0.5
            equation = builder.system(lean.modes, visited, allowed, 0).equation
            if equation.points >= system.equation.points:
                break
            if self._close(fewer := replace(system, equation=equation), pool, BY_POINTS):
                system = fewer
                break
        for share in STEPS if builder.factors.t_end is not None else ():
            control = replace(system.control, tolerance=share * builder.goal.relative)
            if self._close(longer := replace(system, control=control), pool, BY_STEPS):
                system = longer
                break
        return Candidate(system, lean.modes)

    def _size(self, most: int) -> int:
        rich, pool = self._rich, self._pool
        trial = run(rich.truncated(2 * most // 3).system, pool.scenarios)
        order = np.argsort(-self._builder.shares(self._meter, trial, pool), kind="stable")
        hard, low, size = pool.take(order[: 1 + len(order) // HARDEST]), 0, most
        while size - low > 1:
            middle = (low + size) // 2
            passed = self._close(rich.system.truncated(middle), hard, BY_MODES)
            low, size = (low, middle) if passed else (middle, size)
        while size < most and not self._close(rich.system.truncated(size), pool, BY_MODES):
            size = min(most, size + 1 + size // 16)
        return size

    def _close(self, system: SteppedSystem, batch: Batch, limit: float) -> bool:
        equation = system.equation
        share = self._builder.shares(self._meter, run(system, batch.scenarios), batch).max()
        logger.info(
            "%d modes and %d points differ by %.2g.", equation.modes, equation.points, share
        )
        self.tried.setdefault(equation.modes, float(share))
        return bool(share <= limit)

    def reached(self, lean: Candidate, unseen: Sequence[Run]) -> Reached:
        """The errors against all full solves, or by way of the rich model if those are larger.

        The rich model has not been trained on the solutions ``unseen``.
        """
        builder, pool, truths = self._builder, self._pool, self._builder.truths
        meter = truths.meter([*builder.frame.outputs, *builder.frame.peaks])

        def worst(errors: Errors, batch: Batch) -> Array:
            field = (errors.fields / builder.goal.sizes(batch.sizes)).max()
            return np.array([field, *(each.max() for each in errors.outputs.values())])

        def true_errors(model: Candidate, runs: Sequence[Run]) -> Array:
            batch = builder.true_batch(runs)
            history = run(model.system, batch.scenarios).mapped(model.modes.embedding)
            return worst(meter(history, batch.history, batch.scenarios), batch)

        history, floor = run(lean.system, pool.scenarios), true_errors(self._rich, unseen)
        gaps = meter.on(self._rich.modes.embedding)(history, pool.history, pool.scenarios)
        errors = np.maximum(true_errors(lean, truths.runs), worst(gaps, pool) + floor).tolist()
        return Reached(
            errors[0], dict(zip(meter.outputs, errors[1:], strict=True)), float(floor[0])
        )
