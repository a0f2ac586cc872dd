"""What is shown follows a map of the geometry: a plate that a parameter stretches."""

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh

import dolfinx_ddvs as ddvs
from cases.examples import dofs_where
from tests.support.internal import problem_with
from tests.support.ranks import run_on_ranks


def plate(comm):
    """``-u'' = 2`` on ``0 < x < length``, pulled back by hand: ``u = x (length - x)``."""
    msh = mesh.create_unit_square(comm, 5, 3)
    V, length = fem.functionspace(msh, ("P", 2)), ddvs.Parameter(msh, "length", 1, 4)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(u.dx(0), v.dx(0)) / length + length * ufl.inner(u.dx(1), v.dx(1))
    ends = ddvs.dirichletbc(0, dofs_where(V, lambda x: abs(x[0] - 0.5) > 0.499), V)
    kind = problem_with(geometry=lambda values: msh.geometry.x * [values["length"], 1, 1])
    L = ufl.inner(2 * length, v) * ufl.dx
    return V, kind(a * ufl.dx, L, bcs=[ends], outputs={"hot": ddvs.Peak()})


def check(grid, length):
    x = grid.points[:, 0]
    assert np.ravel(grid["u"]) == pytest.approx(x * (length - x), abs=1e-6)


def check_grids_and_peaks(comm):
    V, problem = plate(comm)
    before, model = V.mesh.geometry.x.copy(), ddvs.reduce(problem)
    for solution in problem.solve({"length": 2.6}), model.solve({"length": 2.6}):
        check(solution.to_pyvista(), 2.6)
        assert solution.peak_location("hot")[0] == pytest.approx(1.3)  # no node of the mesh
        assert solution.at().function_space is V
    lengths = np.array([1.2, 3.9, 2.0])
    assert model.sweep({"length": lengths}).peak_location("hot")[:, 0] == pytest.approx(lengths / 2)
    assert (V.mesh.geometry.x == before).all()
    return model


@pytest.fixture(scope="module")
def model():
    return check_grids_and_peaks(MPI.COMM_SELF)


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_files_hold_the_moved_mesh(model, suffix, tmp_path):
    path = tmp_path / f"plate{suffix}"
    model.solve({"length": 3.1}).write(path)
    blocks = pyvista.MultiBlock([pyvista.read(path)]).recursive_iterator()
    (grid,) = (each for each in blocks if "u" in each.point_data)
    assert grid.bounds[:4] == pytest.approx((0, 3.1, 0, 1))
    check(grid, 3.1)


def test_a_picture_shows_the_moved_mesh(model, tmp_path):
    def aspect(length):
        image = model.solve({"length": length}).plot(screenshot=tmp_path / "plate.png")
        pixels = np.asarray(image.convert("RGB")).astype(int)
        coloured = np.ptp(pixels, axis=2) > 40
        return coloured.sum(axis=1).max() ** 2 / coloured.sum()

    assert aspect(3.0) == pytest.approx(3 * aspect(1.0), rel=0.25)


def test_a_file_that_would_lose_the_motion_is_refused(model, tmp_path):
    with pytest.raises(ValueError, match="mesh moves"):
        model.save(tmp_path / "plate.ddvs")


@pytest.mark.mpiexec
def test_ranks_agree():
    assert run_on_ranks(2, __name__).count("done") == 2


if __name__ == "__main__":
    check_grids_and_peaks(MPI.COMM_WORLD)
    print("done")
