"""The laws of a solve's `Feedback` inputs, evaluated on a system's coordinates."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.outputs import StateReader, state_reader
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.system import Simulator
from dolfinx_ddvs.signals.feedback import Feedback
from dolfinx_ddvs.signals.inputs import Waveform


@dataclass(frozen=True, eq=False)
class Law:
    """That of a `Feedback`. Its signals are among the inputs, under the names in ``signals``."""

    function: Callable[[Mapping[str, float]], float]
    signals: Mapping[str, str]


def separated(reduced: Reduced, values: Any) -> tuple[Any, dict[str, Law], tuple[str, ...]]:
    """A user's values, with a level in range and its signals in the place of each `Feedback`, the
    laws, and the names of the signals. A signal keeps its own name unless that is taken."""
    if not isinstance(values, Mapping):
        return values, {}, ()
    found = {name: each for name, each in values.items() if isinstance(each, Feedback)}
    if not found:
        return values, {}, ()
    laws, signals = {}, dict[str, Any]()
    for name, each in found.items():
        if name in reduced.parameters.names:
            raise ValueError(f"{name!r} is a parameter, which is fixed. A Feedback needs an Input.")
        if both := each.signals.keys() & reduced.outputs.keys():
            raise ValueError(
                f"The Feedback of {name!r} has signals named as outputs: {sorted(both)}."
            )
        keys = {}
        for key, given in each.signals.items():
            taken = key in values or signals.get(key, given) is not given
            keys[key] = f"{key} of {name}" if taken else key
            signals[keys[key]] = given
        laws[name] = Law(each.law, keys)
    return {**values, **idle(reduced, found), **signals}, laws, tuple(signals)


def idle(reduced: Reduced, names: Iterable[str]) -> dict[str, float]:
    """For some inputs, the level in range that is nearest to 0."""
    ends = {each.name: (each.low, each.high) for each in reduced.parameters.input_ranges}
    return {name: float(np.clip(0, *ends.get(name, (0, 0)))) for name in names}


def _sampled(signal: Any, times: Array) -> list[float]:
    if isinstance(signal, Waveform):
        return signal.pieces(times[None])[0, :, 0].tolist()
    return [float(np.ravel(signal)[0])] * len(times)


class _Readings(Mapping[str, float]):
    """What a law is given. An output is worked out when it is asked for."""

    def __init__(self, laws: Laws, signals: dict[str, float], state: tuple[Any, ...]) -> None:
        self._laws, self._known, self._state = laws, signals, state

    def __getitem__(self, name: str) -> float:
        if name not in self._known:
            if name not in self._laws.reduced.outputs:
                raise KeyError(f"A Feedback asks for {name!r}, but there are only {list(self)}.")
            self._known[name] = self._laws.output(name, *self._state)
        return self._known[name]

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._laws.reduced.outputs, *self._known]))

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Laws:
    """At ``point`` ``(1, parameters)``, beside the other ``inputs``."""

    def __init__(
        self,
        reduced: Reduced,
        feedbacks: Mapping[str, Law],
        point: Array,
        inputs: Mapping[str, Any],
    ) -> None:
        self.reduced, self.names = reduced, tuple(feedbacks)
        self._feedbacks, self.point, self.inputs = feedbacks, point, inputs
        self._readers: dict[str, StateReader] = {}
        formulas = (x for each in reduced.outputs.values() for x in each.formulas)
        self._held = tuple(sorted({name for each in formulas for name in each.names("input")}))
        self._signals = {x: inputs[x] for each in feedbacks.values() for x in each.signals.values()}
        self._checked = False
        self.read: set[str] = set()
        """The outputs that the laws have asked for."""
        self.pushed = False
        """Whether a loop adds to the laws what its iteration may overlook."""
        self._shifts: tuple[Array, Mapping[str, Array]] = np.zeros(0), {}

    def shifted(self, times: Array, shifts: Mapping[str, Array], pushed: bool = False) -> Laws:
        """These laws, with some outputs read higher by their ``shifts`` at ``times``."""
        laws = copy.copy(self)
        laws._shifts, laws.pushed = (times, shifts), pushed
        return laws

    @property
    def edges(self) -> list[Array]:
        """Of the panels of the other inputs, among which are the laws' signals."""
        return [x.pieces.edges[0] for x in self.inputs.values() if isinstance(x, Waveform)]

    def states(
        self, rom: Simulator, t: float, others: Mapping[str, Any] | None = None
    ) -> Callable[[Array], Array]:
        """What gives the coordinates at ``t``, with the following inputs held at some levels."""

        def held(levels: Array) -> Array:
            own = dict(zip(self.names, levels.tolist(), strict=True))
            return rom.solve(self.point, {**(others or self.inputs), **own}).at(t)

        return held

    def output(self, name: str, state: Array, t: float, levels: tuple[float, ...]) -> float:
        """As a law gets it."""
        self.read.add(name)
        (times, shifts), value = self._shifts, self.reading(name, state, t, levels)
        return value + float(np.interp(t, times, shifts[name])) if name in shifts else value

    def reading(self, name: str, state: Array, t: float, levels: tuple[float, ...]) -> float:
        if name not in self._readers:
            output = self.reduced.outputs[name]
            self._readers[name] = output.reader(state_reader, self.point, self._held)
        return float(self._readers[name](state, t, levels))

    def levels(self, times: Array) -> Callable[[int, Array], tuple[float, ...]]:
        """What gives the inputs that outputs hold, at one of ``times``, from the following ones."""
        given = {name: _sampled(self.inputs[name], times) for name in self._held}
        places = {name: self.names.index(name) for name in self._held if name in self.names}
        return lambda k, own: tuple(own[places[x]] if x in places else given[x][k] for x in given)

    def at(self, times: Array) -> Callable[[Array, Array, range], Array]:
        """What gives the laws' values at some of ``times``, from states ``(size, times)`` and the
        following inputs' values ``(times, inputs)``. An overflow gives NaN."""
        sampled = {key: _sampled(each, times) for key, each in self._signals.items()}
        levels, clock = self.levels(times), times.tolist()

        def values(states: Array, own: Array, some: range) -> Array:
            found = np.empty((len(some), len(self.names)))
            for row, k in zip(found, some, strict=True):
                state = states[:, k], clock[k], levels(k, own[k])
                for column, (name, each) in enumerate(self._feedbacks.items()):
                    signals = {key: sampled[x][k] for key, x in each.signals.items()}
                    row[column] = _value(name, each, _Readings(self, signals, state), self._checked)
            self._checked = True
            return found

        return values


def _value(name: str, law: Law, readings: _Readings, checked: bool) -> float:
    try:
        value = law.function(readings)
    except OverflowError:
        return np.nan
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, complex):  # a root of a negative number
        return np.nan
    if not isinstance(value, Real):
        raise TypeError(f"The law of input {name!r} must return one number, not {value!r:.80}.")
    if not checked and np.isfinite(float(value)) and law.function(readings) != value:
        raise ValueError(
            f"The law of input {name!r} gives different values for the same readings. It must keep "
            "no state. For a controller with a memory, use model.stepper."
        )
    return float(value)
