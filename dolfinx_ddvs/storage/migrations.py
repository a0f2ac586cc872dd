"""The records of earlier format versions, brought up to the present one."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from dolfinx_ddvs.online.interpolated import WithInterpolation
from dolfinx_ddvs.online.norms import FieldNorm

RETIRED = frozenset({"offsets"})
"""Kinds that no field holds any more."""
SETTLED, DRIFTING = 5.0, 1e-6
"""Before version 3, a linear model held past its window only where that spanned the first number
of its longest time constants, or down to a rate whose rest state training had checked. It checked
none below the second, in units of ``1 / t_end``."""


def upgraded(kind: str, fields: dict[str, Any], version: int) -> dict[str, Any]:
    """The ``fields`` of one record, whose own records have been built."""
    if version >= 3:
        return fields
    fields = dict(fields)
    if kind == "richer model":
        gram = fields.pop("gram")
        fields["norm"] = fields.get("norm") or FieldNorm.plain(gram)
    elif kind == "training":
        fields.pop("lasting", None)
        fields.pop("offsets", None)
        fields["tol"] = fields["tol"] or fields["error"]  # atol alone left the field free
        fields["lasting_rate"] = min(max(fields.get("lasting_rate", math.inf), DRIFTING), SETTLED)
    elif kind == "model" and _interpolates_in_time(fields.get("estimator")):
        fields["training"] = replace(fields["training"], lasting_rate=math.inf)
    return fields


def _interpolates_in_time(estimator: Any) -> bool:
    factors = estimator.factors if isinstance(estimator, WithInterpolation) else ()
    return any(len(each.times) > 1 for each in factors)
