"""The full-order solutions that training has made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.progress import Meter
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.offline.nonlinear.measure import SteppedMeasure
from dolfinx_ddvs.offline.nonlinear.rest import settling_times
from dolfinx_ddvs.offline.nonlinear.scales import ResponseScales
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenario, timeline_of
from dolfinx_ddvs.offline.nonlinear.snapshots import SnapshotSpace, StoredSolution
from dolfinx_ddvs.online.nonlinear.equation import TINY
from dolfinx_ddvs.online.nonlinear.estimate import responses
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.system import checked

TIME_SHARE, STORED_SHARE = 0.05, 0.005
"""Of the model's tolerance: that of a full solve's steps, and what storing it may lose."""
STORED_READING = 0.02
"""The share of its limit that storing may lose in an output, at the worst time."""
HOT_NODES, OTHER_NODES = 600, 200
"""Of each peak on each rank, the nodes that came nearest to it, and random others."""
ADVICE = " Narrow the ranges so that a solution exists in all of them, or shorten t_end."


class NoSteadyState(Exception):
    """A late scenario does not come to rest."""


class References:
    """Solves scenarios at full order, and keeps them in one `SnapshotSpace`. Collective.

    ``settling`` is the longest time, in windows, that a late one has taken to come to rest.
    """

    def __init__(self, mesh: MeshEquation, scales: ResponseScales, meter: Meter) -> None:
        self._mesh, self._scales, self._meter = mesh, scales, meter
        self.space, self.solves, self.settling = SnapshotSpace(mesh), 0, 1.0
        self.runs: list[StoredSolution] = []
        self._frame = mesh.statement.frame
        self._lags = {k: np.full(len(v.rows), np.inf) for k, v in self._frame.peaks.items()}
        self._first: list[float] = []

    def solve(self, scenario: Scenario, size: Array | None = None) -> StoredSolution:
        """``size`` ``(members,)`` is the response that a model expects, if there is one yet."""
        scales = self._scales
        while True:
            resolution, limits = scales.resolution, scales.typical
            run, sizes = self._solve(scenario, size)
            if not scenario.late:
                scales.learn(sizes, self.measure().swings(run.history, [scenario])[0])
            # A solve that shows how little is allowed was itself too rough.
            if scales.resolution > resolution / 3 and (scales.typical >= limits / 3).all():
                self.runs.append(run)
                return run

    def _solve(self, scenario: Scenario, size: Array | None) -> tuple[StoredSolution, Array]:
        """The solution, and the responses of its members."""
        mesh, resolution, gauges = self._mesh, self._scales.resolution, self._on_mesh()
        timeline = timeline_of(mesh.statement.factors, [scenario])
        control = scenario.bounded(mesh.control(TIME_SHARE * resolution))
        if gauges is not None:
            control = replace(control, gauges=gauges * resolution)
        if size is not None:
            first = min(control.first, float(np.median(self._first)))
            control = replace(control, least=size, first=first)
        history = mesh.solve(timeline, control)
        self.solves += 1
        self._meter.count()
        if scenario.late:
            time = settling_times(history, mesh.norms, resolution, control.least)[0]
            if np.isinf(time):
                raise NoSteadyState
            if len(timeline.stops(0.0, history.edges[:, -1])[0]) == 2:
                self.settling = max(self.settling, time)
        checked(history, timeline, ADVICE)
        if self.solves == 1:
            self.space.adapt(history, timeline)
        own = responses(history, mesh.norms)[0]
        self._first.append(2 * history.edges[0, 1] / (self._frame.t_end or 1.0))
        self._watch_peaks(history)
        errors = STORED_SHARE * resolution * np.maximum(own, control.least)
        stored = None if gauges is None else gauges / STORED_READING
        return StoredSolution(scenario, self.space.add(history, timeline, errors, stored)), own

    def measure(self) -> SteppedMeasure:
        rows = {}
        for name, nodes in self._frame.peaks.items():
            order = np.argsort(self._lags[name], kind="stable")
            others = np.random.default_rng(0).permutation(order[HOT_NODES:])[:OTHER_NODES]
            rows[name] = nodes.rows[np.append(order[:HOT_NODES], others)]
        return SteppedMeasure.of(self._scales.goal, self.space, self._frame, rows)

    @property
    def limits(self) -> dict[str, float]:
        """The typical limit of each output, where one is known."""
        pairs = zip(self._scales.goal.outputs, self._scales.typical.tolist(), strict=True)
        return {name: limit for name, limit in pairs if limit < np.inf}

    def gauges(self, embedding: Array) -> Array | None:
        """Functionals ``(n, k)`` of some modes that are 1 where an output is off by its limit."""
        if not self.limits:
            return None
        found, outputs = [], self.measure().on(embedding).outputs
        for name, limit in self.limits.items():
            columns = outputs[name].functionals.T * self._scales.weights[name] / limit
            if name in self._frame.peaks:  # the nodes that pivoting picks bound the others well
                columns = columns[:, linalg.qr(columns, mode="r", pivoting=True)[1][: len(columns)]]
            found.append(columns)
        return np.hstack(found)

    def _on_mesh(self) -> sparse.csc_array | None:
        """The same as loads ``(rows, k)``, with all nodes of a peak."""
        frame, layout, found = self._frame, self._frame.layout, []
        for name, limit in self.limits.items():
            if name in frame.peaks:
                rows = frame.peaks[name].rows
                counts = layout.gather(len(rows))
                places = rows, sum(counts[: layout.comm.rank]) + np.arange(len(rows))
                columns = sparse.csc_array((np.ones(len(rows)), places), (layout.size, sum(counts)))
            else:
                weights = sparse.diags_array(self._scales.weights[name])
                columns = frame.outputs[name].vectors @ weights
            found.append(columns / limit)
        return sparse.csc_array(sparse.hstack(found)) if found else None

    def stacked(self, runs: Sequence[StoredSolution]) -> History:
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
