"""Small problems that are hard to export, and their outputs by a plain DOLFINx loop."""

import functools
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_ddvs as ddvs
from cases.examples import Setting, checkerboard, dofs_where, ds_where
from cases.reference import JIT, Case, TimeLoop
from dolfinx_ddvs.symbolic.expressions import Expr, number

SAVED = Path(__file__).parents[1] / "saved" / "version1"
FLUX = Expr("input", name="flux")
STEPS = 400
"""Of the even grid of times on which simulators report."""


@dataclass
class Part:
    """``levels`` has each input's three values, which change at 0.2 and 0.5 of the window.

    ``measures`` gives each output from the loop's fields ``(times, unknowns)`` and those times.
    """

    case: Case
    values: dict
    levels: dict
    measures: dict
    options: dict

    @functools.cached_property
    def model(self):
        return ddvs.reduce(self.case.problem(), **self.options)

    @property
    def grid(self):
        return np.linspace(0, self.case.t_end, STEPS + 1)

    @property
    def breaks(self):
        return np.array([0.2, 0.5]) * self.case.t_end

    def input(self, name, t):
        return np.take(self.levels[name], np.searchsorted(self.breaks, t, side="right"))

    @property
    def traces(self):
        """Times that repeat at each jump, and each input's values at them."""
        times = np.array([0, *self.breaks.repeat(2), self.case.t_end])
        return times, {name: np.repeat(each, 2) * 1.0 for name, each in self.levels.items()}

    @functools.cached_property
    def truth(self):
        """The loop's times, and the outputs at them."""
        inputs = {name: functools.partial(self.input, name) for name in self.levels}
        case = replace(self.case, breaks=self.breaks, intervals=20, inputs=inputs)
        loop = TimeLoop(case).solve(self.values | inputs, order=4, levels=14)
        return loop.times, {
            name: measure(loop.states, loop.times) for name, measure in self.measures.items()
        }

    def errors(self, times, outputs, between=False):
        """Each output's largest error as a share of its swing, where ``times`` meet the loop's.

        With ``between``, the outputs are interpolated to all the loop's times.
        """
        known, truth = self.truth
        met = np.isclose(known[:, None], times, rtol=1e-9, atol=0).any(axis=1) | between
        assert met.sum() > 30
        return {
            name: abs(np.interp(known, times, found) - truth[name])[met].max() / np.ptp(truth[name])
            for name, found in outputs.items()
        }


def integral(form):
    vector = fem.assemble_vector(fem.form(form, jit_options=JIT)).array.real.copy()
    return lambda fields, times: fields @ vector


def node(s, x):
    index = abs(s.V.tabulate_dof_coordinates()[:, 0] - x).argmin()
    return lambda fields, times: fields[:, index]


def ranged(s, name, low, high):
    s.symbols[name] = ddvs.Input(s.msh, name, low, high)
    return s.symbols[name]


@functools.cache
def stack():
    """Layers from 0.2 µm to 3 cm, whose rates span eleven decades. They rise 0.2 K from 293 K."""
    s = Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 24), lambda x: np.floor(6 * x[0]))
    depths = [0, 2e-7, 5e-6, 1e-4, 1.5e-4, 2e-3, 3e-2]
    s.msh.geometry.x[:, 0] = np.interp(s.msh.geometry.x[:, 0], np.linspace(0, 1, 7), depths)
    conductivities = [1.4, 130, 130, s.parameter("k", 1, 10, log=True), 400, 200]
    capacities = [1.6e6, 1.6e6, 1.6e6, 2e6, 3.4e6, 2.4e6]
    h, base = s.parameter("h", 100, 1e4, log=True), ds_where(s.msh, lambda x: x[0] > 0.029)
    heater, flux = ranged(s, "heater", 0, 200), ranged(s, "flux", 0, 200)
    a = sum(k * s.diffusion * s.dx(j) for j, k in enumerate(conductivities)) + h * s.product * base
    m = sum(c * s.product * s.dx(j) for j, c in enumerate(capacities))
    L = s.load(flux / 2e-7) * s.dx(0) + s.load(h * 293.15 + heater) * base
    outputs = {
        "top": ddvs.Probe((0.0,)),
        "loss": (h * (s.u - 293.15) - heater) * base,
        "hot": ddvs.Peak(),
    }
    case = s.case(a, L, m=m, u0=293.15, t_end=1000.0, outputs=outputs)
    values, levels = {"k": 2.7, "h": 1300.0}, {"heater": (0, 180, 40), "flux": (190, 0, 110)}
    measures = {
        "top": node(s, 0),
        "loss": lambda u, t: values["h"] * (node(s, 1)(u, t) - 293.15) - part.input("heater", t),
        "hot": lambda u, t: u.max(axis=1),
    }
    part = Part(case, values, levels, measures, {"atol": {"top": 1e-5, "loss": 1e-2, "hot": 1e-5}})
    return part


