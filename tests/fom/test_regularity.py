"""A matrix is called singular if it is, and not for its units."""

import numpy as np
import pytest
from scipy import sparse

from dolfinx_ddvs.fom.regularity import require_regular
from dolfinx_ddvs.fom.solver import SingularError
from tests.fom.test_solver import rod, solver_of


def check(matrix, **settings):
    matrix = sparse.csr_array(matrix)
    solver = solver_of(matrix, **settings)
    require_regular(solver._layout, matrix, np.ones(matrix.shape[0], bool), solver)
    return solver


def floating_rod():
    matrix = rod(np.random.default_rng(0).uniform(1, 2, 50))
    return matrix - sparse.diags_array(matrix.sum(axis=1))


@pytest.mark.parametrize("resistance", [1.0, 1e15, 1e22])
def test_darcy_flow_through_tight_rock_is_regular(resistance):
    divergence = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(30, 31))
    mass = resistance * sparse.eye_array(31)
    solver = check(sparse.block_array([[mass, divergence.T], [divergence, None]]), symmetric=True)
    flux = solver.solve(np.repeat([0.0, 1.0], [31, 30]))[:31]
    assert flux == pytest.approx(np.arange(-15, 16), abs=1e-9)


@pytest.mark.parametrize("units", [1e-12, 1.0, 1e12])
def test_a_floating_body_is_singular(units):
    with pytest.raises(SingularError):
        check(units * floating_rod(), symmetric=True)


def test_null_pivots_that_were_asked_for_solve_only_what_has_a_solution():
    matrix = floating_rod()
    solver = check(
        matrix, symmetric=True, options={"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-10}
    )
    assert np.diff(solver.solve(matrix @ np.arange(49.0))) == pytest.approx(1)
    with pytest.raises(SingularError, match="residual"):
        solver.solve(np.ones(49))
