"""The outputs as rows of functionals, so that their errors can be measured together."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.symbolic.bounds import bounds
from dolfinx_ddvs.symbolic.expressions import ONE, Coefficients, Expr
from dolfinx_ddvs.symbolic.parameters import ParameterSpace, Range
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.basis import Basis

ROUGH = 1e-2
"""About a cell's size over the part's."""


@dataclass(frozen=True, eq=False)
class Observation:
    """Term j, ``coefficients_j(p) functionals[j]``, adds to row ``row_of[j]`` of output ``owners``.

    A linear output has a row for each signal that multiplies it, and their errors add up, each
    times its signal's largest size in ``factors``. A peak has a row for each node that is watched,
    and the largest of their errors bounds its own. On the mesh, ``functionals`` are loads.
    ``gains`` ``(terms, members)`` tell what each term makes of a smooth field of norm 1.
    """

    functionals: Any
    coefficients: Coefficients
    row_of: Array
    owners: Array
    factors: Array
    is_peak: Array
    gains: Array

    @staticmethod
    def of(operators: Operators, nodes: Mapping[str, Array]) -> Observation:
        """The system's linear outputs, then its peaks at the owned rows ``nodes``."""
        system, layout = operators.system, operators.layout
        blocks, expressions = [sparse.csc_array((layout.size, 0))], list[Expr]()
        row_of: list[int] = []
        owners: list[int] = []
        factors: list[float] = []
        for index, output in enumerate(system.outputs.values()):
            timed = output.factors or (ONE,) * len(output.coefficients)
            signals = list(dict.fromkeys(timed))
            blocks.append(output.vectors)
            expressions += output.coefficients.expressions
            row_of += [len(owners) + signals.index(each) for each in timed]
            owners += [index] * len(signals)
            factors += [_largest(each, system) for each in signals]
        for index, own in enumerate(nodes.values(), start=len(system.outputs)):
            counts = layout.gather(len(own))
            columns, count = sum(counts[: layout.comm.rank]) + np.arange(len(own)), sum(counts)
            shape = (layout.size, count)
            blocks.append(sparse.csc_array((np.ones(len(own)), (own, columns)), shape=shape))
            expressions += [ONE] * count
            row_of += range(len(owners), len(owners) + count)
            owners += [index] * count
            factors += [1.0] * count
        functionals = sparse.csr_array(sparse.hstack(blocks).T)
        return Observation(
            functionals,
            Coefficients(tuple(expressions), system.parameters.names),
            np.array(row_of, int),
            np.array(owners, int),
            np.array(factors),
            np.arange(len(system.outputs) + len(nodes)) >= len(system.outputs),
            _gains(operators, functionals),
        )

    def mapped(self, change: Callable[[Any], Array]) -> Observation:
        """The same on other coordinates, given the ``change`` that makes of the functionals."""
        return replace(self, functionals=change(self.functionals))

    def on(self, operators: Operators, modes: Array | Basis) -> Observation:
        """The same on the coordinates of a basis, or of fields ``(rows, size)``."""
        if isinstance(modes, Basis):
            return self.mapped(lambda loads: operators.layout.sum(modes.restrict(loads.T)))
        rows, loads = self._touched
        return self.mapped(lambda _: operators.layout.dot(loads, modes[rows]))

    @cached_property
    def _touched(self) -> tuple[Array, Any]:
        """The rows of the mesh that count, and the loads on those."""
        rows = np.unique(self.functionals.indices)
        return rows, self.functionals[:, rows].T

    def rows(self, point: Array) -> Array:
        """Shape ``(rows, size)``, from dense functionals."""
        return self._by_row(self.coefficients(point[None])[0][:, None] * self.functionals)

    def gains_at(self, point: Array) -> Array:
        """Shape ``(rows, members)``."""
        return self._by_row(abs(self.coefficients(point[None])[0][:, None]) * self.gains)

    def _by_row(self, terms: Array) -> Array:
        if len(self.row_of) == len(self.owners) and (np.diff(self.row_of) > 0).all():
            return terms
        rows = np.zeros((len(self.owners), terms.shape[1]))
        np.add.at(rows, self.row_of, terms)
        return rows

    @cached_property
    def _starts(self) -> Array:
        """The first row of each linear output, and every row of a peak."""
        return np.flatnonzero((np.diff(self.owners, prepend=-1) > 0) | self.is_peak[self.owners])

    def summed(self, values: Array) -> Array:
        """From ``(rows, n)``, a bound for each linear output, and the rows of the peaks."""
        values = self.factors[:, None] * values
        return values if len(self._starts) == len(values) else np.add.reduceat(values, self._starts)

    def largest(self, summed: Array) -> Array:
        """For each output, the largest of its entries in a column of `summed`."""
        largest = np.zeros(len(self.is_peak))
        np.maximum.at(largest, self.owners[self._starts], summed)
        return largest

    def peaks_of(self, values: Array) -> Array:
        """``values`` ``(rows, ...)``, with the largest of a peak's rows in all of them."""
        values = values.copy()
        for peak in np.flatnonzero(self.is_peak):
            rows = slice(*self.owners.searchsorted([peak, peak + 1]))
            values[rows] = values[rows].max(axis=0, initial=-np.inf)
        return values


def _gains(operators: Operators, functionals: sparse.csr_array) -> Array:
    """Each functional of a uniform field. A flux or a difference makes nothing of that, and gets a
    share of its absolute sum, which grows as the cells shrink."""
    members, layout = operators.members, operators.layout
    masks = (members.of_row[:, None] == np.arange(members.count)).astype(float)
    owners = members.of_component[:, None] == np.arange(members.count)
    uniform = abs(layout.dot(functionals.T, members.constants)) @ owners
    gains = np.maximum(uniform, ROUGH * layout.dot(abs(functionals.T), masks))
    return gains / np.sqrt(operators.product(masks, masks).diagonal())


def _largest(factor: Expr, system: AffineSystem) -> float:
    """A bound on a function of time, parameters and inputs. An input with no range is 1."""
    if factor == ONE:
        return 1.0

    def as_parameter(node: Expr) -> Expr:
        if node.op in ("input", "time"):
            return Expr("parameter", name=node.name if node.op == "input" else "")
        return node

    space = system.parameters
    ranges = {name: Range(name, 0.0, 1.0) for name in factor.names("input")}
    ranges |= {each.name: each for each in (*space.ranges, *space.input_ranges)}
    box = ParameterSpace((*ranges.values(), Range("", 0.0, system.t_end or 0.0)))
    return float(np.abs(bounds(factor.with_leaves(as_parameter), box)).max())
