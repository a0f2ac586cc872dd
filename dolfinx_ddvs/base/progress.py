"""Progress bars."""

from __future__ import annotations

import sys
from typing import Any


def bar(progress: bool | None, description: str, total: int | None = None, **options: Any) -> Any:
    """A tqdm bar on the first rank. ``progress=None`` shows it on a terminal or in a notebook."""
    from tqdm.auto import tqdm

    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    mpi = sys.modules.get("mpi4py.MPI")
    first = mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.rank == 0
    return tqdm(desc=description, total=total, disable=not (progress and first), **options)


class Meter:
    """What training tells its bar: the full solves, its stage, and the step that it is at."""

    def __init__(self, shown: Any) -> None:
        self._bar, self._stage = shown, ""
        shown.miniters = 0  # a step alone redraws it, as often as tqdm's interval allows

    def count(self) -> None:
        self._bar.update()

    def stage(self, text: str) -> None:
        self._stage = text
        self._bar.set_postfix_str(text)

    def step(self, text: str) -> None:
        self._bar.set_postfix_str("; ".join(filter(None, (self._stage, text))), refresh=False)
        self._bar.update(0)
