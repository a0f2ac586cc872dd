"""The records of format versions 1 and 2, brought up to the present one."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.block_terms import BlockTerms
from dolfinx_ddvs.online.dense_terms import DenseTerms
from dolfinx_ddvs.online.interpolated import WithInterpolation
from dolfinx_ddvs.online.nonlinear.galerkin import affine_parts
from dolfinx_ddvs.symbolic.pointwise import Integrand
from dolfinx_ddvs.system.norms import CENTRED_FLOOR, FieldNorm

RETIRED = frozenset({"offsets", "dense terms", "galerkin equation"})
"""Kinds that have no class any more. The record that holds one gets its plain fields."""
SETTLED, DRIFTING = 5.0, 1e-6
"""A linear model held past its window only where that spanned the first number of its longest time
constants, or down to a rate whose rest state training had checked. It checked none below the
second, in units of ``1 / t_end``."""


def upgraded(kind: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The kind and the ``fields`` of one record, whose own records have been built."""
    fields = dict(fields)
    match kind:
        case "compact engine":
            parts = fields.pop("stiffness"), fields.pop("mass")
            matrices = np.concatenate([each["matrices"] for each in parts])
            a, m = (each["coefficients"] for each in parts)
            terms = DenseTerms(a, m, matrices, fields.pop("loads"), fields.pop("unit_mass"))
            return "system", fields | {"terms": terms}
        case "decomposed engine":
            del fields["owners"]
            a, m, matrices, loads = map(fields.pop, ("stiffness", "mass", "terms", "loads"))
            blocks = BlockTerms(a, m, matrices, loads, fields["excitation"].fixed)
            return "system", fields | {"terms": blocks}
        case "richer model":
            gram = fields.pop("gram")
            if fields.get("norm") is None:  # errors were relative to the plain norm
                no_levels = np.zeros((0, gram.shape[0])), np.zeros(0, int)
                fields["norm"] = FieldNorm((gram,), *no_levels, 0.0)
        case "member norms":
            owners = fields.pop("owners").argmax(axis=1)
            fields |= {"means": fields.pop("constants").T, "owners": owners}
            return "field norm", fields | {"floor": CENTRED_FLOOR, "centred": True}
        case "point rule":
            fields["integrand"] = _with_twins(fields["integrand"], fields["trials"])
        case "stepped system":
            old = fields.pop("equation")
            matrices = old["matrices"].swapaxes(1, 2)
            fields["excitation"], fields["terms"] = affine_parts(
                fields["factors"],
                old["lifts"],
                old["starts"],
                old["load_terms"],
                -old["loads"].T,
                list(zip(old["terms"], old["of_rate"], matrices, strict=True)),
            )
            fields |= {key: old[key] for key in ("rules", "members", "algebraic")}
            fields["norm"] = old["norms"]
        case "stepped estimator":
            fields["rich_errors"] = np.array([fields.pop("floor")])
            fields["swing_floors"] = np.zeros((len(fields["rom"].norm.grams), 0))
        case "training":
            fields.pop("lasting", None)
            fields.pop("offsets", None)
            fields["tol"] = fields["tol"] or fields["error"]  # atol alone left the field free
            rate = fields.get("lasting_rate", math.inf)
            fields["lasting_rate"] = min(max(rate, DRIFTING), SETTLED)
        case "model":
            fields["rom"] = replace(fields["rom"], outputs=fields.pop("outputs"))
            if _interpolates_in_time(fields.get("estimator")):
                fields["training"] = replace(fields["training"], lasting_rate=math.inf)
    return kind, fields


def _with_twins(integrand: Integrand, trials: Array) -> Integrand:
    """A rate belongs to the unknown that has the same table of trial functions."""
    rates = np.array(integrand.rates, bool)
    if not rates.any():
        return integrand
    alike = (trials[:, None] == trials).all(axis=(2, 3)) & ~rates
    twins = np.where(alike.any(axis=1) & rates, alike.argmax(axis=1), -1)
    return replace(integrand, twins=tuple(twins.tolist()))


def _interpolates_in_time(estimator: Any) -> bool:
    factors = estimator.factors if isinstance(estimator, WithInterpolation) else ()
    return any(len(each.times) > 1 for each in factors)
