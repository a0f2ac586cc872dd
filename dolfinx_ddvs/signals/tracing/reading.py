"""Where a Python function of time has its switches and its peaks.

Traced calls cover the window with stretches, on each of which the function has one formula.
Formulas that differ only in their numbers, as the pulses of a train do, are searched together.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from types import FrameType
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.breakpoints import Resolver
from dolfinx_ddvs.signals.panels import INSET
from dolfinx_ddvs.signals.tracing.stand_ins import LIBRARIES, StandIns
from dolfinx_ddvs.signals.tracing.traced import Traced, TracedCall
from dolfinx_ddvs.symbolic.expressions import TIME, Expr, walk

MOST_STRETCHES = 50_000
"""Following this many takes seconds. A longer table is better given as a trace."""
OFF_CENTRE = 0.381966
"""A share that keeps times off the round numbers at which pulses start and end."""

_HARMLESS = (LookupError, StopIteration, GeneratorExit)
"""These come from indices and loops, which are plain in a traced call too."""
_NOT_THE_USERS = tuple(f"{name}." for name in (*LIBRARIES, "dolfinx_ddvs"))

Shape = tuple[tuple[tuple[str, tuple[int, ...]], ...], tuple[int, ...]]
"""Formulas without their numbers: each node's operation and arguments, and then the roots."""


@dataclass
class Breakpoints:
    """``breaks`` between formulas, and ``features``: times that show all that lies between them.

    The traced calls gave ``values`` at ``times``. With an ``obstacle``, something may be missing.
    """

    breaks: list[float] = field(default_factory=list)
    features: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    obstacle: str = ""


@dataclass(frozen=True)
class _Stretch:
    """``settled`` holds the ids of conditions that are known not to change on it."""

    start: float
    end: float
    settled: frozenset[int] = frozenset()


def read(function: Callable[..., Any], t_end: float) -> Breakpoints:
    """Follow ``function`` over the window. Whatever it raises is only an obstacle."""
    reader = _BreakpointSearch(function)
    try:
        with np.errstate(all="ignore"):
            reader.cover(_Stretch(0.0, t_end))
    except ValueError:
        return Breakpoints(obstacle="it is singular, or switches or oscillates too often")
    return reader.reading


class _BreakpointSearch:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.reading = Breakpoints()
        self._function, self._stand_ins = function, StandIns()
        self._nodes: dict[tuple[Any, ...], Expr] = {}
        self._ways = [(copied, boxed) for boxed in (False, True) for copied in (False, True)]
        self._runs = 0

    def cover(self, window: _Stretch) -> None:
        left, smooth = [window], []
        while left:
            doubtful = []
            for stretch, conditions, formula in self._follow(left):
                if conditions:
                    doubtful.append((stretch, conditions))
                elif formula is not None:
                    smooth.append((stretch, [formula]))
            left = list(self._split(doubtful))
        for resolver, points, _ in _batches(smooth):
            if resolver.curved:
                edges = resolver(points).edges
                times = points[:, :1] + points[:, 1:2] * (edges[:, 1:] + edges[:, :-1]) / 2
                self.reading.features += times[np.diff(edges) > 0].tolist()

    def _follow(self, left: list[_Stretch]) -> Iterator[tuple[_Stretch, list[Expr], Expr | None]]:
        """Stretches between linear switches, with their open conditions and their formulas."""
        reading = self.reading
        while left:
            stretch = left.pop()
            if stretch.end - stretch.start <= 2 * INSET * stretch.end:
                continue
            self._runs += 1
            if self._runs > MOST_STRETCHES:
                raise ValueError("Too many stretches.")
            run, result = self._call(stretch)
            for start, end in (stretch.start, run.start), (run.end, stretch.end):
                if start < end:
                    left.append(_Stretch(start, end, stretch.settled))
            reading.breaks += run.start, run.end
            reading.features.append(run.time)
            reading.obstacle = reading.obstacle or run.obstacle
            if result is not None:
                reading.times.append(run.time)
                reading.values.append(result.value)
            if run.start < run.end:
                yield (
                    _Stretch(run.start, run.end, stretch.settled),
                    [each for each in run.conditions if id(each) not in stretch.settled],
                    result.formula if result is not None and run.curved else None,
                )

    def _call(self, stretch: _Stretch) -> tuple[TracedCall, Traced | None]:
        """Try the function and its copy, on a number and on an array, until one can be followed."""
        time = stretch.start + OFF_CENTRE * (stretch.end - stretch.start)
        failed: list[tuple[TracedCall, Traced | None]] = []
        for place, (copied, boxed) in enumerate(self._ways):
            run, result = TracedCall(time, stretch.start, stretch.end, self._nodes), None
            now = Traced(run, time, (0.0, 1.0))
            try:
                function = self._stand_ins(self._function) if copied else self._function
                with _caught_errors() as caught:
                    given = function(np.array([now], object) if boxed else now)
                # The function may have hidden an error that only a traced number causes.
                for hidden in caught:
                    if not (isinstance(hidden, _HARMLESS) or hidden in run.foreseen):
                        raise hidden
                result = now.lift(np.asarray(given, object).item())
                if not math.isfinite(result.value):
                    run.obstacle = "it is not finite while it is followed"
            except Exception as error:
                run.obstacle = f"following it raised {type(error).__name__}: {_clause(error)}"
            if not run.obstacle:
                self._ways.insert(0, self._ways.pop(place))
                return run, result
            failed.append((run, result))
        return min(failed, key=lambda each: (each[1] is None, each[0].end - each[0].start))

    def _split(self, doubtful: list[tuple[_Stretch, list[Expr]]]) -> Iterator[_Stretch]:
        """The stretches between the times at which the conditions change."""
        for resolver, points, members in _batches(doubtful):
            samples, shares = resolver.switches(points)
            order = np.lexsort((shares, samples))
            groups = np.split(shares[order], samples[order].searchsorted(range(1, len(points))))
            for (stretch, conditions), inner in zip(members, groups, strict=True):
                inner = stretch.start + (stretch.end - stretch.start) * inner
                edges = [stretch.start, *inner.tolist(), stretch.end]
                settled = stretch.settled | set(map(id, conditions))
                for start, end in pairwise(edges):
                    yield _Stretch(start, end, settled)


