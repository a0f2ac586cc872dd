"""The problems that several test files use."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs
from cases.reference import Case


def tag_cells(msh, marker):
    """Cell tags from a function of the midpoints ``(3, cells)``."""
    dim = msh.topology.dim
    index_map = msh.topology.index_map(dim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = marker(mesh.compute_midpoints(msh, dim, cells).T)
    return mesh.meshtags(msh, dim, cells, np.asarray(values, np.int32))


def facets_where(msh, marker):
    return mesh.locate_entities_boundary(msh, msh.topology.dim - 1, marker)


def dofs_where(V, marker=lambda x: np.full(x.shape[1], True)):
    msh = V.mesh
    return fem.locate_dofs_topological(V, msh.topology.dim - 1, facets_where(msh, marker))


def ds_where(msh, marker):
    facets = np.sort(facets_where(msh, marker))
    tags = mesh.meshtags(msh, msh.topology.dim - 1, facets, np.ones(len(facets), np.int32))
    return ufl.Measure("ds", domain=msh, subdomain_data=tags)(1)


def zero_on(V, *marker):
    return fem.dirichletbc(default_scalar_type(0), dofs_where(V, *marker), V)


class Setting:
    """A mesh with tags, a space and the usual UFL names."""

    def __init__(self, msh, marker=lambda x: 1 + (x[0] > 0.5), element=("Lagrange", 1)):
        self.msh, self.tags = msh, tag_cells(msh, marker)
        self.V = fem.functionspace(msh, element)
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.dx = ufl.Measure("dx", domain=msh, subdomain_data=self.tags)
        self.x, self.t = ufl.SpatialCoordinate(msh), ddvs.Time(msh)
        self.diffusion, self.product = inner(grad(self.u), grad(self.v)), inner(self.u, self.v)
        self.symbols = {}

    def parameter(self, name, low, high, **options):
        self.symbols[name] = ddvs.Parameter(self.msh, name, low, high, **options)
        return self.symbols[name]

    def input(self, name):
        self.symbols[name] = ddvs.Input(self.msh, name)
        return self.symbols[name]

    def load(self, f):
        return inner(f, self.v)

    def case(self, a, L, **options):
        defaults = {"t": self.t, "tags": self.tags}
        if not self.v.ufl_shape:
            defaults["outputs"] = {"heat": ufl.conj(self.v) * self.dx}
        return Case(self.V, a, L, self.symbols, **defaults | options)


def square(n, comm=MPI.COMM_WORLD, **options):
    return Setting(mesh.create_unit_square(comm, n, n), **options)


def heat(n=50, comm=MPI.COMM_WORLD):
    """The paper's Example 1."""
    s = square(n, comm)
    c = {1: s.parameter("xi1", 1, 2), 2: 2 * s.parameter("xi2", 1, 2)}
    t, shape = s.t, ufl.sin(np.pi * s.x[0]) * ufl.sin(np.pi * s.x[1])
    f = {j: ((1 - t**2) / (np.pi * (1 + t**2) ** 2) + 2 * np.pi * t / (1 + t**2) * c[j]) for j in c}
    a = sum(c[j] * s.diffusion * s.dx(j) for j in c)
    return s.case(a, sum(s.load(f[j] * shape) * s.dx(j) for j in c), bcs=[zero_on(s.V)])


def reaction(n=20, comm=MPI.COMM_WORLD):
    """The paper's Example 2."""
    s = square(n, comm)
    xi = [s.parameter(f"xi{j}", 1, 2) for j in (1, 2, 3, 4)]
    a = (100 * xi[0] * s.diffusion + xi[2] * s.product) * s.dx(1)
    a += (10 * xi[1] * s.diffusion + 0.1 * xi[3] * s.product) * s.dx(2)
    f = ufl.exp(-(s.t**2)) * ufl.exp(5 * (s.x[0] + s.x[1]) ** 2)
    return s.case(a, s.load(f) * s.dx, bcs=[zero_on(s.V)])


def no_diffusion(n=20, comm=MPI.COMM_WORLD):
    """The paper's Example 3."""
    s = square(n, comm)
    xi1, xi2 = s.parameter("xi1", 3, 4), s.parameter("xi2", 3, 4)
    a = 100 * xi2 * s.product * s.dx(1) + 10 * xi1 * s.diffusion * s.dx(2)
    f = (1 - s.t**2) / (1 + s.t**2) ** 2 * ufl.exp(5 * (s.x[0] + s.x[1]) ** 2)
    return s.case(a, s.load(f) * s.dx, bcs=[zero_on(s.V)])


def disc(n=20, comm=MPI.COMM_WORLD, low=0.1, high=10.0):
    """A disc of another conductivity in a square, heated through the left side."""
    s = square(n, comm, marker=lambda x: 1 + (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3))
    a = s.diffusion * s.dx(1) + s.parameter("k", low, high, log=True) * s.diffusion * s.dx(2)
    L = s.load(1.0) * ds_where(s.msh, lambda x: np.isclose(x[0], 0))
    return s.case(a, L, bcs=[zero_on(s.V, lambda x: np.isclose(x[0], 1))])


def checkerboard(side, n, comm=MPI.COMM_WORLD, dim=2):
    """A setting with ``side ** dim`` blocks, and a diffusion form with a conductivity for each."""
    msh = mesh.create_unit_square(comm, n, n) if dim == 2 else mesh.create_unit_cube(comm, n, n, n)
    s = Setting(msh, lambda x: sum(np.floor(side * x[i]) * side**i for i in range(dim)))
    terms = [
        s.parameter(f"k{j}", 0.1, 10, log=True) * s.diffusion * s.dx(j) for j in range(side**dim)
    ]
    return s, ufl.Form([integral for term in terms for integral in term.integrals()])


def blocks(side=3, n=18, comm=MPI.COMM_WORLD, dim=2, **options):
    """Blocks with conductivities in [0.1, 10] and a constant source."""
    s, a = checkerboard(side, n, comm, dim)
    return s.case(a, s.load(1.0) * s.dx, bcs=[zero_on(s.V)], **options)


def elastic_block(n=42, comm=MPI.COMM_WORLD):
    """Nine blocks, eight with their own Young's modulus, under three tractions. Steady."""
    s = square(
        n,
        comm,
        marker=lambda x: np.floor(3 * x[0]) + 3 * np.floor(3 * x[1]),
        element=("Lagrange", 1, (2,)),
    )
    strain, test = ufl.sym(grad(s.u)), ufl.sym(grad(s.v))
    elasticity = inner(0.77 * strain + 0.58 * ufl.tr(strain) * ufl.Identity(2), test)
    a = sum(s.parameter(f"E{j}", 1, 100) * elasticity * s.dx(j) for j in range(8))
    a += elasticity * s.dx(8)
    right = np.sort(facets_where(s.msh, lambda x: x[0] > 1 - 1e-9))
    thirds = np.floor(3 * mesh.compute_midpoints(s.msh, 1, right)[:, 1]).astype(np.int32)
    ds = ufl.Measure("ds", domain=s.msh, subdomain_data=mesh.meshtags(s.msh, 1, right, thirds))
    L = sum(s.parameter(f"f{j}", -1, 1) * ufl.conj(s.v[0]) * ds(j) for j in range(3))
    clamped = dofs_where(s.V, lambda x: x[0] < 1e-9)
    bcs = [fem.dirichletbc(np.zeros(2, default_scalar_type), clamped, s.V)]
    return s.case(a, L, t_end=None, bcs=bcs)
