"""A nonlinear or time-varying equation, projected on modes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.dense_terms import DenseTerms
from dolfinx_ddvs.online.nonlinear.enthalpy import Storage
from dolfinx_ddvs.online.nonlinear.points import PointRule
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.signals.timeline import TimedFactors
from dolfinx_ddvs.symbolic.expressions import ONE, Coefficients
from dolfinx_ddvs.symbolic.narrow_peaks import skips_peak
from dolfinx_ddvs.system.excitation import Excitation
from dolfinx_ddvs.system.norms import FieldNorm


@dataclass(frozen=True, eq=False)
class GalerkinEquation:
    """A `SteppedSystem` as the `SteppedEquation` that time steps and Newton's method solve.

    The residual is ``E x' + A x - B g`` plus that of the ``rules``. It holds the system's own
    parts, and caches them in the order in which states as rows multiply them. Every coefficient
    and signal is one of the factors ``c``: the lifts' coordinates are ``c[lifts]``, and those of
    the initial value are ``c[starts]`` at time 0 and zero afterwards.
    """

    excitation: Excitation
    terms: DenseTerms
    rules: tuple[PointRule, ...]
    norms: FieldNorm
    members: Array
    algebraic: bool
    derived: int = 0

    @property
    def costly(self) -> bool:
        return False

    @cached_property
    def modes(self) -> int:
        return self.terms.modes

    @cached_property
    def fixed(self) -> int:
        return self.excitation.fixed

    @property
    def points(self) -> int:
        return sum(map(len, self.rules))

    @cached_property
    def lifts(self) -> Array:
        return self.excitation.lift_signals

    @cached_property
    def starts(self) -> Array:
        return self.factors_of(self.excitation.initial)

    def factors_of(self, coefficients: Coefficients) -> Array:
        """The index of each among the factors."""
        places = {each: at for at, each in enumerate(self.excitation.signals.expressions)}
        return np.array([places[each] for each in coefficients.expressions], int)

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
        return self.derive(factors, states)

    def derive(self, factors: Array, states: Array) -> Array:
        if self.derived:  # the mode of each has the norm 1, and so its residual has the slope 1
            own = np.flatnonzero(self.members >= len(self.norms.grams) - self.derived)
            residuals = self.residual(factors[:, None], states[:, None], 0 * states[:, None])
            states[:, self.fixed + own] -= residuals[:, 0, own]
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
        residuals = factors.take(self.excitation.load_signals, axis=1).dot(self._loads)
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
        if self.excitation.signals.t_end is None and shifts.any():
            gram = self.norms.gram[self.fixed :, self.fixed :]
            alike = 1.0 * (self.members[:, None] == self.members)
            sizes = np.einsum("sii->si", stiffness) @ alike / (gram.diagonal() @ alike)
            mass = np.where(sizes == 0, 1.0, sizes)[:, None] * gram
        return _Inverses(_inverted(stiffness + shifts[:, None, None] * mass), mass, self.fixed)

    @cached_property
    def _loads(self) -> Array:
        return np.ascontiguousarray(-self.terms.loads.T)

    @cached_property
    def _linear(self) -> list[tuple[Array, Array, Array, int]]:
        """For the states and for the rates: the terms, their stacked matrices, and the modes'."""
        terms, found = self.terms, []
        parts = np.split(terms.matrices.swapaxes(1, 2).copy(), [len(terms.stiffness)])
        for of_rate, coefficients in enumerate((terms.stiffness, terms.mass)):
            if count := len(matrices := parts[of_rate]):
                squares = matrices[:, self.fixed :].reshape(count, self.modes**2)
                stacked = matrices.reshape(count * terms.size, self.modes)
                found.append((self.factors_of(coefficients), stacked, squares, of_rate))
        return found


def affine_parts(
    factors: TimedFactors,
    lifts: Array,
    starts: Array,
    load_terms: Array,
    loads: Array,
    terms: Sequence[tuple[int, bool, Array]],
) -> tuple[Excitation, DenseTerms]:
    """The linear part of a system whose data are given by their indices among the ``factors``.

    ``loads`` is ``(modes, load terms)``. Each of the ``terms`` has its factor, whether it acts on
    the rates, and its matrix ``(modes, size)``.
    """

    def among(indices: Iterable[int]) -> Coefficients:
        return Coefficients(tuple(factors.expressions[at] for at in indices), factors.names)

    def ones(indices: Array) -> Coefficients:
        return Coefficients((ONE,) * len(indices), factors.names)

    signals = Signals(factors.expressions, factors.names, factors.t_end)
    data = ones(load_terms), load_terms, ones(lifts), lifts, among(starts)
    ordered, modes = sorted(terms, key=lambda each: each[1]), len(loads)
    stiffness, mass = (among(at for at, own, _ in ordered if own == kind) for kind in (False, True))
    shape = len(terms), modes, len(lifts) + len(starts) + modes
    matrices = np.reshape([matrix for *_, matrix in ordered], shape)
    return Excitation(signals, *data), DenseTerms(stiffness, mass, matrices, loads)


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
