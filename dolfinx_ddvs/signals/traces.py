"""Sampled signals: the ways of writing one, and those that can be read in two ways."""

from __future__ import annotations

import re
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.errors import warn
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.times import END_SLACK
from dolfinx_ddvs.symbolic.tables import dimensions, index_of, real_array

KINDS = "a number, a callable of time, or a pair (times, samples)"
_STAMPS = (datetime, timedelta, np.datetime64, np.timedelta64)
_NAME_OF_TIME = re.compile(r"(t|s|secs?|seconds?)([^a-z].*)?|.*time.*", re.IGNORECASE)


def read_trace(name: str, pair: Any, t_end: float) -> tuple[Piecewise, Array]:
    """The lines through ``(times, samples)``, and their values ``(traces, edges)`` at the edges.

    ``samples`` is ``(times,)``, or ``(traces, times)`` with a row for each sample of a sweep.
    """
    if len(pair) != 2:
        raise ValueError(
            f"Input {name!r} has {len(pair)} rows, but samples are given as a pair "
            "(times, samples). For a table with two columns, give its transpose. In a sweep, "
            "samples may have a row for each sample."
        )
    times = _seconds(name, pair[0])
    samples = real_array(pair[1], f"Input {name!r}", f"{KINDS} of real numbers", times)
    if times.ndim != 1 or samples.ndim > 2 or samples.shape[-1:] != times.shape or len(times) < 2:
        raise ValueError(
            f"The times and samples of input {name!r} must be one-dimensional, of one length and "
            f"at least two, but have shapes {times.shape} and {samples.shape}. In a sweep, "
            "samples may also have the shape (len(sweep), len(times))."
        )
    advice = _check_two_by_two(name, pair, times, samples, t_end) if samples.shape == (2,) else ""
    if (back := np.flatnonzero(times[1:] < times[:-1])).size:
        raise ValueError(
            f"The times of input {name!r} are not sorted: {times[back[0] + 1]:g} comes after "
            f"{times[back[0]]:g}, in row {back[0] + 1}. Put them in increasing order.{advice}"
        )
    if not _covers(times[0], times[-1], t_end):
        raise ValueError(
            f"The samples of input {name!r} span [{times[0]:.10g}, {times[-1]:.10g}] and do not "
            f"cover the window [0, {t_end:.10g}]. Add samples at its ends.{advice}"
        )
    return _lines(times, np.atleast_2d(samples), t_end)


def _lines(times: Array, samples: Array, t_end: float) -> tuple[Piecewise, Array]:
    times[times == times[0]], times[times == times[-1]] = min(times[0], 0), max(times[-1], t_end)
    clipped = np.clip(times, 0, t_end)
    kept = np.flatnonzero(clipped[1:] > clipped[:-1])
    before, after = samples.take(kept, axis=1), samples.take(kept + 1, axis=1)
    rises = (after - before) / (times[kept + 1] - times[kept])
    starts = before + rises * (clipped[kept] - times[kept])
    # Held values need no panel of their own.
    changes = (rises[:, 1:] != 0) | (rises[:, :-1] != 0) | (starts[:, 1:] != starts[:, :-1])
    new = np.append(True, changes.any(axis=0))
    edges = np.append(clipped[kept[new]], t_end)
    if not new.all():
        starts, rises = starts[:, new], rises[:, new]
    lines = np.stack([starts, rises * np.diff(edges)], axis=2) if rises.any() else starts[..., None]
    # At a repeated time the later sample holds, also at the end of the window.
    last = int(times.searchsorted(t_end, "right")) - 1
    end = samples[:, last] if times[last] == t_end else lines[:, -1].sum(axis=1)
    pieces = Piecewise(np.broadcast_to(edges, (len(samples), len(edges))), lines[:, :, None])
    return pieces, np.column_stack([starts, end])


def _covers(first: float, last: float, t_end: float) -> bool:
    return first <= END_SLACK * t_end and last >= (1 - END_SLACK) * t_end


