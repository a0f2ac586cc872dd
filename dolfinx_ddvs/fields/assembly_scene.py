"""The picture of an assembly: its parts in place, and where they are connected."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fields import grids
from dolfinx_ddvs.fields.scenes import SOFT_LIGHT, Scene, outlines_of, pyvista, surface_of
from dolfinx_ddvs.fields.style import subdomain_colours
from dolfinx_ddvs.forms.assembly.plan import Plan

MOST_LABELS = 24
COLOURS = {"joints": "crimson", "ports on nodes": "royalblue", "ports that miss": "darkorange"}
"""What is drawn on the parts."""


class AssemblyScene(Scene):
    """Copies of one problem have one colour."""

    def __init__(self, plan: Plan, window: bool) -> None:
        kinds, placed = dict[Any, list[Array]](), []
        for part in plan.parts.values():
            kinds.setdefault(part.statement, []).append(part.placement)
        for statement, copies in kinds.items():
            own = [
                surface_of(
                    grids.whole_mesh(statement.space.mesh, statement.subdomains.cell_parts[0])
                )
            ]
            own.append(outlines_of(own))
            placed.append([_copied(shape, copies) for shape in own])
        super().__init__(grids.joined([each[0] for each in placed]), 1, window)
        opacity = 1.0 if self._flat else 0.25
        for (surface, outline), colour in zip(placed, subdomain_colours(len(kinds)), strict=True):
            self._plotter.add_mesh(
                surface, color=colour, opacity=opacity, line_width=5, **self._light
            )
            self._add_lines(outline, "black", 1.5)
        legend = []
        for (label, colour), simplices in zip(COLOURS.items(), _marks(plan), strict=True):
            for corners in {each.shape[1] for each in simplices}:
                self._mark(np.vstack([x for x in simplices if x.shape[1] == corners]), colour)
            legend += [(label, colour)] * bool(simplices)
        for line, (label, colour) in enumerate(legend):
            top = self._plotter.window_size[1] - 34 - 28 * line
            self._plotter.add_text(label, position=(12, top), font_size=11, color=colour)
        if len(plan.parts) <= MOST_LABELS:
            middles = []
            for part in plan.parts.values():
                x = _placed(part.statement.space.mesh.geometry.x, part.placement)
                middles.append((x.min(axis=0) + x.max(axis=0)) / 2)
            self._add_labels(np.array(middles), list(plan.parts))
        self._aim(beside_bar=False)

    def _mark(self, simplices: Array, colour: str) -> None:
        count, corners, _ = simplices.shape
        cells = np.column_stack(
            [np.full(count, corners), np.arange(count * corners).reshape(count, -1)]
        )
        shape = pyvista.PolyData(
            simplices.reshape(-1, 3), **{("verts", "lines", "faces")[corners - 1]: cells.ravel()}
        )
        if corners == 3:
            self._plotter.add_mesh(shape, color=colour, opacity=0.6, **SOFT_LIGHT)
        else:
            self._add_lines(shape, colour, 5)


def _marks(plan: Plan) -> tuple[list[Array], ...]:
    """Simplices ``(n, corners, 3)`` for each of `COLOURS`."""
    joints, films, missing = list[Array](), list[Array](), list[Array]()
    for link in plan.links:
        ends = [(end, plan.parts[end.owner].placement) for end in link.ends if end.port is not None]
        if link.is_joint and not plan.overlap(link).fault:
            joints.append(_placed(plan.overlap(link).simplices, ends[0][1]))
        else:
            ports = (_placed(plan.port(end).pieces[2], placement) for end, placement in ends)
            (missing if link.is_joint else films).extend(ports)
    return joints, films, missing


def _placed(points: Array, placement: Array) -> Array:
    return points @ placement[:3] + placement[3]


def _copied(shape: Any, placements: Sequence[Array]) -> Any:
    copies = [shape.copy() for _ in placements]
    for copy, placement in zip(copies, placements, strict=True):
        copy.points = _placed(copy.points, placement)
    return grids.joined(copies)
