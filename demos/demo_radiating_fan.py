"""A power resistor's heat sink, which radiates, and whose fan a thermostat switches.

A ceramic block on a finned aluminium base, seen in cross-section, in SI units and kelvin. The
ceramic conducts worse as it warms. The fins lose heat to the air, by a film coefficient that
follows the fan's speed, and by radiation:

    rho c dT/dt = div(k(T) grad T) + q,    -k dT/dn = h(fan) (T - T_a) + eps sigma (T^4 - T_a^4).

The power and the fan are inputs. The demo reduces the problem, runs the thermostat with a stepper
for a bare and for an anodised finish, and measures the error. It writes out/radiating_fan.png and
out/radiating_fan_field.png. With --small it runs on a coarse mesh.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs

N, TOL = (1, 2e-2) if "--small" in sys.argv else (4, 1e-3)
SIGMA, AMBIENT, DEPTH, T_END = 5.670374419e-8, 293.15, 0.05, 900.0

# On a grid of 2 mm: the block below a base of 4 mm, and four fins above it.
box = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, -0.006], [0.028, 0.02]], [14 * N, 13 * N], mesh.CellType.quadrilateral
)
cells = np.arange(box.topology.index_map(2).size_local, dtype=np.int32)
x, y, _ = mesh.compute_midpoints(box, 2, cells).T
solid = np.where(y < 0, abs(x - 0.014) < 0.006, (y < 0.004) | (x % 0.008 < 0.004))
msh = mesh.create_submesh(box, 2, cells[solid])[0]
cells = mesh.locate_entities(msh, 2, lambda x: np.full(x.shape[1], True))
is_block = mesh.compute_midpoints(msh, 2, cells)[:, 1] < 0
tags = mesh.meshtags(msh, 2, cells, np.where(is_block, 1, 2).astype(np.int32))
fins = np.sort(mesh.locate_entities_boundary(msh, 1, lambda x: x[1] > 0.0039))
dx = ufl.Measure("dx", domain=msh, subdomain_data=tags)
ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, fins, 1))

# As in DOLFINx, the unknown is a Function, and F is its residual without the time derivative.
V = fem.functionspace(msh, ("Lagrange", 1))
T, rate, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
emissivity = ddvs.Parameter(msh, "emissivity", 0.05, 0.95)
power, fan = ddvs.Input(msh, "power", 0, 40), ddvs.Input(msh, "fan", 0, 1)
film = 8 + 90 * fan**0.8

F = 30 * (300 / T) * inner(grad(T), grad(v)) * dx(1) + 200 * inner(grad(T), grad(v)) * dx(2)
F += inner(film * (T - AMBIENT) + emissivity * SIGMA * (T**4 - AMBIENT**4), v) * ds(1)
F -= inner(power / (0.012 * 0.006 * DEPTH), v) * dx(1)
m = 3.1e6 * inner(rate, v) * dx(1) + 2.43e6 * inner(rate, v) * dx(2)
problem = ddvs.NonlinearProblem(
    F, T, m=m, t_end=T_END, u0=AMBIENT, subdomains=tags, outputs={"block": ddvs.Peak(1)}
)
print(problem)
model = ddvs.reduce(problem, tol=TOL)
print(model)

# The thermostat starts the fan at 400 K and stops it at 370 K. It looks every five seconds.
# The heat sink comes to rest under any held inputs, so it could go on past T_END.
figure, (above, below) = plt.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")
for finish, value in (("bare", 0.05), ("anodised", 0.9)):
    stepper, speed, log = model.stepper({"emissivity": value, "power": 22, "fan": 0}), 0, []
    while stepper.t < T_END:
        hottest = stepper.output("block")
        speed = 1 if hottest > 400 else 0 if hottest < 370 else speed
        log.append((stepper.t, hottest, speed))
        stepper.step(5.0, {"fan": speed})
    times, temperatures, speeds = np.transpose(log)
    print(f"With the {finish} finish, the fan runs for {speeds.mean():.0%} of the time.")
    above.plot(times, temperatures, label=finish)
    below.step(times, speeds, where="post")
above.set(ylabel="hottest point of the block (K)")
above.legend()
below.set(xlabel="time (s)", ylabel="fan", yticks=[0, 1], yticklabels=["off", "on"])
Path("out").mkdir(exist_ok=True)
figure.savefig("out/radiating_fan.png", dpi=150)

# The fan's last trace, given back as an input, lets the full order check the model under it.
inputs = {"power": 22, "fan": (np.append(times, T_END).repeat(2)[1:-1], speeds.repeat(2))}
solution = model.solve({"emissivity": 0.9} | inputs)
solution.plot(T_END, screenshot="out/radiating_fan_field.png", label="T (K)")
report = model.validate(problem, n=2, inputs=inputs)
print(report)
