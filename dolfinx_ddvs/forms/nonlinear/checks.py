"""Checks of a NonlinearProblem's residual and unknown."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms import checks
from dolfinx_ddvs.forms.separation.reader import lowered
from dolfinx_ddvs.forms.separation.split import ONLY_LINEAR


def read_residual(F: Any, u: Any, m: Any, t_end: float | None, u0: Any) -> checks.WeakForm:
    """``F`` and ``m``, checked against the unknown ``u``. Collective."""
    if not isinstance(u, fem.Function):
        raise TypeError(
            f"u must be the fem.Function that stands for the unknown in F, not "
            f"{type(u).__name__}. Call NonlinearProblem(F, u)."
        )
    if (form := checks.read_form(F, "F")) is None:
        raise FormError("F is zero. It must be a form in the Function u and a test function.")
    if any(each.number() for each in extract_type(form, ufl.Argument)):
        raise FormError(
            "F holds a trial function. Write the Function u where the unknown stands; only m "
            "holds a trial function, for du/dt."
        )
    space = u.function_space
    checks.space_of(ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx, None)
    checks.check_arguments(form, space, 1, "F")
    m = checks.read_mass(m, space)
    functions = _functions(form) + _functions(m)
    _refuse_views(functions, u, "F or m")
    if not any(each is u for each in functions):
        raise FormError(
            f"F does not hold the Function {u.name!r}. Give as u the Function that stands for "
            "the unknown in F."
        )
    if t_end is not None and u0 is None and space.mesh.comm.allreduce(np.count_nonzero(u.x.array)):
        raise FormError(
            f"The Function {u.name!r} holds values, but u0 is left out. Give u0=u to start from "
            "those values, or u0=0 to start from zero."
        )
    return checks.WeakForm({"m": m, "F": form}, space, t_end, u)


def linear_outputs(outputs: Any, u: fem.Function) -> Any:
    """The outputs, with the test function in place of ``u`` in those that are written in it."""
    if not isinstance(outputs, Mapping):
        return outputs
    result = dict(outputs)
    for name, output in outputs.items():
        _refuse_views(functions := _functions(output), u, f"Output {name!r}")
        if any(each is u for each in functions):
            if extract_type(output, ufl.Argument):
                raise FormError(f"Output {name!r} holds both u and a test function. {ONLY_LINEAR}")
            test = {u: ufl.TestFunction(u.function_space)}
            parts = [e.reconstruct(ufl.replace(e.integrand(), test)) for e in output.integrals()]
            result[name] = ufl.Form(parts)
    return result


def _functions(form: Any) -> list[fem.Function]:
    return [
        each
        for integral in (form.integrals() if isinstance(form, ufl.Form) else ())
        for each in traverse_unique_terminals(lowered(integral.integrand()))
        if isinstance(each, fem.Function)
    ]


def _refuse_views(functions: list[fem.Function], u: fem.Function, where: str) -> None:
    if any(each is not u and each.x._cpp_object is u.x._cpp_object for each in functions):
        raise FormError(
            f"{where} holds u.sub(i) or u.split(), which UFL takes for data that never change. "
            "Take the members of the unknown with ufl.split(u)."
        )