def _seconds(name: str, times: Any) -> Array:
    """Times from numbers, from timedeltas, or from datetimes, of which the first is time 0."""
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        times = times.to_numpy("datetime64[ns]")  # in UTC, so that summer time makes no jump
    first = next(iter(times), None) if dimensions(times) == 1 else None
    if isinstance(first, _STAMPS) or getattr(getattr(times, "dtype", None), "kind", "f") in "mM":
        stamps = np.asarray(times)
        if stamps.dtype.kind == "O":
            origin = first if isinstance(first, datetime) else timedelta(0)
            times = [(each - origin).total_seconds() for each in stamps]
        else:
            if stamps.dtype.kind == "M" and stamps.size:
                stamps = stamps - stamps.flat[np.isnat(stamps).argmin()]
            times = stamps / np.timedelta64(1, "s")
    what = f"The time column of input {name!r}"
    return real_array(times, what, "real numbers, timedeltas or datetimes")


def _check_two_by_two(name: str, pair: Any, times: Array, samples: Array, t_end: float) -> str:
    """Warn if ``[(t0, y0), (t1, y1)]`` fits as well. If only that does, give advice for the error.

    The way of writing tells what was meant, and so does a last time that is the window's end.
    """
    if not _covers(times[0], samples[0], t_end) or times[1] == samples[0]:
        return ""
    advice = (
        " If these are two (time, value) pairs, write them as "
        f"(np.array([{times[0]:g}, {samples[0]:g}]), np.array([{times[1]:g}, {samples[1]:g}]))."
    )
    of_tuples = isinstance(pair[0], tuple)
    if isinstance(pair, tuple) and not of_tuples:
        doubt = isinstance(pair[0], list) and samples[0] == t_end
    else:
        doubt = times[1] != t_end or (isinstance(pair, list) and of_tuples)
    if doubt and _covers(times[0], times[1], t_end):
        warn(
            f"Input {name!r} is read as the times {times.tolist()} and the samples "
            f"{samples.tolist()}.{advice} A tuple of two arrays gets no warning.",
            UserWarning,
        )
    return advice


def series_as_pair(name: str, series: Any, t_end: float) -> tuple[Any, Any]:
    """A pandas Series as a trace, with its index as the times."""
    index = series.index
    if _counts_rows(index):
        if hasattr(index, "step"):
            raise ValueError(
                f"Input {name!r} is a Series with no times: its index only counts the rows. "
                "Index it by time, as in table.set_index('time')['power'], or give a pair "
                "(times, samples)."
            )
        if index[-1] != t_end:
            warn(
                f"The index of input {name!r} is read as seconds, but looks like row numbers. "
                "Index the Series by time, or give a pair (times, samples).",
                UserWarning,
            )
    return index, series


def _counts_rows(index: Any) -> bool:
    """Whether an index is pandas' own, from which a few rows may have been dropped."""
    if index.dtype.kind not in "iu" or index.name is not None:
        return False
    return len(index) < 2 or bool(np.median(np.diff(index)) == 1)


def check_series_in_sweep(name: str, given: Any, t_end: float) -> None:
    """Warn of a Series that is indexed by time: a sweep reads it as a level for each sample."""
    index = index_of(given)
    if index is None or len(index) < 2:
        return
    timed = index.dtype.kind in "mM" or bool(_NAME_OF_TIME.fullmatch(str(index.name)))
    if not timed and index.dtype.kind in "fiu" and index.is_monotonic_increasing:
        # Whole numbers may be what a filter has left of the row numbers.
        own = getattr(index, "step", None) == 1 and index.name is None
        near = _covers(index[0], index[-1], t_end) and index[-1] <= 2 * t_end
        timed = index.dtype.kind == "f" or (
            near and not own and (index[-1] == t_end or not _counts_rows(index))
        )
    if timed:
        warn(
            f"Input {name!r} is a Series that seems to be indexed by time, but a sweep reads it as "
            f"{len(index)} constant levels, one for each sample. For one trace, give "
            "(series.index, series). For levels, give series.to_numpy().",
            UserWarning,
        )


def check_stack_in_sweep(name: str, given: Any, count: int) -> None:
    """Warn of two rows, read as times and samples, that may be a trace for each of two samples."""
    if count <= 2 and not isinstance(given, tuple) and dimensions(given) == 2 and len(given) == 2:
        warn(
            f"The two rows of input {name!r} are read as the times and the samples of one trace. "
            "If they are two traces, one for each sample, give (times, rows). If not, give "
            "them as a tuple (times, samples).",
            UserWarning,
        )
