"""Algorithms 2 and 3: the affine S and F against Schur systems of plain DOLFINx matrices."""

from functools import partial

import numpy as np
import pytest
import ufl
from scipy.sparse.linalg import splu

from cases import examples
from cases.reference import TimeLoop, matrix
from dolfinx_ddvs.offline.ddvs.affine import Samples, combine
from dolfinx_ddvs.offline.ddvs.construction import sample
from dolfinx_ddvs.offline.ddvs.frequency import FrequencyProblem
from dolfinx_ddvs.offline.ddvs.schur import affine_schur, interface_equation
from dolfinx_ddvs.offline.ddvs.separation import separate
from dolfinx_ddvs.offline.ddvs.subdomains import split

FREQUENCIES = np.array([0.0, 0.7, 3.0, 6.0])


class Bench:
    """Trains on the paper's ten samples, and carries the factors over to new ones."""

    def __init__(self, case, omega_max, frequencies):
        self.problem = FrequencyProblem(case.problem()._full_order.system(1e-4), "whole-line")
        space = self.problem.system.parameters
        shape = (len(frequencies), len(space))
        points = np.random.default_rng(5).uniform(space.low, space.high, shape)
        self.values = [space.describe(point) for point in points]
        self.training = sample(self.problem, omega_max, 10, 0)
        self.fresh = Samples.of(self.problem.data, frequencies, points)
        self.interface, self.subdomains = split(self.problem)

    def separate(self, count, equation):
        separation = separate(equation, self.training, count)
        self.fresh.follow(separation.recursion)
        return separation

    def at_each(self, terms):
        return [combine(terms, weights) for weights in self.fresh.coefficients(terms).T]

    def equation(self, count):
        run = partial(self.separate, count)
        return interface_equation(self.problem, self.interface, self.subdomains, run, run)


def eliminate(operator, load, inner, outer):
    solve = splu(operator[inner][:, inner].tocsc()).solve
    coupling = operator[outer][:, inner]
    schur = operator[outer][:, outer] - coupling @ solve(operator[inner][:, outer].toarray())
    return schur, load[outer] - coupling @ solve(load[inner])


def error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def test_first_schur_complement_of_the_heat_example_with_four_terms():
    case, frequencies = examples.heat(50), np.linspace(0, 20, 5)
    bench, loop = Bench(case, 20, frequencies), TimeLoop(case)
    found = bench.at_each(
        affine_schur(bench.problem, bench.subdomains[0], partial(bench.separate, 4))
    )
    x = case.V.tabulate_dof_coordinates()[:, 0]
    inner, outer = loop.free & (x < 0.499), loop.free & np.isclose(x, 0.5)
    for omega, values, schur in zip(frequencies, bench.values, found, strict=True):
        loop.data(values | {"xi2": 0.0}, 0.0)
        # The halves are congruent, so each holds half of the mass between interface unknowns.
        shared = loop.l2.multiply(outer[:, None]).multiply(outer)
        mass = loop.l2 - shared / 2
        exact, _ = eliminate(matrix(loop.a) + 1j * omega * mass.tocsr(), 0j * x, inner, outer)
        assert error(schur, exact) < 1e-6


def quarters():
    s = examples.square(8, marker=lambda x: (x[0] > 0.5) + 2 * (x[1] > 0.5))
    a = sum(s.parameter(f"k{j}", 1, 2) * s.diffusion * s.dx(j) for j in range(4))
    return s.case(a, s.load(ufl.exp(-(s.t**2))) * s.dx, bcs=[examples.zero_on(s.V)])


@pytest.mark.parametrize("make", [partial(examples.reaction, 10), quarters])
def test_s_and_f_approach_the_exact_schur_system(make):
    case = make()
    bench, loop = Bench(case, 6, FREQUENCIES), TimeLoop(case)
    outer = np.isin(np.arange(len(loop.free)), bench.interface.rows)
    exact = []
    for omega, values in zip(FREQUENCIES, bench.values, strict=True):
        load = loop.data(values, 0.0)[0] * np.sqrt(np.pi) * np.exp(-(omega**2) / 4) + 0j
        operator = matrix(loop.a) + 1j * omega * loop.l2
        exact.append(eliminate(operator, load, loop.free & ~outer, outer))
    errors = []
    for count in (1, 2, 8):
        equation = bench.equation(count)
        found = zip(
            bench.at_each(equation.operator), bench.at_each(equation.load), exact, strict=True
        )
        errors.append(np.max([(error(s, S), error(f[:, 0], F)) for s, f, (S, F) in found], axis=0))
    assert (errors[1] < errors[0] / 5).all()
    assert (errors[2] < np.minimum(errors[1], 1e-9)).all()


def test_term_counts_are_the_papers():
    bench, n = Bench(examples.reaction(10), 15, FREQUENCIES), 2
    equation = bench.equation(n)
    m_a, m_b = 2, 1  # in each of the two subdomains, which share the one f_Γ

    def counts(terms):
        phases = [
            bench.fresh.phases[term.first] * bench.fresh.phases[term.second] for term in terms
        ]
        return np.count_nonzero(np.real(phases)), np.count_nonzero(np.imag(phases))

    eliminated = 2 * (m_a + 1) * n
    assert counts(equation.operator) == (2 * m_a + eliminated, 2 + eliminated)
    assert counts(equation.load) == (m_b + eliminated, m_b + eliminated)
