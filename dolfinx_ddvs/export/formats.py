"""Writing a model in the format that a file's suffix names."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from dolfinx_ddvs.errors import warn
from dolfinx_ddvs.export.fmu.archive import write_fmu
from dolfinx_ddvs.export.matlab import write_mat
from dolfinx_ddvs.export.plant import Plant, peaks_of, plant_at
from dolfinx_ddvs.export.spice import write_cir
from dolfinx_ddvs.fields.paths import read_path
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.storage.atomic import Draft

Writer = Callable[[BinaryIO, Reduced, Path, Any, Sequence[str] | None], None]
"""Takes the open file, the model, the file's final name, and a user's values and outputs."""


@dataclass(frozen=True)
class PlantFormat:
    """A `Writer` of a linear model at fixed parameters. Errors call it ``purpose``."""

    purpose: str
    write: Callable[[BinaryIO, Plant, str], None]

    def __call__(
        self,
        file: BinaryIO,
        reduced: Reduced,
        path: Path,
        values: Any,
        outputs: Sequence[str] | None,
    ) -> None:
        self.write(file, plant_at(reduced, values, outputs, self.purpose), path.stem)
        if outputs is None and (peaks := peaks_of(reduced)):
            warn(
                f"{path.name!r} leaves out the Peak outputs {peaks}, which are not linear. "
                "Export to .fmu to have them, or name the others in outputs=[...].",
                UserWarning,
            )


FORMATS: dict[str, Writer] = {
    ".mat": PlantFormat("state space for a .mat file", write_mat),
    ".cir": PlantFormat("SPICE subcircuit", write_cir),
    ".fmu": write_fmu,
}


def export(
    reduced: Reduced, path: str | os.PathLike[str], values: Any, outputs: Sequence[str] | None
) -> None:
    """Write one file, atomically. There is no communication, so any rank may call this."""
    target = read_path(path, FORMATS)
    with closing(Draft(target)) as draft:
        FORMATS[target.suffix.lower()](draft.file, reduced, target, values, outputs)
        draft.commit()
