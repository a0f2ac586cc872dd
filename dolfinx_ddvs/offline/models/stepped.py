"""The full-order model of a problem that is nonlinear, or whose operator varies."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.forms.discrete.blocks import Blocks
from dolfinx_ddvs.forms.nonlinear.statement import SteppedStatement
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.models.interface import Compare, Comparison, TrainingOptions
from dolfinx_ddvs.offline.nonlinear import training
from dolfinx_ddvs.offline.nonlinear.snapshots import SnapshotSpace
from dolfinx_ddvs.offline.packaging import package
from dolfinx_ddvs.online.estimate import KnownError
from dolfinx_ddvs.online.nonlinear.equation import TINY
from dolfinx_ddvs.online.nonlinear.estimate import responses
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.system import checked
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.system import KnownSolution
from dolfinx_ddvs.online.trajectories import Trajectories
from dolfinx_ddvs.signals.timeline import Timeline
from dolfinx_ddvs.system.basis import Basis

TRANSIENT_ACCURACY, STEADY_ACCURACY = 1e-6, 1e-10
"""The relative error that ``problem.solve`` aims at. Ten times less takes 1.8 times the steps."""
REFERENCE_SHARE = 0.03
"""The full-order solves of a validation aim at this share of the model's error."""
REASON = "the problem or an output is nonlinear, or its operator varies in time"


class SteppedModel:
    """A `FullOrderModel` that goes by time steps, or by Newton's method."""

    def __init__(self, statement: SteppedStatement) -> None:
        self._statement, self._frame, self.summary = statement, statement.frame, statement.summary

    @cached_property
    def _mesh(self) -> MeshEquation:
        return MeshEquation(self._statement)

    def solve(self, point: Array, inputs: Mapping[str, Any]) -> tuple[Reduced, Basis]:
        accuracy = STEADY_ACCURACY if self._frame.t_end is None else TRANSIENT_ACCURACY
        timeline = Timeline(self._statement.factors, point[None], inputs)
        reduced, basis = self._known(self._history(timeline, accuracy), timeline, accuracy)
        return reduced, self._shown(basis)

    def _shown(self, basis: Basis) -> Basis:
        """The system's modes, on the rows of the user's spaces."""
        return self._statement.source.prolongation.prolong(basis).on_rows(self._shown_rows)

    @cached_property
    def _shown_rows(self) -> Array:
        source = self._statement.source
        return np.sort(np.concatenate(source.spaces.rows[: len(source.shown)]))

    def _history(self, timeline: Timeline, accuracy: float) -> History:
        return checked(self._mesh.solve(timeline, self._mesh.control(accuracy)), timeline)

    def _known(
        self, history: History, timeline: Timeline, accuracy: float
    ) -> tuple[Reduced, Basis]:
        space = SnapshotSpace(self._mesh)
        errors = 0.01 * accuracy * responses(history, self._mesh.norms)[0]
        solved = KnownSolution(space.add(history, timeline, errors), space.size)
        basis = Basis.dense(space.fields())
        reduced = replace(package(self._frame, solved, basis), estimator=KnownError(accuracy))
        return reduced, basis

    def train(self, goal: Goal, options: TrainingOptions) -> tuple[Reduced, Basis]:
        if options.method is not None:
            raise ValueError(
                f"{type(options.method).__name__} solves one frequency at a time, which it "
                f"cannot do here: {REASON}, so that frequencies mix. Reduce with no method."
            )
        if goal.t_min < np.inf:
            raise ValueError(f"t_min is for step responses, which do not add up here: {REASON}.")
        if options.form == "decomposed":
            raise ValueError(
                f"The decomposed form condenses each subdomain once, which it "
                f"cannot do here: {REASON}. Leave out form."
            )
        reduced, basis = training.reduce(
            self._mesh, goal, options.max_modes, options.seed, options.progress
        )
        return reduced, self._shown(basis)

    def compare(self, reduced: Reduced, basis: Basis) -> Compare:
        return partial(self._compare, reduced, basis)

    def _compare(
        self,
        reduced: Reduced,
        basis: Basis,
        ours: Trajectories,
        point: Array,
        inputs: Mapping[str, Any],
    ) -> Comparison:
        assert reduced.training is not None
        norms = self._mesh.norms
        timeline = Timeline(self._statement.factors, point[None], inputs)
        accuracy = float(np.clip(REFERENCE_SHARE * reduced.training.error, 1e-9, 1e-4))
        if reduced.outputs:  # a small hot part errs by far more than the norm shows
            accuracy = min(accuracy, TRANSIENT_ACCURACY)
        start = time.perf_counter()
        history = self._history(timeline, accuracy)
        seconds = self._frame.layout.max(time.perf_counter() - start)

        times, weights = history.quadrature()
        source, members = self._statement.source, len(norms.grams) - self._statement.derived
        fields = np.zeros((source.layout.size, times.shape[1]))
        fields[self._shown_rows] = basis.expand(ours.coordinates(times[0])[0])
        fields = source.prolongation.restrict(fields).T
        errors = np.sqrt(weights[0] @ norms.squares(history.states(times)[0] - fields))
        sizes = responses(history, norms)[0]
        return Comparison(
            float((errors / (sizes + TINY))[:members].max()),
            seconds,
            self._known(history, timeline, accuracy)[0] if reduced.outputs else None,
            None if reduced.t_end is None else history.moments(),
        )

    def blocks(self, tag: int | None) -> Blocks:
        raise ValueError(f"There are no fixed matrices to give as blocks: {REASON}.")
