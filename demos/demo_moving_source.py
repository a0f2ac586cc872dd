"""A laser spot that travels over a plate of two materials, in SI units.

With u the temperature above that of the air, d the plate's thickness, and u = 0 at t = 0:

    rho c du/dt - div(k grad u) + 2 h u / d = P exp(-|x - s(t)|^2 / r^2) / (pi r^2 d),

with insulated edges. The spot s(t) starts on steel, and at the higher speeds it crosses into
brass. The parameters are its speed and the absorbed power P.

The source mixes position, time and a parameter, so it does not separate. Nothing extra is
written for that: reduce interpolates it, and print(model) says with how many terms.

The demo writes out/moving_source.png and .gif. With --small it runs on a coarse mesh.
"""

import sys

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs

SMALL = "--small" in sys.argv
TOL = 1e-2 if SMALL else 1e-3
T_END = 4.0  # s
LENGTH, WIDTH, THICKNESS = 40e-3, 20e-3, 1e-3  # m
RADIUS = 8e-3 if SMALL else 2.5e-3  # m, a few cells
STEEL, BRASS = 1, 2
CONDUCTIVITY = {STEEL: 16.0, BRASS: 110.0}  # W / (m K)
HEAT_CAPACITY = {STEEL: 3.9e6, BRASS: 3.2e6}  # J / (m^3 K)
H = 25.0  # W / (m^2 K)

divisions = [12, 6] if SMALL else [72, 36]
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [LENGTH, WIDTH]], divisions)
cells = mesh.locate_entities(msh, 2, lambda x: np.full(x.shape[1], True))
materials = np.where(mesh.compute_midpoints(msh, 2, cells)[:, 0] < LENGTH / 2, STEEL, BRASS)
cell_tags = mesh.meshtags(msh, 2, cells, materials.astype(np.int32))

V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", domain=msh, subdomain_data=cell_tags)
x = ufl.SpatialCoordinate(msh)

speed = ddvs.Parameter(msh, "speed", 2e-3, 7e-3)  # m / s
power = ddvs.Parameter(msh, "power", 10.0, 40.0)  # W
t = ddvs.Time(msh)

offset = x - ufl.as_vector([6e-3 + speed * t, WIDTH / 2])
spot = ufl.exp(-ufl.dot(offset, offset) / RADIUS**2) / (np.pi * RADIUS**2 * THICKNESS)

m = sum(value * inner(u, v) * dx(tag) for tag, value in HEAT_CAPACITY.items())
a = sum(value * inner(grad(u), grad(v)) * dx(tag) for tag, value in CONDUCTIVITY.items())
a += 2 * H / THICKNESS * inner(u, v) * dx
L = inner(power * spot, v) * dx

probes = {"steel": ddvs.Probe((12e-3, WIDTH / 2)), "brass": ddvs.Probe((24e-3, WIDTH / 2))}
problem = ddvs.Problem(a, L, m=m, t_end=T_END, subdomains=cell_tags, outputs=probes)
model = ddvs.reduce(problem, tol=TOL)
print(model)

values = {"speed": 6e-3, "power": 30.0}
solution = model.solve(values)
style = {"label": "rise (K)", "cmap": "inferno"}
solution.animate("out/moving_source.gif", np.linspace(0, T_END, 4 if SMALL else 41), **style)

# The process window: how hot the steel gets under the spot, for every speed and power.
times = np.linspace(0, T_END, 201)
speeds, powers = np.meshgrid(np.linspace(2e-3, 7e-3, 12), np.linspace(10, 40, 7))
sweep = model.sweep({"speed": speeds.ravel(), "power": powers.ravel()})
peaks = sweep.output("steel", times).max(axis=1).reshape(speeds.shape)

figure, panels = plt.subplots(1, 3, figsize=(13, 3.8), width_ratios=(1.3, 1, 1), layout="tight")
panels[0].imshow(solution.plot(2.8, screenshot="out/moving_source_field.png", **style))
panels[0].axis("off")
full = problem.solve(values)
for name in probes:
    panels[1].plot(times, solution.output(name, times), label=name)
    (dots,) = panels[1].plot(times[::8], full.output(name, times[::8]), "k.")
dots.set_label("full order")
panels[1].set(xlabel="t (s)", ylabel="rise (K)")
panels[1].legend()
bands = panels[2].contourf(1e3 * speeds, powers, peaks, cmap="inferno")
figure.colorbar(bands, label="peak rise of the steel (K)")
panels[2].set(xlabel="speed (mm/s)", ylabel="power (W)")
figure.savefig("out/moving_source.png", dpi=110)

report = model.validate(problem, n=2 if SMALL else 4)
print(report)
