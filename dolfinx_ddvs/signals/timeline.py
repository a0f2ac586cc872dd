"""Functions of parameters, inputs and time, as a time stepper meets them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.breakpoints import Resolver
from dolfinx_ddvs.signals.inputs import Waveform, read_input
from dolfinx_ddvs.symbolic.expressions import Expr, Program, WithoutCaches, walk
from dolfinx_ddvs.symbolic.narrow_peaks import PeakSearch, skips_peak

SIDE = 1e-13
"""A signal's limit at a stop is taken this far from it, as a share of the latest time. That is
some hundred times the rounding in the time of a jump."""


def clocks_of(expressions: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """The largest parts of the expressions that hold time and no input."""
    holds: dict[int, set[str]] = {}
    parts = list(expressions)
    for node in walk(expressions):
        holds[id(node)] = {node.op}.union(*(holds[id(arg)] for arg in node.args))
        parts += node.args if "input" in holds[id(node)] else ()
    timed = (each for each in parts if holds[id(each)] & {"time", "input"} == {"time"})
    return tuple(dict.fromkeys(timed))


@dataclass(frozen=True)
class TimedFactors(WithoutCaches):
    """Any expressions of the parameters ``names``, the ``inputs`` and time.

    Over a longer time than the problem's, steps keep to the scale of its ``own_window``.
    """

    expressions: tuple[Expr, ...]
    names: tuple[str, ...]
    inputs: tuple[str, ...]
    t_end: float | None
    own_window: float = math.inf

    @property
    def window(self) -> float:
        assert self.t_end is not None
        return min(self.t_end, self.own_window)

    def over(self, t_end: float) -> TimedFactors:
        return replace(self, t_end=t_end, own_window=self.window)

    @cached_property
    def program(self) -> Program:
        return Program(self.expressions, self.names + self.inputs, timed=True)

    @cached_property
    def clocks(self) -> tuple[Expr, ...]:
        return clocks_of(self.expressions)

    @cached_property
    def peak_search(self) -> PeakSearch:
        return PeakSearch(self.expressions, self.inputs)

    @cached_property
    def _columns(self) -> list[int]:
        held = {node.name for node in walk(self.clocks) if node.op == "parameter"}
        return [column for column, name in enumerate(self.names) if name in held]

    @cached_property
    def _resolved(self) -> tuple[Resolver, Array | None]:
        """What finds the edges, and those edges if all samples share them."""
        assert self.t_end is not None
        resolver = Resolver(self.clocks, tuple(self.names[at] for at in self._columns), self.t_end)
        return resolver, None if self._columns else resolver(np.empty((1, 0))).edges

    def edges(self, points: Array) -> Array:
        """Times ``(samples or 1, n)`` in the window between which the `clocks` are smooth."""
        if not self.clocks:
            return np.zeros((1, 1))
        resolver, shared = self._resolved
        return resolver(points[:, self._columns]).edges if shared is None else shared


class Timeline:
    """The factors of a batch of samples, at ``points`` ``(samples, parameters)``.

    A solve runs to ``ends`` ``(samples,)``, or by default to ``t_end``.
    """

    def __init__(
        self,
        factors: TimedFactors,
        points: Array,
        inputs: Mapping[str, Any],
        ends: Array | None = None,
    ) -> None:
        self.factors, self.points, self.ends = factors, points, ends
        self._variables = np.zeros((factors.program.variables, len(points)))
        self._variables[: points.shape[1]] = points.T
        self._waveforms: list[tuple[int, Waveform]] = []
        for row, name in enumerate(factors.inputs, points.shape[1]):
            given = read_input(name, inputs[name], factors.t_end)
            if isinstance(given, Waveform):
                self._waveforms.append((row, given))
            elif np.ndim(given) and np.size(given) != len(points):
                raise ValueError(
                    f"Input {name!r} is an array of {np.size(given)} numbers, for {len(points)} "
                    "sample(s). Give a signal that varies in time as a pair (times, samples)."
                )
            else:
                self._variables[row] = given
        self.varying = [factors.inputs[row - points.shape[1]] for row, _ in self._waveforms]
        self.varies = bool(self._waveforms or factors.clocks)
        self.may_peak = bool(self.varies and factors.peak_search.parts)
        """Whether a factor can have a narrow peak or dip as the inputs change."""

    def __len__(self) -> int:
        return len(self.points)

    @property
    def levels(self) -> Array:
        """The parameters and the constant inputs, ``(samples, parameters + inputs)``."""
        return self._variables[:-1].T

    @cached_property
    def constant(self) -> Array:
        """The factors ``(samples, factors)``, if none `varies`."""
        return np.ascontiguousarray(self.factors.program(self._variables).T)

    def __call__(self, rows: Array, times: Array) -> Array:
        """The factors ``(rows, k, factors)`` of some samples, at their ``times`` ``(rows, k)``."""
        if not self.varies:
            return self.constant[rows, None].repeat(times.shape[1], axis=1)
        variables = self._at(rows, times)
        values = self.factors.program(variables.reshape(len(variables), -1))
        return values.T.reshape(*times.shape, len(values))

    def skips_peak(self, rows: Array, times: Array) -> Array:
        """Which of some samples pass over a peak between their rising ``times`` ``(rows, k)``."""
        *leaves, clock = self._at(rows, times)[..., None]
        named = dict(zip(self.factors.names + self.factors.inputs, leaves, strict=True))
        return skips_peak(self.factors.peak_search.excess(named, clock))

    def _at(self, rows: Array, times: Array) -> Array:
        variables = self._variables[:, rows, None].repeat(times.shape[1], axis=2)
        variables[-1] = times
        for row, waveform in self._waveforms:
            variables[row] = waveform.pieces(times, rows)[:, :, 0]
        return variables

    def stops(self, start: float, ends: Array) -> Array:
        """The times ``(samples, n)`` in ``(start, ends]`` that no step may cross.

        Each row rises to its end and then repeats it.
        """
        end = ends[:, None]
        if not self.varies:
            return end.repeat(2, axis=1)
        assert self.factors.t_end is not None
        found = [self.factors.edges(self.points)]
        found += [waveform.pieces.edges for _, waveform in self._waveforms]
        found = [np.broadcast_to(each, (len(self), each.shape[1])) for each in found]
        times = np.sort(np.hstack([*found, end, end]).clip(start, end), axis=1)
        close = 4 * SIDE * end
        merged = (np.diff(times, axis=1, prepend=start) <= close) | (times >= end - close)
        times = np.sort(np.where(merged, end, times), axis=1)
        return times[:, : (times < end).sum(axis=1).max() + 2]
