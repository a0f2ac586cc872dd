"""The matrices of a reduced system as sums of terms, however they are stored."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, Self

from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.descriptor import Descriptor
from dolfinx_ddvs.symbolic.expressions import Coefficients
from dolfinx_ddvs.system.excitation import Excitation


@dataclass(frozen=True, eq=False)
class TermTables:
    """Terms as plain tables, on the coordinates in ``order``, which keeps the band narrow.

    The rows of ``values`` ``(terms, entries)`` are the stiffness and then the mass terms on the
    CSR ``pattern`` ``(modes, size)``, or on all entries if that is None. ``loads`` is ``(modes,
    load terms)``, and no mode is coupled to one more than ``reach`` away.
    """

    order: Array
    pattern: sparse.csr_array | None
    values: Array | sparse.csr_array
    loads: Array | sparse.csr_array
    reach: int


class Terms(Protocol):
    """``A(p) = sum_q stiffness_q(p) A_q``, ``E(p)`` likewise with ``mass``, and the load vectors.

    A term has a row for each mode, and a column for each fixed coordinate and each mode.
    """

    @property
    def stiffness(self) -> Coefficients: ...

    @property
    def mass(self) -> Coefficients: ...

    @property
    def size(self) -> int:
        """The number of coordinates."""

    @property
    def vectorised(self) -> bool:
        """Whether one `Descriptor` holds all the samples of a batch."""

    def batch(self, signals: int, schedule: Schedule | None) -> int:
        """How many samples to solve at once: enough to vectorise, few enough for the cache."""

    def descriptors(
        self,
        excitation: Excitation,
        spectrum: Stability,
        schedule: Schedule | None,
        points: Array,
        observed: Array | None,
    ) -> Iterator[Descriptor]:
        """The system at ``points`` ``(samples, parameters)``, for all at once or for one by one."""

    def inertia(self, point: Array) -> Array | sparse.csr_array:
        """``E`` ``(modes, size)`` at ``point`` ``(1, parameters)``."""

    def select(self, keep: Array) -> Self:
        """On the coordinates in the mask ``keep``, which has all the fixed ones."""

    def projected(self, basis: Array | None) -> tuple[Array, Array, Array]:
        """On the combinations ``basis`` ``(modes, m)`` of the modes, or on all of them.

        These are the stiffness and the mass terms ``(terms, m, fixed + m)``, and the loads.
        """

    def entries(self) -> TermTables: ...

    def solve_cost(self) -> tuple[float, float, float]:
        """Seconds for a sample's overhead, a factorization and a solve, fitted on one core."""
