"""The coolest heat sink for its mass: four dimensions, optimised with SciPy on one mesh.

The forms are those of a fixed mesh. A Shape says how the faces move with the fins' height, their
thickness at the root and at the tip, and the base's thickness.

The demo writes out/shape.png, with the sink before and after. With --small it has two coarse fins.
"""

import sys

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import optimize
from ufl import grad, inner

import dolfinx_ddvs as ddvs

FINS, N = (2, 1) if "--small" in sys.argv else (5, 3)
ATOL, AIR, FILM, WATTS = 0.05, 293.15, 80.0, 8.0 * FINS  # K, K, W / (m^2 K), W
PITCH, LENGTH, BASE, HEIGHT = 12e-3, 60e-3, 5e-3, 25e-3  # m
HEATER, UNDER, TIPS, GAPS, FLANKS, SIDES, ENDS = range(7)

# The mesh is cut from a grid, in which a fin is the middle one of three columns.
counts = N * np.array([3 * FINS, 5, 6])
grid = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], counts / N], counts, mesh.CellType.hexahedron)
i, _, k = mesh.compute_midpoints(grid, 3, np.arange(counts.prod())).astype(int).T
msh = mesh.create_submesh(grid, 3, np.flatnonzero((k < 1) | (i % 3 == 1)).astype(np.int32))[0]
msh.topology.create_connectivity(2, 3)
skin, x = mesh.exterior_facet_indices(msh.topology), msh.geometry.x
corners = x[mesh.entities_to_geometry(msh, 2, skin)]
(i, j, k), flat = corners.mean(axis=1).T, np.ptp(corners, axis=1).argmin(axis=1)
heated = (k < 1e-9) & (abs(i - 1.5 * FINS) < 1) & (abs(j - 2.5) < 1.5)
faces = [heated, k < 1e-9, k > 5.99, flat == 2, (flat == 0) & (k > 1), flat == 0, flat == 1]
tags = mesh.meshtags(msh, 2, skin, np.argmax(faces, axis=0).astype(np.int32))
x[:, 0] = PITCH * (x[:, 0] // 3 + np.interp(x[:, 0] % 3, range(4), [0, 5 / 12, 7 / 12, 1]))
x[:, 1], x[:, 2] = x[:, 1] * LENGTH / 5, np.interp(x[:, 2], [0, 1, 6], [0, BASE, BASE + HEIGHT])

START = {"height": HEIGHT, "base": BASE, "root": 2e-3, "tip": 2e-3}
RANGES = {"height": (15, 42), "base": (2.5, 7), "root": (1.5, 4), "tip": (0.8, 3)}  # mm
height, base, root, tip = (
    ddvs.Parameter(msh, name, 1e-3 * low, 1e-3 * high) - START[name]
    for name, (low, high) in RANGES.items()
)
X = ufl.real(ufl.SpatialCoordinate(msh))
up, outward = (X[2] - BASE) / HEIGHT, ufl.sign(-ufl.sin(2 * np.pi * X[0] / PITCH))
moves = {
    TIPS: (None, None, base + height),
    GAPS: (None, None, base),
    FLANKS: (outward * (root * (1 - up) + tip * up) / 2, None, None),
    SIDES: (0, None, None),
    ENDS: (None, 0, None),
}

V, ds = fem.functionspace(msh, ("Lagrange", 1)), ufl.ds(msh, subdomain_data=tags)
u, v, cooled = ufl.TrialFunction(V), ufl.TestFunction(V), ds(tuple(moves))
area = fem.assemble_scalar(fem.form(1 * ds(HEATER))).real
problem = ddvs.Problem(
    200 * inner(grad(u), grad(v)) * ufl.dx + FILM * inner(u, v) * cooled,
    inner(WATTS / area, v) * ds(HEATER) + inner(FILM * AIR, v) * cooled,
    outputs={"hot": ddvs.Peak(), "grams": 2.7e6 * ufl.dx(msh)},
    shape=ddvs.Shape(tags, moves),
)
model = ddvs.reduce(problem, atol=ATOL)
print(model)


def solved(mm):
    return model.solve(dict(zip(model.parameters, 1e-3 * mm, strict=True)))


first = 1e3 * np.array([*START.values()])
limit = solved(first).output("grams")
best = optimize.minimize(
    lambda mm: solved(mm).output("hot"),
    first,
    jac=lambda mm: 1e-3 * solved(mm).jacobian("hot"),
    bounds=[*RANGES.values()],
    constraints=optimize.NonlinearConstraint(
        lambda mm: solved(mm).output("grams"),
        0,
        limit,
        lambda mm: 1e-3 * solved(mm).jacobian("grams"),
    ),
    method="SLSQP",
).x

figure, panels = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
style = {"label": "T (K)", "cmap": "inferno", "cut": False}
style["clim"] = solved(best).at().x.array.real.min(), solved(first).output("hot")
for axes, name, mm in zip(panels, ("before", "after"), (first, best), strict=True):
    solution = solved(mm)
    title = f"{name}: {solution.output('hot'):.1f} K, {solution.output('grams'):.0f} g"
    sizes = ", ".join(f"{key} {size:.1f}" for key, size in zip(START, mm, strict=True))
    print(f"{title}, with {sizes} mm")
    axes.imshow(solution.plot(screenshot=f"out/shape_{name}.png", **style))
    axes.set_title(f"{title}\n{sizes} mm")
    axes.set_axis_off()
figure.savefig("out/shape.png", dpi=100)

report = model.validate(problem, n=2)
print(report)
