"""A second process, which keeps copies of iterative solvers and takes half of their loads.

PETSc has no threads, and holds the interpreter lock while it solves. That also rules out the
executors of ``concurrent.futures``, which send their jobs from a thread. Nothing depends on the
helper: where it gives no answer, the caller does the work.
"""

from __future__ import annotations

import logging
import os
import pickle
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

logger = logging.getLogger(__name__)

PATIENCE = 30.0
"""Seconds in which the process must have started."""
OF_A_LAUNCHER = ("PMI", "OMPI_")
"""With such variables, as ``mpirun -n 1`` sets them, the process would try to join that job."""
FIRST_TO_GO = Path("/proc/self/oom_score_adj")
"""Where memory runs out, Linux ends the process with 1000 here, and so spares the training."""

Job = Callable[[Any], Any]


class _Line:
    """A socket as a file for `pickle`. A pipe would raise SIGPIPE, on which PETSc aborts."""

    def __init__(self, end: socket.socket) -> None:
        self.end, self._reader = end, end.makefile("rb")

    def write(self, data: Any) -> None:
        self.end.sendall(pickle.PickleBuffer(data).raw(), socket.MSG_NOSIGNAL)

    def send(self, message: Any) -> None:
        pickle.dump(message, self, pickle.HIGHEST_PROTOCOL)

    def receive(self) -> Any:
        return pickle.load(self._reader)

    def close(self) -> None:
        self._reader.close()
        self.end.close()


class Helper:
    """Objects in another process, by their keys. It starts at the first, and ends at `close`."""

    def __init__(self) -> None:
        self._line: _Line | None = None
        self._resources = ExitStack()
        self._owed = False
        self._may_start = hasattr(socket, "MSG_NOSIGNAL") and bool(sys.executable)

    def make(self, key: int, maker: Callable[[], Any]) -> None:
        """Let the process keep what ``maker`` returns."""
        if self._may_start:
            with self._guarded():
                self._start()
        self._send("make", key, maker)

    def tell(self, key: int, job: Job, last: bool = False) -> None:
        """Let it do a ``job`` with an object, and forget that after the ``last``."""
        self._send("last" if last else "tell", key, job)

    def ask(self, key: int, job: Job) -> None:
        """The same for a job whose result `answer` will wait for."""
        self._send("ask", key, job)

    def answer(self) -> Any:
        """None if the job, its object or the process has failed."""
        if self._owed and self._line is not None:
            with self._guarded():
                self._owed = False
                return self._line.receive()
        return None

    def close(self) -> None:
        self._line, self._may_start = None, False
        self._resources.close()

    def _start(self) -> None:
        environment = {k: v for k, v in os.environ.items() if not k.startswith(OF_A_LAUNCHER)}
        environment |= {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        ours, theirs = socket.socketpair()
        self._may_start, self._line = False, self._resources.enter_context(closing(_Line(ours)))
        with theirs:
            # In its own session it hears no Ctrl-C. If we are killed, it ends with its input.
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=environment,
                start_new_session=True,
            )
        self._resources.enter_context(process)
        self._resources.callback(process.kill)
        ours.settimeout(PATIENCE)
        self._line.receive()
        ours.settimeout(None)

    def _send(self, kind: str, key: int, job: Any) -> None:
        self.answer()  # one that is left unread would block the process, and so this call
        if self._line is not None:
            with self._guarded():
                self._line.send((kind, key, job))
                self._owed = kind == "ask"

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """After half a message, as Ctrl-C may leave, the line is of no more use."""
        try:
            yield
        except BaseException as error:
            self.close()
            if not isinstance(error, OSError | EOFError | pickle.UnpicklingError):
                raise
            logger.info("The second process has failed (%r): going on without it.", error)


def _serve() -> None:
    import dolfinx_ddvs.fom.solver  # noqa: F401 (it starts MPI, which may fail or hang)

    with suppress(OSError):
        FIRST_TO_GO.write_text("1000")
    line = _Line(socket.socket(fileno=0))
    kept: dict[int, Any] = {}
    kind, result = "ask", None
    while True:
        if kind == "ask":
            line.send(result)
        (kind, key, job), result = line.receive(), None
        own = kept.pop(key, None)  # one whose job fails is out of step, and is not put back
        with suppress(Exception):
            if kind == "make":
                own = job()
            else:
                result = job(own)
            if kind != "last":
                kept[key] = own


if __name__ == "__main__":
    _serve()
