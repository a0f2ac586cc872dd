"""Pictures of intervals, drawn by Matplotlib, which has the axes that a graph needs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.dependencies import require_plotting
from dolfinx_ddvs.fields.grids import SUBDOMAIN
from dolfinx_ddvs.fields.style import PANEL_PIXELS, Panel, Style, subdomain_colours

DOTS_PER_INCH = 128


class Chart:
    """A window or an off-screen image, with one or more axes side by side."""

    def __init__(self, panels: int, height: int, window: bool) -> None:
        size = (panels * PANEL_PIXELS[0] / DOTS_PER_INCH, height / DOTS_PER_INCH)
        # Only pyplot opens windows, and only a bare Figure leaves the user's figures alone.
        self._pyplot = require_plotting("matplotlib.pyplot") if window else None
        make = self._pyplot.figure if self._pyplot else require_plotting("matplotlib.figure").Figure
        self._figure = make(figsize=size, dpi=DOTS_PER_INCH, layout="constrained")
        self._axes = self._figure.subplots(1, panels, squeeze=False, subplot_kw={"xlabel": "x"})[0]
        for axes in self._axes:
            axes.locator_params(axis="x", nbins=5)  # lengths in SI units make long labels

    def image(self) -> Array:
        """RGB pixels ``(height, width, 3)``."""
        canvas = require_plotting("matplotlib.backends.backend_agg").FigureCanvasAgg(self._figure)
        canvas.draw()
        self._figure.set_layout_engine("none")  # The axes stand still in later frames.
        return np.array(canvas.buffer_rgba())[:, :, :3]

    def show(self) -> None:
        assert self._pyplot is not None
        self._pyplot.show()

    def close(self) -> None:
        """A window is the user's to close: in interactive mode it outlives `show`."""


class FieldChart(Chart):
    """Graphs of scalars on ``grid``, with lines where the subdomains of ``mesh`` meet."""

    def __init__(
        self, grid: Any, mesh: Any, panels: Sequence[Panel], style: Style, window: bool
    ) -> None:
        super().__init__(len(panels), 4 * DOTS_PER_INCH, window)
        self._x = np.asarray(grid.points[:, 0])
        nodes = _cell_nodes(grid)
        # Pairs of neighbouring nodes within a cell, so that a jump between cells stays a gap.
        self._segments = np.column_stack([nodes[:, :-1].ravel(), nodes[:, 1:].ravel()])
        self._graphs = []
        for axes, panel in zip(self._axes, panels, strict=True):
            graph = require_plotting("matplotlib.collections").LineCollection(
                [], array=[], cmap=style.cmap, clim=panel.limits, linewidth=3, capstyle="round"
            )
            self._graphs.append(axes.add_collection(graph, autolim=False))
            self._figure.colorbar(graph, label=panel.label)
            for _, end, _ in _stretches(mesh)[:-1]:
                axes.axvline(end, color="black", linewidth=1)
            low, high = panel.limits
            margin = 0.04 * (high - low)
            axes.set(xlim=grid.bounds[:2], ylim=(low - margin, high + margin), ylabel=panel.label)

    def draw(self, values: Array, title: str) -> None:
        """Show ``values`` ``(panels, points)``."""
        for graph, row in zip(self._graphs, values, strict=True):
            graph.set_segments(np.stack([self._x[self._segments], row[self._segments]], axis=-1))
            graph.set_array(row[self._segments].mean(axis=1))
        self._axes[0].set_title(title, loc="left")


class SubdomainChart(Chart):
    """Each subdomain in a colour of its own, and the interface in red."""

    def __init__(self, mesh: Any, interface: Any, labels: Sequence[str], window: bool) -> None:
        super().__init__(1, 2 * DOTS_PER_INCH, window)
        (axes,), colours = self._axes, subdomain_colours(len(labels))
        for start, end, part in _stretches(mesh):
            axes.axvspan(start, end, color=colours[part], linewidth=0)
            axes.text((start + end) / 2, 0.5, labels[part], ha="center", va="center")
        if interface.n_cells:
            axes.vlines(interface.cell_centers().points[:, 0], 0, 1, color="crimson", linewidth=3)
        axes.set(xlim=mesh.bounds[:2], ylim=(0, 1), yticks=[])
        title = "Subdomains by tag; the interface is red" if interface.n_cells else "No interface"
        axes.set_title(title, loc="left")


def _cell_nodes(grid: Any) -> Array:
    """Each cell's points ``(cells, nodes)``, from left to right."""
    nodes = grid.cell_connectivity.reshape(grid.n_cells, -1)
    return np.take_along_axis(nodes, np.argsort(grid.points[nodes, 0], axis=1), axis=1)


def _stretches(mesh: Any) -> list[tuple[float, float, int]]:
    """The start, end and subdomain of each run of cells in one subdomain, from left to right."""
    x = np.asarray(mesh.points[_cell_nodes(mesh), 0])
    order = np.argsort(x[:, 0])
    x, parts = x[order], mesh.cell_data[SUBDOMAIN][order]
    firsts = [0, *(1 + np.flatnonzero(np.diff(parts))), len(parts)]
    return [(x[first, 0], x[stop - 1, -1], int(parts[first])) for first, stop in pairwise(firsts)]