@contextmanager
def _caught_errors() -> Iterator[list[BaseException]]:
    """Every error that passes through the user's own frames."""
    errors: list[BaseException] = []

    def in_frame(frame: FrameType, event: str, argument: Any) -> Any:
        if event == "exception":
            errors.append(argument[1])
        return in_frame

    def on_call(frame: FrameType, event: str, argument: Any) -> Any:
        if str(frame.f_globals.get("__name__")).startswith(_NOT_THE_USERS):
            return None
        frame.f_trace_lines = False
        return in_frame

    previous = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield errors
    finally:
        sys.settrace(previous)


def _clause(error: Exception) -> str:
    return str(error).partition(", and ")[0].rstrip(".")[:120]


def _batches(
    items: list[tuple[_Stretch, list[Expr]]],
) -> Iterator[tuple[Resolver, Array, list[tuple[_Stretch, list[Expr]]]]]:
    """For each shape its resolver, and its members with their start, width and numbers."""
    groups: dict[Shape, tuple[list[list[float]], list[tuple[_Stretch, list[Expr]]]]] = {}
    for stretch, roots in items:
        nodes = list(walk(roots))
        place = {id(node): index for index, node in enumerate(nodes)}
        steps = tuple((node.op, tuple(place[id(arg)] for arg in node.args)) for node in nodes)
        rows, members = groups.setdefault((steps, tuple(place[id(r)] for r in roots)), ([], []))
        numbers = (node.value for node in nodes if node.op == "number")
        rows.append([stretch.start, stretch.end - stretch.start, *numbers])
        members.append((stretch, roots))
    for shape, (rows, members) in groups.items():
        yield _resolver(shape), np.array(rows), members


@lru_cache(maxsize=64)
def _resolver(shape: Shape) -> Resolver:
    """Its time runs from 0 to 1 over each stretch."""
    names = ["start", "width"]
    start, width = (Expr("parameter", name=name) for name in names)
    nodes: list[Expr] = []
    for op, args in shape[0]:
        if op == "number":
            names.append(str(len(names)))
            nodes.append(Expr("parameter", name=names[-1]))
        elif op == "time":
            nodes.append(Expr("add", (start, Expr("mul", (width, TIME)))))
        else:
            nodes.append(Expr(op, tuple(nodes[arg] for arg in args)))
    return Resolver(tuple(nodes[root] for root in shape[1]), tuple(names), 1.0, lenient=True)
