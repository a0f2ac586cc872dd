from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.io import XDMFFile

from dolfinx_ddvs.fields.series import CHUNK
from tests.support.known_fields import KNOWN, linear, step
from tests.support.read_back import assert_matches, read_back

SUFFIXES = [".xdmf", ".bp", ".pvd"]
TIMES = [0, 1e-7, 1 / 3, 2]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("kind", KNOWN)
def test_files_hold_the_field_at_each_time(kind, suffix, tmp_path):
    path = tmp_path / "new" / "déjà vu" / f"a field{suffix}"
    KNOWN[kind].solution().write(str(path), TIMES)
    assert_matches(read_back(path), KNOWN[kind].formulas, TIMES)


@pytest.mark.parametrize("suffix", [".bp", ".pvd"])
def test_higher_order_nodes_are_kept(suffix, tmp_path):
    path = tmp_path / f"u{suffix}"
    KNOWN["cubic"].solution(n=2).write(path, 1.0)
    ((x, _),) = read_back(path)[0].fields.values()
    assert len(x) == 7 * 7


@pytest.mark.parametrize(
    ("suffix", "degree", "at_the_jump"),
    [(".xdmf", 0, set()), (".bp", 0, {1, 3}), (".bp", 1, {1, 3}), (".pvd", 1, {1, 3})],
)
def test_jumps_are_kept(suffix, degree, at_the_jump, tmp_path):
    path = tmp_path / f"u{suffix}"
    step(degree).write(path, [0])
    x, values = read_back(path)[0].fields["u"]
    on = np.isclose(x[:, 0], 0.5)
    np.testing.assert_allclose(values[~on, 0], np.where(x[~on, 0] < 0.5, 1, 3))
    assert set(values[on, 0].round(12)) == at_the_jump


def test_xdmf_gives_a_jump_its_mean(tmp_path):
    step(1, "quadrilateral").write(tmp_path / "u.xdmf", [0])
    x, values = read_back(tmp_path / "u.xdmf")[0].fields["u"]
    np.testing.assert_allclose(values[:, 0], 2 + np.sign(x[:, 0] - 0.5))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_steady_field_replaces_an_earlier_series(suffix, tmp_path):
    path = tmp_path / f"u{suffix}"
    KNOWN["vector"].solution().write(path, TIMES)
    KNOWN["scalar"].solution(t_end=None).write(path, name="T in K")
    assert_matches(read_back(path), {"T in K": linear}, [0])


def test_dolfinx_reads_the_mesh_back(tmp_path):
    KNOWN["tetrahedra"].solution(n=2).write(tmp_path / "u.xdmf", TIMES)
    with XDMFFile(MPI.COMM_WORLD, tmp_path / "u.xdmf", "r") as file:
        assert file.read_mesh().geometry.x.shape == (27, 3)


def test_a_long_series_is_streamed(tmp_path):
    solution = KNOWN["scalar"].solution(n=1)
    times = np.linspace(0, 2, CHUNK + 3)
    solution.write(tmp_path / "u.bp", times)
    assert solution._trajectories.asked == [CHUNK, 3]
    assert_matches(read_back(tmp_path / "u.bp"), {"u": linear}, times)


@pytest.mark.parametrize(
    ("name", "times", "options", "message"),
    [
        ("u.vtk", TIMES, {}, r"\.xdmf, \.bp, \.pvd"),
        ("u", TIMES, {}, "suffix"),
        ("12:30.xdmf", TIMES, {}, "colon"),
        ("u.xdmf", [0, 1, 5], {}, "outside the window"),
        ("u.xdmf", [0, np.nan], {}, "outside the window"),
        ("u.xdmf", [0, 1, 1], {}, "must increase"),
        ("u.xdmf", [1, 0], {}, "must increase"),
        ("u.xdmf", [], {}, "empty"),
        ("u.xdmf", None, {}, "give a time"),
        ("u.xdmf", TIMES, {"name": "a/b"}, "name must be"),
    ],
)
def test_bad_arguments_touch_nothing(name, times, options, message, tmp_path):
    (tmp_path / name).write_text("earlier")
    for folder in tmp_path, tmp_path / "new":
        with pytest.raises((ValueError, TypeError), match=message):
            KNOWN["scalar"].solution().write(folder / name, times, **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_something_in_the_way_is_named(tmp_path):
    (tmp_path / "u.xdmf").mkdir()
    (tmp_path / "u.bp").write_text("earlier")
    for name, kind in ("u.xdmf", "folder"), ("u.bp", "file"):
        with pytest.raises(ValueError, match=f"A {kind} named .*{name}"):
            KNOWN["scalar"].solution().write(tmp_path / name, TIMES)
