"""Nonlinear and time-varying problems, and a plain DOLFINx Newton loop to check them against.

The loop shares no code with the package. Like `cases.reference`, it runs backward Euler on a
graded grid with 1, 2, 3, ... substeps in each interval, and extrapolates those to step zero.
"""

import itertools
from dataclasses import dataclass, field

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl import grad, inner

import dolfinx_ddvs as ddvs
from cases.reference import JIT

SIGMA = 5.670374419e-8


@dataclass
class NonlinearCase:
    """``m(du/dt, v) + F(u; v) = 0``. ``symbols`` are its Parameters and Inputs by name.

    ``fixed`` lists ``(expression, dofs)`` for boundary values that are one number at each time.
    A ``linear`` case is stated as a Problem.
    """

    F: ufl.Form
    u: fem.Function
    symbols: dict
    t_end: float | None = None
    m: ufl.Form | None = None
    t: fem.Constant | None = None
    fixed: list = field(default_factory=list)
    u0: float | None = None
    tags: object = None
    outputs: dict | None = None
    breaks: tuple = ()
    inputs: dict = field(default_factory=dict)
    linear: bool = False

    def problem(self, **options):
        V = self.u.function_space
        given = {"m": self.m, "u0": self.u0, "subdomains": self.tags, "outputs": self.outputs}
        given |= {"t_end": self.t_end, "bcs": [ddvs.dirichletbc(*each, V) for each in self.fixed]}
        if self.linear:
            F = ufl.replace(self.F, {self.u: ufl.TrialFunction(V)})
            return ddvs.Problem(ufl.lhs(F), ufl.rhs(F), **given | options)
        return ddvs.NonlinearProblem(self.F, self.u, **given | options)


class NewtonLoop:
    """Serial, and real on either build. It leaves the case's Function and symbols as they were."""

    def __init__(self, case):
        self.case, V = case, case.u.function_space
        self.u, self.old = (fem.Function(V, dtype=np.float64) for _ in range(2))
        self.rate, self.t = (fem.Constant(V.mesh, 0.0) for _ in range(2))
        self.symbols = {name: fem.Constant(V.mesh, 0.0) for name in case.symbols}
        self.own = {case.symbols[name]: each for name, each in self.symbols.items()}
        self.own |= {} if case.t is None else {case.t: self.t}
        trial, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        product = inner(trial, v) * ufl.dx
        F = case.F
        if case.t_end is not None:
            m = product if case.m is None else case.m
            F += ufl.replace(m, {trial: self.rate * (case.u - self.old)})
        F = ufl.replace(F, self.own | {case.u: self.u})
        self.F, self.J, product = (
            fem.form(each, dtype=np.float64, jit_options=JIT)
            for each in (F, ufl.derivative(F, self.u), product)
        )
        self.product = assembled(product)
        self.free = np.ones(len(self.u.x.array), bool)
        for _, dofs in case.fixed:
            self.free[dofs] = False
        mixed = V.ufl_element().is_mixed
        self.members = [V.sub(i).collapse()[1] for i in range(V.num_sub_spaces * mixed)]
        self.members = [np.ravel(each) for each in self.members] or [np.arange(len(self.free))]

    def newton(self, values, t=0.0):
        case, x = self.case, self.u.x.array
        for name, symbol in self.symbols.items():
            symbol.value = values[name](t) if callable(values[name]) else values[name]
        self.t.value = t
        known = {theirs: float(ours.value) for theirs, ours in self.own.items()}
        for expression, dofs in case.fixed:
            x[dofs] = ufl.replace(ufl.as_ufl(expression), known)(())
        factor, before = None, np.inf
        for _ in range(100):
            factor = factor or splu(assembled(self.J)[self.free][:, self.free].tocsc())
            change = factor.solve(fem.assemble_vector(self.F).array[self.free])
            x[self.free] -= change
            if (size := abs(change).max()) <= 1e-11 * abs(x).max():
                return x.copy()
            factor, before = (factor if size < 0.05 * before < np.inf else None), size
        raise RuntimeError(f"The reference did not converge at t = {t}.")

    def solve(self, values, intervals=10, order=4, guess=None):
        """Times, the weights of Simpson's rule on them, and the states there."""
        case, x = self.case, self.u.x.array
        if case.t_end is None:
            x[:] = case.u.x.array.real if guess is None else guess
            return [None], np.ones(1), self.newton(values)[None]
        x[:] = case.u0 or 0.0
        state, times, weights, states = x.copy(), [], [], []
        for first, last in itertools.pairwise([0.0, *case.breaks, case.t_end]):
            places = np.linspace(0, 1, intervals + 1)
            edges = first + (last - first) * places**3
            for a, b in itertools.pairwise(edges):
                table = [self._euler(values, state, a, b, n) for n in range(1, order + 1)]
                for level in range(1, order):
                    table = [
                        fine + (fine - coarse) * n / level
                        for n, (coarse, fine) in enumerate(itertools.pairwise(table), 1)
                    ]
                state = table[0]
                times.append(b - 1e-11 * case.t_end)
                states.append(state)
            weights.extend((last - first) * places[1:] ** 2 * np.where(places[1:] < 1, 1, 0.5))
        return times, np.array(weights) / sum(weights), np.array(states)

    def _euler(self, values, state, a, b, count):
        self.rate.value = count / (b - a)
        for t in np.linspace(a, b, count + 1)[1:]:
            self.old.x.array[:] = self.u.x.array[:] = state
            state = self.newton(values, t - 1e-11 * self.case.t_end)
        return state

    def error(self, solution, reference):
        """The worst member's error, relative to its departure from its mean in space and time."""
        times, weights, states = reference
        found, worst = np.array([solution.at(t).x.array.real.copy() for t in times]), 0.0
        for rows in self.members:
            product = self.product[rows][:, rows]
            mean = weights @ states[:, rows] @ product.sum(axis=1) / product.sum()
            gap, size = (
                weights @ np.einsum("ti,it->t", each, product @ each.T)
                for each in ((found - states)[:, rows], states[:, rows] - mean)
            )
            worst = max(worst, np.sqrt(gap / size))
        return worst


