"""A random sketch of a model's residual, for the estimates that cannot be proven bounds.

The residual ``r = F g - A V c - M V c'`` is tested with a few fields ``K^-1 w``, where ``w`` is
white noise in L2 and ``K = A + s M`` at the centre of the ranges. That gives the L2 norm of ``K^-1
r`` to about 20 %, at a cost that does not depend on the mesh.

Compare Smetana, Zahm and Patera, SIAM J. Sci. Comput. 41 (2019), arXiv:1807.10489.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.expressions import Coefficients


@dataclass(frozen=True, eq=False)
class ResidualSketch:
    """``loads`` ``(tests, load terms)`` and ``terms`` ``(terms * tests, size)``, tested.

    The stiffness terms come first, then the mass terms. ``shift`` is the s of ``K``.
    """

    stiffness: Coefficients
    mass: Coefficients
    loads: Array
    terms: Array | sparse.csr_array
    shift: float

    def operators(self, point: Array) -> tuple[Array, Array]:
        """The tested ``A V`` and ``M V`` ``(tests, size)`` at ``point``."""
        count, split = len(self.loads), len(self.stiffness)
        weights = np.zeros((2, split + len(self.mass)))
        weights[0, :split], weights[1, split:] = self.stiffness(point[None]), self.mass(point[None])
        both = np.kron(weights, np.eye(count)) @ self.terms
        return both[:count], both[count:]
