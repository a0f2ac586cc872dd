"""Writing a model in the format that a file's suffix names."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from dolfinx_ddvs.errors import warn
from dolfinx_ddvs.export.fmu.archive import write_fmu
from dolfinx_ddvs.export.matlab import write_mat
from dolfinx_ddvs.export.plant import peaks_of, plant_at
from dolfinx_ddvs.export.spice import write_cir
from dolfinx_ddvs.fields.paths import read_path
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.storage.atomic import Draft

FORMATS = {".mat": "state space for a .mat file", ".cir": "SPICE subcircuit", ".fmu": "FMU"}


def export(
    reduced: Reduced, path: str | os.PathLike[str], values: Any, outputs: Sequence[str] | None
) -> None:
    """Write one file, atomically. There is no communication, so any rank may call this."""
    target = read_path(path, FORMATS)
    suffix = target.suffix.lower()
    with closing(Draft(target)) as draft:
        if suffix == ".fmu":
            write_fmu(draft.file, reduced, target.stem, values, outputs)
        else:
            plant = plant_at(reduced, values, outputs, FORMATS[suffix])
            if suffix == ".mat":
                write_mat(draft.file, plant)
            else:
                write_cir(draft.file, plant, target.stem)
            if outputs is None and (peaks := peaks_of(reduced)):
                warn(
                    f"{target.name!r} leaves out the Peak outputs {peaks}, which are not linear. "
                    "Export to .fmu to have them, or name the others in outputs=[...].",
                    UserWarning,
                )
        draft.commit()
