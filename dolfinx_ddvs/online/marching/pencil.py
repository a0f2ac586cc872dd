"""A sparse system at one parameter point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.system.excitation import Excitation, finite

KEPT_FACTORS = 8
"""Each takes as much memory as the matrix does, or several times that."""

Solve = Callable[..., Array]
"""Takes loads ``(size, k)``. The fixed coordinates come out zero."""


@dataclass(frozen=True, eq=False)
class Pencil:
    """``(E x)' + A x = loads @ g`` on the rows after the ``fixed`` ones, which are ``lifts @ g``.

    ``stiffness`` and ``mass`` have one pattern, on which ``factor`` takes the entries of a matrix.
    ``initial`` is ``x(0)``, which has only fixed coordinates. ``start`` is the same field in the
    other coordinates, but for its boundary values.
    """

    stiffness: sparse.csr_array
    mass: sparse.csr_array
    fixed: int
    loads: sparse.csr_array
    lifts: sparse.csr_array
    initial: Array
    start: Array
    factor: Callable[[Array], Solve]

    @staticmethod
    def at(
        point: Array,
        matrices: tuple[sparse.csr_array, sparse.csr_array],
        factor: Callable[[Array], Solve],
        excitation: Excitation,
        loads: sparse.csr_array,
        starts: sparse.csr_array,
    ) -> Pencil:
        """From the ``loads`` and ``starts`` ``(size, terms)`` of the ``excitation``'s terms."""
        size, count, lifted = loads.shape[0], len(excitation.signals), len(excitation.lifts)

        def by_signal(weights: Array, signals: Array, rows: int) -> sparse.csr_array:
            entries = finite(weights[0]), (np.arange(len(signals)), signals)
            return sparse.csr_array(entries, (rows, count))

        mixing = by_signal(excitation.loads(point), excitation.load_signals, loads.shape[1])
        lifts = by_signal(excitation.lifts(point), excitation.lift_signals, size)
        weights, initial = finite(excitation.initial(point)[0]), np.zeros(size)
        initial[lifted : excitation.fixed] = weights
        data = loads @ mixing, lifts, initial, starts @ weights
        return Pencil(*matrices, excitation.fixed, *data, factor)

    @property
    def size(self) -> int:
        return len(self.initial)

    @cached_property
    def inertia(self) -> sparse.csr_array:
        """The mass matrix without the zeros of its pattern."""
        own = self.mass.copy()
        own.eliminate_zeros()
        return own

    @cached_property
    def _solvers(self) -> dict[float, Solve]:
        return {}

    def solver(self, shift: float) -> Solve:
        """For ``A + shift E``."""
        found = self._solvers.get(shift)
        if found is None:
            if len(self._solvers) >= KEPT_FACTORS:
                self.release()
            found = self.factor(self.stiffness.data + shift * self.mass.data)
            self._solvers[shift] = found
        return found

    def release(self) -> None:
        """Free the factors."""
        self._solvers.clear()

    @cached_property
    def massless(self) -> Array:
        """The unknowns that follow their loads at once."""
        return self.fixed + np.flatnonzero(self.inertia.diagonal()[self.fixed :] == 0)

    @property
    def fastest(self) -> float:
        """About the largest rate of the unknowns that have mass."""
        stiff, heavy = (each.diagonal()[self.fixed :] for each in (self.stiffness, self.inertia))
        return float(abs(stiff[heavy > 0] / heavy[heavy > 0]).max(initial=0.0))

    @cached_property
    def _instant(self) -> Solve:
        rows = self.massless
        return splu(sparse.csc_array(self.stiffness[rows][:, rows])).solve

    def at_once(self, loads: Array) -> Array:
        """How the `massless` unknowns answer ``loads``, before any other has moved."""
        answer = np.zeros(loads.shape)
        if len(self.massless):
            answer[self.massless] = self._instant(loads[self.massless])
        return answer

    def switched(self, before: Array, start: Array, levels: Array) -> tuple[Array, Array, Array]:
        """The state just after the signals take ``levels``, its net load, and an impulse.

        ``start`` has the unknowns of the state ``before``. The impulse makes up for the jump of
        the fixed coordinates, so that ``E x`` does not jump.
        """
        state = start + self.lifts @ levels
        load = self.loads @ levels - self.stiffness @ state
        if len(self.massless):
            state = state + self.at_once(load)
            load = self.loads @ levels - self.stiffness @ state
            load[self.massless] = 0
        impulse = self.inertia @ (before - state)
        load[: self.fixed] = impulse[: self.fixed] = 0
        return state, load, impulse

    def steady(self, levels: Array) -> Array:
        """The states ``(size, k)`` at rest under ``levels`` ``(signals, k)``."""
        lifted = self.lifts @ levels
        return lifted + self.solver(0.0)(self.loads @ levels - self.stiffness @ lifted)

    def adjoint(self) -> Pencil:
        """With transposed matrices. The solvers must take ``transposed``."""
        stiffness, mass = sparse.csr_array(self.stiffness.T), sparse.csr_array(self.mass.T)

        def factor(entries: Array) -> Solve:
            matrix = sparse.csr_array((entries, mass.indices, mass.indptr), mass.shape)
            return partial(self.factor(sparse.csr_array(matrix.T).data), transposed=True)

        return replace(self, stiffness=stiffness, mass=mass, factor=factor)
