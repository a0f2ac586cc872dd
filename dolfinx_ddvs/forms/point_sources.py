"""Loads that act at points."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.assembler import SparseVector
from dolfinx_ddvs.forms.discrete.interpolated_data import as_expression
from dolfinx_ddvs.forms.discrete.terms import Term
from dolfinx_ddvs.forms.outputs.kind import OutputContext
from dolfinx_ddvs.forms.outputs.probe import read_point, weights_at
from dolfinx_ddvs.forms.product_space import is_lumped
from dolfinx_ddvs.forms.separation import graph


@dataclass(frozen=True, eq=False)
class PointSource:
    """Adds ``strength * v(point)`` to the load. ``where`` names it in errors."""

    point: tuple[float, ...]
    strength: Any
    where: str

    def terms(self, context: OutputContext) -> list[Term[SparseVector]]:
        """Collective."""
        splitter, terms = context.splitter, []
        nodes = splitter.components(self.strength, self.where)
        if any(node.depends & graph.SPACE for node in nodes):
            raise FormError(
                f"The strength of {self.where} holds a Function or the position, but must be an "
                "expression of numbers, Parameters, Inputs and Time."
            )
        for component, node in zip(self._components(context, len(nodes)), nodes, strict=True):
            if node == graph.ZERO and len(nodes) > 1:
                continue
            weights = weights_at(context, self.point, component, f"{self.where} is at {self.point}")
            rows, label = np.flatnonzero(weights), f"point {self.point}"
            for key, rest in splitter.split(node, self.where).items():
                terms.append(Term(*key, (SparseVector(rows, rest[()] * weights[rows], label),)))
        return terms

    def _components(self, context: OutputContext, count: int) -> list[int]:
        """All, or else those of the one space, other than a Real, whose mesh holds the point."""
        spaces, components = context.spaces, context.spaces.components()
        chosen = list(range(len(components)))
        if count < len(components) and len(spaces) > 1:
            there = [
                not is_lumped(x) and context.holds(k, self.point) for k, x in enumerate(spaces)
            ]
            if not any(there):
                raise FormError(f"{self.where} is at {self.point}, which is outside all meshes.")
            chosen = [index for index in chosen if there[components[index][0]]]
        if count != len(chosen):
            raise FormError(
                f"The strength of {self.where} has {count} component(s), but the unknown has "
                f"{len(components)}. Give a list with an entry for each, which may be 0."
            )
        return chosen


def read_point_sources(given: Any) -> list[PointSource]:
    pairs = list(given) if isinstance(given, Iterable) else [] if given is None else [given]
    sources = []
    for index, pair in enumerate(pairs):
        where = f"point_sources[{index}]"
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise TypeError(
                f"{where} must be a pair (point, strength), not {type(pair).__name__}. For one "
                "source, give [(point, strength)]."
            )
        point, strength = pair
        shape = strength.ufl_shape if isinstance(strength, ufl.core.expr.Expr) else ()
        if isinstance(strength, list | tuple) or (
            isinstance(strength, np.ndarray) and strength.ndim
        ):
            shape = (len(strength),)
        expression = as_expression(strength, shape, f"The strength of {where}")
        sources.append(PointSource(read_point(point, f"The point of {where}"), expression, where))
    return sources
