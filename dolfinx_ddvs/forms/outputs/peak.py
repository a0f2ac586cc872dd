"""The largest nodal value in a part of the mesh, as an output."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import fem

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.outputs.kind import (
    OutputContext,
    OutputKind,
    OutputTerms,
    component_of,
    read_component,
)
from dolfinx_ddvs.forms.product_space import is_lumped
from dolfinx_ddvs.system.affine import Nodes


class Peak(OutputKind):
    """The solution's largest nodal value, as an output.

    Args:
        tag: A tag of the problem's ``subdomains``, or several. The default is the whole domain.
        component: Which scalar of a vector-valued or mixed field, counted as ``u[i]`` is in UFL.
    """

    def __init__(
        self, tag: int | Iterable[int] | None = None, component: int | None = None
    ) -> None:
        tags: Any = tag.tolist() if isinstance(tag, np.ndarray) else tag
        if tags is not None:
            tags = tuple(tags) if isinstance(tags, Iterable) else (tags,)
            if any(isinstance(t, bool) or not isinstance(t, int | np.integer) for t in tags):
                raise TypeError(f"A Peak's tag must be an integer or a tuple of them, not {tag!r}.")
            if not tags:
                raise ValueError("A Peak's tags are empty. For the whole domain, give Peak().")
        self.tags = None if tags is None else tuple(map(int, tags))
        self.component = read_component(component, "Peak")

    def __repr__(self) -> str:
        shown = [] if self.tags is None else [str(self.tags if self.tags[1:] else self.tags[0])]
        if self.component is not None:
            shown.append(f"component={self.component}")
        return f"Peak({', '.join(shown)})"

    def read(self, context: OutputContext, where: str) -> OutputTerms:
        def tagged(factor: int) -> bool:
            return self.tags is None or bool({*self.tags} & {*context.tags(factor)})

        chosen = component_of(context.spaces, self, where, "Peak(tag, component=i)", tagged)
        layout, (factor, _, sub, component) = (
            context.system.layout,
            context.spaces.components()[chosen],
        )
        if is_lumped(sub) or not sub.element.interpolation_ident:
            raise FormError(
                f"{where} is {self}, but the unknowns of {sub.ufl_element()} are not values at "
                "nodes. Use a Lagrange element, or Probes."
            )
        cells = context.cells(factor, self.tags, f"{where} is {self}")
        scalar = sub if sub.value_size == 1 else sub.sub(_stored_component(sub, component))
        collapsed = scalar.collapse()[0] if scalar.component() else scalar
        rows = context.system.cell_rows(factor, scalar)[cells]
        points, geometry = (
            collapsed.tabulate_dof_coordinates()[collapsed.dofmap.list[cells]],
            context.geometry,
        )
        if geometry is not None:
            mesh = scalar.mesh
            element = mesh.ufl_domain().ufl_coordinate_element().basix_element
            shapes = element.tabulate(0, scalar.element.interpolation_points)[0, :, :, 0]
            moves = geometry.displacements.swapaxes(1, 2).reshape(len(mesh.geometry.x), -1)
            points = np.concatenate(
                [points, shapes @ moves[mesh.geometry.dofmaps[0][cells]]], axis=2
            )
        found = np.zeros((layout.size, 1 + points.shape[2]))
        found[rows, 0], found[rows, 1:] = 1, points
        # A node may lie in the tagged cells only through another rank's cells.
        owned = layout.collect(found)[: layout.owned]
        rows = np.flatnonzero(owned[:, 0])
        nodes = Nodes(
            rows,
            owned[rows, 1:] / owned[rows, :1],
            motion=geometry.coefficients if geometry else None,
        )
        return OutputTerms.of(owned[:, 0], repr(self), nodes)


def _stored_component(space: fem.FunctionSpace, component: int) -> int:
    """A symmetric tensor stores its lower triangle, row by row."""
    if not space.ufl_element().is_symmetric:
        return component
    column, row = sorted(divmod(component, space.value_shape[1]))
    return row * (row + 1) // 2 + column
