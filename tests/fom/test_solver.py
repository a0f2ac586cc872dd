"""A solver gives the right answer or names what is wrong, and raises no false alarm.

``python -m tests.fom.test_solver`` runs the cases that depend on the number of ranks.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy import sparse
from ufl import div, inner

import dolfinx_ddvs as ddvs
from cases import examples
from dolfinx_ddvs.fom import solver as module
from dolfinx_ddvs.fom.solver import PetscSolver, SingularError, SolverError
from dolfinx_ddvs.system.parallel import Layout
from tests.support.ranks import run_on_ranks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def channel(options, speed=10.0):
    s = examples.square(12)
    a = (s.diffusion + s.load(speed * s.u.dx(0))) * s.dx + 10 * s.product * ufl.ds
    mean = s.load(1.0) * s.dx
    problem = ddvs.Problem(a, mean, outputs={"mean": mean}, petsc_options=options)
    return problem.solve({}).output("mean")


def darcy(n, options=None, resistance=1.0):
    """The mean pressure under a unit source, over the resistance. Its limit is 0.035144."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    parts = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    s = examples.Setting(msh, element=basix.ufl.mixed_element(parts))
    (flux, p), (tau, q) = ufl.split(s.u), ufl.split(s.v)
    a = (resistance * inner(flux, tau) - inner(p, div(tau)) - inner(div(flux), q)) * s.dx
    outputs = {"mean": inner(1.0, q) * s.dx}
    problem = ddvs.Problem(a, inner(-1.0, q) * s.dx, outputs=outputs, petsc_options=options)
    return problem.solve({}).output("mean") / resistance


def solver_of(matrix, **settings):
    size = matrix.shape[0]
    layout = Layout(MPI.COMM_SELF, size, np.zeros(0))
    return PetscSolver(layout, sparse.csr_array(matrix), np.ones(size, bool), **settings)


def rod(widths, conductivity=1.0):
    """The stiffness of linear elements, with both ends held."""
    k = conductivity / widths
    return sparse.diags_array([-k[1:-1], k[:-1] + k[1:], -k[1:-1]], offsets=[-1, 0, 1]).tocsr()


def plate(n=14):
    return sparse.csr_array(sparse.kronsum(*[rod(np.ones(n + 1))] * 2))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ksp_type": "preonly", "pc_type": "bjacobi"}, "no Krylov method"),
        ({"ksp_type": "preonly", "pc_type": "ilu"}, "no Krylov method"),
        ({"ksp_type": "preonly", "pc_type": "asm"}, "no Krylov method"),
        ({"ksp_type": "none", "pc_type": "ilu"}, "once"),
        ({"ksp_type": "none", "pc_type": "gasm"}, "no Krylov method"),
        ({"ksp_type": "preonly", "pc_type": "cholesky"}, "symmetric"),
        ({"pc_type": "cholesky", "pc_factor_mat_solver_type": "petsc"}, "symmetric"),
        ({"pc_type": "jacobi", "ksp_type": "gmres", "ksp_atol": 1e3}, "residual"),
        (
            {
                "pc_type": "sor",
                "ksp_type": "gmres",
                "ksp_convergence_test": "skip",
                "ksp_max_it": 2,
            },
            "residual",
        ),
        ({"pc_type": "none", "ksp_max_it": 2, "ksp_error_if_not_converged": True}, "DIVERGED"),
    ],
)
def test_options_that_solve_nothing_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        channel(options)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
        {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "lu"},
        {"ksp_type": "gmres", "pc_type": "asm", "sub_pc_factor_levels": 2},
        {"ksp_type": "bcgs", "pc_type": "gamg", "mg_levels_pc_type": "sor"},
        {"-pc_type": "lu", "mat_mumps_icntl_14": 50},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"},
    ],
)
def test_options_that_solve_get_no_warning(options):
    assert channel(options) == pytest.approx(channel(None), rel=1e-9)


def test_a_solver_that_is_nearly_right_is_refined():
    assert channel({"pc_type": "cholesky"}, 1e-3) == pytest.approx(channel(None, 1e-3), rel=1e-8)


def test_a_loose_tolerance_is_refused():
    with pytest.raises(ValueError, match=r"ksp_rtol = 0\.001"):
        channel({"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": "1e-3"})


@pytest.mark.parametrize("name", ["pc_typ", "ksp_gmres_restart", "sub_pc_type"])
def test_an_unused_option_is_warned_of(name):
    with pytest.warns(UserWarning, match=rf"did not use the petsc_options \['{name}'\]"):
        channel({"pc_type": "lu", name: 5})


def test_mumps_gets_the_workspace_that_it_needs(monkeypatch):
    assert darcy(64, {"mat_mumps_icntl_14": 0}) == pytest.approx(0.035144, rel=1e-3)
    monkeypatch.setattr(module, "WORKSPACE_TRIES", 0)
    with pytest.raises(RuntimeError, match="ran out of workspace"):
        darcy(64, {"mat_mumps_icntl_14": 0})


