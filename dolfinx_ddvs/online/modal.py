"""Reduced coordinates over time, as sums of scalar responses to the signals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.eigen import Eigensystem
from dolfinx_ddvs.signals.response import take
from dolfinx_ddvs.system.excitation import RightHandSide

if TYPE_CHECKING:
    from dolfinx_ddvs.signals.closed_form import ClosedForm
    from dolfinx_ddvs.signals.drive import Drive

KEPT_STATES = 2**15
"""The most values of modes that a solution keeps: 256 kB."""
MANY_ROWS = 100
"""From here on a product takes longer than copies of its factors."""
LARGEST_EXPONENT = 100.0
"""A mode that has grown by the exponential of this is held there, so that its square is finite."""


@dataclass(frozen=True, eq=False)
class ModalSolution:
    """Trajectories ``[0; shapes @ y(t)] + direct @ g(t)`` of the fixed and unknown coordinates.

    Each mode obeys ``y' + rates * y = forcing @ g`` with ``y(0) = start``. ``rates`` and
    ``start`` are ``(samples, m)``, ``forcing`` ``(samples, m, signals)``, ``shapes``
    ``(samples, unknowns, m)`` and ``direct`` ``(samples, size, signals)`` or None. At ``t = 0``
    the coordinates are ``initial`` ``(samples, size)``, which need not be their limit from the
    right. Samples that share an operator share one row of ``rates`` and ``shapes``.
    """

    drive: Drive
    rates: Array
    shapes: Array
    forcing: Array
    start: Array
    direct: Array | None = None
    initial: Array | None = None

    @staticmethod
    def transient(
        system: Eigensystem, data: RightHandSide, drive: Drive, basis: Array | None = None
    ) -> ModalSolution:
        """The solution of a diagonalised system, whose unknowns are those of ``basis`` if given."""
        shapes = system.right if basis is None else basis @ system.right
        forcing = system.left @ data.loads
        if data.carried is None or data.fixed is None:
            return ModalSolution(drive, system.rates, shapes, forcing, np.zeros(forcing.shape[:2]))
        carried = system.left @ data.carried
        if system.inertial is not None:
            carried = carried * system.inertial[:, :, None]
        # With y = c + carried @ g as the state no derivative of a signal occurs, so that boundary
        # values may jump, and may disagree with the initial value.
        lifted, start = carried[:, :, :-1], carried[:, :, -1]
        direct = np.concatenate([data.fixed[:, :, :-1], -(shapes @ lifted).real], axis=1)
        initial = np.zeros(direct.shape[:2])
        initial[:, : data.fixed.shape[1]] = data.fixed[:, :, -1]
        forcing = forcing + system.rates[:, :, None] * lifted
        return ModalSolution(drive, system.rates, shapes, forcing, start, direct, initial)

    @staticmethod
    def steady(solved: Array, data: RightHandSide, drive: Drive) -> ModalSolution:
        """From the solution ``(samples, unknowns, signals)`` for each of ``data.loads``."""
        samples, unknowns, signals = solved.shape
        if data.fixed is not None:
            solved = np.concatenate([data.fixed[:, :, :-1], solved], axis=1)
        none = np.zeros((samples, 0))
        shapes, forcing = np.zeros((samples, unknowns, 0)), np.zeros((samples, 0, signals))
        return ModalSolution(drive, none, shapes, forcing, none, solved)

    @staticmethod
    def stack(samples: Sequence[ModalSolution]) -> ModalSolution:
        """One batch from single samples with one drive. Idle modes even out their counts."""
        if len(samples) == 1:
            return samples[0]
        count = max(each.rates.shape[1] for each in samples)

        def joined(name: str, axis: int | None = None) -> Array:
            arrays = [getattr(each, name) for each in samples]
            if axis is not None:
                widths = [[(0, 0)] * array.ndim for array in arrays]
                for width, array in zip(widths, arrays, strict=True):
                    width[axis] = (0, count - array.shape[axis])
                arrays = [np.pad(*pair) for pair in zip(arrays, widths, strict=True)]
            return np.concatenate(arrays)

        first = samples[0]
        return ModalSolution(
            first.drive,
            joined("rates", 1),
            joined("shapes", 2),
            joined("forcing", 1),
            joined("start", 1),
            None if first.direct is None else joined("direct"),
            None if first.initial is None else joined("initial"),
        )

    def take(self, rows: slice) -> ModalSolution:
        """Some of the samples, under the same drive."""
        arrays = self.rates, self.shapes, self.forcing, self.start, self.direct, self.initial
        picked: list[Any] = [None if each is None else take(each, rows) for each in arrays]
        return ModalSolution(self.drive, *picked)

    def only(self, signals: Array, started: bool, drive: Drive) -> ModalSolution:
        """The response to the listed ``signals`` as ``drive`` gives them, from u0 or from zero."""
        return replace(
            self,
            drive=drive,
            forcing=self.forcing[:, :, signals],
            start=self.start * started,
            direct=None if self.direct is None else self.direct[:, :, signals],
            initial=None if self.initial is None else self.initial * started,
        )

    @property
    def growth(self) -> float:
        """The fastest exponential growth rate of any mode, or 0."""
        return -float(self.rates.real.min(initial=0.0))

    def coordinates(self, times: Array) -> Array:
        """Shape ``(samples, size, times)``."""
        if not self.rates.size:
            return self._with_data(np.zeros((*self.shapes.shape[:2], len(times))), times)
        return self._with_data(_real_product(self.shapes, self._states(times)), times)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return int(self.shapes.shape[1] if self.direct is None else self.direct.shape[1])

    def transfer(self, mix: Array, frequencies: Array) -> Array:
        """``s`` times the Laplace transform under steps ``mix`` ``(signals + 1, k)``.

        The last row of ``mix`` multiplies the initial value. With none this is the transfer
        function, ``shapes forcing / (s + rates) + direct``. The shape is ``(samples, size,
        frequencies, k, parts)``, with a real part and, for complex frequencies, an imaginary one.
        """
        states = (self.forcing @ mix[:-1])[:, :, None]
        if mix[-1].any():
            states = states + self.start[:, :, None, None] * np.outer(frequencies, mix[-1])
        states = (states * (1 / (self.rates[:, :, None] + frequencies))[..., None])[..., None]
        if np.iscomplexobj(self.shapes):
            states = states * np.array([1, -1j][: 1 + np.iscomplexobj(frequencies)])
        else:
            states = states.view(float)
        values = self._expanded(states, None)
        if self.direct is not None:
            values[..., 0] += (self.direct @ mix[:-1])[:, :, None]
        return values

    def stepped(self, levels: Array) -> tuple[Array, Array, Array]:
        """One sample's response to a step of the signals: the rates, each mode's first slope in the
        coordinates ``(size, m)``, and their jump."""
        slopes = self.shapes[0] * (self.forcing[0] @ levels)
        jump = np.zeros(self.size) if self.direct is None else self.direct[0] @ levels
        return self.rates[0], np.pad(slopes, [(self.size - len(slopes), 0), (0, 0)]), jump

    def held(self, mix: Array, times: Array, rows: Array | None = None) -> Array:
        """The coordinates ``(samples, size, k, times)`` under steps ``mix``, as for `transfer`.

        The times may lie past the window. Given ``rows`` ``(n, size)``, those functionals take the
        place of the coordinates.
        """
        rates = self.rates[:, :, None]
        exponents = -rates * times
        closed = np.expm1(exponents - np.maximum(exponents.real - LARGEST_EXPONENT, 0))
        risen = np.divide(-closed, rates, out=times + 0 * closed, where=rates != 0)
        states = (self.forcing @ mix[:-1])[..., None] * risen[:, :, None]
        if mix[-1].any():
            states = states + (self.start[:, :, None] * (1 + closed))[:, :, None] * mix[-1, :, None]
        values = self._expanded(states, rows)
        if self.direct is not None:
            direct = self.direct @ mix[:-1]
            values += (direct if rows is None else rows @ direct)[..., None]
        if self.initial is not None and not times.all():
            initial = self.initial if rows is None else self.initial @ rows.T
            values[..., times == 0] = (initial[:, :, None] * mix[-1])[..., None]
        return values

    def _expanded(self, states: Array, rows: Array | None) -> Array:
        """From modes ``(samples, m, ...)``, the coordinates or their functionals ``rows``."""
        fixed, shape = self.size - self.shapes.shape[1], states.shape[2:]
        shapes = self.shapes if rows is None else rows[:, fixed:] @ self.shapes
        values = _real_product(shapes, states.reshape(*states.shape[:2], math.prod(shape)))
        if rows is None and fixed:
            values = np.concatenate([np.zeros((len(values), fixed, values.shape[2])), values], 1)
        return values.reshape(*values.shape[:2], *shape)

    @cached_property
    def _latest(self) -> dict[bytes, Array]:
        return {}

    def _states(self, times: Array) -> Array:
        """The modes ``(samples, m, times)``. One sample keeps them, for its next output."""
        key = times.tobytes()
        states = self._latest.get(key)
        if states is None:
            states = self.drive.respond(self.rates, self.forcing, self.start, times)
            self._latest.clear()
            if len(states) == 1 and states.size <= KEPT_STATES:
                self._latest[key] = states
        return states

    def at(self, t: float) -> Array:
        """For one sample, the coordinates ``(size,)`` at one time."""
        if t == 0 or not self.rates.size:
            return self.coordinates(np.array([t]))[0, :, 0]
        first, *others = self._closed_forms
        states = first(t)
        for other in others:
            states = states + other(t)
        unknown = self.shapes[0].dot(states).real
        if self.direct is None:
            return unknown
        return self._with_data(unknown[None, :, None], np.array([t]))[0, :, 0]

    @cached_property
    def _closed_forms(self) -> list[ClosedForm]:
        return self.drive.closed_forms(self.rates, self.forcing, self.start)

    def _with_data(self, unknown: Array, times: Array) -> Array:
        if self.direct is None:
            return unknown
        coordinates = self.direct @ self.drive.values(times)
        coordinates[:, coordinates.shape[1] - unknown.shape[1] :] += unknown
        if self.initial is not None:
            coordinates[:, :, times == 0] = self.initial[:, :, None]
        return coordinates

    def with_derivatives(self, times: Array) -> tuple[Array, Array]:
        """Coordinates at positive times, and their time derivatives between jumps."""
        states = self.drive.respond(self.rates, self.forcing, self.start, times)
        slopes = self.forcing @ self.drive.values(times) - self.rates[:, :, None] * states
        derivatives = (self.shapes @ slopes).real
        if self.direct is not None:
            unknown, derivatives = derivatives, self.direct @ self.drive.derivatives(times)
            derivatives[:, derivatives.shape[1] - unknown.shape[1] :] += unknown
        return self._with_data((self.shapes @ states).real, times), derivatives

    def observe(self, functionals: Any, times: Array) -> Array:
        """Functionals ``(k, size)``, dense or sparse, of the coordinates: ``(samples, k, times)``.

        Many cost little more than one, and none costs the product of the size with the times.
        """
        fixed = functionals.shape[1] - self.shapes.shape[1]
        if self.rates.size:
            values = (_applied(functionals, self.shapes, fixed) @ self._states(times)).real
        else:
            values = np.zeros((len(self.forcing), functionals.shape[0], len(times)))
        if self.direct is not None:
            values = values + _applied(functionals, self.direct) @ self.drive.values(times)
        if self.initial is not None and not times.all():
            values[:, :, times == 0] = _applied(functionals, self.initial[:, :, None])
        return values

    def project(self, functionals: Array, times: Array) -> Array:
        """Linear functionals ``(samples or 1, size)`` of the coordinates: ``(samples, times)``."""
        rows = functionals[:, None, :]
        if self.rates.size:
            residues = (rows[:, :, rows.shape[2] - self.shapes.shape[1] :] @ self.shapes)[:, 0]
            values = self.drive.project(self.rates, self.forcing, self.start, residues, times)
        else:
            values = np.zeros((len(self.forcing), len(times)))
        if self.direct is not None:
            values = values + (rows @ self.direct @ self.drive.values(times))[:, 0]
        if self.initial is not None:
            values[:, times == 0] = (functionals * self.initial).sum(axis=1, keepdims=True)
        return values


def _real_product(shapes: Array, states: Array) -> Array:
    """The real part alone. Conjugate modes lie side by side, and make it a quarter of the work."""
    if shapes.dtype.kind != "c" or shapes.shape[1] < MANY_ROWS or max(len(shapes), len(states)) > 1:
        return (shapes @ states).real
    own, left, right = shapes[0], shapes[0].real.copy(), states[0].real.copy()
    first, second = (pairs := np.flatnonzero(own.imag.any(axis=0)))[::2], pairs[1::2]
    if not np.array_equal(own[:, first], own[:, second].conj()):
        return (shapes @ states).real
    left[:, second] = own.imag[:, first]
    right[first] += right[second]
    right[second] = states[0].imag[second] - states[0].imag[first]
    return (left @ right)[None]


def _applied(functionals: Any, columns: Array, first: int = 0) -> Array:
    """The functionals of a batch of ``columns`` that hold the coordinates from ``first`` on."""
    if isinstance(functionals, np.ndarray):
        return functionals[:, first:] @ columns
    return np.array([functionals @ np.pad(each, [(first, 0), (0, 0)]) for each in columns])
