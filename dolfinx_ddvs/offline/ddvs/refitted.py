"""Algorithm 1 of the paper, with all coefficients refitted after each new term.

As in `separation`, a step takes the sample with the largest residual, solves there, and keeps the
real and imaginary parts of the error as modes. But the coefficients are the complex ``ζ`` of the
Galerkin projection on all modes ``C`` together::

    C.T A(μ) C ζ(μ) = C.T b(μ)

Earlier coefficients then adapt to later modes, so the loop does not stall at high contrast. The
modes do not depend on the samples that chose them, so a run can go on with new samples.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.gram_schmidt import InnerProduct, Subspace, extend_projection
from dolfinx_ddvs.system.parallel import Layout

FEWEST_PROBES, PROBED_ENTRIES = 3, 2000
"""An unknown with many columns, as ``X``, is tested on random mixes of them: at least this many,
with so many entries in all that its modes stay far from dependent there."""
NEGLIGIBLE = 0.1
"""A part of an error below this share of the tolerance becomes no mode."""
CALL_ENTRIES = 6000
"""Residuals with so many numbers cost less than the calls that form them."""
CHUNK = 1 << 21
"""Residuals are formed for as many samples at once as hold this many numbers."""


@dataclass(frozen=True, eq=False)
class Systems:
    """``sum_q weights[q, n] operator[q] u = b`` for each sample n, with k loads ``b`` for each.

    ``operator`` holds real matrices. ``loads`` is ``(rows, width, terms)``, and the k loads
    are its combinations ``shares`` ``(terms, samples, k)``. With no ``shares`` the terms are the
    loads themselves, sample after sample. ``solve(matrix, loads)`` solves with a complex matrix.
    """

    operator: Sequence[Any]
    weights: Array
    loads: Array
    shares: Array | None
    solve: Callable[[Any, Array], Array]

    @property
    def count(self) -> int:
        return int(self.weights.shape[1])

    def matrix(self, sample: int) -> Any:
        pairs = zip(self.operator, self.weights[:, sample], strict=True)
        first, *rest = [term * w for term, w in pairs if w] or [0 * self.operator[0]]
        return sum(rest, first)

    def combined(self, loads: Array, samples: Array) -> Array:
        """From ``loads`` ``(n, terms)``, those of some samples: ``(n, samples, k)``."""
        if self.shares is None:
            return loads.reshape(len(loads), self.count, loads.shape[1] // self.count)[:, samples]
        return mixed(loads, self.shares[:, samples])


class RefittedModes:
    """The modes of one unknown ``(rows, width)``. ``errors`` has the relative size of each term.

    Modes are orthonormal, and residuals are measured, with each row scaled by the root of its size
    in the operator, so that units and materials do not weigh on the choice. Of an unknown with many
    columns, only the rows ``wanted`` need be kept. Collective.
    """

    def __init__(self, layout: Layout, width: int = 1, wanted: Array | None = None) -> None:
        self.layout, self.width, self.errors = layout, width, list[float]()
        enough = max(FEWEST_PROBES, PROBED_ENTRIES // max(layout.global_size, 1))
        self._is_mixed = width > 2 * enough
        self._probes = enough if self._is_mixed else width
        self._mixes = np.random.default_rng(0).standard_normal((self._probes, width))
        self._tested = layout.size * self._probes
        self._space = Subspace(self._tested, InnerProduct(None, self._dot, self._refreshed))
        self._wanted = np.arange(layout.size) if wanted is None else wanted
        self._columns = np.zeros((0, len(self._wanted) * width))
        """Where the space holds only the modes' mixes, their wanted rows, flattened."""
        self._scales: Array | None = None
        self._known: dict[int, _ProbedMatrix] = {}

    @property
    def size(self) -> int:
        return self._space.size

    @property
    def terms(self) -> int:
        """The number of samples that gave modes."""
        return len(self.errors)

    @property
    def modes(self) -> Array:
        """Shape ``(size, rows, width)``."""
        if not self._is_mixed:
            return self._space.vectors.T.reshape(self.size, self.layout.size, self.width)
        modes = np.zeros((self.size, self.layout.size, self.width))
        modes[:, self._wanted] = self._columns.reshape(self.size, len(self._wanted), self.width)
        return modes

    def expand(self, zeta: Array) -> Array:
        """The fields ``(rows, samples * k)`` of an unknown with one column."""
        return mixed(self._space.vectors, zeta.reshape(self.size, zeta.shape[1] * zeta.shape[2]))

    def fit(self, systems: Systems, tol: Array) -> Array:
        """``ζ`` ``(size, samples, k)``, after adding terms until all residuals are small.

        Each is relative to its own load, and ``tol`` is ``(samples,)``. A sample gives at most one
        term.
        """
        terms = self._terms(systems.operator)
        rows = np.column_stack([term.row_sizes for term in terms]) @ abs(systems.weights)
        if self._scales is None:
            self._scales = rows[: self.layout.owned, 0].repeat(self._probes)[:, None]
        inverse = np.divide(1, rows, out=np.zeros(rows.shape), where=rows > 0)[: self.layout.owned]
        loads = self._probed(systems.loads)

        def project(samples: Array) -> tuple[Array, Array]:
            return self._project(systems, terms, systems.combined(loads, samples), samples, inverse)

        k = systems.combined(loads[:0], np.arange(1)).shape[2]
        numbers = max(self.layout.global_size * self._probes * k, self.size**2)
        everything = np.arange(systems.count)
        chunks = np.array_split(
            everything, min(1 + numbers * systems.count // CHUNK, systems.count)
        )
        first = [project(chunk) for chunk in chunks]
        found = [each for zeta, _ in first for each in zeta]
        residuals = np.concatenate([each for _, each in first])
        at_once = int(np.clip(CALL_ENTRIES // max(numbers, 1), 1, systems.count))
        # Residuals mostly shrink as modes are added, so only the leaders need a new look.
        while residuals[worst := int((residuals / tol).argmax())] > tol[worst]:
            if len(found[worst]) < self.size:
                order = np.argsort(-residuals / tol, kind="stable")[:at_once].tolist()
                stale = [n for n in order if residuals[n] > tol[n] and len(found[n]) < self.size]
                for sample, *result in zip(stale, *project(np.array(stale)), strict=True):
                    found[sample], residuals[sample] = result
            else:
                found[worst], residuals[worst] = self._add_term(systems, worst, tol[worst]), 0.0
        zeta = np.zeros((self.size, systems.count, k), complex)
        for sample, each in enumerate(found):
            zeta[: len(each), sample] = each
        return zeta

    def hold(self, fields: Array, tol: float, row_sizes: Array) -> Array:
        """``ζ`` ``(size, k)`` of known complex ``fields`` ``(rows, k)``, with a term if need be."""
        if self._scales is None:
            self._scales = row_sizes[: self.layout.owned, None]
        return self._hold(fields, tol)

    def _project(
        self,
        systems: Systems,
        terms: list[_ProbedMatrix],
        loads: Array,
        samples: Array,
        inverse: Array,
    ) -> tuple[Array, Array]:
        """``ζ`` ``(samples, size, k)`` and the largest relative residual of each sample."""
        modes, weights = self._space.vectors, systems.weights[:, samples]
        used, zeta = np.flatnonzero(weights.any(axis=1)), np.zeros((len(samples), 0, 1))
        residuals = loads.astype(complex)
        if self.size:
            projected = np.array([terms[q].projected(modes) for q in used])
            matrices = mixed(projected.transpose(1, 2, 0), weights[used]).transpose(2, 0, 1)
            zeta = _solved(matrices, self.layout.sum(mixed(modes.T, residuals)).swapaxes(0, 1))
            fields = mixed(modes, zeta.swapaxes(0, 1))
            for q in used:
                some = slice(None) if weights[q].all() else weights[q] != 0
                residuals[:, some] -= terms[q].applied(fields[:, some]) * weights[q, some, None]
        squares = np.array(
            [self._squares(each, inverse[:, samples]) for each in (residuals, loads)]
        )
        left, whole = self.layout.sum(squares)
        ratios = np.divide(left, whole, out=np.where(left == 0, 0.0, np.inf), where=whole > 0)
        return zeta, np.sqrt(np.where(np.isnan(ratios), np.inf, ratios)).max(axis=1)

    def _squares(self, loads: Array, inverse: Array) -> Array:
        owned = self.layout.collect(loads.reshape(self.layout.size, self._probes, *loads.shape[1:]))
        return np.einsum("ipnk,in->nk", owned.real**2 + owned.imag**2, inverse)

    def _add_term(self, systems: Systems, sample: int, tol: float) -> Array:
        """Equations (3.6) and (3.7): the error is what the modes lack of the solution."""
        rows, entries = self.layout.size, self.layout.size * self.width
        flat = systems.loads.reshape(entries, systems.loads.shape[2])
        loads = systems.combined(flat, np.array([sample]))[:, 0]
        matrix, k = systems.matrix(sample), loads.shape[1]
        if not systems.weights.imag.any():  # a steady problem
            matrix, loads = matrix.real, loads.real
        solved = systems.solve(matrix, loads.reshape(rows, self.width * k))
        before, zeta = self.size, self._hold(self._probed(solved.reshape(rows, self.width, k)), tol)
        if self._is_mixed and self.size > before:
            self._add_columns(solved[self._wanted].reshape(self._columns.shape[1], k), zeta, before)
        return zeta

    def _add_columns(self, fields: Array, zeta: Array, known: int) -> None:
        """The new modes, as the combinations of ``fields`` and older modes that their mixes are."""
        sizes = np.linalg.norm(zeta, axis=0)
        scale = 1 / np.tile(np.where(sizes > 0, sizes, 1), 2)
        shares = np.hstack([zeta.real, zeta.imag]) * scale
        errors = np.vstack([fields.real.T, fields.imag.T]) * scale[:, None]
        errors -= shares[:known].T @ self._columns
        self._columns = np.vstack([self._columns, np.linalg.pinv(shares[known:].T) @ errors])

    def _hold(self, fields: Array, tol: float) -> Array:
        parts, k = np.hstack([fields.real, fields.imag]), fields.shape[1]
        sizes = np.sqrt(self._dot(parts, parts).diagonal().reshape(2, k).sum(axis=0))
        errors, before = parts / np.tile(np.where(sizes > 0, sizes, 1), 2), self.size
        # A Gram matrix resolves half the digits, so what the first pass leaves gets a second.
        largest = 0.0
        for _ in range(2):
            errors = self._space.remainder(errors)
            squares, vectors = np.linalg.eigh(self._dot(errors, errors))
            largest = max(largest, float(squares[-1]))
            keep = squares > max((NEGLIGIBLE * tol) ** 2, 1e-12 * squares[-1])
            if keep.any():
                self._space.extend(errors @ vectors[:, keep])
            if 1e-12 * squares[-1] < (NEGLIGIBLE * tol) ** 2 or keep.all():
                break
        if self.size > before:
            self.errors.append(largest**0.5)
        zeta = self._dot(self._space.vectors, parts)
        return zeta[:, :k] + 1j * zeta[:, k:]

    def _terms(self, operator: Sequence[Any]) -> list[_ProbedMatrix]:
        """A matrix that the last run had too keeps its projection."""
        terms = [
            self._known.get(id(m)) or _ProbedMatrix(m, self.layout, self._probes) for m in operator
        ]
        self._known = {id(term.source): term for term in terms}
        return terms

    def _probed(self, arrays: Array) -> Array:
        """From ``(rows, width, k)``, the flat mixes ``(rows * probes, k)``."""
        mixes = self._mixes @ arrays if self._is_mixed else arrays
        return mixes.reshape(self._tested, arrays.shape[2])

    def _dot(self, left: Array, right: Array) -> Array:
        assert self._scales is not None
        owned = len(self._scales)
        return self.layout.dot(left[:owned], self._scales * right[:owned])

    def _refreshed(self, vectors: Array) -> Array:
        layout = self.layout
        if layout.comm.size == 1:
            return vectors
        owned = vectors.reshape(layout.size, self._probes * vectors.shape[1])[: layout.owned]
        return layout.spread(owned).reshape(vectors.shape)


class _ProbedMatrix:
    """One matrix of an operator, acting on each of the ``probes`` mixes of a flat mode."""

    def __init__(self, matrix: Any, layout: Layout, probes: int) -> None:
        self.source, self._layout, self._projection = matrix, layout, np.zeros((0, 0))
        self.row_sizes = layout.spread(layout.collect(abs(matrix) @ np.ones(layout.size)))
        self._matrix = (
            matrix if probes == 1 else sparse.kron(matrix, sparse.eye_array(probes), "csr")
        )

    def projected(self, modes: Array) -> Array:
        if len(self._projection) < modes.shape[1]:
            known, dot = self._projection, self._layout.dot
            self._projection = extend_projection(known, self._matrix, modes, dot, False)
        return self._projection

    def applied(self, fields: Array) -> Array:
        """The matrix times complex ``fields`` ``(n, samples, k)``."""
        pairs = np.ascontiguousarray(fields).view(float)
        flat = pairs.reshape(len(pairs), pairs.shape[1] * pairs.shape[2])
        return np.asarray(self._matrix @ flat).view(complex).reshape(fields.shape)


def mixed(arrays: Array, weights: Array) -> Array:
    """Real ``arrays`` ``(..., terms)`` summed with complex ``weights`` ``(terms, ...)``."""
    # Viewing the weights as pairs of reals spares a complex copy of the arrays.
    pairs = np.ascontiguousarray(weights, complex).view(float)
    left, right = arrays.shape[:-1], pairs.shape[1:]
    flat = arrays.reshape(math.prod(left), len(pairs)) @ pairs.reshape(len(pairs), math.prod(right))
    return flat.reshape(left + right).view(complex)


def _solved(matrices: Array, loads: Array) -> Array:
    """Zero where the projection of an indefinite operator is singular: the residual then stays."""
    try:
        solved = np.linalg.solve(matrices, loads)
        return np.where(np.isfinite(solved), solved, 0)
    except np.linalg.LinAlgError:
        return np.zeros_like(loads)