def assembled(form):
    matrix = fem.assemble_matrix(form)
    return sparse.csr_array(matrix.to_scipy().copy())


def real(value):
    """For comparisons and roots, which the complex build allows of real parts only."""
    return ufl.real(value) if np.issubdtype(default_scalar_type, np.complexfloating) else value


def side(V, axis, place):
    return fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[axis], place))


def measures(msh, inside, facing):
    """dx with the tag 1 where ``inside`` and 0 elsewhere, its tags, and ds(1) where ``facing``."""
    top = msh.topology.dim
    held = msh.topology.index_map(top)
    cells = np.arange(held.size_local + held.num_ghosts, dtype=np.int32)
    marks = inside(mesh.compute_midpoints(msh, top, cells).T).astype(np.int32)
    tags = mesh.meshtags(msh, top, cells, marks)
    facets = np.sort(mesh.locate_entities_boundary(msh, top - 1, facing))
    skin = mesh.meshtags(msh, top - 1, facets, np.ones(len(facets), np.int32))
    return ufl.dx(domain=msh, subdomain_data=tags), tags, ufl.ds(domain=msh, subdomain_data=skin)


def unknown(msh, element=("Lagrange", 1)):
    V = fem.functionspace(msh, element)
    return V, fem.Function(V, name="u"), ufl.TrialFunction(V), ufl.TestFunction(V)


def named(*symbols):
    return {each.name: each for each in symbols}


def nafems_t2(n=20, comm=MPI.COMM_SELF):
    """A bar that is held at 1000 K at one end, and radiates to 300 K at the other."""
    msh = mesh.create_interval(comm, n, [0, 0.1])
    V, u, _, v = unknown(msh)
    emissivity = ddvs.Parameter(msh, "emissivity", 0.1, 1)
    k = ddvs.Parameter(msh, "k", 10, 100)
    dx, _, ds = measures(msh, lambda x: x[0] > 0, lambda x: np.isclose(x[0], 0.1))
    F = k * inner(grad(u), grad(v)) * dx + inner(emissivity * SIGMA * (u**4 - 300.0**4), v) * ds(1)
    outputs = {"end": ddvs.Probe([0.1])}
    return NonlinearCase(
        F, u, named(emissivity, k), fixed=[(1000.0, side(V, 0, 0))], outputs=outputs
    )


