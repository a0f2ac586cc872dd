"""A chip as an FMU and as a SPICE subcircuit, heated by a power that grows with its temperature.

A silicon die lies on paste and a copper plate, whose underside is cooled to 293.15 K. Its power is
the workload's plus a leakage that doubles every 30 K, so the simulator closes a loop around the
model. FMPy runs the FMU for three film coefficients, since its parameters stay free. ngspice, if
it is installed, runs the subcircuit, which is written for one of them.

The demo needs the extra "fmu". It writes out/export.png, and the chip as out/chip.fmu and
out/chip.cir. With --small it runs on a coarse mesh.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import fmpy
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs

REFINE = 1 if "--small" in sys.argv else 4
TOL, T_END, AIR = 1e-3, 40.0, 293.15
COPPER, PASTE, DIE = 0, 1, 2

# By symmetry the mesh is a quarter of the chip, so it gets a quarter of the power.
counts = REFINE * np.array([4, 4, 4])
block = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [4, 4, 4]], counts, mesh.CellType.hexahedron)
solid = mesh.locate_entities(block, 3, lambda x: (x[2] < 2.01) | (x[:2].max(axis=0) < 2.01))
msh = mesh.create_submesh(block, 3, solid)[0]
cells = np.arange(len(solid), dtype=np.int32)
layers = np.digitize(mesh.compute_midpoints(msh, 3, cells)[:, 2], [2, 3]).astype(np.int32)
underside = mesh.locate_entities_boundary(msh, 2, lambda x: x[2] < 0.01)
msh.geometry.x[:, :2] = np.interp(msh.geometry.x[:, :2], [0, 2, 4], [0, 5e-3, 15e-3])
msh.geometry.x[:, 2] = np.interp(msh.geometry.x[:, 2], [0, 2, 3, 4], [0, 2e-3, 2.05e-3, 2.55e-3])
DIE_VOLUME = 10e-3 * 10e-3 * 0.5e-3

tags = mesh.meshtags(msh, 3, cells, layers)
dx = ufl.dx(domain=msh, subdomain_data=tags)
ds = ufl.ds(domain=msh, subdomain_data=mesh.meshtags(msh, 2, underside, 1))(1)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
h = ddvs.Parameter(msh, "h", 500, 5000, log=True)  # W / (m^2 K)
paste = ddvs.Parameter(msh, "paste", 1, 10, log=True)  # W / (m K)
power = ddvs.Input(msh, "power", 0, 80)  # W
materials = {COPPER: (400, 3.45e6), PASTE: (paste, 2e6), DIE: (130, 1.63e6)}
problem = ddvs.Problem(
    sum(k * inner(grad(u), grad(v)) * dx(j) for j, (k, _) in materials.items())
    + h * inner(u, v) * ds,
    inner(power / DIE_VOLUME, v) * dx(DIE) + inner(h * AIR, v) * ds,
    m=sum(c * inner(u, v) * dx(j) for j, (_, c) in materials.items()),
    t_end=T_END,
    u0=AIR,
    subdomains=tags,
    outputs={"junction": ddvs.Probe((0, 0, 2.55e-3))},
)
model = ddvs.reduce(problem, TOL, atol=0.05)
print(model)

FILMS, SPICE_VALUES = (800.0, 1200.0, 3000.0), {"h": 800.0, "paste": 4.0}
model.export("out/chip.fmu", {"paste": 4.0})
model.export("out/chip.cir", SPICE_VALUES)

# The workload takes 30 W for 14 s in every 20 s, and else 5 W.
LEAKAGE, DOUBLING, STEP = 2.0, 30.0, 0.005  # W at the air's temperature, K, s
times = np.arange(round(T_END / STEP)) * STEP
workload = np.where(times % 20 < 14, 30.0, 5.0)


def cosimulate(film):
    """The junction's temperature and the power at ``times``, by Co-Simulation."""
    description = fmpy.read_model_description("out/chip.fmu")
    reference = {each.name: [each.valueReference] for each in description.modelVariables}
    with tempfile.TemporaryDirectory() as folder:
        fmu = fmpy.instantiate_fmu(
            fmpy.extract("out/chip.fmu", folder), description, "CoSimulation"
        )
        fmu.setReal(reference["h"], [film])
        fmu.setupExperiment(startTime=0.0)
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        rows = []
        for t, watts in zip(times, workload, strict=True):
            (junction,) = fmu.getReal(reference["junction"])
            total = watts + LEAKAGE * 2 ** ((junction - AIR) / DOUBLING)
            fmu.setReal(reference["power"], [total])
            fmu.doStep(t, STEP)
            rows.append((junction, total))
        fmu.terminate()
        fmu.freeInstance()
    return np.transpose(rows)


BENCH = f"""The chip, with its workload and its leakage
.include chip.cir
Xchip power junction chip
Iwork 0 power PULSE(30 5 14 1u 1u 6 20)
Bleak 0 power I={LEAKAGE}*pow(2, (v(junction) - {AIR}) / {DOUBLING})
.control
tran 0.05 {T_END} uic
wrdata chip.txt v(junction)
quit
.endc
.end
"""

figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="tight")
runs = {film: cosimulate(film) for film in FILMS}
for film, (junction, total) in runs.items():
    above.plot(times, junction, label=f"FMU, h = {film:g} W/(m² K)")
    below.plot(times, total)
    print(f"With h = {film:g}, the junction reaches {junction.max():.1f} K at {total.max():.1f} W.")
if shutil.which("ngspice"):
    Path("out/bench.sp").write_text(BENCH)
    subprocess.run(["ngspice", "-b", "bench.sp"], cwd="out", check=True, capture_output=True)
    marks = np.arange(0.5, T_END, 1.0)
    circuit = np.interp(marks, *np.loadtxt("out/chip.txt").T)
    above.plot(marks, circuit, "k.", label=f"ngspice, h = {SPICE_VALUES['h']:g} W/(m² K)")
    gap = abs(circuit - np.interp(marks, times, runs[SPICE_VALUES["h"]][0])).max()
    print(f"ngspice and FMPy agree within {gap:.3f} K.")
below.plot(times, workload, "--", color="grey", label="workload alone")
above.set(ylabel="junction (K)")
below.set(xlabel="t (s)", ylabel="power (W)")
figure.legend(loc="upper center", ncols=3, frameon=False)
figure.get_layout_engine().set(rect=(0, 0, 1, 0.92))
figure.savefig("out/export.png", dpi=130)

report = model.validate(problem, n=2, inputs={"power": 80.0})
print(report)
