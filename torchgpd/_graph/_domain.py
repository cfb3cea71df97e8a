"""Find the poles of a function, which a step must not jump across.

`1 / v` and `logdet(X)` have values on the far side of their poles, but are convex on one side only.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fx import Graph, Node

from ._nodes import downstream, extract, inputs_of, is_opaque, name_of, run, shape_of, upstream
from ._signs import is_nonnegative
from ._simplify import fill_of

_OF_MATRICES = ("_linalg_slogdet", "_linalg_det", "linalg_inv_ex", "_linalg_solve_ex")
_FACTORIZATIONS = (*_OF_MATRICES, "linalg_cholesky_ex")
#: Operations with a derivative that has no bound near some point, besides powers and divisions.
_SINGULAR = {
    *("log", "log1p", "log2", "log10", "logit", "xlogy", "special_entr", "special_xlog1py"),
    *("sqrt", "rsqrt", "lgamma", "digamma", "tan", "asin", "acos", "acosh", "atanh", "erfinv"),
    *("binary_cross_entropy", *_FACTORIZATIONS),
}
#: A matrix counts as symmetric if it is so to this share of its size.
_SYMMETRIC = 1e-6


class Poles:
    """Tells on which side of each pole a point lies."""

    def __init__(self, graph: Graph) -> None:
        moving = downstream(graph, inputs_of(graph)[:1])
        guarded = upstream(node for node in moving if name_of(node) == "where")
        nodes = [node for node in graph.nodes if node in moving]
        divisors = [
            x
            for x in (_divisor(x) for x in nodes if x not in guarded)
            if x in moving and not is_nonnegative(x)
        ]
        matrices = [x.args[0] for x in nodes if name_of(x) in _OF_MATRICES and x.args[0] in moving]
        self._count, self.any = len(divisors), bool(divisors or matrices)
        #: Of the sides.
        self.count = sum(2 * math.prod(shape_of(x)) for x in divisors)
        self.count += sum(math.prod(shape_of(x)[:-2]) for x in matrices)
        self._graph = extract(graph, inputs_of(graph), [*divisors, *matrices])

    def sides(self, data: Sequence[Tensor], v: Tensor) -> Tensor:
        """The distance from each pole on each side, or 0 on the other. None may fall to 0."""
        values = run(self._graph, v.detach(), *data)
        signed = [side.detach() for x in values[: self._count] for side in (x, -x)]
        sides = [torch.where(x > 0, x, 0.0) for x in signed]
        sides += [_is_definite(x).to(v.dtype) for x in values[self._count :]]
        return torch.cat([x.flatten() for x in sides])


def factorizes(graph: Graph) -> bool:
    """Whether it factorises a matrix that moves, and so may be undefined for a singular one."""
    moving = downstream(graph, inputs_of(graph)[:1])
    return any(name_of(node) in (*_FACTORIZATIONS, "_linalg_eigh") for node in moving)


def factorized(graph: Graph) -> list[Node]:
    """The nodes that take triangular factors of a matrix that moves."""
    moving = downstream(graph, inputs_of(graph)[:1])
    return [x for x in graph.nodes if name_of(x) in _FACTORIZATIONS and x.args[0] in moving]


def is_singular(graph: Graph) -> bool:
    """Whether its curvature may have no bound near some point."""
    moving = downstream(graph, inputs_of(graph)[:1])

    def is_root(node: Node) -> bool:
        if name_of(node) != "pow" or node.args[0] not in moving:
            return False
        power = fill_of(node.args[1])
        return power is None or power < 2

    return any(
        name_of(x) in _SINGULAR or is_opaque(x) or is_root(x) or _divisor(x) in moving
        for x in moving
    )


def _divisor(node: Node) -> Node | None:
    name = name_of(node)
    if name == "div" and isinstance(divisor := node.args[1], Node):
        # In expm1(z) / z the pole cancels.
        cancels = isinstance(node.args[0], Node) and divisor in upstream(node.args[:1])
        return None if cancels else divisor
    inverts = name == "pow" and isinstance(node.args[1], (int, float)) and node.args[1] < 0
    return node.args[0] if inverts or name == "reciprocal" else None


def _is_definite(matrix: Tensor) -> Tensor:
    """True too for a matrix that is not symmetric, of which nothing is asked."""
    skew = (matrix - matrix.mT).abs().sum((-2, -1)) > _SYMMETRIC * matrix.abs().sum((-2, -1))
    return skew | (torch.linalg.cholesky_ex(matrix).info == 0)
