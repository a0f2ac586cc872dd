"""Inputs that carry an offset, as an ambient or a wall's temperature in kelvin does.

Their responses and that to the problem's own data add up to 293 K everywhere. Each of those, if it
were resolved by itself, would be right to ``tol`` of the offset and not of the rise. So they are
solved for together, and training holds these inputs at the offset if they have no range.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.conditioning import levels_of
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.online.reduced import Offsets

ROUNDING = 1e-13
"""A row's sum below this share of its absolute sum is zero."""
ROWS, TIMES = 12, 9
"""Of the rows on which the same data act, so many on each rank decide. A signal counts with its
median over so many times."""
IDLE = 1e-6
"""An input that supplies less than this share of the offset has no part in it."""
ANY = (-np.inf, np.inf)


def find_offsets(operators: Operators) -> Offsets:
    """From the matrices at a few points, with no solve. Collective."""
    system = operators.system
    if not system.signals.inputs:
        return Offsets()
    # Films that act on one surface differ only in how they change with the parameters.
    points = [system.parameters.centre]
    if len(system.parameters):
        points += list(system.parameters.sample(2, 0))
    balances = [_Balance(operators, point) for point in points]
    ranges = {each.name: (each.low, each.high) for each in system.parameters.input_ranges}
    levels: dict[str, float] = {}
    sums = []
    for component, constant in enumerate(operators.members.constants.T):
        if system.t_end is not None and not balances[0].initial_levels[component]:
            continue
        if not (names := balances[0].candidates(constant)):
            continue
        table = np.vstack([each.rows(component, names) for each in balances])
        inputs, (own, needed, level) = table[:, :-3], table[:, -3:].T
        bounds = [_bounds(*ranges[name]) if name in ranges else ANY for name in names]
        if system.t_end is not None:
            values = _closest(inputs, level * needed - own, bounds)
            levels |= _carriers(names, inputs, values, level * needed)
            continue
        values = _closest(np.column_stack([inputs, -needed]), -own, [*bounds, ANY])
        levels |= _carriers(names, inputs, values[:-1], values[-1] * needed) if values[-1] else {}
        values = _closest(inputs, needed, [(0, 0) if n in ranges else ANY for n in names])
        sums.append(_carriers(names, inputs, values, needed))
    return Offsets(levels, tuple(sums))


def _bounds(low: float, high: float) -> tuple[float, float]:
    """A range that is far from zero is a temperature's. Any other input may be switched off."""
    return (low, high) if high - low < min(abs(low), abs(high)) else (min(low, 0), max(high, 0))


def _carriers(names: list[str], inputs: Array, values: Array, whole: Array) -> dict[str, float]:
    active = abs(inputs * values).sum(axis=0) > IDLE * abs(whole).sum()
    return {names[column]: float(values[column]) for column in np.flatnonzero(active)}


def _closest(columns: Array, target: Array, bounds: list[Any]) -> Array:
    """Weights within ``bounds`` that leave the least absolute deviation from ``target``.

    Least squares would be spoilt by the rows on which a source acts too.
    """
    sizes = abs(columns).sum(axis=0)
    sizes[sizes == 0] = 1
    limits = np.array(bounds, float) * sizes[:, None]
    unit = max(abs(target).sum(), abs(limits[np.isfinite(limits)]).max(initial=0.0)) or 1.0
    count, slack = len(target), sparse.eye_array(len(target))
    result = optimize.linprog(
        np.append(np.zeros(len(sizes)), np.ones(2 * count)),
        A_eq=sparse.hstack([sparse.csr_array(count * columns / sizes), slack, -slack]),
        b_eq=count * target / unit,
        bounds=np.vstack([limits / unit, np.tile([0, np.inf], (2 * count, 1))]),
    )
    return result.x[: len(sizes)] * unit / sizes if result.success else np.zeros(len(sizes))


class _Balance:
    """What a constant field needs on each row at one point, and what the data supply there.

    That is a load on a free row, and a boundary value on any other.
    """

    def __init__(self, operators: Operators, point: Array) -> None:
        self._operators, self._layout, self._point = operators, operators.layout, point
        self._free = operators.free[: self._layout.owned]
        self._loads = operators.excitation.load_weights(point[None])[0]
        self._fixed = operators.excitation.fixed_weights(point[None])[0]

    @cached_property
    def _stiffness(self) -> sparse.csr_array:
        return self._operators.stiffness(self._point)

    @cached_property
    def initial_levels(self) -> Array:
        """For each component the mean of the initial value, or 0 if it is far from uniform."""
        return levels_of(self._operators, self._operators.fixed @ self._fixed[:, -1:])[:, 0]

    def candidates(self, constant: Array) -> list[str]:
        """The inputs that act mostly where the constant needs something. The others are sources."""
        held, names = self._needed(constant) != 0, []
        for name in self._operators.system.signals.inputs:
            acts = self._supplied(name) != 0
            counts = self._layout.sum(np.array([(acts & held).sum(), (acts & ~held).sum()]))
            names += [name] if counts[0] > counts[1] else []
        return names

    def rows(self, component: int, names: list[str]) -> Array:
        """A sample of rows of all ranks, weighted to stand for the rest.

        The columns are the inputs ``names``, the own data, the need, and the initial level.
        """
        needed = self._needed(self._operators.members.constants[:, component])
        held = np.flatnonzero(needed)
        table = np.column_stack([*(self._supplied(n)[held] for n in [*names, None]), needed[held]])
        # Loads and values have unlike units, so each kind of row gets the same total weight.
        free = self._free[held]
        totals = self._layout.sum(np.bincount(free, abs(table[:, -1]), 2).astype(float))
        table /= totals[free.astype(int), None]
        pattern = np.packbits(np.column_stack([table != 0, free]), axis=1)
        kinds, samples = np.unique(pattern, axis=0, return_inverse=True)[1].ravel(), [table[:0]]
        for kind in np.unique(kinds):
            alike = table[kinds == kind]
            stride = 1 + len(alike) // ROWS
            samples.append(stride * alike[::stride])
        table = np.vstack(self._layout.gather(np.vstack(samples)))
        return np.pad(table, [(0, 0), (0, 1)], constant_values=self.initial_levels[component])

    def _needed(self, constant: Array) -> Array:
        sums = self._layout.collect(self._stiffness @ constant)
        sizes = self._operators.row_sizes(self._stiffness)[: self._layout.owned]
        sums = np.where(self._free, sums * (abs(sums) > ROUNDING * sizes), 1.0)
        return sums * constant[: self._layout.owned]

    def _supplied(self, name: str | None) -> Array:
        """By one unit of an input, or by the own data."""
        operators = self._operators
        signals = self._own if name is None else self._signals({name: 1.0}) - self._own
        load = self._layout.collect(operators.system.loads.vectors @ (self._loads @ signals))
        values = (operators.fixed @ (self._fixed[:, :-1] @ signals))[: self._layout.owned]
        return np.where(self._free, load, values)

    @cached_property
    def _own(self) -> Array:
        return self._signals({})

    def _signals(self, inputs: dict[str, float]) -> Array:
        signals = self._operators.system.signals
        inputs = dict.fromkeys(signals.inputs, 0.0) | inputs
        return np.median(signals.frozen(self._point[None], inputs, TIMES)[0], axis=1)
