"""Which parts a test looks at, at which parameters, and under which signals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import dijkstra

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.signals.extent import Enclosure
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.expressions import Expr, number
from dolfinx_ddvs.system.network import Network

INSIDE = 4
"""Every so many points lie inside the ranges. The others are corners."""
DISTANT = 3
"""Joints from a neighbourhood to where its errors have evened out."""


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Masks of the copies: the ``focus``, the ``ring`` that touches it, and the ``distant`` ones.

    A test is at ``point`` ``(1, parameters)``. The first column of ``mix`` ``(signals, k)`` has the
    middles of the signals' ranges, and each other one has half the range of one or a group.
    """

    focus: Array
    ring: Array
    distant: Array
    point: Array
    mix: Array
    covered: frozenset[int]


class Ranges:
    """The least and greatest values of expressions of parameters, time and inputs."""

    def __init__(self, expressions: tuple[Expr, ...], network: Network) -> None:
        self._inputs = {x.name: (x.low, x.high) for x in network.parameters.input_ranges}
        self._plain = np.array([self._inputs.get(x.name, (x.value,) * 2) for x in expressions])
        self._others = [k for k, x in enumerate(expressions) if x.op not in ("input", "number")]
        own = tuple(expressions[k] for k in self._others) or (number(0),)
        self._enclosure = Enclosure(Signals(own, network.parameters.names, network.t_end or 1.0))
        self.bounded = True
        """Whether all have stayed bounded for ever, at the points so far."""

    def at(self, point: Array) -> Array:
        """Shape ``(2, expressions)``, at ``point`` ``(1, parameters)``."""
        ends = self._plain.reshape(-1, 2).T.copy()
        if self._others:
            extent = self._enclosure.at(point[0], self._inputs)
            ends[:, self._others], self.bounded = extent.ends, self.bounded and extent.bounded
        return ends


class Survey:
    """Draws neighbourhoods, so that each role is visited in turn.

    Copies play one role if they are connected alike, and have the same tolerances.
    """

    def __init__(self, network: Network, goal: Goal, seed: int) -> None:
        self._network, self._random, self._drawn = network, np.random.default_rng(seed), 0
        self.signals = Ranges(network.excitation.signals.expressions, network)
        limits: list[list[float]] = [[role] for role in network.roles]
        for name, output in network.outputs.items():
            limits[output.copy].append(
                round(np.log2(goal.atol[name])) if name in goal.atol else np.inf
            )
        index: dict[tuple[float, ...], int] = {}
        parts = zip(limits, network.is_part, strict=True)
        self._roles = np.array(
            [index.setdefault(tuple(x), len(index)) if is_part else -1 for x, is_part in parts]
        )
        self.roles = frozenset(index.values())
        self._last_seen, self._visits = np.zeros(len(index)), np.zeros(len(network.names))
        self.strain = np.zeros(len(network.names))
        """How uneven each copy's field has been. The most uneven one is often the centre."""

    def draw(self, parts: int) -> Neighbourhood:
        """Of at most so many parts, around one of the role that has waited longest."""
        network, random = self._network, self._random
        self._drawn += 1
        candidates = np.flatnonzero(self._roles == self._last_seen.argmin())
        order = self._visits + random.random(len(self._visits))
        centre = candidates[order[candidates].argmin()]
        if self.strain.any() and random.random() < 0.5:
            centre = candidates[self.strain[candidates].argmax()]
        steps = dijkstra(network.touching, unweighted=True, indices=centre)
        if network.is_part.sum() <= parts:
            steps[network.is_part] = 0
        nearest = np.lexsort((order, steps))[:parts]
        focus = np.isin(np.arange(len(steps)), nearest[np.isfinite(steps[nearest])])
        ring = (network.touching @ focus) & ~focus
        inner = focus & ~(network.touching @ ring)
        covered = frozenset(self._roles[[centre, *np.flatnonzero(inner)]].tolist())
        self._last_seen[list(covered)] = self._drawn
        self._visits += focus
        beside = (network.coupled @ (focus | ring)) & ~network.is_part
        away = dijkstra(
            network.touching, unweighted=True, indices=np.flatnonzero(focus), min_only=True
        )
        distant = (away >= DISTANT) & ~beside & ~(network.is_part <= focus).all()
        point = self._point()
        mix = self._mix(point, focus | ring | beside)
        return Neighbourhood(focus, ring, distant, point, mix, covered)

    def _point(self) -> Array:
        space, random = self._network.parameters, self._random
        unit = random.random((1, len(space)))
        if self._drawn % INSIDE != 1:
            # All low, all high, and every mixture are about as likely.
            unit = 1.0 * (unit < np.clip(random.uniform(-0.1, 1.1), 0, 1))
        return space.from_unit(unit)

    @cached_property
    def _acting(self) -> tuple[Array, Array, Array]:
        """For each load and lift: its signal, its copy, and what it is in that copy's body."""
        network, excitation = self._network, self._network.excitation
        lifts = network.each([body.lifts for body in network.bodies])
        owners = np.arange(len(lifts)).repeat(lifts)
        places = np.cumsum(lifts)[owners] - np.arange(len(owners))
        copies, own = np.vstack([network.load_table, np.column_stack([owners, -places])]).T
        kinds = np.unique([network.body_of[copies], own], axis=1, return_inverse=True)[1]
        return np.append(excitation.load_signals, excitation.lift_signals), copies, kinds

    def _mix(self, point: Array, near: Array) -> Array:
        """Signals that act ``near`` stand alone. The others go together where they act alike."""
        low, high = self.signals.at(point)
        (signals, copies, kinds), groups = self._acting, np.full(len(low), -1)
        groups[signals] = len(low) + kinds
        groups[signals[near[copies]]] = signals[near[copies]]
        groups[low == high] = -1
        columns = groups[:, None] == np.unique(groups[groups >= 0])
        return np.column_stack([low + high, columns * (high - low)[:, None]]) / 2
