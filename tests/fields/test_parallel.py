"""Files and pictures from several ranks. Each rank runs this file as a script."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import GhostMode

from tests.support.known_fields import KNOWN, halves, make_mesh, step
from tests.support.ranks import run_on_ranks

TIMES = [0.5, 2]
KINDS = ["scalar", "hdiv"]
pytestmark = [pytest.mark.mpiexec, pytest.mark.slow]
SUFFIXES = [".xdmf", ".bp", ".pvd"]


def draw(folder):
    from dolfinx_ddvs.fields.pictures import plot_subdomains

    for kind in "interval", "tetrahedra":
        KNOWN[kind].solution().plot(1.0, screenshot=folder / f"{kind}.png")
    KNOWN["scalar"].solution().animate(folder / "scalar.gif", TIMES)
    msh = make_mesh("quadrilateral", ghost_mode=GhostMode.none)
    plot_subdomains([(msh, halves(msh))], [1, 2], folder / "subdomains.png")


def main(folder):
    for suffix in SUFFIXES:
        for kind in KINDS:
            KNOWN[kind].solution().write(folder / "new" / f"{kind}{suffix}", TIMES)
        # Two cells leave one of three ranks with none.
        KNOWN["scalar"].solution(n=1).write(folder / f"tiny{suffix}", TIMES)
    KNOWN["scalar"].solution(n=1).plot(1.0, screenshot=folder / "tiny.jpg")
    step(1, "quadrilateral", ghost_mode=GhostMode.none).write(folder / "jump.xdmf", [0])
    solution = KNOWN["scalar"].solution()
    assert MPI.COMM_WORLD.allreduce(solution.to_pyvista(0).n_cells) == 32
    with pytest.raises(ValueError, match="no such map"):  # only rank 0 looks it up
        solution.plot(0.0, cmap="no such map")
    draw(folder)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_on_ranks(3, __name__, folder)
    return folder


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_hold_the_whole_field(suffix, folder):
    from tests.support.read_back import assert_matches, read_back

    for kind in KINDS:
        assert_matches(read_back(folder / "new" / f"{kind}{suffix}"), KNOWN[kind].formulas, TIMES)
    for name, nodes in ("new/scalar", 25), ("tiny", 4):
        steps = read_back(folder / f"{name}{suffix}")
        assert_matches(steps, KNOWN["scalar"].formulas, TIMES)
        assert len(np.unique((1 + steps[0].fields["u"][0]).round(9), axis=0)) == nodes


def test_the_mean_at_a_jump_does_not_depend_on_the_ranks(folder):
    from tests.support.read_back import read_back

    x, values = read_back(folder / "jump.xdmf")[0].fields["u"]
    np.testing.assert_allclose(values[:, 0], 2 + np.sign(x[:, 0] - 0.5))


def test_pictures_are_those_of_one_rank(folder, tmp_path):
    from PIL import Image

    draw(tmp_path)
    for path in tmp_path.iterdir():
        with Image.open(path) as one, Image.open(folder / path.name) as three:
            difference = np.asarray(one.convert("RGB"), dtype=int) - three.convert("RGB")
        assert np.mean(abs(difference) > 40) < 1e-3, path.name


if __name__ == "__main__":
    main(Path(sys.argv[1]))
