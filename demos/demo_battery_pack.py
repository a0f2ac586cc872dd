"""A battery pack of 64 cells, each with its own conductivity and its own heat source.

The pack is 8 x 8 square cells, cooled around its edge during a discharge of 20 minutes, and then
left to rest. With u the temperature above that of the coolant, and u = 0 at t = 0:

    rho c du/dt - div(k_i grad u) = q_i load(t)    in cell i,
    -k du/dn = h u                                 on the edge.

That makes 128 parameters, more than one global basis can follow. So the model stays decomposed:
each cell and each face between two cells has a few modes of its own.

The demo also runs under mpiexec. It writes out/battery_pack*.png and out/battery_pack.bp. With
--small it has 3 x 3 cells on a coarse mesh.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import grad, inner

import dolfinx_ddvs as ddvs

SIDE, N = (3, 4) if "--small" in sys.argv else (8, 12)  # cells a side, and elements across a cell
TOL = 1e-3
WIDTH = 0.03  # m
HEAT_CAPACITY = 2.5e6  # J / (m^3 K)
COOLING = 300.0  # W / (m^2 K)
DISCHARGE, T_END = 1200.0, 1800.0  # s
say = PETSc.Sys.Print  # prints on one rank

corners = [(0, 0), (SIDE * WIDTH, SIDE * WIDTH)]
msh = mesh.create_rectangle(MPI.COMM_WORLD, corners, (SIDE * N, SIDE * N))
elements = mesh.locate_entities(msh, 2, lambda x: np.full(x.shape[1], True))
column, row, _ = (mesh.compute_midpoints(msh, 2, elements) // WIDTH).astype(np.int32).T
cell_tags = mesh.meshtags(msh, 2, elements, SIDE * row + column)
cells = range(SIDE**2)

V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", domain=msh, subdomain_data=cell_tags)

k = [ddvs.Parameter(msh, f"k{i}", 1.0, 20.0, log=True) for i in cells]  # W / (m K)
q = [ddvs.Parameter(msh, f"q{i}", 2e4, 1e5) for i in cells]  # W / m^3
# ufl.real lets the comparison pass on a complex PETSc build too.
load = ufl.conditional(ufl.real(ddvs.Time(msh)) < DISCHARGE, 1.0, 0.0)

problem = ddvs.Problem(
    sum(k[i] * inner(grad(u), grad(v)) * dx(i) for i in cells) + COOLING * inner(u, v) * ufl.ds,
    sum(inner(q[i] * load, v) * dx(i) for i in cells),
    m=HEAT_CAPACITY * inner(u, v) * dx,
    t_end=T_END,
    subdomains=cell_tags,
    outputs={f"cell {i}": inner(1 / WIDTH**2, v) * dx(i) for i in cells},
)
problem.plot(screenshot="out/battery_pack_cells.png")
model = ddvs.reduce(problem, tol=TOL)
say(model)

# Of many packs, find the one whose middle cell ends the discharge hottest.
packs = model.sweep(model.sample(100))
middle = packs.output(f"cell {SIDE // 2 * (SIDE + 1)}", [DISCHARGE])[:, 0]
say(f"In {len(packs)} packs the middle cell rises by {middle.min():.1f} to {middle.max():.1f} K.")
worst = packs[middle.argmax()]
rises = [worst.output(f"cell {i}", DISCHARGE) for i in cells]
say(f"The hottest cell of the worst pack is number {np.argmax(rises)}, at {max(rises):.1f} K.")

worst.write("out/battery_pack.bp", np.linspace(0, T_END, 31))
worst.plot(DISCHARGE, screenshot="out/battery_pack.png", label="rise (K)", cmap="inferno")

report = model.validate(problem, n=2)
say(report)
