"""One heated rod as each kind of model, and its plain equations."""

import functools

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import integrate, linalg
from ufl import grad, inner

import dolfinx_ddvs as ddvs

CELLS, LENGTH, CAPACITY, T_END, START, ATOL = 20, 0.02, 2e6, 10.0, 300.0, 0.02
VALUES = {"k": 83.0, "h": 3100.0}
"""Which training never saw."""
SPEEDS, SLOPES = {"advected": -0.003}, {"nonlinear": 3e-3}
LINEAR = "compact", "decomposed", "advected", "assembly"
KINDS = (*LINEAR, "nonlinear")


@functools.cache
def problem(kind="compact", source=None, film=True):
    """``q`` W/m^2 enter at 0, and the other end is cooled by ``air``. ``source`` adds some."""
    msh = mesh.create_interval(MPI.COMM_SELF, CELLS, [0, LENGTH])
    V, cells = fem.functionspace(msh, ("P", 1)), np.arange(CELLS, dtype=np.int32)
    ends = [mesh.locate_entities(msh, 0, lambda x, y=y: np.isclose(x[0], y)) for y in (0, LENGTH)]
    ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 0, np.hstack(ends), [0, 1]))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, h = ddvs.Parameter(msh, "k", 50, 200), ddvs.Parameter(msh, "h", 1000, 5000)
    q, air = ddvs.Input(msh, "q", 0, 1e5), ddvs.Input(msh, "air", 280, 320)
    field = fem.Function(V) if kind in SLOPES else u
    conductivity = k * (1 + SLOPES[kind] * (field - START)) if kind in SLOPES else k
    F = conductivity * inner(grad(field), grad(v)) * ufl.dx
    F -= inner(q + (source(ddvs.Time(msh)) if source else 0), v) * ds(0)
    if kind in SPEEDS:
        F += CAPACITY * SPEEDS[kind] * inner(field.dx(0), v) * ufl.dx
    if film and kind != "assembly":
        F += inner(h * (field - air), v) * ds(1)
    outputs = {"hot": ddvs.Probe([0.0]), "far": ddvs.Probe([0.6 * LENGTH]), "peak": ddvs.Peak()}
    given = {"m": CAPACITY * inner(u, v) * ufl.dx, "t_end": T_END, "u0": START, "outputs": outputs}
    if kind in SLOPES:
        return ddvs.NonlinearProblem(F, field, **given)
    tags = mesh.meshtags(msh, 1, cells, cells // (CELLS // 2))
    part = ddvs.Problem(ufl.lhs(F), ufl.rhs(F), subdomains=tags, ports={"end": ds(1)}, **given)
    if kind != "assembly":
        return part
    assembly = ddvs.Assembly()
    assembly.add("rod", part, offset=(1.0, 0, 0), shared=("k", "q"))
    assembly.node("room", value=air)
    assembly.connect("rod.end", "room", h)
    return assembly


@functools.cache
def model(kind="compact", source=None, film=True):
    options = {"form": kind} if kind in ("compact", "decomposed") else {}
    options |= {} if kind in SLOPES else {"t_min": 1e-3}
    return ddvs.reduce(problem(kind, source, film), atol=ATOL, **options)


def named(kind, output):
    return f"rod.{output}" if kind == "assembly" else output


class Plain:
    """``M T' = heat(T, q, air)``, with the matrices of linear elements written out."""

    rows = {"hot": 0, "far": round(0.6 * CELLS)}  # noqa: RUF012

    def __init__(self, kind="compact", k=VALUES["k"], h=VALUES["h"]):
        self.k, self.h, self.speed, self.slope = k, h, SPEEDS.get(kind, 0), SLOPES.get(kind, 0)
        self.differences, self.width = np.diff(np.eye(CELLS + 1), axis=0), LENGTH / CELLS
        self.means = abs(self.differences) / 2
        squares = self.means.T @ self.means + self.differences.T @ self.differences / 12
        self.inverse = np.linalg.inv(CAPACITY * self.width * squares)

    def rate(self, T, q, air):
        steps = self.differences @ T
        conductivity = self.k * (1 + self.slope * (self.means @ T - START))
        heat = -self.differences.T @ (conductivity * steps / self.width)
        heat -= CAPACITY * self.speed * self.means.T @ steps
        heat[0] += q
        heat[-1] += self.h * (air - T[-1])
        return self.inverse @ heat

    def run(self, q, air, times, start=None):
        """The fields ``(times, nodes)``. ``q`` is a function of the time and the field."""
        start = np.full(CELLS + 1, START) if start is None else start
        rate = lambda t, T: self.rate(T, q(t, T), air)  # noqa: E731
        return integrate.odeint(
            rate, start, np.append(0, times), tfirst=True, rtol=1e-9, mxstep=99999
        )[1:]

    def cycle(self, q, air, times):
        """The last of many periods, which end with ``times``."""
        starts = [np.full(CELLS + 1, START)]
        while abs((fields := self.run(q, air, times, starts[-1]))[-1] - starts[-1]).max() > 1e-5:
            starts.append(fields[-1])
            if len(starts) == 4:  # skip the periods in which only the slowest mode is left
                before, last = np.diff(starts[1:], axis=0)
                starts = [starts[-1] + last * last.sum() / (before - last).sum()]
        return fields

    @property
    def matrices(self):
        """``A`` and ``B`` of ``T' = A T + B (q, air)``."""
        A = np.column_stack([self.rate(each, 0, 0) for each in np.eye(CELLS + 1)])
        return A, np.column_stack([self.rate(np.zeros(CELLS + 1), *each) for each in np.eye(2)])

    def step_response(self, times):
        A, B = self.matrices
        rest = np.linalg.solve(A, -B[:, 0])
        return np.array([rest - linalg.expm(A * t) @ rest for t in times])


def gap(solution, kind, fields, times=None):
    """The largest error of the probes and the peak, against plain ``fields``."""
    exact = {name: fields[..., row] for name, row in Plain.rows.items()} | {"peak": fields.max(-1)}
    return max(abs(solution.output(named(kind, x), times) - y).max() for x, y in exact.items())
