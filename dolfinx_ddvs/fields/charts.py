"""Pictures of intervals, drawn by Matplotlib, which has the axes that a graph needs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.dependencies import require_plotting
from dolfinx_ddvs.fields.grids import SUBDOMAIN
from dolfinx_ddvs.fields.style import PANEL_PIXELS, Frame, Panel, Style, subdomain_colours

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
    """Panels as graphs, with lines where their subdomains meet, their probes and hot spots."""

    def __init__(self, panels: Sequence[Panel], style: Style, window: bool) -> None:
        super().__init__(len(panels), 4 * DOTS_PER_INCH, window)
        self._panels, self._marks, self._graphs = panels, style.marks, []
        self._spots: list[Any] = []
        for axes, panel in zip(self._axes, panels, strict=True):
            graph = require_plotting("matplotlib.collections").LineCollection(
                [], array=[], cmap=style.cmap, clim=panel.limits, linewidth=3, capstyle="round"
            )
            self._graphs.append((axes.add_collection(graph, autolim=False), _segments(panel.grid)))
            self._figure.colorbar(graph, label=panel.label)
            for end in sorted(end for each in panel.meshes for _, end, _ in _stretches(each))[:-1]:
                axes.axvline(end, color="black", linewidth=1)
            for name, (x, *_) in zip(panel.names, panel.probes.values(), strict=True):
                axes.axvline(x, color="grey", linewidth=1, linestyle=":")
                along = {"transform": axes.get_xaxis_transform(), "rotation": 90, "ha": "right"}
                axes.text(x, 0.02, name, parse_math=False, **along)
            low, high = panel.limits
            margin = 0.04 * (high - low)
            axes.set(
                xlim=panel.grid.bounds[:2], ylim=(low - margin, high + margin), ylabel=panel.label
            )

    def draw(self, frame: Frame) -> None:
        while self._spots:
            self._spots.pop().remove()
        each = zip(self._axes, self._panels, self._graphs, frame.values, strict=True)
        for axes, panel, (graph, segments), row in each:
            graph.set_segments(np.stack([panel.grid.points[segments, 0], row[segments]], axis=-1))
            graph.set_array(row[segments].mean(axis=1))
            if self._marks and (spot := panel.hot_spot(row)):
                self._spots += axes.plot(spot[0][0], row.max(), "rs", mec="black", clip_on=False)
                axes.set_title(spot[1], loc="right")
            else:
                axes.set_title("", loc="right")
        self._axes[0].set_title(frame.title, loc="left")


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


def _segments(grid: Any) -> Array:
    """Pairs of neighbouring points within a cell, so that a jump between cells stays a gap."""
    cells = np.arange(grid.n_cells).repeat(np.diff(np.asarray(grid.GetCells().GetOffsetsArray())))
    nodes = grid.cell_connectivity[np.lexsort((grid.points[grid.cell_connectivity, 0], cells))]
    return np.column_stack([nodes[:-1], nodes[1:]])[np.diff(cells) == 0]


def _stretches(mesh: Any) -> list[tuple[float, float, int]]:
    """The start, end and subdomain of each run of cells in one subdomain, from left to right."""
    x = np.sort(mesh.points[mesh.cell_connectivity.reshape(mesh.n_cells, -1), 0], axis=1)
    order = np.argsort(x[:, 0])
    x, parts = x[order], mesh.cell_data[SUBDOMAIN][order]
    firsts = [0, *(1 + np.flatnonzero(np.diff(parts))), len(parts)]
    return [(x[first, 0], x[stop - 1, -1], int(parts[first])) for first, stop in pairwise(firsts)]
