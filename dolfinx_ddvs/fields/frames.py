"""The scalars that a series shows, in panels with colour ranges that hold for all of it.

Every rank takes part. Rank 0 collects the grids, and one frame's values at a time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from scipy.spatial import KDTree

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fields import charts, grids, scenes
from dolfinx_ddvs.fields.functions import FieldList, Fields
from dolfinx_ddvs.fields.nodal import Nodal, node_values
from dolfinx_ddvs.fields.series import Series
from dolfinx_ddvs.fields.style import Frame, Panel, Style, colour_limits, is_uniform
from dolfinx_ddvs.forms.product_space import is_lumped
from dolfinx_ddvs.system.parallel import collective

LEAST_SHOWN = 0.5
"""A solid is cut open when its surface shows less than this part of the field's range."""
BURIED = 1e-3
"""It is also cut when its hottest point exceeds all of the surface by this part of the range."""


class _Layer:
    """One space's nodal values, and on rank 0 its grids. ``outside`` masks its surface."""

    def __init__(self, fields: Fields, name: str) -> None:
        self.nodal = Nodal([(fields, name)])
        self.space = space = self.nodal.functions[0].function_space
        self.outside = grids.gather_nodes(space, _on_boundary(space))
        self.grid = grids.whole_grid(space, fields.cell_parts)
        self.mesh = grids.whole_mesh(space.mesh, fields.cell_parts)

    def beside(self, other: _Layer) -> bool:
        """Whether the two are of one dimension, and have no cell in common."""
        if self.space.mesh.topology.dim != other.space.mesh.topology.dim:
            return False
        ours, theirs = (each.mesh.cell_centers().points for each in (self, other))
        return bool(KDTree(ours).query(theirs)[0].min() > grids.SAME_POINT * self.mesh.length)


@dataclass(frozen=True, eq=False)
class _Scalar:
    """A scalar Function, one ``column`` of a vector, or else its magnitude."""

    layer: _Layer
    function: fem.Function
    components: range
    label: str
    column: int | None = None

    def values(self) -> Array:
        own = node_values(self.function)
        column = self.column if self.function.ufl_shape else 0
        own = np.linalg.norm(own, axis=1) if column is None else own[:, column]
        return grids.gather_nodes(self.layer.space, own)

    def joins(self, other: _Scalar) -> bool:
        """Whether they may be one quantity in two materials."""
        shapes = ([x.ufl_shape for x in each.layer.nodal.functions] for each in (self, other))
        places = (
            [x is each.function for x in each.layer.nodal.functions] for each in (self, other)
        )
        alike = next(shapes) == next(shapes) and next(places) == next(places)
        return alike and self.layer.beside(other.layer)


class Frames:
    """A Real is a number in the title. ``probes`` has each one's point, and then its component."""

    def __init__(
        self, fields: Fields | FieldList, series: Series, style: Style, probes: Mapping[str, Any]
    ) -> None:
        self._steady, self._comm = series.steady, fields.comm
        self._scalars, self._lumped = _scalars(fields, style)
        self._groups: list[list[_Scalar]] = []
        for each in () if self._comm.rank else self._scalars:
            group = next((x for x in self._groups if all(map(each.joins, x))), None)
            self._groups.append([each]) if group is None else group.append(each)
        outside = [np.concatenate([x.layer.outside for x in group]) for group in self._groups]
        found = np.array([[*map(_extremes, self._values(x), outside)] for _, x in series])
        with collective(self._comm):
            if not np.isfinite(found[..., ::2]).all():
                raise ValueError(
                    "The field is not finite, so it cannot be drawn. Check the inputs."
                )
        if self._comm.rank:
            return
        low, outer_low = found[:, :, :2].min(axis=0).T
        high, outer_high = found[:, :, 2:4].max(axis=0).T
        self.panels = [
            _panel(group, least, most, style, probes if style.marks else {})
            for group, least, most in zip(self._groups, low, high, strict=True)
        ]
        solid = np.array([group[0].layer.space.mesh.topology.dim == 3 for group in self._groups])
        spans = np.where([*map(is_uniform, low, high)] | ~solid, np.inf, high - low)
        buried = solid & ((high - outer_high) / spans > BURIED)
        hidden = np.isfinite(spans) & (outer_high - outer_low < LEAST_SHOWN * spans)
        wanted = bool((buried | hidden).any()) if style.cut is None else style.cut
        self._style = replace(style, cut=bool(solid.any()) and wanted)
        # Through the hottest point if that is buried, else through the coldest, else the middle.
        self.cut_at = None
        if (buried | hidden).any():
            index = buried.argmax() if buried.any() else hidden.argmax()
            own = found[:, index]
            node = own[own[:, 2].argmax(), 5] if buried.any() else own[own[:, 0].argmin(), 4]
            self.cut_at = self.panels[index].grid.points[int(node)]

    def _values(self, coordinates: Array) -> list[Array]:
        """Each panel's, on rank 0."""
        for layer in dict.fromkeys(each.layer for each in self._scalars):
            layer.nodal.update(coordinates)
        found = {each: each.values() for each in self._scalars}
        return [np.concatenate([found[each] for each in group]) for group in self._groups]

    def at(self, t: float, coordinates: Array) -> Frame:
        parts = [] if self._steady else [f"t = {t:.4g}"]
        for fields, name in self._lumped:
            values = max(self._comm.allgather(fields.basis.expand(coordinates)), key=len)
            parts.append(f"{name} = {', '.join(f'{each:.5g}' for each in values)}")
        return Frame(self._values(coordinates), ",   ".join(parts))

    def canvas(self, window: bool) -> charts.FieldChart | scenes.FieldScene:
        if self._scalars[0].layer.space.mesh.geometry.dim == 1:
            return charts.FieldChart(self.panels, self._style, window)
        return scenes.FieldScene(self.panels, self._style, window, self.cut_at)


