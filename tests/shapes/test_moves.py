"""The motion of the nodes, and the moves that are refused."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import stats

import dolfinx_ddvs as ddvs
from cases import shapes

LEFT, RIGHT, BOTTOM, TOP = range(4)


@pytest.fixture
def square():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    facets, middles, axis, outer = shapes.facets_of(msh)
    sides = 2 * axis + (middles[axis, facets] > 0.5)
    return msh, mesh.meshtags(msh, 1, facets[outer], sides[outer].astype(np.int32))


def problem_on(msh, shape, **options):
    V = fem.functionspace(msh, ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ddvs.Problem(ufl.inner(u, v) * ufl.dx, ufl.inner(1, v) * ufl.dx, shape=shape, **options)


def stretched(right):
    return {LEFT: (0, None), RIGHT: (right, None), BOTTOM: (None, 0), TOP: (None, 0)}


def test_faces_slide_in_their_planes_and_the_named_ones_go_where_they_are_told():
    case = shapes.heat_sink(1, 3)
    values = {"taller": 0.0175, "base": -0.002, "root": 0.002, "tip": -0.001}
    before, after = case.V.mesh.geometry.x, case.shape.coordinates(values)
    np.testing.assert_array_equal(after[:, 1], before[:, 1])
    np.testing.assert_array_equal(after[before[:, 2] == 0], before[before[:, 2] == 0])
    np.testing.assert_allclose(after[before[:, 2] == 0.03, 2], 0.0455)
    flank = np.isclose(before[:, 0], 0.007) & (before[:, 2] > 0.0049)
    assert np.linalg.svd(after[flank] - after[flank].mean(axis=0))[1][2] < 1e-12


def test_a_move_that_does_not_separate_and_one_of_numbers(square):
    msh, tags = square
    p, x = ddvs.Parameter(msh, "p", 1, 4), ufl.SpatialCoordinate(msh)
    right = msh.geometry.x[:, 0] == 1
    moved = ddvs.Shape(tags, stretched(1 / (p + x[1] ** 2))).coordinates({"p": 2.345, "other": 0})
    np.testing.assert_allclose(moved[right, 0], 1 + 1 / (2.345 + moved[right, 1] ** 2), 1e-10)
    moved = ddvs.Shape(tags, stretched(0.5), msh).coordinates({})
    np.testing.assert_allclose(moved, msh.geometry.x * [1.5, 1, 1], atol=1e-14)


def test_inverted_cells_are_found_inside_the_range_and_named(square):
    msh, tags = square
    p = ddvs.Parameter(msh, "p", 0, 1)
    shape = ddvs.Shape(tags, stretched(-1.001 * ufl.exp(-(((p - 0.3) / 0.05) ** 2))))
    with pytest.raises(ddvs.FormError, match=r"inverts .* cell at \(.*with p = 0\.(3|299)"):
        problem_on(msh, shape)
    with (
        pytest.raises(ddvs.FormError, match="with p = -2"),
        pytest.warns(ddvs.ExtrapolationWarning),
    ):
        problem_on(msh, ddvs.Shape(tags, stretched(p))).solve({"p": -2})


def test_a_model_refuses_a_part_that_is_inside_out(square):
    msh, tags = square
    p = ddvs.Parameter(msh, "p", -0.5, 1)
    moves = {LEFT: (0, None), RIGHT: (p, None), (BOTTOM, TOP): (None, 0)}
    model = ddvs.reduce(problem_on(msh, ddvs.Shape(tags, moves), outputs={"area": 1 * ufl.dx(msh)}))
    with pytest.warns(ddvs.ExtrapolationWarning):
        area = model.sweep({"p": np.array([-0.6, -1.5])}).output("area")
        with pytest.raises(ddvs.ToleranceError, match="may invert"):
            model.solve({"p": -1.5})
    np.testing.assert_allclose(area, [0.4, np.nan])


def test_a_distribution_must_not_invert_cells_in_its_tail(square):
    msh, tags = square
    p = ddvs.Parameter(msh, "p", distribution=stats.norm(0, 0.2))
    with pytest.raises(ddvs.FormError, match=r"with p = -1\.2"):
        problem_on(msh, ddvs.Shape(tags, stretched(p)))


def test_a_bore_can_double():
    plate = mesh.create_rectangle(MPI.COMM_SELF, [[-5, -5], [5, 5]], [30, 30])
    kept = mesh.locate_entities(plate, 2, lambda x: abs(x[:2]).max(axis=0) > 0.999)
    msh = mesh.create_submesh(plate, 2, kept)[0]
    facets, middles, _, outer = shapes.facets_of(msh)
    bore = facets[outer & (abs(middles).max(axis=0) < 2)]
    tags, x = mesh.meshtags(msh, 1, bore, 1), ufl.SpatialCoordinate(msh)
    shape = ddvs.Shape(tags, {1: (ddvs.Parameter(msh, "s", 0.5, 2.1) - 1) * x})
    problem = problem_on(msh, shape, outputs={"area": 1 * ufl.dx(msh)})
    hole = 4 - 1 / 9  # a triangle stays in two of its corners
    assert problem.solve({"s": 2.1}).output("area") == pytest.approx(100 - hole * 2.1**2)


@pytest.mark.parametrize(
    ("moves", "cause"),
    [
        (lambda p: {RIGHT: (p, 0)}, r"at \(1, [01]\), with p = 1: tag 1 .* stays put"),
        (
            lambda p: stretched(p) | {TOP: (2 * p, 0)},
            r"contradict each other at \(0, 1\), with p = 1",
        ),
        (lambda p: {RIGHT: (p,)}, "2 directions"),
        (lambda p: {RIGHT: p}, "2 directions"),
        (lambda p: {7: (p, 0)}, r"tag 7, but the facets' tags are \[0, 1, 2, 3\]"),
        (lambda p: stretched(1 / p), "not finite"),
        (lambda p: stretched(ddvs.Input(p.ufl_domain(), "u", 0, 1)), "holds u"),
        (lambda p: stretched(p * ddvs.Time(p.ufl_domain())), "holds t"),
        (lambda p: stretched(p) | {TOP: ("1 mm", 0)}, "must be a number"),
        (lambda p: stretched(0.1), "give the mesh"),
        (lambda p: [(RIGHT, (p, 0))], "must map facet tags"),
    ],
)
def test_bad_moves_name_their_cause(square, moves, cause):
    msh, tags = square
    with pytest.raises((ValueError, TypeError), match=cause):
        ddvs.Shape(tags, moves(ddvs.Parameter(msh, "p", 0, 1)))


def test_a_problem_refuses_what_cannot_follow_its_shape(square):
    msh, tags = square
    shape = ddvs.Shape(tags, stretched(ddvs.Parameter(msh, "p", 0, 1)))
    with pytest.raises(TypeError, match="callable"):
        problem_on(msh, shape, t_end=1, u0=lambda x: x[0])
    with pytest.raises(ddvs.FormError, match="do not move"):
        ddvs.Assembly().add("part", problem_on(msh, shape))
    with pytest.raises(ddvs.FormError, match="different mesh"):
        problem_on(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), shape)
    V = fem.functionspace(msh, ("RT", 1))
    with pytest.raises(ddvs.FormError, match="Lagrange"):
        ddvs.Problem(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx, 0, shape=shape)
    msh.geometry.x[:] *= 1e-3
    with pytest.raises(ValueError, match="since the Shape was made"):
        problem_on(msh, shape)
