"""Solutions with a known formula, ``(1 + t) f(x)``, for tests of files and pictures."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh

from dolfinx_ddvs.fields.functions import Fields
from dolfinx_ddvs.online.beyond.setting import Setting
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.solution import Solution
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.system.basis import Basis


class Growing:
    """A reduced system, and its trajectories, whose one coordinate is ``1 + t``."""

    def __init__(self):
        self.asked = []

    def solve(self, points, inputs):
        return self

    def at(self, t):
        return self.coordinates(np.array([t]))[0, :, 0]

    def coordinates(self, times):
        self.asked.append(len(times))
        return 1 + times[None, None, :]


def linear(x):
    return 1 + x[0] + 2 * x[1] - x[2]


def quadratic(x):
    return x[0] * (1 - x[0]) + x[1] ** 2 + x[2]


def cubic(x):
    return x[0] ** 3 - x[0] * x[1] ** 2 + x[2]


def swirl(x):
    return np.array([1 - x[1], x[0]])


def strain(x):
    return np.array([x[0], x[1], x[1], 1 + x[0]])


def make_mesh(cell, n=4, comm=MPI.COMM_WORLD, **options):
    kind = getattr(mesh.CellType, cell)
    if cell == "interval":
        return mesh.create_unit_interval(comm, n, **options)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, kind, **options)
    return mesh.create_unit_cube(comm, n, n, n, kind, **options)


def halves(msh):
    """Each cell's subdomain: 0 left of x = 0.5 and 1 right of it."""
    cells = msh.topology.index_map(msh.topology.dim)
    every = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    return (mesh.compute_midpoints(msh, msh.topology.dim, every)[:, 0] > 0.5).astype(np.int32)


def solution_of(function, t_end=2.0):
    V = function.function_space
    fields = Fields(V, Basis.dense(function.x.array.real[:, None].copy()), halves(V.mesh))
    reduced = Reduced(ParameterSpace(()), (), t_end, Growing(), {})
    return Solution(Setting(reduced), fields, np.empty((1, 0)), {})


@dataclass
class Known:
    """A cell, and for each member of the field its element's family, degree, shape and formula."""

    cell: str
    members: list[tuple]

    @property
    def formulas(self):
        names = ["u"] if len(self.members) == 1 else [f"u_{i}" for i in range(len(self.members))]
        return {name: member[-1] for name, member in zip(names, self.members, strict=True)}

    def solution(self, n=4, t_end=2.0, **options):
        elements = [
            element(family, self.cell, degree, shape=shape, symmetry=shape == (2, 2) or None)
            for family, degree, shape, _ in self.members
        ]
        mixed = len(elements) > 1
        msh = make_mesh(self.cell, n, **options)
        f = fem.Function(fem.functionspace(msh, mixed_element(elements) if mixed else elements[0]))
        for index, formula in enumerate(self.formulas.values()):
            (f.sub(index) if mixed else f).interpolate(formula)
        f.x.scatter_forward()
        return solution_of(f, t_end)


KNOWN = {
    "scalar": Known("triangle", [("P", 1, None, linear)]),
    "vector": Known("quadrilateral", [("P", 1, (2,), swirl)]),
    "tensor": Known("triangle", [("P", 1, (2, 2), strain)]),
    "cubic": Known("triangle", [("P", 3, None, cubic)]),
    "dg": Known("triangle", [("DG", 2, None, quadratic)]),
    "mixed": Known("triangle", [("P", 2, (2,), swirl), ("P", 1, None, linear)]),
    "hdiv": Known("triangle", [("BDM", 1, None, swirl), ("DG", 1, None, linear)]),
    "interval": Known("interval", [("P", 2, None, quadratic)]),
    "tetrahedra": Known("tetrahedron", [("P", 1, None, linear)]),
    "hexahedra": Known("hexahedron", [("P", 2, None, quadratic)]),
}


def step(degree, cell="triangle", **options):
    """A discontinuous field that is 1 on the left half and 3 on the right."""
    V = fem.functionspace(make_mesh(cell, **options), ("DG", degree))
    f = fem.Function(V)
    f.x.array[V.dofmap.list] = 1 + 2 * halves(V.mesh)[:, None]
    return solution_of(f)
