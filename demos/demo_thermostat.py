"""A circuit board: lay out its copper for the lowest peak temperature, then run a thermostat.

The board is a thin sheet of epoxy and copper, in SI units, with u = 298.15 K at t = 0:

    C du/dt - div(K grad u) + 2 h (u - 298.15) = P(t) / (the chip's area)    under the chip.

The heat capacity C and the conductance K of the sheet grow with the copper's thickness, which is
a parameter in each of three zones around the chip. The power P is an Input.

The demo writes out/thermostat*.png. With --small it runs on a coarse mesh.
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

REFINE = 1 if "--small" in sys.argv else 3
TOL = 1e-3
T_END, AMBIENT, FILM = 600.0, 298.15, 12.0  # s, K, W / (m^2 K)
FULL, IDLE = 6.0, 1.0  # W
LIMIT, BAND = 345.0, 2.0  # K
BUDGET = 70.0  # µm of copper, on average over the board
CHIP, NEAR, FAR = 1, 2, 3
CENTRE = np.array([0.035, 0.025])

corners = [[0, 0], [0.1, 0.06]]
msh = mesh.create_rectangle(MPI.COMM_SELF, corners, [20 * REFINE, 12 * REFINE])
cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
distances = abs(mesh.compute_midpoints(msh, 2, cells)[:, :2] - CENTRE).max(axis=1)
zones = np.select([distances < 0.005, distances < 0.02], [CHIP, NEAR], FAR).astype(np.int32)
cell_tags = mesh.meshtags(msh, 2, cells, zones)
shares = np.bincount(zones)[1:] / len(zones)

V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", domain=msh, subdomain_data=cell_tags)
names = {CHIP: "chip", NEAR: "near", FAR: "far"}
microns = {tag: ddvs.Parameter(msh, name, 20.0, 400.0, log=True) for tag, name in names.items()}
copper = {tag: 1e-6 * each for tag, each in microns.items()}
power = ddvs.Input(msh, "power", 0.0, FULL)

m = sum((2900 + 3.45e6 * each) * inner(u, v) * dx(tag) for tag, each in copper.items())
a = sum((5e-4 + 400 * each) * inner(grad(u), grad(v)) * dx(tag) for tag, each in copper.items())
a += 2 * FILM * inner(u, v) * dx
L = inner(power / 0.01**2, v) * dx(CHIP) + inner(2 * FILM * AMBIENT, v) * dx
outputs = {
    "hottest": ddvs.Peak(),
    "sensor": ddvs.Probe((0.045, 0.025)),
    "loss": 2 * FILM * (u - AMBIENT) * dx,
}
problem = ddvs.Problem(a, L, m=m, t_end=T_END, u0=AMBIENT, subdomains=cell_tags, outputs=outputs)
model = ddvs.reduce(problem, tol=TOL, atol={"hottest": 0.05, "sensor": 0.05})
print(model)


# The design: the lowest peak under full power, for a given amount of copper.
def design(thicknesses):
    return dict(zip(model.parameters, thicknesses, strict=True))


def peak(thicknesses):
    solution = model.solve(design(thicknesses) | {"power": FULL})
    return solution.output("hottest", T_END), solution.jacobian("hottest", T_END)


even = np.full(3, BUDGET)
best = optimize.minimize(
    peak,
    even,
    jac=True,
    method="SLSQP",
    bounds=list(model.parameters.values()),
    constraints=optimize.LinearConstraint(shares, ub=BUDGET),
).x
print(f"Even copper peaks at {peak(even)[0]:.1f} K, and the best layout at {peak(best)[0]:.1f} K:")
print(", ".join(f"{name} {value:.0f} µm" for name, value in design(best).items()))


# The thermostat sees only the sensor, and throttles the chip. It runs for an hour.
def run(thicknesses):
    stepper, watts, log = model.stepper(design(thicknesses) | {"power": FULL}), FULL, []
    while stepper.t < 3600:
        reading = stepper.output("sensor")
        if abs(reading - LIMIT) > BAND / 2:
            watts = IDLE if reading > LIMIT else FULL
        stepper.step(0.25, {"power": watts})
        log.append([stepper.t, watts, *map(stepper.output, outputs)])
    return np.transpose(log)


times, watts, hottest, sensor, loss = run(best)
late = times > 1800
print(f"The chip draws {watts[late].mean():.2f} W, and the board loses {loss[late].mean():.2f} W.")

# The full-order model, under the power that the thermostat chose.
inside = times <= T_END
trace = np.append(0, times[inside].repeat(2)[:-1]), watts[inside].repeat(2)
full = problem.solve(design(best) | {"power": trace})
gap = abs(full.output("hottest", times[inside]) - hottest[inside]).max()
print(f"The peak is within {gap:.1e} K of the full order.")

figure, panels = plt.subplot_mosaic(
    "ab;ac", figsize=(11, 4.5), height_ratios=(3, 1), layout="tight"
)
moment = times[hottest[inside].argmax()]
solution = model.solve(design(best) | {"power": trace})
panels["a"].imshow(solution.plot(moment, screenshot="out/thermostat_field.png", label="T (K)"))
panels["a"].axis("off")
shown = times <= 200
panels["b"].plot(times[shown], hottest[shown], label="hottest point")
panels["b"].plot(times[shown], sensor[shown], label="sensor")
panels["b"].axhspan(LIMIT - BAND / 2, LIMIT + BAND / 2, color="grey", alpha=0.3, linewidth=0)
panels["b"].set(ylabel="temperature (K)")
panels["b"].legend()
panels["c"].step(times[shown], watts[shown], color="grey")
panels["c"].set(xlabel="t (s)", ylabel="power (W)")
figure.savefig("out/thermostat.png", dpi=110)

report = model.validate(problem, n=2, inputs={"power": FULL})
print(report)
