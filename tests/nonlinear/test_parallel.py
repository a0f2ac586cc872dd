"""Nonlinear training on two ranks, against the plain loop on one.

Run as a script, this file is what each rank does.
"""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_ddvs as ddvs
from cases import nonlinear
from dolfinx_ddvs.offline.nonlinear import quadrature
from tests.support.ranks import run_on_ranks

pytestmark = pytest.mark.mpiexec


def check(build, size, values, atol):
    comm = MPI.COMM_WORLD
    case, serial = build(size, comm), build(size)
    problem = case.problem()
    model = ddvs.reduce(problem, 1e-2, atol=atol)
    times, _, states = nonlinear.NewtonLoop(serial).solve(values)
    here, everywhere = (each.u.function_space.tabulate_dof_coordinates() for each in (case, serial))
    rows = np.linalg.norm(here[:, None] - everywhere, axis=2).argmin(axis=1)
    assert len(rows) < len(everywhere)
    for solver, share in ((problem, 1e-4), (model, 1e-2)):
        found = solver.solve(values).at(times[-1]).x.array.real
        assert found == pytest.approx(states[-1, rows], abs=share * np.ptp(states))
    peaks = comm.allgather(model.solve(values).output("hottest", times[-1]))
    assert peaks == pytest.approx([states[-1].max()] * comm.size, abs=atol["hottest"])
    assert model.validate(problem, 1).max_error <= 1e-2


def check_melting():
    """One rank holds none of the wax, which takes half of the heat to melt."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [4, 1]], [4, 1])
    _, T, w, v = nonlinear.unknown(msh)
    dx, _, _ = nonlinear.measures(msh, lambda x: x[0] < 1, lambda x: x[0] < 0)
    latent = ufl.conditional(abs(nonlinear.real(T) - 0.3) < 0.05, 40, 0)
    m = ufl.inner(w, v) * dx + latent * ufl.inner(w, v) * dx(1, degree=1)
    F = 1e3 * ufl.inner(ufl.grad(T), ufl.grad(v)) * dx - ufl.inner(2, v) * dx
    problem = ddvs.NonlinearProblem(F, T, m=m, t_end=1.0, outputs={"mean": w / 4 * dx})
    assert problem.solve({}).output("mean", 1.0) == pytest.approx(1.0, abs=1e-3)


@pytest.mark.slow
def test_two_ranks():
    run_on_ranks(2, __name__)


if __name__ == "__main__":
    quadrature.FIRST_CANDIDATES = 40  # so that the ranks sample their points
    check(nonlinear.leaking_chip, 4, {"power": 0.8, "film": 40}, {"hottest": 0.05})
    plate = {"slope": 1e-3, "k": 8, "power": 9e6, "emissivity": 0.5}
    check(nonlinear.radiating_plate, 6, plate, {"hottest": 3.0})
    check_melting()
