"""Finding the part of an expression that is linear in some of its leaves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import ONE, ZERO, Node, apply


@dataclass(frozen=True)
class Parts:
    """``constant + sum(slope * leaf for leaf, slope in slopes.items()) + rest``.

    Only ``rest`` holds the chosen leaves.
    """

    constant: Node = ZERO
    slopes: dict[Node, Node] = field(default_factory=dict)
    rest: Node = ZERO

    def combined(self, other: Parts, join: Callable[[Node, Node], Node]) -> Parts:
        slopes = {
            leaf: join(self.slopes.get(leaf, ZERO), other.slopes.get(leaf, ZERO))
            for leaf in self.slopes | other.slopes
        }
        return Parts(join(self.constant, other.constant), slopes, join(self.rest, other.rest))

    def scaled(self, op: str, factor: Node) -> Parts:
        return self.combined(Parts(), lambda own, _: own if own == ZERO else apply(op, own, factor))


def linear_parts(root: Node, chosen: Callable[[Node], bool]) -> Parts:
    """Take sums apart, also under factors and conditions that hold no ``chosen`` leaf.

    A product of two such factors stays whole. Positive weights then keep the sign of
    ``(1 - u / 2) * grad(u)``, which they would not for its second term alone.
    """
    found: dict[Node, Parts] = {}
    for node in graph.walk([root]):
        holding = [arg in found for arg in node.args]
        parts = [found.get(arg) or Parts(arg) for arg in node.args]
        if not any(holding):
            if not node.args and chosen(node):
                found[node] = Parts(slopes={node: ONE})
        elif node.op == "add":
            found[node] = both = parts[0].combined(parts[1], lambda a, b: apply("add", a, b))
            # In u**4 - ambient**4 the two nearly cancel, and so do their quadrature errors.
            if not both.slopes and not both.constant.depends & graph.SPACE:
                found[node] = Parts(rest=node)
        elif node.op == "mul" and not all(holding):
            found[node] = parts[holding[1]].scaled("mul", node.args[holding[0]])
        elif node.op == "div" and not holding[1]:
            found[node] = parts[0].scaled("div", node.args[1])
        elif node.op == "where" and not holding[0]:
            found[node] = parts[1].combined(parts[2], _choice(node.args[0]))
        else:
            found[node] = Parts(rest=node)
    return found.get(root) or Parts(root)


def _choice(condition: Node) -> Callable[[Node, Node], Node]:
    return lambda first, second: apply("where", condition, first, second)
