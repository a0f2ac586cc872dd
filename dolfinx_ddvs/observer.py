"""A stepper that is corrected by sensors: a virtual sensor for all other outputs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.online.beyond.kalman import Filter, corrected
from dolfinx_ddvs.online.beyond.laws import idle
from dolfinx_ddvs.online.outputs import PeakOutput
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.trust import TRUSTED
from dolfinx_ddvs.signals.times import read_number
from dolfinx_ddvs.stepper import Stepper

if TYPE_CHECKING:
    from dolfinx_ddvs.fields.parts import AnyFields

ALL_MODES = 300
"""A model with no more modes is filtered on all of them, and not on its solves at shifts."""


class Observer(Stepper):
    """What ``model.observer`` returns: a `Stepper` with a Kalman filter.

    It is sure of the initial value. An unknown input is a random walk, whose first value is
    uncertain by half its range, or else by its drift over the window. With no unknown input,
    the initial value is uncertain instead, by what half of each input's range does in a window.
    """

    def __init__(
        self, reduced: Reduced, fields: AnyFields | None, values: Any, sensors: Any, unknown: Any
    ) -> None:
        rom = reduced.rom.linear("observer")
        rom = rom.with_schedule(None) if rom.modes <= ALL_MODES else rom
        noises, drifts = (
            _amounts(sensors, "sensors"),
            _amounts({} if unknown is None else unknown, "unknown"),
        )
        if not noises:
            raise ValueError("sensors is empty. Give it as in {'ntc': 0.2}, or use model.stepper.")
        if strangers := [name for name in drifts if name not in reduced.inputs]:
            raise ValueError(
                f"unknown names {strangers}, but the inputs are {list(reduced.inputs)}."
            )
        ends = {each.name: (each.low, each.high) for each in reduced.parameters.input_ranges}
        if isinstance(values, Mapping):
            values = idle(reduced, drifts) | dict(values)
        super().__init__(replace(reduced, rom=rom), fields, *reduced.read_levels(values), 0.0)
        assert reduced.t_end is not None
        self._unknown = {name: reduced.inputs.index(name) for name in drifts}
        mix = rom.excitation.signals.gains(self._point, tuple(drifts))
        self._filter = Filter(rom.at(self._point), mix, np.array([*drifts.values()]))
        self._rows: dict[str, Array] = {}
        self._sensors = {name: (self._linear_row(name), x * x) for name, x in noises.items()}
        halves = {name: (high - low) / 2 for name, (low, high) in ends.items()}
        self._trusted = [(np.mean(ends.get(x, 0)), TRUSTED * halves.get(x, np.inf)) for x in drifts]
        first = [halves.get(name, x * math.sqrt(reduced.t_end)) for name, x in drifts.items()]
        self._covariance = np.diag(np.append(np.zeros(self._filter.modes), np.square(first)))
        if not drifts:
            steps = rom.excitation.signals.gains(self._point, reduced.inputs)
            steps = steps * [halves.get(name, 1.0) for name in reduced.inputs]
            self._covariance = self._filter.after_steps(steps, reduced.t_end)

    def __repr__(self) -> str:
        return f"<Observer{super().__repr__().removeprefix('<Stepper')}"

    def step(self, dt: float, inputs: Mapping[str, float] | None = None) -> None:
        """Advance by ``dt``, with the known inputs held and the unknown ones at their estimates."""
        if isinstance(inputs, Mapping) and (given := [x for x in self._unknown if x in inputs]):
            raise ValueError(f"The observer estimates the inputs {given}, so a step takes none.")
        super().step(dt, inputs)
        self._covariance = self._filter.predicted(self._covariance, float(dt))

    def update(self, readings: Mapping[str, float]) -> None:
        """Correct the state by the sensors' ``readings``. One that is missing or NaN is skipped."""
        if not hasattr(readings, "items"):
            raise TypeError(f"The readings must map sensors to numbers, not be {readings!r:.60}.")
        covariance, change = self._covariance, None
        for name, reading in readings.items():
            if name not in self._sensors:
                raise ValueError(f"There is no sensor {name!r}; those are {list(self._sensors)}.")
            if reading is None or (
                isinstance(reading, float | np.floating) and math.isnan(reading)
            ):
                continue
            if not (isinstance(reading, float) and math.isfinite(reading)):
                reading = read_number(reading, f"The reading of {name!r}")
            row, variance = self._sensors[name]
            missed = reading - self.output(name) - (0.0 if change is None else row @ change)
            gain, covariance = corrected(covariance, row, variance)
            change = gain * missed if change is None else change + gain * missed
        if change is not None:
            self._levels = self._moved(change[self._filter.modes :].tolist())
            self._state, self._covariance = self._state + self._filter.to_modes(change), covariance
            self._given = None

    def _moved(self, changes: list[float]) -> tuple[float, ...]:
        levels = list(self._levels)
        for (name, place), change, (middle, reach) in zip(
            self._unknown.items(), changes, self._trusted, strict=True
        ):
            levels[place] += change
            if abs(levels[place] - middle) > reach:
                raise ToleranceError(
                    f"These readings put input {name!r} at {levels[place]:g}, far outside its "
                    "range, and were not taken. Check their unit, or widen the range."
                )
        return tuple(levels)

    def std(self, name: str) -> float:
        """The standard deviation of an output or an unknown input. The model's error is extra."""
        if name in self._unknown and name not in self._reduced.outputs:
            place = self._filter.modes + list(self._unknown).index(name)
            return math.sqrt(self._covariance[place, place])
        if (row := self._rows.get(name)) is None:
            if isinstance(output := self._reduced.output(name), PeakOutput):
                hottest = output.hottest_row(self.state)
                row = self._filter.row(hottest, np.zeros(len(self._unknown)))
            else:
                row = self._rows[name] = self._linear_row(name)
        return math.sqrt(abs(row @ self._covariance @ row))

    def input(self, name: str) -> float:
        """An unknown input's estimate, or a known one's value."""
        if name not in self._slots:
            self._refuse(name)
        return self._levels[self._slots[name][0]]

    def _linear_row(self, name: str) -> Array:
        output = self._reduced.output(name)
        direct = [output.gains(self._point, each)[1] for each in self._unknown]
        return self._filter.row(output.gains(self._point, "")[0], np.array(direct))

    def _widen(self) -> None:
        raise ValueError(
            "This observer keeps only the states that its inputs can reach, and that is not one. "
            "Set the state of a model.stepper."
        )


def _amounts(given: Any, what: str) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{what} must map names to standard deviations, not be {given!r:.60}.")
    found = {name: read_number(x, f"{what}[{name!r}]") for name, x in given.items()}
    for name, amount in found.items():
        if amount < 0 or (amount == 0 and what == "sensors"):
            raise ValueError(f"{what}[{name!r}] is a standard deviation, but is {amount:g}.")
    return found
