"""A thermal block with four discs, whose conductivities span eight decades.

After the benchmark by S. Rave and J. Saak ("Thermal Block" in the MOR Wiki). On the unit square,
for 0 < t <= 1, with u = 0 at t = 0:

    du/dt - div(c grad u) = 0,    c = mu_i in disc i,    c = 1 elsewhere.

A unit flux enters on the left, u = 0 on the right, and the other two sides are insulated. The
outputs are the discs' mean temperatures.

The demo shows a gmsh mesh with its tags, logarithmic ranges and a film. It writes
out/thermal_block*.png and out/thermal_block.gif. With --small it runs on a coarse mesh.
"""

import sys

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.io.gmsh import model_to_mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs

SMALL = "--small" in sys.argv
TOL = 1e-3
RADIUS = 0.1
DISCS = {1: (0.3, 0.3), 2: (0.7, 0.3), 3: (0.7, 0.7), 4: (0.3, 0.7)}
BLOCK, INFLOW, OUTFLOW = 5, 6, 7

# gmsh's physical groups become the cell tags and the facet tags.
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.2 if SMALL else 0.02)
occ = gmsh.model.occ
square = occ.addRectangle(0, 0, 0, 1, 1)
discs = [(2, occ.addDisk(x, y, 0, RADIUS, RADIUS)) for x, y in DISCS.values()]
rest, _ = occ.cut([(2, square)], discs, removeTool=False)
occ.synchronize()
for tag, (_, surface) in zip([*DISCS, BLOCK], discs + rest, strict=True):
    gmsh.model.addPhysicalGroup(2, [surface], tag)
for tag, x in (INFLOW, 0), (OUTFLOW, 1):
    ((_, side),) = gmsh.model.getEntitiesInBoundingBox(x - 0.01, -1, -1, x + 0.01, 2, 1, dim=1)
    gmsh.model.addPhysicalGroup(1, [side], tag)
gmsh.model.mesh.generate(2)
data = model_to_mesh(gmsh.model, MPI.COMM_WORLD, rank=0, gdim=2)
gmsh.finalize()

msh = data.mesh
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", domain=msh, subdomain_data=data.cell_tags)
ds = ufl.Measure("ds", domain=msh, subdomain_data=data.facet_tags)
cold = fem.locate_dofs_topological(V, 1, data.facet_tags.find(OUTFLOW))

# log=True gives each decade the same share of the samples.
mu = {tag: ddvs.Parameter(msh, f"mu{tag}", 1e-6, 1e2, log=True) for tag in DISCS}
a = inner(grad(u), grad(v)) * dx(BLOCK)
a += sum(mu[tag] * inner(grad(u), grad(v)) * dx(tag) for tag in DISCS)
L = inner(1, v) * ds(INFLOW)


def mean_over(tag):
    area = msh.comm.allreduce(fem.assemble_scalar(fem.form(1 * dx(tag)))).real
    return inner(fem.Constant(msh, default_scalar_type(1 / area)), v) * dx(tag)


problem = ddvs.Problem(
    a,
    L,
    t_end=1.0,
    bcs=[fem.dirichletbc(default_scalar_type(0), cold, V)],
    subdomains=data.cell_tags,
    outputs={f"disc {tag}": mean_over(tag) for tag in DISCS},
)
problem.plot(screenshot="out/thermal_block_subdomains.png")
model = ddvs.reduce(problem, tol=TOL)
print(model)
model.plot_convergence().savefig("out/thermal_block_training.png")

values = {"mu1": 1e2, "mu2": 1e-2, "mu3": 1e-3, "mu4": 1e-4}
solution, full = model.solve(values), problem.solve(values)
style = {"label": "temperature", "cmap": "inferno"}
solution.animate("out/thermal_block.gif", np.linspace(0, 1, 3 if SMALL else 41), **style)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), width_ratios=(5, 4), layout="tight")
left.imshow(solution.plot(1.0, screenshot="out/thermal_block_field.png", **style))
left.axis("off")
times = np.linspace(0, 1, 101)
for tag in DISCS:
    name = f"disc {tag}"
    right.plot(times, solution.output(name, times), label=f"{name}, μ = {values[f'mu{tag}']:g}")
    (dots,) = right.plot(times[::10], full.output(name, times[::10]), "k.")
dots.set_label("full order")
right.set(xlabel="t", ylabel="mean temperature")
right.legend()
figure.savefig("out/thermal_block.png", dpi=110)

report = model.validate(problem, n=3)
print(report)
