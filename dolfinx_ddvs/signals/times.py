"""Reading the times that users ask for."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array

END_SLACK = 1e-9
"""A time this far past the window, relatively, is its end: ``t += dt`` overshoots by rounding."""


def read_number(value: Any, what: str) -> float:
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real):
        raise TypeError(f"{what} must be one real number, not {value!r:.80}.")
    if not math.isfinite(value):
        raise ValueError(f"{what} must be finite, but is {value}.")
    return float(value)


def read_duration(value: Any, what: str, window: float | None) -> float:
    """A length of time for a problem whose own is ``window``."""
    if window is None:
        raise ValueError(f"This problem is steady (it has no t_end), so it takes no {what}.")
    if (duration := read_number(value, what)) <= 0:
        raise ValueError(f"{what} must be positive, but is {duration:g}.")
    return duration


def read_times(times: Any, t_end: float | None) -> tuple[Array, bool]:
    """Times as a flat array, and whether the result is to have a time axis."""
    if t_end is None:
        if times is not None:
            raise ValueError("This solution is steady: leave out the time.")
        return np.zeros(1), False
    if times is None:
        raise TypeError(f"This problem depends on time: give a time in [0, {t_end:g}].")
    if isinstance(times, float) and 0.0 <= times <= t_end:
        return np.array([times]), False
    array = np.asarray(times)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"Times must be real numbers, not {times!r}.")
    if array.ndim > 1:
        raise ValueError(f"Times must be one-dimensional, but have shape {array.shape}.")
    flat = array.astype(float).reshape(-1)
    if len(flat) and not (flat.min() >= 0 and flat.max() <= t_end):
        inside = (flat >= -END_SLACK * t_end) & (flat <= (1 + END_SLACK) * t_end)
        if not inside.all():
            raise ValueError(
                f"The time {flat[~inside][0]:g} is outside the window [0, {t_end:g}]. "
                "For later times, solve with a larger t_end."
            )
        flat = np.clip(flat, 0, t_end)
    return flat, array.ndim == 1


def read_time(t: Any, t_end: float | None) -> Array:
    """One time, as an array ``(1,)``."""
    times, has_axis = read_times(t, t_end)
    if has_axis:
        raise ValueError(f"A field is taken at one time, but t holds {len(times)}. Give a number.")
    return times


def read_instant(t: Any, t_end: float | None) -> float:
    """One time, as a number."""
    if isinstance(t, float) and t_end is not None and 0.0 <= t <= t_end:
        return float(t)
    return float(read_time(t, t_end)[0])
