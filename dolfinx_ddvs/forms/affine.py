"""Assembled terms to the `AffineSystem`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.forms.discrete.assembler import SparseVector
from dolfinx_ddvs.forms.discrete.terms import Term
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.forms.statement import Column, FormTerms, Statement
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.expressions import ONE, Coefficients, Expr
from dolfinx_ddvs.system.affine import (
    AffineMatrix,
    AffineOutput,
    AffineSystem,
    AffineVectors,
    Piece,
)
from dolfinx_ddvs.system.parallel import Layout

Expand = Callable[[Term[Any]], list[Column]]
"""Turns a term that does not separate exactly into columns."""


def affine_system(statement: Statement, expand: Expand) -> AffineSystem:
    """The system, without the exact terms that are zero on all ranks."""
    comm, names = statement.layout.comm, statement.parameters.names
    signals: dict[Node, int] = {}
    features: list[Node] = []

    def columns_of(expansion: FormTerms) -> list[Column]:
        columns = expansion.columns
        sizes = statement.layout.sum(np.array([len(each.entries.values) for each in columns], int))
        kept = [each for each, size in zip(columns, sizes, strict=True) if size]
        found = [(term, column) for term in expansion.inexact for column in expand(term)]
        if not expansion.where.startswith("Output"):
            features.extend(each.coefficient for each in kept)
            features.extend(
                (term if _is_smooth(term) else column).coefficient for term, column in found
            )
        return kept + [column for _, column in found]

    def coefficients(columns: list[Column]) -> Coefficients:
        return Coefficients(tuple(graph.expression(each.coefficient) for each in columns), names)

    def matrix(expansion: FormTerms) -> AffineMatrix:
        columns, assembler = columns_of(expansion), statement.matrices
        everyone = comm.allgather([assembler.parts(each.entries) for each in columns])
        pieces = [
            Piece(term, part, _evened(assembler.piece(column.entries, part), column.symmetric))
            for term, column in enumerate(columns)
            for part in sorted({part for rank in everyone for part in rank[term]})
        ]
        return AffineMatrix(coefficients(columns), tuple(pieces))

    def vectors(expansion: FormTerms, timed: bool) -> AffineVectors:
        columns = columns_of(expansion)
        index = [signals.setdefault(each.signal, len(signals)) if timed else 0 for each in columns]
        stacked = _stacked(columns, statement.layout.size)
        return AffineVectors(coefficients(columns), stacked, np.array(index, dtype=np.intp))

    norm = matrix(statement.norm)
    stiffness = matrix(statement.stiffness)
    mass = norm if statement.mass is statement.norm else matrix(statement.mass)
    loads, lifts = vectors(statement.loads, True), vectors(statement.lifts, True)
    expressions = tuple(graph.expression(signal) for signal in signals or [graph.ONE])
    # An input whose term is zero, say for now, is still given a value by the user.
    acting = {name for each in expressions for name in each.names("input")}
    expressions += tuple(
        Expr("input", name=name) for name in statement.inputs if name not in acting
    )
    system = AffineSystem(
        layout=statement.layout,
        partition=statement.partition,
        parameters=statement.parameters,
        signals=Signals(expressions, names, statement.t_end),
        stiffness=stiffness,
        mass=mass,
        norm=norm,
        loads=loads,
        lifts=lifts,
        initial=vectors(statement.initial, False),
        outputs={
            name: affine_output(columns_of(each), names, statement.layout)
            for name, each in statement.outputs.items()
            if name not in statement.peaks
        },
        petsc_options=statement.petsc_options,
        inputs=statement.inputs,
        peaks=statement.peaks,
    )
    if any(_is_smooth(term) for each in statement.expansions for term in each.terms):
        system = replace(system, features=tuple(map(graph.expression, dict.fromkeys(features))))
    return statement.prolongation.system(system)


def affine_output(columns: list[Column], names: tuple[str, ...], layout: Layout) -> AffineOutput:
    """An output from columns whose last row is free of the field, for the parameters ``names``."""
    stacked = _stacked(columns, layout.size + 1)
    constants = layout.sum(stacked[[layout.size]].toarray()[0])
    kept = np.flatnonzero(constants == 0)
    factors = tuple(graph.expression(columns[index].signal) for index in kept)
    offsets = [
        graph.total("mul", [graph.number(value), each.coefficient, each.signal])
        for each, value in zip(columns, constants.tolist(), strict=True)
        if value
    ]
    return AffineOutput(
        Coefficients(tuple(graph.expression(columns[index].coefficient) for index in kept), names),
        stacked[: layout.size][:, kept],
        np.zeros(len(kept), np.intp),
        factors if any(each != ONE for each in factors) else (),
        graph.expression(graph.total("add", offsets)) if offsets else None,
    )


def _is_smooth(term: Term[Any]) -> bool:
    """Whether it interpolates a shape or a random field, in which no narrow feature is sought."""
    return term.family is not None or graph.is_random(term.mixed)


def _evened(matrix: sparse.csr_array, symmetric: bool) -> sparse.csr_array:
    return sparse.csr_array((matrix + matrix.T) / 2) if symmetric else matrix


def _stacked(columns: list[Column], rows: int) -> sparse.csc_array:
    entries = SparseVector.chain([each.entries for each in columns])
    starts = np.cumsum([0, *(len(each.entries.values) for each in columns)])
    return sparse.csc_array((entries.values, entries.indices, starts), (rows, len(columns)))
