"""Kinks in one entry."""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from ..._graph._nodes import arguments_of, name_of
from ..._graph._simplify import fill_of
from .._atoms import HINGE, LARGEST
from .._kinks import Apply, Kink, absolute_value, is_data, rule_for


@rule_for("abs")
def _abs(node: Node, _: Collection[Node]) -> Kink:
    return Kink("abs", 1, node.args, absolute_value, False, True, torch.square)


def _two_slopes(name: str, x: Node, below: float, above: float) -> Kink:
    def rewrite(apply: Apply, z: Tensor) -> Tensor:
        if below == 0 or above == 0:  # Nothing cancels, so a curved z keeps its sign.
            return above * apply(HINGE, z) if below == 0 else -below * apply(HINGE, -z)
        return below * z + (above - below) * apply(HINGE, z)

    return Kink(name, 1 if above >= below else -1, [x], rewrite, min(below, above) >= 0, True)


@rule_for("relu", "leaky_relu")
def _relu(node: Node, _: Collection[Node]) -> Kink:
    return _two_slopes(name_of(node), node.args[0], arguments_of(node).get("negative_slope", 0), 1)


def _larger(name: str, sign: int, a: Any, b: Any, curved: Collection[Node]) -> Kink:
    """The maximum of two values, or with a sign of -1 their minimum."""
    a, b = (b, a) if isinstance(b, Node) and b in curved else (a, b)

    def rewrite(apply: Apply, x: Tensor, y: Any) -> Tensor:
        # In their difference, the forces on b would cancel.
        if isinstance(b, Node) and b in curved:
            return sign * apply(LARGEST, sign * torch.stack(torch.broadcast_tensors(x, y), -1), 1)
        if (bound := next((k for k in (1, 0) if is_data((a, b)[k])), None)) is None:
            return y + sign * apply(HINGE, sign * (x - y))
        x, y = (x, y) if bound else (y, x)
        off = sign * y == -math.inf  # A bound that is switched off leaves x as it is.
        y = torch.where(off, 0.0, y)
        hinge = apply(HINGE, torch.where(off, -1.0, sign * (x - y)))
        return torch.where(off, x, y + sign * hinge)

    return Kink(name, sign, [a, b], rewrite, vanishes=0 in (fill_of(a), fill_of(b)))


@rule_for("maximum", "minimum", "fmax", "fmin", "clamp_min", "clamp_max")
def _maximum(node: Node, curved: Collection[Node]) -> Kink:
    name, (a, b) = name_of(node), node.args
    return _larger(name, 1 if name in ("maximum", "fmax", "clamp_min") else -1, a, b, curved)


@rule_for("clamp", "hardtanh", "threshold")
def _clamp(node: Node, curved: Collection[Node]) -> Kink | None:
    x, low, high = arguments_of(node).values()
    if name_of(node) == "threshold":
        return _larger("threshold", 1, x, low, curved) if low == high else None
    if high is None or fill_of(high) == math.inf:
        return _larger(name_of(node), 1, x, low, curved)
    return (
        _larger(name_of(node), -1, x, high, curved)
        if low is None or fill_of(low) == -math.inf
        else None
    )


def _multiple(x: Any, of: Node) -> float | None:
    """The number that `x` is, times `of`."""
    if x is of or fill_of(x) == 0:
        return float(x is of)
    if name_of(x) == "neg" and x.args[0] is of:
        return -1.0
    if name_of(x) == "mul" and of in x.args:
        return fill_of(x.args[1] if x.args[0] is of else x.args[0])
    return None


@rule_for("where")
def _where(node: Node, curved: Collection[Node]) -> Kink | None:
    condition, *branches = node.args
    if name_of(condition) not in ("gt", "ge", "lt", "le"):
        return None
    a, b = condition.args
    above, below = branches if name_of(condition) in ("gt", "ge") else branches[::-1]
    if {above, below} == {a, b}:
        return _larger("where", 1 if above is a else -1, a, b, curved)
    slopes = _multiple(below, a), _multiple(above, a)
    if fill_of(b) == 0 and slopes[0] is not None and slopes[1] is not None:
        return _two_slopes("where", a, slopes[0], slopes[1])
    return None
