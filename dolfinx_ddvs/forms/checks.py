"""Checks of a Problem's arguments that need no separation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Zero

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.interpolated_data import same_space
from dolfinx_ddvs.forms.outputs.functional import Functional
from dolfinx_ddvs.forms.outputs.kind import OutputKind
from dolfinx_ddvs.forms.symbols import Symbol, real_number, symbol_of
from dolfinx_ddvs.symbolic.parameters import ParameterSpace, Range

LOOSE_RTOL = 1e-8
"""Times a modest condition number, a larger ``ksp_rtol`` shows in the default ``tol``."""
_NO_REAL_ELEMENT = (
    "A Real element cannot be an unknown beside a field: DOLFINx refuses it in a mixed element, "
    "and this package needs one space. In place of a multiplier that fixes the mean, fix one dof "
    "with a dirichletbc. In place of a lumped body, mesh a subdomain of high conductivity. For a "
    "known value, use a Parameter or an Input."
)


@dataclass(frozen=True, eq=False)
class WeakForm:
    """``forms`` has ``"m"``, and ``"F"`` in the Function ``u`` or else ``"a"`` and ``"L"``."""

    forms: Mapping[str, ufl.Form | None]
    space: fem.FunctionSpace
    t_end: float | None
    u: fem.Function | None = None


def read_linear(a: Any, L: Any, m: Any, t_end: float | None) -> WeakForm:
    """The forms of a linear problem, checked against each other. Collective."""
    a, L = read_form(a, "a"), read_form(L, "L")
    space = space_of(a, L)
    check_arguments(a, space, 2, "a")
    m = read_mass(m, space)
    check_arguments(L, space, 1, "L")
    return WeakForm({"a": a, "L": L, "m": m}, space, t_end)


def read_mass(m: Any, space: fem.FunctionSpace) -> ufl.Form | None:
    if m is not None and (m := read_form(m, "m")) is None:
        raise FormError("m is zero. For a steady problem, leave out m and t_end.")
    check_arguments(m, space, 2, "m")
    return m


def read_form(form: Any, where: str) -> ufl.Form | None:
    """``form``, or None if it is zero."""
    if isinstance(form, ufl.Form):
        integrals = [each for each in form.integrals() if not isinstance(each.integrand(), Zero)]
        return ufl.Form(integrals) if integrals else None
    if form is None or isinstance(form, ufl.ZeroBaseForm):
        return None
    if isinstance(form, int | float) and form == 0:
        return None
    remedy = "Write it as an integrand times a measure, such as inner(f, v) * dx."
    if isinstance(form, fem.Form):
        remedy = "Pass it as it was before fem.form compiled it."
    if isinstance(form, list | tuple):
        remedy = "For a system, write one form on a mixed element (basix.ufl.mixed_element)."
        remedy = _NO_REAL_ELEMENT if _has_real_element(form) else remedy
    kind = "a compiled fem.Form" if isinstance(form, fem.Form) else type(form).__name__
    raise TypeError(f"{where} must be a UFL form, not {kind}. {remedy}")


def _all_arguments(form: ufl.Form) -> dict[ufl.Argument, None]:
    return {
        terminal: None
        for integral in form.integrals()
        for terminal in ufl.corealg.traversal.traverse_unique_terminals(integral.integrand())
        if isinstance(terminal, ufl.Argument)
    }


def _has_real_element(forms: Any) -> bool:
    """Whether a form, or any in nested lists, has a test or trial function on a Real element."""
    if isinstance(forms, list | tuple):
        return any(map(_has_real_element, forms))
    arguments = _all_arguments(forms) if isinstance(forms, ufl.Form) else ()
    return any(getattr(each.ufl_element(), "is_real", False) for each in arguments)


def _arguments(form: ufl.Form, where: str) -> tuple[ufl.Argument, ...]:
    found = _all_arguments(form)
    if len({each.ufl_element() for each in found}) > 1 and _has_real_element(form):
        raise FormError(f"{where} is written on several spaces. {_NO_REAL_ELEMENT}")
    if any(each.part() is not None for each in found):
        raise FormError(
            f"{where} is written on a ufl.MixedFunctionSpace. Use one space with a mixed element "
            "(basix.ufl.mixed_element)."
        )
    return tuple(sorted(found, key=lambda each: each.number()))


def _rank(form: ufl.Form | None, where: str) -> int:
    return 0 if form is None else len({each.number() for each in _arguments(form, where)})


def space_of(a: ufl.Form | None, L: ufl.Form | None) -> fem.FunctionSpace:
    """The space of the unknown."""
    if _rank(a, "a") < 2 and _rank(L, "L") == 2:
        raise FormError(
            "a and L are swapped: a must be the bilinear form and L the linear one. Call "
            "Problem(a, L)."
        )
    if a is None:
        raise FormError("a is zero. It must be a bilinear form in a trial and a test function.")
    if _rank(a, "a") < 2:
        raise FormError(
            "a must be bilinear, in a ufl.TrialFunction and a ufl.TestFunction. If the unknown "
            "stands in it as a Function, use the trial function, or give the residual of a "
            "nonlinear problem to NonlinearProblem."
        )
    space = _arguments(a, "a")[0].ufl_function_space()
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError("a must be written on a space from dolfinx.fem.functionspace.")
    if space.component():
        raise FormError("a is written on a sub-space. Collapse it first: V.sub(i).collapse()[0].")
    if space.mesh.geometry.x.dtype != np.float64:
        raise FormError("The mesh is in single precision. Make it with dtype=np.float64.")
    return space


def check_arguments(form: ufl.Form | None, space: fem.FunctionSpace, rank: int, where: str) -> None:
    if form is None:
        return
    if _rank(form, where) != rank:
        wanted = "a trial and a test function" if rank == 2 else "the test function alone"
        remedy = "A product of the unknown with itself is nonlinear, which is not supported."
        if not _rank(form, where) and where.startswith("Output"):
            remedy = "Write the test function where the solution would stand, as in v * dx."
        elif _rank(form, where) < rank:
            remedy = "Write it with ufl.TrialFunction and ufl.TestFunction, not with a Function."
        elif where == "L":
            remedy = "Move the terms with the trial function to a: use ufl.lhs and ufl.rhs."
        raise FormError(
            f"{where} must be {'bilinear' if rank == 2 else 'linear'}, in {wanted}, but has "
            f"{_rank(form, where)} such function(s). {remedy}"
        )
    for argument in _arguments(form, where):
        own = argument.ufl_function_space()
        if own.ufl_domain() != space.ufl_domain():
            raise FormError(
                f"{where} is written on a different mesh than the unknown. Make all forms, tags, "
                "parameters and data on one mesh."
            )
        if own is not space and not same_space(own, space):
            raise FormError(
                f"{where} has a test or trial function from another space than the test function "
                "of a. Make them all on one space."
            )


def read_outputs(outputs: Any, space: fem.FunctionSpace, moves: bool) -> dict[str, OutputKind]:
    """The outputs, with each bare form as a `Functional` in the test function.

    If the mesh ``moves``, a form of numbers alone is one too, as a volume is.
    """
    if not isinstance(outputs, Mapping | None):
        raise TypeError(
            "outputs must map names to linear forms or probes, as in {'heat': v * dx}; got "
            f"{type(outputs).__name__}."
        )
    result = {}
    for name, output in (outputs or {}).items():
        if not isinstance(name, str):
            raise TypeError(f"The name of an output must be a string, not {name!r}.")
        if not isinstance(output, OutputKind):
            bare = _has_no_field(output) and (moves or any(map(symbol_of, output.constants())))
            output = Functional(output if bare else _output_form(output, space, f"Output {name!r}"))
        result[name] = output
    return result


def _output_form(output: Any, space: fem.FunctionSpace, where: str) -> ufl.Form | None:
    if output is None or isinstance(output, list | tuple | np.ndarray):
        raise TypeError(
            f"{where} must be one linear form, one Peak(tag) or one Probe(point), not "
            f"{type(output).__name__}."
        )
    form = read_form(output, where)
    check_arguments(form, space, 1, where)
    if form is not None and (trial := _arguments(form, where)[0]).number() == 1:
        return ufl.replace(form, {trial: ufl.TestFunction(space)})
    return form


def _has_no_field(output: Any) -> bool:
    """As ``power * dx`` has not. A Function in such a form likely stands for the field."""
    return isinstance(output, ufl.Form) and not (_all_arguments(output) or output.coefficients())


def read_window(t_end: Any, m: Any, u0: Any) -> float | None:
    if t_end is None:
        for name, value in (("m", m), ("u0", u0)):
            if value is not None:
                raise FormError(
                    f"{name} is given, but the problem has no t_end and so is steady. Give "
                    f"Problem(..., t_end=...), or leave out {name}."
                )
        return None
    if (end := real_number(t_end, "t_end")) <= 0:
        raise ValueError(f"t_end must be positive, not {t_end}. Leave it out for a steady problem.")
    return end


def read_options(options: Any) -> dict[str, Any]:
    if not isinstance(options, Mapping | None):
        raise TypeError(
            "petsc_options must map option names to values, as in {'pc_type': 'lu'}; got "
            f"{type(options).__name__}."
        )
    named = {str(key).lstrip("-"): str(value) for key, value in (options or {}).items()}
    try:
        rtol = float(named.get("ksp_rtol", 0))
    except ValueError as error:
        raise ValueError(f"ksp_rtol must be a number, not {named['ksp_rtol']!r}.") from error
    if rtol > LOOSE_RTOL and named.get("pc_type", "lu") not in ("lu", "cholesky"):
        raise ValueError(
            f"petsc_options has ksp_rtol = {rtol:g}. Full-order solutions could then be wrong by "
            "many times that, and neither tol nor any error estimate would count it. Leave "
            f"ksp_rtol out, or give at most {LOOSE_RTOL:g}."
        )
    return dict(options or {})


def read_symbols(symbols: Iterable[Symbol]) -> tuple[ParameterSpace, tuple[str, ...]]:
    """The parameters and the inputs' names, in the order in which they were made."""
    named: dict[str, Symbol] = {}
    for symbol in sorted(symbols, key=lambda each: each.serial):
        if symbol.kind == "time" and symbol.value != 0:
            raise FormError(
                f"Time has the value {symbol.value:g}, but a problem starts at t = 0. Set "
                f"t.value = 0. To start later, also write t + {symbol.value:g} in the forms."
            )
        if symbol.kind != "time" and named.setdefault(symbol.name, symbol) is not symbol:
            raise FormError(
                f"Two parameters or inputs have the name {symbol.name!r}. Give each its own "
                "name, or use one object in both places."
            )

    def ranges(kind: str) -> tuple[Range, ...]:
        return tuple(each.range for each in named.values() if each.kind == kind and each.range)

    inputs = tuple(name for name, each in named.items() if each.kind == "input")
    return ParameterSpace(ranges("parameter"), ranges("input")), inputs
