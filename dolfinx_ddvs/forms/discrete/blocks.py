"""A subdomain's matrices, split into its interior and its interface."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.discrete.regions import abridged
from dolfinx_ddvs.symbolic.expressions import Expr
from dolfinx_ddvs.system.affine import DIRICHLET, AffineMatrix, AffineSystem, Partition


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A function of the parameters. Call it with their values by name; ``str`` is its formula."""

    _expression: Expr

    def __call__(self, values: Mapping[str, Any]) -> Any:
        if missing := self._expression.names("parameter") - set(values.keys()):
            raise ValueError(f"The coefficient {self} needs values for {sorted(missing)}.")
        with np.errstate(all="ignore"):
            return self._expression.evaluate(values)

    def __repr__(self) -> str:
        return str(self._expression)


@dataclass(frozen=True, eq=False)
class TermBlocks:
    """One affine term on one subdomain. I is the interior and G the interface, Γ; rows first."""

    coefficient: Coefficient
    II: sparse.csr_array = field(repr=False)
    IG: sparse.csr_array = field(repr=False)
    GI: sparse.csr_array = field(repr=False)
    GG: sparse.csr_array = field(repr=False)


@dataclass(frozen=True, eq=False)
class Blocks:
    """What ``problem.blocks(tag)`` returns.

    ``interior`` and ``interface`` are sorted indices into ``Function.x.array``, without the
    Dirichlet unknowns. ``a`` and ``m`` list the terms that are not zero on this subdomain. Under
    MPI, the indices are this rank's and the matrices hold its own cells' integrals.
    """

    tag: int | None
    interior: Array
    interface: Array
    a: tuple[TermBlocks, ...]
    m: tuple[TermBlocks, ...]

    def __repr__(self) -> str:
        terms = (abridged([str(term.coefficient) for term in each]) for each in (self.a, self.m))
        return (
            f"<Blocks of subdomain {self.tag}: {len(self.interior)} interior and "
            f"{len(self.interface)} interface unknowns; a: [{next(terms)}]; m: [{next(terms)}]>"
        )


def sharing(partition: Partition) -> Array:
    """How many subdomains each row touches; 0 for a Dirichlet row."""
    sizes = np.array([*map(len, partition.groups), 0])
    return sizes[np.where(partition.group_of == DIRICHLET, len(sizes) - 1, partition.group_of)]


def blocks_of(system: AffineSystem, tag: Any) -> Blocks:
    tags = [part.tag for part in system.partition.parts]
    if not isinstance(tag, int | np.integer | None) or tag not in tags:
        raise ValueError(
            f"There is no subdomain {tag!r}. The tags are {abridged([str(each) for each in tags])}"
            + (", where None is the untagged cells." if None in tags else ".")
        )
    index = tags.index(None if tag is None else int(tag))
    rows = system.partition.parts[index].rows
    touched = sharing(system.partition)[rows]
    inner, outer = np.flatnonzero(touched == 1), np.flatnonzero(touched > 1)

    def split(matrix: AffineMatrix) -> tuple[TermBlocks, ...]:
        return tuple(
            TermBlocks(
                Coefficient(matrix.coefficients.expressions[piece.term]),
                *(piece.matrix[i][:, j] for i in (inner, outer) for j in (inner, outer)),
            )
            for piece in matrix.pieces
            if piece.part == index
        )

    return Blocks(
        tags[index], rows[inner], rows[outer], split(system.stiffness), split(system.mass)
    )
