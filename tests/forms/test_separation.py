"""Separation of scalar expressions, which needs no compiler."""

import math
import random

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import And, Not, Or, conditional, cos, exp, gt, lt, sin, sqrt

import dolfinx_ddvs as ddvs
from dolfinx_ddvs.forms.discrete.terms import Splitter
from dolfinx_ddvs.forms.meshes import Meshes
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.products import joined
from dolfinx_ddvs.forms.separation.reader import UflReader
from tests.support.plain_forms import Square, draw

SQUARE = Square(2)
k, c, s, t, q = SQUARE.k, SQUARE.c, SQUARE.s, SQUARE.t, SQUARE.q
x, y = SQUARE.x


def split(expression):
    splitter = Splitter(UflReader(Meshes([SQUARE.msh])), 1.0)
    with graph.deep_recursion():
        return splitter.split(splitter.components(ufl.as_ufl(expression), "L")[0], "L")


def summed(terms, values, point):
    total = 0.0
    for (coefficient, signal, _), rest in terms.items():
        with np.errstate(all="ignore"):
            weight = graph.expression(coefficient).evaluate(values)
            weight *= graph.expression(signal).evaluate(values, values["t"])
        for product, scale in rest.items():
            node = joined(product, scale)
            leaves = {
                leaf: point[leaf.data.component[0]]
                if leaf.op == "field"
                else values[leaf.data.name]
                for leaf in graph.leaves(node, graph.SPACE | graph.SYMBOLS)
            }
            total += weight * graph.evaluate(node, leaves)
    return total


def by_ufl(expression, values, point):
    numbers = {symbol: values[symbol.name] for symbol in (k, c, s, t, q)}
    ready = ufl.algorithms.expand_derivatives(ufl.as_ufl(expression))
    return ufl.replace(ready, numbers)(tuple(point))


def assert_same_value(expression, terms):
    for seed in range(6):
        values, point = draw(seed), np.random.default_rng(seed + 100).uniform(0, 1, 2)
        expected = by_ufl(expression, values, point)
        assert summed(terms, values, point) == pytest.approx(expected, rel=1e-9, abs=1e-9)


OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a * b * k,
    lambda a, b: a / (0.5 + b**2),
    lambda a, b: a / (k * exp(sin(b))),
    lambda a, b: exp(sin(a) - cos(b)),
    lambda a, b: cos(a - 2 * b),
    lambda a, b: sin(a + b),
    lambda a, b: abs(a * b * 2),
    lambda a, b: ufl.max_value(a, b),
    lambda a, b: (a + b) ** 3 / 9,
    lambda a, b: sqrt(c * abs(2 * a)) * b,
    lambda a, b: (-k * (-1 - a**2)) ** -1.5,
    lambda a, b: 2 ** (sin(a) + cos(b)),
]


def random_condition(rng, depth):
    if depth == 0 or rng.random() < 0.4:
        edge = rng.choice([t, x, s, 0.4, 0.4, 0.4])
        return rng.choice([lt, gt])(random_expression(rng, 0) + 0.0137, edge)
    first, second = (random_condition(rng, depth - 1) for _ in range(2))
    return rng.choice([And(first, second), Or(first, second), Not(first)])


