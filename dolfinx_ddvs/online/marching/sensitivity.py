"""Derivatives of an output with respect to all parameters, from one adjoint space.

Each parameter's sensitivity obeys ``(E s + dE x + E dlifts g)' + A s = dloads g - dA x - A dlifts
g``. A Galerkin projection on a space that holds the output's adjoint gives that output of ``s``,
whatever the right-hand side. In a stretch ``x`` and ``g`` are sums of a few functions of time, so
each adjoint mode is integrated against those once, for all parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.linalg.sparse_terms import SparseTerms
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.marching.pencil import Pencil
from dolfinx_ddvs.online.marching.solution import MarchedSolution
from dolfinx_ddvs.online.marching.spans import Span
from dolfinx_ddvs.online.marching.stretch import Demand, Projection, Stretch
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.response import respond
from dolfinx_ddvs.system.excitation import Excitation

ADJOINT_VECTORS = 600
GRADED = np.array([0, 1e-5, 1e-4, 1e-3, 6e-3, 0.03, 0.12, 0.4])
"""Shares of a panel, between which the solution is taken for a polynomial."""
EVEN_PIECES = 16
NODES = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2
EARLIEST = 1e-12
"""This share of the window stands for time 0, at which unknowns with no mass have yet to move."""


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives ``(parameters, terms)`` of each kind of coefficient, and the terms."""

    stiffness: Array
    mass: Array
    loads: Array
    lifts: Array
    initial: Array
    matrices: SparseTerms
    load_vectors: sparse.csr_array
    excitation: Excitation

    def tested(self, weights: Array, first: int, tests: Array) -> sparse.csr_array:
        """Each parameter's terms from ``first`` on, tested: ``(parameters * m, size)``."""
        matrices, count = self.matrices, tests.shape[1]
        terms = matrices.values[:, first : first + weights.shape[1]]
        entries = sparse.coo_array(terms @ sparse.csc_array(weights.T))
        keys = entries.col.astype(np.int64) * matrices.size + matrices.indices[entries.row]
        distinct, places = np.unique(keys, return_inverse=True)
        shape = len(distinct), matrices.size
        values = (
            sparse.csr_array((entries.data, (places, matrices.rows[entries.row])), shape) @ tests
        )
        owners, columns = np.divmod(distinct, matrices.size)
        rows = (owners[:, None] * count + np.arange(count)).ravel()
        shape = len(weights) * count, matrices.size
        return sparse.csr_array((values.ravel(), (rows, columns.repeat(count))), shape)


class _Forcing:
    """The right-hand side and the momentum of all sensitivities, on ``tests`` ``(size, m)``."""

    def __init__(self, slopes: Slopes, pencil: Pencil, tests: Array) -> None:
        self._slopes, self._shape = slopes, (len(slopes.loads), tests.shape[1], -1)
        self._stiffness = slopes.tested(slopes.stiffness, 0, tests)
        self._mass = slopes.tested(slopes.mass, slopes.stiffness.shape[1], tests)
        self._loads, lifted = slopes.load_vectors.T @ tests, slopes.lifts.shape[1]
        self._held = (pencil.stiffness.T @ tests)[:lifted]
        self._carried, started = np.split((pencil.inertia.T @ tests)[: pencil.fixed], [lifted])
        self._start = (self._mass @ pencil.initial).reshape(self._shape[:2])
        self._start += slopes.initial @ started

    def __call__(self, states: Array, signals: Array) -> tuple[Array, Array]:
        """Both ``(parameters, m, functions)``, for the functions' ``states`` and ``signals``.

        The first function is 1, and the momentum is counted from that at time 0.
        """
        slopes, excitation = self._slopes, self._slopes.excitation

        def summed(weights: Array, vectors: Array, own: Array) -> Array:
            products = vectors[:, :, None] * signals[own, None]
            flat = products.reshape(len(own), self._shape[1] * signals.shape[1])
            return (sparse.csr_array(weights) @ flat).reshape(self._shape)

        force = summed(slopes.loads, self._loads, excitation.load_signals)
        force -= summed(slopes.lifts, self._held, excitation.lift_signals)
        force -= (self._stiffness @ states).reshape(self._shape)
        momentum = summed(slopes.lifts, self._carried, excitation.lift_signals)
        momentum += (self._mass @ states).reshape(self._shape)
        momentum[:, :, 0] -= self._start
        return force, momentum


