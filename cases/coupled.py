"""Problems on several spaces, and a plain DOLFINx loop for them that shares no code with ours."""

from dataclasses import dataclass, field

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import grad, inner

import dolfinx_ddvs as ddvs

SIGMA, ROOM = 5.670374419e-8, 293.15
LEFT, JOINT, RIGHT = 1, 2, 3
SIDE = 0.02


def everything(msh, dim):
    msh.topology.create_entities(dim)
    numbering = msh.topology.index_map(dim)
    return np.arange(numbering.size_local + numbering.num_ghosts, dtype=np.int32)


def slab(comm=MPI.COMM_SELF, cells=(8, 4), cell_type=None):
    """A square or a cube with its two halves as cell tags, and the three planes as facet tags."""
    dim, ghosts = len(cells), mesh.GhostMode.shared_facet
    make = {2: mesh.create_rectangle, 3: mesh.create_box}[dim]
    kind = cell_type or {2: mesh.CellType.triangle, 3: mesh.CellType.tetrahedron}[dim]
    msh = make(comm, [[0] * dim, [SIDE] * dim], cells, kind, ghost_mode=ghosts)
    x = mesh.compute_midpoints(msh, dim, own := everything(msh, dim))[:, 0]
    halves = mesh.meshtags(msh, dim, own, np.where(x < SIDE / 2, 1, 2).astype(np.int32))
    facets = everything(msh, dim - 1)
    msh.topology.create_connectivity(dim - 1, dim)
    place = 2 * mesh.compute_midpoints(msh, dim - 1, facets)[:, 0] / SIDE
    kept = np.isclose(place, place.round())
    planes = mesh.meshtags(msh, dim - 1, facets[kept], 1 + place[kept].round().astype(np.int32))
    return msh, halves, planes


def left_first(msh, halves, planes):
    """The joint's entities for a measure, with the cell of the left half on the "+" side."""
    facets = planes.find(JOINT)
    owned = facets[facets < msh.topology.index_map(planes.dim).size_local]
    found = fem.compute_integration_domains(fem.IntegralType.interior_facet, msh.topology, owned)
    found = np.reshape(found, (-1, 4))
    turned = np.where(halves.values[found[:, :1]] == 1, found, np.roll(found, 2, axis=1))
    return [(JOINT, turned.ravel())]


@dataclass
class Coupled:
    """``capacity(rates) + residual(fields) = 0``, where both are functions that give forms.

    ``outputs`` does so too, and ``symbols`` are the Parameters and Inputs.
    """

    spaces: list
    residual: object
    capacity: object
    symbols: list
    u0: list
    t_end: float
    outputs: object
    options: dict = field(default_factory=dict)

    @property
    def whole(self):
        return ufl.MixedFunctionSpace(*self.spaces)

    def problem(self, linear=True, **more):
        w, v = ufl.TrialFunctions(self.whole), ufl.TestFunctions(self.whole)
        given = {"m": self.capacity(w, v), "t_end": self.t_end, "u0": self.u0} | self.options | more
        if linear:
            a, L = self.residual(w, v)
            return ddvs.Problem(a, L, **{"outputs": self.outputs(v)} | given)
        u = [fem.Function(each) for each in self.spaces]
        a, L = self.residual(u, v)
        return ddvs.NonlinearProblem(a - L, u, **{"outputs": self.outputs(u)} | given)

    def loop(self, values, steps=120):
        """The fields and the outputs at ``t_end``: backward Euler, extrapolated to second order."""
        for each in self.symbols:
            each.value = values[each.name]
        coarse, fine = self._euler(steps), self._euler(2 * steps)
        return [
            [2 * b - a for a, b in zip(*pair, strict=True)]
            for pair in zip(coarse, fine, strict=True)
        ]

    def _euler(self, steps):
        maps, v = self.options.get("entity_maps"), ufl.TestFunctions(self.whole)
        u, old = ([fem.Function(each) for each in self.spaces] for _ in range(2))
        for each, start in zip(u, self.u0, strict=True):
            each.x.array[:] = start
        dt = fem.Constant(self.spaces[0].mesh, u[0].x.array.dtype.type(self.t_end / steps))
        a, L = self.residual(u, v)
        F = self.capacity([(x - y) / dt for x, y in zip(u, old, strict=True)], v) + a - L
        options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_rtol": 1e-12}
        options |= {"ksp_type": "preonly", "snes_error_if_not_converged": True}
        rows = ufl.extract_blocks(F)
        solver = petsc.NonlinearProblem(
            rows,
            u,
            bcs=self.options.get("bcs", []),
            entity_maps=maps,
            petsc_options_prefix="plain",
            petsc_options=options,
        )
        for _ in range(steps):
            for x, y in zip(u, old, strict=True):
                y.x.array[:] = x.x.array
            solver.solve()
        forms = [fem.form(each, entity_maps=maps) for each in self.outputs(u).values()]
        comm = self.spaces[0].mesh.comm
        return [x.x.array.real.copy() for x in u], [
            comm.allreduce(fem.assemble_scalar(x)).real for x in forms
        ]


