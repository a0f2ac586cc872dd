"""A Gaussian random field, as a Karhunen-Loeve expansion in standard normal Parameters.

The covariance is approximated through a few of the mesh's nodes, by Nyström's method. Those are
picked by a pivoted Cholesky factorization, and no matrix is larger than their number squared.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from numbers import Integral
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from scipy import linalg, spatial, stats

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.symbols import Parameter, real_number
from dolfinx_ddvs.symbolic.tables import real_array

KERNELS = {"gaussian": lambda r: np.exp(-(r**2) / 2), "exponential": lambda r: np.exp(-r)}
CANDIDATES, MOST_PIVOTS, MOST_TERMS = 3000, 2000, 500
"""The nodes among which the pivots are chosen, and limits. The terms need several pivots each."""
NEGLIGIBLE = 1e-12
"""A variance below this is rounding."""
ALIKE = 1e-6
"""Eigenvalues that differ by a smaller share are one, and leave their modes to be fixed."""
NODES_AT_ONCE = 2048

Kernel = Callable[[Array], Array]


class RandomField(ufl.classes.Variable):
    """A UFL expression: a Gaussian field with zero mean and unit variance, cut to some terms.

    Args:
        mesh: The mesh. The modes are piecewise linear on it.
        name: Its standard normal parameters are ``f"{name}{j}"``, from 0.
        length: The correlation length: a number, or one for each direction.
        terms: The number of Karhunen-Loeve terms.
        kernel: ``"gaussian"``, ``"exponential"``, or a function of an array of ``r / length``.
    """

    _space: fem.FunctionSpace
    _name: str
    _modes: Array

    def __init__(
        self, mesh: Mesh, name: str, length: Any, terms: int, *, kernel: str | Kernel = "gaussian"
    ) -> None:
        if not isinstance(mesh, Mesh) or not isinstance(name, str):
            raise TypeError("RandomField takes the mesh first, and then a name.")
        if (
            isinstance(terms, bool)
            or not isinstance(terms, Integral)
            or not 1 <= terms <= MOST_TERMS
        ):
            raise ValueError(f"A RandomField has 1 to {MOST_TERMS} terms, not {terms!r}.")
        lengths = real_array(length, "The length", "a number, or one for each direction")
        if lengths.shape not in ((), (mesh.geometry.dim,)) or not (lengths > 0).all():
            raise ValueError(
                f"The length must be one or {mesh.geometry.dim} positive numbers, not {length!r}."
            )
        space, own = fem.functionspace(mesh, ("Lagrange", 1)), _read_kernel(kernel)
        x = space.tabulate_dof_coordinates()[:, : mesh.geometry.dim] / lengths
        self._space, self._name = space, name
        self._modes, captured = _modes(mesh.comm, x, _volumes(space), own, int(terms))
        self.captured: float = captured
        """The share of the variance that the terms hold."""
        normal, total = stats.norm(), []
        for index, column in enumerate(self._modes.T):
            mode = fem.Function(space, name=f"{name}_mode{index}")
            mode.x.array[:] = column
            total.append(Parameter(mesh, f"{name}{index}", distribution=normal) * mode)
        super().__init__(sum(total))

    def __str__(self) -> str:
        return self._name

    def function(self, values: Mapping[str, Any]) -> fem.Function:
        """One realisation. Other values than those of its parameters are passed over."""
        names = [f"{self._name}{index}" for index in range(self._modes.shape[1])]
        if missing := [name for name in names if name not in values]:
            raise ValueError(f"Got no values for the field's parameters {missing}.")
        function = fem.Function(self._space, name=self._name)
        function.x.array[:] = self._modes @ [
            real_number(values[x], f"Parameter {x!r}") for x in names
        ]
        return function


def _read_kernel(kernel: Any) -> Kernel:
    own = KERNELS.get(kernel) if isinstance(kernel, str) else kernel
    if not callable(own):
        raise ValueError(f"kernel must be one of {list(KERNELS)} or a function, not {kernel!r}.")
    values = np.asarray(own(distances := np.linspace(0, 8, 200)), float)
    if values.shape != distances.shape or not abs(values[0] - 1) < 1e-9:
        raise ValueError(
            "A kernel must map an array of r / length to one of correlations, with 1 at 0."
        )
    if not np.isfinite(values).all() or np.linalg.eigvalsh(linalg.toeplitz(values))[0] < -1e-6:
        raise ValueError("This kernel is not positive definite, so it is no covariance.")
    return own


def _volumes(space: fem.FunctionSpace) -> Array:
    """Each node's share of the mesh, which is 0 for a ghost."""
    volumes = fem.assemble_vector(fem.form(ufl.TestFunction(space) * ufl.dx, dtype=np.float64))
    volumes.scatter_reverse(la.InsertMode.add)
    volumes.array[space.dofmap.index_map.size_local :] = 0
    return volumes.array.copy()


def _modes(comm: Any, x: Array, volumes: Array, kernel: Kernel, terms: int) -> tuple[Array, float]:
    """The modes ``(nodes, terms)`` times their eigenvalues' roots, and the variance's share."""
    nodes = np.unique(np.vstack(comm.allgather(x[volumes > 0])).round(9), axis=0)
    nodes = np.random.default_rng(0).permutation(nodes)[:CANDIDATES]
    factor, order, rank, _ = linalg.lapack.dpstrf(
        kernel(spatial.distance.cdist(nodes, nodes)), NEGLIGIBLE, 1
    )
    rank = min(rank, MOST_PIVOTS)
    pivots, root = comm.bcast((nodes[order[:rank] - 1], np.tril(factor[:rank, :rank])))

    def covariances() -> Iterator[tuple[slice, Array]]:
        for some in (slice(at, at + NODES_AT_ONCE) for at in range(0, len(x), NODES_AT_ONCE)):
            yield some, kernel(spatial.distance.cdist(pivots, x[some]))

    gram = np.zeros(root.shape)
    for some, block in covariances():
        features = linalg.solve_triangular(root, block * np.sqrt(volumes[some]), lower=True)
        gram += features @ features.T
    size, volume = len(gram), comm.allreduce(volumes.sum())
    values, vectors = comm.bcast(
        linalg.eigh(comm.allreduce(gram), subset_by_index=(max(size - terms - 4, 0), size - 1))
    )
    values, vectors = values[::-1], vectors[:, ::-1]
    if (count := int((values > NEGLIGIBLE * volume).sum())) < terms:
        raise ValueError(
            f"On this mesh the field has only {count} terms that are not 0, not {terms}."
        )
    weights, modes = linalg.solve_triangular(root.T, vectors), np.empty((len(x), len(values)))
    for some, block in covariances():
        modes[some] = block.T @ weights
    return _fixed(comm, x, volumes, modes, values)[:, :terms], float(values[:terms].sum() / volume)


def _fixed(comm: Any, x: Array, volumes: Array, modes: Array, values: Array) -> Array:
    """With signs, and mixes of equal eigenvalues, that rounding and the ranks do not change."""
    random = np.random.default_rng(0)
    waves = np.sin(x @ random.normal(size=(x.shape[1], len(values))) + random.random(len(values)))
    products = comm.allreduce(modes.T @ (volumes[:, None] * waves))
    for own in np.split(
        np.arange(len(values)), 1 + np.flatnonzero(values[1:] < (1 - ALIKE) * values[:-1])
    ):
        mix, triangle = np.linalg.qr(products[own, : len(own)])
        modes[:, own] = modes[:, own] @ (mix * np.where(triangle.diagonal() < 0, -1, 1))
    return modes
