"""One sample's coordinates over time, as one stretch after another."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.marching.pencil import Pencil
from dolfinx_ddvs.online.marching.spans import Span, spans
from dolfinx_ddvs.online.marching.stretch import Demand, Projection, Stretch
from dolfinx_ddvs.signals.drive import Drive

VECTORS = 48
"""For each direction. A span that needs more, as a front in a long stream does, is halved."""
MOST_HALVINGS = 20
NEGLECTED = 1e-3
"""The share of the accuracy that the signals' weakest directions may take."""
KEPT_ENTRIES, TABLE_ENTRIES = 2**26, 2**25
"""Of the stretches that a solution keeps, and of the coordinates at the latest times: 512 and 256
MB. Later stretches are solved again when they are asked for."""


@dataclass(frozen=True, eq=False)
class March:
    """The state after some spans: ``before`` the next, with its unknowns in ``start``.

    ``origin`` is the state just after time 0, and ``demand`` has its largest change since.
    """

    before: Array
    start: Array
    demand: Demand
    origin: Array | None = None

    @staticmethod
    def at(pencil: Pencil, state: Array, demand: Demand) -> March:
        return March(state, state * (np.arange(len(state)) >= pencil.fixed), demand)

    def through(
        self, pencil: Pencil, spectrum: Stability, given: Iterable[Span], halvings: int = 0
    ) -> Iterator[tuple[Stretch, March]]:
        """Each stretch, with the state after it."""
        for span in given:
            base, *loads = pencil.switched(self.before, self.start, span.mixing[:, 0])
            stretch = Projection(pencil, spectrum, span, base, *loads).converged(
                self.demand, VECTORS
            )
            if stretch is not None:
                start, origin = stretch.last.copy(), base if self.origin is None else self.origin
                start[: pencil.fixed] = 0
                change = max(self.demand.change, float(abs(stretch.last - origin).max()))
                self = March(stretch.last, start, replace(self.demand, change=change), origin)
                yield stretch, self
            elif halvings < MOST_HALVINGS:
                halves = span.halves(NEGLECTED * self.demand.accuracy)
                for stretch, after in self.through(pencil, spectrum, halves, halvings + 1):
                    yield stretch, after
                self = after
            else:
                raise ToleranceError(
                    f"The solution does not converge in time near t = {span.start:g}. Look for "
                    "growth, or for conductances that span too many decades."
                )


def first_state(pencil: Pencil, levels: Array) -> Array:
    """The coordinates at time 0, where unknowns with no mass already follow the signals."""
    state, rows = pencil.initial.copy(), pencil.massless
    state[rows] = (pencil.switched(pencil.initial, pencil.start, levels)[0] - pencil.start)[rows]
    return state


class MarchedSolution:
    """`Trajectories` of one sample, from u0 or from ``first``. A steady one has no ``window``."""

    def __init__(
        self,
        pencil: Pencil,
        spectrum: Stability,
        drive: Drive,
        accuracy: float,
        window: float | None,
        first: March | None = None,
    ) -> None:
        self.pencil, self.drive, self._spectrum = pencil, drive, spectrum
        self._demand = Demand(accuracy, window or 0.0)
        self._kept: list[Stretch] = []
        self._rest: March | None = None
        self._latest: tuple[bytes, Array] | None = None
        self._cursor: tuple[Stretch, Iterator[Stretch]] | None = None
        levels = drive.values(np.zeros(1))[0]
        if window is None:
            self._first = pencil.steady(levels)[:, 0]
        else:
            self._first = first_state(pencil, levels[:, 0]) if first is None else first.before
            first, room = first or March(pencil.initial, pencil.start, self._demand), KEPT_ENTRIES
            for stretch, after in self._from(first, 0.0):
                self._kept.append(stretch)
                if (room := room - stretch.vectors.size - 2 * pencil.size) < 0:
                    self._rest = after
                    return
        pencil.release()

    def _from(self, march: March, start: float) -> Iterator[tuple[Stretch, March]]:
        given = spans(self.drive, NEGLECTED * self._demand.accuracy, start)
        return march.through(self.pencil, self._spectrum, given)

    def stretches(self) -> Iterator[Stretch]:
        """All, in order."""
        yield from self._kept
        if self._rest is not None:
            yield from (stretch for stretch, _ in self._from(self._rest, self._kept_until))

    @cached_property
    def _kept_until(self) -> float:
        return self._kept[-1].span.start + self._kept[-1].span.length

    @cached_property
    def _starts(self) -> Array:
        return np.array([each.span.start for each in self._kept])

    def _covering(self, t: float) -> tuple[Stretch, float]:
        """The stretch that holds a time, and the next one's start."""
        if self._rest is None or t < self._kept_until:
            index = int(self._starts.searchsorted(t, "right"))
            last = np.inf if self._rest is None else self._kept_until
            return self._kept[index - 1], self._starts[index] if index < len(self._kept) else last
        if self._cursor is None or t < self._cursor[0].span.start:
            self._cursor = self._kept[-1], islice(self.stretches(), len(self._kept), None)
        stretch, later = self._cursor
        while t >= (end := stretch.span.start + stretch.span.length):
            if (following := next(later, None)) is None:
                return stretch, np.inf
            self._cursor = (stretch := following), later
        return stretch, end

    def _states(self, times: Array) -> Array:
        order, states = np.argsort(times, kind="stable"), np.empty((self.pencil.size, len(times)))
        ordered = times[order]
        done = int(ordered.searchsorted(0.0 if self._kept else np.inf, "right"))
        states[:, order[:done]] = self._first[:, None]
        while done < len(times):
            stretch, end = self._covering(ordered[done])
            stop = int(ordered.searchsorted(end))
            since = np.clip(ordered[done:stop] - stretch.span.start, 0, stretch.span.length)
            states[:, order[done:stop]], done = stretch.states(since), stop
        return states

    def coordinates(self, times: Array) -> Array:
        return self._states(times)[None]

    def at(self, t: float) -> Array:
        return self._states(np.array([t]))[:, 0]

    def project(self, functionals: Array, times: Array) -> Array:
        return self.observe(functionals, times)[0]

    def observe(self, functionals: Any, times: Array) -> Array:
        """The coordinates at the latest times are kept, so that a part's output costs its size."""
        width = max(1, TABLE_ENTRIES // self.pencil.size)
        if len(times) > width:
            parts = np.split(times, range(width, len(times), width))
            return np.hstack([functionals @ self._states(each) for each in parts])[None]
        latest, key = self._latest, times.tobytes()
        if latest is None or latest[0] != key:
            self._latest = latest = key, self._states(times)
        return (functionals @ latest[1])[None]

    def held(self, mix: Array, times: Array) -> Array:
        """As `ModalSolution.held`, for rising times after 0."""
        pencil, edges = self.pencil, np.append(0.0, times)
        states = np.empty((1, pencil.size, mix.shape[1], len(times)))
        for column, (*levels, started) in enumerate(mix.T):
            march = March(started * pencil.initial, started * pencil.start, self._demand)
            for index, length in enumerate(np.diff(edges)):
                span = Span.constant(edges[index], length, np.array(levels))
                *_, (_, march) = march.through(pencil, self._spectrum, [span])
                states[0, :, column, index] = march.before
        pencil.release()
        return states
