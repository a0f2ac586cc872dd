"""The affine system: what the forms stage hands to the offline stage.

With ``f`` the rows that carry no Dirichlet condition::

    [M(p) u' + A(p) u]_f = [sum_j loads.coefficients_j(p) g_k(j)(t; p) loads.vectors_j]_f
    u on Dirichlet rows  =  sum_j lifts.coefficients_j(p) g_k(j)(t; p) lifts.vectors_j
    u(0)                 =  sum_j initial.coefficients_j(p) initial.vectors_j

All arrays are real on either PETSc build. Rows are this rank's (see `Layout`), Dirichlet rows
included. Coefficients, signals, parts and groups are the same, in one order, on every rank.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.expressions import Coefficients, Expr
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.system.basis import Basis
from dolfinx_ddvs.system.parallel import Layout

if TYPE_CHECKING:
    from dolfinx_ddvs.signals.sources import Signals

DIRICHLET = -1
"""The group of the rows that a boundary condition fixes."""

SYMMETRY_TOLERANCE = 1e-12
"""Assembly rounds the two halves of a symmetric form differently, by about this much."""


def is_symmetric(matrix: sparse.csr_array) -> bool:
    """Entry by entry, against its row's size."""
    skew, sizes = (abs(each).sum(axis=1) for each in (matrix - matrix.T, matrix))
    return not np.any(skew > SYMMETRY_TOLERANCE * sizes)


@dataclass(frozen=True, eq=False)
class Part:
    """A subdomain. ``tag`` is None for untagged cells.

    ``rows`` are the sorted rows of every unknown held here that touches it, Dirichlet rows and
    rows that touch it only through another rank's cells included. It may be empty.
    """

    tag: int | None
    rows: Array


@dataclass(frozen=True, eq=False)
class Partition:
    """Subdomains, and the unknowns grouped by the set of subdomains that they touch.

    ``groups[g]`` holds sorted indices into ``parts``: one for an interior, two for a face, more
    for an edge or a cross point. No group is empty on all ranks. ``group_of`` ``(rows,)`` gives
    each row's group, or `DIRICHLET`.
    """

    parts: tuple[Part, ...]
    groups: tuple[tuple[int, ...], ...]
    group_of: Array


@dataclass(frozen=True, eq=False)
class Piece:
    """One term's integrals over one subdomain, on that part's ``rows`` (test by trial)."""

    term: int
    part: int
    matrix: sparse.csr_array


@dataclass(frozen=True, eq=False)
class AffineMatrix:
    """``sum_q coefficients_q(p) * (the sum of the pieces of term q)``.

    Every rank lists the same pieces: those that are not zero on all ranks.
    """

    coefficients: Coefficients
    pieces: tuple[Piece, ...]


@dataclass(frozen=True, eq=False)
class AffineVectors:
    """``sum_j coefficients_j(p) vectors[:, j]``, with ``vectors`` ``(rows, terms)``.

    ``signals`` ``(terms,)`` indexes the signal that multiplies each term; it is all zero and
    unused for initial values and outputs.
    """

    coefficients: Coefficients
    vectors: sparse.csc_array
    signals: Array


@dataclass(frozen=True, eq=False)
class AffineOutput(AffineVectors):
    """``offset + sum_j factors[j] * coefficients_j(p) * vectors[:, j] @ u``.

    ``factors`` and ``offset`` are expressions of time, inputs and parameters. With no
    ``factors`` all are 1, and with no ``offset`` it is 0.
    """

    factors: tuple[Expr, ...] = ()
    offset: Expr | None = None


@dataclass(frozen=True, eq=False)
class Nodes:
    """The sorted ``rows`` of a peak that this rank owns, and its nodes' ``points`` ``(nodes, 3)``.

    Each node is a row, unless there are constraints. The nodes' values are then ``weights @ u``,
    and ``rows`` are the unknowns that those depend on. A ``motion`` is as in a `PeakOutput`.
    """

    rows: Array
    points: Array
    weights: sparse.csr_array | None = None
    motion: Coefficients | None = None

    def modes(self, basis: Basis) -> Array | sparse.csr_array:
        """The modes ``(nodes, size)`` at the nodes."""
        return basis.take(self.rows) if self.weights is None else basis.combine(self.weights)


@dataclass(frozen=True, eq=False)
class AffineSystem:
    """A parametric linear problem as matrices, vectors and plain-data coefficients.

    ``mass`` has no term in a steady problem, whose signals are constants or inputs. ``norm`` is
    the L2 product, as one term with coefficient 1. ``loads`` and ``outputs`` are loads, ``lifts``
    and ``initial`` are fields, and ``lifts`` vanish off the Dirichlet rows. ``inputs`` are the
    inputs' names in the order in which they were made. ``peaks`` are the outputs that are the
    largest value of some rows; they are not among ``outputs``. The signals of a ``windowed``
    system interpolate a factor that holds time, and mean nothing after ``t_end``.

    The coefficients of an interpolated shape or random field are long and smooth. So a system with
    one lists the ``features``: the formulas to search for zeros and narrow peaks in their place.
    """

    layout: Layout
    partition: Partition
    parameters: ParameterSpace
    signals: Signals
    stiffness: AffineMatrix
    mass: AffineMatrix
    norm: AffineMatrix
    loads: AffineVectors
    lifts: AffineVectors
    initial: AffineVectors
    outputs: Mapping[str, AffineOutput]
    petsc_options: Mapping[str, Any]
    inputs: tuple[str, ...] = ()
    peaks: Mapping[str, Nodes] = field(default_factory=dict)
    windowed: bool = False
    features: tuple[Expr, ...] | None = None

    @property
    def t_end(self) -> float | None:
        return self.signals.t_end

    @property
    def free(self) -> Array:
        """A mask ``(rows,)`` of the unknowns that no boundary condition fixes."""
        return self.partition.group_of != DIRICHLET
