"""Constraints from dolfinx_mpc, on periodic cells with closed forms. `make test-conda` has it."""

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddvs as ddvs
from cases.examples import dofs_where, tag_cells
from tests.support.ranks import run_on_ranks

dolfinx_mpc = pytest.importorskip("dolfinx_mpc")

WAVE, PHASE, LEVEL = 2 * np.pi, 0.9, -5.0
TIMES = np.array([0.004, 0.02, 0.05])


def periodic(V, bcs=(), scale=1.0):
    """Ties the sides of the unit interval or square at 1 to those at 0."""
    mpc = dolfinx_mpc.MultiPointConstraint(V)
    mpc.create_periodic_constraint_geometrical(
        V,
        lambda x: np.isclose(x, 1).any(axis=0),
        lambda x: np.where(np.isclose(x, 1), 0, x),
        list(bcs),
        scale,
    )
    mpc.finalize()
    return mpc


def cell(comm):
    """A wave that decays and is driven, which is not flat on the boundary."""
    msh = mesh.create_unit_square(comm, 10, 2, mesh.CellType.quadrilateral)
    V, x = fem.functionspace(msh, ("P", 4)), ufl.SpatialCoordinate(msh)[0]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, q = ddvs.Parameter(msh, "k", 0.5, 2), ddvs.Input(msh, "q", 0, 30)
    wave = ufl.cos(WAVE * x - PHASE)
    tags = tag_cells(msh, lambda x: 1 + (x[0] > 0.4) + (x[0] > 0.8))
    outputs = {"edge": ddvs.Probe((1, 1)), "hot": ddvs.Peak(3), "side": ufl.conj(v) * ufl.ds}
    return V, ddvs.Problem(
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        ufl.inner(q * wave, v) * ufl.dx,
        t_end=TIMES[-1],
        u0=LEVEL + wave,
        subdomains=tags,
        outputs=outputs,
        mpc=periodic(V),
    )


def check(V, solution, k, q):
    rate, x = k * WAVE**2, V.tabulate_dof_coordinates()[:, 0]
    heights = q / rate + (1 - q / rate) * np.exp(-rate * TIMES)
    for field, height in zip(solution.functions(TIMES), heights, strict=True):
        assert field.x.array == pytest.approx(LEVEL + height * np.cos(WAVE * x - PHASE), abs=2e-4)
    edge = heights * np.cos(PHASE)
    assert solution.output("edge", TIMES) == pytest.approx(LEVEL + edge, abs=1e-4)
    assert solution.output("side", TIMES) == pytest.approx(4 * LEVEL + 2 * edge, abs=2e-4)
    # The last subdomain is hottest at its tied nodes, and its field is negative everywhere.
    assert solution.output("hot", TIMES) == pytest.approx(LEVEL + edge, abs=1e-4)
    assert solution.peak_location("hot", TIMES)[:, 0] == pytest.approx(1)


def check_all(comm, form, path):
    V, problem = cell(comm)
    values = {"k": 1.37, "q": 21.0}
    check(V, problem.solve(values), **values)
    model = ddvs.reduce(problem, 1e-5, atol=2e-5, form=form)
    check(V, model.solve(values), **values)
    report = model.validate(problem, n=2)
    assert report.max_error < 1e-5
    assert max(each.max() for each in report.output_errors.values()) < 2e-5
    model.save(path)
    check(V, ddvs.load(path, V).solve(values), **values)


@pytest.mark.parametrize("form", ["compact", "decomposed"])
def test_a_periodic_cell(form, tmp_path):
    check_all(MPI.COMM_SELF, form, tmp_path / "cell.ddvs")


def check_nonlinear(comm, path):
    """With the conductivity ``exp(u)``, it is ``exp(u)`` that diffuses, and decays as a wave."""
    V = fem.functionspace(mesh.create_unit_interval(comm, 10), ("P", 4))
    mpc, x = periodic(V), ufl.SpatialCoordinate(V.mesh)[0]
    u, w, v = fem.Function(mpc.function_space), ufl.TrialFunction(V), ufl.TestFunction(V)
    k, dx = ddvs.Parameter(V.mesh, "k", 0.5, 2), ufl.dx(degree=8)
    problem = ddvs.NonlinearProblem(
        k * ufl.exp(u) * u.dx(0) * v.dx(0) * dx,
        u,
        m=ufl.exp(u) * w * v * dx,
        t_end=TIMES[-1],
        u0=ufl.ln(3 + ufl.cos(WAVE * x - PHASE)),
        outputs={"edge": ddvs.Probe([1]), "heat": ufl.exp(u) * dx},
        mpc=mpc,
    )
    ddvs.reduce(problem, 1e-3).save(path)
    model, x = ddvs.load(path, V), V.tabulate_dof_coordinates()[:, 0]
    assert model.validate(problem, n=1).max_error < 1e-3
    for solution in problem.solve({"k": 1.37}), model.solve({"k": 1.37}):
        heights = np.exp(-1.37 * WAVE**2 * TIMES)
        field = np.log(3 + heights[1] * np.cos(WAVE * x - PHASE))
        assert solution.at(TIMES[1]).x.array == pytest.approx(field, abs=3e-4)
        edge = np.log(3 + heights * np.cos(PHASE))
        assert solution.output("edge", TIMES) == pytest.approx(edge, abs=3e-4)
        assert solution.output("heat", TIMES) == pytest.approx(3, abs=1e-4)


def test_a_nonlinear_ring(tmp_path):
    check_nonlinear(MPI.COMM_SELF, tmp_path / "ring.ddvs")


