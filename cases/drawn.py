"""Random small problems, and their exact solutions from dense matrices.

The exact solution inverts the Laplace transform on Talbot's contour, for the rise above the
ambient. It shares nothing with the package, and has no time step.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import dolfinx_ddvs as ddvs
from cases.examples import Setting, dofs_where
from cases.reference import JIT, Case, matrix

CONTOUR = 24


@dataclass
class Drawn:
    """``rise`` is the load of ``case`` with an ambient of zero, and ``wall`` the rise on ``fixed``.

    Rises are about ``size``. The source is on until ``switch``, and the input, if there is one,
    changes then.
    """

    case: Case
    rise: ufl.Form
    ambient: float
    fixed: np.ndarray
    wall: float
    start: np.ndarray
    size: float
    switch: float
    tol: float
    form: str | None
    text: str

    def matrices(self, values):
        for name, value in values.items():
            self.case.symbols[name].value = value
        u, v = ufl.TrialFunction(self.case.V), ufl.TestFunction(self.case.V)
        forms = self.case.a, self.case.m or ufl.inner(u, v) * ufl.dx, ufl.inner(u, v) * ufl.dx
        return [matrix(fem.form(each, jit_options=JIT)).toarray() for each in forms]

    def load(self, t, level):
        self.case.t.value = t
        if "w" in self.case.symbols:
            self.case.symbols["w"].value = level
        load = fem.assemble_vector(fem.form(self.rise, jit_options=JIT)).array.real.copy()
        self.case.t.value = 0
        return load

    def exact(self, values, levels):
        """Times, weights, states ``(times, rows)`` and the L2 product, under the input
        ``levels``."""
        a, m, l2 = self.matrices(values)
        free, t_end = ~self.fixed, self.case.t_end
        first, lift = self.load(0.0, levels[0]), self.wall * self.fixed
        own, inertia = a[free][:, free], m[free][:, free]
        if t_end is None:
            state = lift.copy()
            state[free] = np.linalg.solve(own, (first - a @ lift)[free])
            return [None], np.ones(1), self.ambient + state[None], l2
        early, late = graded(self.switch), graded(t_end - self.switch)
        times = np.append(early[0], self.switch + late[0])
        states = np.tile(lift, (len(times), 1))
        impulse = (m @ (self.start - lift))[free]
        states[:, free] = talbot(own, inertia, (first - a @ lift)[free], impulse, times)
        change = (self.load(t_end, levels[1]) - first)[free]
        states[len(early[0]) :, free] += talbot(own, inertia, change, 0 * change, late[0])
        return times, np.append(early[1], late[1]), self.ambient + states, l2

    def held(self, values, level, times):
        """States ``(times, rows)`` at times after the window under a constant input, and the L2
        product."""
        a, m, l2 = self.matrices(values)
        free, lift = ~self.fixed, self.wall * self.fixed
        own, inertia, first = a[free][:, free], m[free][:, free], self.load(0.0, level)
        states, impulse = np.tile(lift, (len(times), 1)), (m @ (self.start - lift))[free]
        states[:, free] = talbot(own, inertia, (first - a @ lift)[free], impulse, times)
        change = (self.load(self.case.t_end, level) - first)[free]
        states[:, free] += talbot(own, inertia, change, 0 * change, times - self.switch)
        return self.ambient + states, l2

    def largest_rise(self, values, times):
        """The norms of the initial rise or of that under the strongest source, if that is more."""
        a, m, l2 = self.matrices(values)
        free, load = ~self.fixed, self.load(0.0, 2.0)
        rises = talbot(a[free][:, free], m[free][:, free], load[free], 0 * load[free], times)
        squares = np.einsum("ti,ij,tj->t", rises, l2[free][:, free], rises)
        return np.sqrt(np.maximum(squares, self.start @ l2 @ self.start))


def graded(length):
    """Gauss rules on panels that shrink towards the start."""
    edges = length * np.append(0, 3.0 ** np.arange(-13, 1))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def talbot(a, m, load, impulse, times):
    """The solution of ``m u' + a u = load`` from ``m u(0) = impulse``: ``(times, rows)``."""
    angles = np.pi * (np.arange(CONTOUR // 2) + 0.5) / (CONTOUR // 2)
    cot = 1 / np.tan(0.6407 * angles)
    z = CONTOUR * (0.5017 * angles * cot - 0.6122 + 0.2645j * angles)
    slope = 0.5017 * (cot - 0.6407 * angles * (1 + cot**2)) + 0.2645j
    s = z / np.asarray(times)[:, None]
    loads = load / s[..., None] + impulse
    solved = np.linalg.solve(a + s[..., None, None] * m, loads[..., None])[..., 0]
    return 2 * ((np.exp(z) * slope)[:, None] * solved).sum(axis=1).imag / np.asarray(times)[:, None]


def draw(seed):
    """A problem with random grading, units, offset, ranges, advection and kinds of data."""
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    def decades(low, high):
        return float(10 ** random.uniform(low, high))

    flat, finest, length = pick(False, True), pick(None, 1e-3, 1e-6, 1e-9), decades(-5, 1)
    cells = 8 if flat else 36
    msh = (
        mesh.create_unit_square(MPI.COMM_SELF, cells, 4)
        if flat
        else mesh.create_unit_interval(MPI.COMM_SELF, cells)
    )
    if finest:
        finest = max(finest, 1e-5) if flat else finest
        nodes = np.r_[
            0, np.geomspace(finest, 0.5, cells // 2), np.linspace(0.5, 1, cells // 2 + 1)[1:]
        ]
        msh.geometry.x[:, 0] = nodes[np.rint(cells * msh.geometry.x[:, 0]).astype(int)]
    msh.geometry.x[:] *= length
    s = Setting(msh, lambda x: 1 + (x[0] > length / 2))

    def number(value):
        return fem.Constant(msh, default_scalar_type(value))

    conductivity, capacity, size = decades(-2, 3), decades(0, 7), decades(-3, 2)
    t_end = pick(None, *[capacity * length**2 / conductivity * decades(-1.5, 2)] * 3)
    ambient, span, log = pick(0.0, 293.15), decades(0.5, 3.5), pick(False, True)
    k = s.parameter("k", conductivity / span**0.5, conductivity * span**0.5, log=log)
    film = conductivity / length
    h = s.parameter("h", film * decades(-3, -1), film * decades(0, 2), log=pick(False, True))
    a = (
        k * s.diffusion * s.dx(1)
        + number(conductivity) * s.diffusion * s.dx(2)
        + h * s.product * ufl.ds
    )
    # The contour holds for a spectrum in a sector, which a Peclet number of 10 keeps it in.
    speed = pick(0.0, 0.0, 10 * film / span**0.5)
    if speed:
        a += s.parameter("c", 0, speed) * ufl.inner(s.u.dx(0), s.v) * s.dx
    switch, heat = (t_end or 1.0) * random.uniform(0.1, 0.9), size * conductivity / length**2
    source = pick("constant", "input", "ranged input", *["pulse"] * bool(t_end))
    if "input" in source:
        strength = s.symbols["w"] = ddvs.Input(msh, "w", *((-1, 2) if "ranged" in source else ()))
    else:
        strength = (
            1
            if source == "constant"
            else ufl.conditional(ufl.lt(ufl.real(s.t), ufl.real(number(switch))), 1, 0)
        )
    rise = s.load(number(heat) * strength) * s.dx(pick(1, 2))
    options = {"t_end": t_end}
    fixed, wall = np.zeros(s.V.dofmap.index_map.size_local, bool), 0.0
    # Other data may cancel the response to an input with no range in a third of its draws.
    quiet = source == "input" and seed % 3 != 1
    if pick(False, True):
        dofs, wall = dofs_where(s.V, lambda x: x[0] < 1e-11 * length), pick(0.0, size) * (not quiet)
        fixed[dofs] = True
        options["bcs"] = [fem.dirichletbc(default_scalar_type(ambient + wall), dofs, s.V)]
    start, initial = np.zeros(len(fixed)), pick("ambient", "uniform", "rough")
    if t_end:
        if not quiet:
            start += (
                size * {"ambient": 0, "uniform": 1, "rough": random.random(len(fixed))}[initial]
            )
        u0 = fem.Function(s.V)
        u0.x.array[:] = ambient + start
        options |= {"u0": u0, "m": number(capacity) * s.product * ufl.dx}
    air = number(ambient)
    if ambient and seed % 5 > 2:
        air = s.symbols["air"] = ddvs.Input(msh, "air")
    case = s.case(a, rise + s.load(h * air) * ufl.ds, **options)
    tol, form = pick(1e-2, 1e-3, 1e-4), pick(None, None, None, "decomposed")
    text = f"{flat=} {finest=} {t_end=} {ambient=} {size=:.1g} {span=:.0f} {speed=:.1g} {source} "
    text += f"wall={fixed.any() and wall} {initial} {tol=} {form=} {list(s.symbols)}"
    return Drawn(case, rise, ambient, fixed, wall, start, size, switch, tol, form, text)