def _scalars(
    fields: Fields | FieldList, style: Style
) -> tuple[list[_Scalar], list[tuple[Fields, str]]]:
    """Those to draw, and the spaces that are numbers."""
    scalars, lumped, count, chosen = [], [], 0, style.component
    drawable = [not is_lumped(x.space) and x.space.mesh.topology.dim for x in fields.members]
    for (own, name), drawn in zip(fields.named(style.label), drawable, strict=True):
        first, count = count, count + own.space.value_size
        asked = chosen in range(first, count)
        if not drawn and any(drawable) and not asked:
            lumped += [(own, name)] * is_lumped(own.space)
        elif chosen is None or asked:
            layer = _Layer(own, name if sum(map(bool, drawable)) > 1 else style.label)
            for function in layer.nodal.functions:
                held = range(first, first := first + function.function_space.value_size)
                if chosen is None:
                    label = function.name + " (magnitude)" * bool(function.ufl_shape)
                    scalars.append(_Scalar(layer, function, held, label))
                elif chosen in held:
                    one, label = range(chosen, chosen + 1), f"{style.label}[{chosen}]"
                    scalars.append(_Scalar(layer, function, one, label, chosen - held.start))
    if not scalars:
        raise ValueError(f"There is no component {chosen}: the field's are 0 to {count - 1}.")
    return scalars, lumped


def _panel(
    group: list[_Scalar], low: float, high: float, style: Style, probes: Mapping[str, Any]
) -> Panel:
    label = group[0].label
    if len(group) > 1:
        label = style.label + label[len(style.label) :].lstrip("_0123456789")
    shown = {x: at[:3] for x, at in probes.items() if any(at[3] in y.components for y in group)}
    return Panel(
        label,
        style.clim or colour_limits(low, high),
        style.clim is None and is_uniform(low, high),
        grids.joined([each.layer.grid for each in group]),
        [each.layer.mesh for each in group],
        shown,
    )


def _extremes(values: Array, outside: Array) -> list[Any]:
    """The least value, that on the boundary, the same for the greatest, and the two indices."""
    least, greatest = values[outside].min(initial=np.inf), values[outside].max(initial=-np.inf)
    return [values.min(), least, values.max(), greatest, values.argmin(), values.argmax()]


def _on_boundary(space: fem.FunctionSpace) -> Array:
    """A mask of this rank's nodes. A DG node belongs to no facet, but its continuous twin does."""
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    twin = fem.functionspace(space.mesh, ("P", space.ufl_element().degree))
    nodes = fem.locate_dofs_topological(twin, topology.dim - 1, exterior_facet_indices(topology))
    numbering = space.dofmap.index_map
    mask = np.zeros(numbering.size_local + numbering.num_ghosts, dtype=bool)
    mask[space.dofmap.list] = np.isin(twin.dofmap.list, nodes)
    return mask
