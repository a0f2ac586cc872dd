"""Restating a system so that meshes, offsets and units cannot cost it digits.

The solution stays the same. With ``K = A + s M`` at the centre of the ranges:

- A boundary value's lift ``l`` becomes ``l - K^-1 K l``. A lift one cell wide has an energy that
  grows without bound as that cell shrinks, and the modes would have to cancel it.
- A level that the solution starts from and stays near, such as 293 K, becomes a lift too. The
  modes then hold the rise alone.
- The members of a mixed space are weighted to like sizes in the norm, and their equations to like
  energies, since a Galerkin projection neglects a member whose energy is small.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.choice import AnySolver
from dolfinx_ddvs.fom.constraints import multipliers
from dolfinx_ddvs.fom.operators import Operators, lowest_shift
from dolfinx_ddvs.fom.solver import SingularError
from dolfinx_ddvs.symbolic.expressions import ONE, Coefficients
from dolfinx_ddvs.system.affine import AffineMatrix, AffineSystem, AffineVectors
from dolfinx_ddvs.system.members import Members
from dolfinx_ddvs.system.norms import relative

NEAR_LEVEL = 0.3
"""A field is near a level if its distance from it is below this share of the level's norm."""
LIKE_SIZES, LIKE_ENERGIES = 10.0, 1e3
"""Members that differ by less than these factors are left as they are."""
SYMMETRY_WORTH = 1e6
"""Coupled equations lose their symmetry when they are scaled, which takes energies this unlike."""
TURNED_DOWN = 0.1
"""By this share: enough to part a heater from a cooler, and not an ambient from its level."""
CANCELLED = 1e-8
"""A member this much smaller than what drives it is zero but for rounding, and has no size."""


def conditioned(system: AffineSystem, members: Members, point: Array) -> Operators:
    """The operators of an equivalent system, with ``K`` taken at ``point``."""
    operators = Operators(system, members)
    if not operators.excitation.fixed and members.count == 1:
        return operators
    shift = lowest_shift(system.t_end)
    mass = operators.mass(point)
    matrix = operators.shifted(operators.stiffness(point), mass, shift)
    try:
        solver = operators.solver(matrix)
    except SingularError:
        return operators  # the first full-order solve names the cause
    try:
        pilot = _Pilot(operators, point, solver, matrix, shift * mass)
        # A smooth lift would satisfy a constraint, and leave the modes blind to its multiplier.
        if not operators.layout.max(bool(multipliers(operators).any())):
            system = pilot.with_level(replace(system, lifts=pilot.smooth_lifts()))
        if members.count > 1:
            system = pilot.balanced(system)
    finally:
        solver.destroy()
    return Operators(system, members)


def levels_of(operators: Operators, fields: Array) -> Array:
    """The means ``(components, fields)``, or 0 where a field is far from uniform. Collective."""
    means = _means(operators, fields)
    return means * _near(operators, fields, means)


def _means(operators: Operators, fields: Array) -> Array:
    constants = operators.members.constants
    products = operators.layout.dot(constants, operators.norm @ np.hstack([constants, fields]))
    return products[:, len(products) :] / products.diagonal()[:, None]


def _near(operators: Operators, fields: Array, levels: Array) -> Array:
    constants, dot = operators.members.constants, operators.layout.dot
    volumes = dot(constants, operators.norm @ constants).diagonal()[:, None]
    gaps = fields - constants @ levels
    return dot(constants, gaps * (operators.norm @ gaps)) < NEAR_LEVEL**2 * volumes * levels**2