def radiating_plate(n=16, comm=MPI.COMM_SELF):
    """A steel plate of 10 cm with k(T), around a heated ceramic disc. One edge radiates."""
    msh = mesh.create_rectangle(comm, [[0, 0], [0.1, 0.1]], [n, n])
    V, u, w, v = unknown(msh)
    slope = ddvs.Parameter(msh, "slope", 0, 2e-3)
    k = ddvs.Parameter(msh, "k", 5, 30)
    power = ddvs.Parameter(msh, "power", 2e6, 1e7)
    emissivity = ddvs.Parameter(msh, "emissivity", 0.2, 1)
    dx, tags, ds = measures(
        msh, lambda x: np.hypot(x[0] - 0.06, x[1] - 0.04) < 0.025, lambda x: np.isclose(x[0], 0.1)
    )
    F = 15 * (1 + slope * (u - 300)) * inner(grad(u), grad(v)) * dx(0)
    F += k * (300 / u) * inner(grad(u), grad(v)) * dx(1, degree=2) - inner(power, v) * dx(1)
    F += inner(emissivity * SIGMA * (u**4 - 300.0**4), v) * ds(1)
    return NonlinearCase(
        F,
        u,
        named(slope, k, power, emissivity),
        t_end=600.0,
        m=3.6e6 * inner(w, v) * dx,
        fixed=[(300.0, side(V, 0, 0))],
        u0=300.0,
        tags=tags,
        outputs={"centre": ddvs.Probe([0.06, 0.04]), "hottest": ddvs.Peak(1)},
    )


def quadratic_conductivity(n=16, comm=MPI.COMM_SELF):
    """Steady, with k = 1 + c u^2, on the unit square."""
    msh = mesh.create_unit_square(comm, n, n)
    V, u, _, v = unknown(msh)
    c = ddvs.Parameter(msh, "c", 0, 1000)
    x = ufl.SpatialCoordinate(msh)
    F = (1 + c * u**2) * inner(grad(u), grad(v)) * ufl.dx - inner(x[0] * ufl.sin(x[1]), v) * ufl.dx
    return NonlinearCase(F, u, named(c), fixed=[(1.0, side(V, 0, 1))], outputs={"mean": u * ufl.dx})


def tabled_wall(n=24, comm=MPI.COMM_SELF):
    """A wall with a table for k(T), a heat capacity c(T), and a face whose temperature jumps."""
    msh = mesh.create_interval(comm, n, [0, 0.05])
    V, u, w, v = unknown(msh, ("Lagrange", 2))
    t, hot = ddvs.Time(msh), ddvs.Parameter(msh, "hot", 500, 900)
    T = real(u)
    k = ufl.conditional(T < 400, 50, ufl.conditional(T < 700, 50 - (T - 400) / 15, 30))
    dx = ufl.dx(domain=msh, degree=4)
    face = ufl.conditional(real(t) < 100, hot, 350)
    return NonlinearCase(
        k * inner(grad(u), grad(v)) * dx,
        u,
        named(hot),
        t_end=200.0,
        m=7800 * (300 + 0.5 * u) * inner(w, v) * dx,
        t=t,
        fixed=[(face, side(V, 0, 0))],
        u0=293.15,
        breaks=(100.0,),
    )


def leaking_chip(n=4, comm=MPI.COMM_SELF):
    """Steady, in 3D: power that grows with temperature, cooled by natural convection."""
    msh = mesh.create_box(
        comm, [[0, 0, 0], [0.02, 0.02, 0.004]], [n, n, 2], mesh.CellType.hexahedron
    )
    _, u, _, v = unknown(msh)
    u.x.array[:] = 310
    power, film = ddvs.Input(msh, "power", 0.1, 1), ddvs.Parameter(msh, "film", 30, 100)
    dx, tags, ds = measures(
        msh, lambda x: (x[0] < 0.01) & (x[2] > 0.002), lambda x: np.isclose(x[2], 0)
    )
    rise = real(u - 293.15)
    F = 3 * inner(grad(u), grad(v)) * dx + inner(film * (rise**2) ** 0.125 * rise, v) * ds(
        1, degree=2
    )
    F -= inner(power / 4e-7 * (1 + 0.05 * ufl.exp(rise / 40)), v) * dx(1, degree=2)
    return NonlinearCase(F, u, named(power, film), tags=tags, outputs={"hottest": ddvs.Peak(1)})


