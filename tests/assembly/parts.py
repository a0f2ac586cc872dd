"""Small parts whose assemblies have closed forms."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs


def sides(msh, where):
    """The boundary measure, on which the k-th of the functions ``where`` has the tag k."""
    dim = msh.topology.dim - 1
    found = [mesh.locate_entities_boundary(msh, dim, each) for each in where]
    facets, tags = np.concatenate(found), np.repeat(np.arange(len(found)), [*map(len, found)])
    order = facets.argsort()
    marked = mesh.meshtags(msh, dim, facets[order], tags[order].astype(np.int32))
    return ufl.Measure("ds", msh, subdomain_data=marked)


def block(size, cells, cell=None, degree=1, k=2.0, family="P", source=None, held=None, **options):
    """A box with the ports left and right along x. ``held`` gives the value on the left."""
    if len(size) == 1:
        msh = mesh.create_interval(MPI.COMM_SELF, cells[0], [0, size[0]])
    else:
        make = mesh.create_rectangle if len(size) == 2 else mesh.create_box
        msh = make(MPI.COMM_SELF, [np.zeros(len(size)), size], cells, mesh.CellType[cell])
    ends = [lambda x: x[0] < 1e-9, lambda x: x[0] > size[0] - 1e-9]
    ds, V = sides(msh, ends), fem.functionspace(msh, (family, degree))
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(msh)
    if held is not None:
        dofs = fem.locate_dofs_geometrical(V, ends[0])
        options["bcs"] = [ddvs.dirichletbc(held(msh), dofs, V)]
    outputs = {"heat": inner(1.0, v) * dx, "hot": ddvs.Peak()}
    outputs |= {name: inner(1 / np.prod(size[1:]), v) * ds(j) for j, name in enumerate("lr")}
    a = (k(msh) if callable(k) else k) * inner(grad(u), grad(v)) * dx
    L = None if source is None else inner(source(msh), v) * dx
    return ddvs.Problem(a, L, outputs=outputs, ports={"left": ds(0), "right": ds(1)}, **options)


def ring(radii, around, order=1, twist=0.0):
    """A steady annulus of conductivity 1, with the ports inner and outer."""
    across = 3
    r, angle = np.meshgrid(
        np.linspace(*radii, order * across + 1),
        twist + 2 * np.pi * np.arange(order * around) / (order * around),
        indexing="ij",
    )
    element = basix.ufl.element("P", "quadrilateral", order, shape=(2,))
    steps = np.rint(order * element.basix_element.points).astype(int)
    i, j = (order * each.reshape(-1, 1) for each in np.indices((across, around)))
    cells = (i + steps[:, 0]) * r.shape[1] + (j + steps[:, 1]) % r.shape[1]
    x = np.column_stack([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()])
    msh = mesh.create_mesh(MPI.COMM_SELF, cells.astype(np.int64), element, x)
    ds = sides(msh, [lambda x, r=r: np.isclose(np.hypot(x[0], x[1]), r) for r in radii])
    V = fem.functionspace(msh, ("P", order))
    a = inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * ufl.dx
    return ddvs.Problem(a, None, ports={"inner": ds(0), "outer": ds(1)})


def any_mesh():
    return mesh.create_unit_interval(MPI.COMM_SELF, 1)


def corner(model, seed):
    random = np.random.default_rng(seed)
    return {name: ends[random.integers(2)] for name, ends in model.parameters.items()}
