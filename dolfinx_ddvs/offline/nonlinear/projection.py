"""From modes and solutions to a reduced system."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.offline.nonlinear.quadrature import States
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenario, timeline_of
from dolfinx_ddvs.online.dense_terms import DenseTerms
from dolfinx_ddvs.online.nonlinear.galerkin import affine_parts
from dolfinx_ddvs.online.nonlinear.history import History, cubic, cubic_slope
from dolfinx_ddvs.online.nonlinear.system import SteppedSystem
from dolfinx_ddvs.signals.timeline import SIDE, TimedFactors
from dolfinx_ddvs.system.excitation import Excitation

MOST_STATES = 768


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The solutions of ``scenarios``, the ``sizes`` ``(samples, members)`` of their norms, and the
    ``swings`` ``(samples, outputs)`` that their outputs' errors are relative to.
    """

    scenarios: Sequence[Scenario]
    history: History
    sizes: Array
    swings: Array

    def take(self, rows: Array) -> Ensemble:
        scenarios = [self.scenarios[row] for row in rows]
        return Ensemble(scenarios, self.history.take(rows), self.sizes[rows], self.swings[rows])

    def singles(self) -> list[Ensemble]:
        """Each sample by itself, as a test."""
        return [self.take(np.array([row])) for row in range(len(self.scenarios))]

    def survivors(self) -> Iterator[Ensemble]:
        """One batch of the samples that have not failed, if there are any."""
        if len(rows := np.flatnonzero(~self.history.failed)):
            yield self.take(rows)

    @staticmethod
    def join(batches: Sequence[Ensemble]) -> Ensemble:
        return Ensemble(
            [scenario for each in batches for scenario in each.scenarios],
            History.stack([each.history for each in batches]),
            np.vstack([each.sizes for each in batches]),
            np.vstack([each.swings for each in batches]),
        )


def run(system: SteppedSystem, scenarios: Sequence[Scenario]) -> History:
    bounded = max(scenarios, key=lambda each: each.most_steps).bounded(system.control)
    system = replace(system, control=bounded)
    parts = [scenarios[at : at + system.batch] for at in range(0, len(scenarios), system.batch)]
    return History.stack([system.run(timeline_of(system.factors, each)) for each in parts])


def linear_part(mesh: MeshEquation, fields: Array, count: int) -> tuple[Excitation, DenseTerms]:
    """All but the integrals, projected on the last ``count`` of the ``fields`` ``(rows, n)``."""
    statement, layout = mesh.statement, mesh.layout
    modes = fields[:, fields.shape[1] - count :]
    return affine_parts(
        statement.factors,
        statement.lifts.index,
        statement.initial.index,
        statement.loads.index,
        layout.sum(statement.loads.vectors.T @ modes).T,
        [(x.index, x.of_rate, layout.dot(modes, x.matrix @ fields)) for x in statement.terms],
    )


def draw_states(
    factors: TimedFactors, batch: Ensemble, allowed: Array, random: np.random.Generator
) -> States:
    """Moments of the samples in turn: half of them even in time, and half even over the steps."""
    history, steady = batch.history, factors.t_end is None
    count = min(len(history), MOST_STATES) if steady else MOST_STATES
    rows = np.resize(random.permutation(len(history)), count)
    widths = np.diff(history.edges)[rows]
    chances = history.step_weights[rows] + (widths > 0) / (widths > 0).sum(axis=1)[:, None]
    steps = (chances.cumsum(axis=1) < 1.999 * random.random((count, 1))).sum(axis=1)
    places, width = random.random(count), widths[np.arange(count), steps]
    values, times = history.values[rows, steps], history.edges[rows, steps] + places * width
    changes = values - values[:, :1]
    since = history.edges[rows, steps + 1] - history.ages[rows, steps]
    first = (history.edges[rows, 1:] <= since[:, None] + SIDE * times[:, None]).sum(axis=1)
    return States(
        timeline_of(factors, batch.scenarios)(rows, times[:, None])[:, 0],
        values[:, 0] + (cubic(places)[:, None] @ changes)[:, 0],
        (cubic_slope(places)[:, None] @ changes)[:, 0] / width[:, None],
        history.ages[rows, steps],
        allowed[rows],
        history.values[rows, np.minimum(first, steps), 0],
    )
