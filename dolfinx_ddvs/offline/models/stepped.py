"""Solving, reducing and validating a problem that is nonlinear, or whose operator varies."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.progress import bar
from dolfinx_ddvs.fields.functions import Fields
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.forms.nonlinear.statement import SteppedStatement
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.nonlinear.snapshots import SnapshotSpace
from dolfinx_ddvs.offline.nonlinear.training import Trainer
from dolfinx_ddvs.offline.packaging import package
from dolfinx_ddvs.online.estimate import KnownError
from dolfinx_ddvs.online.nonlinear.equation import TINY
from dolfinx_ddvs.online.nonlinear.estimate import responses
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.system import checked
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.system import KnownSolution
from dolfinx_ddvs.signals.timeline import Timeline
from dolfinx_ddvs.solution import Solution
from dolfinx_ddvs.system.basis import Basis

TRANSIENT_ACCURACY, STEADY_ACCURACY = 1e-6, 1e-10
"""The relative error that ``problem.solve`` aims at. Ten times less takes 1.8 times the steps."""
REFERENCE_SHARE = 0.03
"""The full-order solves of a validation aim at this share of the model's error."""
REASON = "the problem is nonlinear, or its operator varies in time"


@dataclass(frozen=True, eq=False)
class Comparison:
    """A model's solution beside the full-order one, which took ``seconds``.

    ``error`` is in the norm of ``tol``, and ``output_errors`` are absolute, at the worst time.
    """

    error: float
    output_errors: Mapping[str, float]
    seconds: float


class Stepped:
    """What a problem does by time steps or by Newton's method. All methods are collective."""

    def __init__(self, statement: SteppedStatement) -> None:
        self._statement, self._frame = statement, statement.frame

    @cached_property
    def _mesh(self) -> MeshEquation:
        return MeshEquation(self._statement)

    def solve(self, points: Array, inputs: Mapping[str, Any]) -> Solution:
        """The full-order solution at the one row of ``points``."""
        accuracy = STEADY_ACCURACY if self._frame.t_end is None else TRANSIENT_ACCURACY
        timeline = Timeline(self._statement.factors, points, inputs)
        return self._solution(self._history(timeline, accuracy), timeline, inputs, accuracy)

    def _history(self, timeline: Timeline, accuracy: float) -> History:
        return checked(self._mesh.solve(timeline, self._mesh.control(accuracy)), timeline)

    def _solution(
        self, history: History, timeline: Timeline, inputs: Mapping[str, Any], accuracy: float
    ) -> Solution:
        space = SnapshotSpace(self._mesh)
        errors = 0.01 * accuracy * responses(history, self._mesh.norms)[0]
        solved = KnownSolution(space.add(history, timeline, errors), space.size)
        basis = Basis.dense(space.fields())
        reduced = replace(package(self._frame, solved, basis), estimator=KnownError(accuracy))
        fields = Fields(self._statement.space, basis, self._statement.cell_parts)
        return Solution(reduced, fields, timeline.points, inputs)

    def reduce(
        self,
        goal: Goal,
        method: Any,
        form: str | None,
        max_modes: int | None,
        seed: int,
        progress: bool | None,
    ) -> tuple[Reduced, Basis]:
        """The arguments are those of ``reduce``, and have been checked."""
        if method is not None:
            raise ValueError(
                f"{type(method).__name__} solves one frequency at a time, which it cannot do here: "
                f"{REASON}, so that frequencies mix. Reduce with no method."
            )
        if form == "decomposed":
            raise ValueError(
                f"The decomposed form condenses each subdomain once, which it cannot do here: "
                f"{REASON}. Leave out form."
            )
        with bar(progress, "training", unit=" full solves") as meter:
            trainer = Trainer(self._mesh, goal, max_modes, seed, meter)
            result = trainer.train()
        basis, visits = Basis.dense(result.fields), partial(trainer.visits, result.system)
        reduced = package(self._frame, result.system, basis, goal.tol, result.limits, visits)
        return replace(reduced, estimator=result.estimator, training=result.training), basis

    def compare(self, solution: Solution, fields: Fields) -> Comparison:
        """For a solution of a model of this problem, whose modes are ``fields``."""
        reduced, norms, inputs = solution._reduced, self._mesh.norms, solution._inputs
        assert reduced.training is not None
        values = reduced.parameters.describe(solution._point[0])
        point = np.array([[values[name] for name in self._frame.parameters.names]])
        timeline = Timeline(self._statement.factors, point, inputs)
        accuracy = float(np.clip(REFERENCE_SHARE * reduced.training.error, 1e-9, 1e-4))
        if reduced.outputs:  # a small hot part errs by far more than the norm shows
            accuracy = min(accuracy, TRANSIENT_ACCURACY)
        start = time.perf_counter()
        history = self._history(timeline, accuracy)
        seconds = self._frame.layout.max(time.perf_counter() - start)

        times, weights = history.quadrature()
        ours = fields.basis.expand(solution._trajectories.coordinates(times[0])[0]).T
        errors = np.sqrt(weights[0] @ norms.squares(history.states(times)[0] - ours))
        sizes = responses(history, norms)[0]
        outputs, grid = {}, None if reduced.t_end is None else history.moments()
        if names := [
            k for k in reduced.outputs if k in {**self._frame.outputs, **self._frame.peaks}
        ]:
            full = self._solution(history, timeline, inputs, accuracy)
            for name in names:
                outputs[name] = float(
                    abs(solution.output(name, grid) - full.output(name, grid)).max()
                )
        return Comparison(float((errors / (sizes + TINY)).max()), outputs, seconds)
