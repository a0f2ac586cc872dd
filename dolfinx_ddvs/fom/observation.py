"""The outputs as rows of functionals, so that their errors can be measured together."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.symbolic.bounds import bounds
from dolfinx_ddvs.symbolic.expressions import ONE, Coefficients, Expr
from dolfinx_ddvs.symbolic.parameters import ParameterSpace, Range
from dolfinx_ddvs.system.affine import AffineSystem


@dataclass(frozen=True, eq=False)
class Observation:
    """Term j, ``coefficients_j(p) functionals[j]``, adds to row ``row_of[j]`` of output ``owners``.

    A linear output has a row for each signal that multiplies it, and their errors add up, each
    times its signal's largest size in ``factors``. A peak has a row for each node that is watched,
    and the largest of their errors bounds its own. On the mesh, ``functionals`` are loads.
    """

    functionals: Any
    coefficients: Coefficients
    row_of: Array
    owners: Array
    factors: Array
    is_peak: Array

    @staticmethod
    def of(system: AffineSystem, nodes: Mapping[str, Array]) -> Observation:
        """The system's linear outputs, then its peaks at the owned rows ``nodes``."""
        layout = system.layout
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
        return Observation(
            sparse.csr_array(sparse.hstack(blocks).T),
            Coefficients(tuple(expressions), system.parameters.names),
            np.array(row_of, int),
            np.array(owners, int),
            np.array(factors),
            np.arange(len(system.outputs) + len(nodes)) >= len(system.outputs),
        )

    def only(self, outputs: Array) -> Observation:
        """With no rows but those of the outputs in a mask. The others show no error."""
        rows = outputs[self.owners]
        terms = np.flatnonzero(rows[self.row_of])
        expressions = tuple(self.coefficients.expressions[term] for term in terms)
        return Observation(
            self.functionals[terms],
            Coefficients(expressions, self.coefficients.names),
            (np.cumsum(rows) - 1)[self.row_of[terms]],
            self.owners[rows],
            self.factors[rows],
            self.is_peak,
        )

    def mapped(self, change: Callable[[Any], Array]) -> Observation:
        """The same on other coordinates, given the ``change`` that makes of the functionals."""
        return replace(self, functionals=change(self.functionals))

    def rows(self, point: Array) -> Array:
        """Shape ``(rows, size)``, from dense functionals."""
        terms = self.coefficients(point[None])[0][:, None] * self.functionals
        if len(self.row_of) == len(self.owners) and (np.diff(self.row_of) > 0).all():
            return terms
        rows = np.zeros((len(self.owners), terms.shape[1]))
        np.add.at(rows, self.row_of, terms)
        return rows

    def combine(self, values: Array) -> Array:
        """A bound for each output, from the largest absolute value of each row."""
        largest, total = np.zeros((2, len(self.is_peak)))
        np.maximum.at(largest, self.owners, values)
        np.add.at(total, self.owners, self.factors * values)
        return np.where(self.is_peak, largest, total)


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
