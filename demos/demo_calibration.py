"""Three conductivities from noisy thermometers, by scipy.optimize.

A plate of three strips is heated on the left for half of the window, and held at zero on the
right. With u = 0 at t = 0:

    du/dt - div(k grad u) = 0,    k = k_i in strip i,
    k du/dn = 2 y  on the left while t < 1/2.

The readings come from the full-order model, with noise added. The optimizer sees only the reduced
one, which it can afford to call as often as it likes, and which gives it exact derivatives.

The demo writes out/calibration*.png. With --small it runs on a coarse mesh.
"""

import sys
import time

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy import optimize
from ufl import grad, inner

import dolfinx_ddvs as ddvs

N = 9 if "--small" in sys.argv else 60
TOL = 1e-4
TRUTH = {"k1": 0.6, "k2": 3.0, "k3": 1.2}
NOISE = 0.005
PLACES = [(0.1, 0.8), (0.4, 0.5), (0.75, 0.3)]

msh = mesh.create_unit_square(MPI.COMM_SELF, N, N)
cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
strips = np.ceil(3 * mesh.compute_midpoints(msh, 2, cells)[:, 0])
cell_tags = mesh.meshtags(msh, 2, cells, strips.astype(np.int32))
heated = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))

V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", domain=msh, subdomain_data=cell_tags)
ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, heated, 1))
cold = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1))

k = {strip: ddvs.Parameter(msh, f"k{strip}", 0.1, 10.0, log=True) for strip in (1, 2, 3)}
# ufl.real lets the comparison pass on a complex PETSc build too.
heater = ufl.conditional(ufl.real(ddvs.Time(msh)) < 0.5, 1.0, 0.0)
probes = {f"probe at {place}": ddvs.Probe(place) for place in PLACES}
problem = ddvs.Problem(
    sum(k[strip] * inner(grad(u), grad(v)) * dx(strip) for strip in k),
    inner(2 * ufl.SpatialCoordinate(msh)[1] * heater, v) * ds(1),
    t_end=1.0,
    bcs=[fem.dirichletbc(default_scalar_type(0), cold, V)],
    subdomains=cell_tags,
    outputs=probes,
)
model = ddvs.reduce(problem, tol=TOL)
print(model)

times = np.linspace(0.02, 1, 50)


def readings(solution):
    return np.array([solution.output(name, times) for name in probes])


measured = readings(problem.solve(TRUTH))
measured += np.random.default_rng(0).normal(0, NOISE, measured.shape)


# Logarithms put the unknowns on one scale, and the bounds keep them where the model is trained.
def solve(logarithms):
    return model.solve(dict(zip(model.parameters, np.exp(logarithms), strict=True)))


def misfit(logarithms):
    return (readings(solve(logarithms)) - measured).ravel() / NOISE


def slopes(logarithms):
    solution = solve(logarithms)
    by_value = np.vstack([solution.jacobian(name, times) for name in probes])
    return by_value * np.exp(logarithms) / NOISE


low, high = np.log(list(model.parameters.values())).T
start = time.perf_counter()
fit = optimize.least_squares(misfit, np.log([2.0, 2.0, 2.0]), slopes, bounds=(low, high))
print(f"The fit took {1e3 * (time.perf_counter() - start):.0f} ms.")
spreads = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
found = dict(zip(model.parameters, np.exp(fit.x), strict=True))
for (name, value), spread in zip(found.items(), spreads, strict=True):
    print(f"{name} = {value:.3f} +- {value * spread:.3f}; the true value is {TRUTH[name]}")

best = solve(fit.x)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="tight")
left.imshow(best.plot(0.5, screenshot="out/calibration_field.png", label="temperature"))
left.axis("off")
for name, data, fitted in zip(probes, measured, readings(best), strict=True):
    (line,) = right.plot(times, fitted, label=name)
    right.plot(times, data, ".", color=line.get_color())
right.set(xlabel="t", ylabel="temperature", title="Readings and the fitted model")
right.legend()
figure.savefig("out/calibration.png", dpi=110)

report = model.validate(problem, n=3)
print(report)
