"""Problems with a factor that does not separate."""

import numpy as np
import ufl
from ufl import exp, sin

from cases.examples import dofs_where, ds_where, square, zero_on


def left(x):
    return np.isclose(x[0], 0)


def spot(s, x, y, width):
    return exp(-((s.x[0] - x) ** 2 + (s.x[1] - y) ** 2) / width**2)


def two_materials(s):
    return s.diffusion * s.dx(1) + s.parameter("k", 0.2, 2.0, log=True) * s.diffusion * s.dx(2)


def placed_source(n=8):
    s = square(n)
    source = spot(s, s.parameter("px", 0.3, 0.7), s.parameter("py", 0.4, 0.6), 0.2)
    return s.case(two_materials(s), s.load(source) * s.dx, bcs=[zero_on(s.V)])


def graded_conductivity(n=8):
    s = square(n)
    a = exp(s.parameter("k", -4, 4) * s.x[0]) * s.diffusion * s.dx
    return s.case(a, s.load(1.0) * s.dx, bcs=[zero_on(s.V)])


def laser(n=8):
    s = square(n)
    source = s.parameter("power", 1, 5) * spot(s, 0.2 + s.parameter("v", 0.2, 0.6) * s.t, 0.5, 0.15)
    return s.case(two_materials(s), s.load(source) * s.dx, bcs=[zero_on(s.V, left)])


def initial_width(n=8):
    s = square(n)
    u0 = spot(s, 0.4, 0.5, s.parameter("width", 0.05, 0.4))
    return s.case(two_materials(s), s.load(1e-30) * s.dx, u0=u0, bcs=[zero_on(s.V)], t_end=0.2)


def log_normal(n=8, sigma=0.5):
    s = square(n)
    x, y = (np.pi * each for each in s.x)
    shapes = [ufl.cos(x), ufl.cos(y), ufl.cos(x) * ufl.cos(y), ufl.cos(2 * x), ufl.cos(2 * y)]
    field = sum(s.parameter(f"z{j}", -2, 2) * f / (1 + j) for j, f in enumerate(shapes))
    a = exp(sigma * field) * s.diffusion * s.dx
    return s.case(a, s.load(1.0) * s.dx, bcs=[zero_on(s.V)])


def everywhere_else(n=4):
    """In m, on facets, in a boundary value and in an output, with an input."""
    s = square(n)
    p, right = s.parameter("p", 0.5, 2.0), ds_where(s.msh, lambda x: np.isclose(x[0], 1))
    return s.case(
        s.diffusion * s.dx + exp(p * s.x[1]) * s.product * right,
        s.load(s.input("q") * spot(s, 1, p / 2, 0.4)) * right,
        m=s.product / (1 + p * s.x[0]) * s.dx,
        moving=[(sin(p * s.x[1] * s.t), dofs_where(s.V, left), s.V)],
        outputs={"weighted": s.load(exp(p * s.x[0])) * s.dx},
    )
