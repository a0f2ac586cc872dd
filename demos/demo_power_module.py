"""Two MOSFETs, from the mesh to Zth, its networks, self-heating and a virtual sensor.

The dies are sintered on a copper-clad ceramic, whose underside is cooled. A thermistor sits on the
copper, 4 mm from the nearer die.

The demo writes out/power_module.png, out/zth.png, and the networks as out/mosfet.cir and
out/mosfet.xml. With --small it runs on a coarse mesh.
"""

import sys

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs

N, ATOL, WATER = 1 if "--small" in sys.argv else 4, 0.1, 338.15
COPPER, CERAMIC, SINTER, CARBIDE, HIGH, LOW = range(6)

# Planes in mm. The mesh is made on their indices, with N cells between two in x and in y.
PLANES = [0, 4, 9, 14, 19, 27], [0, 5, 10, 16], [0, 0.8, 1.12, 1.92, 1.95, 2.07, 2.12, 2.13]
sizes = np.array([len(each) - 1 for each in PLANES])
block = mesh.create_box(
    MPI.COMM_SELF, [[0, 0, 0], sizes], sizes * [N, N, 1], mesh.CellType.hexahedron
)
i, j, layer = mesh.compute_midpoints(block, 3, np.arange(sizes.prod() * N**2)).astype(int).T
solid = np.flatnonzero((layer < 3) | ((i % 2 == 1) & (j == 1))).astype(np.int32)
msh, cells = mesh.create_submesh(block, 3, solid)[0], np.arange(len(solid), dtype=np.int32)
i, _, layer = mesh.compute_midpoints(msh, 3, cells).astype(int).T
kinds = np.array([COPPER, CERAMIC, COPPER, SINTER, CARBIDE, CARBIDE, HIGH], np.int32)[layer]
kinds[(kinds == HIGH) & (i == 3)] = LOW
underside = mesh.locate_entities_boundary(msh, 2, lambda x: x[2] < 0.01)
for axis, planes in enumerate(PLANES):
    msh.geometry.x[:, axis] = 1e-3 * np.interp(msh.geometry.x[:, axis], range(len(planes)), planes)

dx = ufl.dx(domain=msh, subdomain_data=mesh.meshtags(msh, 3, cells, kinds))
ds = ufl.ds(domain=msh, subdomain_data=mesh.meshtags(msh, 2, underside, 1))(1)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
h = ddvs.Parameter(msh, "h", 5e3, 4e4, log=True)  # W / (m^2 K)
materials = {COPPER: (390, 3.45e6), CERAMIC: (80, 2.2e6), SINTER: (150, 2.1e6)}
materials |= dict.fromkeys((CARBIDE, HIGH, LOW), (330, 2.2e6))
means = {tag: inner(1 / (5e-3 * 5e-3 * 1e-5), v) * dx(tag) for tag in (HIGH, LOW)}
high, low = (ddvs.Input(msh, name, 0, 150) for name in ("high", "low"))  # W
problem = ddvs.Problem(
    sum(k * inner(grad(u), grad(v)) * dx(tag) for tag, (k, _) in materials.items())
    + h * inner(u, v) * ds,
    high * means[HIGH] + low * means[LOW] + inner(h * WATER, v) * ds,
    m=sum(c * inner(u, v) * dx(tag) for tag, (_, c) in materials.items()),
    t_end=2.0,
    u0=WATER,
    outputs={
        "Tj high": means[HIGH],
        "Tj low": means[LOW],
        "ntc": ddvs.Probe((0.023, 0.012, 0.0019)),
    },
)
model, values = ddvs.reduce(problem, atol=ATOL, t_min=1e-5), {"h": 15e3}
print(model)

zth = model.impedance(values, "low", "Tj low")
zth.export("out/mosfet.cir", 5)
zth.export("out/mosfet.xml", 5)
zth.plot().savefig("out/zth.png", dpi=110)
R, tau = zth.foster(5)
for r, t in zip(R, tau, strict=True):
    print(f"R = {r:.3g} K/W, tau = {t:.3g} s")


def conducting(die, sign):
    """Each die carries one half wave of the current, on a resistance that rises with Tj."""
    return ddvs.Feedback(
        lambda y: max(sign * y["amps"], 0) ** 2 * 8e-3 * (y[die] / 298) ** 1.8,
        amps=lambda t: 95 * np.sin(2 * np.pi * 50 * t),
    )


laws = {"high": conducting("Tj high", 1), "low": conducting("Tj low", -1)}
cycle, phase = model.periodic(values | laws, 0.02), np.linspace(0, 0.02, 201)
print(f"At 50 Hz the junction swings by {np.ptp(cycle.output('Tj low', phase)):.1f} K.")

# The observer knows one die's power, and reads the thermistor 100 times a second.
times, load = np.linspace(0.01, 2, 200), ([0, 0.3, 0.5, 1.2, 1.4, 2], [40, 40, 110, 110, 20, 20])
truth = problem.solve(values | {"high": 30.0, "low": load})
observer = model.observer(values | {"high": 30.0}, sensors={"ntc": 0.05}, unknown={"low": 100})
readings, found = np.random.default_rng(0).normal(truth.output("ntc", times), 0.05), []
for reading in readings:
    observer.step(0.01)
    observer.update({"ntc": reading})
    found.append((observer.output("Tj low"), observer.std("Tj low")))
estimate, spread = np.transpose(found)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
pulses = np.geomspace(1e-5, 10, 61)
left.loglog(pulses, zth(pulses), label="model")
left.loglog(pulses[::3], -np.expm1(-pulses[::3, None] / tau) @ R, "k.", label="5 Foster terms")
left.set(xlabel="t (s)", ylabel="Zth (K/W)", title="Thermal impedance")
for name in "Tj high", "Tj low":
    middle.plot(1e3 * phase, cycle.output(name, phase), label=name)
middle.set(xlabel="t (ms)", ylabel="T (K)", title="Settled cycle, with self-heating")
right.plot(times, truth.output("Tj low", times), "k", label="Tj, full order")
right.fill_between(
    times, estimate - 2 * spread, estimate + 2 * spread, alpha=0.4, label="observer, ±2 std"
)
right.plot(times, readings, color="C1", label="thermistor")
right.set(xlabel="t (s)", ylabel="T (K)", title="Virtual sensor")
for axes, place in (left, "upper left"), (middle, "lower left"), (right, "lower right"):
    axes.legend(frameon=False, loc=place)
figure.savefig("out/power_module.png", dpi=110)

report = model.validate(problem, n=2)
print(report)
