"""The hardware and the software that a figure was measured on."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np


def describe() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text(encoding="utf-8") if info.exists() else ""
    found = re.search(r"model name\s*: (.*)", text)
    processor = found[1] if found else platform.processor() or platform.machine()
    virtual = "virtual " * ("hypervisor" in text)
    versions = [f"Python {platform.python_version()}", f"DOLFINx {dolfinx.__version__}"]
    versions[-1] += " (complex)" if np.dtype(dolfinx.default_scalar_type).kind == "c" else " (real)"
    for name in "NumPy", "SciPy", "pyMOR":
        versions += [f"{name} {each.version}" for each in metadata.distributions(name=name)][:1]
    return (
        f"{processor}, {os.cpu_count()} {virtual}cores, {platform.system()}; {', '.join(versions)}"
    )
