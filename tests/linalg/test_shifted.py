"""Batches of shifted dense solves."""

import numpy as np
import pytest

from dolfinx_ddvs.linalg.shifted import LOOPED_FROM, shifted_solves


@pytest.mark.parametrize("size", [3, LOOPED_FROM])
@pytest.mark.parametrize("symmetric", [True, False])
def test_each_sample_is_solved_at_each_shift_even_where_it_is_indefinite(size, symmetric):
    random, shifts = np.random.default_rng(0), np.array([-3.0, 0.5, 40.0])
    a, m = (each @ each.swapaxes(1, 2) for each in random.standard_normal((2, 2, size, size)))
    a = a if symmetric else a + random.standard_normal(a.shape)
    loads = random.standard_normal((2, len(shifts), size, 2))
    solved = shifted_solves(a, m, shifts, loads, symmetric)
    assert (a[:, None] + shifts[:, None, None] * m[:, None]) @ solved == pytest.approx(loads)
