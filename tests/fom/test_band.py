"""The band solver against SuperLU, and its way to the general solver."""

import numpy as np
import pytest
from scipy import sparse

from dolfinx_ddvs.fom.band import Band, BandSolver
from dolfinx_ddvs.fom.choice import choose_solver
from dolfinx_ddvs.fom.regularity import require_regular
from dolfinx_ddvs.fom.solver import SingularError
from tests.fom.test_multigrid import FREE, LOADS, SHAPE, diffusion, exact, serial


def solver_for(matrix, free=FREE):
    solver = choose_solver(serial(matrix), matrix, free, symmetric=True)
    assert isinstance(solver, BandSolver)
    return solver


def test_definite_indefinite_and_complex_matrices_are_solved_in_turn():
    solver = solver_for(diffusion(SHAPE, 1e6))
    for shift in 1.0, -0.37, 2.0, 1j, 0.0:
        matrix = diffusion(SHAPE, 100.0, shift)
        solver.update(matrix)
        for loads in LOADS + 0j, (1 + 2j) * LOADS, LOADS[:, 0]:
            expected = exact(matrix.astype(complex), loads.astype(complex))
            assert (abs(solver.solve(loads) - expected) <= 1e-8 * abs(expected).max(axis=0)).all()
    assert solver.solve(LOADS[:, :0]).shape == (len(FREE), 0)


def test_neither_the_numbering_nor_the_units_matter():
    random, matrix = np.random.default_rng(0), diffusion(SHAPE, 100.0)
    order, units = random.permutation(len(FREE)), 10.0 ** random.uniform(-12, 12, len(FREE))
    scaled = sparse.csr_array(matrix * units * units[:, None])[order][:, order]
    found = solver_for(scaled, FREE[order]).solve((units * LOADS[:, 0])[order])
    assert found * units[order] == pytest.approx(exact(matrix)[order, 0], rel=1e-8)


@pytest.mark.parametrize("shift", [-0.37, 1j])
def test_one_solve_with_pivoting_takes_rows_in_any_units(shift):
    units = 10.0 ** np.random.default_rng(0).uniform(-12, 12, (len(FREE), 1))
    matrix = diffusion(SHAPE, 100.0, shift)
    scaled, band = sparse.csr_array(matrix * units), Band.of(serial(matrix), matrix, FREE)
    scaled.sort_indices()
    expected = exact(matrix.astype(complex), LOADS[:, 0] + 0j)
    found = band.solve_once(scaled, units * LOADS)[:, 0]
    assert abs(found - expected).max() < 1e-9 * abs(expected).max()
    with pytest.raises(SingularError):
        band.solve_once(0 * matrix, LOADS)


def test_an_insulated_body_is_found_singular():
    matrix, free = diffusion(SHAPE, 3.0), np.ones(len(FREE), bool)
    with pytest.raises(SingularError):
        require_regular(serial(matrix), matrix, free, solver_for(matrix, free))
