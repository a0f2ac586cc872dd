"""Imports of optional packages, with the remedy in the error."""

import re
from importlib import import_module
from types import ModuleType

OLDEST_DOLFINX = (0, 11)
"""With 0.10 a model would train, and then fail to be saved."""
OLDEST_PETSC4PY = (3, 23, 5)
_WAYS_TO_DOLFINX = """\
This part of dolfinx_ddvs needs DOLFINx 0.11 with petsc4py 3.23.5 or later ({cause}).
Get them in one of these ways:
  conda:  conda install -c conda-forge fenics-dolfinx=0.11 "petsc4py>=3.23.5"
  Docker: the dolfinx/dolfinx image
  Spack:  spack install py-fenics-dolfinx@0.11 +petsc4py ^petsc+mumps
  pip:    in a clone of dolfinx-ddvs, pip install ".[real]" or ".[complex]"
          (community wheels for Linux x86-64 and Python 3.12+)
A saved model gives its outputs without DOLFINx: dolfinx_ddvs.load(path)."""


def require_dolfinx() -> None:
    """Import DOLFINx, after mpi4py: the PyPI wheels find libmpi only in that order."""
    try:
        for name in ("mpi4py.MPI", "petsc4py.PETSc", "dolfinx"):
            import_module(name)
    except (ImportError, RuntimeError) as error:  # mpi4py without libmpi: RuntimeError
        raise ImportError(_WAYS_TO_DOLFINX.format(cause=error)) from error
    for name, oldest in ("DOLFINx", OLDEST_DOLFINX), ("petsc4py", OLDEST_PETSC4PY):
        version = import_module(name.lower()).__version__
        if tuple(map(int, re.findall(r"\d+", version))) < oldest:
            raise ImportError(_WAYS_TO_DOLFINX.format(cause=f"this is {name} {version}"))


def require_plotting(name: str) -> ModuleType:
    """Import a package of the ``plot`` extra."""
    try:
        return import_module(name)
    except ImportError as error:
        package = name.partition(".")[0].replace("_", "-")
        raise ImportError(
            f"This picture needs {package}, which did not import ({error}). Install it with pip "
            "or conda, or install dolfinx-ddvs with its 'plot' extra."
        ) from error
