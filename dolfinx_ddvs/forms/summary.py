"""The text of ``print(problem)``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dolfinx_ddvs.base.table import Table
from dolfinx_ddvs.forms.discrete.blocks import sharing
from dolfinx_ddvs.forms.discrete.regions import abridged
from dolfinx_ddvs.forms.discrete.terms import Integral, Term
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.statement import FormTerms, Statement

MOST_LINES = 20
"""Longer lists are cut in the middle."""

WIDEST = 60
"""Longer formulas are cut at the end."""


def summary(statement: Statement, title: str = "", at_points: Sequence[str] = ()) -> Table:
    """Collective, unlike printing the result. ``at_points`` lists terms that are not affine."""
    layout, partition = statement.layout, statement.partition
    touched = sharing(partition)
    touched[layout.owned :] = -1
    counts = [
        [(touched[part.rows] == 1).sum(), (touched[part.rows] > 1).sum()]
        for part in partition.parts
    ]
    interior, interface = layout.sum(np.array(counts)).T
    fixed, shared, crossing = layout.sum(
        np.array([(touched == 0).sum(), (touched > 1).sum(), (touched > 2).sum()])
    )
    window = "a(u, v) = L(v), steady"
    if statement.t_end is not None:
        window = f"m(du/dt, v) + a(u, v) = L(v), 0 < t <= {statement.t_end:g}"
    sections = {
        "unknowns": [f"{layout.global_size}, of which boundary conditions fix {fixed}"],
        "parameters": [f"{each.name} {each}" for each in statement.parameters.ranges],
        "inputs": list(statement.inputs),
        "a": _terms(statement.stiffness),
        "m": _terms(statement.mass),
        "L": _terms(statement.loads),
        "at points": list(at_points),
        "boundary": _terms(statement.lifts),
        "u0": _terms(statement.initial),
        "outputs": [
            f"{name}: {'; '.join(_cut(_terms(each), 4)) or '0'}"
            for name, each in statement.outputs.items()
        ],
        "ports": [", ".join(statement.ports)] if statement.ports else [],
        "subdomains": [
            f"{'untagged' if part.tag is None else f'tag {part.tag}'}: {inner} interior, "
            f"{outer} interface unknowns"
            for part, inner, outer in zip(partition.parts, interior, interface, strict=True)
        ],
        "interface": [
            f"{shared} unknowns" + (f", {crossing} in three or more subdomains" if crossing else "")
        ],
    }
    return listing(title or f"Problem: {window}", sections, MOST_LINES)


def listing(title: str, sections: Mapping[str, list[str]], most: int) -> Table:
    return Table(title, {label: _cut(lines, most) for label, lines in sections.items()})


def formula(node: graph.Node) -> str:
    text = graph.text(node)
    return text if len(text) <= WIDEST else text[: WIDEST - 3] + "..."


def _cut(lines: list[str], most: int) -> list[str]:
    if len(lines) <= most:
        return lines
    return [*lines[: most // 4 + 1], f"... ({len(lines)} in all)", lines[-1]]


def _terms(expansion: FormTerms) -> list[str]:
    return [_term(term) for term in expansion.terms if _visible(term, expansion)]


def _visible(term: Term[Any], expansion: FormTerms) -> bool:
    """Data that are zero, such as the value on a cold wall, are no term."""
    if not term.exact or any(isinstance(each, Integral) for each in term.sources):
        return True
    (column,) = (
        each
        for each in expansion.columns
        if (each.coefficient, each.signal) == (term.coefficient, term.signal)
    )
    return bool(expansion.assembler.kernels.comm.allreduce(len(column.entries.values)))


def _term(term: Term[Any]) -> str:
    mixed = graph.ONE if term.family else term.mixed
    factors = [each for each in (term.coefficient, term.signal, mixed) if each != graph.ONE]
    texts = [
        f"({formula(each)})" if each.op == "add" and len(factors) > 1 else formula(each)
        for each in factors
    ]
    places: dict[str, dict[str, None]] = {}
    for each in term.sources:
        if isinstance(each, Integral):
            places.setdefault(each.nature, {})[each.label] = None
        elif getattr(each, "label", "").startswith("point"):
            places.setdefault("", {})[each.label] = None
    where = "; ".join(
        f"{kind} on {abridged([*labels], 4)}".strip() for kind, labels in places.items()
    )
    if not factors and not where:
        return getattr(term.sources[0], "label", "") or "fixed data"
    note = "" if term.exact else f"  ({'its shape is ' * bool(term.family)}to be interpolated)"
    return f"{' * '.join(texts) or '1'}{f'  [{where}]' if where else ''}{note}"
