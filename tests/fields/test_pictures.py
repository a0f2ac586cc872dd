import ctypes
import sys
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import imageio.v2 as imageio
import matplotlib.pyplot as plt
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from matplotlib import colormaps
from matplotlib.colors import rgb_to_hsv
from PIL import Image, ImageSequence

import dolfinx_ddvs as ddvs
from dolfinx_ddvs.fields import grids, pictures, scenes
from dolfinx_ddvs.fields.convergence import plot_convergence
from dolfinx_ddvs.fields.style import (
    PANEL_PIXELS,
    Style,
    colour_limits,
    round_ticks,
    subdomain_colours,
    tick_format,
)
from dolfinx_ddvs.online.reduced import Curve, Training
from tests.support.known_fields import KNOWN, halves, linear, make_mesh, solution_of, step


def share(image, level, slack=12):
    """The part of the picture left of the colour bar that has this level's colour."""
    pixels = np.asarray(image, dtype=float)[:, : int(0.78 * PANEL_PIXELS[0]), :3]
    colour = 255 * np.array(colormaps["viridis"](float(level))[:3])
    return np.mean(np.linalg.norm(pixels - colour, axis=-1) < slack)


def frames_of(solution, times, **style):
    return pictures.Frames(solution._fields, solution._series(times), Style(**style), {})


@pytest.fixture(autouse=True)
def no_display(monkeypatch):
    for name in "DISPLAY", "WAYLAND_DISPLAY":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(pyvista, "OFF_SCREEN", True)


@pytest.mark.parametrize("kind", KNOWN)
def test_the_grid_holds_the_field(kind):
    grid = KNOWN[kind].solution().to_pyvista(0.5)
    for name, formula in KNOWN[kind].formulas.items():
        expected = 1.5 * np.atleast_2d(formula(np.asarray(grid.points).T)).T
        values = grid.point_data[name].reshape(grid.n_points, -1)
        np.testing.assert_allclose(values[:, : expected.shape[1]], expected, atol=1e-12)
    np.testing.assert_array_equal(grid["subdomain"], grid.cell_centers().points[:, 0] > 0.5)


def test_a_vector_can_warp_its_grid():
    grid = KNOWN["vector"].solution().to_pyvista(0)
    np.testing.assert_allclose(grid.warp_by_vector("u").points, grid.points + grid["u"])


def test_curved_cells_stay_curved():
    nodes = [[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]]
    geometry = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    msh = mesh.create_mesh(MPI.COMM_WORLD, np.arange(6)[None], geometry, np.array(nodes))
    points = solution_of(fem.Function(fem.functionspace(msh, ("P", 1)))).to_pyvista(0).points
    assert np.isclose(points, [0.7, 0.7, 0]).all(axis=1).any()


@pytest.mark.parametrize("kind", ["interval", "cubic", "mixed", "hexahedra"])
def test_a_screenshot_shows_the_whole_range(kind, tmp_path, capfd):
    path = tmp_path / "new" / "u.png"
    image = KNOWN[kind].solution().plot(1.0, screenshot=path)
    np.testing.assert_array_equal(Image.open(path), image)
    assert image.width == PANEL_PIXELS[0] * len(KNOWN[kind].members)
    assert share(image, 0.3, slack=25) > 0 and share(image, 0.6, slack=25) > 0
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("size", [1e-6, 1, 1e5])
def test_a_jump_is_drawn_sharp_and_in_place_at_any_scale(size):
    solution = step(1)
    solution.at(0.0).function_space.mesh.geometry.x[:] *= size
    left, right = np.split(np.asarray(solution.plot(0.0)), [360], axis=1)
    assert share(left, 0) > 0.5 > 0.01 > share(left, 1)
    assert share(right, 1) > 0.4 > 0.01 > share(right, 0)


@pytest.mark.parametrize("size", [1e-6, 1])
@pytest.mark.parametrize(
    ("cell", "length"), [("triangle", 6), ("quadrilateral", 6), ("tetrahedron", 20)]
)
def test_outlines_follow_the_subdomains_and_not_the_cells(cell, length, size):
    msh = make_mesh(cell)
    parts = halves(msh)
    msh.geometry.x[:] *= size
    surfaces = [scenes.surface_of(part) for part in scenes._parts(grids.whole_mesh(msh, parts))]
    lengths = scenes.outlines_of(surfaces).compute_cell_sizes()["Length"]
    assert lengths.sum() == pytest.approx(length * size, rel=1e-5)


def test_a_solid_is_cut_only_when_its_surface_hides_the_field():
    f = fem.Function(fem.functionspace(make_mesh("tetrahedron"), ("DG", 1)))
    f.interpolate(lambda x: np.sin(np.pi * x).prod(axis=0))
    bump = solution_of(f)
    assert share(bump.plot(0.0), 0.5, slack=30) > 0.002
    assert share(bump.plot(0.0, cut=False), 0.5, slack=30) == 0
    plain = KNOWN["tetrahedra"].solution()
    np.testing.assert_array_equal(plain.plot(0.0), plain.plot(0.0, cut=False))


