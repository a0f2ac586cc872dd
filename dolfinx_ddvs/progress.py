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
