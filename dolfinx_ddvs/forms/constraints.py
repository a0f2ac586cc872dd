"""Constraints between unknowns, from dolfinx_mpc."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.product_space import ProductSpace, layout_of, same_space
from dolfinx_ddvs.forms.separation.reader import real_values
from dolfinx_ddvs.system.affine import Partition
from dolfinx_ddvs.system.parallel import collective
from dolfinx_ddvs.system.prolongation import Constrained, Prolongation


def read_constraints(mpc: Any, spaces: ProductSpace, partition: Partition) -> Prolongation:
    """``mpc`` is a ``MultiPointConstraint``, or a list with one or None for each factor.

    Collective.
    """
    listed = isinstance(mpc, list | tuple)
    given = {k: each for k, each in enumerate(mpc if listed else [mpc]) if each is not None}
    if not given:
        return Prolongation()
    layout, entries, free = spaces.layout, [], np.ones(spaces.layout.size, bool)
    for index, each in given.items():
        factor = _factor_of(each, spaces, index if listed else None)
        rows, slaves = spaces.rows[factor], np.asarray(each.slaves)
        # Its space has more ghosts than ours: the masters that other ranks own.
        wider = layout_of(each.function_space)
        numbers = wider.spread(layout.indices[rows[: wider.owned]])
        weights, starts = each.coefficients()
        with collective(spaces.comm):
            weights = real_values(weights, "A coefficient of mpc")
        tied = np.arange(len(starts) - 1).repeat(np.diff(starts))
        held = tied < len(rows)
        entries.append((weights[held], rows[tied[held]], numbers[each.masters.array[held]]))
        free[rows[slaves[slaves < len(rows)]]] = False
    entries.append((np.ones(free.sum()), np.flatnonzero(free), layout.indices[free]))
    weights, *places = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((weights, tuple(places)), (layout.size, layout.global_size))
    return Constrained.of(matrix, layout, partition)


def _factor_of(mpc: Any, spaces: ProductSpace, index: int | None) -> int:
    if not hasattr(mpc, "finalized"):
        raise TypeError(
            f"mpc must be a dolfinx_mpc.MultiPointConstraint, not {type(mpc).__name__}."
        )
    if not mpc.finalized:
        raise FormError("mpc is not finalized. Call mpc.finalize() before making the Problem.")
    among = range(len(spaces)) if index is None else range(len(spaces))[index : index + 1]
    found = [factor for factor in among if same_space(mpc.function_space, spaces[factor])]
    if len(found) != 1:
        raise FormError(
            "mpc is not on the space of the unknown, or not on just one of its spaces. For several "
            "spaces, give a list with a constraint or None for each."
        )
    return found[0]
