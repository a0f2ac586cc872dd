"""Where a picture goes: a window, a notebook, an image file or a film."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Protocol

from mpi4py import MPI

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.dependencies import require_plotting
from dolfinx_ddvs.fields.drafts import DraftFolder

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
FILM_SUFFIXES = (".gif", ".mp4", ".mov", ".avi", ".mkv", ".webm")

logger = logging.getLogger(__name__)


class Canvas(Protocol):
    def image(self) -> Array:
        """RGB pixels ``(height, width, 3)``."""

    def show(self) -> None:
        """Open a window, if the canvas was made for one."""

    def close(self) -> None: ...


def has_screen() -> bool:
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def present(make: Callable[[bool], Canvas], screenshot: Path | None) -> Any:
    """Show the canvas that ``make(window)`` gives, or else return it as a Pillow image."""
    on_screen = has_screen() and not require_plotting("pyvista").OFF_SCREEN
    window = screenshot is None and on_screen and not _in_notebook()
    with closing(make(window)) as canvas:
        if window:
            return canvas.show()
        image = require_plotting("PIL.Image").fromarray(canvas.image())
    if screenshot is not None:
        with closing(DraftFolder(screenshot, MPI.COMM_SELF)) as draft:
            image.save(draft.path)
            draft.commit()
    elif _in_notebook():
        return require_plotting("IPython.display").display(image)
    else:
        logger.warning("There is no display, so the picture is only returned. Try screenshot=.")
    return image


@contextmanager
def film(path: Path, fps: float) -> Iterator[Callable[[Array], None]]:
    """Gives a function that appends one frame to a GIF or a video."""
    imageio = require_plotting("imageio.v2")
    if path.suffix.lower() == ".gif":
        writer = imageio.get_writer(path, mode="I", duration=1000 / fps, loop=0)
    else:
        require_plotting("imageio_ffmpeg")
        codec = "libvpx-vp9" if path.suffix.lower() == ".webm" else "libx264"
        writer = imageio.get_writer(path, format="FFMPEG", fps=fps, codec=codec, quality=8)
    with writer:
        yield writer.append_data
