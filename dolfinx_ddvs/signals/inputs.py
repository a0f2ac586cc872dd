"""Reading the signals that users give for inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals import traces
from dolfinx_ddvs.signals.breakpoints import Resolver
from dolfinx_ddvs.signals.callables import fit_callable
from dolfinx_ddvs.signals.feedback import Feedback
from dolfinx_ddvs.signals.panels import NOISE
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.traces import KINDS
from dolfinx_ddvs.signals.tracing.reading import read
from dolfinx_ddvs.signals.tracing.state import State
from dolfinx_ddvs.symbolic.expressions import Expr, WithoutCaches
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.symbolic.tables import dimensions, index_of, real_array

LOOKS_AT_STATE = 8
"""In a run of calls of a user's function, its state is compared so many times."""


@dataclass(frozen=True, eq=False)
class Waveform(WithoutCaches):
    """An input that varies in time, detached from the user's own objects.

    ``exact`` is its expression, or its values ``(count, edges)`` at the edges of ``pieces``,
    where it may jump. It is one signal, or one for each sample of a sweep, on common edges.
    """

    pieces: Piecewise
    exact: Expr | Array

    @staticmethod
    def of(pieces: Piecewise) -> Waveform:
        """The one signal of ``pieces``."""
        return Waveform(pieces, pieces(pieces.edges)[:, :, 0])

    @cached_property
    def products(self) -> dict[Any, Any]:
        """What has been derived from this input, for the next chunk of a sweep."""
        return {}

    @property
    def count(self) -> int:
        """The number of signals: 1 if all samples share one."""
        return len(self.pieces.edges)

    def take(self, samples: slice | Array) -> Waveform:
        """The signals of some samples."""
        if self.count == 1:
            return self
        assert not isinstance(self.exact, Expr)
        return Waveform(self.pieces.take(samples), self.exact[samples])

    def __call__(self, times: Array) -> Array:
        """For one signal, its values at ``times`` of any shape. Otherwise, as `rows`."""
        if isinstance(self.exact, Expr):
            with np.errstate(all="ignore"):
                return np.broadcast_to(self.exact.evaluate({}, times), times.shape)
        rows = self.rows(times.ravel())
        return rows.reshape(times.shape) if self.count == 1 else rows

    def rows(self, times: Array) -> Array:
        """Values ``(count, n)`` at ``times`` ``(n,)``."""
        if isinstance(self.exact, Expr):
            return self(times)[None]
        edges = self.pieces.edges[0]
        at = np.minimum(edges.searchsorted(times), len(edges) - 1)
        return np.where(edges[at] == times, self.exact[:, at], self.pieces(times[None])[:, :, 0])


def read_values(
    space: ParameterSpace, names: tuple[str, ...], t_end: float | None, values: Any, many: bool
) -> tuple[Array, dict[str, Any]]:
    """Points ``(samples, parameters)`` and the inputs ``names``, from a user's values.

    They are checked and copied, and what lies outside its range gets a warning. ``many`` is for
    a sweep.
    """
    if many and names and t_end is not None:
        in_table, values = dimensions(values) == 2, space.by_name(values, names)
        for name in names:
            traces.check_series_in_sweep(name, values[name], in_table)
    points, given = (space.read_points if many else space.read_point)(values, names)
    inputs = {name: read_input(name, each, t_end) for name, each in given.items()}
    for name, each in inputs.items():
        if many:
            traces.check_stack_in_sweep(name, given[name], len(points))
        elif isinstance(each, Waveform) and each.count > 1:
            raise ValueError(
                f"Input {name!r} has {each.count} rows of samples, but solve takes one trace. "
                "Use model.sweep for many."
            )
    if space.input_ranges:
        ranged = (each.name for each in space.input_ranges if each.name in inputs)
        space.check_inputs({name: extremes(inputs[name]) for name in ranged})
    return points, inputs


def take_inputs(inputs: Mapping[str, Any], samples: slice | Array) -> dict[str, Any]:
    """Of inputs that have been read for a sweep, those of some samples."""
    taken = dict(inputs)
    for name, each in inputs.items():
        if isinstance(each, Waveform):
            taken[name] = each.take(samples)
        elif isinstance(each, np.ndarray) and each.ndim == 1:
            taken[name] = each[samples]
    return taken


def extremes(signal: float | Array | Waveform) -> tuple[float, float]:
    """The least and greatest value of an input that has been read."""
    if isinstance(signal, Waveform):
        return signal.pieces.extremes
    if isinstance(signal, float):
        return signal, signal
    return float(signal.min(initial=np.inf)), float(signal.max(initial=-np.inf))


