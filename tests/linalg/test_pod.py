"""The POD against matrices whose singular values are known."""

import numpy as np
import pytest

from dolfinx_ddvs.linalg.pod import gram_root, pod, rank_for, truncated_pod


def with_values(rows, columns, values):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(n, len(values))))[0] for n in (rows, columns))
    return left * values @ right.T


@pytest.mark.parametrize("shape", [(30, 12), (12, 300)])
def test_it_gives_the_singular_values(shape):
    values = np.geomspace(1, 1e-12, 12)
    directions, found = pod(columns := with_values(*shape, values))
    assert found == pytest.approx(values, abs=1e-14)
    assert np.linalg.norm(directions.T @ columns, axis=1) == pytest.approx(values, abs=1e-14)


@pytest.mark.parametrize("shape", [(60, 50), (260, 230), (230, 260)])
@pytest.mark.parametrize("tolerance", [10.0, 1e-3, 1e-11])
def test_a_truncation_is_orthonormal_and_short(shape, tolerance):
    values = np.geomspace(1, 1e-14, 50)
    directions, _ = truncated_pod(columns := with_values(*shape, values), tolerance)
    assert np.linalg.norm(columns - directions @ (directions.T @ columns)) <= tolerance
    assert directions.shape[1] <= rank_for(values, tolerance) + (4 if tolerance < 1e-6 else 0)
    assert directions.T @ directions == pytest.approx(np.eye(directions.shape[1]), abs=1e-12)


def test_a_root_drops_what_rounding_made_negative():
    root = gram_root(np.diag([4.0, -1e-17]))
    assert root.T @ root == pytest.approx(np.diag([4.0, 0.0]), abs=1e-20)
