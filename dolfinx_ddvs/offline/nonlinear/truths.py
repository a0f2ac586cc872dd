"""The full-order solutions that training has made, and what the model may miss them by."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.offline.nonlinear.errors import Errors, Meter, moments
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenario, timeline_of
from dolfinx_ddvs.offline.nonlinear.snapshots import Run, SnapshotSpace
from dolfinx_ddvs.online.nonlinear.equation import TINY
from dolfinx_ddvs.online.nonlinear.estimate import responses
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.system import checked
from dolfinx_ddvs.online.outputs import Output
from dolfinx_ddvs.system.affine import AffineSystem

TIME_SHARE, STORED_SHARE = 0.05, 0.005
"""Of the model's tolerance: that of a full solve's steps, and what storing it may lose."""
STORED_READING = 0.02
"""The share of ``atol`` that storing may lose in an output, at the worst time."""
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

    def __init__(
        self, mesh: MeshEquation, goal: Goal, probes: Sequence[Scenario], bar: Any
    ) -> None:
        """The ``probes`` show how large the factors of the outputs get."""
        self._mesh, self._goal, self._bar = mesh, goal, bar
        self.space, self.solves = SnapshotSpace(mesh), 0
        self.runs: list[Run] = []
        self._frame = mesh.statement.frame
        self._lags = {k: np.full(len(v.rows), np.inf) for k, v in self._frame.peaks.items()}
        self._first: list[float] = []
        self._weights = {name: _weights(self._frame, name, probes) for name in goal.atol}

    def solve(self, scenario: Scenario, size: Array | None = None) -> Run:
        """``size`` ``(members,)`` is the response that a model expects, if there is one yet."""
        mesh, goal = self._mesh, self._goal
        timeline = timeline_of(mesh.statement.factors, [scenario])
        while True:
            control = mesh.control(TIME_SHARE * (relative := goal.relative))
            gauges = self._on_mesh() if goal.atol else None
            if gauges is not None:
                control = replace(control, gauges=gauges * relative)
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
            stored = None if gauges is None else gauges / STORED_READING
            run = Run(scenario, self.space.add(history, timeline, errors, stored))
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

    def gauges(self, embedding: Array) -> Array | None:
        """Functionals ``(n, k)`` of some modes that are 1 where an output is off by ``atol``."""
        if not self._goal.atol:
            return None
        found = []
        for name, output in self.meter(self._goal.atol).on(embedding).outputs.items():
            columns = output.functionals.T * self._weights[name] / self._goal.atol[name]
            if name in self._frame.peaks:  # the nodes that pivoting picks bound the others well
                columns = columns[:, linalg.qr(columns, mode="r", pivoting=True)[1][: len(columns)]]
            found.append(columns)
        return np.hstack(found)

    def _on_mesh(self) -> sparse.csc_array:
        """The same as loads ``(rows, k)``, with all nodes of a peak."""
        frame, layout, found = self._frame, self._frame.layout, []
        for name, limit in self._goal.atol.items():
            if name in frame.peaks:
                rows = frame.peaks[name].rows
                counts = layout.gather(len(rows))
                places = rows, sum(counts[: layout.comm.rank]) + np.arange(len(rows))
                columns = sparse.csc_array((np.ones(len(rows)), places), (layout.size, sum(counts)))
            else:
                columns = frame.outputs[name].vectors @ sparse.diags_array(self._weights[name])
            found.append(columns / limit)
        return sparse.csc_array(sparse.hstack(found))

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


def _weights(frame: AffineSystem, name: str, probes: Sequence[Scenario]) -> Array:
    """The largest factor ``(terms,)`` of each functional of an output."""
    if name in frame.peaks:
        return np.ones(1)
    own, times = frame.outputs[name], np.linspace(0, frame.t_end or 0, 17)
    weights = Output(own.coefficients, np.zeros((0, 0)), own.factors, own.offset).weights
    found = [abs(weights(each.point[None], each.inputs, times)[0, :-1]) for each in probes]
    return np.nanmax(np.hstack(found), axis=1)
