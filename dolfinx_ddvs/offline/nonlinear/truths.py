"""The full-order solutions that training has made, and what the model may miss them by."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.offline.nonlinear.errors import Errors, Meter, moments
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenario, timeline_of
from dolfinx_ddvs.offline.nonlinear.snapshots import Run, SnapshotSpace
from dolfinx_ddvs.online.nonlinear.equation import TINY
from dolfinx_ddvs.online.nonlinear.estimate import responses
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.system import checked

TIME_SHARE, STORED_SHARE = 0.05, 0.005
"""Of the model's tolerance: that of a full solve's steps, and what storing it may lose."""
LOOSEST, TIGHTEST = 3e-3, 1e-8
"""The relative accuracy of the field that is aimed at for ``atol``."""
NEGLIGIBLE = 1e-8
"""A response counts as at least this share of the largest, so that one may vanish."""
HOT_NODES, OTHER_NODES = 600, 200
"""Of each peak on each rank, the nodes that came nearest to it, and random others."""
ADVICE = " Narrow the ranges so that a solution exists in all of them, or shorten t_end."


@dataclass(eq=False)
class Goal:
    """What was asked. ``for_atol`` is the relative accuracy of the field that ``atol`` needs, as
    far as solutions have shown, and ``largest`` ``(members,)`` their largest response.
    """

    tol: float | None
    atol: Mapping[str, float]
    largest: Array
    for_atol: float = LOOSEST

    @property
    def relative(self) -> float:
        return min(self.tol or np.inf, self.for_atol if self.atol else np.inf)

    def sizes(self, sizes: Array) -> Array:
        return np.maximum(sizes, NEGLIGIBLE * self.largest) + TINY

    def allowed(self, sizes: Array) -> Array:
        """The errors to aim at in the fields whose responses are ``sizes`` ``(..., members)``."""
        errors = self.sizes(sizes) * (self.tol or np.inf)
        return np.minimum(errors, self.for_atol * self.largest + TINY) if self.atol else errors

    def shares(self, errors: Errors, sizes: Array) -> Array:
        """How much ``(samples,)`` of what was asked the errors use up."""
        shares = [errors.outputs[name] / limit for name, limit in self.atol.items()]
        if self.tol is not None:
            shares.append((errors.fields / self.sizes(sizes)).max(axis=1) / self.tol)
        return np.max(shares, axis=0)


class Truths:
    """Solves scenarios at full order, and keeps them in one `SnapshotSpace`. Collective."""

    def __init__(self, mesh: MeshEquation, goal: Goal, bar: Any) -> None:
        self._mesh, self._goal, self._bar = mesh, goal, bar
        self.space, self.solves = SnapshotSpace(mesh), 0
        self.runs: list[Run] = []
        self._frame = mesh.statement.frame
        self._lags = {k: np.full(len(v.rows), np.inf) for k, v in self._frame.peaks.items()}
        self._first: list[float] = []

    def solve(self, scenario: Scenario, size: Array | None = None) -> Run:
        """``size`` ``(members,)`` is the response that a model expects, if there is one yet."""
        mesh, goal = self._mesh, self._goal
        timeline = timeline_of(mesh.statement.factors, [scenario])
        while True:
            control = mesh.control(TIME_SHARE * (relative := goal.relative))
            if size is not None:
                first = min(control.first, float(np.median(self._first)))
                control = replace(control, least=size, first=first)
            history = checked(mesh.solve(timeline, control), timeline, ADVICE)
            if not self.solves:
                self.space.adapt(history, timeline)
            self.solves += 1
            self._bar.update()
            own = responses(history, mesh.norms)[0]
            goal.largest = np.maximum(goal.largest, own)
            self._first.append(2 * history.edges[0, 1] / history.edges[0, -1])
            self._watch_peaks(history)
            errors = STORED_SHARE * relative * np.maximum(own, control.least)
            run = Run(scenario, self.space.add(history, timeline, errors))
            if goal.atol:
                goal.for_atol = min(goal.for_atol, self._needed(run))
            if goal.relative > relative / 3:
                self.runs.append(run)
                return run

    def meter(self, names: Collection[str]) -> Meter:
        rows = {}
        for name, nodes in self._frame.peaks.items():
            order = np.argsort(self._lags[name], kind="stable")
            others = np.random.default_rng(0).permutation(order[HOT_NODES:])[:OTHER_NODES]
            rows[name] = nodes.rows[np.append(order[:HOT_NODES], others)]
        return Meter.of(self.space, self._frame, names, rows)

    def stacked(self, runs: Sequence[Run]) -> History:
        """The runs as one batch, in all present coordinates."""
        history = History.stack([each.history for each in runs])
        more = [(0, 0), (0, self.space.size - history.size)]
        values = np.pad(history.values, [(0, 0), (0, 0), *more])
        return replace(history, values=values, initial=np.pad(history.initial, more))

    def _watch_peaks(self, history: History) -> None:
        """Note how near each node has come to its peak, as a share of the field's span."""
        gather = self._frame.layout.gather
        for name, nodes in self._frame.peaks.items():
            values = history.values[0, :, -1][:, nodes.rows]
            top = np.max(gather(values.max(axis=1, initial=-np.inf)), axis=0)[:, None]
            bottom = np.min(gather(values.min(axis=1, initial=np.inf)), axis=0)[:, None]
            lags = (top - values + TINY) / (top - bottom + TINY)
            np.minimum(self._lags[name], lags.min(axis=0), out=self._lags[name])

    def _needed(self, run: Run) -> float:
        """The least ``atol`` of an output, as a share of its distance from its first value."""
        meter, first = self.meter(self._goal.atol), (self.runs or [run])[0]
        start = meter.values(first.history, first.scenario, np.zeros(1))
        values = meter.values(run.history, run.scenario, moments(run.history))
        spans = {name: abs(each - start[name]).max() + TINY for name, each in values.items()}
        return max(min(limit / spans[name] for name, limit in self._goal.atol.items()), TIGHTEST)
