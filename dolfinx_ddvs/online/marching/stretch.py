"""The solution over one span, from a rational Krylov space that grows until it has converged.

The space starts from the net load at the span's start, and from the few directions in which the
signals move. On it the system is small, and is integrated exactly. So the cost is some ten sparse
solves for each direction, whatever the stiffness and the number of inputs.

See van den Eshof and Hochbruck, SIAM J. Sci. Comput. 27 (2006), doi:10.1137/040605461.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.eigen import Eigensystem
from dolfinx_ddvs.linalg.gram_schmidt import InnerProduct, Subspace
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.marching.pencil import Pencil
from dolfinx_ddvs.online.marching.spans import Span
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.system.excitation import RightHandSide

RATE, RATIO = 10.0, 16.0
"""A span's shift is about the first over its length. Shifts are powers of the second, so that
spans of like length share a factorization, which costs as much as some fifty solves."""
PATIENCE = 8
"""Rounds after which a further shift is taken, at the time scale of the largest error."""
FEWEST_ROUNDS, GROWTH = 3, 1.1
"""Convergence is checked from this round on, whenever the space has grown by this factor."""
FALLING = 0.3, 0.9
"""The least and the most that each round is taken to leave of the error."""
SINCE_EDGE = np.geomspace(1e-6, 1, 13)
"""The times at which it is checked, as shares of a panel."""
CHECKED_PANELS, EVEN_TIMES, WORST_TIMES = 8, 16, 3
LASTING = 5.0
"""The error at a span's end is mostly in fast modes. One part in so many is taken to last."""
ROUNDING = 1e-12
"""Of the state's level."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """The states ``base + vectors @ small.coordinates(t)``, at times from the span's start."""

    span: Span
    base: Array
    vectors: Array
    small: ModalSolution
    eigen: Eigensystem

    def states(self, times: Array) -> Array:
        """Shape ``(size, times)``."""
        return self.base[:, None] + self.vectors @ self.small.coordinates(times)[0]

    @cached_property
    def last(self) -> Array:
        return self.states(self.span.edges[-1:])[:, 0]


@dataclass(frozen=True)
class Demand:
    """Errors of ``accuracy`` times the change of the state, which has been ``change`` so far.

    What is left at a span's end adds up over the ``window``, and gets the span's share of that.
    """

    accuracy: float
    window: float
    change: float = 0.0


