"""The uniform fields whose balance a model keeps exactly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.constraints import multipliers
from dolfinx_ddvs.fom.operators import MatrixTerm, Operators
from dolfinx_ddvs.system.parallel import Layout

EPSILON = float(np.finfo(float).eps)
ZERO_SUM = 1e-13
"""A column's sum below this share of its absolute sum is zero."""
OUTLASTING = 5.0
"""A uniform field outlasts a window that spans fewer than so many of its time constants."""


@dataclass(frozen=True, eq=False)
class Conserved:
    """Uniform ``fields`` ``(rows, k)`` that little or nothing drains, somewhere in range.

    A model that holds one as a test function has the exact energy balance, so that its level is
    right however far it rises. ``null`` ``(stiffness terms, k)`` tells which terms vanish with that
    test function. ``still`` of the fields are not drained at all somewhere, as in an insulated
    body, and ``drift`` is the rate at which rounding would drain those.

    A steady problem keeps the constraints of its Real multipliers instead.
    """

    fields: Array
    null: Array
    still: int = 0
    drift: float = 0.0

    def __len__(self) -> int:
        return int(self.fields.shape[1])

    @staticmethod
    def nothing(operators: Operators) -> Conserved:
        null = np.zeros((operators.first_mass, 0), bool)
        return Conserved(np.zeros((operators.layout.size, 0)), null)

    @staticmethod
    def of(operators: Operators, points: Array) -> Conserved:
        """Those that outlast the window at any of ``points``. Collective."""
        system, layout, fields = operators.system, operators.layout, operators.members.constants
        if fields.shape[1] > 1:  # species that turn into each other keep only their sum
            fields = np.column_stack([fields, fields.sum(axis=1)])
        if system.t_end is None:
            held = _of_multipliers(operators)
            return Conserved(held, np.zeros((operators.first_mass, held.shape[1]), bool))
        terms = operators.local_terms[:-1]
        # For each term, side and field: whether it vanishes, its energy, and the most that can be.
        table = np.array([_drained(layout, term, fields) for term in terms])
        leaks, energies, sizes = layout.sum(table).transpose(1, 2, 0, 3)
        a, m = (each.coefficients(points) for each in (system.stiffness, system.mass))
        split = operators.first_mass
        still = (abs(a) @ leaks[:, :split] == 0).any(axis=(0, 1))
        held = m @ energies[0, split:]
        kept = (abs(a @ energies[0, :split]) * system.t_end < OUTLASTING * held).any(axis=0)
        kept &= (held > 0).all(axis=0) & (layout.sum(fields[~operators.free].sum(axis=0)) == 0)
        if fields.shape[1] > 1:
            kept[-1] &= still[-1] and not (kept & still)[:-1].any()
            kept[:-1] &= not kept[-1]
        still &= kept
        drift = EPSILON * (abs(a) @ sizes[0, :split][:, still] / held[:, still]).max(initial=0.0)
        null = leaks[0, :split][:, kept] == 0
        return Conserved(fields[:, kept], null, int(still.sum()), float(drift))


def _of_multipliers(operators: Operators) -> Array:
    """Each Real multiplier, and the field that changes its constraint alone.

    Without that field the multiplier would drop out of the reduced equations. It is the supremizer
    of Rozza and Veroy, Comput. Methods Appl. Mech. Eng. 196 (2007), doi:10.1016/j.cma.2006.09.005.
    """
    layout, members = operators.layout, operators.members
    units = members.lumped_fields(layout, multipliers(operators)) if members.lumped else None
    if units is None or not units.shape[1]:
        return np.zeros((layout.size, 0))
    solver = operators.solver(operators.stiffness(operators.system.parameters.centre))
    try:
        fields = solver.solve(units * (np.arange(layout.size) < layout.owned)[:, None])
    finally:
        solver.destroy()
    return np.hstack([units, fields * ~units.any(axis=1)[:, None]])


def _drained(layout: Layout, term: MatrixTerm, fields: Array) -> Array:
    """This rank's share ``(3, sides, fields)`` of the rows on which ``term`` does not vanish, of
    the energies, and of those with no cancellation. The fields are test and then trial functions.
    """
    found = []
    for matrix in term.matrix.T, term.matrix:
        sums, sizes = np.zeros((2, *fields.shape))
        sums[term.rows], sizes[term.rows] = (x @ fields[term.rows] for x in (matrix, abs(matrix)))
        leaks = abs(layout.collect(sums)) > ZERO_SUM * layout.collect(sizes)
        found.append([leaks.sum(axis=0), (fields * sums).sum(axis=0), (fields * sizes).sum(axis=0)])
    return np.swapaxes(found, 0, 1)
