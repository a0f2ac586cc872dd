"""Parts whose dimensions vary, in SI units. Plain DOLFINx solves them on the moved mesh."""

import contextlib
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs
from cases import parts
from cases.reference import Case

AIR = 293.15


@contextlib.contextmanager
def moved(case, values, msh=None):
    """While it lasts, the case's own mesh has the shape at ``values``."""
    x = (msh or case.V.mesh).geometry.x
    before, x[:] = x.copy(), case.shape.coordinates(values)
    try:
        yield
    finally:
        x[:] = before


def facets_of(msh):
    """All facets, their middles, the axis along which each is flat, and which are exterior."""
    dim = msh.topology.dim - 1
    msh.topology.create_connectivity(dim, dim + 1)
    own = msh.topology.index_map(dim)
    facets = np.arange(own.size_local + own.num_ghosts, dtype=np.int32)
    x = msh.geometry.x[mesh.entities_to_geometry(msh, dim, facets)][:, :, : dim + 1]
    outer = np.isin(facets, mesh.exterior_facet_indices(msh.topology))
    return facets, x.mean(axis=1).T, np.ptp(x, axis=1).argmin(axis=1), outer


def heat_sink(n=4, fins=5, built=None):
    """Aluminium fins, 2 mm by 25 mm, on a base of 5 mm that is heated in its middle.

    The height, the base, and the fins' thickness at the root and at the tip vary. The mesh has
    ``n`` cells through a fin. If it is ``built`` at some values of those, it has no shape.
    """
    pitch, length, counts = 12e-3, 60e-3, np.array([3 * fins * n, 5 * n, 6 * n])
    block = mesh.create_box(
        MPI.COMM_SELF, [[0, 0, 0], counts / n], counts, mesh.CellType.hexahedron
    )
    i, _, k = mesh.compute_midpoints(block, 3, np.arange(counts.prod())).astype(int).T
    msh = mesh.create_submesh(block, 3, np.flatnonzero((k < 1) | (i % 3 == 1)).astype(np.int32))[0]
    facets, (i, j, k), axis, outer = facets_of(msh)
    under = (axis == 2) & (k < 1e-9)
    faces = {
        "heater": under & (abs(i - 1.5 * fins) < 1.5) & (abs(j - 2.5) < 1.5),
        "under": under,
        "tips": (axis == 2) & (k > 5.99),
        "gaps": axis == 2,
        "flanks": (axis == 0) & (k > 1),
        "sides": axis == 0,
        "ends": axis == 1,
    }
    tag = {name: index for index, name in enumerate(faces)}
    tags = mesh.meshtags(
        msh, 2, facets[outer], np.argmax([*faces.values()], axis=0)[outer].astype(np.int32)
    )
    x = msh.geometry.x
    x[:, 0] = pitch * (x[:, 0] // 3) + np.interp(x[:, 0] % 3, range(4), [0, 5e-3, 7e-3, pitch])
    x[:, 1], x[:, 2] = x[:, 1] * length / 5, np.interp(x[:, 2], [0, 1, 6], [0, 5e-3, 30e-3])

    if built is not None:
        up = np.clip((x[:, 2] - 5e-3) / 25e-3, 0, 1)
        wider = (built["root"] * (1 - up) + built["tip"] * up) / 2
        x[:, 0] += (
            wider
            * np.interp(x[:, 0] % pitch, [0, 5e-3, 7e-3, pitch], [0, -1, 1, 0])
            * np.minimum(x[:, 2] / 5e-3, 1)
        )
        x[:, 2] += built["base"] * np.minimum(x[:, 2] / 5e-3, 1) + built["taller"] * up
    ranges = {
        "taller": (-10e-3, 17.5e-3),
        "base": (-2e-3, 3e-3),
        "root": (-0.5e-3, 2e-3),
        "tip": (-1e-3, 1e-3),
    }
    p = {name: ddvs.Parameter(msh, name, *ends) for name, ends in ranges.items()}
    X = ufl.real(ufl.SpatialCoordinate(msh))
    up, outward = (X[2] - 5e-3) / 25e-3, ufl.sign(-ufl.sin(2 * np.pi * X[0] / pitch))
    moves = {
        "tips": (None, None, p["base"] + p["taller"]),
        "gaps": (None, None, p["base"]),
        "flanks": (outward * (p["root"] * (1 - up) + p["tip"] * up) / 2, None, None),
        "sides": (0, None, None),
        "ends": (None, 0, None),
    }
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, ds = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.ds(msh, subdomain_data=tags)
    power, cooled = ddvs.Input(msh, "power", 0, 50), ds(tuple(tag[name] for name in moves))
    heater = inner(1 / (pitch * 0.6 * length), v) * ds(tag["heater"])
    return Case(
        V,
        200 * inner(grad(u), grad(v)) * ufl.dx + 60 * inner(u, v) * cooled,
        power * heater + inner(60 * AIR, v) * cooled,
        p | {"power": power},
        t_end=300.0,
        m=2.43e6 * inner(u, v) * ufl.dx,
        u0=AIR,
        outputs={"heater": heater, "hot": ddvs.Peak()},
        inputs={"power": 50.0},
        shape=None if built else ddvs.Shape(tags, {tag[name]: x for name, x in moves.items()}),
    )


def layered_package(cell=2.0):
    """The package of `parts`, with its pastes and its spreader from half to twice as thick."""
    case = parts.package(cell, watts=5.0)
    msh, planes = case.V.mesh, 1e-3 * np.array([0, 6, 6.05, 7.55, 7.6, 8])
    layers = {"lower": 0.05e-3, "spreader": 1.5e-3, "upper": 0.05e-3}
    p = {name: ddvs.Parameter(msh, name, size / 2, 2 * size) for name, size in layers.items()}
    lifts = [0, 0, *np.cumsum([p[name] - size for name, size in layers.items()])]
    facets, (*_, z), axis, outer = facets_of(msh)
    plane = abs(z[:, None] - planes).argmin(axis=1)
    flat = (axis == 2) & (abs(z - planes[plane]) < 1e-9)
    tagged = flat | outer
    tags = mesh.meshtags(msh, 2, facets[tagged], np.where(flat, plane, 9)[tagged].astype(np.int32))
    moves = {k: (0, 0, lift) for k, lift in enumerate([*lifts, lifts[-1]])} | {9: (0, 0, None)}
    return replace(case, symbols=case.symbols | p, shape=ddvs.Shape(tags, moves))


BORE, SEAM, RIM, SIDES = range(4)


def sleeve(n=4, cell="triangle", degree=2, comm=MPI.COMM_SELF):
    """A quarter of a liner in a housing, of the radii 1, 2 and 3 cm, with curved cells.

    The bore and the seam grow, and the rim turns oval. This returns the mesh, the shape and the
    parameters, with the measures.
    """
    square = mesh.create_unit_square(comm, n, n, getattr(mesh.CellType, cell))
    nodes = fem.functionspace(square, ("P", degree))
    own = nodes.dofmap.index_map
    s, t, _ = nodes.tabulate_dof_coordinates()[: own.size_local].T
    x = (0.01 + 0.02 * s)[:, None] * np.column_stack([np.cos(np.pi * t / 2), np.sin(np.pi * t / 2)])
    rows = nodes.dofmap.list[: square.topology.index_map(2).size_local]
    cells = own.local_to_global(rows.ravel()).reshape(rows.shape)
    msh = mesh.create_mesh(comm, cells, basix.ufl.element("P", cell, degree, shape=(2,)), x)
    facets, _, _, outer = facets_of(msh)
    radii = np.linalg.norm(msh.geometry.x[mesh.entities_to_geometry(msh, 1, facets)], axis=2)
    arc = np.ptp(radii, axis=1) < 1e-9
    ring = np.rint(100 * radii[:, 0] - 1).astype(np.int32)
    tagged = outer | (arc & np.isclose(radii[:, 0], 0.02))
    tags = mesh.meshtags(
        msh, 1, facets[tagged], np.where(arc, ring, SIDES)[tagged].astype(np.int32)
    )
    ranges = {"bore": (-0.4, 0.3), "seam": (-0.1, 0.15), "oval": (-0.1, 0.3)}
    p = {name: ddvs.Parameter(msh, name, *ends) for name, ends in ranges.items()}
    X = ufl.SpatialCoordinate(msh)
    rim = p["oval"] * X[0], (ufl.exp(-p["oval"] * X[1] / 0.06) - 1) * X[1]
    moves = {BORE: p["bore"] * X, SEAM: p["seam"] * X, RIM: rim, SIDES: (None, None)}
    every = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
    housing = np.linalg.norm(mesh.compute_midpoints(msh, 2, every), axis=1) > 0.02
    dx = ufl.dx(msh, subdomain_data=mesh.meshtags(msh, 2, every, housing.astype(np.int32)))
    return msh, ddvs.Shape(tags, moves), p, dx, ufl.ds(msh, subdomain_data=tags)
