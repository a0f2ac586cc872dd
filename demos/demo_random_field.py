"""How hot does a chip get on an uneven thermal paste? Monte Carlo with 20,000 draws.

The paste's conductance is a log-normal field, and the chip's power is uncertain too.

The demo writes out/random_field.png, with the worst draw and the spread of the hot spot. With
--small it has a coarse mesh and three terms.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats
from ufl import dx, grad, inner

import dolfinx_ddvs as ddvs

N, TERMS, DRAWS = (8, 3, 256) if "--small" in sys.argv else (48, 20, 20_000)
ATOL, SINK = 0.05, 318.15  # K
SIDE, SHEET, PASTE = 0.02, 130 * 0.5e-3, 1.5e4  # m, W / K along the chip, W / (m^2 K)

msh = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [SIDE, SIDE]], [N, N])
V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

field = ddvs.RandomField(msh, "xi", SIDE / 4, TERMS)
watts = ddvs.Parameter(msh, "watts", distribution=stats.norm(120, 6))
contact = PASTE * ufl.exp(0.5 * field)
cores = 2 * ufl.sin(2 * np.pi * x[0] / SIDE) ** 2 / SIDE**2  # two rows, with the integral 1
problem = ddvs.Problem(
    SHEET * inner(grad(u), grad(v)) * dx + contact * inner(u, v) * dx,
    inner(watts * cores + contact * SINK, v) * dx,
    outputs={"hot": ddvs.Peak()},
)
model = ddvs.reduce(problem, atol=ATOL)
print(model)
print(f"The {TERMS} terms hold {field.captured:.1%} of the variance.")

draws = model.sample(DRAWS)
hot = model.sweep(draws).output("hot")
even, rare = model.solve(dict.fromkeys(draws, 0) | {"watts": 120}), np.quantile(hot, 0.99)
print(f"The hot spot is {hot.mean():.1f} ± {hot.std():.1f} K, and 1% are above {rare:.1f} K.")

worst = {name: values[hot.argmax()] for name, values in draws.items()}
conductance = 1e-3 * PASTE * np.exp(0.5 * field.function(worst).x.array.real)
pictures = {"paste (kW / m² K)": conductance, "T (K)": model.solve(worst).at().x.array.real}
figure, panels = plt.subplots(1, 3, figsize=(14, 3.6), layout="constrained")
mm = 1e3 * V.tabulate_dof_coordinates()[:, :2].T
for axes, (label, values), cmap in zip(
    panels, pictures.items(), ("viridis", "inferno"), strict=False
):
    shown = axes.tripcolor(*mm, V.dofmap.list, values, shading="gouraud", cmap=cmap)
    figure.colorbar(shown, label=label)
    axes.set(title="The worst draw", xlabel="x (mm)", ylabel="y (mm)", aspect=1)
    axes.margins(0)
panels[2].hist(hot, 80, color="0.6")
panels[2].axvline(even.output("hot"), color="C0", label="even paste")
panels[2].axvline(rare, color="C3", label="99% quantile")
panels[2].set(title=f"{DRAWS:,} draws", xlabel="hot spot (K)", ylabel="draws")
panels[2].legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/random_field.png", dpi=100)

report = model.validate(problem, n=20)
print(report)