def derivatives(
    solution: MarchedSolution,
    slopes: Slopes,
    spectrum: Stability,
    demand: Demand | None,
    functionals: Array,
    times: Array,
) -> Array:
    """Shape ``(parameters, functionals, times)``. A steady problem has no ``demand``."""
    pencil, adjoint = solution.pencil, solution.pencil.adjoint()
    excitation, lifted = slopes.excitation, slopes.lifts.shape[1]
    signals, found = solution.drive.values(times)[0], []
    for functional in functionals:
        load = functional * (np.arange(pencil.size) >= pencil.fixed)
        values = (slopes.lifts * functional[:lifted]) @ signals[excitation.lift_signals]
        if demand is None:
            forcing = _Forcing(slopes, pencil, adjoint.solver(0.0)(load[:, None]))
            values += forcing(solution.coordinates(times)[0], signals)[0][:, 0]
        elif load.any():
            stretch = _adjoint(adjoint, spectrum, demand, load)
            later = np.maximum(times, EARLIEST * demand.window)
            values += _convolved(solution, slopes, spectrum, stretch.vectors, load, later)
        if demand is not None and not load[pencil.massless].any():
            values[:, times == 0] = (slopes.initial @ functional[lifted : pencil.fixed])[:, None]
        found.append(values)
    return np.stack(found, axis=1)


def _adjoint(adjoint: Pencil, spectrum: Stability, demand: Demand, load: Array) -> Stretch:
    """The response to a step of ``load``.

    The same load is given as a direction too, so that the space holds its instant response.
    """
    functions = Piecewise(np.array([[0.0, demand.window]]), np.array([[[[1.0], [0.0]]]]))
    one = sparse.csr_array(load[:, None])
    own = replace(adjoint, loads=one, lifts=0 * one)
    span = Span(0.0, functions, np.ones((1, 2)))
    found = Projection(own, spectrum, span, 0 * load, load, 0 * load).converged(
        demand, ADJOINT_VECTORS // 2
    )
    if found is None:
        raise ToleranceError(
            "This output's derivatives do not converge, as behind a very long stream with little "
            "mixing. Take differences of model.solve."
        )
    return found


def _convolved(
    solution: MarchedSolution,
    slopes: Slopes,
    spectrum: Stability,
    tests: Array,
    functional: Array,
    times: Array,
) -> Array:
    pencil = solution.pencil
    small = ((tests.T @ (each @ tests))[None] for each in (pencil.stiffness, pencil.inertia))
    eigen, forcing = spectrum.diagonalise(*small), _Forcing(slopes, pencil, tests)
    rates, left, residues = eigen.rates[0], eigen.left[0], functional @ tests @ eigen.right[0]
    inertial = left if eigen.inertial is None else left * eigen.inertial[0, :, None]
    modes, values = (
        np.zeros((len(slopes.loads), len(rates))),
        np.zeros((len(slopes.loads), len(times))),
    )
    for stretch in solution.stretches():
        span, count = stretch.span, stretch.span.mixing.shape[1]
        if span.start > times.max():
            break
        # A time on an edge belongs to the later stretch, which comes last.
        own = np.flatnonzero((times >= span.start) & (times <= span.start + 1.001 * span.length))
        since = np.minimum(np.append(times[own] - span.start, np.inf), span.length)

        def functions(at: Array, stretch: Stretch = stretch) -> Array:
            return np.vstack([stretch.span.values(at)[0], stretch.small.coordinates(at)[0]])

        states = np.column_stack(
            [stretch.base, np.zeros((pencil.size, count - 1)), stretch.vectors]
        )
        force, momentum = forcing(
            states, np.pad(span.mixing, [(0, 0), (0, states.shape[1] - count)])
        )
        momentum = inertial @ momentum
        force = left @ force + rates[:, None] * momentum
        responses = respond(
            _fitted(functions, span), rates[None], np.ones((1, len(rates), 1)), None, since
        )
        moved = force.swapaxes(0, 1) @ responses.swapaxes(0, 1)
        moved += (modes.T[:, :, None]) * np.exp(-np.outer(rates, since))[:, None]
        total = np.tensordot(residues, moved, 1) - (residues @ momentum) @ functions(since)
        values[:, own], modes = total[:, :-1].real, moved[:, :, -1].T
    return values


def _fitted(functions: Callable[[Array], Array], span: Span) -> Piecewise:
    """Each function as a sample, in polynomials on panels that are graded after each edge."""
    graded = span.edges[:-1, None] + np.outer(np.diff(span.edges), GRADED)
    edges = np.union1d(graded, np.linspace(0, span.length, EVEN_PIECES + 1))
    values = functions((edges[:-1, None] + np.outer(np.diff(edges), NODES)).ravel())
    inverse = np.linalg.inv(np.vander(NODES, increasing=True))
    coefficients = values.reshape(len(values), -1, 1, len(NODES)) @ inverse.T
    return Piecewise(np.broadcast_to(edges, (len(values), len(edges))), coefficients)
