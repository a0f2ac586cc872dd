"""Outputs that are nonlinear in the field, as further unknowns.

For the output that integrates ``g(u)``, a Real ``y`` gets the equation that its own integral is the
same. The output is then that of ``y``, which is linear. So the steps, the quadrature, the
tolerances and the exports need not know of it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import basix.ufl
import ufl
from dolfinx import fem

from dolfinx_ddvs.forms.discrete.terms import Splitter
from dolfinx_ddvs.forms.nonlinear.linearity import linear_parts
from dolfinx_ddvs.forms.outputs.kind import OutputKind
from dolfinx_ddvs.forms.separation.graph import ZERO


@dataclass(frozen=True, eq=False)
class Derived:
    """The integrals on one mesh of the output ``name``, and the Real ``space`` that holds them."""

    name: str
    form: ufl.Form
    space: fem.FunctionSpace


def derived_outputs(splitter: Splitter, outputs: Mapping[str, OutputKind]) -> list[Derived]:
    """Collective."""
    found = []
    for name, output in outputs.items():
        where, by_mesh = f"Output {name!r}", dict[Any, list[Any]]()
        integrals = () if output.form is None else output.form.integrals()
        nodes = [x for each in integrals for x in splitter.components(each.integrand(), where)]
        if all(linear_parts(x, lambda leaf: leaf.op == "argument").rest == ZERO for x in nodes):
            continue
        for each in integrals:
            by_mesh.setdefault(splitter.reader.meshes.of(each.ufl_domain(), where), []).append(each)
        for mesh, own in by_mesh.items():
            space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell()))
            found.append(Derived(name, ufl.Form(own), space))
    return found
