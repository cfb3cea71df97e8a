"""Clamps that only keep a logarithm, a root or a divisor defined, as in `log(v.clamp(min=1e-8))`.

Past its clamp such a function is flat, so a method that starts or lands there sees a false minimum.
The steps keep to the function's domain by themselves, so the clamp is left out. Like any answer,
the one found must then hold on the function as it was written.
"""

from collections.abc import Collection
from typing import Any

from torch.fx import Node

from ..._graph._nodes import arguments_of, name_of, upstream
from ..._graph._signs import MOVES
from ..._graph._simplify import fill_of
from .._kinks import Kink, moves, rule_for

#: A clamp that keeps an argument further than this from zero is part of the model.
_SMALL = 1e-2
#: It stands in for the clamp, so that `0 * log(z)` is still zero where z is.
_TINY = 1e-30
_UNDEFINED_BELOW_ZERO = {"log", "log2", "log10", "logit", "sqrt", "rsqrt", "reciprocal"}
#: The largest of one of these and a small number is a way to spell Huber's loss.
_SIZES = {"abs", "linalg_vector_norm", "sqrt"}


def clamped(node: Any) -> tuple[Node, Any, Any] | None:
    """If the node clamps what moves between limits that do not: that, the floor and the ceiling."""
    name = name_of(node) if isinstance(node, Node) else ""
    if name in ("clamp", "hardtanh"):
        z, low, high = arguments_of(node).values()
    elif name == "relu":
        z, low, high = node.args[0], 0.0, None
    elif name in ("clamp_min", "maximum", "fmax", "clamp_max", "minimum", "fmin"):
        z, limit = node.args if _moves(node.args[0]) else node.args[::-1]
        low, high = (limit, None) if name in ("clamp_min", "maximum", "fmax") else (None, limit)
    elif name == "where" and name_of(test := node.args[0]) in ("gt", "ge", "lt", "le"):
        z, low = node.args[1:] if name_of(test) in ("gt", "ge") else node.args[:0:-1]
        if test.args[0] is not z or _moves(test.args[1]):
            return None
        high = None
    else:
        return None
    return None if _moves(low) or _moves(high) else (z, low, high)


@rule_for(
    "clamp",
    "hardtanh",
    "relu",
    "clamp_min",
    "maximum",
    "fmax",
    "clamp_max",
    "minimum",
    "fmin",
    "where",
    first=True,
)
def _guard(node: Node, _: Collection[Node]) -> Kink | None:
    if not _ends(node, 1, None) and not _ends(node, -1, None):  # Most clamps end here, at once.
        return None
    if (found := clamped(node)) is None or name_of(found[0]) in _SIZES:
        return None
    z, *limits = found
    ends = [
        end
        for side, limit in zip((1, -1), limits)
        if limit is not None
        for end in _ends(node, side, fill_of(limit))
    ]
    # A branch that `where` does not take must stay defined, however far the point is.
    choices = (x for x in node.graph.nodes if name_of(x) == "where" and moves(x.args[0]))
    if not ends or not upstream(choices).isdisjoint(ends):
        return None
    shape = node.meta["shape"]
    return Kink(name_of(node), 0, [z], lambda _, z: (z + _TINY).expand(shape), is_guard=True)


def _moves(x: Any) -> bool:
    return isinstance(x, Node) and moves(x)


def _ends(node: Node, side: int, limit: float | None) -> list[Node]:
    """The operations whose domain ends just past the `limit` of this node's values.

    `side` is 1 if that is their least and -1 if their largest. It is None if data decides it.
    """
    found = []
    for user in node.users:
        name = name_of(user)
        if (edge := _edge(user, node)) is not None:
            found += [user] * (side > 0 and (limit is None or 0 <= limit - edge <= _SMALL))
        elif name in MOVES:
            found += _ends(user, side, limit)
        elif (line := _line(user, node)) is not None:
            slope, offset = line
            image = None if None in (limit, slope, offset) else slope * limit + offset
            found += _ends(user, -side if (slope or 1) < 0 else side, image)
    return found


def _edge(user: Node, node: Node) -> float | None:
    """The value of `node` under which `user` is undefined."""
    name = name_of(user)
    is_root = name == "pow" and user.args[0] is node and (fill_of(user.args[1]) or 1) < 1
    is_second = name in ("div", "xlogy") and user.args[1] is node
    if name in _UNDEFINED_BELOW_ZERO or is_root or is_second:
        return 0.0
    return -1.0 if name == "log1p" else None


def _line(user: Node, node: Node) -> tuple[Any, Any] | None:
    """The slope and the offset, if `user` is entrywise affine in `node`. Data makes them None."""
    name = name_of(user)
    if name == "neg":
        return -1, 0
    if name not in ("add", "sub", "rsub", "mul", "div") or user.kwargs:
        return None
    first = user.args[0] is node
    if _moves(other := user.args[first]):
        return None
    number = fill_of(other)
    if name in ("mul", "div"):
        return (number if name == "mul" or not number else 1 / number), 0
    if name == "add":
        return 1, number
    return (1, number and -number) if first == (name == "sub") else (-1, number)
