"""Outputs that are forms: their terms with the field, and their terms without it."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

from dolfinx_ddvs.forms.discrete.terms import Key, Splitter
from dolfinx_ddvs.forms.outputs.kind import OutputContext, OutputKind, OutputTerms
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.forms.separation.products import Product, Role, Sum, select


class Functional(OutputKind):
    """A form that is affine in the test function, and may hold time and inputs. None is zero."""

    def __init__(self, form: Any) -> None:
        self.form = form

    def read(self, context: OutputContext, where: str) -> OutputTerms:
        ranks = [_OfRank(context.splitter, r).form(self.form, where, r) for r in (1, 0)]
        return OutputTerms([term for terms in ranks for term in terms])


class _OfRank(Splitter):
    """Sees only the products with the field (rank 1), or only those without (rank 0).

    Both get the quadrature rule of the whole integrand, as they would in plain assembly.
    """

    def __init__(self, splitter: Splitter, rank: int) -> None:
        vars(self).update(vars(splitter))
        self._rank = rank

    def split(self, node: Node, where: str) -> dict[Key, Sum]:
        return {
            key: {each: scale for each, scale in terms.items() if _has_field(each) == self._rank}
            for key, terms in super().split(node, where).items()
        }


def _has_field(product: Product) -> bool:
    return bool(select(product, Role.ARGUMENT)[0])
