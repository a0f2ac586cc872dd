"""Uncertainty quantification with 100,000 samples: a thermal bridge in a cold spell.

A concrete wall is insulated on the outside, and a rib of concrete crosses the insulation. With u
the temperature less that of the room, and u = 0 at t = 0:

    rho c du/dt - div(k grad u) = 0,
    -k du/dn = h_in u  on the room's side,    -k du/dn = h_out (u - weather(t))  outside.

Both conductivities and both h are uncertain. How cold does the wall get in the room, opposite the
rib, and which of the four matters most?

The demo shows bands, mean and deviation fields, and Sobol' indices. It writes
out/uncertainty.png. With --small it runs on a coarse mesh with fewer samples.
"""

import sys
import time
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats
from ufl import grad, inner

import dolfinx_ddvs as ddvs

N, SAMPLES = (6, 2000) if "--small" in sys.argv else (48, 100_000)
TOL = 1e-4
DAY = 86_400.0  # s
CONCRETE, INSULATION, ROOM, OUTSIDE = 1, 2, 3, 4

# The room is at x = 0. The insulation fills 0.2 < x < 0.3, but for the rib.
msh = mesh.create_rectangle(MPI.COMM_SELF, [(0, -0.3), (0.3, 0.3)], (N, 2 * N))
cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
x, y, _ = mesh.compute_midpoints(msh, 2, cells).T
materials = np.where((x > 0.2) & (abs(y) > 0.05), INSULATION, CONCRETE)
cell_tags = mesh.meshtags(msh, 2, cells, materials.astype(np.int32))
facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[0] - 0.15), 0.15))
sides = np.where(mesh.compute_midpoints(msh, 1, facets)[:, 0] < 0.15, ROOM, OUTSIDE)
facet_tags = mesh.meshtags(msh, 1, facets, sides.astype(np.int32))

V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", domain=msh, subdomain_data=cell_tags)
ds = ufl.Measure("ds", domain=msh, subdomain_data=facet_tags)

k_concrete = ddvs.Parameter(msh, "k_concrete", 1.0, 2.5)  # W / (m K)
k_insulation = ddvs.Parameter(msh, "k_insulation", 0.03, 0.06)
h_in = ddvs.Parameter(msh, "h_in", 5.0, 10.0)  # W / (m^2 K)
h_out = ddvs.Parameter(msh, "h_out", 10.0, 40.0)
t = ddvs.Time(msh)
weather = -25 * (1 - ufl.exp(-4 * t / DAY)) + 8 * ufl.sin(2 * ufl.pi * t / DAY)  # K

m = 2.0e6 * inner(u, v) * dx(CONCRETE) + 5.0e4 * inner(u, v) * dx(INSULATION)
a = k_concrete * inner(grad(u), grad(v)) * dx(CONCRETE)
a += k_insulation * inner(grad(u), grad(v)) * dx(INSULATION)
a += h_in * inner(u, v) * ds(ROOM) + h_out * inner(u, v) * ds(OUTSIDE)
L = h_out * inner(weather, v) * ds(OUTSIDE)
problem = ddvs.Problem(
    a, L, m=m, t_end=3 * DAY, subdomains=cell_tags, outputs={"surface": ddvs.Probe((0.0, 0.0))}
)
model = ddvs.reduce(problem, tol=TOL)
print(model)

# model.sample is uniform over the ranges. Arrays from any other distribution work the same way.
sweep = model.sweep(model.sample(SAMPLES))
times = np.linspace(0, 3 * DAY, 73)
start = time.perf_counter()
surface = sweep.output("surface", times)
print(f"{SAMPLES} trajectories took {time.perf_counter() - start:.1f} s.")
bands = np.percentile(surface, [5, 25, 50, 75, 95], axis=0)

# These two come from the reduced coordinates: no sample's field is ever built.
fields = {"mean, day 3 (K)": sweep.mean(3 * DAY), "deviation, day 3 (K)": sweep.std(3 * DAY)}


def coldest(points):
    values = dict(zip(model.parameters, points, strict=True))
    return model.sweep(values).output("surface", times).min(axis=1)


ranges = [stats.uniform(low, high - low) for low, high in model.parameters.values()]
sobol = stats.sobol_indices(func=coldest, n=256 if N < 10 else 4096, dists=ranges, rng=0)
for name, first, total in zip(model.parameters, sobol.first_order, sobol.total_order, strict=True):
    print(f"Sobol' indices of {name:<13} first order {first:5.2f}, total {total:5.2f}")

figure, axes = plt.subplots(1, 4, figsize=(14, 4), width_ratios=(4, 2, 2, 3), layout="constrained")
axes[0].fill_between(times / DAY, bands[0], bands[4], color="C0", alpha=0.2, label="5% to 95%")
axes[0].fill_between(times / DAY, bands[1], bands[3], color="C0", alpha=0.4, label="25% to 75%")
axes[0].plot(times / DAY, bands[2], label="median")
axes[0].set(xlabel="days", ylabel="surface less room temperature (K)")
axes[0].legend()
x, y, _ = V.tabulate_dof_coordinates().T
for panel, (label, field) in zip(axes[1:3], fields.items(), strict=True):
    figure.colorbar(panel.tricontourf(x, y, field.x.array.real, 12))
    panel.plot([0.2, 0.2, 0.3], [[-0.3, 0.3], [-0.05, 0.05], [-0.05, 0.05]], "w", linewidth=1)
    panel.set(aspect="equal", xlabel="x (m)", title=label)
axes[3].barh(list(model.parameters), sobol.total_order)
axes[3].set(xlabel="total Sobol' index", title="the coldest value")

report = model.validate(problem, n=3)
print(report)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/uncertainty.png", dpi=110)
