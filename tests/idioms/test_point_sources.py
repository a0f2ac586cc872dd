"""Point sources, against the line source and against balances."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import exp1
from ufl import dx, grad, inner

import dolfinx_ddvs as ddvs
from cases import coupled

MESH = mesh.create_unit_interval(MPI.COMM_SELF, 4)
V = fem.functionspace(MESH, ("P", 1))
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
DIFFUSION, HEAT = inner(grad(w), grad(v)) * dx, {"heat": v * dx}


def test_a_borehole_is_a_line_source():
    """30 W/m for ten days, in ground that is too wide for the heat to reach its edge."""
    msh = mesh.create_rectangle(
        MPI.COMM_SELF, [[-1, -1], [1, 1]], [40, 40], mesh.CellType.quadrilateral
    )
    msh.geometry.x[:] = 6 * np.sinh(3 * msh.geometry.x) / np.sinh(3)
    space, well, radii = fem.functionspace(msh, ("P", 2)), np.array([0.013, -0.031]), [0.4, 1.0]
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    k, q = ddvs.Parameter(msh, "k", 1, 3), ddvs.Input(msh, "q", 0, 50)
    problem = ddvs.Problem(
        k * inner(grad(u), grad(v)) * dx,
        0,
        m=2.2e6 * inner(u, v) * dx,
        t_end=864e3,
        u0=283.15,
        point_sources=[(well, q)],
        outputs={str(r): ddvs.Probe(well + r * np.array([0.6, 0.8])) for r in radii},
    )
    assert "point (0.013, -0.031)" in str(problem)
    solution, times = (
        ddvs.reduce(problem, atol=1e-3).solve({"k": 1.9, "q": 30}),
        np.array([2e5, 8e5]),
    )
    for r in radii:
        rise = 30 / (4 * np.pi * 1.9) * exp1(r**2 * 2.2e6 / (4 * 1.9 * times))
        assert solution.output(str(r), times) == pytest.approx(283.15 + rise, abs=3e-3)


def test_strengths_hold_parameters_time_and_inputs():
    p, t, i = ddvs.Parameter(MESH, "p", 1, 3), ddvs.Time(MESH), ddvs.Input(MESH, "i", 0, 5)
    sources = [([0.3], p * ufl.exp(-p * t)), (0.5, 2), ([1.0], p * i**2)]
    u, expected = fem.Function(V), 1 - np.exp(-2) + 2 + 18
    given = {"t_end": 1, "outputs": HEAT, "point_sources": sources}
    for problem in (
        ddvs.Problem(DIFFUSION, 0, **given),
        ddvs.NonlinearProblem((1 + u**2) * inner(grad(u), grad(v)) * dx, u, **given),
    ):
        heat = problem.solve({"p": 2, "i": 3}).output("heat", 1)
        assert heat == pytest.approx(expected, rel=1e-5)


def test_a_number_goes_to_the_space_that_is_there_and_a_list_to_all():
    case = coupled.bath()
    values = {"h": 300, "cooler": 0}
    for strength, power in (50, 50), ([50, 7], 57):
        problem = case.problem(point_sources=[((0.004, 0.013), strength)])
        heat = problem.solve(values).output("heat", [0, 30])
        assert np.diff(heat) == pytest.approx(30 * power)


def test_a_changed_strength_is_refused():
    strength = fem.Constant(MESH, 1.0)
    problem = ddvs.Problem(DIFFUSION, 0, t_end=1, point_sources=[(0.3, strength)])
    strength.value = 2.0
    with pytest.raises(ValueError, match=r"point_sources\[0\].*changed"):
        problem.solve({})


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ([(1.5, 1)], "outside the mesh"),
        ((0.5, 1), "must be a pair"),
        ([(0.5, [1, 2])], "2 component"),
        ([(0.5, "1")], "must be a number"),
        ([(0.5, np.nan)], "not finite"),
        ([(0.5, fem.Function(V))], "holds a Function"),
        ([("middle", 1)], "real numbers"),
    ],
)
def test_mistakes_are_named(sources, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ddvs.Problem(DIFFUSION, 0, t_end=1, point_sources=sources)
