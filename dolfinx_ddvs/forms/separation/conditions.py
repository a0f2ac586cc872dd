"""Conditions that join position with parameters or time, taken apart into their clauses."""

from __future__ import annotations

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.separation.graph import ONE, ZERO, Node, apply, overlap
from dolfinx_ddvs.forms.separation.products import (
    MAX_EXPANSION,
    Role,
    Sum,
    factor,
    joined,
    multiply,
    role,
    select,
)


def cases_of(condition: Node, truth: bool) -> list[tuple[Node, ...]]:
    """Disjoint cases in which ``condition`` is ``truth``, each as clauses that all hold."""
    if role(condition) is not Role.MIXED or condition.op not in ("and", "or", "not"):
        return [(condition if truth else apply("not", condition),)]
    if condition.op == "not":
        return cases_of(condition.args[0], not truth)
    first, second = condition.args
    if (condition.op == "and") == truth:
        cases = [a + b for a in cases_of(first, truth) for b in cases_of(second, truth)]
    else:
        cases = cases_of(first, truth)
        cases += [a + b for a in cases_of(first, not truth) for b in cases_of(second, truth)]
    if len(cases) > MAX_EXPANSION:
        raise FormError(
            f"A condition splits into more than the limit of {MAX_EXPANSION} terms. Write it as "
            "a sum of conditionals."
        )
    return cases


def guarded(terms: Sum, clause: Node) -> Sum:
    """One product where ``clause`` holds, and zero elsewhere.

    Factors move inside the conditional, since ``sqrt(t - 1)`` times the 0 of ``t > 1`` is NaN.
    """
    ((product, scale),) = terms.items()
    result: Sum = {select(product, Role.INPUT, Role.ARGUMENT)[0]: scale}
    for kind in (Role.COEFFICIENT, Role.SIGNAL, Role.FIELD, Role.MIXED):
        group = select(product, kind)[0]
        value = joined(group)
        protects = value != ONE and not clause.depends & ~value.depends and overlap(clause, value)
        if kind is role(clause) or protects:
            result = multiply(result, factor(apply("where", clause, value, ZERO)))
        else:
            result = multiply(result, {group: 1.0})
    return result