class _Pilot:
    """The solution's average over the window, from one solve with every signal at its mean."""

    def __init__(
        self,
        operators: Operators,
        point: Array,
        solver: AnySolver,
        matrix: sparse.csr_array,
        inertia: sparse.csr_array,
    ) -> None:
        self._operators, self._solver, self._matrix = operators, solver, matrix
        system, excitation = operators.system, operators.excitation
        centre = point[None]
        ends = {
            each.name: max(each.low, each.high, key=abs) for each in system.parameters.input_ranges
        }
        drive = system.signals.drive(centre, dict.fromkeys(system.signals.inputs, 1.0) | ends)
        times, weights = (
            (np.zeros(1), np.ones(1)) if system.t_end is None else drive.quadrature(0.0)
        )
        values, weights = drive.values(times)[0], weights / weights.sum()
        # A signal whose mean is zero still has a size.
        levels = np.copysign(np.sqrt(values**2 @ weights), values @ weights)
        fixed = excitation.fixed_weights(centre)[0]
        self._start = operators.fixed @ fixed[:, -1]
        # The data together, and then each signal that holds an input.
        driven = np.array([bool(each.names("input")) for each in system.signals.expressions])
        mix = np.column_stack([levels * ~driven, np.diag(levels)[:, driven]])
        loads = system.loads.vectors @ (excitation.load_weights(centre)[0] @ mix)
        loads[:, 0] += inertia @ self._start
        self._responses = self._extended(operators.fixed @ (fixed[:, :-1] @ mix))
        self._responses += solver.solve(loads)
        self._load, self._field = loads.sum(axis=1), self._responses.sum(axis=1)

    def _nearest(self, level: Array) -> Array:
        """The average under the constant inputs that hold it nearest to ``level``, as an input
        for the ambient would."""
        own, inputs, product = (
            self._responses[:, :1],
            self._responses[:, 1:],
            self._operators.product,
        )
        sizes = np.sqrt(product(inputs, inputs).diagonal())
        inputs = inputs / np.where(sizes > 0, sizes, 1)
        return own + inputs @ np.linalg.pinv(product(inputs, inputs)) @ product(inputs, level - own)

    def _extended(self, lifts: Array) -> Array:
        return lifts - self._solver.solve(self._matrix @ lifts) if lifts.size else lifts

    def smooth_lifts(self) -> AffineVectors:
        lifts = self._operators.system.lifts
        return replace(lifts, vectors=sparse.csc_array(self._extended(lifts.vectors.toarray())))

    def with_level(self, system: AffineSystem) -> AffineSystem:
        """Each term of the initial value that is nearly constant gets a lift with the signal 1."""
        operators, initial = self._operators, system.initial
        constants = operators.members.constants
        if not initial.vectors.shape[1] or not constants.shape[1]:
            return system
        levels = levels_of(operators, initial.vectors.toarray())
        start = _means(operators, self._start[:, None])
        levels *= _near(operators, self._nearest(constants @ start), start)
        terms = np.flatnonzero(levels.any(axis=0))
        if not len(terms):
            return system
        fields = constants @ levels[:, terms]
        fields -= self._extended(fields * ~operators.free[:, None])
        signals, lifts = system.signals, system.lifts
        if ONE not in signals.expressions:
            signals = replace(signals, expressions=(*signals.expressions, ONE))
        added = tuple(initial.coefficients.expressions[term] for term in terms)
        lifts = AffineVectors(
            Coefficients(lifts.coefficients.expressions + added, lifts.coefficients.names),
            sparse.csc_array(sparse.hstack([lifts.vectors, sparse.csc_array(fields)])),
            np.append(lifts.signals, [signals.expressions.index(ONE)] * len(terms)).astype(np.intp),
        )
        return replace(system, signals=signals, lifts=lifts)

    def _uncancelled(self) -> Array:
        """The average, with one input turned down if the inputs happen to cancel in a member."""
        fields = self._field[:, None] - TURNED_DOWN * self._responses
        fields[:, 0] = self._field
        squares = self._operators.member_squares(fields)
        gains = relative(squares, squares[:, :1]).max(axis=0)
        return fields[:, gains.argmax() if gains.max() > LIKE_SIZES**2 else 0]

    def balanced(self, system: AffineSystem) -> AffineSystem:
        operators, members = self._operators, self._operators.members
        masks = (members.of_row[:, None] == np.arange(members.count)).astype(float)
        parts, dot = masks * self._uncancelled()[:, None], operators.layout.dot
        rows = masks * operators.free[:, None]
        own = dot(rows, abs(self._matrix) @ abs(parts))
        driving = own.sum(axis=1) + dot(rows, abs(self._load))
        squares = dot(parts, operators.norm @ parts).diagonal().copy()
        # A multiplier has no block of its own, so nothing tells its size from rounding.
        noise = (own.diagonal() > 0) & (own.diagonal() < CANCELLED * driving)
        # A Real one is mostly zero, so it counts as large enough to balance the loads by itself.
        for member in (each for each in members.lumped if not own[each, each]):
            unit = masks[:, [member]]
            if (reach := dot(rows, abs(self._matrix) @ unit)[:, 0]).any():
                pushed = driving[reach > 0].sum() / reach.sum() / operators.layout.global_size
                squares[member] += pushed**2 * dot(unit, operators.norm @ unit).item()
        sized = (squares > 0) & ~noise & np.isfinite(squares)
        if sized.sum() < 2:
            return system

        def evened(values: Array) -> Array:
            return np.where(sized, values[sized].max() / np.where(sized, values, 1), 1)

        if evened(squares).max() > LIKE_SIZES**2:
            system = replace(system, norm=_scaled(system, system.norm, masks @ evened(squares)))
        energies = dot(parts, self._matrix @ parts).diagonal()
        coupled = np.any(own != np.diag(own.diagonal()))
        limit = SYMMETRY_WORTH if operators.symmetric and coupled else LIKE_ENERGIES
        if not (energies[sized] > 0).all() or evened(energies).max() < limit:
            return system
        weights = masks @ evened(energies)
        loads = sparse.csc_array(sparse.diags_array(weights) @ system.loads.vectors)
        return replace(
            system,
            stiffness=_scaled(system, system.stiffness, weights),
            mass=_scaled(system, system.mass, weights),
            loads=replace(system.loads, vectors=loads),
        )


def _scaled(system: AffineSystem, affine: AffineMatrix, weights: Array) -> AffineMatrix:
    """Each row times its entry of ``weights``."""
    parts = system.partition.parts
    pieces = (
        replace(each, matrix=sparse.csr_array(each.matrix * weights[parts[each.part].rows, None]))
        for each in affine.pieces
    )
    return replace(affine, pieces=tuple(pieces))
