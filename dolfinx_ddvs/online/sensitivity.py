"""Derivatives of a linear model's coordinates with respect to the parameters.

Differentiating the `Descriptor`'s equation gives, for each parameter, the sensitivity equation

    (E s + d(carried) g)' + A s = d(loads) g - dA c - dE c'

with the same operator. In its eigenvectors, mode ``j`` of the solution drives mode ``i`` of the
sensitivity. With ``G(rate)`` the response of one mode to a signal, that pair's response is the
divided difference ``(G(rate_j) - G(rate_i)) / (rate_i - rate_j)``. So all parameters share one set
of responses, and no eigenvector is differentiated.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.eigen import diagonalise
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.descriptor import Descriptor
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.outputs import Formulas
from dolfinx_ddvs.online.terms import Terms
from dolfinx_ddvs.signals.drive import Drive
from dolfinx_ddvs.signals.response import DEAD
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.derivatives import derivative, moves_a_jump
from dolfinx_ddvs.system.excitation import Excitation, RightHandSide

CLOSE = 1e-5
"""Rates this close, relatively, are equal, and dG/d(rate) is a difference over this distance.
It is about the cube root of rounding, at which both are accurate to 1e-10."""
SKEWED = 1e4
"""Eigenvectors with a larger condition number are not used: the error goes with its square."""
JUMP_STEP = 1e-6
"""A parameter that moves a jump in time is varied by this share of its size to find the effect."""


@dataclass(frozen=True, eq=False)
class _Changes:
    """Derivatives of a `Descriptor`'s parts, each with the axes ``(samples, parameters)`` first.

    ``stiffness`` and ``mass`` are ``(m, m)``; ``mass`` is None if it is constant. ``loads`` is
    ``(m, signals)``. ``carried`` and ``fixed`` are as in `RightHandSide`.
    """

    stiffness: Array
    mass: Array | None
    loads: Array
    carried: Array | None
    fixed: Array | None


class Sensitivity:
    """The derivatives of one reduced system. It keeps what it has differentiated."""

    def __init__(self, excitation: Excitation, terms: Terms, spectrum: Stability) -> None:
        self._excitation, self._terms, self._spectrum = excitation, terms, spectrum
        operator = terms.stiffness, terms.mass
        groups = (*operator, excitation.loads, excitation.lifts, excitation.initial)
        ends = np.cumsum([len(each) for each in groups]).tolist()
        self._a, self._m, self._loads = map(slice, [0, *ends[:2]], ends[:3])
        self._fixed = slice(ends[2], None)
        self._constant_mass = operator[1].constant
        self._names = operator[0].names
        expressions = tuple(each for group in groups for each in group.expressions)
        self._coefficients = Formulas(expressions, self._names)

    def __call__(
        self,
        descriptor: Descriptor,
        points: Array,
        inputs: Mapping[str, Any],
        functionals: Array,
        times: Array,
    ) -> Array:
        """Derivatives ``(samples, parameters, k, times)`` of ``functionals`` ``(k, size)``."""
        drive = self._excitation.signals.drive(points, inputs)
        modal = descriptor.respond(drive)
        result = np.zeros((len(points), len(self._names), len(functionals), len(times)))
        slopes = self._coefficients.slopes(points, {}, times)
        if slopes is not None:
            changes = self._changes(points, slopes[..., 0], descriptor)
            fixed = self._excitation.fixed
            rows = functionals[None, :, fixed:]
            rows = rows if descriptor.basis is None else rows @ descriptor.basis
            if descriptor.eigen is None:
                result += _steady(descriptor, changes, rows) @ drive.values(times)[:, None]
            elif self._spectrum.symmetric or _condition(descriptor) < SKEWED:
                result += _by_modes(descriptor, changes, modal, rows, times)
            else:
                shift = self._spectrum.shift
                result += _by_doubling(descriptor, changes, drive, rows, times, shift)
            if changes.fixed is not None:
                moved = functionals[:, :fixed] @ changes.fixed
                result += moved[..., :-1] @ drive.values(times)[:, None]
                if descriptor.eigen is not None:
                    result[..., times == 0] = moved[..., -1:]
        for column, signals, jumps in self._moving_signals:
            slope = signals.drive(points, inputs)
            unstarted = modal.only(np.arange(len(signals)), False, slope)
            if jumps:
                result[:, column] += self._across_jumps(
                    unstarted, points, column, inputs, functionals, times
                )
            else:
                result[:, column] += unstarted.observe(functionals, times)
        return result

    @cached_property
    def _moving_signals(self) -> list[tuple[int, Signals, bool]]:
        """Each parameter in the signals, their derivatives, and whether it moves a jump."""
        signals, found = self._excitation.signals, []
        held = {name for each in signals.expressions for name in each.names("parameter")}
        for column, name in enumerate(self._names):
            if name in held:
                slopes = tuple(derivative(each, name) for each in signals.expressions)
                jumps = any(moves_a_jump(each, name) for each in signals.expressions)
                found.append((column, replace(signals, expressions=slopes), jumps))
        return found

    def _across_jumps(
        self,
        modal: ModalSolution,
        points: Array,
        column: int,
        inputs: Mapping[str, Any],
        functionals: Array,
        times: Array,
    ) -> Array:
        """The signals' derivative holds impulses, so the modes' responses are differenced.

        ``modal`` is driven by the derivative between the jumps, which its feedthrough needs.
        """
        step = np.zeros(points.shape)
        step[:, column] = JUMP_STEP * np.where(points[:, column] == 0, 1, abs(points[:, column]))
        inert = replace(modal, direct=None, initial=None)
        above, below = (
            replace(inert, drive=self._excitation.signals.drive(moved, inputs)).observe(
                functionals, times
            )
            for moved in (points + step, points - step)
        )
        values = (above - below) / (2 * step[:, column, None, None])
        if modal.direct is not None:
            values += functionals @ modal.direct @ modal.drive.values(times) * (times > 0)
        return values

    def _changes(self, points: Array, slopes: Array, descriptor: Descriptor) -> _Changes:
        """From the coefficients' derivatives ``(samples, parameters, coefficients)``."""
        excitation, fixed = self._excitation, self._excitation.fixed
        basis = None if descriptor.basis is None else descriptor.basis[0]
        a_terms, m_terms, load_terms = self._terms.projected(basis)
        stiffness = _combined(slopes[..., self._a], a_terms)
        mass = None if self._constant_mass else _combined(slopes[..., self._m], m_terms)
        loads = load_terms @ (slopes[..., self._loads, None] * excitation._load_selector)
        if not fixed:
            return _Changes(stiffness, mass, loads, None, None)
        assert descriptor.data.fixed is not None
        known = descriptor.data.fixed[:, None]
        moved = slopes[..., self._fixed, None] * excitation._fixed_selector
        weights = self._coefficients(points, {}, np.zeros(1))[:, None, :, 0]
        loads -= stiffness[..., :fixed] @ known[..., :-1]
        loads -= _combined(weights[..., self._a], a_terms[..., :fixed]) @ moved[..., :-1]
        carried = _combined(weights[..., self._m], m_terms[..., :fixed]) @ moved
        if mass is not None:
            carried, mass = carried + mass[..., :fixed] @ known, mass[..., fixed:]
        return _Changes(stiffness[..., fixed:], mass, loads, excitation.at_rest(carried), moved)


