"""Warnings for problems that are valid, but probably not what their author meant.

A Function in a form is data, which is read once. In the time loop or the Newton loop that the
forms were copied from, it may have been the unknown.
"""

from __future__ import annotations

import numbers
import re
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from dolfinx_ddvs.errors import warn
from dolfinx_ddvs.forms.separation.reader import lowered
from dolfinx_ddvs.forms.symbols import symbol_of

_NAME_OF_LAST_STEP = re.compile(r"(.*_|[uTc])?(n|nm1|old|prev|previous|last)")


@dataclass(frozen=True, eq=False)
class _Integrand:
    """One integral after differentiation, so that it holds only what it depends on."""

    expression: Any
    in_cells: bool
    terminals: tuple[Any, ...]

    @property
    def functions(self) -> list[fem.Function]:
        return [each for each in self.terminals if isinstance(each, fem.Function)]


def check_linear(a: Any, L: Any, m: Any, t_end: float | None, u0: Any) -> None:
    """Warn of a frozen unknown and of a pasted time step. The arguments have passed all checks."""
    if t_end is None or not any(map(_holds_a_function, (a, L, m))):
        return
    forms = {"a": _integrands(a), "m": _integrands(m), "L": _integrands(L)}
    initial = {
        where: [each for each in integrands if any(_same(w, u0) for w in each.functions)]
        for where, integrands in forms.items()
    }
    for where in ("a", "m"):
        if initial[where]:
            return _warn_frozen(u0, where)
    if not all(_is_linear(each, u0) for each in initial["L"]):
        return _warn_frozen(u0, "L")
    if (last := _last_step(forms["a"], forms["L"], u0, m is not None)) is not None:
        return warn(
            f"a and L look like the forms of one time step: a has a mass term, and L holds the "
            f"Function {last.name!r} as the previous solution. It is read once and never advances, "
            "and Problem adds a time derivative of its own. Leave out the mass terms and dt, and "
            "state m(du/dt, v) + a(u, v) = L(v). If the Function is fixed data, give m, and give "
            "u0 a copy of it.",
            UserWarning,
        )
    # A body may well start at the temperature of its surroundings, which a Robin term holds.
    robin = any(not each.in_cells for each in forms["a"])
    if any(each.in_cells or not robin for each in initial["L"]):
        _warn_frozen(u0, "L")


def _warn_frozen(u0: fem.Function, where: str) -> None:
    warn(
        f"The Function {u0.name!r} is u0 and also stands in {where}, where it is frozen at its "
        "initial values and does not follow the solution. If it is the unknown, write the trial "
        "function in its place, or use NonlinearProblem if the form is not linear in it. If it "
        "is fixed data, give u0 a copy of it.",
        UserWarning,
    )


def _holds_a_function(form: Any) -> bool:
    return isinstance(form, ufl.Form) and any(
        isinstance(terminal, fem.Function)
        for integral in form.integrals()
        for terminal in traverse_unique_terminals(integral.integrand())
    )


def _integrands(form: Any) -> list[_Integrand]:
    found = []
    for integral in form.integrals() if isinstance(form, ufl.Form) else ():
        expression = lowered(integral.integrand())
        terminals = tuple(traverse_unique_terminals(expression))
        found.append(_Integrand(expression, integral.integral_type() == "cell", terminals))
    return found


def _same(function: fem.Function, u0: Any) -> bool:
    """Whether a Function is ``u0``, or a view of it such as ``u0.sub(0)``."""
    return isinstance(u0, fem.Function) and function.x._cpp_object is u0.x._cpp_object


def _is_linear(integrand: _Integrand, u0: fem.Function) -> bool:
    """Whether the integrand is of at most the first degree in ``u0``."""
    degrees: dict[Any, int] = {}
    for node in unique_post_traversal(integrand.expression):
        inner = [degrees[each] for each in node.ufl_operands]
        if isinstance(node, fem.Function):
            degrees[node] = _same(node, u0)
        elif isinstance(node, classes.Product):
            degrees[node] = sum(inner)
        elif isinstance(node, classes.Division):
            degrees[node] = inner[0] + 2 * inner[1]
        else:
            bends = (classes.Power, classes.MathFunction, classes.Abs, classes.Condition)
            curved = isinstance(node, (*bends, classes.MinValue, classes.MaxValue))
            degrees[node] = max(inner, default=0) * (1 + curved)
    return degrees[integrand.expression] <= 1


def _has_product(integrand: _Integrand, first: Any, second: Any) -> bool:
    """Whether some term holds both terminals with no derivative on either."""
    plain, both = frozenset[Any](), frozenset([first, second])
    terms: dict[Any, set[frozenset[Any]]] = {}
    for node in unique_post_traversal(integrand.expression):
        inner = [terms[each] for each in node.ufl_operands]
        if isinstance(node, classes.Grad) or not inner:
            terms[node] = {both & {node} if not inner else plain}
        elif isinstance(node, classes.Product):
            terms[node] = {left | right for left in inner[0] for right in inner[1]}
        else:
            terms[node] = set().union(*inner)
    return both in terms[integrand.expression]


def _last_step(
    a: list[_Integrand], L: list[_Integrand], u0: Any, has_m: bool
) -> fem.Function | None:
    """The Function of ``L`` that stands where a time step has the previous solution, if any.

    A reaction term and a source look the same, so that it takes one more sign: the Function is
    ``u0``. With no ``m``, it may also have the values of ``u0`` or the name of a previous
    solution, or share a constant, the step, with the cell integrals of ``a``.
    """
    masses = [
        (each, arguments)
        for each in a
        if each.in_cells and len(arguments := _arguments(each)) == 2
        if _has_product(each, *arguments)
    ]
    if not masses:
        return None
    element = masses[0][1][0].ufl_element()
    steps = {step for each in a if each.in_cells for step in _constants(each)}
    shares_step = any(steps & _constants(each) for each in L if each.in_cells)
    for each in L:
        for function in each.functions if each.in_cells else ():
            own = function.ufl_element() in (element, *element.sub_elements)
            if not own or not any(_has_product(each, function, v) for v in _arguments(each)):
                continue
            if _same(function, u0):
                return function
            named = _NAME_OF_LAST_STEP.fullmatch(function.name)
            if not has_m and (shares_step or named or _has_values_of(function, u0)):
                return function
    return None


def _arguments(integrand: _Integrand) -> list[Any]:
    return [each for each in integrand.terminals if isinstance(each, classes.Argument)]


def _constants(integrand: _Integrand) -> set[Any]:
    """The ordinary scalars that could be a time step or its inverse."""
    return {
        each
        for each in integrand.terminals
        if (isinstance(each, classes.FloatValue) and abs(float(each)) not in (0.5, 1, 2))
        or (isinstance(each, fem.Constant) and not each.ufl_shape and symbol_of(each) is None)
    }


def _has_values_of(function: fem.Function, u0: Any) -> bool:
    """Collective."""
    if isinstance(u0, fem.Function):
        equal = np.array_equal(function.x.array, u0.x.array)
    else:
        level = 0 if u0 is None else u0
        equal = isinstance(level, numbers.Number) and bool((function.x.array == level).all())
    return all(function.function_space.mesh.comm.allgather(equal))
