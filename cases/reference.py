"""A plain DOLFINx time loop, which shares no code with the package.

Backward Euler runs on a grid that is graded after 0 and after each break, with 1, 2, 3, ...
substeps in each interval; extrapolating those to step zero gives a high order.
"""

import itertools
from dataclasses import dataclass, field

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl.algorithms.analysis import extract_constants

JIT = {"cffi_extra_compile_args": ["-O0"]}


@dataclass
class Case:
    """A problem as plain UFL. ``symbols`` are its Parameters and Inputs by name.

    ``moving`` lists ``(expression, dofs, space)`` for boundary values that are UFL, and
    ``breaks`` lists the times at which the data jump or kink, or computes them from the values.
    """

    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    symbols: dict
    t: fem.Constant | None = None
    t_end: float | None = 1.0
    m: ufl.Form | None = None
    bcs: list = field(default_factory=list)
    moving: list = field(default_factory=list)
    u0: object = None
    tags: object = None
    outputs: dict | None = None
    breaks: object = ()
    intervals: int = 12
    inputs: dict = field(default_factory=dict)
    shape: object = None

    def problem(self, **options):
        import dolfinx_ddvs as ddvs

        bcs = self.bcs + [ddvs.dirichletbc(*each) for each in self.moving]
        given = {"m": self.m, "u0": self.u0, "subdomains": self.tags, "outputs": self.outputs}
        return ddvs.Problem(
            self.a, self.L, t_end=self.t_end, bcs=bcs, shape=self.shape, **given | options
        )


@dataclass
class Trajectory:
    times: np.ndarray
    weights: np.ndarray
    states: np.ndarray
    mass: sparse.csr_array

    def norm(self, states):
        return np.sqrt(self.weights @ np.einsum("ti,it->t", states, self.mass @ states.T))

    def error(self, solution):
        """The relative error of a solution in L2(0, t_end; L2)."""
        states = np.array([solution.at(t).x.array.real.copy() for t in self.times])
        return self.norm(states - self.states) / self.norm(self.states)


class TimeLoop:
    def __init__(self, case, compiled=False):
        """Its matrices' kernels are optimised only if it is to be ``compiled`` for a timing."""
        self.case, quick = case, {} if compiled else JIT
        u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
        self.a = fem.form(real(case.a), jit_options=quick)
        # A load that varies in time is assembled thousands of times.
        varies = any(each is case.t for each in case.L.constants())
        faster = {"cffi_extra_compile_args": ["-O2", "-g0"]} if varies else {}
        self.L = fem.form(real(case.L), jit_options=JIT | faster)
        l2 = fem.form(ufl.inner(u, v) * ufl.dx, jit_options=JIT)
        self.m = l2 if case.m is None else fem.form(case.m, jit_options=quick)
        self.l2 = matrix(l2)
        self.bcs, self.boundary = list(case.bcs), []
        for expression, dofs, space in case.moving:
            whole = not space.component()
            value = fem.Function(space if whole else space.collapse()[0])
            self.boundary.append((value, self.compiled(expression, value.function_space)))
            self.bcs.append(
                fem.dirichletbc(value, dofs) if whole else fem.dirichletbc(value, dofs, space)
            )
        self.free = np.ones(self.l2.shape[0], bool)
        for bc in self.bcs:
            self.free[bc.dof_indices()[0]] = False
        self.u0 = case.u0
        if isinstance(case.u0, ufl.core.expr.Expr) and not isinstance(case.u0, fem.Function):
            self.u0 = self.compiled(case.u0, case.V)

    @staticmethod
    def compiled(expression, V):
        points = V.element.interpolation_points
        return fem.Expression(real(expression), points, comm=V.mesh.comm, jit_options=JIT)

    def data(self, values, t):
        """The load and the boundary values at time t."""
        if self.case.t is not None:
            self.case.t.value = t
        for name, value in values.items():
            if callable(value):
                value = value(t)
            elif isinstance(value, tuple):
                value = np.interp(t, *value)
            self.case.symbols[name].value = value
        load = fem.assemble_vector(self.L).array.real.copy()
        for function, expression in self.boundary:
            function.interpolate(expression)
        fixed = fem.Function(self.case.V).x.array if self.bcs else np.zeros(len(load))
        for bc in self.bcs:
            bc.set(fixed)
        if self.case.t is not None:
            self.case.t.value = 0  # a Problem refuses any other start
        return load, fixed.real.copy()

    def stepper(self, operator):
        lu, coupling = splu(operator[self.free][:, self.free].tocsc()), operator[self.free]

        def solve(load, fixed):
            u = fixed.copy()
            u[self.free] = lu.solve(load[self.free] - coupling @ fixed)
            return u

        return solve

    def grid(self, values, levels):
        """Blocks of equal steps: four for each doubling of the time since a break."""
        case = self.case
        breaks = case.breaks(values) if callable(case.breaks) else case.breaks
        edges = [0.0, *sorted(b for b in breaks if 0 < b < case.t_end), case.t_end]
        for start, end in itertools.pairwise(edges):
            count = max(2, int(np.ceil(case.intervals * (end - start) / case.t_end)))
            width = (end - start) / count
            depth = max(levels + int(np.log2(width / case.t_end)), 6)
            ends = [0, *width * 2.0 ** np.arange(-depth, 0), *width * np.arange(1, count + 1)]
            for low, high in itertools.pairwise(ends):
                yield start + low, min(high - low, width)

    def solve(self, values, order=5, levels=22):
        case = self.case
        load, fixed = self.data(values, 0.0)
        A, M = matrix(self.a), matrix(self.m)
        if case.t_end is None:
            states = self.stepper(A)(load, fixed)[None]
            return Trajectory([None], np.ones(1), states, self.l2)
        start = fem.Function(case.V)
        if isinstance(self.u0, float | int):
            start.x.array[:] = self.u0
        elif self.u0 is not None:
            start.interpolate(self.u0)
        u = start.x.array.real.copy()
        timed = case.moving or case.inputs or any(c is case.t for c in case.L.constants())
        counts = np.arange(1, order + 1)
        # Lagrange's formula at step 0.
        mix = [np.prod([n / (n - k) for k in counts if k != n]) for n in counts]
        times, weights, states, steppers = [], [], [], {}
        for begin, width in self.grid(values, levels):
            for quarter in range(4):
                t, step = begin + quarter * width / 4, width / 4
                ends, loads = [], {}
                for count in counts:
                    dt, state = step / count, u
                    if (key := float(f"{dt:.11e}")) not in steppers:
                        steppers[key] = self.stepper(A + M / dt)
                    for n in range(1, count + 1):
                        # Just short of the step's end, so that a jump there belongs to the next.
                        now = t + n * dt
                        if timed and n / count not in loads:
                            loads[n / count] = self.data(values, now - 1e-14 * now)
                        load, fixed = loads.get(n / count, (load, fixed))
                        state = steppers[key](load + M @ state / dt, fixed)
                    ends.append(state)
                u = np.array(mix) @ np.array(ends)
                if quarter % 2 == 0:  # the midpoint rule
                    times.append(t + step)
                    weights.append(2 * step)
                    states.append(u)
        return Trajectory(np.array(times), np.array(weights), np.array(states), self.l2)


