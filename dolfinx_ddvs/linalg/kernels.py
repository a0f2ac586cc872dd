"""Cholesky factorizations and their solves as compiled loops. Import this through `compiled`.

A *panel* ``(pivots, width)`` holds some columns of a factor ``L`` as its rows, from the diagonal
on. LAPACK reads it as the lower trapezoid ``(width, pivots)``.
"""

from __future__ import annotations

import numpy as np
from llvmlite.binding import add_symbol
from numba import njit, types
from numba.extending import get_cython_function_address

from dolfinx_ddvs.arrays import Array

_compile = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


def _routine(library: str, name: str, arguments: int) -> types.ExternalFunction:
    """SciPy's routine under a symbol of ours: code that held its address could not be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    add_symbol(f"ddvs_{name}", address)
    return types.ExternalFunction(f"ddvs_{name}", types.void(*[types.uintp] * arguments))


_potrf = _routine("lapack", "dpotrf", 5)
_trsm, _trmm = _routine("blas", "dtrsm", 11), _routine("blas", "dtrmm", 11)
_syrk, _gemm = _routine("blas", "dsyrk", 10), _routine("blas", "dgemm", 13)
_LETTERS, _SCALARS = np.frombuffer(b"LRTN", np.uint8).copy(), np.array([1.0, 0.0, -1.0])
_ONE, _TWO, _THREE, _FOUR = np.arange(1, 5, dtype=np.uint64)


@_compile
def _factor(panel: Array, complement: Array, sizes: Array) -> bool:
    """Factor a panel in place, and put the border's ``L L^T`` in the flat ``complement``.

    ``sizes`` holds four integers for LAPACK. They have 64 bits, and on a little-endian machine
    serve a build with 32 as well.
    """
    pivots, width = panel.shape
    sizes[0], sizes[1], sizes[2], sizes[3] = pivots, width, width - pivots, 0
    own, start = panel.ctypes.data, sizes.ctypes.data
    word, below = np.uintp(8), own + np.uintp(8 * pivots)
    count, stride, border, failed = start, start + word, start + word + word, start + np.uintp(24)
    lower, one = _LETTERS.ctypes.data, _SCALARS.ctypes.data
    right, turned, plain = lower + np.uintp(1), lower + np.uintp(2), lower + np.uintp(3)
    _potrf(lower, count, own, stride, failed)
    if sizes[3] or not np.isfinite(panel[pivots - 1, pivots - 1]):
        return False
    if width > pivots:
        _trsm(right, lower, turned, plain, border, count, one, own, stride, below, stride)
        result = complement.ctypes.data
        _syrk(lower, plain, border, count, one, below, stride, one + word, result, border)
    return True


@_compile
def _forward(panel: Array, x: Array) -> None:
    """Eliminate the pivots from ``x`` ``(width,)``, four at a time to save loads and stores.

    Indices are unsigned, since the test for negative ones would double the time. The divisions
    do not wait for ``x``.
    """
    pivots, width = np.uint64(panel.shape[0]), np.uint64(panel.shape[1])
    for a in range(pivots % _FOUR):
        p = x[a] = x[a] * (1 / panel[a, a])
        for j in range(a + _ONE, width):
            x[j] -= p * panel[a, j]
    for a in range(pivots % _FOUR, pivots, _FOUR):
        b, c, d = a + _ONE, a + _TWO, a + _THREE
        p = x[a] * (1 / panel[a, a])
        q = (x[b] - p * panel[a, b]) * (1 / panel[b, b])
        r = (x[c] - p * panel[a, c] - q * panel[b, c]) * (1 / panel[c, c])
        s = (x[d] - p * panel[a, d] - q * panel[b, d] - r * panel[c, d]) * (1 / panel[d, d])
        x[a], x[b], x[c], x[d] = p, q, r, s
        for j in range(a + _FOUR, width):
            x[j] -= p * panel[a, j] + q * panel[b, j] + r * panel[c, j] + s * panel[d, j]


@_compile
def _backward(panel: Array, x: Array) -> None:
    """Solve for the pivots in ``x``, whose border is known."""
    end, width = np.uint64(panel.shape[0]), np.uint64(panel.shape[1])
    while end >= _FOUR:
        a, b, c, d = end - _FOUR, end - _THREE, end - _TWO, end - _ONE
        p = q = r = s = 0.0
        for j in range(end, width):
            p += panel[a, j] * x[j]
            q += panel[b, j] * x[j]
            r += panel[c, j] * x[j]
            s += panel[d, j] * x[j]
        s = (x[d] - s) * (1 / panel[d, d])
        r = (x[c] - r - s * panel[c, d]) * (1 / panel[c, c])
        q = (x[b] - q - s * panel[b, d] - r * panel[b, c]) * (1 / panel[b, b])
        p = (x[a] - p - s * panel[a, d] - r * panel[a, c] - q * panel[a, b]) * (1 / panel[a, a])
        x[a], x[b], x[c], x[d] = p, q, r, s
        end = a
    while end:
        a, p = end - _ONE, 0.0
        for j in range(end, width):
            p += panel[a, j] * x[j]
        x[a] = (x[a] - p) * (1 / panel[a, a])
        end = a


@_compile
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@_compile
def factor_supernodes(
    plan: tuple[Array, ...], indptr: Array, indices: Array, entries: Array, panels: Array
) -> bool:
    """Add a symmetric CSR matrix to the zeros ``panels``, and factor it. See `Supernodes`."""
    order, places, firsts, starts, offsets, owners, rows = plan
    widest = 0
    for node in range(len(firsts) - 1):
        widest = max(widest, starts[node + 1] - starts[node] - firsts[node + 1] + firsts[node])
    complement, sizes = np.empty(widest**2), np.zeros(4, np.int64)
    position, where = np.empty(len(order), np.int64), np.empty(widest, np.uint64)
    for node in range(len(firsts) - 1):
        own, pivots = rows[starts[node] : starts[node + 1]], firsts[node + 1] - firsts[node]
        panel = panels[offsets[node] : offsets[node + 1]].reshape(pivots, len(own))
        for j in range(len(own)):
            position[own[j]] = j
        for i in range(pivots):
            unknown = order[own[i]]
            for entry in range(indptr[unknown], indptr[unknown + 1]):
                place = places[indices[entry]]
                if place >= own[i]:
                    panel[i, position[place]] += entries[entry]
        if not _factor(panel, complement, sizes):
            return False
        border, later, width = own[pivots:], -1, 0
        for i in range(len(border)):
            if owners[border[i]] != later:
                later = owners[border[i]]
                theirs, j = rows[starts[later] : starts[later + 1]], 0
                width = len(theirs)
                for k in range(i, len(border)):
                    while theirs[j] != border[k]:
                        j += 1
                    where[k] = j
            target = panels[offsets[later] + (border[i] - firsts[later]) * width :]
            source, slots = complement[i * len(border) + i : (i + 1) * len(border)], where[i:]
            for k in range(len(source)):
                target[slots[k]] -= source[k]
    return True


@_compile
def solve_supernodes(plan: tuple[Array, ...], panels: Array, work: Array) -> None:
    """Solve in place for the rows of ``work`` ``(k, unknowns)``, in the order of elimination."""
    _, _, firsts, starts, offsets, _, rows = plan
    count, x = len(firsts) - 1, np.empty(work.shape[1])
    for visit in range(2 * count):
        node = visit if visit < count else 2 * count - 1 - visit
        own, pivots = rows[starts[node] : starts[node + 1]], firsts[node + 1] - firsts[node]
        panel = panels[offsets[node] : offsets[node + 1]].reshape(pivots, len(own))
        for column in range(len(work)):
            for j in range(len(own)):
                x[j] = work[column, own[j]]
            if visit < count:
                _forward(panel, x)
            else:
                _backward(panel, x)
            for j in range(len(own) if visit < count else pivots):
                work[column, own[j]] = x[j]


@_compile
def solve_supernodes_at_once(plan: tuple[Array, ...], panels: Array, work: Array) -> None:
    """The same for the columns of ``work`` ``(unknowns, k)``, by matrix products."""
    _, _, firsts, starts, offsets, _, rows = plan
    count, block, sizes = len(firsts) - 1, np.empty_like(work), np.empty(4, np.int64)
    word, lower, one = np.uintp(8), _LETTERS.ctypes.data, _SCALARS.ctypes.data
    right, turned, plain = lower + np.uintp(1), lower + np.uintp(2), lower + np.uintp(3)
    minus, k, outer = one + word + word, sizes.ctypes.data, block.ctypes.data
    pivots, border, stride = k + word, k + word + word, k + np.uintp(24)
    for visit in range(2 * count):
        node = visit if visit < count else 2 * count - 1 - visit
        own = firsts[node + 1] - firsts[node]
        rest = rows[starts[node] + own : starts[node + 1]]
        sizes[0], sizes[1], sizes[2], sizes[3] = work.shape[1], own, len(rest), own + len(rest)
        root, inner = panels[offsets[node] :].ctypes.data, work[firsts[node] :].ctypes.data
        below = root + np.uintp(8 * own)
        for j in range(len(rest)):
            for column in range(work.shape[1]):
                block[j, column] = work[rest[j], column]
        if visit < count:
            _trsm(right, lower, turned, plain, k, pivots, one, root, stride, inner, k)
            _gemm(plain, turned, k, border, pivots, minus, inner, k, below, stride, one, outer, k)
            for j in range(len(rest)):
                for column in range(work.shape[1]):
                    work[rest[j], column] = block[j, column]
        else:
            _gemm(plain, plain, k, pivots, border, minus, outer, k, below, stride, one, inner, k)
            _trsm(right, lower, plain, plain, k, pivots, one, root, stride, inner, k)


@_compile
def project_on_krylov(
    terms: Array,
    weights: Array,
    loads: Array,
    shifts: Array,
    dependent: float,
    rows: Array,
    projected: Array,
) -> bool:
    """`dense_krylov` with unit mass into ``rows``, and the stiffness on those into ``projected``.

    ``terms`` holds upper triangles, row by row, and ``loads`` is ``(samples, columns, n)``. A
    sample's matrix stays in the cache from its sum to its projection.
    """
    samples, most, size = rows.shape
    columns, chains = loads.shape[1], loads.shape[1] * len(shifts)
    factors, total = np.empty((len(shifts), size, size)), np.empty(terms.shape[1])
    turned, shares, sizes = np.empty((most, size)), np.empty(most), np.zeros(4, np.int64)
    for sample in range(samples):
        np.dot(weights[sample], terms, total)
        for index in range(len(shifts)):
            start = 0
            for i in range(size):
                source, target = total[start : start + size - i], factors[index, i, i:]
                for j in range(len(source)):
                    target[j] = source[j]
                target[0] += shifts[index]
                start += size - i
            if not _factor(factors[index], total, sizes):
                return False
        basis = rows[sample]
        for count in range(most):
            x, factor = basis[count], factors[count % chains // columns]
            load = loads[sample, count % columns] if count < chains else basis[count - chains]
            for j in range(size):
                x[j] = load[j]
            _forward(factor, x)
            _backward(factor, x)
            before = _dot(x, x)
            if not _orthogonalise(basis[:count], x, shares) > dependent**2 * before:
                for j in range(size):
                    x[j] = np.cos((count + 1) * float(j * j))
            scale = 1 / np.sqrt(_orthogonalise(basis[:count], x, shares))
            for j in range(size):
                x[j] *= scale
                turned[count, j] = x[j]
        _times_root(factors[0], turned, sizes)
        for i in range(most):
            for j in range(i + 1):
                projected[sample, i, j] = projected[sample, j, i] = _dot(turned[i], turned[j])
            projected[sample, i, i] -= shifts[0]
    return True


@_compile
def _orthogonalise(known: Array, x: Array, shares: Array) -> float:
    """One pass of classical Gram-Schmidt, which returns the square that is left."""
    for i in range(len(known)):
        shares[i] = _dot(known[i], x)
    for i in range(len(known)):
        row, share = known[i], shares[i]
        for j in range(len(x)):
            x[j] -= share * row[j]
    return _dot(x, x)


@_compile
def _times_root(factor: Array, rows: Array, sizes: Array) -> None:
    """Multiply each of ``rows`` by ``L^T``."""
    sizes[0], sizes[1] = rows.shape[1], rows.shape[0]
    size, count = sizes.ctypes.data, sizes.ctypes.data + np.uintp(8)
    lower, one = _LETTERS.ctypes.data, _SCALARS.ctypes.data
    turned, plain = lower + np.uintp(2), lower + np.uintp(3)
    root, vectors = factor.ctypes.data, rows.ctypes.data
    _trmm(lower, lower, turned, plain, size, count, one, root, size, vectors, size)