@pytest.mark.mpiexec
def test_unknowns_are_tied_across_ranks(tmp_path):
    assert run_on_ranks(2, __name__, tmp_path).count("done") == 2


def rod(cells=40):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, cells), ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.conj(v) * ufl.dx


def test_a_tied_unknown_follows_a_boundary_value():
    V, a, L = rod()
    g = ddvs.Parameter(V.mesh, "g", 1, 3)
    bc = ddvs.dirichletbc(g, dofs_where(V, lambda x: x[0] < 1e-9), V)
    problem = ddvs.Problem(a, L, bcs=[bc], mpc=periodic(V, scale=-2.0))
    x = V.tabulate_dof_coordinates()[:, 0]
    for each in problem, ddvs.reduce(problem):
        assert each.solve({"g": 1.7}).at().x.array == pytest.approx(
            1.7 * (1 - 3 * x) + x * (1 - x) / 2
        )


def test_a_start_that_breaks_the_constraint_keeps_its_heat():
    V, a, L = rod()
    start = ufl.SpatialCoordinate(V.mesh)[0]
    problem = ddvs.Problem(a, 0, t_end=1, u0=start, outputs={"m": L}, mpc=periodic(V))
    for each in problem, ddvs.reduce(problem):
        assert each.solve({}).output("m", [0.01, 1]) == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("pinned", [True, False])
def test_a_laminate_has_the_two_means_as_its_effective_conductivities(pinned):
    """A corner or a Real multiplier fixes the level."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, 10, 4)
    V, R = (fem.functionspace(msh, x) for x in (("P", 1), basix.ufl.real_element("triangle")))
    W = ufl.MixedFunctionSpace(V, R)
    u, v = (
        (ufl.TrialFunction(V), ufl.TestFunction(V))
        if pinned
        else (ufl.TrialFunctions(W)[0], ufl.TestFunctions(W)[0])
    )
    tags = tag_cells(msh, lambda x: 1 + (abs(x[0] - 0.35) < 0.15))
    dx, fibre = (
        ufl.Measure("dx", msh, subdomain_data=tags),
        ddvs.Parameter(msh, "fibre", 0.1, 400, log=True),
    )
    slope, layers = ufl.as_vector([1, 1]), ((0.5, dx(1)), (fibre, dx(2)))
    a = sum(k * ufl.inner(ufl.grad(u), ufl.grad(v)) * own for k, own in layers)
    L = sum(-k * ufl.inner(slope, ufl.grad(v)) * own for k, own in layers)
    outputs = {f"k{i}": sum(k * (1 + v.dx(i)) * own for k, own in layers) for i in range(2)}
    given = {
        "bcs": [
            fem.dirichletbc(
                fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9)
            )
        ]
    }
    if not pinned:
        c, d, given = ufl.TrialFunctions(W)[1], ufl.TestFunctions(W)[1], {}
        a += (ufl.inner(c, v) + ufl.inner(u, d)) * dx
    problem = ddvs.Problem(a, L, outputs=outputs, mpc=periodic(V), subdomains=tags, **given)
    solution = ddvs.reduce(problem).solve({"fibre": 37.0})
    assert solution.output("k0") == pytest.approx(1 / (0.7 / 0.5 + 0.3 / 37), rel=1e-4)
    assert solution.output("k1") == pytest.approx(0.7 * 0.5 + 0.3 * 37, rel=1e-4)


def test_a_ring_melts_with_the_heat_that_it_is_given():
    V, _, _ = rod(6)
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    m = (1 + ufl.conditional(abs(u - 1) < 0.25, 4, 0)) * w * v * ufl.dx(degree=2)
    given = {"mpc": periodic(V), "point_sources": [(0.95, 1)], "outputs": {"mean": u * ufl.dx}}
    solution = ddvs.NonlinearProblem(
        3 * u.dx(0) * v.dx(0) * ufl.dx, u, m=m, t_end=5, **given
    ).solve({})
    assert solution.output("mean", 5) == pytest.approx(3, rel=1e-5)
    assert np.ptp(solution.probe([0, 1], 2.0)) < 1e-12


def test_constraints_that_cannot_be_met_are_refused():
    V, a, L = rod(4)
    chain = dolfinx_mpc.MultiPointConstraint(V)
    chain.create_periodic_constraint_geometrical(
        V, lambda x: x[0] > 0.6, lambda x: (x - 0.25).clip(0), []
    )
    with pytest.raises(ddvs.FormError, match="not finalized"):
        ddvs.Problem(a, L, mpc=chain)
    chain.finalize()
    fixed = [ddvs.dirichletbc(0, dofs_where(V, lambda x: x[0] > 0.9), V)]
    for message, given in {
        "tied too": {"mpc": chain},
        "both tied": {"mpc": periodic(V), "bcs": fixed},
        "not on the space": {"mpc": periodic(rod(4)[0])},
        "MultiPointConstraint, not str": {"mpc": "periodic"},
    }.items():
        with pytest.raises((ddvs.FormError, TypeError), match=message):
            ddvs.Problem(a, L, **given)
    with pytest.raises(ddvs.FormError, match="has an mpc"):
        ddvs.Assembly().add("ring", ddvs.Problem(a, L, t_end=1, mpc=periodic(V)))


if __name__ == "__main__":
    for form in "compact", "decomposed":
        check_all(MPI.COMM_WORLD, form, Path(sys.argv[1]) / "cell.ddvs")
    check_nonlinear(MPI.COMM_WORLD, Path(sys.argv[1]) / "ring.ddvs")
    print("done")
