"""What is shown follows the shape: a plate that a parameter stretches."""

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh

import dolfinx_ddvs as ddvs
from cases import shapes
from cases.examples import dofs_where
from tests.support.ranks import run_on_ranks


def plate(comm):
    """``-u'' = 2`` on ``0 < x < length``: ``u = x (length - x)``."""
    msh = mesh.create_unit_square(comm, 5, 3)
    V, length = fem.functionspace(msh, ("P", 2)), ddvs.Parameter(msh, "length", 1, 4)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ends = ddvs.dirichletbc(0, dofs_where(V, lambda x: abs(x[0] - 0.5) > 0.499), V)
    facets, _, axis, outer = shapes.facets_of(msh)
    tags = mesh.meshtags(msh, 1, facets[outer], axis[outer].astype(np.int32))
    shape = ddvs.Shape(tags, {0: ((length - 1) * ufl.SpatialCoordinate(msh)[0], 0), 1: (None, 0)})
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(2, v) * ufl.dx
    return V, ddvs.Problem(a, L, bcs=[ends], outputs={"hot": ddvs.Peak()}, shape=shape)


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


def test_a_stretched_plate_is_exactly_affine(model):
    assert model.certified


@pytest.mark.mpiexec
@pytest.mark.slow
def test_ranks_agree():
    assert run_on_ranks(2, __name__).count("done") == 2


if __name__ == "__main__":
    check_grids_and_peaks(MPI.COMM_WORLD)
    msh, shape, *_ = shapes.sleeve(comm=MPI.COMM_WORLD)
    whole, alone, *_ = shapes.sleeve()
    values = {"bore": 0.2, "seam": 0.1, "oval": 0.3}
    same = np.linalg.norm(msh.geometry.x[:, None] - whole.geometry.x, axis=2).argmin(axis=1)
    np.testing.assert_allclose(
        shape.coordinates(values), alone.coordinates(values)[same], atol=1e-14
    )
    V = fem.functionspace(msh, ("P", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 50 * ufl.inner(u, v) * ufl.ds
    problem = ddvs.Problem(a, ufl.inner(1, v) * ufl.dx, shape=shape)
    assert ddvs.reduce(problem, 1e-2).validate(problem, 2).max_error < 1e-2
    print("done")
