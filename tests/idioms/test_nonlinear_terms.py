"""Outputs that are nonlinear in the field, and nonlinear terms on inner facets."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq
from ufl import dx, grad, inner

import dolfinx_ddvs as ddvs
from cases import coupled
from cases.coupled import JOINT, LEFT, RIGHT, ROOM, SIDE, SIGMA
from cases.nonlinear import real
from cases.simulators import simulate

pytestmark = pytest.mark.slow

MESH = mesh.create_unit_interval(MPI.COMM_SELF, 3)
V = fem.functionspace(MESH, ("P", 1))
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)


def test_a_linear_problem_has_nonlinear_outputs_from_the_start(tmp_path):
    """The field is ``T + (800 - T) exp(-p t)``."""
    p, T = ddvs.Parameter(MESH, "p", 1, 3), ddvs.Input(MESH, "T", 280, 320)
    outputs = {"radiated": SIGMA * p * (v**4 - T**4) * ufl.ds, "square": w * w * dx, "mean": v * dx}
    a = (inner(grad(w), grad(v)) + p * inner(w, v)) * dx
    problem = ddvs.Problem(a, p * inner(T, v) * dx, t_end=1, u0=800, outputs=outputs)
    values, times = {"p": 1.7, "T": 290.0}, np.array([0, 0.01, 0.3, 1])
    field = 290 + 510 * np.exp(-1.7 * times)
    radiated = 2 * SIGMA * 1.7 * (field**4 - 290.0**4)
    model = ddvs.reduce(problem, atol={"radiated": 5.0})
    model.save(tmp_path / "model.ddvs")
    for each in problem, model, ddvs.load(tmp_path / "model.ddvs", V):
        solution = each.solve(values)
        assert solution.output("radiated", times) == pytest.approx(radiated, abs=5)
        assert solution.output("square", times) == pytest.approx(field**2, rel=1e-3)
        assert solution.at(0.3).x.array == pytest.approx(field[2], abs=0.1)
    assert model.validate(problem, n=2).output_errors["radiated"].max() < 5
    stepper = model.stepper(values)
    assert stepper.output("radiated") == pytest.approx(radiated[0], abs=5)
    stepper.step(0.3)
    assert stepper.output("radiated") == pytest.approx(radiated[2], abs=5)
    assert model.steady(values).output("square") == pytest.approx(290.0**2, rel=1e-3)
    slope = model.solve(values).jacobian("square", 0.3)
    assert slope == pytest.approx([-2 * field[2] * 0.3 * (field[2] - 290)], rel=1e-2)
    model.export(tmp_path / "model.fmu")
    run = simulate(tmp_path / "model.fmu", "CoSimulation", values, stop_time=1, output_interval=0.1)
    assert run["radiated"][[0, 3, 10]] == pytest.approx(radiated[[0, 2, 3]], abs=5)


def test_the_radiated_power_is_the_power_put_in_even_if_that_is_none():
    u, power = fem.Function(V), ddvs.Parameter(MESH, "power", 0, 2000)
    u.x.array[:] = ROOM
    loss = ddvs.Parameter(MESH, "emissivity", 0.3, 0.9) * SIGMA * (u**4 - ROOM**4)
    F = 15 * inner(grad(u), grad(v)) * dx + inner(loss, v) * ufl.ds - inner(power, v) * dx
    problem = ddvs.NonlinearProblem(F, u, outputs={"radiated": loss * ufl.ds})
    for each in problem, ddvs.reduce(problem):
        for watts in 0, 3, 1234:
            solution = each.solve({"power": watts, "emissivity": 0.77})
            assert solution.output("radiated") == pytest.approx(watts, rel=1e-3, abs=1e-4)


def test_a_melted_share_is_followed_between_the_steps():
    """The field is ``x + t``, which a step of any length gets right."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    space, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)[0]
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    share = {"melted": (1 + ufl.tanh(20 * (v - 2))) / 2 * dx(degree=30)}
    problem = ddvs.Problem(1e-12 * inner(u, v) * dx, inner(1, v) * dx, t_end=9, u0=x, outputs=share)
    times = np.array([0.5, 1.0, 1.4, 2.0, 5.0])
    expected = 0.5 + np.log(np.cosh(20 * (times - 1)) / np.cosh(20 * (times - 2))) / 40
    assert problem.solve({}).output("melted", times) == pytest.approx(expected, abs=1e-5)


def test_an_output_that_may_jump_is_refused():
    outputs = {"hot": ufl.conditional(real(v) > 1, 1, 0) * dx}
    with pytest.raises(ddvs.FormError, match=r"'hot' has a condition.*max_value"):
        ddvs.Problem(inner(w, v) * dx, 0, outputs=outputs)


@pytest.mark.parametrize("cells", [(4, 3), (2, 2, 2)])
def test_two_plates_radiate_across_a_gap(cells):
    """The two cells of a facet see its points in different orders."""
    case = coupled.contact(cells=cells, radiates=True, ordered=False)
    problem = case.problem(False, m=None, t_end=None, u0=None)
    k, h, q = 22.0, 140.0, 1.3e5
    model = ddvs.reduce(problem, 1e-5)
    for ours, theirs in zip(
        *(x.solve({"k": k, "h": h, "q": q}).at() for x in (model, problem)), strict=True
    ):
        assert ours.x.array == pytest.approx(theirs.x.array, abs=0.01)
    cold = ROOM + q * SIDE / 2 / k
    hot = brentq(lambda T: h * (T - cold) + 0.8 * SIGMA * (T**4 - cold**4) - q, cold, 3000)
    solution = model.solve({"k": k, "h": h, "q": q})
    assert solution.output("flux") == pytest.approx(q, rel=1e-4)
    assert solution.output("face") == pytest.approx(hot + q * SIDE / 2 / 400, abs=0.05)


def test_a_discontinuous_field_has_nonlinear_fluxes():
    """Two cells of one temperature each, between two walls."""
    msh, _, planes = coupled.slab(cells=(2, 1), cell_type=mesh.CellType.quadrilateral)
    space = fem.functionspace(msh, ("DG", 0))
    u, v, hot = fem.Function(space), ufl.TestFunction(space), ddvs.Parameter(msh, "hot", 500, 900)
    ds, dS = (ufl.Measure(kind, msh, subdomain_data=planes) for kind in ("ds", "dS"))
    finish, y = fem.Function(space), ufl.SpatialCoordinate(msh)[1] / SIDE
    finish.x.array[:] = 0.5, 1.5
    # On the joint it has the mean 1.
    view = 2 * y * ufl.avg(finish) * ufl.FacetNormal(msh)[0]("-") ** 2
    F = inner(view * ufl.jump(u**4), ufl.jump(v)) * dS(JOINT)
    F += inner(u**4 - hot**4, v) * ds(LEFT) + inner(u**4 - ROOM**4, v) * ds(RIGHT)
    problem = ddvs.NonlinearProblem(F, u, outputs={"shield": ddvs.Probe([0.015, 0.01])})
    shield = ddvs.reduce(problem).solve({"hot": 777}).output("shield")
    assert shield == pytest.approx(((777**4 + 2 * ROOM**4) / 3) ** 0.25, rel=1e-5)
