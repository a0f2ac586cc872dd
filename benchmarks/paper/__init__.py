"""The paper's three examples, rerun: ``python -m benchmarks.paper``."""

import sys
from pathlib import Path

# The examples and their plain DOLFINx forms are those of the tests.
sys.path.append(str(Path(__file__).parents[2] / "tests"))
