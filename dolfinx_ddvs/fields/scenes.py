"""Pictures of surfaces and solids, drawn by PyVista."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.dependencies import require_plotting
from dolfinx_ddvs.fields.display import has_screen
from dolfinx_ddvs.fields.grids import SAME_POINT, SUBDOMAIN, joined
from dolfinx_ddvs.fields.layers import Layering, layering
from dolfinx_ddvs.fields.style import (
    PANEL_PIXELS,
    Frame,
    Panel,
    Style,
    round_ticks,
    subdomain_colours,
    tick_format,
)

pyvista = require_plotting("pyvista")
_rendering = require_plotting("vtkmodules.vtkRenderingCore")

VALUES = "values"

SUBDIVISIONS = 2
"""Curved and higher-order faces are drawn as flat triangles, after this many refinements."""

SHARP_ANGLE = 50.0
"""Degrees between faces that make an edge: more than on a coarsely meshed cylinder."""

VIEW = (0.55, -1.0, 0.7)
"""Where the camera stands for a solid. It faces the cut, which takes away the half of low y."""

SOFT_LIGHT = {"ambient": 0.66, "diffuse": 0.42}
"""Enough shading to show a solid's shape, and little enough for colours to match the bar."""

CUT_OFFSET = 1.3e-3
"""The cut lies this part of the depth past its point, where mesh nodes would leave slivers."""

INSET = 0.15
"""A label at a corner is moved this share of the way to the middle, off the outlines."""

MOST_LABELS = 100
"""More subdomain labels than this would cover each other."""


class Scene:
    """A window or an off-screen image of a grid, in one or more panels side by side."""

    def __init__(self, grid: Any, panels: int, window: bool) -> None:
        _require_renderer()
        self._grid = grid
        self._flat = np.ptp(grid.points[:, 2]) == 0
        self._light = {"lighting": False} if self._flat else SOFT_LIGHT
        with pyvista.vtk_verbosity("error"):  # VTK warns of a missing X server, then uses EGL.
            self._plotter = pyvista.Plotter(
                shape=(1, panels),
                border=False,
                off_screen=not window,
                notebook=False,
                lighting="none",
                window_size=[PANEL_PIXELS[0] * panels, PANEL_PIXELS[1]],
            )
        self._plotter.add_light(pyvista.Light(light_type="headlight"))
        self._plotter.set_background("white")

    def _add_lines(self, lines: Any, colour: str, width: float) -> None:
        if lines.n_cells:
            actor = self._plotter.add_mesh(
                lines, color=colour, line_width=width, point_size=3 * width, lighting=False
            )
            if self._flat:  # Lines in the plane of the surface would flicker through it.
                actor.position = (0, 0, 1e-3 * self._grid.length)

    def _add_labels(self, places: Array, labels: Sequence[str]) -> None:
        self._plotter.add_point_labels(
            places,
            labels,
            font_size=16,
            text_color="black",
            shape=None,
            show_points=False,
            always_visible=True,
            justification_horizontal="center",
            justification_vertical="center",
        )

    def _aim(self, beside_bar: bool) -> None:
        plotter = self._plotter
        if self._flat:
            plotter.view_xy(render=False)
            plotter.enable_parallel_projection()
            width, height, _ = np.ptp(self._grid.points, axis=0)
            shape = PANEL_PIXELS[1] / PANEL_PIXELS[0]
            plotter.camera.parallel_scale = max(0.6 * height, 0.7 * shape * width)
        else:
            plotter.view_vector(VIEW, viewup=(0, 0, 1), render=False)
            plotter.camera.zoom(0.92)
            plotter.add_axes(color="black")
        if beside_bar:
            plotter.camera.SetWindowCenter(0.18, 0)

    def image(self) -> Array:
        """RGB pixels ``(height, width, 3)``."""
        self._plotter.render()
        return self._plotter.screenshot(transparent_background=False)

    def show(self) -> None:
        self._plotter.show()

    def close(self) -> None:
        self._plotter.close()


