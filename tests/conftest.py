import functools
import gc
import importlib.metadata
import os
import sys
from pathlib import Path

# One BLAS thread a process: the tests run side by side, on small matrices.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# mpiexec must be that of this environment, also when it was not activated.
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
# Workers wait for each other's form compilations, for longer than DOLFINx allows by default.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")
# No window opens, also on a desktop.
os.environ.update(PYVISTA_OFF_SCREEN="true", MPLBACKEND="Agg")

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# For each of some 500 forms, setuptools reads every package's entry points seven times.
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)
# With this many modules loaded, each collection is slow.
gc.set_threshold(50_000)
