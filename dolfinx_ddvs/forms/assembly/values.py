"""The numbers, formulas and placements that users give to an assembly."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial.transform import Rotation
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.meshes import Meshes
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.reader import UflReader, lowered
from dolfinx_ddvs.forms.symbols import Symbol, real_number, symbol_of
from dolfinx_ddvs.signals.sources import linear_terms
from dolfinx_ddvs.symbolic.bounds import find_nonfinite
from dolfinx_ddvs.symbolic.expressions import ONE, Coefficients, Expr, number
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.symbolic.tables import real_array

ORTHOGONAL = 1e-3
"""A rotation may be typed with this error, as 0.707 is. The nearest exact one is taken."""
GRID = 729
"""Points of the ranges, corners among them, at which a formula's extremes are sought."""


class _AnyMeshReader(UflReader):
    def check_mesh(self, domain: Any, what: str) -> None:
        """Constants are the same on every mesh."""


@dataclass(frozen=True, eq=False)
class Value:
    """A formula, which errors call ``what``, with its ordinary Constants as they were."""

    expression: Expr
    what: str
    symbols: tuple[Symbol, ...] = ()
    constants: tuple[tuple[fem.Constant, Array], ...] = ()

    @cached_property
    def space(self) -> ParameterSpace:
        own = {each.name: each.range for each in self.symbols if each.kind == "parameter"}
        return ParameterSpace(tuple(filter(None, own.values())))

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """Of a formula of parameters alone."""
        space, count = self.space, len(self.space)
        if 3**count <= GRID:
            unit = np.array(list(itertools.product((0, 0.5, 1), repeat=count)))
        else:
            unit = np.random.default_rng(0).integers(3, size=(GRID, count)) / 2
        values = Coefficients((self.expression,), space.names)(space.from_unit(unit))
        return float(values.min()), float(values.max())

    def terms(self) -> list[tuple[Expr, Expr]]:
        """Coefficients that hold only parameters, each with its signal."""
        found = []
        for name, factor in linear_terms(self.expression).items():
            signal = ONE if name is None else Expr("input", name=name)
            if factor.names("time"):
                found.append((ONE, factor if name is None else Expr("mul", (factor, signal))))
            elif factor != number(0):
                found.append((factor, signal))
        return found

    def require_unchanged(self) -> None:
        changed = any(not np.array_equal(each.value, was) for each, was in self.constants)
        if changed or any(each.kind == "time" and each.value for each in self.symbols):
            raise ValueError(
                f"{self.what} holds a Constant that has changed since, or a Time whose value is "
                "not 0. Make the Assembly again, or vary the Constant as a ddvs.Parameter."
            )


def read_value(given: Any, what: str, signal: bool = False) -> Value:
    """A number or an expression of Parameters, and for a ``signal`` of Inputs and Time too."""
    if not isinstance(given, ufl.core.expr.Expr):
        return Value(number(real_number(given, what)), what)
    allowed = "Parameters, Inputs and Time" if signal else "Parameters"
    if given.ufl_shape or given.ufl_free_indices:
        raise FormError(f"{what} must be one number or a scalar expression of {allowed}.")
    terminals = list(traverse_unique_terminals(given))
    for each in terminals:
        symbol, spatial = symbol_of(each), (ufl.classes.FormArgument, ufl.classes.GeometricQuantity)
        if isinstance(each, spatial) or (symbol and symbol.kind != "parameter" and not signal):
            raise FormError(
                f"{what} holds {symbol or each}, but must be an expression of {allowed} alone."
            )
    reader = _AnyMeshReader(Meshes([]))
    with graph.deep_recursion():
        symbols = reader.survey(given, what)
        expression = graph.expression(reader.read(lowered(given)))
    plain = (each for each in terminals if isinstance(each, fem.Constant) and not symbol_of(each))
    ordered = tuple(sorted(symbols, key=lambda each: each.serial))
    value = Value(expression, what, ordered, tuple((each, each.value.copy()) for each in plain))
    value.require_unchanged()
    try:
        terms = value.terms()
    except ValueError as error:
        raise FormError(f"{what} is {expression}, but an Input must enter it linearly.") from error
    for coefficient, _ in terms:
        if (place := find_nonfinite(coefficient, value.space, None)) is not None:
            raise FormError(f"{what} is not finite at {dict(place)}. Narrow the ranges.")
    return value


def read_amount(given: Any, what: str) -> Value:
    """A conductance, a capacity or a rate."""
    value = read_value(given, what)
    if value.extremes[0] < 0:
        raise ValueError(f"{what} must not be negative, but can be {value.extremes[0]:g}.")
    return value


def read_placement(offset: Any, rotation: Any, name: str) -> Array:
    """``(4, 3)``, which takes a point to ``x @ placement[:3] + placement[3]``."""
    placement = np.eye(4, 3)
    if offset is not None:
        moved = np.atleast_1d(real_array(offset, f"The offset of {name!r}", "real numbers"))
        if moved.shape not in ((1,), (2,), (3,)) or not np.isfinite(moved).all():
            raise ValueError(f"The offset of {name!r} must be 1 to 3 finite numbers, not {offset}.")
        placement[3, : len(moved)] = moved
    if rotation is not None:
        given = rotation.as_matrix() if isinstance(rotation, Rotation) else rotation
        matrix = real_array(given, f"The rotation of {name!r}", "a matrix or a SciPy Rotation")
        square = matrix.shape in ((1, 1), (2, 2), (3, 3))
        if not (square and abs(matrix @ matrix.T - np.eye(len(matrix))).max() <= ORTHOGONAL):
            raise ValueError(
                f"The rotation of {name!r} must be an orthogonal matrix or one SciPy Rotation, "
                f"such as Rotation.from_euler('z', 90, degrees=True), not {matrix.tolist()}."
            )
        left, _, right = np.linalg.svd(matrix)
        placement[: len(matrix), : len(matrix)] = (left @ right).T
    return placement
