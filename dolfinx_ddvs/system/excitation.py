"""What drives a problem: loads, boundary values and the initial value.

A model's coordinates start with the *fixed* ones, which are data: one for each lift (a field
that carries boundary values) and one for each term of the initial value. The unknown ones, the
modes' coefficients, follow.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.expressions import ONE, Coefficients, Expr


@dataclass(frozen=True, eq=False)
class Excitation:
    """The coefficients of each kind of data, and the signal of each load and lift."""

    signals: Signals
    loads: Coefficients
    load_signals: Array
    lifts: Coefficients
    lift_signals: Array
    initial: Coefficients

    @cached_property
    def fixed(self) -> int:
        """The number of fixed coordinates."""
        return len(self.lifts) + len(self.initial)

    def over(self, t_end: float) -> Excitation:
        return replace(self, signals=replace(self.signals, t_end=t_end))

    def held_at(self, time: Expr) -> Excitation:
        """That of a steady problem, with the signals as they are at ``time``."""
        held = tuple(each.with_time(time) for each in self.signals.expressions)
        return replace(self, signals=Signals(held, self.signals.names, None))

    @cached_property
    def acting(self) -> Array:
        """The indices of the `RightHandSide.columns` that are not always zero."""
        count = len(self.signals)
        started = [2 * count] if len(self.initial) or self._constant in self.lift_signals else []
        moving = self.lift_signals[self.lift_signals != self._constant]
        found = [*self.load_signals, *self.lift_signals, *count + moving, *started]
        return np.unique(np.array(found, int))

    @cached_property
    def _constant(self) -> int:
        """The index of the signal 1, or -1."""
        expressions = self.signals.expressions
        return expressions.index(ONE) if ONE in expressions else -1

    def at_rest(self, carried: Array) -> Array:
        """``carried`` ``(..., signals + 1)``, with the constant lifts taken off the initial value.

        Those never move after ``t = 0``, so that the equations stay the same. But the states are
        then the rise above a level, and errors in them are not errors in that level.
        """
        if self._constant >= 0:
            carried = carried.copy()
            carried[..., -1] -= carried[..., self._constant]
            carried[..., self._constant] = 0
        return carried

    def lifted(self, loads: Array, stiffness: Array, mass: Array, fixed: Array) -> RightHandSide:
        """Move the fixed fields to the right; each matrix is ``(samples, unknowns, fixed)``."""
        return RightHandSide(
            loads - stiffness @ fixed[:, :, :-1], self.at_rest(mass @ fixed), fixed
        )

    @cached_property
    def _load_selector(self) -> Array:
        return np.eye(len(self.signals))[self.load_signals]

    @cached_property
    def _fixed_selector(self) -> Array:
        count = len(self.signals)
        return np.eye(count + 1)[[*self.lift_signals, *[count] * len(self.initial)]]

    def load_weights(self, points: Array) -> Array:
        """Each load term's share in each signal: ``(samples, terms, signals)``."""
        if len(points) == 1 and self.loads.constant:
            return self._constant_loads
        return finite(self.loads(points))[:, :, None] * self._load_selector

    @cached_property
    def _constant_loads(self) -> Array:
        anywhere = np.zeros((1, len(self.loads.names)))
        weights = finite(self.loads(anywhere))[:, :, None] * self._load_selector
        weights.flags.writeable = False
        return weights

    def fixed_weights(self, points: Array) -> Array:
        """The same for the fixed coordinates: ``(samples, fixed, signals + 1)``.

        The last column is the initial value.
        """
        if len(points) == 1 and self.lifts.constant and self.initial.constant:
            return self._constant_fixed
        weights = finite(np.hstack([self.lifts(points), self.initial(points)]))
        return weights[:, :, None] * self._fixed_selector

    @cached_property
    def _constant_fixed(self) -> Array:
        weights = self.fixed_weights(np.zeros((2, len(self.lifts.names))))[:1]
        weights.flags.writeable = False
        return weights


def finite(coefficients: Array) -> Array:
    if not np.isfinite(coefficients).all():
        raise ValueError(
            "A coefficient of the forms is not finite at these parameter values. "
            "Keep the parameters inside their ranges."
        )
    return coefficients


@dataclass(frozen=True, eq=False)
class RightHandSide:
    """The data of ``(M c + carried @ g)' + A c = loads @ g`` for a batch.

    ``loads`` is ``(samples, unknowns, signals)``. ``fixed`` is `Excitation.fixed_weights`, and
    ``carried`` ``(samples, unknowns, signals + 1)`` is the mass matrix times those fields. Its
    last column is the impulse ``M u0`` that starts the solution. Both are None with no fixed
    coordinate.
    """

    loads: Array
    carried: Array | None = None
    fixed: Array | None = None

    @property
    def columns(self) -> Array:
        """Every load that acts: ``(samples, unknowns, columns)``."""
        if self.carried is None:
            return self.loads
        return np.concatenate([self.loads, self.carried], axis=2)

    def with_columns(self, columns: Array) -> RightHandSide:
        """The same data after `columns` have been mapped to another basis."""
        if self.carried is None:
            return RightHandSide(columns)
        count = self.loads.shape[2]
        return RightHandSide(columns[:, :, :count], columns[:, :, count:], self.fixed)
