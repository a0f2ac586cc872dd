"""A chip on a finned heat sink, in SI units, driven by any power trace.

With u the temperature in kelvin, which starts at that of the air:

    rho c du/dt - div(k grad u) = P(t) / (the die's volume)    in the die, and 0 elsewhere,
    -k du/dn = h (u - air)                                     on the sink's surface.

The parameters are the conductivities of the paste and of the sink, and the air's h. The power P
is an Input: it is given only at solve time, so one model serves every workload. The model keeps
the die's hottest point and a fin's tip within 0.05 K, for any power trace between 0 and 50 W.

The demo writes out/chip*.png and out/chip.bp. With --small it runs on a coarse mesh.
"""

import sys

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs

REFINE = 1 if "--small" in sys.argv else 2
ATOL = 0.05  # K
AIR, LIMIT = 298.15, 358.15  # K
T_END = 60.0  # s
SINK, PASTE, DIE = 1, 2, 3
HEAT_CAPACITY = {SINK: 2.4e6, PASTE: 2.0e6, DIE: 1.6e6}  # J / (m^3 K)
SILICON = 130.0  # W / (m K)

# The body is cut from a block of 9 x 9 x 7 unit cubes, which are then stretched to size.
PITCH = 4e-3  # m
LEVELS = 1e-3 * np.array([0, 5, 10, 15, 17, 19, 19.2, 20])  # fins, base, paste, die
DIE_VOLUME = (3 * PITCH) ** 2 * (LEVELS[7] - LEVELS[6])


def material(x, y, z):
    fin = (z < 3) & (np.floor(x) % 2 == 0)
    under_die = (abs(x - 4.5) < 1.5) & (abs(y - 4.5) < 1.5)
    regions = [fin | ((z > 3) & (z < 5)), under_die & (z > 6), under_die & (z > 5)]
    return np.select(regions, [SINK, DIE, PASTE]).astype(np.int32)


def all_cells(domain):
    return mesh.locate_entities(domain, 3, lambda x: np.full(x.shape[1], True))


size = np.array([9, 9, 7])
block = mesh.create_box(MPI.COMM_WORLD, [0 * size, size], REFINE * size, mesh.CellType.hexahedron)
solid = material(*mesh.compute_midpoints(block, 3, all_cells(block)).T) > 0
msh = mesh.create_submesh(block, 3, all_cells(block)[solid])[0]
cells = all_cells(msh)
cell_tags = mesh.meshtags(msh, 3, cells, material(*mesh.compute_midpoints(msh, 3, cells).T))
cooled = mesh.locate_entities_boundary(msh, 2, lambda x: x[2] < 5.01)
msh.geometry.x[:, :2] *= PITCH
msh.geometry.x[:, 2] = np.interp(msh.geometry.x[:, 2], range(len(LEVELS)), LEVELS)

V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", domain=msh, subdomain_data=cell_tags)
ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 2, cooled, 1))

conductivity = {
    SINK: ddvs.Parameter(msh, "k_sink", 120.0, 400.0),  # W / (m K)
    PASTE: ddvs.Parameter(msh, "k_paste", 1.0, 10.0, log=True),
    DIE: SILICON,
}
h = ddvs.Parameter(msh, "h", 20.0, 500.0, log=True)  # W / (m^2 K)
power = ddvs.Input(msh, "power", 0.0, 50.0)  # W

m = sum(value * inner(u, v) * dx(tag) for tag, value in HEAT_CAPACITY.items())
a = sum(value * inner(grad(u), grad(v)) * dx(tag) for tag, value in conductivity.items())
a += h * inner(u, v) * ds(1)
L = inner(power / DIE_VOLUME, v) * dx(DIE) + inner(h * AIR, v) * ds(1)

middle = 4.5 * PITCH
outputs = {
    "die": ddvs.Peak(DIE),
    "fin tip": ddvs.Probe((middle, middle, 0.0)),
}
problem = ddvs.Problem(a, L, m=m, t_end=T_END, u0=AIR, subdomains=cell_tags, outputs=outputs)
model = ddvs.reduce(problem, atol=ATOL)
print(model)

# A logged trace is a pair (times, samples). A number or a function of time would do too.
logged = np.linspace(0, T_END, 241)
bursts = np.repeat(np.random.default_rng(4).choice([5.0, 25.0, 45.0], 21), 12)[: len(logged)]
values = {"k_sink": 200.0, "k_paste": 8.0, "h": 150.0, "power": (logged, bursts)}
solution = model.solve(values)
solution.write("out/chip.bp", logged[::8])

times = np.linspace(0, T_END, 1201)
die = solution.output("die", times)
hottest = times[die.argmax()]
print(f"The die peaks at {die.max():.1f} K, at t = {hottest:.1f} s.")

# A thousand cooler designs on the same workload.
designs = model.sample(1000) | {"power": (logged, bursts)}
peaks = model.sweep(designs).output("die", logged).max(axis=1)
print(f"{np.mean(peaks < LIMIT):.0%} of {len(peaks)} designs keep it below {LIMIT:.0f} K.")

figure, panels = plt.subplot_mosaic(
    "ab;ac", figsize=(11, 4.5), height_ratios=(3, 1), layout="tight"
)
field = solution.plot(
    hottest, screenshot="out/chip_field.png", label="temperature (K)", cmap="turbo"
)
panels["a"].imshow(field)
panels["a"].axis("off")
full = problem.solve(values)
for name in outputs:
    panels["b"].plot(times, solution.output(name, times), label=name)
    (dots,) = panels["b"].plot(times[::40], full.output(name, times[::40]), "k.")
dots.set_label("full order")
panels["b"].set(ylabel="temperature (K)")
panels["b"].legend()
panels["c"].plot(logged, bursts, color="grey")
panels["c"].set(xlabel="t (s)", ylabel="power (W)")
figure.savefig("out/chip.png", dpi=130)

print(f"The die is within {abs(die - full.output('die', times)).max():.1e} K of the full order.")
report = model.validate(problem, n=2, inputs={"power": (logged, bursts)})
print(report)
