"""A small problem with a parameter in each place where one can stand, and each kind of output."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_ddvs as ddvs
from cases import examples, kinds
from cases.reference import JIT

VALUES = {"k": 1.7, "c": 0.8, "g": 0.6, "b": 0.4, "power": 2.0, "wall": 0.5}


def everywhere(comm=MPI.COMM_WORLD, t_end=1.0, n=4):
    s = examples.square(n, comm)
    k, c = s.parameter("k", 1, 2), s.parameter("c", 0.5, 1)
    g, b = s.parameter("g", 0, 1), s.parameter("b", 0.2, 0.5)
    power = s.symbols["power"] = ddvs.Input(s.msh, "power", 0, 5)
    wall = s.symbols["wall"] = ddvs.Input(s.msh, "wall", -1, 1)
    film, v = examples.ds_where(s.msh, kinds.right), ufl.conj(s.v)
    a = s.diffusion * s.dx(1) + k * s.diffusion * s.dx(2) + ufl.sqrt(k) * s.product * film
    L = s.load(ufl.sqrt(k) * b) * film + s.load(power * g) * s.dx(2)
    moving = [(g**2 * s.x[1] + wall, examples.dofs_where(s.V, kinds.left), s.V)]
    outputs = {
        "heat": v * s.dx,
        "loss": ufl.sqrt(k) * (v - b) * film,
        "work": power * v * s.dx(2) + (g * s.x[0] * wall + (c * s.t if t_end else c)) * s.dx,
        "supplied": power * g * s.dx(2),
        "hot": ddvs.Peak(2),
        "hottest": ddvs.Peak(),
    }
    if t_end is None:
        return s.case(a, L, moving=moving, outputs=outputs, t=None, t_end=None)
    m = s.product * s.dx(1) + c * s.product * s.dx(2)
    return s.case(a, L, m=m, moving=moving, u0=b**2 * (1 + s.x[0]), outputs=outputs, t_end=t_end)


def plain_outputs(case, values, times, states):
    """Each output of the nodal ``states``, by plain DOLFINx."""
    u, found = fem.Function(case.V), {name: [] for name in case.outputs}
    forms = {
        name: fem.form(ufl.replace(form, {ufl.TestFunction(case.V): u}), jit_options=JIT)
        for name, form in case.outputs.items()
        if isinstance(form, ufl.Form)
    }
    for t, state in zip(times, states, strict=True):
        u.x.array[:] = state
        if case.t is not None:
            case.t.value = t
        for name, value in values.items():
            case.symbols[name].value = np.interp(t, *value) if isinstance(value, tuple) else value
        for name, form in forms.items():
            found[name].append(fem.assemble_scalar(form).real)
    if case.t is not None:
        case.t.value = 0
    right = case.V.tabulate_dof_coordinates()[:, 0] > 0.499
    found["hot"], found["hottest"] = states[:, right].max(axis=1), states.max(axis=1)
    return {name: np.array(each) for name, each in found.items()}
