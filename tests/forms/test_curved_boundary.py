"""Probes on a circle, a cylinder and a sphere's surface, between the nodes of the mesh."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddvs as ddvs

RADIUS = 2e-3


def rounded(square):
    """Points of [0, 1]^2, or of a box over it, moved into a disc."""
    x = 2 * square[:, :2] - 1
    disc = x * np.sqrt(1 - x[:, ::-1] ** 2 / 2)
    return RADIUS * np.hstack([disc, square[:, 2:]])


def disc(cell, degree=1, comm=MPI.COMM_WORLD):
    kind = getattr(mesh.CellType, cell)
    if cell in ("tetrahedron", "hexahedron"):
        msh = mesh.create_unit_cube(comm, 6, 6, 2, kind)
    else:
        msh = mesh.create_unit_square(comm, 6, 6, kind)
    if degree > 1:
        V = fem.functionspace(msh, ("P", degree))
        shape = ufl.Mesh(basix.ufl.element("P", cell, degree, shape=(2,)))
        msh = mesh.create_mesh(comm, V.dofmap.list, shape, V.tabulate_dof_coordinates()[:, :2])
    msh.geometry.x[:] = rounded(msh.geometry.x)
    return msh


def probed(msh, point):
    """The value of ``x + 2 y`` in units of the radius."""
    f = fem.Function(fem.functionspace(msh, ("P", msh.geometry.cmaps[0].degree)))
    f.interpolate(lambda x: (x[0] + 2 * x[1]) / RADIUS)
    u, v = ufl.TrialFunction(f.function_space), ufl.TestFunction(f.function_space)
    a, L = (ufl.inner(each, v) * ufl.dx for each in (u, f))
    return ddvs.Problem(a, L, outputs={"it": ddvs.Probe(point)}).solve({}).output("it")


@pytest.mark.parametrize(
    ("cell", "degree", "error"),
    [
        ("triangle", 1, 0.03),
        ("triangle", 2, 2e-3),
        ("tetrahedron", 1, 0.03),
        ("hexahedron", 1, 0.03),
    ],
)
def test_a_point_of_the_true_boundary_is_taken_and_one_beyond_is_not(cell, degree, error):
    msh = disc(cell, degree)
    height = 0.3 * (msh.topology.dim == 3)
    for angle in np.random.default_rng(0).uniform(0, 2 * np.pi, 12):
        point = np.array([np.cos(angle), np.sin(angle), height])
        assert probed(msh, RADIUS * point) == pytest.approx(point[0] + 2 * point[1], abs=error)
        with pytest.raises(ddvs.FormError, match="outside the mesh"):
            probed(msh, RADIUS * point * [1.07, 1.07, 1])
    with pytest.raises(ddvs.FormError, match="outside the mesh"):
        probed(msh, RADIUS * np.array([0.1, 0.2, 1.01]))


def test_a_point_of_a_curved_surface_mesh():
    cylinder = disc("tetrahedron")
    cylinder.topology.create_connectivity(2, 3)
    skin = mesh.create_submesh(cylinder, 2, mesh.exterior_facet_indices(cylinder.topology))[0]
    point = np.array([np.cos(0.1), np.sin(0.1), 0.3])
    assert probed(skin, RADIUS * point) == pytest.approx(point[0] + 2 * point[1], abs=0.03)
    with pytest.raises(ddvs.FormError, match="outside the mesh"):
        probed(skin, RADIUS * point * 0.9)