def test_the_cut_goes_through_a_buried_hot_spot():
    """The surface shows most of the range, and the spot is far from the middle."""
    f = fem.Function(fem.functionspace(make_mesh("hexahedron", 8), ("P", 1)))
    spot = np.array([0.25, 0.125, 0.5])
    f.interpolate(lambda x: 0.7 * x[0] + 0.825 * np.isclose(x.T, spot).all(axis=1))
    np.testing.assert_allclose(frames_of(solution_of(f), [0, 1]).cut_at, spot)
    assert share(solution_of(f).plot(0.0, marks=False), 0.9, slack=40) > 0
    assert share(solution_of(f).plot(0.0, cut=False), 0.9, slack=40) == 0


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_thin_layers_are_each_seen_with_their_label(cell, monkeypatch):
    msh = make_mesh(cell)
    axis, levels = msh.topology.dim - 1, np.array([0, 0.1, 0.1005, 0.11, 0.1102])
    msh.geometry.x[:, axis] = levels[np.rint(4 * msh.geometry.x[:, axis]).astype(int)]
    heights = mesh.compute_midpoints(msh, axis + 1, np.arange(4 ** (axis + 1), dtype=np.int32))
    parts, placed = levels.searchsorted(heights[:, axis]) - 1, []
    monkeypatch.setattr(
        pyvista.Plotter, "add_point_labels", lambda _, points, *__, **___: placed.extend(points)
    )
    pixels = np.asarray(pictures.plot_subdomains([(msh, parts)], range(4), None), dtype=float)
    hues = rgb_to_hsv(pixels / 255)[..., 0]
    for hue in rgb_to_hsv(subdomain_colours(4))[:, 0]:
        assert np.mean(abs(hues - hue) < 0.01) > 0.01
    assert np.diff(np.array(placed)[:, axis]).min() > 0.04


def test_colour_bars_are_labelled_and_span_all_times():
    solution = KNOWN["mixed"].solution()
    canvas = frames_of(solution, [0, 1, 2], label="w").canvas(window=False)
    bars = canvas._plotter.scalar_bars
    ranges = {name.strip(): bar.GetLookupTable().GetRange() for name, bar in bars.items()}
    canvas.close()
    assert list(ranges) == ["w_0 (magnitude)", "w_1"]
    np.testing.assert_allclose(list(ranges.values()), [(0, 3 * 2**0.5), (1, 12)])
    (panel,) = frames_of(solution, [1], component=2).panels
    assert (panel.label, panel.limits) == ("u[2]", pytest.approx((2, 8)))


@pytest.mark.parametrize(
    ("limits", "ticks"),
    [((293.15, 341.7), [300, 310, 320, 330, 340]), ((-0.13, 0.21), np.arange(-2, 5) / 20)],
)
def test_ticks_are_round(limits, ticks):
    assert round_ticks(limits) == pytest.approx(ticks)


