"""The heat equation in two materials.

On the unit square, for 0 < t <= 1, with u = 0 at t = 0 and on the boundary:

    du/dt - div(c grad u) = f,    c = k1 where x < 1/2,    c = 2 k2 where x > 1/2.

The source f is chosen so that u = t / (pi (1 + t^2)) sin(pi x) sin(pi y) for all k1 and k2. This
is the first example in the paper by Ba, Chen, Chen and Li (see CITATION.cff).

The demo states the problem and reduces it with the paper's DD-VS. It solves that model for one
point and for 10,000, measures its error, and sets the default method beside it.
It writes out/heat.png and out/heat.xdmf. With --small it runs on a coarse mesh.
"""

import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import grad, inner, pi

import dolfinx_ddvs as ddvs

N = 8 if "--small" in sys.argv else 50
TOL = 1e-5


def timed(job):
    start = time.perf_counter()
    return job(), time.perf_counter() - start


# The mesh, its tags, the space and the boundary condition are ordinary DOLFINx.
msh = mesh.create_unit_square(MPI.COMM_WORLD, N, N)
cells = mesh.locate_entities(msh, 2, lambda x: np.full(x.shape[1], True))
on_the_right = mesh.compute_midpoints(msh, 2, cells)[:, 0] > 0.5
cell_tags = mesh.meshtags(msh, 2, cells, np.where(on_the_right, 2, 1).astype(np.int32))

V = fem.functionspace(msh, ("Lagrange", 1))
msh.topology.create_connectivity(1, 2)
wall = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
bc = fem.dirichletbc(default_scalar_type(0), wall, V)

# Parameters and time are Constants that the package can recognise in a form.
k1 = ddvs.Parameter(msh, "k1", 1.0, 2.0)
k2 = ddvs.Parameter(msh, "k2", 1.0, 2.0)
t = ddvs.Time(msh)

# The forms are those of du/dt + a(u, v) = L(v), with no time step in them.
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", domain=msh, subdomain_data=cell_tags)
x, y = ufl.SpatialCoordinate(msh)
shape = ufl.sin(pi * x) * ufl.sin(pi * y)


def source(c):
    return ((1 - t**2) / (pi * (1 + t**2) ** 2) + 2 * pi * c * t / (1 + t**2)) * shape


a = k1 * inner(grad(u), grad(v)) * dx(1) + 2 * k2 * inner(grad(u), grad(v)) * dx(2)
L = inner(source(k1), v) * dx(1) + inner(source(2 * k2), v) * dx(2)
problem = ddvs.Problem(
    a, L, t_end=1.0, bcs=[bc], subdomains=cell_tags, outputs={"heat": inner(1, v) * dx}
)
print(problem)

# Offline: the one step whose cost grows with the mesh. FTDDVS() picks its own frequencies,
# training points and term counts.
model, offline = timed(lambda: ddvs.reduce(problem, tol=TOL, method=ddvs.FTDDVS()))
print(model)

# Online: a solution gives a Function at any time, a file for ParaView and a picture.
solution = model.solve({"k1": 1.3, "k2": 1.8})
uh = solution.at(1.0)
times = np.linspace(0, 1, 101)
solution.write("out/heat.xdmf", times)
solution.plot(1.0, screenshot="out/heat.png")

# Many points are solved together, and an output never touches the mesh.
samples = model.sample(10_000)
heat, seconds = timed(lambda: model.sweep(samples).output("heat", times))
print(f"{len(heat)} trajectories of {len(times)} times each took {seconds:.2f} s.")

# Against the closed form, the mesh's error dominates. Against the full-order solution, only the
# error of the reduction is left.
exact = fem.Function(V)
exact.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) / (2 * np.pi))
gap = msh.comm.allreduce(abs(uh.x.array - exact.x.array).max(), MPI.MAX) * 2 * np.pi
print(f"At t = 1 the nodal values are within {gap:.1e} of the closed form, relative to its peak.")
report = model.validate(problem, n=3)
print(report)

# With no method, the modes come from solves at real shifts, which trains faster.
default, default_offline = timed(lambda: ddvs.reduce(problem, tol=TOL))
_, default_seconds = timed(lambda: default.sweep(samples).output("heat", times))
default_report = default.validate(problem, n=3)
print(f"\n{'':14}{'modes':>6}{'offline':>10}{'10,000 solves':>15}{'true error':>12}")
for name, size, training, online, error in [
    ("paper's DD-VS", model.size, offline, seconds, report.max_error),
    ("default", default.size, default_offline, default_seconds, default_report.max_error),
]:
    print(f"{name:14}{size:6}{training:8.2f} s{online:13.2f} s{error:12.1e}")