@pytest.mark.parametrize("status", [-17, -20])
def test_the_tries_for_workspace_end(status, monkeypatch):
    monkeypatch.setattr(PetscSolver, "_mumps_status", lambda self: status)
    with pytest.raises(RuntimeError, match=rf"workspace \(INFOG\(1\) = {status}\).* = \d{{5}}\."):
        solver_of(plate())


@pytest.mark.parametrize("resistance", [1e-12, 1.0, 1e10])
def test_a_mixed_problem_needs_no_mumps(resistance, monkeypatch):
    expected = darcy(8, None, resistance)
    assert expected == pytest.approx(0.035144, rel=0.04)
    chosen = darcy(8, {"pc_factor_mat_solver_type": "petsc"}, resistance)
    monkeypatch.setattr(module, "has_package", lambda name: False)
    assert [chosen, darcy(8, None, resistance)] == pytest.approx([expected] * 2, rel=1e-8)


def test_a_preconditioner_that_fails_is_not_called_a_singular_matrix():
    with pytest.raises(SolverError, match="preconditioner"):
        solver_of(np.array([[1e-30, 1], [1, 1e-30]]), options={"pc_type": "ilu"})


@pytest.mark.parametrize("mumps", [True, False])
def test_a_solver_goes_on_after_a_singular_matrix(mumps, monkeypatch):
    monkeypatch.setattr(module, "has_package", lambda name: mumps)
    matrix = plate(3)
    solver = solver_of(matrix)
    with pytest.raises(SingularError):
        solver.update(0 * matrix)
    solver.update(2 * matrix)
    assert solver.solve(matrix @ np.ones(9)) == pytest.approx(0.5)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("mumps", [True, False])
def test_units_grading_and_contrast_raise_no_false_alarm(seed, mumps, monkeypatch):
    monkeypatch.setattr(module, "has_package", lambda name: mumps)
    random = np.random.default_rng(seed)
    widths = np.geomspace(1e-12, 1e-2, 200)
    matrix = rod(widths, 10.0 ** random.integers(-4, 5, 20).repeat(10)).tolil()
    matrix[50, 50] *= 1e20 ** (seed % 2)  # a penalty
    units = sparse.diags_array(10.0 ** random.integers(-12, 13, 2).repeat(100)[1:])
    matrix = units @ matrix.tocsr() @ units
    loads = np.eye(199)[:, random.integers(0, 199, 70)] * 10.0 ** random.integers(-99, 99, 70)
    loads[:, 3] = 0
    fields = solver_of(matrix, symmetric=True).solve(loads)
    assert (abs(matrix @ fields - loads) <= 1e-9 * (abs(matrix) @ abs(fields))).all()


@pytest.mark.parametrize("hidden", ["penalty", "units", "column"])
def test_no_error_hides_behind_larger_numbers(hidden):
    """One sweep of ILU is exact on the diagonal block, and wrong on the plate beside it."""
    exact, load = {"penalty": (1e30, 1e30), "units": (1e-12, 1.0), "column": (1.0, 1e30)}[hidden]
    matrix = sparse.block_diag([plate(), exact * sparse.eye_array(3)])
    loads = np.repeat([[1.0, 0], [0, load]], [196, 3], axis=0)
    solver = solver_of(matrix, options={"ksp_type": "preonly", "pc_type": "bjacobi"})
    with pytest.raises(SolverError, match="residual"):
        solver.solve(loads if hidden == "column" else loads.sum(axis=1))


def test_the_default_solver_is_checked_once_for_each_matrix(monkeypatch):
    calls, measure = [], module.BackwardError.__call__
    monkeypatch.setattr(
        module.BackwardError, "__call__", lambda *args: calls.append(measure(*args)) or calls[-1]
    )
    solver, loads = solver_of(plate()), np.ones((196, 4))
    for each in (0 * loads, loads, loads):
        solver.solve(each)
    solver.update(3 * plate())
    solver.solve(loads)
    assert [each is None or each < 1e-15 for each in calls] == [True] * 3


@pytest.mark.mpiexec
def test_ranks_decide_alike():
    assert run_on_ranks(2, __name__).count("done") == 2


if __name__ == "__main__":
    right = darcy(8)
    with pytest.raises(SolverError, match="no Krylov method"):
        channel({"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "lu"})
    with pytest.warns(UserWarning, match=r"\['pc_typ'\]"):
        channel({"pc_type": "asm", "sub_pc_type": "lu", "pc_typ": "lu"})
    assert darcy(64, {"mat_mumps_icntl_14": 0}) == pytest.approx(0.035144, rel=1e-3)
    world = MPI.COMM_WORLD
    owned = 0 if world.rank else 9  # one rank has no rows
    local = sparse.csr_array(plate(3)[:owned, :owned])
    solver = PetscSolver(Layout(world, owned, np.zeros(0)), local, np.ones(owned, bool))
    assert solver.solve(local @ np.ones((owned, 3))) == pytest.approx(np.ones((owned, 3)))
    solver.destroy()
    for packages in (["superlu_dist"], []):
        module.has_package = packages.__contains__
        assert darcy(8) == pytest.approx(right, rel=1e-8)
    print("done")
