"""Pictures and films of a field, and the picture of a problem's subdomains.

Every rank takes part. Rank 0 collects the grid and one frame's values at a time, and draws.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fields import charts, grids, scenes
from dolfinx_ddvs.fields.assembly_scene import AssemblyScene
from dolfinx_ddvs.fields.display import FILM_SUFFIXES, IMAGE_SUFFIXES, film, present
from dolfinx_ddvs.fields.drafts import DraftFolder
from dolfinx_ddvs.fields.functions import Fields
from dolfinx_ddvs.fields.nodal import Nodal, node_values
from dolfinx_ddvs.fields.paths import make_room, read_path
from dolfinx_ddvs.fields.series import Series
from dolfinx_ddvs.fields.style import Panel, Style, colour_limits, is_uniform
from dolfinx_ddvs.forms.assembly.plan import Plan
from dolfinx_ddvs.system.parallel import collective

LEAST_SHOWN = 0.5
"""A solid is cut open when its surface shows less than this part of the field's range."""
BURIED = 1e-3
"""It is also cut when its hottest point exceeds all of the surface by this part of the range."""


class _Frames:
    """The scalars that a series shows, and colour ranges that hold for all of it."""

    def __init__(self, fields: Fields, series: Series, style: Style) -> None:
        self._nodal = Nodal(fields, style.label)
        self._space = self._nodal.functions[0].function_space
        self._component = style.component
        self._steady = series.steady
        mesh, labels = self._space.mesh, self._labels(style.label)
        solid = mesh.topology.dim == 3

        outside = grids.gather_nodes(self._space, _on_boundary(self._space))
        found = np.array([_extremes(self.values(each), outside) for _, each in series])
        extremes, places = found[:, :4], found[:, 4:]
        low, outer_low = extremes[:, :2].min(axis=0)
        high, outer_high = extremes[:, 2:].max(axis=0)
        self._grid = grids.whole_grid(self._space, fields.cell_parts)
        self._mesh = grids.whole_mesh(mesh, fields.cell_parts)
        with collective(mesh.comm):
            if mesh.comm.rank == 0 and not np.isfinite([low, high]).all():
                raise ValueError(
                    "The field is not finite, so it cannot be drawn. Check the inputs."
                )
        if mesh.comm.rank:
            return
        spans = np.where([*map(is_uniform, low, high)], np.inf, high - low)
        buried = (high - outer_high) / spans > BURIED
        hidden = np.isfinite(spans) & (outer_high - outer_low < LEAST_SHOWN * spans)
        wanted = bool((buried | hidden).any()) if style.cut is None else style.cut
        self._style = replace(style, cut=solid and wanted)
        # Through the hottest point if that is buried, else through the coldest, else the middle.
        self._cut_at = None
        if buried.any():
            panel = buried.argmax()
            self._cut_at = self._grid.points[int(places[extremes[:, 2, panel].argmax(), 1, panel])]
        elif hidden.any():
            panel = hidden.argmax()
            self._cut_at = self._grid.points[int(places[extremes[:, 0, panel].argmin(), 0, panel])]
        self._panels = [
            Panel(label, colour_limits(*limits), is_uniform(*limits))
            if style.clim is None
            else Panel(label, style.clim)
            for label, *limits in zip(labels, low, high, strict=True)
        ]

    def _labels(self, label: str) -> list[str]:
        functions = self._nodal.functions
        if self._component is None:
            return [each.name + (" (magnitude)" if each.ufl_shape else "") for each in functions]
        count = sum(each.function_space.value_size for each in functions)
        if not 0 <= self._component < count:
            raise ValueError(
                f"There is no component {self._component}: the field's are 0 to {count - 1}."
            )
        return [f"{label}[{self._component}]"]

    def values(self, coordinates: Array) -> Array:
        """Shape ``(panels, points)``. Only rank 0 gets any points."""
        self._nodal.update(coordinates)
        functions = self._nodal.functions
        if self._component is not None:
            columns = [np.hstack([node_values(each) for each in functions])[:, self._component]]
        else:
            columns = [
                np.linalg.norm(node_values(each), axis=1) if each.ufl_shape else each.x.array
                for each in functions
            ]
        return grids.gather_nodes(self._space, np.column_stack(columns)).T

    def title(self, t: float) -> str:
        return "" if self._steady else f"t = {t:.4g}"

    def canvas(self, window: bool) -> charts.FieldChart | scenes.FieldScene:
        shown = self._grid, self._mesh, self._panels, self._style, window
        if self._space.mesh.geometry.dim == 1:
            return charts.FieldChart(*shown)
        return scenes.FieldScene(*shown, self._cut_at)


