"""Reading the signals that users give for inputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.signals.breakpoints import Resolver
from dolfinx_ddvs.signals.callables import fit_callable
from dolfinx_ddvs.signals.panels import NOISE
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.times import END_SLACK
from dolfinx_ddvs.symbolic.expressions import Expr, WithoutCaches

_KINDS = "a number, a callable of time, or a pair (times, samples)"


@dataclass(frozen=True, eq=False)
class Waveform(WithoutCaches):
    """An input that varies in time, detached from the user's own objects.

    ``exact`` is its expression, or its values at the edges of ``pieces``, where it may jump.
    """

    pieces: Piecewise
    exact: Expr | Array

    @cached_property
    def products(self) -> dict[Any, Any]:
        """What has been derived from this input, for the next chunk of a sweep."""
        return {}

    def __call__(self, times: Array) -> Array:
        if isinstance(self.exact, Expr):
            with np.errstate(all="ignore"):
                return np.broadcast_to(self.exact.evaluate({}, times), times.shape)
        edges = self.pieces.edges[0]
        at = np.minimum(edges.searchsorted(times), len(edges) - 1)
        return np.where(edges[at] == times, self.exact[at], self.pieces(times[None])[0, :, 0])


def read_input(name: str, given: Any, t_end: float | None) -> float | Array | Waveform:
    """One level, a level for each sample of a sweep, or a waveform."""
    if isinstance(given, Waveform):
        return given
    if hasattr(given, "ufl_shape"):  # callable, but of position, and with Time frozen
        raise TypeError(
            f"Input {name!r} was given a UFL expression or a Constant. Give {_KINDS}, as in "
            "lambda t: np.sin(t)."
        )
    if isinstance(given, Expr) and t_end is None and not given.names("time"):
        return float(given.evaluate({}))
    is_pair = (isinstance(given, tuple | list) and any(map(_has_length, given[:2]))) or (
        getattr(given, "ndim", 0) == 2
    )
    if not (is_pair or callable(given) or isinstance(given, Expr)):
        levels = _real(name, given)
        if levels.ndim == 0:
            return float(levels)
        if isinstance(given, np.ndarray) and levels.ndim == 1:
            return levels
        raise ValueError(f"Input {name!r} is a sequence of numbers with no times. Give {_KINDS}.")
    if t_end is None:
        raise ValueError(f"This problem is steady (it has no t_end): give input {name!r} a number.")
    if isinstance(given, Expr):
        return _from_expression(given, t_end)
    if is_pair:
        return _from_samples(
            name, given if isinstance(given, tuple | list) else np.asarray(given), t_end
        )
    return Waveform(*fit_callable(_vectorised(name, given, t_end), t_end, f"of input {name!r}"))


def _has_length(value: Any) -> bool:
    return isinstance(value, tuple | list | range) or getattr(value, "ndim", 0) > 0


def _real(name: str, given: Any, times: Array | None = None) -> Array:
    """A copy of finite real numbers."""
    if np.ma.is_masked(given):
        raise ValueError(f"Input {name!r} has masked values. Fill them in or leave them out.")
    try:
        array = np.asarray(given)
        if array.dtype.kind == "O":
            array = np.array(array.tolist())
    except ValueError as error:
        raise ValueError(f"The values of input {name!r} are ragged. Give {_KINDS}.") from error
    if array.dtype.kind == "c":
        if array.imag.any():
            raise ValueError(f"Input {name!r} has complex values. Only real data are supported.")
        array = array.real
    if array.dtype.kind not in "fiub":
        raise TypeError(f"Input {name!r} must be {_KINDS} of real numbers; got {given!r:.80}.")
    if not np.isfinite(array).all():
        bad = np.flatnonzero(~np.isfinite(array))[0]
        place = f" at t = {times[bad]:g}" if times is not None and times.size == array.size else ""
        raise ValueError(f"Input {name!r} must be finite, but holds {array.flat[bad]}{place}.")
    return array.astype(float)


@lru_cache(maxsize=64)
def _from_expression(expression: Expr, t_end: float) -> Waveform:
    return Waveform(Resolver((expression,), (), t_end)(np.empty((1, 0))), expression)


def _from_samples(name: str, pair: Any, t_end: float) -> Waveform:
    if len(pair) != 2:
        raise ValueError(
            f"Input {name!r} has {len(pair)} rows, but samples are given as a pair "
            "(times, samples). For a table with two columns, give its transpose."
        )
    times, samples = _real(name, pair[0]), _real(name, pair[1])
    if times.ndim != 1 or times.shape != samples.shape or len(times) < 2:
        raise ValueError(
            f"The times and samples of input {name!r} must be one-dimensional, of one length and "
            f"at least two, but have shapes {times.shape} and {samples.shape}."
        )
    if (back := np.flatnonzero(times[1:] < times[:-1])).size:
        raise ValueError(
            f"The times of input {name!r} are not sorted: {times[back[0] + 1]:g} comes after "
            f"{times[back[0]]:g}. Put them in increasing order."
        )
    if times[0] > END_SLACK * t_end or times[-1] < (1 - END_SLACK) * t_end:
        raise ValueError(
            f"The samples of input {name!r} span [{times[0]:.10g}, {times[-1]:.10g}] and do not "
            f"cover the window [0, {t_end:.10g}]. Add samples at its ends."
        )
    times[times == times[0]], times[times == times[-1]] = min(times[0], 0), max(times[-1], t_end)
    clipped = np.clip(times, 0, t_end)
    kept = np.flatnonzero(clipped[1:] > clipped[:-1])
    rises = (samples[kept + 1] - samples[kept]) / (times[kept + 1] - times[kept])
    starts = samples[kept] + rises * (clipped[kept] - times[kept])
    # Held values need no panel of their own.
    new = np.append(True, (rises[1:] != 0) | (rises[:-1] != 0) | (starts[1:] != starts[:-1]))
    edges = np.append(clipped[kept[new]], t_end)
    lines = np.stack([starts[new], rises[new] * np.diff(edges)], axis=1)[:, : 1 + rises.any()]
    return Waveform(Piecewise(edges[None], lines[None, :, None]), np.interp(edges, times, samples))


def _vectorised(name: str, function: Callable[..., Any], t_end: float) -> Callable[[Array], Array]:
    """The user's function for a flat array of times, whether or not it takes arrays itself."""

    def one_by_one(times: Array) -> Array:
        results = []
        for time in times.tolist():
            try:
                results.append(function(time))
            except Exception as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(
                    f"The callable of input {name!r} failed at t = {time:g} ({error!r}). It must "
                    f"take one time in [0, {t_end:g}] and return one number."
                ) from error
        values = _real(name, results, times)
        if values.size != len(times):
            raise ValueError(f"The callable of input {name!r} must return one number for a time.")
        return values.reshape(-1)

    def at_once(times: Array) -> Array:
        values = function(times.copy())
        return _real(name, values, times) if np.shape(values) == times.shape else one_by_one(times)

    trial = t_end * np.array([0.61, 0.0, 1.0, 0.13, 0.37, 0.89, 0.02])
    answers, failures = {}, []
    for way in (one_by_one, at_once):
        try:
            answers[way] = way(trial)
        except Exception as error:  # whatever an array does to code for numbers, or the reverse
            failures.append(error)
    if not answers:
        raise failures[0]
    way, values = next(iter(answers.items()))
    agree = partial(np.allclose, b=values, rtol=NOISE, atol=NOISE * abs(values).max())
    if not agree(way(trial)):
        raise ValueError(
            f"The callable of input {name!r} gives different values for the same time. Draw a "
            "random signal once, and give it as a pair (times, samples)."
        )
    return at_once if at_once in answers and agree(answers[at_once]) else way
