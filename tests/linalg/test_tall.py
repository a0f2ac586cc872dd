"""Products by blocks of rows against NumPy's and SciPy's own."""

import numpy as np
import pytest
from scipy import sparse

from dolfinx_ddvs.linalg import tall, threads


@pytest.mark.parametrize("rows", [40, 47])
@pytest.mark.parametrize("columns", [0, 1, 3])
def test_products_by_blocks_are_right_and_alike_on_any_number_of_cores(rows, columns, monkeypatch):
    monkeypatch.setattr(tall, "BLOCK", 10)
    random = np.random.default_rng(0)
    modes = np.asfortranarray(random.random((rows, 5)))
    fields, shares = random.random((rows, 2 * columns))[:, ::2], random.random((5, columns)) + 1j
    dense = random.random((rows, rows)) * (random.random((rows, rows)) < 0.1)
    dense[10:20] = 0
    found = []
    for cores in 1, 2:
        monkeypatch.setattr(threads, "worker_count", lambda cores=cores: cores)
        applied = tall.times(sparse.csr_array(dense), fields)
        found.append([tall.dot(modes, fields), tall.times(modes, shares, "F"), applied])
    expected = modes.T @ fields, modes @ shares, dense @ fields
    for one, two, plain in zip(*found, expected, strict=True):
        assert np.array_equal(one, two)
        assert one == pytest.approx(plain, 1e-13)
