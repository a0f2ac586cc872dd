"""The nodes that a peak keeps: those that can be hottest somewhere in range.

A greedy loop looks for a reachable state in which the kept nodes fall short of the true peak, and
keeps that state's hottest node. It draws parameters, times and traces, and then steers the traces
to favour nodes that are not kept. It ends when a whole round of new points, as many as all before,
finds nothing. The count then depends on the accuracy and no longer on the mesh. Where it does not
end, or an input has no range, all nodes are kept.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.reachable import Reachable
from dolfinx_ddvs.online.outputs import PeakOutput, stored
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.system.affine import Nodes
from dolfinx_ddvs.system.basis import Basis
from dolfinx_ddvs.system.parallel import Layout, collective

ATOL_SHARE, TOL_SHARE = 0.1, 0.25
"""What the choice of nodes may lose: a share of the peak's limit, or of ``tol`` times the span
of the field."""
LEAST_SWING = 1e-2
"""A peak that hardly moves counts as if it swung by this share of that span."""
MARGIN = 3.0
"""Nodes are added until the loss is this much less, so that states between those seen pass too.
It doubles with each round that fails."""
FOUND = 0.5
"""The share of the loss allowed that a round may find. Steering stops short of the worst trace."""
FEWEST = 192
"""This many nodes cost less than the rest of a solve, so there is no gain in keeping fewer."""
RUNNERS_UP = 0.5
"""For each node that won, this many are kept of those that came closest."""
SENTINELS = 64
"""Nodes spread over the rest of the region, which show a peak that has strayed there."""
STRAY = 4.0
"""A sentinel that wins by this many times the loss allowed is reported."""
FIRST_ROUND, MOST_POINTS = 32, 1024
"""Parameter points. A steady problem has one time at each, and gets `STEADY` times as many."""
STEADY = 8
TRACES, STEERED, STEERING_STEPS = 96, 64, 12
"""At each point: random traces, steered traces, and the steps that steer them."""
VALUES_AT_ONCE = 2**21
"""Nodal values in memory at a time: 16 MB."""
ROUNDING = 1e-11
"""Nodal values that differ by less than this share of their size are equal."""

Visits = Callable[[int], Iterable[Reachable]]
"""Gives the states at so many new points."""


@dataclass(frozen=True)
class PeakTolerance:
    """What was asked of the field, and of the peak: ``atol``, or else a share of its swing."""

    tol: float
    atol: float | None
    swing_tol: float

    def allowed(self, values: Array, steady: bool) -> float:
        """The loss allowed in a peak, where the field takes ``values`` ``(nodes, states)``."""
        span = np.ptp(values)
        swing = span if steady else max(np.ptp(values.max(axis=0)), LEAST_SWING * span)
        own = ATOL_SHARE * (self.atol or self.swing_tol * swing)
        return float(max(min(TOL_SHARE * self.tol * span, own), ROUNDING * abs(values).max()))


def peak_output(
    nodes: Nodes,
    basis: Basis,
    layout: Layout,
    reduced: Reduced,
    accuracy: PeakTolerance | None,
    visits: Visits | None,
) -> PeakOutput:
    """The peak over all ranks' ``nodes``, the same on each. With no ``visits`` it keeps all."""
    own = nodes.modes(basis)
    ranged = {each.name for each in reduced.parameters.input_ranges} >= set(reduced.inputs)
    gathered = [(own, nodes.points)]
    if layout.comm.size > 1:
        gathered = layout.comm.gather(gathered[0])
    output = None
    with collective(layout.comm):
        if gathered:
            blocks, places = zip(*gathered, strict=True)
            local = any(map(sparse.issparse, blocks))
            rows = stored(sparse.vstack(blocks, "csr")) if local else np.vstack(blocks)
            points = np.vstack(places)
            output = PeakOutput(rows, points, len(points))
            if ranged and accuracy and visits and len(points) > 2 * FEWEST + SENTINELS:
                output = _NodeSearch(output, reduced, accuracy).run(visits)
    return output if output and layout.comm.size == 1 else layout.comm.bcast(output)


