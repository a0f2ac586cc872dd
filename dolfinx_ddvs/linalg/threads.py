"""Who gets the cores: our batches, or the thread pool of BLAS.

NumPy releases the interpreter lock, so threads are enough to run batches side by side.
"""

from __future__ import annotations

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import copy_context
from functools import lru_cache
from typing import Any, TypeVar

FEWEST_JOBS = 4
"""Fewer batches than this do not repay starting threads."""
LARGE = 50_000
"""From this many rows on a rank, full-order work can keep a second core busy."""

Result = TypeVar("Result")


def worker_count() -> int:
    """``OMP_NUM_THREADS`` if that is set, one under MPI, and otherwise every usable core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    if asked.isdigit():
        return max(1, min(int(asked), cores or 1))
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        return 1
    return cores or 1


@lru_cache(maxsize=1)
def _libraries(imported: int) -> Any:
    """The loaded BLAS libraries. Finding them takes milliseconds, and only an import adds one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """One thread for BLAS while some block asks for that, and none asks for the pool.

    The setting belongs to the process. Blocks in different threads end in any order, so that
    none may restore what it found: they are counted, and the last one restores the user's setting.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()  # collecting garbage may close an abandoned `in_order`
        self._blocks = {"one thread": 0, "pool": 0}
        self._limiter: Any = None

    @contextmanager
    def block(self, wish: str) -> Iterator[None]:
        try:
            self._count(wish, 1)
            yield
        finally:
            self._count(wish, -1)

    def _count(self, wish: str, change: int) -> None:
        with self._lock:
            self._blocks[wish] += change
            limited = self._blocks["one thread"] and not self._blocks["pool"]
            if limited and self._limiter is None:
                self._limiter = _libraries(len(sys.modules)).limit(limits=1)
            elif not limited and self._limiter is not None:
                limiter, self._limiter = self._limiter, None
                limiter.restore_original_limits()


_LIMIT = _BlasLimit()


def one_blas_thread() -> AbstractContextManager[None]:
    """A block of small dense work, in which a pool would wait for its slowest thread at each call.

    Blocks may nest, and may overlap in several threads.
    """
    return _LIMIT.block("one thread")


def blas_pool(rows: int) -> AbstractContextManager[None]:
    """A block of dense work. Many ``rows`` get the user's setting inside `one_blas_thread`."""
    return _LIMIT.block("pool") if rows >= LARGE else nullcontext()


def in_order(job: Callable[[int], Result], count: int) -> Iterator[Result]:
    """``job(0)``, ``job(1)``, ..., with only a few results in memory at a time."""
    workers = worker_count() if count >= FEWEST_JOBS else 1
    if workers == 1:
        yield from map(job, range(count))
        return
    # The matrices are too small for threads inside BLAS, which would only compete with ours.
    with one_blas_thread(), ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Result]] = deque()
        for index in range(count):
            pending.append(pool.submit(copy_context().run, job, index))  # with any np.errstate
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
