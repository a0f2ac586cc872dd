"""Checks of a Problem's arguments that need no separation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Zero

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.block_forms import arguments_of, at_place, entries, listed_spaces, replaced
from dolfinx_ddvs.forms.meshes import Meshes
from dolfinx_ddvs.forms.outputs.functional import Functional
from dolfinx_ddvs.forms.outputs.kind import OutputKind
from dolfinx_ddvs.forms.product_space import ProductSpace
from dolfinx_ddvs.forms.symbols import Symbol, real_number, symbol_of
from dolfinx_ddvs.symbolic.parameters import ParameterSpace, Range

LOOSE_RTOL = 1e-8
"""Times a modest condition number, a larger ``ksp_rtol`` shows in the default ``tol``."""


@dataclass(frozen=True, eq=False)
class WeakForm:
    """``forms`` has ``"m"``, and ``"a"`` and ``"L"``, or ``"F"`` in a Function of each factor."""

    forms: Mapping[str, ufl.Form | None]
    spaces: ProductSpace
    t_end: float | None
    u: tuple[fem.Function, ...] = ()


def read_linear(a: Any, L: Any, m: Any, t_end: float | None, entity_maps: Any) -> WeakForm:
    """The forms of a linear problem, checked against each other. Collective."""
    a, L, m = read_form(a, "a"), read_form(L, "L"), read_mass(m)
    _require_bilinear(a, L)
    listed = listed_spaces([a, m])
    spaces = read_spaces(
        listed or [arguments_of(a)[0].ufl_function_space()], bool(listed), entity_maps
    )
    for form, rank, where in ((a, 2, "a"), (m, 2, "m"), (L, 1, "L")):
        check_arguments(form, spaces, rank, where)
    return WeakForm({"a": a, "L": L, "m": m}, spaces, t_end)


def read_mass(m: Any) -> ufl.Form | None:
    if m is not None and (m := read_form(m, "m")) is None:
        raise FormError("m is zero. For a steady problem, leave out m and t_end.")
    return m


def read_form(form: Any, where: str) -> ufl.Form | None:
    """``form``, or None if it is zero. Lists of blocks become one form."""
    if isinstance(form, list | tuple):
        blocks = [(place, read_form(each, where)) for place, each in entries(form)]
        forms = [at_place(each, place, where) for place, each in blocks if each is not None]
        return ufl.Form([x for each in forms for x in each.integrals()]) if forms else None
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
    kind = "a compiled fem.Form" if isinstance(form, fem.Form) else type(form).__name__
    raise TypeError(f"{where} must be a UFL form, not {kind}. {remedy}")


def _rank(form: ufl.Form | None) -> int:
    return len({each.number() for each in arguments_of(form)})


def _require_bilinear(a: ufl.Form | None, L: ufl.Form | None) -> None:
    if _rank(a) < 2 and _rank(L) == 2:
        raise FormError(
            "a and L are swapped: a must be the bilinear form and L the linear one. Call "
            "Problem(a, L)."
        )
    if a is None:
        raise FormError("a is zero. It must be a bilinear form in a trial and a test function.")
    if _rank(a) < 2:
        raise FormError(
            "a must be bilinear, in a ufl.TrialFunction and a ufl.TestFunction. If the unknown "
            "stands in it as a Function, use the trial function, or give the residual of a "
            "nonlinear problem to NonlinearProblem."
        )


def read_spaces(spaces: Sequence[Any], listed: bool, entity_maps: Any) -> ProductSpace:
    for space in spaces:
        if not isinstance(space, fem.FunctionSpace):
            raise TypeError("a must be written on a space from dolfinx.fem.functionspace.")
        if space.component():
            raise FormError(
                "a is written on a sub-space. Collapse it first: V.sub(i).collapse()[0]."
            )
        if space.mesh.geometry.x.dtype != np.float64:
            raise FormError("The mesh is in single precision. Make it with dtype=np.float64.")
    return ProductSpace(spaces, listed, Meshes((each.mesh for each in spaces), entity_maps))


def check_arguments(form: ufl.Form | None, spaces: ProductSpace, rank: int, where: str) -> None:
    if form is None:
        return
    if _rank(form) != rank:
        wanted = "a trial and a test function" if rank == 2 else "the test function alone"
        remedy = "Write one of the two wherever the solution would stand."
        if not _rank(form) and where.startswith("Output"):
            remedy = "Write the test function where the solution would stand, as in v * dx."
        elif _rank(form) < rank:
            remedy = "Write it with ufl.TrialFunction and ufl.TestFunction, not with a Function."
        elif where == "L":
            remedy = "Move the terms with the trial function to a: use ufl.lhs and ufl.rhs."
        raise FormError(
            f"{where} must be {'bilinear' if rank == 2 else 'linear'}, in {wanted}, but has "
            f"{_rank(form)} such function(s). {remedy}"
        )
    for argument in arguments_of(form):
        spaces.factor_of(argument, where)


def read_outputs(outputs: Any, spaces: ProductSpace, moves: bool) -> dict[str, OutputKind]:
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
            output = Functional(
                output if bare else _output_form(output, spaces, f"Output {name!r}")
            )
        result[name] = output
    return result


def _output_form(output: Any, spaces: ProductSpace, where: str) -> ufl.Form | None:
    if output is None or isinstance(output, list | tuple | np.ndarray):
        raise TypeError(
            f"{where} must be one linear form, one Peak(tag) or one Probe(point), not "
            f"{type(output).__name__}."
        )
    form = read_form(output, where)
    check_arguments(form, spaces, 1, where)
    trials = [each for each in arguments_of(form) if each.number()]
    tests = {each: ufl.TestFunction(each.ufl_function_space(), each.part()) for each in trials}
    return replaced(form, tests) if tests else form


def _has_no_field(output: Any) -> bool:
    """As ``power * dx`` has not. A Function in such a form likely stands for the field."""
    return isinstance(output, ufl.Form) and not (arguments_of(output) or output.coefficients())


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
