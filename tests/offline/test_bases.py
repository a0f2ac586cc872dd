"""The indicator and the local modes, each by itself."""

import numpy as np
import pytest
from scipy import stats

from cases import examples
from dolfinx_ddvs.fom.full_order import FullOrder
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.global_basis.greedy import Greedy
from dolfinx_ddvs.offline.global_basis.indicator import Indicator
from dolfinx_ddvs.offline.local_basis.local_modes import local_modes
from dolfinx_ddvs.offline.local_basis.space import project
from dolfinx_ddvs.progress import Meter, bar


@pytest.fixture
def context():
    operators = Operators(examples.blocks(2, 12).problem()._system(0.0))
    context = Context(FullOrder(operators), Goal(1e-4, {}, ("heat",)), 0, Meter(bar(False, "")))
    for point in context.sampler.even(3):
        context.take(point)
    return context


def test_the_indicator_follows_the_true_error(context):
    greedy, points = Greedy(context), context.sampler.fresh(12)
    greedy.learn_known()
    indicator, known = Indicator(context, greedy.space, 64), context.taken[0].point
    shown = np.sqrt(indicator.residuals(greedy.rom, np.vstack([known, points]))[:, 0])
    worst = indicator.pop_worst(greedy.rom)
    basis = greedy.space.basis()
    errors = [
        context.take(p).errors(context.operators, basis, greedy.rom)[0] for p in [*points, worst]
    ]
    assert shown[0] < 1e-4
    assert stats.spearmanr(shown[1:], errors[:-1]).statistic > 0.6
    assert (abs(np.log10(shown[1:] / errors[:-1])) < 1.3).all()
    assert errors[-1] > np.median(errors)


def test_local_modes_hold_their_snapshots_and_live_on_their_own_subdomains(context):
    operators, partition = context.operators, context.operators.system.partition
    modes = local_modes(operators, context.taken, context.spectrum.shift, 1e-7)
    space = project(operators, modes, 1e-7, context.spectrum)
    fields = space.basis.expand(np.eye(space.basis.size))
    for snapshot in context.taken:
        fitted = fields @ np.linalg.lstsq(fields, snapshot.modes)[0]
        assert np.linalg.norm(fitted - snapshot.modes) < 1e-5 * np.linalg.norm(snapshot.modes)
    for field, group in zip(fields.T, space.group, strict=True):
        own = np.concatenate([partition.parts[part].rows for part in partition.groups[group]])
        assert field.any() and not np.delete(field, own).any()
    assert all((np.diff(each.importance) <= 1e-12).all() for each in modes.groups)