class _NodeSearch:
    def __init__(self, whole: PeakOutput, reduced: Reduced, accuracy: PeakTolerance) -> None:
        self._whole, self._reduced, self._accuracy = whole, reduced, accuracy
        self._rows: Any = whole.functionals
        self._random = np.random.default_rng(0)
        self._won = np.zeros(whole.total, bool)
        self._kept = np.zeros(whole.total, bool)
        # How far each node has stayed below the peak, as a share of the field's span.
        self._lag = np.full(whole.total, np.inf)
        self._slack, self._margin = 0.0, MARGIN

    def run(self, visits: Visits) -> PeakOutput:
        factor = STEADY if self._reduced.t_end is None else 1
        count, seen = FIRST_ROUND * factor, 0
        while seen + count <= MOST_POINTS * factor:
            worst, last = 0.0, 2 * (seen + count) > MOST_POINTS * factor
            for states in visits(count):
                worst = max(worst, self._visit(states))
                many = (1 + RUNNERS_UP) * self._won.sum() > self._whole.total / 2 + FEWEST
                if many or (last and worst > FOUND):
                    return self._whole
            if worst <= FOUND:
                return self._result()
            order = np.argsort(np.where(self._won, -1.0, self._lag), kind="stable")
            self._kept[:] = False
            self._kept[order[: max(FEWEST, int((1 + RUNNERS_UP) * self._won.sum()))]] = True
            self._margin *= 2 if seen else 1
            count = seen = seen + count
        return self._whole

    def _visit(self, states: Reachable) -> float:
        """Keep what wins in ``states``. Returns the loss before, as a share of what is allowed."""
        random = self._random
        if not (np.isfinite(states.bases).all() and np.isfinite(states.increments).all()):
            return np.inf
        inside = np.flatnonzero(states.inside)
        ends = inside[[0, -1, len(inside) // 2, len(inside) // 2]]
        highest = states.states(ends, np.ones((states.increments.shape[1], 1)) * [0, 1, 0, 1])
        highest = np.hstack([highest, states.bases[:, inside[:: 1 + len(inside) // 8]]])
        allowed = self._accuracy.allowed(self._rows @ highest, self._reduced.t_end is None)
        self._slack = max(self._slack, allowed)
        loss = self._cover(states.bases, allowed)
        if states.inputs and not self._kept.all():
            columns = random.integers(len(states.inside), size=TRACES + STEERED)
            shares = states.shares(len(columns), random)
            shares[:, TRACES:] = self._steered(
                states, columns[TRACES:], shares[:, TRACES:], allowed
            )
            loss = max(loss, self._cover(states.states(columns, shares), allowed))
        return loss / allowed if loss else 0.0

    def _cover(self, states: Array, allowed: float) -> float:
        """Keep enough nodes for ``states`` ``(size, n)``. Returns the largest loss before."""
        loss, width = 0.0, max(1, VALUES_AT_ONCE // len(self._kept))
        for first in range(0, states.shape[1], width):
            values = np.ascontiguousarray(states[:, first : first + width].T @ self._rows.T)
            values -= values.max(axis=1, keepdims=True)
            loss = max(loss, -values[:, self._kept].max(axis=1, initial=-np.inf).min())
            losses = -values[:, self._won].max(axis=1, initial=-np.inf)
            while losses[worst := losses.argmax()] > allowed / self._margin:
                node = values[worst].argmax()
                self._won[node] = self._kept[node] = True
                losses = np.minimum(losses, -values[:, node])
            lowest = values.min(axis=1)
            uneven = lowest < -allowed
            values /= np.where(uneven, lowest, np.nan)[:, None]
            np.fmin(self._lag, np.fmin.reduce(values, axis=0), out=self._lag)
        return loss

    def _steered(self, states: Reachable, columns: Array, shares: Array, allowed: float) -> Array:
        """Traces that each try to lift one node above all that are kept.

        Each step projects on the half-space in which the node beats its present best rival,
        and then on the ranges. Half of the nodes are those that have come closest.
        """
        others = np.flatnonzero(~self._kept)
        closest = min(8 * STEERED, len(others) - 1)
        close = others[np.argpartition(self._lag[others], closest)[: closest + 1]]
        half = len(columns) // 2
        targets = np.append(self._random.choice(close, half), self._random.choice(others, half))
        rivals, own = self._rows[np.flatnonzero(self._kept)], self._rows[targets]
        rival_steps, own_steps = rivals @ states.increments, own @ states.increments
        bases = states.bases[:, columns]
        leads = (own @ bases).diagonal() - rivals @ bases
        past, each = states.past[:, columns].T, np.arange(len(columns))
        shares = shares.T * past
        best, best_lead = shares.copy(), np.full(len(columns), -np.inf)
        for _ in range(STEERING_STEPS):
            ahead = leads + (own_steps * shares).sum(axis=1) - rival_steps @ shares.T
            rival = ahead.argmin(axis=0)
            lead = ahead[rival, each]
            best[lead > best_lead], best_lead = (
                shares[lead > best_lead],
                np.maximum(lead, best_lead),
            )
            slopes = (own_steps - rival_steps[rival]) * past
            slopes *= np.where(slopes > 0, shares < 1, shares > 0)
            squares = (slopes * slopes).sum(axis=1)
            lengths = (abs(lead) / 2 + MARGIN * allowed - np.minimum(lead, 0)) / (squares + 1e-300)
            shares = np.clip(shares + np.minimum(lengths, 1e150)[:, None] * slopes, 0, 1)
        return best.T

    def _result(self) -> PeakOutput:
        whole, kept = self._whole, list(np.flatnonzero(self._kept))
        if len(kept) + SENTINELS >= whole.total:
            return whole
        # Each sentinel is the node farthest from those before, in a box that is made a cube.
        from scipy.spatial import KDTree  # slow to import, and only training needs it

        sides = np.ptp(whole.points[:, :3], axis=0)
        points = whole.points[:, :3] / np.where(sides > 0, sides, 1)
        distances = KDTree(points[kept]).query(points)[0]
        for _ in range(SENTINELS):
            kept.append(distances.argmax())
            distances = np.minimum(distances, np.linalg.norm(points - points[kept[-1]], axis=1))
        rows = stored(self._rows[np.array(kept)])
        return PeakOutput(rows, whole.points[kept], whole.total, SENTINELS, STRAY * self._slack)
