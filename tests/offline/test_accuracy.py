"""Models against the plain time loop, on parameters that training never saw."""

from functools import cache

import numpy as np
import pytest

import dolfinx_ddvs as ddvs
from cases.kinds import KINDS
from cases.reference import TimeLoop, unseen

TOLS = [1e-2, pytest.param(1e-4, marks=pytest.mark.slow)]
CERTIFIED = {
    "initial_number_against_the_boundary",
    "boundary_values_that_move_and_jump",
    "robin_and_neumann",
    "inputs_in_a_source_and_on_the_boundary",
    "parametric_mass_and_arrhenius",
    "contrast_of_1e8",
    "steady_with_boundary_values",
}
NOT_CERTIFIED = {"rotated_anisotropy", "advection_at_peclet_100", "swirl", "growth"}
DECOMPOSED = [
    "initial_number_against_the_boundary",
    "boundary_values_that_move_and_jump",
    "parametric_decay_and_switch_off",
    "advection_at_peclet_100",
    "growth",
    "vectors_on_tetrahedra_with_one_component_fixed",
    "interior_penalty_across_an_interface",
    "steady_with_boundary_values",
    "no_tags_and_no_parameters",
    "odd_tags",
]


@cache
def built(name):
    case = KINDS[name]()
    problem, loop = case.problem(), TimeLoop(case)
    return case, problem, loop


@cache
def trained(name, tol, form):
    return ddvs.reduce(built(name)[1], tol, form=form)


@cache
def solved(name):
    (case, problem, loop), model = built(name), trained(name, 1e-2, None)
    points = [values | case.inputs for values in unseen(model, 3 if model.parameters else 1)]
    return problem, [(values, loop.solve(values)) for values in points]


@cache
def measured(name, tol, form=None):
    """A model, and its true errors and estimates."""
    model, (_, references) = trained(name, tol, form), solved(name)
    solutions = [(model.solve(values), reference) for values, reference in references]
    pairs = [(reference.error(each), each.error_estimate()) for each, reference in solutions]
    return model, *np.transpose(pairs)


@pytest.mark.parametrize("tol", TOLS)
@pytest.mark.parametrize("name", KINDS)
def test_every_kind_meets_tol_and_its_estimate_holds(name, tol):
    model, errors, estimates = measured(name, tol)
    assert errors.max() <= tol
    assert (estimates >= (1 if model.certified else 0.5) * errors).all()
    if name in CERTIFIED | NOT_CERTIFIED:
        assert model.certified == (name in CERTIFIED)


@pytest.mark.parametrize("name", DECOMPOSED)
@pytest.mark.slow
def test_the_decomposed_form_does_too(name):
    model, errors, estimates = measured(name, 1e-3, "decomposed")
    assert "decomposed" in str(model)
    assert errors.max() <= 1e-3
    # The reference resolves nothing below 1e-5 where the initial value is rough.
    assert (estimates >= 0.5 * errors)[errors > 1e-5].all()
    assert not model.certified


@pytest.mark.parametrize("name", KINDS)
def test_the_full_order_solution_is_the_limit_of_backward_euler(name):
    problem, references = solved(name)
    values, reference = references[-1]
    assert reference.error(problem.solve(values)) < 1e-5


@pytest.mark.parametrize("tol", TOLS)
def test_estimates_are_sharp(tol):
    ratios = [estimates / errors for _, errors, estimates in (measured(n, tol) for n in KINDS)]
    assert np.median(np.concatenate(ratios)) < 10
