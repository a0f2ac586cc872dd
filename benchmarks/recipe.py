"""The plain recipe for a part with many inputs: moment matching with no control of the error.

``A + s M`` is factored at a ladder of real shifts at the centre of the ranges, and at the corners
for the lowest shifts. All loads are solved for at once, and once more through ``M``. The modes are
ordered by the Gramian of the step responses in the energy product, summed over those points.
"""

import itertools

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import splu

from dolfinx_ddvs.fom.operators import Operators

SHIFTS, AT_CORNERS, HIGHEST_SHIFT = 7, 2, 1e5
INDEPENDENT = 1e-10


def recipe(problem):
    """The ordered modes ``(rows, modes)``, and the number of factorizations."""
    operators = Operators(problem._full_order.system())
    system, space = operators.system, operators.system.parameters
    loads = system.loads.vectors.toarray()
    shifts = np.geomspace(1 / system.t_end, HIGHEST_SHIFT, SHIFTS)
    corners = space.from_unit(np.array(list(itertools.product((0.0, 1.0), repeat=len(space)))))
    points, vectors = [space.centre, *corners], []
    for index, point in enumerate(points):
        a, m = operators.stiffness(point), operators.mass(point)
        for shift in shifts[: AT_CORNERS if index else None]:
            factors = splu((a + shift * m).tocsc())
            first = factors.solve(loads)
            vectors += [first, factors.solve(m @ first)]
    stacked = np.hstack(vectors)
    basis, sizes, _ = linalg.svd(stacked / np.linalg.norm(stacked, axis=0), full_matrices=False)
    basis = basis[:, sizes > INDEPENDENT * sizes[0]]

    def projected(point):
        return (basis.T @ (each(point) @ basis) for each in (operators.stiffness, operators.mass))

    gramian = 0.0
    for point in points:
        a, m = projected(point)
        rates, shapes = linalg.eigh(a, m) if operators.symmetric else linalg.eig(linalg.solve(m, a))
        left = shapes.T if operators.symmetric else linalg.inv(m @ shapes)
        forcing = left @ (basis.T @ loads)
        products = forcing @ forcing.T * _step_products(rates, system.t_end)
        gramian += (shapes @ products @ shapes.T).real
    energy = next(projected(space.centre))
    energy = (energy + energy.T) / 2
    order = linalg.eigh(energy @ gramian @ energy, energy)[1][:, ::-1]
    return basis @ order, len(vectors) // 2


def _step_products(rates, t_end):
    """The integrals over the window of products of ``(1 - exp(-rate t)) / rate``."""

    def decay(rate):
        return -np.expm1(-rate * t_end) / rate

    row, column = rates[:, None], rates[None]
    return (t_end - decay(row) - decay(column) + decay(row + column)) / (row * column)
