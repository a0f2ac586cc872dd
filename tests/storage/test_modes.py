"""Saved modes follow their mesh through any numbering and partition; other spaces are refused.

The modes are random, and fields are compared by their values at fixed points. Run as a script,
this file is one job of the parallel test.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh

import dolfinx_ddvs as ddvs
from cases import examples
from dolfinx_ddvs.fields.functions import Fields
from dolfinx_ddvs.storage import cells, modes
from dolfinx_ddvs.system.basis import Basis, Block
from tests.support.ranks import run_on_ranks

CELLS = mesh.CellType


def element(cell, family, degree, **options):
    return basix.ufl.element(family, cell, degree, **options)


def mixed(*elements):
    return basix.ufl.mixed_element(elements)


SPACES = {
    "P1": element("triangle", "P", 1),
    "P4 on a line": element("interval", "P", 4),
    "P3 vector": element("tetrahedron", "P", 3, shape=(3,)),
    "P4": element("tetrahedron", "P", 4),
    "Q3": element("hexahedron", "Q", 3),
    "DG0": element("triangle", "DG", 0),
    "DG2": element("quadrilateral", "DG", 2),
    "modal DG": element("triangle", "DG", 2, lagrange_variant=basix.LagrangeVariant.legendre),
    "symmetric": element("triangle", "P", 2, shape=(2, 2), symmetry=True),
    "mini": basix.ufl.enriched_element(
        [element("triangle", "P", 1), element("triangle", "Bubble", 3)]
    ),
    "Taylor-Hood": mixed(element("triangle", "P", 3, shape=(2,)), element("triangle", "P", 2)),
    "Nedelec": element("tetrahedron", "N1curl", 2),
    "flux and value": mixed(element("triangle", "RT", 2), element("triangle", "P", 3)),
}


def box(cell, comm=MPI.COMM_SELF, n=3, **options):
    if cell == "interval":
        return mesh.create_unit_interval(comm, n, **options)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n + 1, CELLS[cell], **options)
    return mesh.create_unit_cube(comm, n, 2, 2, CELLS[cell], **options)


def shuffled(msh, turn):
    """The same cells with new node numbers, and if ``turn`` in a new order and orientation."""
    random, dim = np.random.default_rng(1), msh.geometry.dim
    nodes = msh.geometry.dofmaps[0][np.argsort(msh.topology.original_cell_index)]
    if turn:
        symmetries = {
            "quadrilateral": [[0, 1, 2, 3], [1, 3, 0, 2], [0, 2, 1, 3]],
            "hexahedron": [range(8), [1, 3, 0, 2, 5, 7, 4, 6], [0, 4, 1, 5, 2, 6, 3, 7]],
        }.get(msh.topology.cell_name(), [random.permutation(dim + 1) for _ in range(9)])
        nodes = np.array([row[random.choice(symmetries)] for row in random.permutation(nodes)])
    numbers = random.permutation(len(msh.geometry.x))
    return remesh(msh, numbers[nodes], msh.geometry.x[np.argsort(numbers), :dim])


def remesh(msh, nodes, points):
    domain = ufl.Mesh(msh.ufl_domain().ufl_coordinate_element())
    return mesh.create_mesh(MPI.COMM_SELF, nodes.astype(np.int64), domain, points)


def halves(msh):
    local = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
    return (mesh.compute_midpoints(msh, msh.topology.dim, local)[:, 0] > 0.41).astype(np.int32)


def random_model(V, reduced):
    """Two blocks of random modes, one on the first half of the mesh and one on the rest."""
    u = fem.Function(V)

    def shared(values):
        u.x.array[:] = values
        u.x.scatter_forward()
        return u.x.array.real.copy()

    random, size = np.random.default_rng(V.mesh.comm.rank), len(u.x.array)
    values = np.column_stack([shared(random.normal(size=size)) for _ in range(3)])
    first = np.zeros((size // V.dofmap.bs, V.dofmap.bs))
    first[V.dofmap.list[halves(V.mesh) == 0]] = 1
    first = shared(first.ravel()) > 0
    blocks = [
        Block(np.flatnonzero(rows), np.array(columns), values[rows][:, columns])
        for rows, columns in ((first, [0, 1]), (~first, [1, 2]))
    ]
    basis = Basis(size, reduced.rom.size, tuple(blocks))
    return ddvs.Model(reduced, Fields(V, basis, halves(V.mesh)))


def probe(model):
    """One field of the model at fixed points, the same on all ranks."""
    fields = model._fields
    msh, u = fields.space.mesh, fields.function(np.arange(1.0, fields.basis.size + 1))
    assert np.array_equal(fields.cell_parts, halves(msh))
    before = u.x.array.copy()
    u.x.scatter_forward()
    assert np.allclose(u.x.array, before)
    points = np.random.default_rng(0).random((150, 3)) * (np.arange(3) < msh.geometry.dim)
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, msh.topology.dim), points)
    holders = geometry.compute_colliding_cells(msh, near, points)
    here = np.flatnonzero(np.diff(holders.offsets))
    mixed_parts = u.ufl_element().is_mixed and [u.sub(i) for i in range(2)]
    found = {
        int(i): np.hstack(
            [f.eval(points[i], holders.links(i)[:1]).real for f in mixed_parts or [u]]
        )
        for i in here
    }
    if msh.comm.size > 1:
        found = {i: value for each in msh.comm.allgather(found) for i, value in each.items()}
    return np.array([found[i] for i in range(len(points))])


@pytest.fixture(scope="module")
def online(tmp_path_factory):
    """A file with the online part of some model: these tests supply the modes."""
    path = tmp_path_factory.mktemp("online") / "online.ddvs"
    ddvs.reduce(examples.disc(6).problem(), 1e-2).save(path, fields=False)
    return path


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(cells, "CHUNK_ENTRIES", 300)
    monkeypatch.setattr(modes, "CHUNK_ENTRIES", 300)


@pytest.mark.parametrize("name", SPACES)
def test_fields_survive_any_numbering_of_the_mesh(name, online, tmp_path):
    msh = box(SPACES[name].cell_type.name)
    model = random_model(fem.functionspace(msh, SPACES[name]), ddvs.load(online)._reduced)
    model.save(tmp_path / "m")
    for again in (msh, shuffled(msh, turn=False), shuffled(msh, turn=True)):
        loaded = ddvs.load(tmp_path / "m", fem.functionspace(again, SPACES[name]))
        assert np.allclose(probe(loaded), probe(model), rtol=1e-9, atol=1e-9)


def changed(change):
    msh = box("triangle")
    change(msh.geometry.x)
    return msh


def slit():
    """Two meshes with the cells of `box`, in each of which another node is doubled."""
    msh = box("triangle")
    nodes, points = msh.geometry.dofmaps[0].copy(), msh.geometry.x[:, :2]

    def cut(cell):
        apart = nodes.copy()
        apart[cell, 1] = len(points)
        return remesh(msh, apart, np.vstack([points, points[nodes[cell, 1]]]))

    return cut(8), cut(15)


@pytest.mark.parametrize(
    ("msh", "kind", "message"),
    [
        (lambda: box("triangle", n=4), ("P", 3), "number of cells is 40, but was 24"),
        (lambda: box("quadrilateral", n=6), ("P", 3), "cell type is quadrilateral"),
        (lambda: box("triangle"), ("P", 2), "element is Lagrange of degree 2, but was .* degree 3"),
        (lambda: box("triangle"), ("DG", 3), "element is discontinuous"),
        (lambda: box("triangle"), ("P", 3, (2,)), r"shape \(2,\)"),
        (
            lambda: box("triangle"),
            element("triangle", "P", 3, lagrange_variant=basix.LagrangeVariant.equispaced),
            "equispaced",
        ),
        (lambda: box("triangle", diagonal=mesh.DiagonalType.left), ("P", 3), "coordinates differ"),
        (lambda: changed(lambda x: np.multiply(x, 2, out=x)), ("P", 3), "coordinates differ"),
        (lambda: changed(lambda x: np.add.at(x, (7, 0), 1e-6)), ("P", 3), "coordinates differ"),
    ],
)
def test_another_space_is_refused_with_the_difference(msh, kind, message, online, tmp_path):
    V = fem.functionspace(box("triangle"), ("P", 3))
    random_model(V, ddvs.load(online)._reduced).save(tmp_path / "m")
    with pytest.raises(ddvs.ModelFileError, match=message):
        ddvs.load(tmp_path / "m", fem.functionspace(msh(), kind))


def test_the_same_cells_joined_differently_are_refused(online, tmp_path):
    first, second = (fem.functionspace(msh, ("P", 1)) for msh in slit())
    random_model(first, ddvs.load(online)._reduced).save(tmp_path / "m")
    with pytest.raises(ddvs.ModelFileError, match="joined to each other differently"):
        ddvs.load(tmp_path / "m", second)


def distributed(comm):
    """Spaces on meshes of many kinds, the last with a rank that has no cell."""
    for name, each in SPACES.items():
        ghosts = mesh.GhostMode.none if comm.size == 2 else mesh.GhostMode.shared_facet
        yield name, fem.functionspace(box(each.cell_type.name, comm, 5, ghost_mode=ghosts), each)
    coarse = box("triangle", comm)
    coarse.topology.create_entities(1)
    yield "refined", fem.functionspace(mesh.refine(coarse)[0], ("P", 3))
    yield "tiny", fem.functionspace(mesh.create_unit_interval(comm, 2), ("P", 2))


def job(comm, folder, online):
    """Check all that other jobs saved, then save for the later ones."""
    for name, V in distributed(comm):
        for path in sorted(folder.glob(f"{name}.*.ddvs")):
            expected = np.load(path.with_suffix(".npy"))
            assert np.allclose(probe(ddvs.load(path, V)), expected, rtol=1e-9, atol=1e-9), path
        model = random_model(V, ddvs.load(online)._reduced)
        values = probe(model)
        model.save(folder / f"{name}.{comm.size}.ddvs")
        if comm.rank == 0:
            np.save(folder / f"{name}.{comm.size}.npy", values)
    # A fault that one rank alone can see reaches them all.
    with pytest.raises(OSError, match="online"):
        model.save(online / "below a file")
    V = fem.functionspace(box("triangle", comm, 5), ("P", 1))
    V.mesh.geometry.x[:1] += 0.01 * (comm.rank == comm.size - 1)
    with pytest.raises(ddvs.ModelFileError, match="coordinates differ"):
        ddvs.load(folder / f"P1.{comm.size}.ddvs", V)


@pytest.mark.mpiexec
@pytest.mark.slow
def test_fields_move_between_numbers_of_ranks(online, tmp_path):
    for ranks in (3, 2):
        run_on_ranks(ranks, __name__, tmp_path, online)
    job(MPI.COMM_SELF, tmp_path, online)
    assert len(list(tmp_path.glob("*.ddvs"))) == 3 * (len(SPACES) + 2)


if __name__ == "__main__":
    modes.CHUNK_ENTRIES = 2000
    job(MPI.COMM_WORLD, *map(Path, sys.argv[1:]))
