"""Models of moving meshes, against plain DOLFINx on the mesh at ``shape.coordinates``."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import avg, grad, inner, jump

import dolfinx_ddvs as ddvs
from cases import shapes
from cases.nonlinear import NewtonLoop, NonlinearCase
from cases.reference import Case, TimeLoop, functional, step_responses, unseen
from cases.shapes import BORE, RIM, moved, sleeve
from cases.simulators import simulate

pytestmark = pytest.mark.slow

ATOL = 0.02


@pytest.fixture(scope="module")
def liner():
    """Its forms hold the position and the normal, and so does its initial value."""
    msh, shape, p, dx, ds = sleeve()
    V, x, n = fem.functionspace(msh, ("P", 2)), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    u, v, heat = ufl.TrialFunction(V), ufl.TestFunction(V), ddvs.Input(msh, "heat", 0, 2e4)
    a = sum(k * inner(grad(u), grad(v)) * dx(j) for j, k in enumerate((15, 200)))
    a += 800 * inner(u, v) * ds(RIM)
    L = inner(heat * (1 + n[0] / 2), v) * ds(BORE) + inner(800 * 300, v) * ds(RIM)
    outputs = {"bore": inner(100, v) * ds(BORE), "hot": ddvs.Peak()}
    given = {"m": 2.5e6 * inner(u, v) * dx, "u0": 300 + 200 * x[0], "outputs": outputs}
    case = Case(V, a, L, p | {"heat": heat}, t_end=60.0, shape=shape, intervals=4, **given)
    problem = case.problem()
    return case, problem, ddvs.reduce(problem, atol=ATOL)


def test_a_curved_mesh_with_a_moving_seam(liner):
    case, problem, model = liner
    loop, before = TimeLoop(case), case.V.mesh.geometry.x.copy()
    for values in unseen(model, 4):
        values["heat"] = 2e4
        with moved(case, values):
            exact, weights = loop.solve(values, 4, 16), functional(case.outputs["bore"])
            nodes = case.V.tabulate_dof_coordinates()
        for solution, allowed in (model.solve(values), ATOL), (problem.solve(values), ATOL / 100):
            assert (
                abs(solution.output("bore", exact.times) - exact.states @ weights).max() < allowed
            )
            assert abs(solution.output("hot", exact.times) - exact.states.max(1)).max() < allowed
        last = solution.peak_location("hot", exact.times[-1])
        np.testing.assert_allclose(last, nodes[exact.states[-1].argmax()], atol=1e-12)
    assert (case.V.mesh.geometry.x == before).all()
    assert max(map(len, str(model).splitlines())) < 100


def test_derivatives_by_the_shape_are_those_of_the_full_order(liner):
    _, problem, model = liner
    values = {"bore": 0.1, "seam": -0.03, "oval": 0.17, "heat": 2e4}
    for name in "bore", "hot":
        exact = [
            np.diff(
                [problem.solve(values | {k: values[k] + h}).output(name, 60) for h in (-1e-4, 1e-4)]
            )
            for k in model.parameters
        ]
        np.testing.assert_allclose(
            model.solve(values).jacobian(name, 60), np.ravel(exact) / 2e-4, 0.01
        )


def test_files_and_exports_keep_the_shape(liner, tmp_path):
    case, _, model = liner
    values = {"bore": -0.3, "seam": 0.1, "oval": 0.25, "heat": 1e4}
    solution = model.solve(values)
    model.save(tmp_path / "liner.ddvs")
    bare, whole = (ddvs.load(tmp_path / "liner.ddvs", V).solve(values) for V in (None, case.V))
    np.testing.assert_array_equal(bare.peak_location("hot", 9), solution.peak_location("hot", 9))
    np.testing.assert_allclose(
        whole.to_pyvista(9).points, solution.to_pyvista(9).points, atol=1e-15
    )
    model.export(tmp_path / "liner.fmu")
    result = simulate(
        tmp_path / "liner.fmu", "CoSimulation", values, stop_time=60, output_interval=20
    )
    np.testing.assert_allclose(
        result["hot"], solution.output("hot", result["time"]), atol=ATOL / 10
    )


def test_a_nonlinear_problem_on_quadrilaterals():
    msh, shape, p, dx, ds = sleeve(4, "quadrilateral", 1)
    V = fem.functionspace(msh, ("P", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.x.array[:] = 600
    F = 15 * (u / 300) * inner(grad(u), grad(v)) * dx - inner(2e4, v) * ds(BORE)
    F += inner(5.67e-8 * (u**4 - 300.0**4), v) * ds(RIM)
    case = NonlinearCase(F, u, p, outputs={"rim": inner(20, v) * ds(RIM)})
    model, loop = ddvs.reduce(case.problem(shape=shape), atol=0.1), NewtonLoop(case)
    case.shape, case.V = shape, V
    for values in unseen(model, 4):
        with moved(case, values):
            exact = loop.solve(values)[2][0] @ functional(case.outputs["rim"])
        assert model.solve(values).output("rim") == pytest.approx(exact, abs=0.1)


def test_penalties_and_second_derivatives_follow_the_cells():
    msh, shape, p, dx, ds = sleeve(4, degree=1)
    V, h, n = fem.functionspace(msh, ("DG", 2)), ufl.CellDiameter(msh), ufl.FacetNormal(msh)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    a = (
        inner(grad(u), grad(v)) * dx
        + ufl.CellVolume(msh) * inner(ufl.div(grad(u)), ufl.div(grad(v))) * dx
    )
    a += (20 / avg(h) * inner(jump(u), jump(v)) - inner(avg(grad(u)), jump(v, n))) * ufl.dS
    case = Case(
        V,
        a + inner(u, v) / h * ds(RIM),
        inner(ufl.sin(90 * x[0]), v) * dx,
        p,
        t_end=None,
        shape=shape,
    )
    values = {"bore": 0.2, "seam": -0.05, "oval": 0.2}
    with moved(case, values):
        exact = TimeLoop(case).solve(values).states[0]
    np.testing.assert_allclose(case.problem().solve(values).at().x.array, exact, 1e-8)


@pytest.mark.parametrize(
    "build", [lambda: shapes.heat_sink(1, 3), lambda: shapes.layered_package(16)]
)
def test_solids_and_that_layers_need_no_interpolation(build):
    case = build()
    problem, (name, *_), (power, *_) = case.problem(), case.outputs, case.inputs
    model = ddvs.reduce(problem, atol=0.2)
    assert ("interpolat" in f"{problem}{model}") == (name == "heater")
    for values in unseen(model, 3):
        with moved(case, values):
            times, exact = step_responses(case, values, power, 1.0, 200)
        given = values | dict.fromkeys(case.inputs, 0.0) | {power: 5.0}
        found = model.solve(given).output(name, times) - (case.u0 or 0)
        assert abs(found - 5 * exact[name]).max() < 0.2 < 0.2 * found.max()