def _combined(weights: Array, terms: Array) -> Array:
    """``(samples, parameters, terms)`` times ``(terms, a, b)``."""
    count, height, width = terms.shape
    flat = weights.reshape(len(weights) * weights.shape[1], count)
    return (flat @ terms.reshape(count, height * width)).reshape(*weights.shape[:2], height, width)


def _condition(descriptor: Descriptor) -> float:
    """The largest norm of a spectral projector, for the worst sample."""
    assert descriptor.eigen is not None
    right = descriptor.eigen.right
    sizes = np.linalg.norm(right, axis=1) * np.linalg.norm(np.linalg.pinv(right, 0), axis=2)
    return float(sizes.max(initial=1.0))


def _steady(descriptor: Descriptor, changes: _Changes, rows: Array) -> Array:
    """The factors ``(samples, parameters, k, signals)`` of the signals, by the adjoint."""
    solved = np.linalg.solve(descriptor.stiffness, descriptor.data.loads)
    adjoints = np.linalg.solve(descriptor.stiffness.swapaxes(1, 2), rows.swapaxes(1, 2))
    return adjoints.swapaxes(1, 2)[:, None] @ (changes.loads - changes.stiffness @ solved[:, None])


def _by_modes(
    descriptor: Descriptor, changes: _Changes, modal: ModalSolution, rows: Array, times: Array
) -> Array:
    """The derivatives of ``rows`` ``(samples or 1, k, m)`` of the unknowns, as the module says."""
    eigen, drive = descriptor.eigen, modal.drive
    assert eigen is not None
    rates, left, right = eigen.rates, eigen.left[:, None], eigen.right[:, None]
    inertial = 1.0 if eigen.inertial is None else eigen.inertial[:, None, :, None]
    # The initial value is one more signal: an impulse at time 0.
    forcing = np.concatenate([modal.forcing, modal.start[:, :, None]], axis=2)[:, None]
    coupling = left @ changes.stiffness @ right
    own = np.zeros((*coupling.shape[:3], forcing.shape[3]), np.result_type(coupling, forcing))
    own[..., :-1] = left @ changes.loads
    carried = None if changes.carried is None else left @ changes.carried
    inertia = None if changes.mass is None else left @ changes.mass @ right * inertial
    if descriptor.data.carried is not None:
        lifted = left @ descriptor.data.carried[:, None, :, :-1] * inertial
        own[..., :-1] += coupling @ lifted
        if inertia is not None and carried is not None:
            carried[..., :-1] -= inertia @ lifted
    if inertia is not None:
        own -= inertia @ forcing
        coupling -= inertia * rates[:, None, None, :]
    if carried is not None:
        carried *= inertial
        own[..., :-1] += rates[:, None, :, None] * carried[..., :-1]
        own[..., -1] += carried[..., -1]

    t_end = drive.sources[0].pieces.edges[0, -1]
    steps = CLOSE * (abs(rates.real) + 1 / t_end)
    gaps = rates[:, :, None] - rates[:, None, :]
    close = abs(gaps) <= steps[:, :, None] + steps[:, None, :]
    far = coupling * np.divide(1, gaps, out=np.zeros_like(gaps), where=~close)[:, None]
    near = coupling * (close / 2)[:, None]
    residues = (rows @ eigen.right)[:, None]
    outer, spread = residues[..., None], forcing[:, :, None]
    of_value = outer * (own + far @ forcing)[:, :, None] - (residues @ far)[..., None] * spread
    of_slope = outer * (near @ forcing)[:, :, None] + (residues @ near)[..., None] * spread

    # G and dG/d(rate) are the mean and the difference of the responses at two rates.
    of_value, of_slope = of_value / 2, of_slope / (2 * steps[:, None, None, :, None])
    amplitudes = np.concatenate([of_value + of_slope, of_value - of_slope], axis=3)
    samples, parameters, count = amplitudes.shape[:3]
    flat = amplitudes.reshape(samples, parameters * count, *amplitudes.shape[3:])
    summed = _summed(drive, np.hstack([rates + steps, rates - steps]), flat, times)
    result = summed.real.reshape(samples, parameters, count, len(times))
    if carried is not None:
        result -= (residues @ carried[..., :-1]).real @ drive.values(times)[:, None]
    return result


