"""The text of ``print(assembly)``. It needs no check to have passed."""

from __future__ import annotations

from dolfinx_ddvs.base.table import Table
from dolfinx_ddvs.forms.assembly.plan import Link, Plan
from dolfinx_ddvs.forms.discrete.regions import abridged
from dolfinx_ddvs.forms.statement import Statement
from dolfinx_ddvs.forms.summary import listing

MOST_LINES = 8


def summary(plan: Plan) -> Table:
    kinds: dict[Statement, list[str]] = {}
    for name, part in plan.parts.items():
        kinds.setdefault(part.statement, []).append(name)
    unknowns = sum(each.layout.size * len(names) for each, names in kinds.items()) + len(plan.nodes)
    links = sorted(plan.links, key=lambda link: not (link.is_joint and plan.overlap(link).fault))
    sections = {
        "unknowns": [str(unknowns)],
        "parts": [
            f"{abridged(names, 4)}: {x.layout.size} unknowns each" for x, names in kinds.items()
        ],
        "nodes": [abridged([*plan.nodes])] * bool(plan.nodes),
        "joints": [_link(plan, each) for each in links if each.is_joint],
        "to nodes": [_link(plan, each) for each in links if not (each.is_joint or each.is_stream)],
        "flows": [_link(plan, each) for each in links if each.is_stream],
        "parameters": [abridged([*plan.parameters.names])] * bool(plan.parameters.names),
        "inputs": [abridged([*plan.inputs])] * bool(plan.inputs),
    }
    window = "steady" if plan.t_end is None else f"0 < t <= {plan.t_end:g}"
    return listing(f"Assembly: {window if plan.parts else 'no parts'}", sections, MOST_LINES)


def _link(plan: Plan, link: Link) -> str:
    (a, b), amount = link.ends, link.amount.expression
    if link.is_stream:
        return f"{a} to {b}: {amount}"
    if link.is_joint:
        found = plan.overlap(link)
        return f"{a} and {b}" + (
            f" {found.fault}" if found.fault else f": {amount} over {found.area:.4g}"
        )
    return f"{a} and {b}: {amount}" + (f" over {plan.port(a).film[1].sum():.4g}" if a.port else "")
