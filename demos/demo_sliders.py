"""A window with a slider for each parameter and for time.

A square heater warms a stream that flows past it. On [0, 2] x [0, 1], with u = 0 at t = 0 and at
the inlet on the left:

    du/dt + speed * b . grad u - div(k grad u) = 1    in the heater, and 0 elsewhere,

where b = (4 y (1 - y), 0), and k is k_heater in the heater and k_stream elsewhere.

Each move of a slider solves the reduced model again. With no display, or with --small (a coarse
mesh), no window opens. The demo writes the view that it starts from to out/sliders.png.
"""

import os
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pyvista
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dot, grad, inner

import dolfinx_ddvs as ddvs

SMALL = "--small" in sys.argv
HEADLESS = sys.platform == "linux" and not os.environ.get("DISPLAY")
N = 5 if SMALL else 40
TOL = 1e-3
T_END = 2.0
STREAM, HEATER = 1, 2

msh = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (2, 1)], (2 * N, N))
cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
inside = abs(mesh.compute_midpoints(msh, 2, cells)[:, :2] - 0.5).max(axis=1) < 0.1
cell_tags = mesh.meshtags(msh, 2, cells, np.where(inside, HEATER, STREAM).astype(np.int32))

V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", domain=msh, subdomain_data=cell_tags)
inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))

speed = ddvs.Parameter(msh, "speed", 0.0, 1.0)
k_stream = ddvs.Parameter(msh, "k_stream", 0.02, 0.1)
k_heater = ddvs.Parameter(msh, "k_heater", 0.02, 0.5)
y = ufl.SpatialCoordinate(msh)[1]
b = ufl.as_vector([4 * y * (1 - y), 0])

a = speed * inner(dot(b, grad(u)), v) * dx
a += k_stream * inner(grad(u), grad(v)) * dx(STREAM)
a += k_heater * inner(grad(u), grad(v)) * dx(HEATER)
bc = fem.dirichletbc(default_scalar_type(0), inlet, V)
problem = ddvs.Problem(a, inner(1, v) * dx(HEATER), t_end=T_END, bcs=[bc], subdomains=cell_tags)
model = ddvs.reduce(problem, tol=TOL)
print(model)
report = model.validate(problem, n=3)
print(report)

values = {"speed": 0.5, "k_stream": 0.02, "k_heater": 0.1}
clock = {"t": T_END}
grid = model.solve(values).to_pyvista(clock["t"])

plotter = pyvista.Plotter(off_screen=SMALL or HEADLESS, window_size=(1100, 800))
bar = {"title": "temperature\n", "position_x": 0.2, "position_y": 0.24, "fmt": "%.2f"}
plotter.add_mesh(grid, cmap="inferno", clim=(0, 0.25), lighting=False, scalar_bar_args=bar)
plotter.add_mesh(grid.threshold(1, scalars="subdomain").outline(), color="white", line_width=2)
plotter.view_xy()
plotter.camera.zoom(1.4)
plotter.camera.SetWindowCenter(0, -0.33)


def add_slider(place, name, limits, store):
    def move(value):
        store[name] = value
        # The grid's points are in the order of the unknowns, for a scalar Lagrange space.
        grid["u"][:] = model.solve(values).at(clock["t"]).x.array.real

    return plotter.add_slider_widget(
        move,
        limits,
        value=store[name],
        title=name,
        pointa=(0.04 + 0.24 * place, 0.12),
        pointb=(0.24 + 0.24 * place, 0.12),
        interaction_event="always",
        style="modern",
        fmt="%.2f",
    )


sliders = {
    name: add_slider(place, name, limits, values)
    for place, (name, limits) in enumerate(model.parameters.items())
}
sliders["t"] = add_slider(len(sliders), "t", (0, T_END), clock)

Path("out").mkdir(exist_ok=True)
if plotter.off_screen:
    plotter.screenshot("out/sliders.png")
else:
    plotter.show(screenshot="out/sliders.png")
