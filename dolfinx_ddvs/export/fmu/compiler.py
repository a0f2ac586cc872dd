"""Building an FMU's shared library with this machine's C compiler."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

COMPILERS = ("cc", "gcc", "clang")
HEADERS = ("fmi2Functions.h", "fmi2FunctionTypes.h", "fmi2TypesPlatform.h")
"""The standard's own headers, which FMPy ships."""


class Compiler:
    """The compiler that ``CC`` names, or else the first one found. It also reads ``CFLAGS``."""

    def __init__(self) -> None:
        self._fmpy = _require_fmpy()
        named = shlex.split(os.environ.get("CC", ""), posix=os.name == "posix")
        commands = [named] if named else [[name] for name in COMPILERS]
        found = [command for command in commands if shutil.which(command[0])]
        if not found:
            sought = (
                f"CC names {named[0]!r}, which is not" if named else "none of cc, gcc and clang is"
            )
            raise RuntimeError(
                f"An FMU needs a C compiler, but {sought} on the PATH. Install GCC or Clang, or "
                "set CC to the compiler's path."
            )
        self._command = found[0]

    def headers(self) -> dict[str, bytes]:
        folder = Path(str(self._fmpy.__file__)).parent / "c-code"
        return {name: (folder / name).read_bytes() for name in HEADERS}

    def place(self, identifier: str) -> str:
        """Where in an FMU the standard puts this machine's library."""
        return f"binaries/{self._fmpy.platform}/{identifier}{self._fmpy.sharedLibraryExtension}"

    def build(self, main: Path) -> bytes:
        """The library, from the source file ``main``."""
        library = f"library{self._fmpy.sharedLibraryExtension}"
        flags = ["-std=c99", "-O2", "-shared", *([] if sys.platform == "win32" else ["-fPIC"])]
        command = [*self._command, *flags, *shlex.split(os.environ.get("CFLAGS", ""))]
        command += [main.name, "-o", library, "-lm"]
        run = subprocess.run(
            command, cwd=main.parent, capture_output=True, text=True, errors="replace"
        )
        if run.returncode or not (main.parent / library).exists():
            raise RuntimeError(
                f"The C compiler could not build the FMU. Check CC and CFLAGS. "
                f"{shlex.join(command)} said:\n{run.stderr[-2000:]}"
            )
        return (main.parent / library).read_bytes()


def _require_fmpy() -> ModuleType:
    try:
        return import_module("fmpy")
    except ImportError as error:
        raise ImportError(
            f"An FMU needs the FMI headers from FMPy, which did not import ({error}). Install "
            "fmpy with pip or conda, or install dolfinx-ddvs with its 'fmu' extra."
        ) from error
