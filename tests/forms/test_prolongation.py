"""Constraints between unknowns, on a periodic cell with a closed form."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import sparse

import dolfinx_ddvs as ddvs
from cases.examples import dofs_where, tag_cells
from tests.support.internal import problem_with
from tests.support.ranks import run_on_ranks

WAVE, PHASE, LEVEL = 2 * np.pi, 0.9, -5.0
TIMES = np.array([0.004, 0.02, 0.05])


def tying(V, partner, weight=1.0):
    """The prolongation that ties the unknown at each ``x`` to that at ``partner(x)``."""
    numbering, x = V.dofmap.index_map, V.tabulate_dof_coordinates()
    everywhere = np.vstack(V.mesh.comm.allgather(x[: numbering.size_local]))
    columns = np.linalg.norm(partner(x)[:, None] - everywhere, axis=2).argmin(axis=1)
    weights = np.where(np.isclose(partner(x), x).all(axis=1), 1.0, weight)
    return sparse.csr_array((weights, (np.arange(len(x)), columns)), (len(x), len(everywhere)))


def wrapped(x):
    return np.where(np.isclose(x, 1), 0, x)


def cell(comm):
    """A wave that decays and is driven, which is not flat on the boundary."""
    msh = mesh.create_unit_square(comm, 10, 2, mesh.CellType.quadrilateral)
    V, x = fem.functionspace(msh, ("P", 4)), ufl.SpatialCoordinate(msh)[0]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, q = ddvs.Parameter(msh, "k", 0.5, 2), ddvs.Input(msh, "q", 0, 30)
    wave = ufl.cos(WAVE * x - PHASE)
    tags = tag_cells(msh, lambda x: 1 + (x[0] > 0.4) + (x[0] > 0.8))
    outputs = {"edge": ddvs.Probe((1, 1)), "hot": ddvs.Peak(3), "side": ufl.conj(v) * ufl.ds}
    return V, problem_with(prolongation=tying(V, wrapped))(
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        ufl.inner(q * wave, v) * ufl.dx,
        t_end=TIMES[-1],
        u0=LEVEL + wave,
        subdomains=tags,
        outputs=outputs,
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
    problem = problem_with(prolongation=tying(V, wrapped, -2.0))(a, L, bcs=[bc])
    x = V.tabulate_dof_coordinates()[:, 0]
    for each in problem, ddvs.reduce(problem):
        assert each.solve({"g": 1.7}).at().x.array == pytest.approx(
            1.7 * (1 - 3 * x) + x * (1 - x) / 2
        )


def test_a_start_that_breaks_the_constraint_keeps_its_heat():
    V, a, L = rod()
    start = ufl.SpatialCoordinate(V.mesh)[0]
    problem = problem_with(prolongation=tying(V, wrapped))(
        a, 0, t_end=1, u0=start, outputs={"m": L}
    )
    for each in problem, ddvs.reduce(problem):
        assert each.solve({}).output("m", [0.01, 1]) == pytest.approx(0.5, abs=1e-5)


def test_constraints_that_cannot_be_met_are_refused():
    V, a, L = rod(4)
    with pytest.raises(ddvs.FormError, match="tied too"):
        problem_with(prolongation=tying(V, lambda x: (x - 0.25).clip(0)))(a, L)
    periodic = problem_with(prolongation=tying(V, wrapped))
    with pytest.raises(ddvs.FormError, match="both tied"):
        periodic(a, L, bcs=[ddvs.dirichletbc(0, dofs_where(V, lambda x: x[0] > 0.9), V)])
    with pytest.raises(ddvs.FormError, match="constant in time"):
        periodic((1 + ddvs.Time(V.mesh)) * a, L, t_end=1)


if __name__ == "__main__":
    for form in "compact", "decomposed":
        check_all(MPI.COMM_WORLD, form, Path(sys.argv[1]) / "cell.ddvs")
    print("done")
