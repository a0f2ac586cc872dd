"""A battery module of 24 prismatic cells on a cold plate, put together from two small meshes.

The water runs out under one row of cells, and back under the other. Each cell has its own
conductivity and its own losses. One has aged, and makes twice the heat of the others. The cell and
the plate's segment are trained once, whatever the number of copies.

The demo writes out/pack.png, out/pack_joints.png and out/pack.xdmf. With --small it has 4 cells on
coarse meshes.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial.transform import Rotation
from ufl import grad, inner

import dolfinx_ddvs as ddvs

ROW, N = (2, 1) if "--small" in sys.argv else (12, 4)  # cells in a row, and the meshes' fineness
ATOL = 0.1  # K
PITCH, LENGTH, HEIGHT, PLATE = 0.027, 0.148, 0.091, 0.006  # m
ROOM, T_END = 293.15, 1800.0  # K, s


def box(low, high, cells):
    """A box's mesh, trial and test functions, and its faces at the ends of x and of z."""
    msh = mesh.create_box(MPI.COMM_SELF, [low, high], cells, mesh.CellType.hexahedron)
    msh.topology.create_connectivity(2, 3)
    skin = mesh.exterior_facet_indices(msh.topology)
    x, _, z = mesh.compute_midpoints(msh, 2, skin).T
    on = [
        np.isclose(x, low[0]),
        np.isclose(x, high[0]),
        np.isclose(z, low[2]),
        np.isclose(z, high[2]),
    ]
    tags = mesh.meshtags(msh, 2, skin, np.select(on, [1, 2, 3, 4]).astype(np.int32))
    ds, V = ufl.Measure("ds", msh, subdomain_data=tags), fem.functionspace(msh, ("Lagrange", 1))
    ports = {"west": ds(1), "east": ds(2), "base": ds(3), "top": ds(4)}
    return msh, ufl.TrialFunction(V), ufl.TestFunction(V), ports


msh, u, v, ports = box((0, 0.006, 0), (PITCH, 0.006 + LENGTH, HEIGHT), (2 * N, 3 * N, 3 * N))
across = ddvs.Parameter(msh, "k", 0.7, 1.3)  # W / (m K), across the layers
losses = ddvs.Input(msh, "losses", 0, 40)  # W
mean = inner(1 / (PITCH * LENGTH * HEIGHT), v) * ufl.dx
cell = ddvs.Problem(
    inner(ufl.diag(ufl.as_vector([across, 25, 25])) * grad(u), grad(v)) * ufl.dx,
    losses * mean,
    m=2.3e6 * inner(u, v) * ufl.dx,
    t_end=T_END,
    u0=ROOM,
    outputs={"mean": mean, "hot": ddvs.Peak()},
    ports=ports,
)

_, u, v, ports = box((0, 0, -PLATE), (PITCH, LENGTH + 0.012, 0), (N + 1, 4 * N, 2))
a, m = 200 * inner(grad(u), grad(v)) * ufl.dx, 2.43e6 * inner(u, v) * ufl.dx
plate = ddvs.Problem(a, None, m=m, t_end=T_END, u0=ROOM, ports=ports)

filler = ddvs.Parameter(msh, "filler", 500, 3000, log=True)  # W / (m^2 K)
flow = ddvs.Parameter(msh, "flow", 0.005, 0.05, log=True)  # kg / s
pack, half_turn = ddvs.Assembly(), Rotation.from_euler("z", 180, degrees=True)
pack.node("water0", value=ROOM)
for i in range(2 * ROW):
    place = {"offset": (PITCH * i, 0, 0)}
    if i >= ROW:
        place = {"rotation": half_turn, "offset": (PITCH * (2 * ROW - i), -0.02, 0)}
    pack.add(f"cell{i}", cell, **place)
    pack.add(f"plate{i}", plate, **place)
    pack.node(f"water{i + 1}", capacity=15.0, initial=ROOM)
    pack.flow(f"water{i}", f"water{i + 1}", 4180 * flow)
    pack.connect(f"cell{i}.base", f"plate{i}.top", filler)
    pack.connect(f"plate{i}.base", f"water{i + 1}", 3000.0)
    if i % ROW:
        pack.connect(f"cell{i - 1}.east", f"cell{i}.west", 150.0)
        pack.connect(f"plate{i - 1}.east", f"plate{i}.west", 1e7)
print(pack)
pack.plot(screenshot="out/pack_joints.png")

model = ddvs.reduce(pack, atol=ATOL)
print(model)

# Twenty minutes of fast charging, and then rest.
aged, values = 3 * ROW // 2, {"filler": 1500, "flow": 0.01}
for i in range(2 * ROW):
    watts = 40 if i == aged else 20
    values |= {f"cell{i}.k": 1.0, f"cell{i}.losses": ([0, 1200, 1200, T_END], [watts, watts, 0, 0])}
solution = model.solve(values)
hottest = solution.output(f"cell{aged}.hot", 1200.0)
print(f"The aged cell reaches {hottest:.1f} K.")
print(f"The water leaves at {solution.output(f'water{2 * ROW}', 1200.0):.1f} K.")
slopes = dict(zip(model.parameters, solution.jacobian(f"cell{aged}.hot", 1200.0), strict=True))
for name in "flow", "filler":
    print(f"10% more {name} takes {-0.1 * values[name] * slopes[name]:.2f} K off that cell.")

solution.write("out/pack.xdmf", np.linspace(0, T_END, 7))
solution.plot(1200.0, screenshot="out/pack.png", label="T (K)", cmap="inferno", cut=False)

report = model.validate(pack, n=2)
print(report)
