"""Running a module on several ranks, so that a failure on one ends the job and fails the test."""

import os
import runpy
import subprocess
import sys
import traceback


def run_on_ranks(ranks, module, *arguments, timeout=300):
    """The standard output of ``python -m module *arguments``.

    After ``timeout`` seconds mpiexec itself ends a deadlock, and leaves no rank behind.
    """
    command = ["mpiexec", "-n", ranks, sys.executable, "-m", __name__, module, *arguments]
    environment = os.environ | {"MPIEXEC_TIMEOUT": str(timeout)}
    done = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        env=environment,
        timeout=timeout + 30,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


if __name__ == "__main__":
    # python -m mpi4py would abort only at exit, after PETSc has waited there for the other ranks.
    del sys.argv[0]
    try:
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    except BaseException as error:
        if isinstance(error, SystemExit) and not error.code:
            raise
        traceback.print_exc()
        sys.stdout.flush()
        os._exit(1)  # mpiexec then ends the others. MPI_Abort may cut the traceback short.
