"""Where a model is audited: where its residual is largest."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.assembly.neighbourhoods import Site, Survey, joined_around
from dolfinx_ddvs.offline.assembly.points import distinct
from dolfinx_ddvs.offline.assembly.residuals import Residuals
from dolfinx_ddvs.system.norms import relative
from dolfinx_ddvs.system.spaces import Joined

NEARLY = 0.7
"""A site stands for a role if it has a copy with this share of the role's largest residual."""


def leads(
    survey: Survey, residuals: Residuals, parts: int
) -> Iterator[tuple[Site, list[tuple[Array, float]]]]:
    """For each role, so many ``parts`` around its worst copy, and points from the worst one down.

    Each point comes with the residual there, as a share of the largest. The whole is solved at a
    few points, and the surroundings of the worst copies at many.
    """
    network, spaces, roles = residuals.network, residuals.spaces, survey.role_of
    points = survey.points.few()
    found = residuals.of(Joined.uniform(network, spaces), network.is_part, points)
    centres = [_largest(found.max(axis=0), roles == role) for role in sorted(survey.roles)]
    sites = [survey.site(centre, parts) for centre in centres]
    if more := distinct(points + survey.points.many())[len(points) :]:
        focus = np.any([site.focus for site in sites], axis=0)
        around = residuals.of(joined_around(network, focus, spaces, spaces), focus, more)
        points, found = points + more, np.vstack([found, around])
    largest, waiting = found[:, centres].max(axis=0), set(survey.roles)
    shares = relative(found, largest[roles]).clip(max=1)
    for role in np.argsort(-largest).tolist():
        if role in waiting:
            site, worst = sites[role], found[:, centres[role]].argmax()
            waiting -= set(roles[site.inner & (found[worst] >= NEARLY * largest[roles])].tolist())
            own = shares[:, site.inner].max(axis=1)
            order = [worst, *(k for k in np.argsort(-own) if k != worst)]
            yield site, [(points[k], own[k]) for k in order]


def _largest(values: Array, mask: Array) -> int:
    return int(np.flatnonzero(mask)[values[mask].argmax()])