class FieldScene(Scene):
    """Panels in colour, with the outlines of their subdomains, their probes and their hot spots.

    A cut goes through the point ``through``, or else through the middle.
    """

    def __init__(
        self, panels: Sequence[Panel], style: Style, window: bool, through: Array | None = None
    ) -> None:
        whole = joined([*{id(x): x for panel in panels for x in panel.meshes}.values()])
        super().__init__(whole, len(panels), window)
        depth = (whole.center if through is None else through)[1]
        self._cut = (0, depth + CUT_OFFSET * np.ptp(whole.points[:, 1]), 0) if style.cut else None
        self._panels, self._marks, self._surfaces = panels, style.marks, []
        for index, panel in enumerate(panels):
            self._plotter.subplot(0, index)
            panel.grid.point_data[VALUES] = np.zeros(panel.grid.n_points)
            self._surfaces.append(surface_of(panel.grid, self._cut))
            self._plotter.add_mesh(
                self._surfaces[-1],
                scalars=VALUES,
                cmap=style.cmap,
                clim=panel.limits,
                line_width=8,
                scalar_bar_args=(bar := _colour_bar(panel, index)),
                **self._light,
            )
            if not panel.uniform:
                actor = self._plotter.scalar_bars[bar["title"]]
                actor.SetCustomLabels(pyvista.convert_array(round_ticks(panel.limits), deep=True))
                actor.UseCustomLabelsOn()
            parts = [surface_of(part, self._cut) for x in panel.meshes for part in _parts(x)]
            self._add_lines(outlines_of(parts), "white", 2)
            if sum(each.n_cells for each in panel.meshes) < whole.n_cells:
                self._add_lines(outlines_of([surface_of(whole, self._cut)]), "grey", 1)
            if panel.probes:
                self._add_marks([*panel.probes.values()], panel.names, "white", "probes")
            self._aim(beside_bar=True)
        self._plotter.link_views()

    def _add_marks(self, places: Any, labels: Sequence[str], colour: str, name: str) -> None:
        """Dots and tags that nothing hides. A probe's tag is below it, and a maximum's above."""
        for size, own in ((15, "black"), (10, colour)):
            dots = _rendering.vtkPolyDataMapper2D()
            dots.SetInputData(pyvista.PolyData(np.array(places, float)))
            dots.SetTransformCoordinate(world := _rendering.vtkCoordinate())
            world.SetCoordinateSystemToWorld()
            actor = _rendering.vtkActor2D()
            actor.SetMapper(dots)
            actor.GetProperty().SetPointSize(size)
            actor.GetProperty().SetColor(pyvista.Color(own).float_rgb)
            self._plotter.add_actor(actor, name=f"{name} {own}", reset_camera=False, render=False)
        for index, (place, label) in enumerate(zip(places, labels, strict=True)):
            if label:
                below, tag = name == "probes", pyvista.Text(label.replace("$", r"\$"))
                tag.prop.color, tag.prop.font_size = "black", 16
                tag.prop.background_color, tag.prop.background_opacity = "white", 0.85
                tag.prop.justification_horizontal = "center"
                tag.prop.justification_vertical = "top" if below else "bottom"
                (world := _rendering.vtkCoordinate()).SetValue(*place)
                tag.GetPositionCoordinate().SetReferenceCoordinate(world)
                tag.GetPositionCoordinate().SetValue(0, -10 if below else 10)
                self._plotter.add_actor(
                    tag, name=f"{name} {index}", reset_camera=False, render=False
                )

    def draw(self, frame: Frame) -> None:
        for index, (panel, values) in enumerate(zip(self._panels, frame.values, strict=True)):
            self._plotter.subplot(0, index)
            panel.grid.point_data[VALUES] = values
            drawn = surface_of(panel.grid, self._cut)
            self._surfaces[index].point_data[VALUES][:] = drawn.point_data[VALUES]
            for name in ("hot black", "hot red", "hot 0"):
                self._plotter.renderer.remove_actor(name, reset_camera=False, render=False)
            if self._marks and (spot := panel.hot_spot(values)):
                self._add_marks(spot[:1], spot[1:], "red", "hot")
        self._plotter.subplot(0, 0)
        self._plotter.add_text(frame.title, font_size=11, color="black", name="title", render=False)


class SubdomainScene(Scene):
    """Each subdomain in a colour of its own, and the interface in red."""

    def __init__(self, mesh: Any, interface: Any, labels: Sequence[str], window: bool) -> None:
        super().__init__(mesh, 1, window)
        solid = mesh.get_cell(0).dimension == 3
        parts, colours = _parts(mesh), subdomain_colours(len(labels))
        title = "Subdomains by tag; the interface is red" if interface.n_cells else "No interface"
        layers = None
        if solid or self._flat:
            bodies = [body for part in parts for body in part.split_bodies()]
            boxes = np.array([each.bounds for each in bodies]).reshape(-1, 3, 2)
            if layers := layering(boxes, 3 if solid else 2):
                parts = bodies  # two layers may share a tag
        surfaces, places = [surface_of(part) for part in parts], [_inner_point(p) for p in parts]
        indices = [part.cell_data[SUBDOMAIN][0] for part in parts]
        if layers is not None:
            title += "\nThin layers are not to scale"
            interface = _separate(layers, surfaces, places, interface, solid)
            self._grid = joined(surfaces)
        apart = solid and layers is not None
        for index, surface in zip(indices, surfaces, strict=True):
            self._plotter.add_mesh(
                surface,
                color=colours[index],
                opacity=0.3 if solid and not apart else 1.0,
                line_width=5,
                **self._light,
            )
        self._add_lines(outlines_of(surfaces), "black", 1.5)
        if solid and not apart and interface.n_cells:
            self._plotter.add_mesh(
                surface_of(interface), color="crimson", opacity=0.6, **SOFT_LIGHT
            )
        else:
            self._add_lines(interface, "crimson", 4 if layers is None else 3)
        if len(parts) <= MOST_LABELS:
            self._add_labels(np.array(places), [labels[index] for index in indices])
        self._plotter.add_text(title, font_size=11, color="black")
        self._aim(beside_bar=False)


