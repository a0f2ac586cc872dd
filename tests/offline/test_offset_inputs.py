"""Inputs in kelvin, against a plain time loop on the same problem as a rise."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop, unseen

pytestmark = pytest.mark.slow

KELVIN, TOL = 293.15, 1e-3


def plate(level, t_end, air=None, walls=(), heaters=0, spot=False):
    """Heated by a fraction of a kelvin. ``air`` is the range of an input, or () for none."""
    s = examples.Setting(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), lambda x: 1 + (x[0] > 0.3))
    k, h = s.parameter("k", 0.01, 1, log=True), s.parameter("h", 0.1, 10, log=True)
    a = k * s.diffusion * s.dx(1) + s.diffusion * s.dx(2) + h * s.product * ufl.ds
    values = {}

    def given(name, value, ends=()):
        s.symbols[name], values[name] = ddvs.Input(s.msh, name, *ends), value
        return s.symbols[name]

    def bump(centre):
        return ufl.exp(-30 * ((s.x[0] - centre) ** 2 + s.x[1] ** 2))

    L = s.load(bump(s.parameter("c", 0.1, 0.9) if spot else 0.2)) * s.dx
    for index in range(heaters):
        centre = fem.Constant(s.msh, default_scalar_type(index / heaters))
        L += s.load(given(f"heater{index}", 0.1, (0, 0.1)) * bump(centre)) * s.dx
    ambient = fem.Constant(s.msh, default_scalar_type(level))
    if air is not None:
        ambient = given("room", level, [level + each for each in air])
    moving = []
    if walls:  # two thermocouples, with a line between them
        shares = [1] if len(walls) == 1 else [s.x[1], 1 - s.x[1]]
        value = sum(given(f"wall{i}", level + x) * shares[i] for i, x in enumerate(walls))
        moving = [(value, examples.dofs_where(s.V, lambda x: x[0] > 0.99), s.V)]
    L += s.load(h * ambient) * ufl.ds
    return s.case(a, L, t_end=t_end, u0=level if t_end else None, moving=moving), values


@pytest.mark.parametrize(
    ("t_end", "options", "form"),
    [
        (None, {"walls": [0.0]}, None),
        (None, {"walls": [0.0]}, "decomposed"),
        (None, {"walls": [0.0, 0.01]}, None),
        (None, {"walls": [0.0], "spot": True}, None),
        (1.0, {"air": ()}, None),
        (1.0, {"air": (), "walls": [0.01], "heaters": 2}, None),
        (None, {"air": (), "walls": [0.0, 0.01]}, None),
        (1.0, {"air": (-0.05, 0.05), "heaters": 7}, None),
    ],
)
def test_an_input_in_kelvin_leaves_the_rise_within_tol(t_end, options, form):
    (kelvin, inputs), (rise, rises) = (plate(level, t_end, **options) for level in (KELVIN, 0.0))
    model, loop = ddvs.reduce(kelvin.problem(), TOL, form=form), TimeLoop(rise)
    for values in unseen(model, 3):
        truth, solution = (
            loop.solve(values | rises, order=4, levels=16),
            model.solve(values | inputs),
        )
        states = np.array([solution.at(t).x.array.real - KELVIN for t in truth.times])
        assert truth.norm(states - truth.states) <= TOL * truth.norm(truth.states)