def random_expression(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice([k, c / 10, s, t, x, y, ufl.as_ufl(0.3), ufl.as_ufl(-2)])
    operands = [random_expression(rng, depth - 1) for _ in range(2)]
    if rng.random() < 0.2:
        return conditional(random_condition(rng, 2), *operands)
    return rng.choice(OPERATIONS)(*operands)


@settings(max_examples=200)
@given(st.integers(0, 2**32))
def test_the_terms_add_up_to_the_expression(seed):
    expression = random_expression(random.Random(seed), 3)
    assert_same_value(expression, split(expression))


variable = ufl.variable(k)
EXACT = {
    "canonical products": (k * c * x + c * y * k * 2 - k * k * c / k, 1),
    "canonical sums": ((1 + k + c) * x - (2 * c + (2 * k + 2)) * y, 1),
    "quotient of products": (k * sin(t) * (1 + x) / (c * (2 + t) * (1 + y)), 1),
    "common factor below": (1 / (k * (1 + x) + c * (1 + x)), 1),
    "root of a product": (sqrt(4 * k * t * x), 1),
    "root of two negative factors": (sqrt((k - 3) * (x - 2)), 1),
    "absolute value": (abs(s * (x - 0.5) * sin(9 * t)), 1),
    "power of a sum": ((x - k) ** 2, 3),
    "exponential of a sum": (exp(-(t + x * x - k) / 2), 1),
    "exponential far from zero": (exp((x + 2000) - (k + 2000)), 1),
    "power of ten": (10 ** (s + x), 1),
    "travelling wave": (sin(3 * x - k * t), 2),
    "pulse on a patch": (conditional(And(lt(t, 0.5), gt(x, 0.3)), k, 0), 1),
    "time or space": (conditional(Or(lt(t, 0.5), gt(x, 0.3)), k, 0), 2),
    "guarded root": (conditional(gt(t, 0.5), sqrt(t - 0.5) * x, 0), 1),
    "guarded by a parameter": (conditional(gt(s, 0), sqrt(s * (1 + t)) * x, y), 2),
    "material by position": (conditional(lt(x, 0.5), k, c), 2),
    "switched input": (conditional(lt(t, k), q * x, 0), 1),
    "derivative": (ufl.diff(exp(variable) * x * variable, variable), 2),
    "gradient": (ufl.grad(k * x * x * sin(t))[0], 1),
    "tensor": (ufl.det(ufl.as_matrix([[k, x], [y, c]])), 2),
    "inverse tensor": (ufl.inv(ufl.as_matrix([[k, s / 9], [s / 9, c]]))[0, 1] * x, 1),
    "long product of sums": (math.prod(k + c / j + s / 4 for j in range(9, 69)) * x, 1),
    "long product of signals": (math.prod(1 + k * t / j for j in range(1, 60)) * x, 16),
    "long polynomial": (math.prod(1 + k * x / j for j in range(1, 25)), 25),
}


@pytest.mark.parametrize("name", EXACT)
def test_these_separate_exactly(name):
    expression, most = EXACT[name]
    terms = split(expression)
    assert len(terms) <= most
    assert all(mixed == graph.ONE for _, _, mixed in terms)
    if name == "guarded root":  # UFL would evaluate the branch that is not taken
        expression = sqrt(ufl.max_value(t - 0.5, 0)) * x
    if name == "guarded by a parameter":
        expression = sqrt(ufl.max_value(s, 0) * (1 + t)) * x + conditional(gt(s, 0), 0, y)
    assert_same_value(expression, terms)


def test_parameters_stay_out_of_signals_where_they_can():
    terms = split(k * (1 + c * sin(t)) * exp(s - t) + conditional(lt(t, 0.5), k, c) + k * q)
    assert len(terms) == 5
    assert not any(signal.depends & graph.PARAMETER for _, signal, _ in terms)


def test_a_signal_with_a_parameter_is_not_split_into_terms_that_cancel():
    ((coefficient, signal, _),) = split(c * (1 - exp(-t / k)))
    assert graph.text(coefficient) == "c"
    assert graph.expression(signal).names("parameter") == {"k"}


def test_signs_go_into_the_matrices_so_that_coefficients_are_positive():
    for expression in (-k * x, (k - 3) * x, ufl.ln(k / 3) * x):
        ((coefficient, _, _),) = split(expression)
        assert graph.expression(coefficient).evaluate({"k": 1.1}) > 0


def test_only_what_does_not_separate_is_left_mixed():
    ((coefficient, signal, mixed),) = split(c * y * exp(-t - (x - k) ** 2))
    assert graph.text(coefficient) == "c"
    assert signal.depends == graph.TIME
    assert [leaf.data.name for leaf in graph.leaves(mixed, graph.SYMBOLS)] == ["k"]


def test_a_long_sum_is_read():
    many = [ddvs.Parameter(SQUARE.msh, f"p{j}", 1, 2) for j in range(600)]
    assert len(split(sum(p * x for p in many) * y)) == 600


def test_a_long_product_of_sums_with_position_is_refused():
    many = [ddvs.Parameter(SQUARE.msh, f"p{j}", 1, 2) for j in range(40)]
    with pytest.raises(ddvs.FormError, match="limit of 1000 terms"):
        split(math.prod(p + x for p in many))


@pytest.mark.parametrize(
    "expression", [q * q, q**2, sin(q), 1 / q, abs(q), conditional(gt(q, 0), 1, 0), q * (q + k)]
)
def test_an_input_must_enter_linearly(expression):
    with pytest.raises(ddvs.FormError, match="Input 'q' must enter L linearly"):
        split(expression * x)


def test_a_sum_that_may_cancel_and_a_derivative_are_one_factor_each():
    spot = exp(-((x - k) ** 2 + y**2))
    for expression in (exp(s * x) - 1, spot.dx(0).dx(0), (x - k) ** 2 * spot):
        terms = split(expression)
        assert len(terms) == 1
        assert_same_value(expression, terms)
