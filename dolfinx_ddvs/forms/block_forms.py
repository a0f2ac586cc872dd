"""Forms on several spaces, as a ``ufl.MixedFunctionSpace`` or nested lists have them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_ddvs.errors import FormError


def arguments_of(form: ufl.Form | None) -> list[ufl.Argument]:
    """The test functions, then the trial functions. UFL's own list refuses what is a mistake."""
    found = {
        terminal: None
        for integral in (() if form is None else form.integrals())
        for terminal in traverse_unique_terminals(integral.integrand())
        if isinstance(terminal, ufl.Argument)
    }
    return sorted(found, key=lambda each: (each.number(), each.part() or 0))


def replaced(form: ufl.Form, mapping: dict[Any, Any]) -> ufl.Form:
    """``ufl.replace``, for a form that may not be linear in its arguments."""
    return ufl.Form([x.reconstruct(ufl.replace(x.integrand(), mapping)) for x in form.integrals()])


def entries(nested: Any, place: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Any]]:
    """What nested lists hold, with the indices of each."""
    if isinstance(nested, list | tuple):
        for index, each in enumerate(nested):
            yield from entries(each, (*place, index))
    else:
        yield place, nested


def at_place(form: ufl.Form, place: tuple[int, ...], where: str) -> ufl.Form:
    """An entry of a list, whose row and column become the parts of its test and trial function."""
    arguments = arguments_of(form)
    if [each.number() for each in arguments] != list(range(len(place))):
        raise FormError(
            f"{where}{''.join(f'[{k}]' for k in place)} is not the block of that place. A bilinear "
            "form is a list of rows, and a linear one is one list, as ufl.extract_blocks gives."
        )
    pairs = zip(arguments, place, strict=True)
    return replaced(
        form, {x: ufl.Argument(x.ufl_function_space(), x.number(), k) for x, k in pairs}
    )


def listed_spaces(forms: Sequence[ufl.Form | None]) -> list[Any]:
    """The spaces of the forms' parts in order. There are none if they have no parts."""
    found: dict[Any, Any] = {}
    for argument in (each for form in forms for each in arguments_of(form)):
        found.setdefault(argument.part(), argument.ufl_function_space())
    found.pop(None, None)
    if missing := [part for part in range(max(found, default=0)) if part not in found]:
        raise FormError(
            f"No form has a term in the space {missing[0]} of the unknown. Give it an equation, or "
            "leave it out."
        )
    return [found[part] for part in range(len(found))]
