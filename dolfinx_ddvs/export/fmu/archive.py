"""Packing an FMU: its description, its sources and a library for this machine."""

from __future__ import annotations

import tempfile
import zipfile
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any, BinaryIO

from dolfinx_ddvs.export.fmu.compiler import Compiler
from dolfinx_ddvs.export.fmu.description import MAIN_SOURCE, describe
from dolfinx_ddvs.export.fmu.source import source_of
from dolfinx_ddvs.export.fmu.unit import read_unit
from dolfinx_ddvs.online.reduced import Reduced


def write_fmu(
    file: BinaryIO, reduced: Reduced, path: Path, values: Any, outputs: Sequence[str] | None
) -> None:
    unit = read_unit(reduced, path.stem, values, outputs)
    source, compiler = source_of(unit), Compiler()
    runtime = resources.files(__package__).joinpath("runtime").iterdir()
    sources = {each.name: each.read_bytes() for each in runtime if each.name.endswith((".c", ".h"))}
    sources["model.h"] = source.text.encode("ascii")
    with tempfile.TemporaryDirectory() as folder:
        for name, data in sources.items():
            Path(folder, name).write_bytes(data)
        library = compiler.build(Path(folder, MAIN_SOURCE))
    members = {"modelDescription.xml": describe(unit, source)}
    members |= {f"sources/{name}": sources[name] for name in sorted(sources)}
    members |= dict.fromkeys(compiler.places(unit.identifier), library)
    with zipfile.ZipFile(file, "w") as archive:
        for name, data in members.items():
            member = zipfile.ZipInfo(name)  # with no date, one model always gives one file
            member.external_attr = (0o755 if data is library else 0o644) << 16
            archive.writestr(member, data, zipfile.ZIP_DEFLATED)
