"""The space spanned by solves at a few frequencies, for one parameter point.

The Laplace transform of ``M u' + A u = F g(t)`` is ``(A + s M) H(s) = F``, times the signal's
transform. A Galerkin projection on ``H`` and its derivatives at a few ``s`` (a rational Krylov
space) matches ``H`` over the whole imaginary axis. The ``s`` are real, so that one real
factorization serves many vectors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.online.subspace import InnerProduct, Subspace


class RationalKrylov(Subspace):
    """One chain of vectors for each of ``solvers``, which apply ``(A + s M)^-1``."""

    def __init__(
        self,
        solvers: Sequence[Callable[[Array], Array]],
        mass: sparse.csr_array,
        loads: Array,
        product: InnerProduct,
    ) -> None:
        super().__init__(len(loads), product)
        self._solvers, self._mass = solvers, mass
        self._loads = [loads] * len(solvers)

    def step(self, frequency: int) -> slice:
        """Lengthen one chain, and return where its new vectors are."""
        start = self.size
        if self._loads[frequency].shape[1]:
            added = self.extend(self._solvers[frequency](self._loads[frequency]))
            self._loads[frequency] = self._mass @ added
        return slice(start, self.size)


def frequency_ladder(lowest: float, highest: float, ratio: float) -> Array:
    """Geometrically spaced frequencies from ``lowest``, at most ``ratio`` apart, that leave no
    rate up to ``highest`` more than ``sqrt(ratio)`` from one of them."""
    top = highest / np.sqrt(ratio)
    if top <= lowest:
        return np.array([lowest])
    return np.geomspace(lowest, top, 1 + int(np.ceil(np.log(top / lowest) / np.log(ratio))))
