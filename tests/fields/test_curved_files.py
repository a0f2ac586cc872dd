"""Files of fields on meshes of high order, whose nodes gmsh spaces evenly."""

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import pytest
import pyvista
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh

from tests.support.known_fields import linear, solution_of
from tests.support.ranks import run_on_ranks
from tests.support.read_back import assert_matches, read_back


def round_part(dimension, order, quadrilaterals=False):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.8)
        gmsh.option.setNumber("Mesh.RecombineAll", quadrilaterals)
        occ = gmsh.model.occ
        part = occ.addDisk(0, 0, 0, 1, 1) if dimension == 2 else occ.addSphere(0, 0, 0, 1)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(dimension, [part], 1)
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(order)
        return model_to_mesh(gmsh.model, MPI.COMM_WORLD, rank=0, gdim=dimension).mesh
    finally:
        gmsh.finalize()


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
@pytest.mark.parametrize("family", ["P", "DG"])
@pytest.mark.parametrize("part", [(2, 2), (2, 3), (2, 3, True), (3, 2), (3, 3)], ids=str)
def test_the_field_is_read_back_at_the_nodes_of_the_mesh(part, family, suffix, tmp_path):
    msh = round_part(*part)
    function = fem.Function(fem.functionspace(msh, (family, part[1])))
    function.interpolate(linear)
    solution_of(function).write(tmp_path / f"u{suffix}", [0, 1])
    steps = read_back(tmp_path / f"u{suffix}")
    assert_matches(steps, {"u": linear}, [0, 1])
    nodes = steps[0].fields["u"][0]
    assert np.linalg.norm(nodes[:, None] - msh.geometry.x, axis=2).min(axis=1).max() < 1e-12


def write_mixed(msh, path):
    """The position as a vector, and the x of its centre as a value for each cell."""
    cell, size = msh.basix_cell(), msh.geometry.dim
    parts = [basix.ufl.element("P", cell, 3, shape=(size,)), basix.ufl.element("DG", cell, 0)]
    function = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    function.sub(0).interpolate(lambda x: x[:size])
    function.sub(1).interpolate(lambda x: x[0])
    function.x.scatter_forward()
    solution_of(function).write(path, [0])


def check_mixed(path, volume):
    fields = read_back(path)[0].fields
    assert np.allclose(*fields["u_0"], atol=1e-12)
    centres, values = fields["u_1"]
    assert np.corrcoef(centres[:, 0], values[:, 0])[0, 1] > 0.9
    grid = pyvista.read(path)[0].compute_cell_sizes()
    assert abs(grid["Area"] + grid["Volume"]).sum() == pytest.approx(volume, rel=0.04)


@pytest.mark.parametrize("part", [(2, 3), (2, 3, True), (3, 3)], ids=str)
def test_straight_cells_fill_the_part(part, tmp_path):
    write_mixed(round_part(*part), tmp_path / "u.xdmf")
    check_mixed(tmp_path / "u.xdmf", np.pi * (part[0] + 1) / 3)


@pytest.mark.mpiexec
@pytest.mark.slow
def test_on_two_ranks(tmp_path):
    run_on_ranks(2, __name__, tmp_path / "u.xdmf")
    check_mixed(tmp_path / "u.xdmf", np.pi)


if __name__ == "__main__":
    write_mixed(round_part(2, 3), Path(sys.argv[1]))
