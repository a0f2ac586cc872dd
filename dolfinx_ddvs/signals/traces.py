"""Sampled signals: the ways of writing one, and those that can be read in two ways."""

from __future__ import annotations

from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.stamps import read_seconds
from dolfinx_ddvs.signals.times import END_SLACK
from dolfinx_ddvs.symbolic.tables import dimensions, index_of, real_array

KINDS = "a number, a callable of time, or a pair (times, samples)"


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
    if dimensions(pair[0]) == 1 and len(pair[0]) == 0:
        raise ValueError(f"Input {name!r} is empty: its table has no rows. Give at least two.")
    times = read_seconds(name, pair[0])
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
    if (thrice := np.flatnonzero(times[2:] == times[:-2])).size:
        raise ValueError(
            f"The time {times[thrice[0]]:g} of input {name!r} is repeated more than twice, from "
            f"row {thrice[0]} on, so the samples in between would be lost. Twice is a jump. If the "
            "stamps are coarser than the logger's rate, give the true times, such as "
            "np.arange(len(samples)) / rate."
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


def _check_two_by_two(name: str, pair: Any, times: Array, samples: Array, t_end: float) -> str:
    """Refuse it if ``[(t0, y0), (t1, y1)]`` fits as well. If only that does, give advice."""
    if not _covers(times[0], samples[0], t_end) or times[1] == samples[0]:
        return ""
    advice = (
        " If these are two (time, value) pairs, write them as "
        f"(np.array([{times[0]:g}, {samples[0]:g}]), np.array([{times[1]:g}, {samples[1]:g}]))."
    )
    # A tuple of two arrays or lists is how a trace is written, unless the lists' other reading
    # is the one that ends with the window.
    plain = isinstance(pair, tuple) and not isinstance(pair[0], tuple)
    if isinstance(pair[0], list) and samples[0] == t_end:
        plain = False
    if not plain and _covers(times[0], times[1], t_end):
        raise ValueError(
            f"Input {name!r} can be read in two ways. For the times {times.tolist()} and the "
            f"samples {samples.tolist()}, give a tuple of two arrays.{advice}"
        )
    return advice


def series_as_pair(name: str, series: Any) -> tuple[Any, Any]:
    """A pandas Series as a trace, with its index as the times."""
    if len(series) and _may_count_rows(series.index):
        raise ValueError(
            f"Input {name!r} is a Series whose index, of whole numbers with no name, may only "
            "count the rows. Index it by time, as in table.set_index('time')['power']. If the "
            "index is in seconds, give (series.index, series)."
        )
    return series.index, series


def _may_count_rows(index: Any) -> bool:
    """Whether an index could be pandas' own, or what a filter has left of that."""
    return index.dtype.kind in "iu" and index.name is None


def check_series_in_sweep(name: str, given: Any, in_table: bool) -> None:
    """A sweep reads a Series as a level for each sample. Refuse one that may be a trace.

    The rows of a whole table are samples, so that theirs may be filtered, or labelled with text.
    """
    if (index := index_of(given)) is None:
        return
    if in_table:
        levels = _may_count_rows(index) or index.dtype.kind == "O"
    else:
        levels = _may_count_rows(index) and getattr(index, "step", None) == 1
    if not levels:
        raise ValueError(
            f"Input {name!r} is a Series whose index may hold times, so a sweep could read it as "
            f"one trace or as {len(index)} constant levels. For the trace, give "
            "(series.index, series). For a level for each sample, give series.to_numpy(), or "
            "table.reset_index(drop=True)."
        )


def check_stack_in_sweep(name: str, given: Any, count: int) -> None:
    """Refuse two rows that may be times and samples, or a trace for each of two samples."""
    if count <= 2 and not isinstance(given, tuple) and dimensions(given) == 2 and len(given) == 2:
        raise ValueError(
            f"The two rows of input {name!r} can be read in two ways. If they are two traces, one "
            "for each sample, give (times, rows). If they are the times and the samples of one "
            "trace, give them as a tuple (times, samples)."
        )
