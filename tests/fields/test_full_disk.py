"""A write that runs out of room raises OSError and leaves the earlier files as they were.

The limits bind a whole process, so each test runs this file as a script.
"""

import resource
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from tests.support.known_fields import KNOWN
from tests.support.ranks import run_on_ranks

SUFFIXES = [".xdmf", ".bp", ".pvd"]
MANY = np.linspace(0, 2, 400)


def contents(folder):
    MPI.COMM_WORLD.barrier()
    found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    MPI.COMM_WORLD.barrier()
    return found


def fails_and_keeps(folder, write, *arguments, **options):
    before = contents(folder)
    with pytest.raises(OSError, match=r"too large|No space"):
        write(*arguments, **options)
    assert contents(folder) == before


def with_small_files(folder):
    solution, usual = KNOWN["vector"].solution(n=16), resource.getrlimit(resource.RLIMIT_FSIZE)
    for suffix in SUFFIXES:
        path = folder / f"u{suffix}"
        solution.write(path, [0, 1])
        # The second limit is met some steps into the series, by the formats with one large file.
        for limit in (2_000, 400_000)[: 1 if suffix == ".pvd" else 2]:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
            fails_and_keeps(folder, solution.write, path, MANY)
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        solution.write(path, [0, 1, 2])


def on_a_small_disk(folder):
    solution, line = KNOWN["vector"].solution(n=16), KNOWN["interval"].solution()
    for suffix in SUFFIXES:
        solution.write(folder / f"u{suffix}", [0, 1])
        fails_and_keeps(folder, solution.write, folder / f"u{suffix}", MANY)
    line.plot(1.0, screenshot=folder / "u.png")
    line.animate(folder / "u.gif", [0, 1])
    line.animate(folder / "u.mp4", [0, 1])
    (folder / "ballast").write_bytes(bytes(shutil.disk_usage(folder).free))
    fails_and_keeps(folder, line.plot, 2.0, screenshot=folder / "u.png")
    for name in "u.gif", "u.mp4":
        fails_and_keeps(folder, line.animate, folder / name, [1, 2])


@pytest.mark.mpiexec
def test_a_limit_on_file_sizes_on_two_ranks(tmp_path):
    run_on_ranks(2, __name__, "with_small_files", tmp_path)


@pytest.mark.slow
def test_a_full_disk(tmp_path):
    mount = 'mount -t tmpfs -o size=1m tmpfs "$0" && exec "$@"'
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, tmp_path]
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("this system lets no user mount a small file system")
    script = [sys.executable, "-m", __name__, "on_a_small_disk", tmp_path]
    done = subprocess.run([*private, *script], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr


def test_a_folder_in_the_way_of_the_data_costs_nothing(tmp_path):
    (tmp_path / "u.h5").mkdir()
    (tmp_path / "u.h5" / "notes").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(IsADirectoryError, match=r"u\.h5"):
        KNOWN["scalar"].solution().write(tmp_path / "u.xdmf", [0])
    assert contents(tmp_path) == before


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
