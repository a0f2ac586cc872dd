"""The time column of a trace, in real seconds."""

from __future__ import annotations

import zoneinfo
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.tables import dimensions, real_array

_SECOND, _HALF_HOUR = np.timedelta64(1, "s"), np.timedelta64(30, "m")
_GIVE_ZONE = (
    "Give the stamps their zone, as in series.tz_localize('Europe/Berlin', ambiguous='infer'), "
    "or series.tz_localize('UTC') if the logger's clock never changes."
)


def read_seconds(name: str, times: Any) -> Array:
    """Times from numbers, from timedeltas, or from datetimes, of which the first is time 0."""
    what, wanted = f"The time column of input {name!r}", "real numbers, timedeltas or datetimes"
    first = next(iter(times), None) if dimensions(times) == 1 else None
    if isinstance(first, timedelta | np.timedelta64):
        return real_array(np.asarray(times, "timedelta64[ns]") / _SECOND, what, wanted)
    if not isinstance(first, datetime | np.datetime64):
        return real_array(times, what, wanted)
    stamps, zoned = _stamps(what, times)
    seconds = real_array((stamps - stamps[np.isnat(stamps).argmin()]) / _SECOND, what, wanted)
    if (back := np.flatnonzero(stamps[1:] < stamps[:-1])).size:
        raise ValueError(
            f"{what} goes back from {stamps[back[0]]} to {stamps[back[0] + 1]}, in row "
            f"{back[0] + 1}. Check that day and month were not swapped, and sort the rows."
            + ("" if zoned else f" It may also be the end of summer time. {_GIVE_ZONE}")
        )
    if not zoned:
        _refuse_clock_change(what, stamps)
    return seconds


def _stamps(what: str, times: Any) -> tuple[Array, bool]:
    """NumPy's stamps, and whether they had a zone. If so they are in UTC, which has no jumps."""
    dtype = getattr(times, "dtype", np.dtype(object))
    if dtype.kind == "M":
        return np.asarray(times, dtype.base), hasattr(dtype, "tz")
    # Python subtracts two datetimes of one zone by their wall clocks.
    given = [each if each == each else None for each in times]
    zoned = {getattr(each, "tzinfo", None) is not None for each in given if each is not None}
    if len(zoned) > 1:
        raise ValueError(f"{what} mixes stamps with a zone and without. Give all of them one.")
    if True in zoned:
        given = [each and each.astimezone(UTC).replace(tzinfo=None) for each in given]
    return np.asarray(given, "datetime64"), True in zoned


def _refuse_clock_change(what: str, stamps: Array) -> None:
    """Refuse sorted stamps with no zone that skip or repeat an hour just as some zone does.

    Evenly spaced stamps skip nothing, and neither do plain dates.
    """
    steps = np.diff(stamps)
    repeats = steps == 0 * _SECOND
    if repeats.all() or not (steps % np.timedelta64(1, "D")).any():
        return
    gaps = steps >= steps[~repeats].min() + _HALF_HOUR
    # At a finer spacing, the end of summer time would have made the stamps go back.
    repeats &= steps[~repeats].min() >= _HALF_HOUR
    if not (rows := np.flatnonzero(gaps | repeats)).size:
        return
    before, after = stamps[rows], stamps[rows + 1]
    years = stamps[[0, -1]].astype("datetime64[Y]").astype(int) + 1970
    for year in range(years[0], years[1] + 1):
        for end, shift in _clock_changes(year):
            start = (end - abs(shift)).astype(end.dtype)
            if shift > 0 * _SECOND:
                found, verb = (before < start) & (after >= end), "skips"
            else:
                found, verb = repeats[rows] & (before >= start) & (before < end), "repeats"
            if found.any():
                raise ValueError(
                    f"{what} has no zone, and after row {rows[found][0]} it {verb} the time from "
                    f"{start} to {end}, as a clock change does in some zones. {_GIVE_ZONE}"
                )


@lru_cache
def _clock_changes(year: int) -> list[tuple[np.datetime64, np.timedelta64]]:
    """For all zones, the wall times at which a skipped or repeated hour ends, and the shifts."""
    zones = map(zoneinfo.ZoneInfo, zoneinfo.available_timezones())
    changes = {change for zone in zones for change in _changes_in(zone, year)}
    return [(np.datetime64(end, "m"), np.timedelta64(shift)) for end, shift in sorted(changes)]


def _changes_in(zone: Any, year: int) -> Iterator[tuple[datetime, timedelta]]:
    minute = timedelta(minutes=1)
    for early, late in pairwise(datetime(year, 1, 1) + timedelta(14 * i) for i in range(28)):
        offset = zone.utcoffset(early)
        if shift := zone.utcoffset(late) - offset:
            while late - early > minute:
                middle = early + (late - early) // minute // 2 * minute
                changed = zone.utcoffset(middle) != offset
                early, late = (early, middle) if changed else (middle, late)
            yield late, shift
