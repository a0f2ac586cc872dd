"""Pictures and films of a field, and the picture of a problem's subdomains.

Every rank takes part, and rank 0 draws.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fields import charts, grids, scenes
from dolfinx_ddvs.fields.assembly_scene import AssemblyScene
from dolfinx_ddvs.fields.display import FILM_SUFFIXES, IMAGE_SUFFIXES, film, present
from dolfinx_ddvs.fields.drafts import DraftFolder
from dolfinx_ddvs.fields.frames import Frames
from dolfinx_ddvs.fields.functions import FieldList, Fields
from dolfinx_ddvs.fields.paths import make_room, read_path
from dolfinx_ddvs.fields.series import Series
from dolfinx_ddvs.fields.style import Style
from dolfinx_ddvs.forms.assembly.plan import Plan
from dolfinx_ddvs.system.parallel import collective

Probes: TypeAlias = Mapping[str, tuple[float, ...]]


def _image_path(screenshot: str | os.PathLike[str] | None, comm: Any) -> Path | None:
    if screenshot is None:
        return None
    path = read_path(screenshot, IMAGE_SUFFIXES)
    make_room(path, comm)
    return path


def plot(
    fields: Fields | FieldList,
    series: Series,
    screenshot: str | os.PathLike[str] | None,
    style: Style,
    probes: Probes,
) -> Any:
    """Draw the one time of ``series``."""
    comm, frames = fields.comm, Frames(fields, series, style, probes)
    (frame,) = (frames.at(*each) for each in series)
    path = _image_path(screenshot, comm)

    def make(window: bool) -> charts.FieldChart | scenes.FieldScene:
        canvas = frames.canvas(window)
        canvas.draw(frame)
        return canvas

    with collective(comm):
        return None if comm.rank else present(make, path)


def animate(
    fields: Fields | FieldList,
    series: Series,
    path: str | os.PathLike[str],
    fps: float,
    style: Style,
    probes: Probes,
) -> None:
    """Write one frame for each time of ``series``."""
    target = read_path(path, FILM_SUFFIXES)
    if not (isinstance(fps, Real) and 0 < fps < np.inf):
        raise ValueError(f"fps must be a positive number of frames a second, not {fps!r}.")
    comm, frames = fields.comm, Frames(fields, series, style, probes)
    with closing(DraftFolder(target, comm)) as draft, ExitStack() as stack:
        with collective(comm):
            if comm.rank == 0:
                canvas = frames.canvas(window=False)
                stack.enter_context(closing(canvas))
                append = stack.enter_context(film(draft.path, fps))
        for t, coordinates in series:
            frame = frames.at(t, coordinates)
            with collective(comm):
                if comm.rank == 0:
                    canvas.draw(frame)
                    append(canvas.image())
        with collective(comm):
            stack.close()
        draft.commit()


def plot_subdomains(
    meshes: Sequence[tuple[Any, Array]],
    tags: Sequence[int | None],
    screenshot: str | os.PathLike[str] | None,
) -> Any:
    """Draw the meshes of the highest dimension, each with its cells' indices into ``tags``."""
    mesh = max((each for each, _ in meshes), key=lambda each: each.topology.dim)
    path = _image_path(screenshot, mesh.comm)
    drawn = {each: parts for each, parts in meshes if each.topology.dim == mesh.topology.dim}
    grid, interface = (
        grids.joined([whole(*each) for each in drawn.items()])
        for whole in (grids.whole_mesh, grids.whole_interface)
    )
    if len(drawn) > 1:
        interface = grids.joined(
            [x for x in (interface, grids.whole_contacts([*drawn])) if x.n_cells]
        )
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