def contact(comm=MPI.COMM_SELF, cells=(8, 4), radiates=False, ordered=True):
    """Copper and steel on two submeshes, heated on the left and held on the right."""
    msh, halves, planes = slab(comm, cells)
    subs = [mesh.create_submesh(msh, halves.dim, halves.find(tag))[:2] for tag in (1, 2)]
    spaces = [fem.functionspace(subs[k][0], ("P", k + 1)) for k in range(2)]
    dx, ds = (
        ufl.Measure(*each[:2], subdomain_data=each[2])
        for each in (("dx", msh, halves), ("ds", msh, planes))
    )
    dS = ufl.Measure(
        "dS", msh, subdomain_data=left_first(msh, halves, planes) if ordered else planes
    )
    k, h = ddvs.Parameter(msh, "k", 15, 50), ddvs.Parameter(msh, "h", 50, 500)
    q, y = ddvs.Input(msh, "q", 0, 2e5), ufl.SpatialCoordinate(msh)[1] / SIDE
    wall = fem.locate_dofs_geometrical(spaces[1], lambda x: np.isclose(x[0], SIDE))
    held = fem.Function(spaces[1])
    held.x.array[:] = ROOM

    def across(u):
        hot, cold = u[0]("+"), u[1]("-")
        return h * (hot - cold) + (0.8 * SIGMA * (hot**4 - cold**4) if radiates else 0)

    def residual(u, v):
        a = 400 * inner(grad(u[0]), grad(v[0])) * dx(1) + k * inner(grad(u[1]), grad(v[1])) * dx(2)
        a += inner(across(u), v[0]("+") - v[1]("-")) * dS(JOINT)
        return a, inner(2 * q * y, v[0]) * ds(LEFT)

    def capacity(w, v):
        return 3.4e6 * inner(w[0], v[0]) * dx(1) + 3.9e6 * inner(w[1], v[1]) * dx(2)

    def outputs(u):
        area = SIDE ** (halves.dim - 1)
        return {"face": u[0] / area * ds(LEFT), "flux": across(u) / area * dS(JOINT)}

    options = {"entity_maps": [each[1] for each in subs], "subdomains": halves}
    options["bcs"] = [fem.dirichletbc(held, wall)]
    return Coupled(spaces, residual, capacity, [k, h, q], [ROOM, ROOM], 120.0, outputs, options)


def reservoir(comm=MPI.COMM_SELF, cells=(4, 4), saturates=False):
    """Hydrogen that a metal takes up from a layer on one face."""
    msh, _, planes = slab(comm, cells)
    face, link = mesh.create_submesh(msh, planes.dim, planes.find(LEFT))[:2]
    spaces = [fem.functionspace(each, ("P", 2)) for each in (msh, face)]
    dx, ds = ufl.dx(msh), ufl.Measure("ds", msh, subdomain_data=planes)(LEFT)
    d, rate = ddvs.Parameter(msh, "d", 1e-7, 1e-6), ddvs.Parameter(msh, "rate", 1e-3, 1e-2)
    gas, x = ddvs.Input(msh, "gas", 0, 1e-4), ufl.SpatialCoordinate(msh)

    def residual(u, v):
        uptake = rate * (u[1] * (1 - u[0] / 2 if saturates else 1) - 0.01 * u[0])
        a = d * inner(grad(u[0]), grad(v[0])) * dx + inner(uptake, v[1] - v[0]) * ds
        return a, inner(gas * (x[1] + 2 * x[len(x) - 1]) / SIDE, v[1]) * ds

    def capacity(w, v):
        return inner(w[0], v[0]) * dx + inner(w[1], v[1]) * ds

    def outputs(u):
        return {"bulk": u[0] * dx, "layer": u[1] * ds}

    return Coupled(
        spaces, residual, capacity, [d, rate, gas], [0, 0], 400.0, outputs, {"entity_maps": [link]}
    )


def bath(comm=MPI.COMM_SELF, cells=(6, 6), radiates=False):
    """Hot steel that is quenched in oil, which has one temperature and a cooler."""
    msh, halves, _ = slab(comm, cells)
    real = basix.ufl.real_element(msh.basix_cell())
    spaces = [fem.functionspace(msh, ("P", 1)), fem.functionspace(msh, real)]
    dx, ds, volume = ufl.dx(msh), ufl.ds(msh), SIDE ** len(cells)
    h, cooler = ddvs.Parameter(msh, "h", 200, 2000), ddvs.Input(msh, "cooler", 0, 1e6)

    def residual(u, v):
        loss = h * (u[0] - u[1]) + (SIGMA * (u[0] ** 4 - u[1] ** 4) if radiates else 0)
        a = 30 * inner(grad(u[0]), grad(v[0])) * dx + inner(loss, v[0] - v[1]) * ds
        return a, -inner(cooler, v[1]) * dx

    def capacity(w, v):
        return 3.9e6 * inner(w[0], v[0]) * dx + 2e7 * inner(w[1], v[1]) * dx

    def outputs(u):
        return {"oil": u[1] / volume * dx, "heat": (3.9e6 * u[0] + 2e7 * u[1]) * dx}

    return Coupled(
        spaces,
        residual,
        capacity,
        [h, cooler],
        [900.0, ROOM],
        30.0,
        outputs,
        {"subdomains": halves},
    )