class Projection:
    """A span's problem on a growing space. Its last arguments come from `Pencil.switched`."""

    def __init__(
        self,
        pencil: Pencil,
        spectrum: Stability,
        span: Span,
        base: Array,
        net: Array,
        impulse: Array,
    ) -> None:
        self._pencil, self._spectrum, self._span, self._base = pencil, spectrum, span, base
        self._floor = ROUNDING * abs(base).max()
        self._lifts = pencil.lifts @ span.mixing[:, 1:]
        loads = pencil.loads @ span.mixing[:, 1:]
        if not self._lifts.any():
            self._lifts = self._lifts[:, :0]
        else:
            loads = loads - pencil.stiffness @ self._lifts
        noise = self._floor * pencil.inertia.diagonal().max()
        impulses = impulse[:, None][:, : int(abs(impulse).max() > noise)]
        self._columns = np.column_stack([net, loads, pencil.inertia @ self._lifts, impulses])
        self._columns[: pencil.fixed] = 0
        self._space = Subspace(pencil.size, InnerProduct())
        self._chains: dict[float, Array] = {}
        self._matrices = np.zeros((2, 0, 0))
        self._applied: list[Array] = []
        self._heavy: list[Array] = []
        if len(pencil.massless):
            self._heavy += [*(pencil.inertia @ self._space.extend(pencil.at_once(loads))).T]

    def converged(self, demand: Demand, most: int) -> Stretch | None:
        """None if ``most`` vectors for each direction are not enough."""
        span, space, (times, since) = self._span, self._space, _check_times(self._span)
        lowest = self._shift(span.length, demand)
        typical = self._shift(float(np.median(span.functions.widths)), demand)
        for power in range(1 + round(math.log(typical / lowest, RATIO))):
            self._chains[lowest * RATIO**power] = self._columns
        known, error, rounds, waited = np.zeros((0, len(times))), np.inf, 0, 0
        while space.size <= most * self._columns.shape[1]:
            grown = self._grow()
            rounds, waited = rounds + 1, waited + 1
            if grown and (rounds < FEWEST_ROUNDS - 1 or space.size < GROWTH * len(known)):
                continue
            small, eigen = self._solved()
            states = small.coordinates(times)[0, self._lifts.shape[1] :]
            changes = states.copy()
            changes[: len(known)] -= known
            earlier, (error, worst) = error, self._share(states, changes, demand)
            # The changes still to come are taken to fall as the last one did.
            falling = np.clip(error / earlier, *FALLING) if np.isfinite(error) else 1.0
            if not grown or (rounds >= FEWEST_ROUNDS and error * falling < 1 - falling):
                vectors = np.hstack([self._lifts, space.vectors])
                return Stretch(span, self._base, vectors, small, eigen)
            known, wanted = states, max(lowest, self._shift(5 * since[worst], demand))
            if waited >= PATIENCE and wanted not in self._chains:
                self._chains[wanted], waited = self._columns, PATIENCE // 2
        return None

    def _shift(self, length: float, demand: Demand) -> float:
        power = round(math.log(demand.window / max(length, ROUNDING * demand.window), RATIO))
        return RATE / demand.window * RATIO**power

    def _grow(self) -> bool:
        before = self._space.size
        for shift, loads in self._chains.items():
            if loads.shape[1]:
                added = self._space.extend(self._pencil.solver(shift)(loads))
                self._chains[shift] = np.asfortranarray(self._pencil.inertia @ added)
                self._heavy += [*self._chains[shift].T]
        return self._space.size > before

    def _solved(self) -> tuple[ModalSolution, Eigensystem]:
        vectors, old = self._space.vectors, self._matrices.shape[1]
        new, size = vectors[:, old:], vectors.shape[1]
        self._applied += [self._pencil.stiffness @ each for each in new.T]
        matrices = np.empty((2, size, size))
        matrices[:, :old, :old] = self._matrices
        for matrix, applied in zip(matrices, (self._applied, self._heavy), strict=True):
            for column, each in enumerate(applied):
                first = old if column < old else 0
                matrix[first:, column] = each @ vectors[:, first:]
        self._matrices = matrices
        eigen = self._spectrum.diagonalise(matrices[:1], matrices[1:])
        count, lifted = self._span.mixing.shape[1], self._lifts.shape[1]
        loads, carried, impulse = np.split(vectors.T @ self._columns, [count, count + lifted], 1)
        data = RightHandSide(loads[None])
        if lifted or impulse.size:
            both = np.zeros((1, len(loads), count + 1))
            both[0, :, 1 : 1 + lifted], both[0, :, -1] = carried, impulse.sum(axis=1)
            data = RightHandSide(data.loads, both, np.eye(lifted, count + 1, 1)[None])
        return replace(ModalSolution.transient(eigen, data, self._span.drive), initial=None), eigen

    def _share(self, states: Array, changes: Array, demand: Demand) -> tuple[float, int]:
        """The largest change over what is allowed, and the index of its time."""
        worst = np.append(np.argsort(-(changes**2).sum(axis=0))[:WORST_TIMES], -1)
        largest = states[:, [(states**2).sum(axis=0).argmax()]]
        both = np.hstack([changes[:, worst], largest]).T @ self._space.vectors.T
        *errors, own = abs(both).max(axis=1)
        earlier = np.full(len(worst), demand.change)
        earlier[-1] *= min(LASTING * self._span.length / demand.window, 1)
        shares = errors / (demand.accuracy * np.maximum(own, earlier) + self._floor + 1e-300)
        return float(np.nan_to_num(shares.max(), nan=np.inf)), int(worst[shares.argmax()])


def _check_times(span: Span) -> tuple[Array, Array]:
    """Times that end with the span's, and how long each is after an edge.

    They follow the first edge, those with the largest jumps, and those with the largest kinks.
    """
    functions, edges, panels = span.functions, span.edges, np.zeros(1, int)
    if len(edges) > 2:
        kinks = abs(functions.derivative.jumps).sum(axis=1) * functions.widths[0, 1:]
        for sizes in abs(functions.jumps).sum(axis=1), kinks:
            panels = np.union1d(panels, 1 + np.argsort(-sizes)[: CHECKED_PANELS // 2])
    since = np.outer(functions.widths[0, panels], SINCE_EDGE[:-1])
    even = np.linspace(0, span.length, EVEN_TIMES + 1)[1:]
    return np.append(edges[panels, None] + since, even), np.append(since, even)
