"""Which unknowns belong to one physical quantity."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.system.parallel import Layout


@dataclass(frozen=True, eq=False)
class Members:
    """The members of a mixed space, each with its own units. Any other space is one member.

    ``of_row`` ``(rows,)`` gives each unknown's member. ``component`` ``(rows,)`` numbers the
    scalar components in which equal coefficients make a constant field, and is -1 elsewhere;
    ``of_component`` gives the member of each of those. The ``lumped`` members have Real elements.
    """

    count: int
    of_row: Array
    component: Array
    of_component: Array
    lumped: tuple[int, ...] = ()

    @staticmethod
    def unknown(rows: int) -> Members:
        """One member with no constant field."""
        return Members(1, np.zeros(rows, int), np.full(rows, -1), np.zeros(0, int))

    def lumped_fields(self, layout: Layout, among: Array) -> Array:
        """The fields ``(rows, k)`` that are 1 in one Real, for those in a mask. Collective."""
        own = layout.indices[among & np.isin(self.of_row, self.lumped)]
        return 1.0 * (layout.indices[:, None] == np.unique(np.concatenate(layout.gather(own))))

    @property
    def constants(self) -> Array:
        """The fields ``(rows, components)`` that are 1 in one component."""
        return (self.component[:, None] == np.arange(len(self.of_component))).astype(float)