@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_the_hot_spot_and_the_probes_are_marked(cell, tmp_path):
    V = fem.functionspace(make_mesh(cell), ("P", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)

    def image(slope, outputs, **style):
        a, L = ufl.inner(u, v) * ufl.dx, ufl.inner(slope * x[0] + sum(x) - x[0], v) * ufl.dx
        ddvs.reduce(ddvs.Problem(a, L, outputs=outputs)).save(tmp_path / "model.ddvs")
        return np.asarray(ddvs.load(tmp_path / "model.ddvs", V).solve({}).plot(**style), int)

    def red_column(pixels):
        return np.nonzero((pixels == [255, 0, 0]).all(axis=2)[:560])[1].mean()

    plain, probed = image(1, {}), image(1, {"$a$ <b>": ddvs.Probe([0.5] * len(x))})
    assert red_column(plain) > red_column(image(-1, {})) + 200
    assert 200 < np.nonzero((plain != probed).any(axis=2))[1].mean() < 500
    assert not (image(1, {}, marks=False) == [255, 0, 0]).all(axis=2)[:560].any()


def test_two_layers_with_one_tag_are_drawn_apart(monkeypatch):
    msh, levels, placed = make_mesh("hexahedron"), np.array([0, 0.1, 0.1005, 0.11, 0.1102]), {}
    msh.geometry.x[:, 2] = levels[np.rint(4 * msh.geometry.x[:, 2]).astype(int)]
    heights = mesh.compute_midpoints(msh, 3, np.arange(64, dtype=np.int32))[:, 2]
    monkeypatch.setattr(
        pyvista.Plotter,
        "add_point_labels",
        lambda _, points, labels, **__: placed.update(zip(points[:, 2], labels, strict=True)),
    )
    parts = np.array([0, 1, 2, 1])[levels.searchsorted(heights) - 1]
    pictures.plot_subdomains([(msh, parts)], [7, 8, 9], None)
    assert [placed[z] for z in sorted(placed)] == ["7", "8", "9", "8"]
    assert np.diff(sorted(placed)).min() > 0.1


def test_narrow_and_empty_ranges_can_be_read():
    assert colour_limits(0, 0) == (-1, 1)
    assert colour_limits(300, 300 + 1e-12) == pytest.approx((299.9, 300.1))
    assert colour_limits(-1e-17, 2) == (0, 2)
    ticks = np.linspace(293.15, 293.151, 5)
    assert len({tick_format((ticks[0], ticks[-1])) % tick for tick in ticks}) == 5


@pytest.mark.parametrize(
    ("cell", "suffix"), [("interval", ".gif"), ("triangle", ".gif"), ("triangle", ".mp4")]
)
def test_a_film_keeps_one_colour_range(cell, suffix, tmp_path):
    f = fem.Function(fem.functionspace(make_mesh(cell), ("P", 1)))
    f.x.array[:] = 1
    path = tmp_path / f"u{suffix}"
    solution_of(f).animate(path, [0, 1, 2], fps=5)
    if suffix == ".gif":
        with Image.open(path) as gif:
            assert gif.info["duration"] == 200
            frames = [frame.convert("RGB") for frame in ImageSequence.Iterator(gif)]
    else:
        frames = imageio.mimread(path)
    shares = np.array([[share(frame, level) for level in (0, 0.5, 1)] for frame in frames])
    assert shares.argmax(axis=1).tolist() == [0, 1, 2]


def test_a_steady_field_has_a_picture_but_no_film(tmp_path):
    solution = KNOWN["scalar"].solution(t_end=None)
    grid = solution.to_pyvista()
    np.testing.assert_allclose(grid["u"], linear(grid.points.T))
    assert share(solution.plot(), 0.5) > 0.01
    with pytest.raises(ValueError, match="steady"):
        solution.animate(tmp_path / "u.gif")


def test_a_notebook_gets_the_picture_once(monkeypatch):
    shown = []
    shell = SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=shown.append))
    assert KNOWN["scalar"].solution().plot(0.0) is None
    (image,) = shown
    assert image._repr_png_() and share(image, 0.5) > 0.01


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a renderer")
def test_a_missing_renderer_is_named(monkeypatch):
    def missing(name):
        raise OSError(name)

    monkeypatch.setattr(ctypes, "CDLL", missing)
    with pytest.raises(RuntimeError, match="libegl1"):
        KNOWN["scalar"].solution().plot(0.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.plot(0.0, screenshot="new/u.xyz"), r"\.png"),
        (lambda s: s.plot([0, 1]), "one time"),
        (lambda s: s.plot(0.0, component=1), "no component 1"),
        (lambda s: s.plot(0.0, clim=(1, 0)), "low < high"),
        (lambda s: s.plot(0.0, colour="red"), "colour"),
        (lambda s: s.animate("new/u.png", [0, 1]), r"\.gif"),
        (lambda s: s.animate("new/u.gif", [0, 9]), "outside the window"),
        (lambda s: s.animate("new/u.gif", [0, 1], fps=0), "fps"),
    ],
)
def test_bad_arguments_touch_nothing(call, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((ValueError, TypeError), match=message):
        call(KNOWN["scalar"].solution())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_the_interface_is_drawn_in_red(cell):
    msh = make_mesh(cell)
    np.testing.assert_allclose(
        grids.whole_interface(msh, halves(msh)).cell_centers().points[:, 0], 0.5
    )

    def red_pixels(parts, tags):
        red, green, _ = np.asarray(
            pictures.plot_subdomains([(msh, parts)], tags, None), dtype=int
        ).T
        return np.sum((red > green + 20)[180:])  # right of the x axis' red arrow

    assert red_pixels(halves(msh), [7, None]) > 300
    assert red_pixels(0 * halves(msh), [None]) == 0


def test_a_problem_labels_its_subdomains_by_tag(monkeypatch):
    msh = make_mesh("triangle")
    V = fem.functionspace(msh, ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    tags = mesh.meshtags(msh, 2, np.flatnonzero(halves(msh)), 40)
    problem = ddvs.Problem(ufl.inner(u, v) * ufl.dx, ufl.inner(1, v) * ufl.dx, subdomains=tags)
    placed = {}
    monkeypatch.setattr(
        pyvista.Plotter,
        "add_point_labels",
        lambda _, points, labels, **__: placed.update(zip(labels, points[:, 0], strict=True)),
    )
    assert problem.plot().size == PANEL_PIXELS
    assert placed == pytest.approx({"untagged": 0.25, "40": 0.75})


def test_the_convergence_plot_shows_each_curve_and_the_tolerance():
    curves = (Curve("greedy", np.array([1, 2, 3]), np.array([0.1, 1e-3, 0.0])),)
    figure = plot_convergence(Training("default", 1e-2, 1e-3, 1.0, 9, 3, (), curves))
    tol, greedy = figure.axes[0].lines
    plt.close(figure)
    assert figure.axes[0].get_yscale() == "log"
    assert (tol.get_ydata()[0], greedy.get_label()) == (1e-2, "greedy")
    np.testing.assert_array_equal(greedy.get_ydata(), [0.1, 1e-3, np.nan])
