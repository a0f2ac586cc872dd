"""The tests that a model must pass at full order: those where its residual is largest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.assembly.neighbourhoods import Neighbourhood, Survey, joined_around
from dolfinx_ddvs.offline.assembly.points import distinct
from dolfinx_ddvs.offline.assembly.residuals import Residuals
from dolfinx_ddvs.system.network import Network
from dolfinx_ddvs.system.spaces import Joined, Space

NEARLY = 0.7
"""A test stands for a role if it has a copy with this share of the role's largest residual."""


def hardest(
    network: Network, survey: Survey, spaces: Sequence[Space], residuals: Residuals, parts: int
) -> Iterator[Neighbourhood]:
    """For each role, so many ``parts`` around its worst copy, at that copy's worst point.

    The whole is solved at a few points, and the surroundings of the worst copies at many.
    """
    points, roles = survey.points.few(), survey.role_of
    whole = residuals.of(Joined.uniform(network, spaces), network.is_part, points)
    centres = [_largest(whole.max(axis=0), roles == role) for role in sorted(survey.roles)]
    sites = {centre: survey.site(centre, parts) for centre in centres}
    focus = np.any([site.focus for site in sites.values()], axis=0)
    found = whole
    if more := distinct(points + survey.points.many())[len(points) :]:
        joined = joined_around(network, focus, spaces, spaces)
        points, found = points + more, np.vstack([found, residuals.of(joined, focus, more)])
    largest, waiting = found[:, centres].max(axis=0), set(survey.roles)
    for role in np.argsort(-largest).tolist():
        if role in waiting:
            site, index = sites[centres[role]], found[:, centres[role]].argmax()
            nearly = site.inner & (found[index] >= NEARLY * largest[roles])
            waiting -= set(roles[nearly].tolist())
            yield survey.at(site, points[index])


def _largest(values: Array, mask: Array) -> int:
    return int(np.flatnonzero(mask)[values[mask].argmax()])
