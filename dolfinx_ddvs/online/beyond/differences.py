"""Derivatives that no system knows: by inputs, through a closed loop, or of a settled state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.beyond.setting import Setting
from dolfinx_ddvs.online.readout import Solved
from dolfinx_ddvs.signals.inputs import Waveform

STEP, FINER = 3e-3, 3e-3
"""The step, as a share of a value or of its range, and the share of their errors in time that the
solves keep. What is left is about 1e-5 from the step, and the tolerance from the solves."""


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
    setting, space = setting.finer(FINER), setting.model.parameters
    output, ends = (
        setting.shown.output(name),
        {x.name: x for x in space.ranges + space.input_ranges},
    )
    values = space.describe(point[0]) | {
        key: float(np.ravel(inputs[key])[0]) for key in wrt if key in inputs
    }

    def solved(key: str, value: float) -> Array:
        moved = np.array([[value if each == key else values[each] for each in space.names]])
        given = setting.closed(moved, {**inputs, key: value} if key in inputs else inputs, FINER)
        found = Solved(setting.shown.rom.solve(moved, given), moved, given)
        return output.checked(found.output(output, times)[0])

    result = np.empty((len(times), len(wrt)))
    for column, key in enumerate(wrt):
        x = values[key]
        low, high = (ends[key].low, ends[key].high) if key in ends else (-np.inf, np.inf)
        step = STEP * min(
            abs(x) if low * high > 0 else np.inf, high - low if key in ends else abs(x) + 1
        )
        shift = (low <= x < low + step) - (high - step < x <= high)
        below, above = (solved(key, x + (shift + side) * step) for side in (-1, 1))
        bend = shift * (above + below - 2 * solved(key, x + shift * step)) if shift else 0.0
        result[:, column] = ((above - below) / 2 - bend) / step
    return result
