"""A mesh's shape, as a function of parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.expressions import Coefficients


@dataclass(frozen=True, eq=False)
class Geometry:
    """This rank's nodes move by ``displacements`` ``(nodes, 3, terms)`` times ``coefficients``."""

    coefficients: Coefficients
    displacements: Array

    def weights(self, values: Mapping[str, float]) -> Array:
        return self.coefficients(np.array([[values[name] for name in self.coefficients.names]]))[0]

    def displacement(self, values: Mapping[str, float]) -> Array:
        """In the layout of ``mesh.geometry.x``."""
        return self.displacements @ self.weights(values)


def displacement_rows(space: Any) -> Array:
    """For each node of a ``space`` of the mesh's coordinate element, that of the geometry."""
    index_map = space.dofmap.index_map
    rows = np.zeros(index_map.size_local + index_map.num_ghosts, int)
    rows[space.dofmap.list] = space.mesh.geometry.dofmaps[0]
    return rows
