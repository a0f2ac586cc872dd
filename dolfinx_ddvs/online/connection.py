"""Reduced systems joined into one, with outputs of some feeding inputs of others.

Closing ``w_i = sum_j k_ij(p) y_j`` turns ``A`` into ``A - B K C``. Each product of a load, a gain
and a functional is one more affine term, so the joined system is as parametric as its parts. A
conductance ``h`` between two parts is the four gains ``-h (y_a - y_b)`` and ``-h (y_b - y_a)``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.sparse_terms import SparseTerms
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.block_terms import BlockTerms
from dolfinx_ddvs.online.outputs import Output, PeakOutput, stored
from dolfinx_ddvs.online.system import ReducedSystem
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.expressions import Coefficients, Expr, number
from dolfinx_ddvs.system.excitation import Excitation

Triplets = tuple[Array, Array, Array]
SYMMETRY = 1e-12
"""A term that differs from its transpose by less than this share is symmetric."""


def connect(
    systems: Sequence[ReducedSystem], gains: Mapping[tuple[str, str], Expr]
) -> ReducedSystem:
    """One sparse system, in which ``gains[input, output]`` times that output drives that input.

    The systems share the parameters and inputs that have one name, and their outputs' names must
    differ. An input that is driven is no longer an input.
    """
    if len({each.linear("connection").excitation.signals.t_end for each in systems}) > 1:
        raise ValueError("Systems with different windows cannot be connected.")
    held = (each.excitation.signals.names for each in systems)
    names = tuple(
        dict.fromkeys(chain(*held, *(sorted(k.names("parameter")) for k in gains.values())))
    )
    places = _places(systems)
    size = sum(map(len, places))

    def joined(coefficients: Sequence[Coefficients]) -> Coefficients:
        return Coefficients(tuple(chain(*(each.expressions for each in coefficients))), names)

    stiffness, mass, loads = list[Triplets](), list[Triplets](), list[sparse.csr_array]()
    for system, place in zip(systems, places, strict=True):
        own, vectors = _triplets(system, place, size)
        split = len(system.terms.stiffness)
        stiffness, mass, loads = stiffness + own[:split], mass + own[split:], [*loads, vectors]
    excitation = _excitation(systems, names)
    vectors = sparse.csc_array(sparse.hstack(loads))
    outputs = _outputs(systems, places, size, names)
    coupling = _coupling(excitation, vectors, outputs, gains)
    operator = joined([each.terms.stiffness for each in systems])
    terms = BlockTerms(
        replace(operator, expressions=(*operator.expressions, *coupling)),
        joined([each.terms.mass for each in systems]),
        SparseTerms.from_entries(size, [*stiffness, *coupling.values(), *mass]),
        sparse.csr_array(vectors),
        excitation.fixed,
    )
    symmetric = all(each.spectrum.symmetric for each in systems) and all(
        _is_symmetric(each, size, excitation.fixed) for each in coupling.values()
    )
    spectrum = Stability(symmetric, max(each.spectrum.shift for each in systems))
    driven = {Expr("input", name=name) for name, _ in gains}
    signals = tuple(number(0) if g in driven else g for g in excitation.signals.expressions)
    excitation = replace(excitation, signals=replace(excitation.signals, expressions=signals))
    return ReducedSystem(excitation, terms, spectrum, outputs=outputs)


def _places(systems: Sequence[ReducedSystem]) -> list[Array]:
    """Each system's coordinates among all lifts, then all initial values, then all modes."""
    counts = np.array(
        [(len(s.excitation.lifts), len(s.excitation.initial), s.modes) for s in systems]
    )
    starts = (np.cumsum(counts.T) - counts.T.ravel()).reshape(3, -1).T
    return [
        np.concatenate([start + np.arange(count) for start, count in zip(*pair, strict=True)])
        for pair in zip(starts, counts, strict=True)
    ]


