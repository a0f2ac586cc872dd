"""Training on two and three ranks, against the plain time loop on one.

Run as a script, this file is what each rank does.
"""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop
from tests.support.ranks import run_on_ranks

pytestmark = pytest.mark.mpiexec
VALUES = {"k": 3.3}
TIMES = np.linspace(0, 1, 6)


def build(comm, wind=0.0, t_end=1.0):
    """Subdomain 7 is one corner's cells, so some rank has none of it. There is a cross point."""

    def marker(x):
        return np.where(x[0] + x[1] < 0.1, 7, (x[0] > 0.5) + 2 * (x[1] > 0.5))

    s = examples.square(12, comm, marker=marker)
    a = s.diffusion * s.dx((0, 3)) + s.parameter("k", 1, 4) * s.diffusion * s.dx((1, 2, 7))
    if wind:
        a += s.load(wind * s.u.dx(0)) * s.dx
    moving = [(s.x[1], examples.dofs_where(s.V, lambda x: np.isclose(x[0], 1)), s.V)]
    outputs = {"corner": ufl.conj(s.v) * s.dx(7), "probe": ddvs.Probe((0.5, 0.5))}
    L = s.load(100.0) * s.dx(7)
    return s.case(a, L, moving=moving, outputs=outputs, u0=t_end and 0.3, t_end=t_end)


def check(comm, form, tol=1e-2, **options):
    case, serial = build(comm, **options), build(MPI.COMM_SELF, **options)
    assert min(comm.allgather(np.count_nonzero(case.tags.values == 7))) == 0
    problem = case.problem()
    model = ddvs.reduce(problem, tol, form=form)
    if form == "compact" and case.t_end:
        assert model.certified
    assert model._fields.basis.rows < serial.V.dofmap.index_map.size_global

    reference, solution = TimeLoop(serial).solve(VALUES, 3, 14), model.solve(VALUES)
    here, everywhere = (each.V.tabulate_dof_coordinates() for each in (case, serial))
    rows = np.linalg.norm(here[:, None] - everywhere, axis=2).argmin(axis=1)
    states = np.zeros_like(reference.states)
    local = np.array([solution.at(t).x.array.real.copy() for t in reference.times])
    for indices, values in comm.allgather((rows, local)):
        states[:, indices] = values
    assert states[:, rows] == pytest.approx(local, abs=1e-10), "ghosts differ from their owners"
    error = reference.norm(states - reference.states) / reference.norm(reference.states)
    assert error <= tol
    assert solution.error_estimate() >= (1 if model.certified else 0.5) * error
    assert model.validate(problem, 1).max_error <= tol
    for name in case.outputs:
        first, *others = comm.allgather(solution.output(name, case.t_end and TIMES))
        assert all(np.array_equal(first, other) for other in others)


def check_errors(comm):
    def broken(t):
        if comm.rank == 1:
            raise KeyError("no such sensor")
        return t

    s = examples.square(4, comm)
    problem = s.case(s.diffusion * s.dx, s.load(s.input("power")) * s.dx).problem()
    with pytest.raises(Exception, match="no such sensor"):
        problem.solve({"power": broken})
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}
    with pytest.raises(ValueError, match="did not converge"):
        ddvs.reduce(build(comm).problem(petsc_options=options))


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.long)])
def test_the_same_script_runs_on_several_ranks(ranks):
    assert run_on_ranks(ranks, __name__, timeout=400).count("done") == ranks


def test_a_failure_on_one_rank_fails_the_test_and_does_not_hang():
    with pytest.raises(AssertionError, match="one rank's own trouble") as caught:
        run_on_ranks(2, __name__, "crash", timeout=60)
    assert "TIMED OUT" not in str(caught.value)


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    if sys.argv[1:]:
        crashing = build(world).problem()
        if world.rank == 1:
            raise RuntimeError("one rank's own trouble")
        ddvs.reduce(crashing)
    # Ranks that outnumber the cores pay for every message, so three get the lighter problems.
    t_end = 1.0 if world.size == 2 else None
    check(world, "compact", t_end=t_end)
    check(world, "decomposed", t_end=t_end, wind=2.0)
    check_errors(world)
    print("done")
