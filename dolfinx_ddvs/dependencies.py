"""Imports of optional packages, with the remedy in the error."""

import re
from importlib import import_module
from types import ModuleType

OLDEST_DOLFINX = (0, 11)
"""With 0.10 a model would train, and then fail to be saved."""
_WAYS_TO_DOLFINX = """\
This part of dolfinx_ddvs needs DOLFINx 0.11 with petsc4py ({cause}). Get it in one of these ways:
  conda:  conda install -c conda-forge fenics-dolfinx=0.11
  Docker: the dolfinx/dolfinx image
  Spack:  spack install py-fenics-dolfinx@0.11 +petsc4py ^petsc+mumps
  pip:    in a clone of dolfinx-ddvs, pip install ".[real]" or ".[complex]"
          (community wheels for Linux x86-64 and Python 3.12+)
A saved model gives its outputs without DOLFINx: dolfinx_ddvs.load(path)."""


def require_dolfinx() -> None:
    """Import DOLFINx, after mpi4py: the PyPI wheels find libmpi only in that order."""
    try:
        *_, dolfinx = map(import_module, ("mpi4py.MPI", "petsc4py.PETSc", "dolfinx"))
    except (ImportError, RuntimeError) as error:  # mpi4py without libmpi: RuntimeError
        raise ImportError(_WAYS_TO_DOLFINX.format(cause=error)) from error
    version = str(getattr(dolfinx, "__version__", ""))
    numbers = re.match(r"(\d+)\.(\d+)", version)
    if numbers and tuple(map(int, numbers.groups())) < OLDEST_DOLFINX:
        raise ImportError(_WAYS_TO_DOLFINX.format(cause=f"this is DOLFINx {version}"))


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
