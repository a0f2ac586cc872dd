"""Local modes that hold a conserved field exactly, however many of them are cut."""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.offline.local_basis.local_modes import Group, LocalModes

ROUNDING = 1e-11
"""What is left of a field, or of a mode, below this share is nothing."""


def holding(operators: Operators, modes: LocalModes, fields: Array) -> LocalModes:
    """The same modes and ``fields`` ``(rows, k)``, as sums of modes of infinite importance.

    From the cross points down to the interiors, a group gets one such mode for what is left of a
    field on its rows. Collective.
    """
    partition, layout = operators.system.partition, operators.layout
    if not fields.size:
        return modes
    # Each group's modes on each of its subdomains.
    blocks: list[dict[int, Array]] = [{} for _ in modes.groups]
    for part, (members, field) in enumerate(zip(modes.members, modes.fields, strict=True)):
        ends = np.cumsum([modes.groups[g].count for g in members], dtype=int)
        for g, block in zip(members, np.split(field, ends[:-1], axis=1), strict=False):
            blocks[g][part] = block
    weights = np.sqrt(operators.row_sizes(operators.norm))
    for left in fields.T.copy():
        least = ROUNDING * layout.max(abs(weights * left).max(initial=0.0))
        for g in sorted(range(len(blocks)), key=lambda g: -len(partition.groups[g])):
            rows = modes.groups[g].rows
            if layout.max(abs(weights[rows] * left[rows]).max(initial=0.0)) > least:
                _absorb(operators, modes.groups[g], blocks[g], left, weights[rows])
    joined = [
        np.hstack([field[:, :0], *(blocks[g][part] for g in members)])
        for part, (members, field) in enumerate(zip(modes.members, modes.fields, strict=True))
    ]
    return LocalModes(modes.groups, modes.members, joined)


def _absorb(
    operators: Operators, group: Group, blocks: dict[int, Array], left: Array, weights: Array
) -> None:
    """Give ``group`` a mode that equals ``left`` on its rows, and take that mode off ``left``.

    It replaces the mode that it is most like, so that the modes stay independent. What the old
    ones lacked of it becomes a mode too, of less importance.
    """
    layout, parts = operators.layout, operators.system.partition.parts
    places = {part: parts[part].rows.searchsorted(group.rows) for part in blocks}
    first = next(iter(blocks))
    table = np.column_stack([blocks[first][places[first]], left[group.rows]])
    owned = (weights[:, None] * table)[group.rows < layout.owned]
    small = np.vstack(layout.gather(np.linalg.qr(owned, mode="r")))
    sizes = np.linalg.norm(small, axis=0)
    small /= sizes
    likeness = np.linalg.lstsq(small[:, :-1], small[:, -1])[0]
    defect = float(np.linalg.norm(small[:, -1] - small[:, :-1] @ likeness))
    shares = likeness * sizes[-1] / sizes[:-1]
    importance = np.append(group.importance, np.inf)
    likeness = abs(likeness) * np.isfinite(group.importance)
    nearest = [int(likeness.argmax())] if likeness.max(initial=0.0) > ROUNDING else []
    importance[nearest] *= defect * (defect > ROUNDING)
    order = np.argsort(-importance, kind="stable")[: np.count_nonzero(importance)]
    scale = sizes[:-1].min(initial=sizes[-1] if len(sizes) == 1 else np.inf) / sizes[-1]
    before = {part: left[parts[part].rows] for part in blocks}
    for part, block in blocks.items():
        missing = np.zeros(len(block))
        missing[places[part]] = table[:, -1] - table[:, :-1] @ shares
        new = block @ shares + missing
        block = np.column_stack([block, scale * new])
        block[:, nearest] = scale / max(defect, ROUNDING) * missing[:, None]
        blocks[part], left[parts[part].rows] = block[:, order], before[part] - new
    group.importance, group.shares = importance[order], np.zeros((len(order), 0))
