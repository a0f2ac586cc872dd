"""Expression trees: their text, their compiled values, their bounds and their poles."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_ddvs.symbolic.bounds import bounds, find_nonfinite
from dolfinx_ddvs.symbolic.expressions import OPERATIONS, Coefficients, Expr, Program, number
from dolfinx_ddvs.symbolic.interval_arithmetic import enclose
from dolfinx_ddvs.symbolic.parameters import ParameterSpace, Range
from tests.support.formulas import expr, plain

SPACE = ParameterSpace((Range("a", -1.0, 2.0), Range("b", 0.0, 1.0), Range("k", 1e-6, 1e2, True)))
BINARY = {"add", "mul", "div", "pow", "atan2", "min", "max", "lt", "le", "eq"}
seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def trees(unary, binary):
    leaves = st.sampled_from([*map(expr, "ab"), *map(number, (-3, -1, -0.5, 0, 0.5, 1, 2, 7))])

    def grow(children):
        return st.builds(
            lambda op, a: Expr(op, (a,)), st.sampled_from(unary), children
        ) | st.builds(
            lambda op, a, b: Expr(op, (a, b)), st.sampled_from(binary), children, children
        )

    return st.recursive(leaves, grow, max_leaves=8)


@seeded
@given(trees(["sin", "exp", "abs"], ["add", "mul", "div", "pow", "max"]))
def test_the_text_of_an_expression_means_what_it_computes(tree):
    symbols = {"a": np.float64(0.7), "b": np.float64(1.3)}
    with np.errstate(all="ignore"):
        value = tree.evaluate(symbols)
        again = expr(str(tree)).evaluate(symbols)
    if np.isfinite(value):
        assert again == pytest.approx(value, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("text", ["exp(-t**2)", "a - 2*b", "(a + 1)/(2*b)", "where(t < 0.5, u, 0)"])
def test_text_is_as_a_user_would_write_it(text):
    assert str(expr(text)) == text


def test_coefficients_match_numpy():
    texts = ["a", "1.5", "2*a", "2*b", "a*a + b**2", "exp(-1/k)*a", "where(a < b, a, k)", "a"]
    points = SPACE.sample(7, 0)
    values = Coefficients(tuple(map(expr, texts)), SPACE.names)(points)
    for column, text in enumerate(texts):
        assert np.allclose(
            values[:, column], plain(text, **dict(zip("abk", points.T, strict=True)))
        )
    assert Coefficients((), SPACE.names)(points).shape == (7, 0)


def test_deep_and_heavily_shared_trees_are_cheap():
    deep = shared = expr("a")
    for _ in range(5000):
        deep = Expr("add", (deep, number(1)))
    for _ in range(200):
        shared = Expr("add", (shared, shared))
    assert Coefficients((deep, shared), ("a",))(np.ones((1, 1))).tolist() == [[5001, 2.0**200]]
    assert len({deep, shared}) == 2
    assert len(str(shared)) < 3000


def test_copies_carry_no_cache():
    coefficients = Coefficients((expr("2*a"),), ("a",))
    before = pickle.dumps(coefficients)
    coefficients(np.ones((1, 1)))
    assert pickle.dumps(coefficients) == before
    assert b"_hash" not in before  # the hash of a string differs between processes
    assert copy.deepcopy(coefficients) == coefficients


@pytest.mark.parametrize("op", sorted(set(OPERATIONS) - {"and", "or", "not", "where"}))
def test_an_enclosure_holds_every_value(op):
    random = np.random.default_rng(0)
    if op.startswith("bessel"):
        texts = [f"{op}({order}, a)" for order in (0, 1, 2, 0.5, -1, -0.5, 7)]
    elif op in BINARY:
        texts = [f"{op}(a, b)", f"{op}(a, a)", *(f"{op}(a, {n})" for n in (-2, -1, 0, 0.5, 2, 3))]
    else:
        texts = [f"{op}(a)", f"where({op}(a) < b or b == 1, a, -b)"]
    program = Program(tuple(map(expr, texts)), ("a", "b"))
    low = random.normal(size=(2, 600)) * 10 ** random.uniform(-1, 1, 600)
    high = low + 10 ** random.uniform(-3, 1, low.shape)
    low[:, :200], high[:, :200] = np.floor(low[:, :200]), np.ceil(high[:, :200]) + 0.0
    least, most = (end[program.results] for end in enclose(program, low, high))
    unknown = np.isnan(least) | np.isnan(most) | np.isinf(least) & np.isinf(most)
    assert unknown.mean() < 0.9
    for _ in range(30):
        values = program(low + random.random(low.shape) * (high - low))
        slack = 1e-13 * np.nan_to_num(abs(values), posinf=0)
        assert (unknown | (least - slack <= values) & (values <= most + slack)).all()


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [
        ("3", 3, 3),
        ("2*k", 2e-6, 200),
        ("a*a - a + 0.3", 0.05, 2.3),
        ("k/(1 + k)", 1e-6 / (1 + 1e-6), 100 / 101),
        ("1.01 + sin(5*a)*cos(3*b)", 0.01, 2.01),
        ("where(a < 0, 1 - a, 1 + a*b)", 1, 3),
    ],
)
def test_bounds_are_safe_and_tight(text, low, high):
    found = bounds(expr(text), SPACE)
    assert found[0] <= low * (1 + 1e-15) and high * (1 - 1e-15) <= found[1]
    assert found == pytest.approx((low, high), rel=1e-2)


def test_bounds_keep_an_exact_zero_and_admit_a_pole():
    assert bounds(expr("b*k"), SPACE)[0] == 0
    assert bounds(expr("1/a"), SPACE) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("text", "distance"),
    [
        ("1/(a - 0.3)", "a - 0.3"),
        ("1/(a*a - 2)", "a*a - 2"),
        ("1/(a*a - 2)**2", "a*a - 2"),
        ("1/a", "a"),
        ("1/(a - k*b - 0.1)", "a - k*b - 0.1"),
        ("1/(1 - sin(a))", "1 - sin(a)"),
        ("1/((a - 0.3)**2 + (b - 0.7)**2)", "hypot(a - 0.3, b - 0.7)"),
        ("ln(abs(t*t - 0.5))", "t*t - 0.5"),
        ("tan(a)", "cos(a)"),
        ("1e6 + 1e-3*tan(a)", "cos(a)"),
        ("u/t", "t"),
        ("ln(b)", "b"),
        ("sqrt(a)", "max(a, 0)"),
        ("a**0.5", "max(a, 0)"),
        ("sqrt((a - 0.3)**2 - 1e-14)", "a - 0.3"),
        ("exp(1/k)", "k > 1/700"),
        ("where(b < 0.9, 1, 1/(a*a - 2))", "a*a - 2"),
        ("1/(k - 3e-5)", "k/3e-5 - 1"),
    ],
)
def test_a_place_that_is_not_finite_is_found(text, distance):
    place = find_nonfinite(expr(text), SPACE, 2.0)
    assert abs(plain(distance, **place)) < 1e-6


@pytest.mark.parametrize(
    "text",
    [
        "exp(-1/t)",
        "exp(-1/b**2)",
        "where(0 < a, sqrt(a), 0)",
        "where(t <= 0.5, 0, sqrt(t - 0.5))",
        "where(t == 0, 1, sin(t)/t)",
        "where(t < 1e-9, 0, t*ln(t))",
        "where(abs(a) < 0.1, 10, 1/a)",
        "1/(a*a - a + 0.2501)",
        "1/(1e-12 + (a - 0.3)**2)",
        "sqrt(1 - b*b)",
        "sqrt(b - b*b)",
        "1/k",
    ],
)
def test_no_false_alarm(text):
    assert find_nonfinite(expr(text), SPACE, 2.0) is None
