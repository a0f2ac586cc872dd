"""tol, atol, the estimate and problem.solve on drawn problems, against their exact solutions.

``DDVS_DRAWS=400`` runs the long version.
"""

import os
from dataclasses import replace

import numpy as np
import pytest

import dolfinx_ddvs as ddvs
from cases.drawn import draw
from dolfinx_ddvs.fom import multigrid

pytestmark = pytest.mark.slow

FOUND = [111, 146, 216, 234]
"""Draws that showed faults: a bound below the matrices' rounding, more modes than unknowns, an
input's response on top of an offset, and an ambient beside a wall of tiny cells."""
SEEDS = sorted({*range(int(os.environ.get("DDVS_DRAWS", 4))), *FOUND})


def norm(states, weights, l2):
    return np.sqrt(weights @ np.einsum("ti,ij,tj->t", states, l2, states))


def size(states, weights, l2):
    """What docs/method.md says that errors are relative to."""
    mean = weights @ states @ l2.sum(axis=1) / (weights.sum() * l2.sum())
    whole, rest = norm(states, weights, l2), norm(states - mean, weights, l2)
    return rest + (whole - rest) * np.clip((rest / whole - 0.1) / 0.3, 0, 1), whole


def points(model, random):
    """A corner, and points that are even in the logarithm of each range."""
    ranges = model.parameters.items()
    yield {name: float(random.choice(ends)) for name, ends in ranges}
    for _ in range(2):
        yield {
            name: float(np.geomspace(low or high / 100, high, 50)[random.integers(50)])
            for name, (low, high) in ranges
        }


def iterate_as_on_a_large_mesh(monkeypatch):
    """Incomplete Cholesky is exact on an interval, where Jacobi stops at the accuracy asked for."""
    for name in "SMALLEST", "FEW_SOLVES", "WIDEST_BY_CHOICE":
        monkeypatch.setattr(multigrid, name, 0)
    weak = replace(multigrid.INCOMPLETE, options={"pc_type": "jacobi"})
    monkeypatch.setattr(multigrid, "INCOMPLETE", weak)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_drawn_problem_meets_its_tolerances(seed, monkeypatch):
    if seed % 4 > 1:
        iterate_as_on_a_large_mesh(monkeypatch)
    drawn, random = draw(seed), np.random.default_rng([seed, 1])
    case, problem = drawn.case, drawn.case.problem()
    ranged, t_end = "ranged" in drawn.text, case.t_end
    atol = None
    if ("w" not in case.symbols or ranged) and "air" not in case.symbols:
        centre = {name: each.value.real for name, each in case.symbols.items() if name != "w"}
        _, _, states, l2 = drawn.exact(centre, (2, 2))
        atol = 1e-3 * abs((states - drawn.ambient) @ l2.sum(axis=1)).max() if seed % 2 else None
    # A tiny cell rounds a level which nothing holds there.
    loose = "finest=1e-0" in drawn.text and "wall=False" in drawn.text
    try:
        model = ddvs.reduce(problem, drawn.tol, atol=atol, form=drawn.form)
    except ddvs.ToleranceError as refusal:
        # A rise of microkelvins.
        faint = "beside its level" in str(refusal) and drawn.ambient and drawn.size < 0.02
        # With advection, the eigenvectors of a tiny cell's fast modes keep about five digits.
        fast = "finest=1e-05" in drawn.text and "c" in case.symbols and drawn.tol < 1e-3
        assert faint or loose or (fast and "rounding" in str(refusal)), drawn.text
        return
    for values in points(model, random):
        levels, inputs = random.choice([-1.0, 2.0], 2, replace=False), {}
        if "air" in case.symbols:
            inputs["air"] = drawn.ambient
        if "w" in case.symbols:
            edges = [0, drawn.switch, drawn.switch, t_end]
            inputs["w"] = (edges, levels.repeat(2)) if t_end else levels[0]
        times, weights, states, l2 = drawn.exact(values, levels)
        solution = model.solve(values | inputs)
        try:
            full = problem.solve(values | inputs)
        except ddvs.ToleranceError as refusal:
            assert loose and "residual shows" in str(refusal), drawn.text
            continue
        error, full_error = (
            norm(np.array([each.at(t).x.array.real.copy() for t in times]) - states, weights, l2)
            for each in (solution, full)
        )
        own, whole = size(states, weights, l2)
        floor = model._reduced.estimator.norm.floor
        largest, rise = own, norm(states - drawn.ambient, weights, l2)
        if ranged:
            _, _, highest, _ = drawn.exact(values, (2, 2))
            largest = max(own, size(highest, weights, l2)[0])
            rise = max(rise, norm(highest - drawn.ambient, weights, l2))
        own, largest = (max(each, floor * whole) for each in (own, largest))
        assert error <= drawn.tol * largest, drawn.text
        # Whatever the floor, the rise itself is right, up to the rounding in both full orders.
        assert error <= 3 * (drawn.tol * rise + full_error), drawn.text
        assert full_error <= drawn.tol * (1e-2 * own + floor * whole), drawn.text
        share = 1 if model.certified else 0.5
        assert solution.error_estimate() >= share * (error - 2 * full_error) / own, drawn.text
        if atol:
            heat = [solution.output("heat", t) for t in times]
            assert abs(heat - states @ l2.sum(axis=1)).max() <= atol, drawn.text
        if t_end and not loose:
            check_later(drawn, model, values, inputs, levels[1], atol)


def check_later(drawn, model, values, inputs, level, atol):
    """The stepper and the state space under held data, up to 1,000 windows and at rest."""
    held = values | inputs | ({"w": level} if "w" in inputs else {})
    times = drawn.case.t_end * np.array([1, 10, 1e3, 1e12])
    states, l2 = drawn.held(values, level, times)
    heat, stepper = states @ l2.sum(axis=1), model.stepper(held)
    rises = np.sqrt(np.einsum("ti,ij,tj->t", states - drawn.ambient, l2, states - drawn.ambient))
    # An input or a pulse counts with its largest response, and a cooling part with its first.
    sizes = np.maximum(np.maximum.accumulate(rises), drawn.largest_rise(values, times))
    for t, state, right, size in zip(times[:3], states, heat, sizes, strict=False):
        stepper.step(t - stepper.t)
        gap = stepper.at().x.array.real - state
        assert np.sqrt(gap @ l2 @ gap) <= drawn.tol * size, drawn.text
        assert not atol or abs(stepper.output("heat") - right) <= atol, drawn.text
    space = model.state_space(values)
    w = np.array([held.get(name, name == "1") for name in space.inputs], float)
    rest = space.D @ w - space.C @ np.linalg.solve(space.A, space.B @ w)
    limit = atol or drawn.tol * sizes[-1] * np.sqrt(l2.sum())
    assert abs(rest[0] - heat[-1]) <= limit, drawn.text