def read_input(name: str, given: Any, t_end: float | None) -> float | Array | Waveform:
    """One level, a level for each sample of a sweep, or a waveform."""
    if isinstance(given, Waveform):
        return given
    if isinstance(given, float) and math.isfinite(given):
        return float(given)
    if isinstance(given, Feedback):
        raise TypeError(
            f"{name!r} was given a Feedback, which only a model's solve, sweep, steady and "
            "periodic take. At full order, write the law into a NonlinearProblem."
        )
    if hasattr(given, "ufl_shape"):  # callable, but of position, and with Time frozen
        raise TypeError(
            f"Input {name!r} was given a UFL expression or a Constant. Give {KINDS}, as in "
            "lambda t: np.sin(t)."
        )
    if isinstance(given, Expr) and t_end is None and not given.names("time"):
        return float(given.evaluate({}))
    if t_end is not None and index_of(given) is not None:
        given = traces.series_as_pair(name, given)
    is_pair = (isinstance(given, tuple | list) and any(map(dimensions, given[:2]))) or (
        getattr(given, "ndim", 0) == 2
    )
    if not (is_pair or callable(given) or isinstance(given, Expr)):
        levels = _real(name, given)
        if levels.ndim == 0:
            return float(levels)
        if isinstance(given, np.ndarray) and levels.ndim == 1:
            return levels
        raise ValueError(f"Input {name!r} is a sequence of numbers with no times. Give {KINDS}.")
    if t_end is None:
        raise ValueError(f"This solution is steady: give input {name!r} a number.")
    if isinstance(given, Expr):
        return _from_expression(given, t_end)
    if is_pair:
        pair = given if isinstance(given, tuple | list) else np.asarray(given)
        return Waveform(*traces.read_trace(name, pair, t_end))
    return _from_callable(name, given, t_end)


def _real(name: str, given: Any, times: Array | None = None) -> Array:
    return real_array(
        given, f"Input {name!r}", f"{KINDS} of real numbers", times, table=times is None
    )


@lru_cache(maxsize=64)
def _from_expression(expression: Expr, t_end: float) -> Waveform:
    return Waveform(Resolver((expression,), (), t_end)(np.empty((1, 0))), expression)


def _from_callable(name: str, given: Callable[..., Any], t_end: float) -> Waveform:
    state = State(given)
    try:
        function = _vectorised(name, given, t_end, state)
        _refuse_memory(name, state)  # before a traced number can get into it
        pieces, exact = fit_callable(function, read(given, t_end), t_end, f"of input {name!r}")
    finally:  # a memory is also the cause of whatever else went wrong
        _refuse_memory(name, state)
    return Waveform(pieces, exact[None])


def _refuse_memory(name: str, state: State) -> None:
    state.compare()
    if state.changed:
        raise ValueError(
            f"The callable of input {name!r} changes {state.changed} when it is called, but it is "
            "called many times and in any order. Make it a function of the time alone, or give "
            "its values as a pair (times, samples). For a controller, use model.stepper."
        ) from None


def _vectorised(
    name: str, function: Callable[..., Any], t_end: float, state: State
) -> Callable[[Array], Array]:
    """The user's function for a flat array of times, whether or not it takes arrays itself."""

    def one_by_one(times: Array) -> Array:
        results: list[Any] = []
        stride = 1 + len(times) // LOOKS_AT_STATE
        for time in times.tolist():
            if not len(results) % stride:  # a switch may be back where it was by the end
                state.compare()
            try:
                results.append(function(time))
            except Exception as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(
                    f"The callable of input {name!r} failed at t = {time:g} ({error!r}). It must "
                    f"take one time in [0, {t_end:g}] and return one number. A law of the outputs "
                    "goes into a Feedback."
                ) from error
        values = _real(name, results, times)
        if values.size != len(times):
            raise ValueError(f"The callable of input {name!r} must return one number for a time.")
        return values.reshape(-1)

    def at_once(times: Array) -> Array:
        try:
            values = function(times.copy())
        except Exception:  # one time at once names the cause, if there still is one
            return one_by_one(times)
        if np.shape(values) != times.shape:
            return one_by_one(times)
        return _real(name, values, times)

    # It starts at 0, as a time loop would, for a function that takes its first time as its origin.
    trial = t_end * np.array([0.0, 0.61, 1.0, 0.13, 0.37, 0.89, 0.02])
    answers: dict[Callable[[Array], Array], Array] = {}
    failures = []
    for way in (one_by_one, at_once):
        if answers and state.changed:  # an array would become a part of its state
            break
        try:
            answers[way] = way(trial)
        except Exception as error:  # whatever an array does to code for numbers, or the reverse
            failures.append(error)
        state.compare()
    if not answers:
        raise failures[0]
    first, values = next(iter(answers.items()))
    agree = partial(np.allclose, b=values, rtol=NOISE, atol=NOISE * abs(values).max())
    if not agree(first(trial)):
        raise ValueError(
            f"The callable of input {name!r} gives different values for the same time. Draw a "
            "random signal once, and give it as a pair (times, samples). For a controller with a "
            "memory, use model.stepper."
        )
    return at_once if at_once in answers and agree(answers[at_once]) else first