def _summed(drive: Drive, rates: Array, amplitudes: Array, times: Array) -> Array:
    """Sums ``(samples, n, times)`` of each mode's response to each signal and to a start.

    ``amplitudes`` is ``(samples, n, modes, signals + 1)``.
    """
    units = np.eye(drive.count)[:, None].repeat(rates.shape[1], axis=1)
    rest, by_signal = np.zeros((1, rates.shape[1])), amplitudes.transpose(3, 0, 1, 2).copy()
    total: Any
    if len(amplitudes) == 1:  # the signals take the samples' axis, and share their exponentials
        total = (by_signal[:-1, 0] @ drive.respond(rates, units, rest, times)).sum(axis=0)[None]
    else:
        total = sum(
            each @ drive.respond(rates, unit[None], rest, times)
            for each, unit in zip(by_signal, units, strict=False)
        )
    if by_signal[-1].any():
        exponents = -rates[:, :, None] * times
        decays = np.exp(exponents if rates.dtype.kind == "c" else np.maximum(exponents, DEAD))
        total = total + by_signal[-1] @ decays
    return total


def _by_doubling(
    descriptor: Descriptor, changes: _Changes, drive: Drive, rows: Array, times: Array, shift: float
) -> Array:
    """As `_by_modes`, for one sample, by solving for the solution and one sensitivity together.

    That system is defective, which `diagonalise` treats as it does any far from normal one.
    """
    stiffness, mass, data = descriptor.stiffness[0], descriptor.mass[0], descriptor.data
    size, count = len(mass), changes.stiffness.shape[1]
    inertia = np.zeros((count, size, size)) if changes.mass is None else changes.mass[0]
    # Each sensitivity is scaled to the size of the solution, so that both are as accurate.
    relative = np.linalg.solve(stiffness + shift * mass, changes.stiffness[0] + shift * inertia)
    scales = np.linalg.norm(relative, axis=(1, 2), keepdims=True)
    scales[scales == 0] = 1

    def operator(own: Array, change: Array) -> Array:
        doubled = np.kron(np.eye(2), own)[None].repeat(count, axis=0)
        doubled[:, size:, :size] = change / scales
        return doubled

    def stacked(own: Array, change: Array) -> Array:
        return np.concatenate([own.repeat(count, axis=0), change[0] / scales], axis=1)

    both = RightHandSide(stacked(data.loads, changes.loads))
    if data.carried is not None and changes.carried is not None:
        none = np.zeros((count, 0, data.carried.shape[2]))
        both = RightHandSide(both.loads, stacked(data.carried, changes.carried), none)
    eigen = diagonalise(
        operator(stiffness, changes.stiffness[0]), operator(mass, inertia), shift, False
    )
    second = np.hstack([0 * rows[0], rows[0]])
    return (ModalSolution.transient(eigen, both, drive).observe(second, times) * scales)[None]
