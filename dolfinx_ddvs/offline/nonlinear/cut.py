"""The cheapest model that stays close to the rich one: fewer modes, points and steps."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.nonlinear.builder import Builder, TrialModel
from dolfinx_ddvs.offline.nonlinear.errors import Deviations
from dolfinx_ddvs.offline.nonlinear.projection import Ensemble, run
from dolfinx_ddvs.offline.nonlinear.scenarios import timeline_of
from dolfinx_ddvs.offline.nonlinear.snapshots import StoredSolution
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
    error in the rich model, and ``output_floors`` the shares of their limits that its outputs use.
    ``shares`` ``(1 + outputs,)`` are those that the model's field and outputs use.
    """

    field: float
    outputs: Mapping[str, float]
    floor: float
    output_floors: tuple[float, ...]
    shares: Array


class Cutter:
    """``pool`` has the rich model's solutions. ``tried`` has the share that each size used."""

    def __init__(self, builder: Builder, rich: TrialModel, pool: Ensemble) -> None:
        self._builder, self._rich, self._pool = builder, rich, pool
        self._meter = builder.references.meter().on(rich.modes.embedding)
        self.tried: dict[int, float] = {}

    def cut(self, most: int) -> TrialModel:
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
            control = replace(system.control, tolerance=share * builder.allowance.relative)
            if self._close(longer := replace(system, control=control), pool, BY_STEPS):
                system = longer
                break
        return TrialModel(system, lean.modes)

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

    def _close(self, system: SteppedSystem, batch: Ensemble, limit: float) -> bool:
        equation = system.equation
        share = self._builder.shares(self._meter, run(system, batch.scenarios), batch).max()
        logger.info(
            "%d modes and %d points differ by %.2g.", equation.modes, equation.points, share
        )
        self.tried.setdefault(equation.modes, float(share))
        return bool(share <= limit)

    def reached(self, lean: TrialModel, unseen: Sequence[StoredSolution]) -> Reached:
        """The errors against all full solves, or by way of the rich model if those are larger.

        The rich model has not been trained on the solutions ``unseen``.
        """
        builder, pool, references = self._builder, self._pool, self._builder.references
        meter, allowance = references.meter(), builder.allowance

        def worst(errors: Deviations, batch: Ensemble) -> Array:
            """The shares of the field and the outputs, and then the outputs' errors."""
            shares = allowance.shares(errors, batch.sizes, batch.limits)
            return np.hstack([shares, errors.outputs]).max(axis=0)

        def true_errors(model: TrialModel, runs: Sequence[StoredSolution]) -> Array:
            batch = builder.true_batch(runs)
            history = run(model.system, batch.scenarios).mapped(model.modes.embedding)
            return worst(meter(history, batch.history, batch.scenarios), batch)

        history, floor = run(lean.system, pool.scenarios), true_errors(self._rich, unseen)
        gaps = self._meter(history, pool.history, pool.scenarios)
        errors = np.maximum(true_errors(lean, references.runs), worst(gaps, pool) + floor)
        shares, outputs = np.split(errors, [1 + len(meter.outputs)])
        return Reached(
            field=float(shares[0] * allowance.tol),
            outputs=dict(zip(meter.outputs, outputs.tolist(), strict=True)),
            floor=float(floor[0] * allowance.tol),
            output_floors=tuple(floor[1 : len(shares)].tolist()),
            shares=shares,
        )
