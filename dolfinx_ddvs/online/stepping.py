"""Advancing one sample's state with its inputs held."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.descriptor import Descriptor
from dolfinx_ddvs.online.outputs import Formulas
from dolfinx_ddvs.online.terms import Terms
from dolfinx_ddvs.signals.closed_form import ClosedForm
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.signals.times import END_SLACK
from dolfinx_ddvs.symbolic.expressions import TIME, Expr, number

Levels = tuple[float, ...]
"""A value for each input, in the order of `Reduced.inputs`."""

STILL = 1e-30
"""A rate of zero is replaced by this, in units of 1 / t_end, so that it can divide."""


class Dynamics(Protocol):
    """A reduced system at one parameter point. States are never changed in place."""

    def state(self, inputs: Mapping[str, Any], t: float) -> Any:
        """The state at a time in the window, from ``u0`` under inputs as they have been read."""

    def advance(self, state: Any, t: float, dt: float, levels: Levels) -> Any:
        """The state at ``t + dt``, which may lie past the window."""

    def moved(self, state: Any, coordinates: Array) -> Any:
        """The state with these ``coordinates`` ``(size,)``, at the time of another."""

    def observer(self, functionals: Any) -> Callable[[Any, float, Levels], Array]:
        """What gives ``functionals`` ``(k, size)`` of the coordinates from state, time and levels.

        They are dense or sparse. None stands for the coordinates themselves.
        """


class LinearDynamics:
    """Exact steps of the modes ``y' = -rates y + forcing g``, at any step size.

    Under constant signals a mode closes the share ``1 - exp(-rate dt)`` of its distance to its
    target ``forcing g / rate``. Signals that hold time move the target along their own response.
    """

    def __init__(
        self,
        descriptor: Descriptor,
        terms: Terms,
        signals: Signals,
        point: Array,
        names: tuple[str, ...],
    ) -> None:
        modal = descriptor.diagonal
        self._descriptor, self._terms = descriptor, terms
        self._modal, self._signals, self._start = modal, signals, modal.start[0]
        assert signals.t_end is not None
        self._point, self._names, self._t_end = point, names, signals.t_end
        self._values = Formulas(signals.expressions, signals.names)
        self._timed = np.array([bool(each.names("time")) for each in signals.expressions])
        self._varies = bool(self._timed.any())
        still = STILL / self._t_end
        self._decays = -np.where(abs(modal.rates[0]) < still, still, modal.rates[0])
        # Inputs enter linearly, so that the constant signals are a matrix times (1, *levels).
        units = dict(zip(names, np.eye(len(names) + 1)[1:], strict=True))
        values = self._values(point.repeat(len(names) + 1, axis=0), units, np.zeros(1))[:, :, 0]
        values[1:] -= values[0]
        self._held = np.where(self._timed, 0.0, values).T
        self._targets = modal.forcing[0] @ self._held / -self._decays[:, None]
        # Copies of a stepper share these, so each is replaced whole and checked before its use.
        self._aim: tuple[Levels | None, Array] = None, self._decays
        self._closing: tuple[float, Array] = 0.0, self._decays
        self._window: tuple[float, float, Any] = 0.0, self._t_end, None
        self._moving: tuple[Any, Levels, list[ClosedForm]] | None = None

    def state(self, inputs: Mapping[str, Any], t: float) -> Array:
        modal = self._modal
        if t == 0 or not modal.rates.size:
            return self._start
        drive = self._signals.drive(self._point, inputs)
        return drive.respond(modal.rates, modal.forcing, modal.start, np.array([t]))[0, :, 0]

    def advance(self, state: Array, t: float, dt: float, levels: Levels) -> Array:
        known, target = self._aim
        if levels != known:
            target = self._targets.dot((1.0, *levels))
            self._aim = levels, target
        width, closing = self._closing
        if dt != width:
            closing = np.expm1(self._decays * dt)
            self._closing = dt, closing
        if not self._varies:
            return state + closing * (state - target)
        before, after = self._response(t, dt, levels)
        return state + closing * (state - target - before) + (after - before)

    def moved(self, state: Array, coordinates: Array) -> Array:
        """The system must have been diagonalised on all its modes."""
        change = coordinates - (0 if self._modal.initial is None else self._modal.initial[0])
        return self._start + self._descriptor.modes_of(self._terms.inertia(self._point) @ change)

    def _response(self, t: float, dt: float, levels: Levels) -> list[Array]:
        """A response to the signals that hold time, at ``t`` and at ``t + dt``."""
        begin, span, signals = self._window
        if t < begin or t + dt > begin + span * (1 + END_SLACK):
            begin, span, signals = t, max(self._t_end, dt), None
        if signals is None:
            later = Expr("add", (TIME, number(begin))) if begin else TIME
            timed = compress(self._signals.expressions, self._timed)
            shifted = tuple(each.with_time(later) for each in timed)
            signals = replace(self._signals, expressions=shifted, t_end=span)
        moving = self._moving
        if moving is None or moving[0] is not signals or moving[1] != levels:
            drive = signals.drive(self._point, dict(zip(self._names, levels, strict=True)))
            modal = self._modal
            forms = drive.closed_forms(
                modal.rates, modal.forcing[:, :, self._timed], 0 * modal.start
            )
            self._moving = moving = signals, levels, forms
        self._window = begin, span, signals
        ends = t - begin, min(t + dt - begin, span)
        return [np.sum([form(end) for form in moving[2]], axis=0) for end in ends]

    def observer(self, functionals: Any) -> Callable[[Array, float, Levels], Array]:
        modal = self._modal
        size = modal.size
        if functionals is None:
            functionals = sparse.eye_array(size, format="csr")
        residues = functionals[:, size - modal.shapes.shape[1] :] @ modal.shapes[0]
        if modal.direct is None or modal.initial is None:
            return lambda state, t, levels: residues.dot(state).real
        initial, direct = functionals @ modal.initial[0], functionals @ modal.direct[0]
        held, moves = direct @ self._held, direct[:, self._timed].any()

        def observe(state: Array, t: float, levels: Levels) -> Array:
            if t == 0 and state is self._start:
                return initial
            if not moves:
                return residues.dot(state).real + held.dot((1.0, *levels))
            inputs = dict(zip(self._names, levels, strict=True))
            signals = self._values(self._point, inputs, np.array([t]))[0, :, 0]
            return residues.dot(state).real + direct.dot(signals)

        return observe
