"""A model that advances step by step, for control loops and co-simulation."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fields.series import require_fields
from dolfinx_ddvs.online.outputs import state_reader
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.stepping import Levels
from dolfinx_ddvs.online.trust import require_trusted
from dolfinx_ddvs.signals.times import END_SLACK, read_number
from dolfinx_ddvs.symbolic.tables import real_array

if TYPE_CHECKING:
    from dolfinx import fem

    from dolfinx_ddvs.fields.parts import AnyFields

LARGEST = float(np.finfo(float).max)
FURTHER = 0.02
"""A value that has been checked vouches for those beyond it by this share of the range so far."""
_PLAIN = (float, int)


class Stepper:
    """What ``model.stepper`` and ``solution.stepper`` return.

    A call that raises, even by a warning that was made an error, leaves the state as it was.
    """

    def __init__(
        self,
        reduced: Reduced,
        fields: AnyFields | None,
        point: Array,
        inputs: Mapping[str, Any],
        t: float,
    ) -> None:
        self._reduced, self._fields, self._point = reduced, fields, point
        if reduced.t_end is None:
            raise ValueError(
                "This problem is steady (it has no t_end), so it has no stepper. Use model.solve."
            )
        self._rom = reduced.rom.reduced("stepper")
        self._dynamics = self._rom.dynamics(point, reduced.inputs)
        self._given: Array | None = None
        """A state that was set is shown as it is, up to the next step."""
        self._state = self._dynamics.state(inputs, t)
        self._t, self._lost = t, 0.0
        given = (inputs[name] for name in reduced.inputs)
        self._levels: Levels = tuple(
            float(np.ravel(each(np.array([t])) if callable(each) else each)[0]) for each in given
        )
        # Each input's place, and the values that it takes with no further check.
        self._slots = {name: (at, -LARGEST, LARGEST) for at, name in enumerate(reduced.inputs)}
        for each in reduced.parameters.input_ranges:
            self._slots[each.name] = self._slots[each.name][0], each.low, each.high
        self._warned: frozenset[str] = frozenset()
        self._require_trusted(self._levels)
        self._horizon = reduced.horizon_at(point) * (1 + END_SLACK)
        self._readers: dict[str | None, Callable[[Any, float, Levels], Any]] = {}

    def __repr__(self) -> str:
        values = self._reduced.parameters.describe(self._point[0])
        values |= zip(self._reduced.inputs, self._levels, strict=True)
        return f"<Stepper at t = {self._t:g} with {values}>"

    @property
    def t(self) -> float:
        """The present time."""
        return self._t

    @property
    def state(self) -> Array:
        """The reduced state: real numbers that mean the same field for any parameters.

        What is read is a copy, so change it by assigning to it.
        """
        if self._given is not None:
            return self._given.copy()
        if None not in self._readers:
            self._readers[None] = self._dynamics.observer(None)
        return np.array(self._readers[None](self._state, self._t, self._levels))

    @state.setter
    def state(self, state: ArrayLike) -> None:
        given = real_array(state, "The state", "real numbers").copy()
        if given.shape != (self._rom.size,):
            raise ValueError(
                f"The state must have the shape {(self._rom.size,)}, not {given.shape}."
            )
        if self._rom.schedule is not None:
            self._widen()
        self._state, self._given = self._dynamics.moved(self._state, given), given

    def _widen(self) -> None:
        """To all modes, from the few that solves from the initial value need."""
        self._rom, self._readers = self._rom.with_schedule(None), {}
        self._dynamics = self._rom.dynamics(self._point, self._reduced.inputs)

    def step(self, dt: float, inputs: Mapping[str, float] | None = None) -> None:
        """Advance by ``dt``, with the inputs held. Those that are not named keep their values."""
        if not (isinstance(dt, float) and 0.0 < dt <= LARGEST):
            dt = _read_step(dt)
        levels = self._levels if inputs is None else self._read(inputs)
        # Compensated summation: ten steps of 0.1 end at 1.0, and a million do not drift.
        rest = dt - self._lost
        t = self._t + rest
        if t > self._horizon:
            raise self._reduced.past_horizon(t)
        self._state = self._dynamics.advance(self._state, self._t, dt, levels)
        self._t, self._lost, self._levels = t, (t - self._t) - rest, levels
        self._given = None

    def output(self, name: str) -> float:
        """An output at the present time."""
        if self._given is not None:
            reader = self._reduced.output(name).reader(
                state_reader, self._point, self._reduced.inputs
            )
            return float(reader(self._given, self._t, self._levels))
        reader = self._readers.get(name) or self._reader(name)
        return float(reader(self._state, self._t, self._levels))

    def at(self, out: fem.Function | None = None, *, part: str | None = None) -> fem.Function:
        """The field at the present time, written into ``out`` if that is given."""
        return require_fields(self._fields).part(part).function(self.state, out)

    def copy(self) -> Self:
        """A stepper in the same state, which goes on independently."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __copy__(self) -> Stepper:
        return self.copy()

    def __deepcopy__(self, memo: dict[int, Any]) -> Stepper:
        return self.copy()

    def __getstate__(self) -> dict[str, Any]:
        """As for a model, a pickle holds no fields, since a function space cannot travel."""
        return vars(self) | {"_fields": None, "_readers": {}}

    def _read(self, inputs: Mapping[str, Any]) -> Levels:
        levels = list(self._levels)
        try:
            items = inputs.items()
        except AttributeError:
            raise TypeError(
                f"The inputs of a step must map the names {list(self._slots)} to numbers, as a "
                f"dict does; got {type(inputs).__name__}."
            ) from None
        strays = []
        for name, value in items:
            place, low, high = self._slots.get(name) or self._refuse(name)
            if not (isinstance(value, _PLAIN) and low <= value <= high):
                value = read_number(value, f"Input {name!r}")
                strays += [] if low <= value <= high else [name]
            levels[place] = value
        if strays:
            self._stray(strays, tuple(levels))
        return tuple(levels)

    def _require_trusted(self, levels: Levels) -> None:
        inputs = dict(zip(self._reduced.inputs, levels, strict=True))
        require_trusted(self._reduced, self._point, inputs, lasting=True)

    def _stray(self, names: list[str], levels: Levels) -> None:
        """Check inputs that go further than before. Warn once for each, since a controller that
        saturates would do so at every step."""
        space, slots = self._reduced.parameters, dict(self._slots)
        self._require_trusted(levels)
        values = {name: levels[slots[name][0]] for name in names}
        space.check_inputs({name: (x, x) for name, x in values.items() if name not in self._warned})
        for name, x in values.items():
            place, low, high = slots[name]
            step = FURTHER * (high - low)
            if space.input_outside(name, x, x):
                slots[name] = place, x - step if x < low else low, x + step if x > high else high
                self._warned |= {name}
        self._slots = slots

    def _refuse(self, name: Any) -> tuple[int, float, float]:
        if name in self._reduced.parameters.names:
            raise ValueError(
                f"{name!r} is a parameter, which is fixed when the stepper is made. To vary it "
                "from step to step, make it an Input."
            )
        close = difflib.get_close_matches(str(name), list(self._slots), n=1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise ValueError(f"There is no input {name!r}{hint}; the inputs are {list(self._slots)}.")

    def _reader(self, name: str) -> Callable[[Any, float, Levels], Any]:
        output = self._reduced.output(name)
        read = output.reader(self._dynamics.observer, self._point, self._reduced.inputs)
        self._readers[name] = read
        return read


def _read_step(dt: Any) -> float:
    step = read_number(dt, "The step dt")
    if step <= 0:
        raise ValueError(
            f"The step dt must be positive, but is {step:g}. To go back in time, keep a "
            "stepper.copy() of the earlier state."
        )
    return step
