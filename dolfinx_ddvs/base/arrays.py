"""Array type names."""

from typing import Any, TypeAlias

import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
"""A NumPy array. Docstrings give its shape, and say so when it is complex or integer."""
