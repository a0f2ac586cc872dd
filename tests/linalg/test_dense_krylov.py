"""The batched frequency solves span what plain dense solves span."""

import numpy as np
import pytest

from dolfinx_ddvs.linalg.krylov import Schedule, dense_krylov


@pytest.mark.parametrize("operators", [1, 3], ids=["shared", "each its own"])
@pytest.mark.parametrize("kind", ["definite", "indefinite", "unsymmetric"])
def test_the_rows_span_the_solves(kind, operators):
    random, size = np.random.default_rng(0), 12
    noise, loads = random.standard_normal((operators, size, size)), random.random((3, size, 2))
    stiffness, mass = noise @ noise.swapaxes(1, 2), None
    if kind == "indefinite":
        stiffness -= 9 * np.eye(size)
    elif kind == "unsymmetric":
        stiffness, mass = stiffness + noise, np.diag(1 + random.random(size))[None]
    before, schedule = stiffness.copy(), Schedule(np.array([2.0, 30.0]), 2)
    rows = dense_krylov(stiffness, mass, loads, schedule)
    assert np.array_equal(stiffness, before)
    assert abs(rows @ rows.swapaxes(1, 2) - np.eye(8)).max() < 1e-12
    mass = np.eye(size) if mass is None else mass
    for s in schedule.shifts:
        solved = np.linalg.solve(stiffness + s * mass, loads)
        for each in solved, np.linalg.solve(stiffness + s * mass, mass @ solved):
            assert abs(rows.swapaxes(1, 2) @ rows @ each - each).max() < 1e-9 * abs(each).max()
