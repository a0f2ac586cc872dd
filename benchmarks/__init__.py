"""Benchmarks: ``python -m benchmarks`` and ``python -m benchmarks.paper``."""

import sys
from pathlib import Path

# The examples and their plain DOLFINx forms are those of the tests.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
