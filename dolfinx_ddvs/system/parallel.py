"""Vectors spread over MPI ranks, and errors that reach every rank."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg import tall


class Layout:
    """Which unknowns this rank holds: its own first, then ghosts, as in ``Function.x.array``.

    Arrays have one row for each of these and come in two kinds. *Fields* (solutions, modes) have
    equal values wherever a row is held twice. *Loads* (right-hand sides, a matrix times a field)
    are this rank's summand: the rows held twice add up. A rank's matrices hold its own cells'
    integrals only, so ``matrix @ field`` is a load with no communication, and `dot` of a field
    and a load is one sum over ranks.
    """

    def __init__(self, comm: Any, owned: int, ghosts: Array) -> None:
        """``ghosts`` holds global indices; ranks own consecutive ranges of those."""
        self.comm = comm
        self.owned = owned
        self.starts = np.concatenate([[0], np.cumsum(self.gather(owned))])
        start = self.starts[comm.rank]
        self.indices = np.concatenate([np.arange(start, start + owned), ghosts]).astype(np.int64)
        self.size = len(self.indices)
        self.global_size = int(self.starts[-1])

    @cached_property
    def _routes(self) -> tuple[Array, Array, Array, Array]:
        """Ghost rows by owner with their counts, and own rows by the rank that ghosts them."""
        owners = np.searchsorted(self.starts, self.indices[self.owned :], side="right") - 1
        ghosts = self.owned + np.argsort(owners, kind="stable")
        ghost_counts = np.bincount(owners, minlength=self.comm.size)
        asked = self.comm.alltoall(np.split(self.indices[ghosts], np.cumsum(ghost_counts)[:-1]))
        shared = np.concatenate(asked) - self.starts[self.comm.rank]
        return ghosts, ghost_counts, shared, np.array([len(rows) for rows in asked])

    def _exchange(self, rows: Array, send_counts: Array, receive_counts: Array) -> Array:
        received = np.empty((receive_counts.sum(), *rows.shape[1:]), rows.dtype)
        width = int(np.prod(rows.shape[1:]))
        self.comm.Alltoallv(
            [np.ascontiguousarray(rows), send_counts * width], [received, receive_counts * width]
        )
        return received

    def spread(self, owned: Array) -> Array:
        """The field that has the given owned rows."""
        if self.comm.size == 1:
            return owned
        ghosts, ghost_counts, shared, shared_counts = self._routes
        field = np.empty((self.size, *owned.shape[1:]), owned.dtype)
        field[: self.owned] = owned
        field[ghosts] = self._exchange(owned[shared], shared_counts, ghost_counts)
        return field

    def collect(self, load: Array, operation: np.ufunc = np.add) -> Array:
        """The owned rows of a load, with the other ranks' summands added in."""
        if self.comm.size == 1:
            return load
        ghosts, ghost_counts, shared, shared_counts = self._routes
        owned = load[: self.owned].copy()
        operation.at(owned, shared, self._exchange(load[ghosts], ghost_counts, shared_counts))
        return owned

    def sum(self, local: Array) -> Array:
        """The sum of a small array over all ranks."""
        if self.comm.size == 1:
            return local
        total = np.empty(np.shape(local), local.dtype)
        self.comm.Allreduce(np.ascontiguousarray(local), total)
        return total

    def max(self, local: float) -> float:
        return max(self.gather(float(local)))

    def gather(self, local: Any) -> list[Any]:
        """Every rank's value of a small object."""
        return [local] if self.comm.size == 1 else self.comm.allgather(local)

    def dot(self, fields: Array, loads: Array) -> Array:
        """``fields.T @ loads`` over the whole mesh."""
        return self.sum(tall.dot(fields, loads))


@contextmanager
def collective(comm: Any) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        comm.allgather((type(error), str(error)))
        raise
    for rank, failure in enumerate(comm.allgather(None)):
        if failure is not None:
            kind, message = failure
            try:
                copy = kind(f"{message} (on rank {rank})")
            except TypeError:
                copy = RuntimeError(f"{kind.__name__}: {message} (on rank {rank})")
            raise copy
