"""Find the poles of a function, which a step must not jump across.

`1 / v` and `logdet(X)` have values on the far side of their poles, but are convex on one side only.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node

from ._nodes import downstream, extract, inputs_of, is_opaque, name_of, run, shape_of, upstream
from ._signs import is_nonnegative
from ._simplify import fill_of

_OF_MATRICES = ("_linalg_slogdet", "_linalg_det", "linalg_inv_ex", "_linalg_solve_ex")
_FACTORIZATIONS = (*_OF_MATRICES, "linalg_cholesky_ex")
#: Operations with a pole where their argument is zero.
_WITH_POLES = ("reciprocal", "lgamma", "digamma")
#: Operations with a derivative that has no bound near some point, besides powers and divisions.
_SINGULAR = {
    *("log", "log1p", "log2", "log10", "logit", "xlogy", "special_entr", "special_xlog1py"),
    *("sqrt", "rsqrt", "tan", "asin", "acos", "acosh", "atanh", "erfinv"),
    *("binary_cross_entropy", *_FACTORIZATIONS),
}
#: A matrix counts as symmetric if it is so to this share of its size.
_SYMMETRIC = 1e-6


class Poles:
    """Tells on which side of each pole a point lies."""

    def __init__(self, graph: Graph) -> None:
        inputs = inputs_of(graph)
        moving = downstream(graph, inputs[:1])
        guarded = upstream(node for node in moving if name_of(node) == "where")
        nodes = [node for node in graph.nodes if node in moving]
        quotients = {
            x: found for x in nodes if x not in guarded and (found := _divisors(x, moving))
        }
        factors = [x for x in nodes if name_of(x) in _OF_MATRICES and x.args[0] in moving]
        divisors = [(x, quotient) for quotient, found in quotients.items() for x in found]
        matrices = [x.args[0] for x in factors]
        #: A pole under a `where`, or of a power that is data, may be none, and so has no sides.
        self.any = bool(matrices) or any(
            _divisors(x, moving) or _may_invert(x, moving) for x in nodes
        )
        #: How many sides of each kind there are.
        self.negative = sum(math.prod(shape_of(x)) for x, _ in divisors)
        self.positive = self.negative + sum(math.prod(shape_of(x)[:-2]) for x in matrices)
        self._graph = extract(graph, inputs, [*(x for x, _ in divisors), *matrices])
        self._readings = [_reading(quotient, x) for x, quotient in divisors]
        self._whole, self._nodes = graph, {*quotients, *factors}

    def sides(self, data: Sequence[Tensor], v: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The distance from each pole on its positive side and on its negative, or 0 on the other.

        None may fall to 0. A matrix has one side, where it is definite.
        """
        v = v.detach()
        values, positive, negative = run(self._graph, v, *data), [], []
        for x, read in zip(values, self._readings):
            x = read(x, v, *data).detach().flatten()
            positive.append(torch.where(x > 0, x, 0.0))
            negative.append(torch.where(x < 0, -x, 0.0))
        matrices = values[len(negative) :]
        return positive + [_is_definite(x).to(v.dtype).flatten() for x in matrices], negative

    def without(self, data: Sequence[Tensor], v: Tensor) -> Tensor:
        """The function, with 0 for each entry that changes when the poles are doubled."""

        def call(node: Node, args: Any, kwargs: Any) -> Any:
            result = node.target(*args, **kwargs)
            if node not in self._nodes:
                return result
            if isinstance(result, Tensor):
                return 2 * result
            return [2 * x if x.is_floating_point() else x for x in result]

        (plain,), (doubled,) = run(self._whole, v, *data), run(self._whole, v, *data, call=call)
        return torch.where(plain == doubled, plain, 0.0)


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
    if name == "div" and isinstance(node.args[1], Node):
        return node.args[1]
    inverts = name == "pow" and isinstance(node.args[1], (int, float)) and node.args[1] < 0
    return node.args[0] if inverts or name in _WITH_POLES else None


def _divisors(node: Node, moving: Collection[Node]) -> list[Node]:
    if name_of(node) == "tan":
        return node.all_input_nodes
    return _signed_factors(_divisor(node), moving)


def _may_invert(node: Node, moving: Collection[Node]) -> bool:
    is_unknown = name_of(node) == "pow" and fill_of(node.args[1]) is None
    return is_unknown and bool(_signed_factors(node.args[0], moving))


def _signed_factors(x: Node | None, moving: Collection[Node]) -> list[Node]:
    """The factors of a divisor that may change sign. In z * z they do so unseen."""
    if x is None or x not in moving:
        return []
    name = name_of(x)
    if name == "prod" or (name == "pow" and (fill_of(x.args[1]) or 0) > 0):
        return _signed_factors(x.args[0], moving)
    if name == "mul" and all(isinstance(y, Node) and y in moving for y in x.args):
        return [z for y in x.all_input_nodes for z in _signed_factors(y, moving)]
    return [] if is_nonnegative(x) else [x]


def _reading(quotient: Node, divisor: Node) -> Callable[..., Tensor]:
    """From the divisor and the graph's inputs to what changes sign at the pole."""
    name, top = name_of(quotient), quotient.args[0]
    if name == "tan":
        return lambda x, *_: x.cos()
    if not (name == "div" and isinstance(top, Node) and divisor in upstream([top])):
        return lambda x, *_: x
    numerator = extract(quotient.graph, [*inputs_of(quotient.graph), divisor], [top])

    def unless_cancelled(x: Tensor, *inputs: Tensor) -> Tensor:
        """expm1(z) / z has no pole."""
        (left,) = run(numerator, *inputs, torch.zeros_like(x))
        return torch.where((left == 0).all(), 1.0, x)

    return unless_cancelled


def _is_definite(matrix: Tensor) -> Tensor:
    """True too for a matrix that is not symmetric, of which nothing is asked."""
    skew = (matrix - matrix.mT).abs().sum((-2, -1)) > _SYMMETRIC * matrix.abs().sum((-2, -1))
    return skew | (torch.linalg.cholesky_ex(matrix).info == 0)
