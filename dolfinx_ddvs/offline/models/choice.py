"""Which full-order model a statement has."""

from __future__ import annotations

from dolfinx_ddvs.forms.nonlinear.statement import stepped_statement
from dolfinx_ddvs.forms.statement import Statement
from dolfinx_ddvs.offline.models.interface import MeshModel
from dolfinx_ddvs.offline.models.linear import LinearModel
from dolfinx_ddvs.offline.models.stepped import SteppedModel


def full_order_model(statement: Statement) -> MeshModel:
    """Compile and assemble. Collective."""
    if statement.residual is None:
        return LinearModel(statement)
    return SteppedModel(stepped_statement(statement, statement.residual))
