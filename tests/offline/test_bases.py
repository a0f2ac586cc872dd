"""The indicator and the local modes, each by itself."""

import numpy as np
import pytest
from scipy import stats

from cases import examples, nonaffine
from dolfinx_ddvs.base.progress import Meter, bar
from dolfinx_ddvs.fom.full_order import FullOrder
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.global_basis.greedy import PodGreedy
from dolfinx_ddvs.offline.global_basis.indicator import Indicator
from dolfinx_ddvs.offline.local_basis.local_modes import Interiors, local_modes
from dolfinx_ddvs.offline.local_basis.space import project


@pytest.fixture
def context():
    operators = Operators(examples.blocks(2, 20).problem()._full_order.system())
    context = Context(FullOrder(operators), Goal(1e-4, {}, ("heat",)), 0, Meter(bar(False, "")))
    for point in context.sampler.even(3):
        context.take(point)
    return context


def test_the_indicator_follows_the_true_error_as_the_space_grows(context):
    greedy, shown, errors = PodGreedy(context), [], []
    greedy.learn_known()
    indicator = Indicator(context, greedy.space, 64)
    assert indicator.residuals(greedy.rom, context.taken[0].point[None])[0, 0] < 1e-4**2
    for _ in range(14):
        worst = indicator.pop_worst(greedy.rom)
        shown.append(np.sqrt(indicator.residuals(greedy.rom, worst[None])[0, 0]))
        assert context.is_new(worst)
        greedy.learn(context.take(worst))
        errors.append(greedy.checks[-1][1][0])
    assert errors[-1] < errors[0] / 100
    assert stats.spearmanr(shown, errors).statistic > 0.6
    assert (abs(np.log10(np.divide(shown, errors))) < 1.3).all()


def test_local_modes_hold_their_snapshots_and_live_on_their_own_subdomains(context):
    operators, partition = context.operators, context.operators.system.partition
    modes = local_modes(Interiors(operators, context.spectrum.shift), context.taken, 1e-7)
    space = project(operators, modes, 1e-7, context.spectrum, context.conserved.fields)
    fields = space.basis.expand(np.eye(space.basis.size))
    for snapshot in context.taken:
        fitted = fields @ np.linalg.lstsq(fields, snapshot.modes)[0]
        assert np.linalg.norm(fitted - snapshot.modes) < 1e-5 * np.linalg.norm(snapshot.modes)
    for field, group in zip(fields.T, space.group, strict=True):
        own = np.concatenate([partition.parts[part].rows for part in partition.groups[group]])
        assert field.any() and not np.delete(field, own).any()
    assert all((np.diff(each.importance) <= 1e-12).all() for each in modes.groups)


def test_the_indicator_sees_where_a_travelling_source_goes_further():
    operators = Operators(nonaffine.laser().problem()._full_order.system(1e-3))
    context = Context(FullOrder(operators), Goal(1e-3, {}, ("heat",)), 0, Meter(bar(False, "")))
    greedy, names = PodGreedy(context), operators.system.parameters.names

    def point(v, k):
        return np.array([{"power": 1.0, "v": v, "k": k}[name] for name in names])

    for v, k in (0.4, 0.6), (0.2, 0.2), (0.6, 2.0):
        greedy.learn(context.take(point(v, k)))
    points = np.array([point(0.2, 0.2), point(0.6, 0.2)])
    slow, fast = np.sqrt(Indicator(context, greedy.space, 8).residuals(greedy.rom, points)[:, 0])
    assert fast > 2 * slow
