"""The unknowns that enforce constraints."""

from __future__ import annotations

from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.backward_error import row_scales
from dolfinx_ddvs.fom.operators import Operators

ZERO_DIAGONAL = 1e-13
"""A diagonal entry below this share of its row's scale is rounding."""


def multipliers(operators: Operators) -> Array:
    """A mask ``(rows,)`` of the unknowns that do not occur in their own equations. Collective."""
    centre = operators.system.parameters.centre
    stiffness = operators.stiffness(centre)
    scales = row_scales(operators.layout, stiffness, operators.free)[1]
    absent = abs(diagonal_of(operators, stiffness)) < ZERO_DIAGONAL * scales**2
    return operators.free & absent & (diagonal_of(operators, operators.mass(centre)) == 0)


def diagonal_of(operators: Operators, matrix: sparse.csr_array) -> Array:
    return operators.layout.spread(operators.layout.collect(matrix.diagonal()))
