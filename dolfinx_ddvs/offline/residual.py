"""The offline part of the residual's sketch."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.full_order import FullOrder
from dolfinx_ddvs.online.residual import ResidualSketch
from dolfinx_ddvs.system.basis import Basis

TESTS = 12
"""Random test fields for each shift. They give a norm to about 20 %."""
TEST_ACCURACY = 1e-4
"""An iterative solver need not find those fields better than this."""


def random_tests(full_order: FullOrder, accuracy: float, shifts: slice = slice(None)) -> Array:
    """``(A + s M)^-1`` as it is factored, times white noise: ``(rows, shifts * TESTS)``."""
    operators, layout = full_order.operators, full_order.operators.layout
    # Seeded by rank: it is the owned rows that are drawn.
    noise = np.random.default_rng(layout.comm.rank).standard_normal((layout.size, TESTS))
    noise *= np.sqrt(operators.row_sizes(operators.norm))[:, None]
    noise[layout.owned :] = 0
    solvers = full_order.solvers[: len(full_order.shifts)][shifts]
    return np.hstack(
        [each.solve(noise, accuracy=accuracy, check=not each.iterative) for each in solvers]
    )


def residual_sketch(full_order: FullOrder, basis: Basis) -> ResidualSketch:
    """For the models on ``basis``."""
    full_order.factor(full_order.operators.system.parameters.centre, slow_only=True)
    operators, tests = (
        full_order.operators,
        random_tests(full_order, TEST_ACCURACY, slice(-1, None)),
    )
    system, layout = operators.system, operators.layout
    columns = []
    for term in operators.local_terms[:-1]:
        values, count = term.matrix.T @ tests[term.rows], len(term.rows)
        entries = values.T.ravel(), np.tile(term.rows, TESTS), count * np.arange(TESTS + 1)
        columns.append(sparse.csc_array(entries, shape=(layout.size, TESTS)))
    tested = sparse.csr_array(sparse.hstack(columns))
    terms: Any
    if len(basis.blocks) == 1:
        terms = layout.sum(basis.restrict(tested))
    else:  # a term of one subdomain touches only that subdomain's modes
        terms = sum(layout.gather(basis.restrict_locally(tested)))
    loads = layout.dot(system.loads.vectors, tests).T
    coefficients = system.stiffness.coefficients, system.mass.coefficients
    return ResidualSketch(*coefficients, loads, terms, full_order.shift)