def _triplets(
    system: ReducedSystem, place: Array, size: int
) -> tuple[list[Triplets], sparse.csr_array]:
    """A system's terms and its loads ``(size, load terms)``, at ``place``."""
    entries = system.terms.entries()
    columns = place[entries.order]
    rows = columns[system.fixed :]
    pattern = np.ones((system.modes, system.size)) if entries.pattern is None else entries.pattern
    where, values = sparse.coo_array(pattern), sparse.csr_array(entries.values)
    terms = []
    for first, last in zip(values.indptr[:-1], values.indptr[1:], strict=True):
        own = values.indices[first:last]
        terms.append((rows[where.row[own]], columns[where.col[own]], values.data[first:last]))
    return terms, _spread(rows, size) @ sparse.csr_array(entries.loads)


def _spread(place: Array, size: int) -> sparse.csr_array:
    """The matrix ``(size, len(place))`` that puts coordinates at ``place``."""
    return sparse.csr_array(sparse.eye_array(size, format="csc")[:, place])


def _excitation(systems: Sequence[ReducedSystem], names: tuple[str, ...]) -> Excitation:
    parts = [each.excitation for each in systems]
    signals = list(dict.fromkeys(g for each in parts for g in each.signals.expressions))

    def coefficients(kind: str) -> Coefficients:
        return Coefficients(tuple(chain(*(getattr(x, kind).expressions for x in parts))), names)

    def indices(kind: str) -> Array:
        own = (each.signals.expressions[k] for each in parts for k in getattr(each, kind))
        return np.array([signals.index(each) for each in own], int)

    return Excitation(
        Signals(tuple(signals), names, parts[0].signals.t_end),
        coefficients("loads"),
        indices("load_signals"),
        coefficients("lifts"),
        indices("lift_signals"),
        coefficients("initial"),
    )


def _outputs(
    systems: Sequence[ReducedSystem], places: list[Array], size: int, names: tuple[str, ...]
) -> dict[str, Output | PeakOutput]:
    found: dict[str, Output | PeakOutput] = {}
    for system, place in zip(systems, places, strict=True):
        for name, output in system.outputs.items():
            if name in found:
                raise ValueError(f"Two of the systems have an output {name!r}.")
            found[name] = output.moved(stored(output.functionals @ _spread(place, size).T), names)
    return found


def _coupling(
    excitation: Excitation,
    loads: sparse.csc_array,
    outputs: Mapping[str, Output | PeakOutput],
    gains: Mapping[tuple[str, str], Expr],
) -> dict[Expr, Triplets]:
    """The terms of ``-B K C``, by their coefficients. A gain's sign goes into its term."""
    signals, found = excitation.signals.expressions, dict[Expr, list[sparse.coo_array]]()
    for (name, source), gain in gains.items():
        acting = [k for k, each in enumerate(signals) if name in each.names("input")]
        plain = [signals[k] for k in acting] == [Expr("input", name=name)]
        if not plain or acting[0] in excitation.lift_signals:
            raise ValueError(f"Input {name!r} must act as a load, with no factor of time.")
        coefficients, functionals = outputs[source].plain_terms(source)
        sign = -1.0
        while gain.op == "mul" and gain.args[0].op == "number":
            sign, gain = sign * gain.args[0].value, gain.args[1]
        for j in np.flatnonzero(excitation.load_signals == acting[0]):
            for k, coefficient in enumerate(coefficients):
                product = Expr(
                    "mul", (Expr("mul", (excitation.loads.expressions[j], gain)), coefficient)
                )
                term = sign * loads[:, [j]] @ sparse.csr_array(functionals[[k]])
                found.setdefault(product, []).append(term)
    sums = {key: sparse.coo_array(sum(terms[1:], terms[0])) for key, terms in found.items()}
    return {key: (each.row, each.col, each.data) for key, each in sums.items()}


def _is_symmetric(term: Triplets, size: int, fixed: int) -> bool:
    block = sparse.csr_array((term[2], term[:2]), (size, size))[fixed:, fixed:]
    return bool(abs(block - block.T).sum() <= SYMMETRY * abs(block).sum())