@functools.cache
def blocks():
    """A decomposed model with an initial value, and inputs with no range: one on the boundary."""
    s, a = checkerboard(2, 8)
    moving = [(s.input("wall") * (1 + s.x[1]), dofs_where(s.V, lambda x: x[0] < 1e-9), s.V)]
    L = s.load(s.input("power")) * s.dx(3) + s.load(2.0) * s.dx(1)
    outputs = {"heat": s.load(1.0) * s.dx, "corner": s.load(4.0) * s.dx(3)}
    case = s.case(a, L, moving=moving, u0=0.5, outputs=outputs)
    values = {"k0": 0.3, "k1": 6.1, "k2": 1.7, "k3": 0.13}
    measures = {name: integral(form) for name, form in outputs.items()}
    levels = {"wall": (1, -0.5, 0.2), "power": (0, 9, 3)}
    return Part(case, values, levels, measures, {"tol": 1e-3, "form": "decomposed"})


@functools.cache
def pipe():
    """Advection, under fixed signals: a wave at the inlet, and a source that is switched off."""
    s = Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 60))
    a = (0.02 * s.diffusion + s.load(s.parameter("speed", 0.5, 1.5) * s.u.dx(0))) * s.dx
    source = ufl.conditional(ufl.lt(s.t, s.parameter("off", 0.3, 1.5)), 1.0, 0.0)
    moving = [(ufl.sin(4 * s.t), dofs_where(s.V, lambda x: x[0] < 1e-9), s.V)]
    outputs = {"heat": s.load(1.0) * s.dx, "outlet": ddvs.Probe((1.0,))}
    case = s.case(a, s.load(source) * s.dx(1), moving=moving, t_end=2.0, outputs=outputs)
    measures = {"heat": integral(outputs["heat"]), "outlet": node(s, 1)}
    return Part(case, {"speed": 1.2, "off": 1.0}, {}, measures, {"tol": 1e-5})


PARTS = {"stack": stack, "blocks": blocks, "pipe": pipe}


def altered(model, **changes):
    """The model with other outputs or another system, which spares a test its training."""
    if "outputs" in changes:
        changes = {"rom": replace(model._reduced.rom, **changes)}
    return ddvs.Model(replace(model._reduced, **changes), None)


def with_horizon(model):
    """The model as one that is accurate only up to ``t_end``."""
    return altered(model, training=replace(model._reduced.training, all_times=False))


@functools.cache
def insulated():
    """A bar of 2e4 J / (m^2 K) whose heat evens out in 0.2 s, trained for 1,000 s."""
    s = Setting(mesh.create_interval(MPI.COMM_WORLD, 20, [0, 0.01]))
    a, face = (
        s.parameter("k", 100, 400) * s.diffusion * s.dx,
        ds_where(s.msh, lambda x: x[0] > 0.0099),
    )
    L, m = s.load(ranged(s, "flux", 0, 1e3)) * face, 2e6 * s.product * s.dx
    outputs = {"mean": s.load(100.0) * s.dx, "face": ddvs.Probe((0.01,))}
    case = s.case(a, L, m=m, u0=293.15, t_end=1e3, outputs=outputs)
    return ddvs.reduce(case.problem(), atol=1e-4)


def with_output(model, name="made", **changes):
    """The model with one output: its first, with an ``offset`` or ``factors``."""
    first = next(iter(model._reduced.outputs.values()))
    return altered(model, outputs={name: replace(first, **changes)})


def apply(op, *args):
    return Expr(op, tuple(each if isinstance(each, Expr) else number(each) for each in args))
