"""The map from parameters to the mesh's shape."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from dolfinx_ddvs.base.arrays import Array

GeometryMap: TypeAlias = Callable[[Mapping[str, float]], Array]
"""From parameters by name to this rank's moved nodes, in the layout of ``mesh.geometry.x``."""
