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

    def places(self, identifier: str) -> list[str]:
        """Where in an FMU this machine's library goes.

        Since FMI 2.0.4, section 2.3, a name such as ``linux64`` means x86, and other processors
        take the tuples of FMI 3, such as ``aarch64-linux``. FMPy 0.3.32 and OpenModelica use
        ``linux64`` on ARM too, so there the library goes in both.
        """
        fmpy = self._fmpy
        folders = [] if fmpy.architecture.startswith("x86") else [fmpy.platform_tuple]
        file = identifier + fmpy.sharedLibraryExtension
        return [f"binaries/{folder}/{file}" for folder in [*folders, fmpy.platform]]

    def build(self, main: Path) -> bytes:
        """The library, from the source file ``main``.

        It is built with FMPy's headers. The FMU holds none: they are the importer's to supply.
        """
        headers = Path(str(self._fmpy.__file__)).parent / "c-code"
        library = f"library{self._fmpy.sharedLibraryExtension}"
        flags = ["-std=c99", "-O2", "-shared", *([] if sys.platform == "win32" else ["-fPIC"])]
        flags += ["-DFMI2_OVERRIDE_FUNCTION_PREFIX", f"-I{headers}"]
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
