"""What a Galerkin projection cannot reduce, found before training.

A projection of a coercive operator is always regular. That of a saddle point need not be: the
velocities of Stokes flow have no divergence, so that the pressure drops out of the projected
equations. It is then known only as the companion of a velocity, and not at all once the modes
hold a pressure with no velocity. Many mixed problems never get there, so the structure alone
refuses nothing.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.backward_error import row_scales
from dolfinx_ddvs.fom.constraints import diagonal_of, multipliers
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.fom.regularity import require_regular
from dolfinx_ddvs.fom.solver import SingularError

POINTS = 3
"""Parameter points at which a saddle point is probed."""
LOWEST_SHIFT = np.e
"""Times ``1 / t_end``. Irrational, so that it meets no growth rate that a user would type."""
INSTANT = 1e8
"""Times the fastest rate: at this shift only what follows the load at once has moved."""
NEEDED = 1e-3
"""Directions with this share of the probes would be among the modes at any usual ``tol``."""
SINGULAR = 1e-13
"""A projected operator with a smaller singular value, in balanced units, is singular. Of some
thirty mixed problems, those that train gave above 1e-5, and those that cannot below 1e-15."""
ROUNDING = 1e-9
"""A member that is this much smaller than the other, in balanced units, is zero."""


def check_saddle_point(operators: Operators) -> str:
    """Raise a ValueError if the solutions of the problem make its projection singular.

    Otherwise, the likely cause if training should miss its tolerance, or "" for an operator with
    no saddle point, which costs no solve. Collective.
    """
    centre, t_end = operators.system.parameters.centre, operators.system.t_end

    def anywhere(rows: Array) -> bool:
        return bool(operators.layout.max(bool(rows.any())))

    constraints, members = multipliers(operators), operators.members
    if t_end is None:  # the modes start with what `Conserved` has for those
        constraints &= ~np.isin(members.of_row, members.lumped)
    if anywhere(constraints) and _projection_is_singular(operators, constraints):
        raise ValueError(
            "This problem is out of reach: it is a saddle point with a constraint, as "
            "incompressibility is in Stokes flow. The multiplier (the pressure) drops out of the "
            "reduced equations, so that no number of modes would determine it. Eliminate it, with "
            "a penalty such as c * div(u) * div(v) or with a stream function."
            + (" problem.solve gives the full-order solution." if t_end is None else "")
        )
    massless = operators.free & (diagonal_of(operators, operators.mass(centre)) == 0)
    diagonal = diagonal_of(operators, operators.stiffness(centre)) * (operators.free & ~constraints)
    if anywhere(massless & (diagonal < 0)) and anywhere(
        (diagonal > 0) | operators.free & ~massless
    ):
        return (
            "the forms are a saddle point, whose projection can be unstable: an equation with no "
            "time derivative has a negative diagonal. Try that equation times -1"
        )
    if anywhere(constraints) or (
        t_end is not None and anywhere(massless) and not operators.symmetric
    ):
        return (
            "some unknowns are set by a constraint, as the pressure is in Stokes flow, and a "
            "projection may not determine them. Eliminate them if you can"
        )
    return ""


def _projection_is_singular(operators: Operators, constraints: Array) -> bool:
    """Whether the operator is singular on the span of a few solutions."""
    layout, space, t_end = operators.layout, operators.system.parameters, operators.system.t_end
    points = [space.centre, *(space.sample(POINTS - 1, 0) if len(space) else ())]
    lowest = 0.0 if t_end is None else LOWEST_SHIFT / t_end
    try:
        fields = np.hstack([_responses(operators, each, lowest, constraints) for each in points])
    except SingularError:
        return False  # training names the point and the remedy
    matrix = operators.shifted(operators.stiffness(points[0]), operators.mass(points[0]), lowest)
    balanced = (row_scales(layout, matrix, operators.free)[1][:, None] * fields)[: layout.owned]
    constraints = constraints[: layout.owned]
    sizes = np.sqrt(layout.sum(np.bincount(constraints, (balanced**2).sum(axis=1), 2)))
    if not sizes[1] > ROUNDING * sizes[0]:
        return False
    # Each kind of unknown in units of its own size, so that neither hides the other.
    scaled = balanced / np.maximum(sizes, ROUNDING * sizes.max())[constraints.astype(int), None]
    squares, directions = linalg.eigh(layout.dot(scaled, scaled))
    directions = directions[:, squares > NEEDED**2]
    triangles = layout.gather(np.linalg.qr(balanced @ directions, "r"))
    modes = fields @ (directions @ linalg.inv(np.linalg.qr(np.vstack(triangles), "r")))
    return bool(linalg.svdvals(layout.dot(modes, matrix @ modes))[-1] < SINGULAR)


def _responses(operators: Operators, point: Array, lowest: float, constraints: Array) -> Array:
    """Fields ``(rows, k)``: the response to each signal and to u0, slowly and at once."""
    excitation = operators.excitation
    stiffness, mass = operators.stiffness(point), operators.mass(point)
    loads = operators.system.loads.vectors @ excitation.load_weights(point[None])[0]
    if excitation.fixed:
        forces = stiffness @ (operators.fixed @ excitation.fixed_weights(point[None])[0])
        if lowest:
            # An inflow that starts at once takes an impulse of pressure, which no mode holds.
            forces[constraints] = 0
        loads = np.column_stack([loads, np.zeros(len(loads))]) - forces
    shifts = [lowest]
    if lowest:
        shifts.append(INSTANT * max(operators.fastest_rate(stiffness, mass), lowest))
    found = []
    for shift in shifts:
        matrix = operators.shifted(stiffness, mass, shift)
        solver = operators.solver(matrix)
        try:
            if shift == lowest:
                require_regular(operators.layout, matrix, operators.free, solver)
            found.append(solver.solve(loads))
        finally:
            solver.destroy()
    return np.hstack(found)
