"""Numba's kernels against dense solves, and against the NumPy code that they stand in for."""

import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest

import dolfinx_ddvs as ddvs
from cases import examples
from dolfinx_ddvs.linalg import compiled, condensation
from dolfinx_ddvs.linalg.condensation import Condensation, Factors
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.online.compact import CompactSystem
from tests.linalg.test_condensation import grid

TIMES = np.linspace(0, 1, 7)


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.delenv(compiled.SWITCH, raising=False)
    monkeypatch.setattr(condensation, "COMPILED_FROM", 0)


@pytest.mark.parametrize(("side", "dim"), [(1, 2), (7, 2), (12, 2), (3, 3), (150, 1)])
def test_supernodes_solve_as_a_dense_matrix_does(side, dim):
    terms, owners = grid(side, dim)
    matrix = terms.combine(np.geomspace(1e-2, 1e2, terms.count))
    [solve] = Condensation(terms, owners).factor(matrix.data[None], True)
    assert not isinstance(solve, Factors)
    for width in 0, 1, 3, 13:
        loads = np.random.default_rng(0).standard_normal((terms.size, width))
        loads.flags.writeable, given = False, loads.copy()
        solved = solve(loads, transposed=width == 3)
        assert np.array_equal(loads, given) and not solved[0].any()
        exact = np.linalg.solve(matrix.toarray()[1:, 1:], loads[1:])
        assert solved[1:] == pytest.approx(exact, rel=1e-9, abs=1e-11)


def test_a_matrix_that_is_not_definite_is_left_to_numpy():
    terms, owners = grid(7)
    matrix = terms.combine(np.r_[np.ones(terms.count - 1), -50.0])
    [solve] = Condensation(terms, owners).factor(matrix.data[None], True)
    loads = np.ones((terms.size, 1))
    assert isinstance(solve, Factors)
    assert solve(loads)[1:] == pytest.approx(np.linalg.solve(matrix.toarray()[1:, 1:], loads[1:]))


def test_a_decomposed_model_answers_alike_and_pickles(monkeypatch):
    model = ddvs.reduce(examples.blocks(3, 9).problem(), 1e-2, form="decomposed")
    samples = model.sample(3)
    fast = model.sweep(samples).output("heat", TIMES)
    model = pickle.loads(pickle.dumps(model))
    monkeypatch.setenv(compiled.SWITCH, "0")
    assert fast == pytest.approx(model.sweep(samples).output("heat", TIMES), rel=1e-11, abs=0)


@pytest.fixture(scope="module", params=["plain", "initial value"])
def compact(request):
    case = examples.blocks(2, 8)
    if request.param == "initial value":
        case = replace(case, u0=lambda x: x[0] * (1 - x[0]) * x[1] * (1 - x[1]))
    model = ddvs.reduce(case.problem(), 1e-3, form="compact")
    return model._reduced.rom, case.problem()._system(0.0).parameters.sample(9, 1)


@pytest.mark.parametrize(("shifts", "steps"), [([30.0], 5), ([10.0, 300.0], 3), ([30.0], 500)])
def test_a_batch_on_a_schedule_has_the_coordinates_of_numpy(compact, shifts, steps, monkeypatch):
    rom, points = compact[0].with_schedule(Schedule(np.array(shifts), steps)), compact[1]
    assert rom._compiled(points) is not None
    fast = rom.solve(points, {}).coordinates(TIMES)
    monkeypatch.setattr(CompactSystem, "_compiled", lambda *_: None)
    plain = rom.solve(points, {}).coordinates(TIMES)
    assert abs(fast - plain).max() < 1e-9 * abs(plain).max()


def test_a_batch_that_is_not_definite_is_left_to_numpy(compact):
    rom, points = compact
    assert rom.with_schedule(Schedule(np.array([-100.0]), 3))._compiled(points) is None


def test_a_missing_numba_is_no_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    assert compiled._load.__wrapped__() is None