def _separate(
    layers: Layering, surfaces: list[Any], places: list[Array], interface: Any, solid: bool
) -> Any:
    """Move the parts' surfaces and the places of their labels. Returns the interface's lines."""
    contacts = []
    for part, surface in enumerate(surfaces):
        touching = None
        if solid and interface.n_cells:
            centres = surface.cell_centers().points
            _, nearest = interface.find_closest_cell(centres, return_closest_point=True)
            touching = np.linalg.norm(nearest - centres, axis=1) < SAME_POINT * interface.length
        surface.points = layers.moved(surface.points, part)
        places[part] = layers.moved(places[part][None], part)[0]
        if touching is not None and touching.any():
            contacts.append(surface_of(surface.extract_cells(np.flatnonzero(touching))))
        if layers.covered[part]:  # its middle is behind another part, but its nearest corner is not
            corner = surface.points[np.argmax(surface.points @ VIEW)]
            places[part] = corner + INSET * (places[part] - corner)
    if solid:
        return outlines_of(contacts) if contacts else interface
    if interface.n_cells:
        interface.points = layers.moved(interface.points)
    return interface


def _colour_bar(panel: Panel, index: int) -> dict[str, Any]:
    """PyVista joins the bars that have one title, so spaces tell them apart."""
    title = f"{panel.label}\n(uniform)" if panel.uniform else panel.label
    return {
        "title": f"{title}\n{' ' * index}",  # VTK leaves no room between the title and the top tick
        "n_labels": 1 if panel.uniform else 5,
        "fmt": tick_format(panel.limits),
        "vertical": True,
        "position_x": 0.84,
        "position_y": 0.15,
        "width": 0.06,
        "height": 0.7,
        "title_font_size": 20,
        "label_font_size": 17,
        "unconstrained_font_size": True,
        "color": "black",
    }


def _parts(mesh: Any) -> list[Any]:
    parts = mesh.cell_data[SUBDOMAIN]
    return [mesh.extract_cells(np.flatnonzero(parts == part)) for part in np.unique(parts)]


def surface_of(grid: Any, cut: Sequence[float] | None = None) -> Any:
    if cut is not None:
        grid = grid.clip(normal=(0, -1, 0), origin=cut)
    return grid.extract_surface(
        pass_pointid=False,
        pass_cellid=False,
        nonlinear_subdivision=SUBDIVISIONS,
        algorithm="dataset_surface",
    )


def outlines_of(surfaces: Sequence[Any]) -> Any:
    """The rims and sharp edges of each surface."""
    edges = [
        surface.clean(tolerance=SAME_POINT, absolute=False)
        # DOLFINx does not orient cells, and two faces that point apart would count as an edge.
        .compute_normals(point_normals=False, consistent_normals=True)
        .extract_feature_edges(SHARP_ANGLE, non_manifold_edges=False, manifold_edges=False)
        for surface in surfaces
        if surface.faces.size
    ]
    return joined(edges)


def _inner_point(part: Any) -> Array:
    """A place for a label: inside the part, even where its middle is a hole."""
    if part.find_containing_cell(part.center) >= 0:
        return np.array(part.center)
    centres = part.cell_centers().points
    aside = part.center + 0.3 * np.ptp(part.points, axis=0)  # clear of what is in the hole
    return centres[np.argmin(np.linalg.norm(centres - aside, axis=1))]


def _require_renderer() -> None:
    """With no screen and neither of these libraries, VTK ends the process at its first frame."""
    if has_screen() or sys.platform != "linux":
        return
    for library in ("libEGL.so.1", "libOSMesa.so.8", "libOSMesa.so.6"):
        try:
            ctypes.CDLL(library)
        except OSError:
            continue
        return
    raise RuntimeError(
        "Drawing with no display needs EGL or OSMesa, and neither was found. On Debian or Ubuntu: "
        "apt install libegl1 libgl1-mesa-dri. solution.write needs neither."
    )
