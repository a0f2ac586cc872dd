"""Saddle points: those that cannot be reduced are told at once, and the others still train."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfinx_ddvs as ddvs
from cases import examples
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.offline.saddle_points import check_saddle_point
from tests.support.internal import system_of

MESH = mesh.create_unit_square(MPI.COMM_WORLD, 5, 5)
X, K = ufl.SpatialCoordinate(MESH), ddvs.Parameter(MESH, "k", 0.1, 10, log=True)
LAYERED = ufl.conditional(X[0] < 0.4, K, 1)


def mixed(*elements):
    parts = [basix.ufl.element(name, "triangle", d, shape=shape) for name, d, shape in elements]
    W = fem.functionspace(MESH, basix.ufl.mixed_element(parts))
    return W, *ufl.TrialFunctions(W), *ufl.TestFunctions(W)


def stokes(viscosity, inflow=False, t_end=None):
    """A channel that is open on the right, driven by an inflow or by a body force."""
    W, u, p, v, q = mixed(("P", 2, (2,)), ("P", 1, None))
    a = (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    spaces = W.sub(0), W.sub(0).collapse()[0]
    dofs = fem.locate_dofs_geometrical(spaces, lambda x: x[0] * x[1] * (1 - x[1]) < 1e-9)
    profile = ufl.as_vector([X[1] * (1 - X[1]), 0]) if inflow else [0.0, 0.0]
    L = 0 if inflow else X[1] * v[0] * dx
    m = t_end and inner(u, v) * dx
    return ddvs.Problem(a, L, m=m, t_end=t_end, bcs=[ddvs.dirichletbc(profile, dofs, W.sub(0))])


def darcy(resistance, sign=1, t_end=None):
    _, u, p, v, q = mixed(("RT", 1, None), ("DG", 0, None))
    a = (sign * (resistance * inner(u, v) - p * div(v)) + q * div(u)) * dx
    return ddvs.Problem(a, q * dx, m=t_end and p * q * dx, t_end=t_end)


def suspicion(problem):
    return check_saddle_point(Operators(system_of(problem)))


REFUSED = {
    "a force": lambda: stokes(K),
    "a force over time": lambda: stokes(LAYERED, t_end=1.0),
    "an inflow over time": lambda: stokes(K, inflow=True, t_end=1.0),
    "an inflow of a gas": lambda: stokes(1e-6 * K, inflow=True, t_end=1e3),
}
REDUCIBLE = {
    "steady Stokes with a force": lambda: stokes(LAYERED),
    "steady Stokes with an inflow": lambda: stokes(K, inflow=True),
    "steady Darcy": lambda: darcy(LAYERED),
    "steady Darcy in one material": lambda: darcy(K, sign=-1),
}


@pytest.mark.parametrize("name", REFUSED)
def test_stokes_flow_that_cannot_be_reduced_is_refused(name):
    with pytest.raises(ValueError, match=r"Stokes.*pressure.*penalty"):
        ddvs.reduce(REFUSED[name]())


@pytest.mark.parametrize("name", REDUCIBLE)
def test_saddle_points_that_can_be_reduced_are(name):
    problem = REDUCIBLE[name]()
    assert "constraint" in suspicion(problem)
    model = ddvs.reduce(problem)
    for k in (0.17, 6.3):
        found, right = (each.solve({"k": k}).at().x.array for each in (model, problem))
        assert np.linalg.norm(found - right) < 1e-3 * np.linalg.norm(right)


def test_an_equation_of_the_wrong_sign_is_named():
    assert "times -1" in suspicion(darcy(LAYERED, sign=-1, t_end=1.0))


def test_a_coercive_problem_costs_no_solve(monkeypatch):
    monkeypatch.delattr(Operators, "solver")
    s = examples.square(4)
    problem = s.case(s.diffusion * s.dx, s.load(1.0) * s.dx, m=s.product * s.dx(1)).problem()
    assert suspicion(problem) == ""
