"""Inputs that carry an offset, as an ambient or a wall's temperature in kelvin does.

Their responses and that to the problem's own data add up to 293 K everywhere. Each of those, if it
were resolved by itself, would be right to ``tol`` of the offset and not of the rise. So they are
solved for together, and training holds these inputs at the offset if they have no range.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.conditioning import NEAR_LEVEL
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.symbolic.expressions import ONE

ROUNDING = 1e-13
"""A row's sum below this share of its absolute sum is zero."""
ROWS = 40
"""Of each input's rows, so many on each rank decide its share."""
IDLE = 1e-3
"""An input that supplies less than this share of the offset on every row has no part in it."""


@dataclass(frozen=True)
class Offsets:
    """Each of the ``sums`` gives the inputs' values that sustain a field of 1 in one component.

    ``levels`` holds their values at the offset of the problem's own data.
    """

    sums: tuple[dict[str, float], ...] = ()
    levels: dict[str, float] = field(default_factory=dict)


def find_offsets(operators: Operators) -> Offsets:
    """From the matrices at the centre of the ranges, with no solve. Collective."""
    if not operators.system.signals.inputs:
        return Offsets()
    data, sums = _Data(operators), []
    levels: dict[str, float] = {}
    for constant in operators.members.constants.T:
        weights, level = data.offset(constant)
        if weights:
            sums.append(weights)
            levels |= {name: level * weight for name, weight in weights.items()}
    return Offsets(tuple(sums), levels)


class _Data:
    """Vectors hold a load on each free row, and a boundary value on each of the others."""

    def __init__(self, operators: Operators) -> None:
        system, self._layout = operators.system, operators.layout
        self._operators, self._free = operators, operators.free[: self._layout.owned]
        centre = system.parameters.centre
        self._loads = operators.excitation.load_weights(centre[None])[0]
        self._fixed = operators.excitation.fixed_weights(centre[None])[0]
        self._stiffness = operators.stiffness(centre)
        self._middles = {r.name: (r.low + r.high) / 2 for r in system.parameters.input_ranges}

    def offset(self, constant: Array) -> tuple[dict[str, float], float]:
        """The inputs that sustain the field ``constant``, and how much of it they must supply."""
        operators, layout = self._operators, self._layout
        steady = operators.system.t_end is None
        level = 0.0 if steady else self._initial_level(constant)
        if not (steady or level):
            return {}, 0.0
        needed = np.where(self._free, layout.collect(self._stiffness @ constant), 1.0)
        rounding = ROUNDING * operators.row_sizes(self._stiffness)[: layout.owned]
        held = (constant[: layout.owned] > 0) & (~self._free | (abs(needed) > rounding))
        weights = self._weights(needed, held)
        if not weights:
            return {}, 0.0

        def usual(vector: Array, rows: Array) -> float:
            shares = np.concatenate(layout.gather(vector[rows] / needed[rows]))
            return float(np.median(shares)) if len(shares) else 0.0

        supplied = usual(self._vector({}, 1.0), held & (self._vector(weights) != 0))
        if steady:
            known = self._vector(self._middles, 1.0)
            unranged = {name: x for name, x in weights.items() if name not in self._middles}
            level = usual(known, held & (self._vector(unranged) == 0) & (known != 0)) or supplied
        # Sources that tile a cooled surface look like its ambient, but own data are that already.
        if abs(level - supplied) < NEAR_LEVEL * abs(level):
            return weights if steady else {}, 0.0
        return weights, level - supplied

    def _vector(self, inputs: Mapping[str, float], own: float = 0.0) -> Array:
        """For constant ``inputs``, and ``own`` times the constant data."""
        operators = self._operators
        expressions = operators.system.signals.expressions
        signals = np.array([own if g == ONE else inputs.get(g.name, 0.0) for g in expressions])
        load = self._layout.collect(operators.system.loads.vectors @ (self._loads @ signals))
        values = operators.fixed @ (self._fixed[:, :-1] @ signals)
        return np.where(self._free, load, values[: self._layout.owned])

    def _weights(self, needed: Array, held: Array) -> dict[str, float]:
        """The inputs' values that give most of the ``held`` rows what is ``needed`` there.

        They have the least absolute deviations, by the dual of that linear program. Least squares
        would be spoilt by the rows that an input shares with other data.
        """
        layout, shares = self._layout, {}
        for name in self._operators.system.signals.inputs:
            column = self._vector({name: 1.0})
            acts = column != 0
            inside, outside = layout.sum(np.array([(acts & held).sum(), (acts & ~held).sum()]))
            if inside > outside:  # or else it is a source
                shares[name] = column[held] / needed[held]
        if not shares:
            return {}
        supports = map(np.flatnonzero, shares.values())
        rows = np.concatenate([each[:: 1 + len(each) // ROWS] for each in supports])
        table = np.hstack(layout.gather(np.array([each[rows] for each in shares.values()])))
        scales = abs(table).max(axis=1)
        result = optimize.linprog(
            -np.ones(table.shape[1]), A_eq=table / scales[:, None], b_eq=0 * scales, bounds=(-1, 1)
        )
        found = zip(shares, -result.eqlin.marginals, scales, strict=True) if result.success else ()
        return {name: float(weight / scale) for name, weight, scale in found if abs(weight) > IDLE}

    def _initial_level(self, constant: Array) -> float:
        """The mean of the initial value in one component, or 0 if it is far from uniform."""
        operators = self._operators
        fields = np.column_stack([constant, constant * (operators.fixed @ self._fixed[:, -1])])
        (volume, total), (_, square) = self._layout.dot(fields, operators.norm @ fields)
        return float(total / volume) if square * volume < (1 + NEAR_LEVEL**2) * total**2 else 0.0
