"""A nonlinear or time-varying equation, projected on modes."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.nonlinear.enthalpy import Storage
from dolfinx_ddvs.online.nonlinear.points import PointRule
from dolfinx_ddvs.symbolic.narrow_peaks import skips_peak
from dolfinx_ddvs.system.norms import MemberNorms


@dataclass(frozen=True, eq=False)
class GalerkinEquation:
    """A `SteppedEquation` in ``n`` coordinates: the lifts, the terms of u0, then the modes.

    With ``c`` the factors, its residual is::

        sum_q c[terms[q]] * (rates if of_rate[q] else states) @ matrices[q]
            + c[load_terms] @ loads + the rules' residuals

    ``matrices`` is ``(terms, n, modes)``. The lifts' coordinates are ``c[lifts]``. Those of the
    initial value are ``c[starts]`` at time 0 and zero afterwards. ``members`` ``(modes,)`` has
    the member of the mixed space that each mode lies in.
    """

    lifts: Array
    starts: Array
    terms: Array
    of_rate: Array
    matrices: Array
    load_terms: Array
    loads: Array
    rules: tuple[PointRule, ...]
    norms: MemberNorms
    members: Array
    steady: bool
    algebraic: bool

    @property
    def costly(self) -> bool:
        return False

    @property
    def modes(self) -> int:
        return len(self.members)

    @property
    def fixed(self) -> int:
        return len(self.lifts) + len(self.starts)

    @property
    def points(self) -> int:
        return sum(map(len, self.rules))

    def truncated(self, modes: int) -> GalerkinEquation:
        """The equation of the first ``modes``, with the same points."""
        size = self.fixed + modes
        return replace(
            self,
            matrices=self.matrices[:, :size, :modes].copy(),
            loads=self.loads[:, :modes].copy(),
            rules=tuple(each.truncated(self.fixed, modes) for each in self.rules),
            norms=self.norms.on(np.eye(self.fixed + self.modes, size)),
            members=self.members[:modes],
        )

    @cached_property
    def stores(self) -> list[Storage]:
        return [store for rule in self.rules for store in rule.stores(self.members)]

    def anywhere(self, found: bool) -> bool:
        return found

    @cached_property
    def may_peak(self) -> bool:
        return any(rule.integrand.peak_search.parts for rule in self.rules)

    def skips_peak(self, factors: Array, states: Array, rates: Array) -> Array:
        rules = (rule for rule in self.rules if rule.integrand.peak_search.parts)
        return skips_peak(np.hstack([rule.excess(factors, states, rates) for rule in rules]))

    def initial(self, factors: Array) -> Array:
        states = np.zeros((len(factors), self.fixed + self.modes))
        states[:, len(self.lifts) : self.fixed] = factors[:, self.starts]
        return states

    def constrain(self, factors: Array, states: Array) -> None:
        states[..., : len(self.lifts)] = factors.take(self.lifts, axis=-1)
        states[..., len(self.lifts) : self.fixed] = 0.0

    def nearest(self, factors: Array, states: Array) -> Array:
        """The modes take over what the fixed coordinates give up, such as the initial value."""
        moved = states.copy()
        self.constrain(factors, moved)
        moved[..., self.fixed :] += (states - moved)[..., : self.fixed] @ self._takeover
        return moved

    @cached_property
    def _takeover(self) -> Array:
        """The projections ``(fixed, modes)`` of the fixed fields on the modes."""
        gram = self.norms.gram[self.fixed :]
        return np.linalg.solve(gram[:, self.fixed :], gram[:, : self.fixed]).T

    def residual(self, factors: Array, states: Array, rates: Array) -> Array:
        shape = states.shape[:2]
        count = shape[0] * shape[1]
        factors, states, rates = [x.reshape(count, x.shape[2]) for x in (factors, states, rates)]
        residuals = factors.take(self.load_terms, axis=1).dot(self.loads)
        for terms, matrices, _, of_rate in self._linear:
            products = (
                factors.take(terms, axis=1)[:, :, None] * (rates if of_rate else states)[:, None]
            )
            residuals += products.reshape(count, len(matrices)).dot(matrices)
        for rule in self.rules:
            rule.add_residual(rule.variables(factors, states, rates), residuals)
        return residuals.reshape(*shape, self.modes)

    def slopes(
        self, factors: Array, states: Array, rates: Array, capacities: Sequence[Array] = ()
    ) -> Array:
        """The transposed derivatives ``(2, m, modes, modes)`` by the modes and by their rates."""
        slopes = np.zeros((2, len(states), self.modes, self.modes))
        for terms, _, squares, of_rate in self._linear:
            slopes[of_rate] = factors.take(terms, axis=1).dot(squares).reshape(slopes.shape[1:])
        for rule in self.rules:
            rule.add_slopes(rule.variables(factors, states, rates), slopes)
        for store, capacity in zip(self.stores, capacities, strict=False):
            slopes[1] += (
                store.trials[store.capacity.unknown][self.fixed :] * capacity[:, None]
            ) @ store.tests
        return slopes

    def linearise(
        self,
        factors: Array,
        states: Array,
        rates: Array,
        shifts: Array,
        capacities: Sequence[Array] = (),
        aside: bool = False,
    ) -> _Inverses:
        stiffness, mass = self.slopes(factors[:, 0], states[:, 0], rates[:, 0], capacities)
        if self.steady and shifts.any():
            gram = self.norms.gram[self.fixed :, self.fixed :]
            alike = 1.0 * (self.members[:, None] == self.members)
            sizes = np.einsum("sii->si", stiffness) @ alike / (gram.diagonal() @ alike)
            mass = np.where(sizes == 0, 1.0, sizes)[:, None] * gram
        return _Inverses(_inverted(stiffness + shifts[:, None, None] * mass), mass, self.fixed)

    @cached_property
    def _linear(self) -> list[tuple[Array, Array, Array, int]]:
        """For the states and for the rates: the terms, their stacked matrices, and the modes'."""
        found = []
        for of_rate in np.unique(self.of_rate).astype(int).tolist():
            matrices = self.matrices[chosen := self.of_rate == of_rate]
            count, size, modes = matrices.shape
            squares = matrices[:, self.fixed :].reshape(count, modes * modes)
            stacked = matrices.reshape(count * size, modes)
            found.append((self.terms[chosen], stacked, squares, of_rate))
        return found


class _Inverses:
    """A `Linearised` of small matrices, which are transposed, since states are rows."""

    def __init__(self, inverses: Array, mass: Array, fixed: int) -> None:
        self.inverses = np.zeros((len(mass), mass.shape[1], fixed + mass.shape[1]))
        self.inverses[:, :, fixed:] = inverses
        self._mass, self._fixed = mass, fixed

    def solve(self, residuals: Array) -> Array:
        return residuals @ self.inverses

    def mass(self, states: Array) -> Array:
        return states[:, :, self._fixed :] @ self._mass

    def relax(self, states: Array) -> Array:
        return states[:, :, self._fixed :] @ self._mass @ self.inverses


def _inverted(matrices: Array) -> Array:
    """Each matrix's inverse, or NaN."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.inv(matrices)
    inverses = np.full_like(matrices, np.nan)
    for index, matrix in enumerate(matrices):
        with suppress(np.linalg.LinAlgError):
            inverses[index] = np.linalg.inv(matrix)
    return inverses
