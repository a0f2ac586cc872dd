"""Which parts a test looks at, at which parameters, and under which signals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import dijkstra

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.assembly.points import EACH, Points
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.signals.extent import Enclosure
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.expressions import Expr, number
from dolfinx_ddvs.system.network import Network
from dolfinx_ddvs.system.spaces import Joined, Space

DISTANT = 3
"""Joints from a neighbourhood to where its errors have evened out."""
RING_ENTRIES, REST_ENTRIES, FEWEST_MODES = 100_000, 20_000, 4
"""The squares of the counts of modes add up to these, over the ring and over the rest."""


@dataclass(frozen=True, eq=False)
class Site:
    """Masks of the copies: the ``focus`` around a ``centre``, and the ``inner`` ones of that.

    The roles of those are ``covered``.
    """

    centre: int
    focus: Array
    inner: Array
    covered: frozenset[int]


@dataclass(frozen=True, eq=False)
class Neighbourhood(Site):
    """With the ``ring`` that touches it, and the ``distant`` copies.

    A test is at ``point`` ``(1, parameters)``. The first column of ``mix`` ``(signals, k)`` has the
    middles of the signals' ranges, and each other one has half the range of one or a group.
    """

    ring: Array
    distant: Array
    point: Array
    mix: Array

    @property
    def key(self) -> bytes:
        """The same for tests that are the same."""
        return self.focus.tobytes() + self.point.tobytes()


def ring_of(network: Network, focus: Array) -> Array:
    return (network.touching @ focus) & ~focus


def joined_around(
    network: Network, focus: Array, own: Sequence[Space], others: Sequence[Space]
) -> Joined:
    """The ``focus`` on its ``own`` spaces, its ring on many of ``others``, the rest on few."""
    ring, spaces = ring_of(network, focus), list(own)
    rest = network.is_part & ~focus & ~ring
    for copies, entries in (ring, RING_ENTRIES), (rest, REST_ENTRIES):
        count = int(np.sqrt(entries / max(copies.sum(), 1)))
        spaces += [x.leading(max(count, x.pinned + FEWEST_MODES - 1)) for x in others]
    return Joined(network, spaces, network.body_of + len(own) * (ring + 2 * rest))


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

    Copies play one role if they do so in the network, and have the same tolerances.
    """

    def __init__(self, network: Network, goal: Goal, seed: int) -> None:
        self._network, self.random = network, np.random.default_rng(seed)
        self.points, self._drawn = Points(network.parameters, self.random), set[tuple[int, bytes]]()
        self.signals = Ranges(network.excitation.signals.expressions, network)
        limits: list[list[float]] = [[role] for role in network.roles]
        for name, output in network.outputs.items():
            limits[output.copy].append(
                round(np.log2(goal.atol[name])) if name in goal.atol else np.inf
            )
        index: dict[tuple[float, ...], int] = {}
        parts = zip(limits, network.is_part, strict=True)
        self.role_of = np.array(
            [index.setdefault(tuple(x), len(index)) if is_part else -1 for x, is_part in parts]
        )
        self.roles = frozenset(index.values())
        self._turns, self._waiting = sorted(self.roles), set[int]()
        self._visits = np.zeros(len(network.names))
        self.suspects: list[int] = []
        """The centres of audits that failed, which are often centres again."""

    def draw(self, parts: int) -> Neighbourhood:
        """Of at most so many parts. None comes twice, unless there are no parameters."""
        site = self.site(self._next_centre(), parts)
        self._waiting -= site.covered
        self._visits += site.focus
        place = self.at(site, self.points.next())
        if (parts, place.key) in self._drawn:
            place = self.at(site, *self.points.inside(EACH))
        self._drawn.add((parts, place.key))
        return place

    def _next_centre(self) -> int:
        """Of the roles that this round has not covered, the one that has waited longest for it."""
        if self.suspects and self.random.random() < 0.5:
            return int(self.random.choice(self.suspects))
        self._waiting = self._waiting or set(self.roles)
        role = min(self._waiting, key=self._turns.index)
        self._turns.append(self._turns.pop(self._turns.index(role)))
        copies = np.flatnonzero(self.role_of == role)
        return int(copies[(self._visits[copies] + self.random.random(len(copies))).argmin()])

    def site(self, centre: int, parts: int) -> Site:
        network = self._network
        steps = dijkstra(network.touching, unweighted=True, indices=centre)
        if network.is_part.sum() <= parts:
            steps[network.is_part] = 0
        nearest = np.lexsort((self._visits + self.random.random(len(steps)), steps))[:parts]
        focus = np.isin(np.arange(len(steps)), nearest[np.isfinite(steps[nearest])])
        inner = focus & ~(network.touching @ ring_of(network, focus))
        inner[centre] = True
        return Site(centre, focus, inner, frozenset(self.role_of[inner].tolist()))

    def at(self, site: Site, point: Array) -> Neighbourhood:
        network, focus = self._network, site.focus
        ring = ring_of(network, focus)
        beside = (network.coupled @ (focus | ring)) & ~network.is_part
        away = dijkstra(
            network.touching, unweighted=True, indices=np.flatnonzero(focus), min_only=True
        )
        distant = (away >= DISTANT) & ~beside & ~(network.is_part <= focus).all()
        mix = self._mix(point, focus | ring | beside)
        return Neighbourhood(
            site.centre, focus, site.inner, site.covered, ring, distant, point, mix
        )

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