def real(item):
    """Complex UFL compares only what it knows to be real, which a Constant is not."""
    if default_scalar_type == np.float64:
        return item
    return ufl.replace(item, {each: ufl.real(each) for each in extract_constants(item)})


def matrix(form):
    return sparse.csr_array(fem.assemble_matrix(form).to_scipy()).real.copy()


def unseen(model, count, seed=2024):
    """Random points, from a generator that training does not use. The first two are corners."""
    random = np.random.default_rng(seed)
    points = [{} for _ in range(count)]
    for name, (low, high) in model.parameters.items():
        if low > 0 and high > 20 * low:
            column = np.exp(random.uniform(np.log(low), np.log(high), count))
        else:
            column = random.uniform(low, high, count)
        if count > 2:
            column[:2] = random.permutation([low, high])
        for point, value in zip(points, column, strict=True):
            point[name] = float(value)
    return points


def switching(case, random, high, intervals=4):
    """A trace for each input that is 0 or ``high`` on each of some equal intervals.

    It also sets the case's breaks, so that a time loop resolves the jumps.
    """
    edges = np.linspace(0, case.t_end, intervals + 1)
    case.breaks, case.intervals = edges[1:-1], 2 * intervals
    high = np.reshape(high, (-1, 1))
    levels = high * random.integers(2, size=(len(case.inputs), intervals))
    levels[0, 0] = high[0, 0]
    times = edges.repeat(2)[1:-1]
    return {name: (times, row.repeat(2)) for name, row in zip(case.inputs, levels, strict=True)}


def functional(form):
    """The vector of a linear output."""
    return fem.assemble_vector(fem.form(form, jit_options=JIT)).array.real.copy()


def step_responses(case, values, name, first, last=100.0):
    """Times from ``first`` to ``last``, and the outputs after a unit step of the input ``name``.

    Each doubling of the time has 8 and 16 steps of backward Euler, which are extrapolated. An
    output that is no form is taken for the peak of the whole.
    """
    loop, silent = TimeLoop(case), values | dict.fromkeys(case.inputs, 0.0)
    load = loop.data(silent | {name: 1.0}, 0.0)[0] - loop.data(silent, 0.0)[0]
    A, M, zero = matrix(loop.a), matrix(loop.m), np.zeros(len(load))
    times = first * 2.0 ** np.arange(-4, np.log2(last / first) + 1)
    states, solvers = [zero], {}
    for width in np.diff(times, prepend=0):
        solvers = {
            dt: solvers.get(dt) or loop.stepper(A + M / dt) for dt in (width / 8, width / 16)
        }
        ends = [states[-1]] * 2
        for k, (dt, solve) in enumerate(solvers.items()):
            for _ in range(round(width / dt)):
                ends[k] = solve(load + M @ ends[k] / dt, zero)
        states.append(2 * ends[1] - ends[0])
    return times[4:], {
        key: states[5:] @ functional(x) if isinstance(x, ufl.Form) else np.max(states[5:], axis=1)
        for key, x in case.outputs.items()
    }
