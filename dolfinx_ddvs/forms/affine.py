"""Assembled terms to the `AffineSystem`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.forms.assembly.assembler import Entries, MatrixAssembler
from dolfinx_ddvs.forms.assembly.terms import Term
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.forms.statement import Column, Expansion, Statement
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.expressions import Coefficients, Expr
from dolfinx_ddvs.system.affine import AffineMatrix, AffineSystem, AffineVectors, Piece

Expand = Callable[[Term[Any]], list[Column]]
"""Turns a term that does not separate exactly into columns."""


def affine_system(statement: Statement, expand: Expand) -> AffineSystem:
    """The system, without the exact terms that are zero on all ranks."""
    comm, names = statement.layout.comm, statement.parameters.names
    signals: dict[Node, int] = {}

    def columns_of(expansion: Expansion) -> list[Column]:
        columns = expansion.columns
        sizes = statement.layout.sum(np.array([len(each.entries.values) for each in columns], int))
        kept = [each for each, size in zip(columns, sizes, strict=True) if size]
        return kept + [column for term in expansion.inexact for column in expand(term)]

    def coefficients(columns: list[Column]) -> Coefficients:
        return Coefficients(tuple(graph.expression(each.coefficient) for each in columns), names)

    def matrix(expansion: Expansion) -> AffineMatrix:
        columns, assembler = columns_of(expansion), expansion.assembler
        assert isinstance(assembler, MatrixAssembler)
        everyone = comm.allgather([assembler.parts(each.entries) for each in columns])
        pieces = [
            Piece(term, part, assembler.piece(column.entries, part))
            for term, column in enumerate(columns)
            for part in sorted({part for rank in everyone for part in rank[term]})
        ]
        return AffineMatrix(coefficients(columns), tuple(pieces))

    def vectors(expansion: Expansion, timed: bool) -> AffineVectors:
        columns = columns_of(expansion)
        entries = Entries.chain([each.entries for each in columns])
        starts = np.cumsum([0, *(len(each.entries.values) for each in columns)])
        shape = (statement.layout.size, len(columns))
        index = [signals.setdefault(each.signal, len(signals)) if timed else 0 for each in columns]
        return AffineVectors(
            coefficients(columns),
            sparse.csc_array((entries.values, entries.indices, starts), shape),
            np.array(index, dtype=np.intp),
        )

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
    return AffineSystem(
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
        outputs={name: vectors(each, False) for name, each in statement.outputs.items()},
        petsc_options=statement.petsc_options,
        inputs=statement.inputs,
    )