def arrhenius(n=24, comm=MPI.COMM_SELF):
    """A reacting slab between cold walls, which runs away if ``rate`` is above about 4."""
    msh = mesh.create_unit_interval(comm, n)
    V, u, _, v = unknown(msh)
    rate = ddvs.Parameter(msh, "rate", 0.5, 3)
    source = rate * ufl.exp(u / (1 + 1e-3 * u))
    F = inner(grad(u), grad(v)) * ufl.dx - inner(source, v) * ufl.dx(degree=3)
    walls = np.append(side(V, 0, 0), side(V, 0, 1))
    outputs = {"middle": ddvs.Probe([0.5])}
    return NonlinearCase(F, u, named(rate), t_end=1.0, fixed=[(0.0, walls)], outputs=outputs)


def fitzhugh_nagumo(n=32, comm=MPI.COMM_SELF):
    """A nerve that a pulse excites at one end. Its recovery is in units a million times larger."""
    msh = mesh.create_unit_interval(comm, n)
    scalar = basix.ufl.element("Lagrange", "interval", 1)
    _, u, _, test = unknown(msh, basix.ufl.mixed_element([scalar, scalar]))
    (p, r), (q, s), t = ufl.split(u), ufl.split(test), ddvs.Time(msh)
    current = ddvs.Parameter(msh, "current", 0.4, 0.8)
    recovery = ddvs.Parameter(msh, "recovery", 0.3, 0.6)
    dx, _, ds = measures(msh, lambda x: x[0] > 0, lambda x: np.isclose(x[0], 0))
    F = (
        0.05 * inner(grad(p), grad(q)) * dx
        + inner(10 * (p * (p - 0.1) * (p - 1) + 1e6 * r), q) * dx
    )
    F += inner(2 * r - 1e-6 * recovery * p, s) * dx
    F -= inner(current * 10 * t * ufl.exp(-5 * t), q) * ds(1)
    return NonlinearCase(F, u, named(current, recovery), t_end=2.0, t=t)


def switching_film(n=8, comm=MPI.COMM_SELF):
    """A linear heat sink in kelvin, whose film coefficient an input switches over two decades."""
    msh = mesh.create_rectangle(comm, [[0, 0], [0.04, 0.02]], [2 * n, n])
    _, u, w, v = unknown(msh)
    h, k = ddvs.Input(msh, "h", 20, 2000, log=True), ddvs.Parameter(msh, "k", 5, 50)
    dx, tags, ds = measures(
        msh, lambda x: (x[0] < 0.01) & (x[1] < 0.01), lambda x: np.isclose(x[1], 0.02)
    )
    F = (
        k * inner(grad(u), grad(v)) * dx
        + inner(h * (u - 293.15), v) * ds(1)
        - inner(1e6, v) * dx(1)
    )
    return NonlinearCase(
        F,
        u,
        named(h, k),
        t_end=600.0,
        m=2.4e6 * inner(w, v) * dx,
        u0=293.15,
        tags=tags,
        outputs={"source": ddvs.Probe([0, 0]), "loss": h * (w - 293.15) * ds(1)},
        breaks=(200.0, 450.0),
        inputs={"h": lambda t: 2000.0 if 200 <= t < 450 else 20.0},
        linear=True,
    )


CASES = {
    each.__name__: each
    for each in (
        nafems_t2,
        radiating_plate,
        quadratic_conductivity,
        tabled_wall,
        leaking_chip,
        arrhenius,
        fitzhugh_nagumo,
        switching_film,
    )
}


def melting_bar(cells=40, t_end=1800.0):
    """20 mm of paraffin, heated at one end and cooled at the other. It melts at 315 K, over 4 K."""
    msh = mesh.create_interval(MPI.COMM_SELF, cells, [0, 0.02])
    _, T, w, v = unknown(msh)
    flux, k = ddvs.Parameter(msh, "flux", 500, 2000), ddvs.Parameter(msh, "k", 0.5, 1.5)
    far = ufl.SpatialCoordinate(msh)[0] / 0.02
    F = (
        k * inner(grad(T), grad(v)) * ufl.dx
        + inner(far * 10 * (T - 293) - (1 - far) * flux, v) * ufl.ds
    )
    peak = ufl.exp(-(((real(T) - 315) / 2) ** 2)) / (2 * np.sqrt(np.pi))
    m = (1.7e6 + 1.6e8 * peak) * inner(w, v) * ufl.dx(degree=2)
    return ddvs.NonlinearProblem(
        F, T, m=m, t_end=t_end, u0=293.0, outputs={"wall": ddvs.Probe([0.0])}
    )
