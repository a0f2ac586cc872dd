"""Derivatives that no system knows: by inputs, through a closed loop, or of a settled state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.online.beyond.setting import Setting
from dolfinx_ddvs.online.readout import Solved
from dolfinx_ddvs.signals.inputs import Waveform

SHARES = 3e-3, 2e-4, 1e-5
"""The steps that are tried, as shares of a value or of its range. The solves keep the same share of
their errors in time, so that they leave about the tolerance in the result."""
STRAIGHT = 0.01
"""A step is short enough if the slope changes by this share within it."""


def read_wrt(setting: Setting, inputs: Mapping[str, Any], wrt: Any) -> list[str]:
    parameters = setting.model.parameters.names
    names = list(parameters if wrt is None else [wrt] if isinstance(wrt, str) else wrt)
    for name in names:
        if name in setting.feedbacks or isinstance(inputs.get(name), Waveform):
            raise ValueError(f"Input {name!r} was not given as a number, so it has no derivative.")
        if name not in inputs and name not in parameters:
            raise ValueError(f"wrt names {name!r}, but there are only {[*parameters, *inputs]}.")
    return names


def differences(
    setting: Setting,
    point: Array,
    inputs: Mapping[str, Any],
    name: str,
    times: Array,
    wrt: Sequence[str],
) -> Array:
    """Of an output, ``(times, wrt)``. At the end of a range they stay inside it."""
    space, output = setting.model.parameters, setting.shown.output(name)
    ends = {each.name: each for each in space.ranges + space.input_ranges}
    values = space.describe(point[0])
    values |= {key: float(np.ravel(inputs[key])[0]) for key in wrt if key in inputs}
    settings = cache(setting.finer)

    @cache
    def solved(share: float, *changed: tuple[str, float]) -> Array:
        own, now = settings(share), values | dict(changed)
        moved = np.array([[now[each] for each in space.names]])
        given = own.closed(moved, {key: now.get(key, x) for key, x in inputs.items()}, share)
        return output.checked(
            Solved(own.shown.rom.solve(moved, given), moved, given).output(output, times)[0]
        )

    def difference(key: str, share: float) -> tuple[Array, bool]:
        x, (low, high) = (
            values[key],
            (ends[key].low, ends[key].high) if key in ends else (-np.inf, np.inf),
        )
        width = high - low if key in ends else abs(x) or 1.0
        step = share * min(width, abs(x) if low * high > 0 else np.inf)
        shift = (low <= x < low + step) - (high - step < x <= high)
        below, middle, above = (
            solved(share, *[(key, x + k * step)] * bool(k)) for k in range(shift - 1, shift + 2)
        )
        rise, bend = (above - below) / 2, above + below - 2 * middle
        allowed = STRAIGHT * abs(rise).max(initial=0.0) + 1e-12 * abs(middle)
        return (rise - shift * bend) / step, bool((abs(bend) <= allowed).all())

    result = np.empty((len(times), len(wrt)))
    for column, key in enumerate(wrt):
        for share in SHARES:
            try:
                result[:, column], straight = difference(key, share)
            except ToleranceError:  # a neighbour runs away
                if share == SHARES[-1]:
                    raise
            else:
                if straight:
                    break
    return result