def _extremes(values: Array, outside: Array) -> list[Any]:
    """Each panel's least value, then that on the boundary, and the same for the greatest.

    Last come the indices of the least and of the greatest.
    """
    sets = values, values[:, outside]
    return [
        *(each.min(axis=1, initial=np.inf) for each in sets),
        *(each.max(axis=1, initial=-np.inf) for each in sets),
        *(
            find(values, axis=1) if values.size else [0] * len(values)
            for find in (np.argmin, np.argmax)
        ),
    ]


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


def _image_path(screenshot: str | os.PathLike[str] | None, comm: Any) -> Path | None:
    if screenshot is None:
        return None
    path = read_path(screenshot, IMAGE_SUFFIXES)
    make_room(path, comm)
    return path


def plot(
    fields: Fields, series: Series, screenshot: str | os.PathLike[str] | None, style: Style
) -> Any:
    """Draw the one time of ``series``."""
    comm = fields.space.mesh.comm
    frames = _Frames(fields, series, style)
    ((t, coordinates),) = series
    values = frames.values(coordinates)
    path = _image_path(screenshot, comm)

    def make(window: bool) -> charts.FieldChart | scenes.FieldScene:
        canvas = frames.canvas(window)
        canvas.draw(values, frames.title(t))
        return canvas

    with collective(comm):
        return None if comm.rank else present(make, path)


def animate(
    fields: Fields, series: Series, path: str | os.PathLike[str], fps: float, style: Style
) -> None:
    """Write one frame for each time of ``series``."""
    target = read_path(path, FILM_SUFFIXES)
    if not (isinstance(fps, Real) and 0 < fps < np.inf):
        raise ValueError(f"fps must be a positive number of frames a second, not {fps!r}.")
    comm = fields.space.mesh.comm
    frames = _Frames(fields, series, style)
    with closing(DraftFolder(target, comm)) as draft, ExitStack() as stack:
        with collective(comm):
            if comm.rank == 0:
                canvas = frames.canvas(window=False)
                stack.enter_context(closing(canvas))
                append = stack.enter_context(film(draft.path, fps))
        for t, coordinates in series:
            values = frames.values(coordinates)
            with collective(comm):
                if comm.rank == 0:
                    canvas.draw(values, frames.title(t))
                    append(canvas.image())
        with collective(comm):
            stack.close()
        draft.commit()


def plot_subdomains(
    mesh: Any,
    cell_parts: Array,
    tags: Sequence[int | None],
    screenshot: str | os.PathLike[str] | None,
) -> Any:
    """Draw the subdomains, which ``cell_parts`` numbers in the order of ``tags``."""
    path = _image_path(screenshot, mesh.comm)
    grid, interface = grids.whole_mesh(mesh, cell_parts), grids.whole_interface(mesh, cell_parts)
    labels = ["untagged" if tag is None else str(tag) for tag in tags]
    kind = charts.SubdomainChart if mesh.geometry.dim == 1 else scenes.SubdomainScene
    with collective(mesh.comm):
        if mesh.comm.rank:
            return None
        return present(lambda window: kind(grid, interface, labels, window), path)


def plot_assembly(plan: Plan, screenshot: str | os.PathLike[str] | None) -> Any:
    """Draw the parts and their connections, also where those are wrong."""
    if not plan.parts:
        raise ValueError("The assembly has no part to draw. Add one with assembly.add.")
    path = _image_path(screenshot, MPI.COMM_SELF)
    return present(lambda window: AssemblyScene(plan, window), path)
