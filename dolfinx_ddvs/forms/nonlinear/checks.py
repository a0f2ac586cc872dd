"""Checks of a NonlinearProblem's residual and unknown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms import checks
from dolfinx_ddvs.forms.block_forms import arguments_of, listed_spaces, replaced
from dolfinx_ddvs.forms.product_space import same_space
from dolfinx_ddvs.forms.separation.reader import lowered


def read_residual(
    F: Any, u: Any, m: Any, t_end: float | None, u0: Any, entity_maps: Any
) -> checks.WeakForm:
    """``F`` and ``m``, checked against the unknown ``u``. Collective."""
    unknowns = tuple(u) if (listed := isinstance(u, list | tuple)) else (u,)
    if not unknowns or not all(isinstance(each, fem.Function) for each in unknowns):
        raise TypeError(
            f"u must be the fem.Function that stands for the unknown in F, or a list of one for "
            f"each space, not {type(u).__name__}. Call NonlinearProblem(F, u)."
        )
    if (form := checks.read_form(F, "F")) is None:
        raise FormError("F is zero. It must be a form in the Function u and a test function.")
    if any(each.number() for each in arguments_of(form)):
        raise FormError(
            "F holds a trial function. Write the Function u where the unknown stands; only m "
            "holds a trial function, for du/dt."
        )
    m = checks.read_mass(m)
    spaces = checks.read_spaces(_spaces(form, m, unknowns), listed, entity_maps)
    checks.check_arguments(form, spaces, 1, "F")
    checks.check_arguments(m, spaces, 2, "m")
    functions = _functions(form) + _functions(m)
    _refuse_views(functions, unknowns, "F or m")
    if not any(each is own for each in functions for own in unknowns):
        raise FormError(
            f"F does not hold the Function {unknowns[0].name!r}. Give as u the Function that "
            "stands for the unknown in F."
        )
    for own in unknowns if t_end is not None and u0 is None else ():
        if spaces.comm.allreduce(np.count_nonzero(own.x.array)):
            raise FormError(
                f"The Function {own.name!r} holds values, but u0 is left out. Give u0=u to start "
                "from those values, or u0=0 to start from zero."
            )
    return checks.WeakForm({"m": m, "F": form}, spaces, t_end, unknowns)


def _spaces(F: ufl.Form, m: ufl.Form | None, unknowns: Sequence[fem.Function]) -> list[Any]:
    """Those of the test functions, which conditions are on. With an mpc, ``u`` is on a twin."""
    tested = listed_spaces([F, m]) or [x.ufl_function_space() for x in arguments_of(F)[:1]]
    if tested and len(tested) != len(unknowns):
        raise FormError(
            f"F is written on {len(tested)} space(s), but u has {len(unknowns)} Function(s). Give "
            "one for each space of the ufl.MixedFunctionSpace, in its order."
        )
    own = [each.function_space for each in unknowns]
    return [x if same_space(x, y) else y for x, y in zip(tested or own, own, strict=True)]


def tested_outputs(outputs: Any, weak: checks.WeakForm) -> Any:
    """The outputs, with the test function in place of ``u`` in those that are written in it."""
    if not isinstance(outputs, Mapping):
        return outputs
    result = dict(outputs)
    tests = {own: ufl.TestFunction(weak.spaces[k], k) for k, own in enumerate(weak.u)}
    for name, output in outputs.items():
        _refuse_views(functions := _functions(output), weak.u, f"Output {name!r}")
        if any(each is own for each in functions for own in weak.u):
            if arguments_of(output):
                raise FormError(
                    f"Output {name!r} holds both u and a test function. Write u for both."
                )
            result[name] = replaced(output, tests)
    return result


def _functions(form: Any) -> list[fem.Function]:
    return [
        each
        for integral in (form.integrals() if isinstance(form, ufl.Form) else ())
        for each in traverse_unique_terminals(lowered(integral.integrand()))
        if isinstance(each, fem.Function)
    ]


def _refuse_views(functions: list[fem.Function], unknowns: Sequence[Any], where: str) -> None:
    if any(x is not u and x.x._cpp_object is u.x._cpp_object for x in functions for u in unknowns):
        raise FormError(
            f"{where} holds u.sub(i) or u.split(), which UFL takes for data that never change. "
            "Take the members of the unknown with ufl.split(u)."
        )
