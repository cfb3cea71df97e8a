"""Kinks where the order of some entries changes."""

import math
import operator
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from ..._graph._nodes import arguments_of, name_of, shape_of
from .._atoms import HINGE, LARGEST, THRESHOLD
from .._kinks import Apply, Kink, is_data, last, ranked_of, rule_for

#: A weighted sort needs a row for each pair of an entry and a rank, and has no rule past this many.
_MOST_PAIRS = 2**16


@rule_for("amax", "amin", "max", "min", "getitem")
def _largest(node: Node, _: Collection[Node]) -> Kink | None:
    op = node.args[0] if node.target is operator.getitem else node
    name = name_of(op)
    if name == "aminmax":
        name = ("amin", "amax")[node.args[1]]
    elif name not in ("amax", "amin", "max", "min") or (op is not node and node.args[1]):
        return None
    if "shape" not in node.meta:
        return None
    sign, dims = 1 if name.endswith("max") else -1, arguments_of(op).get("dim")
    return Kink(
        name, sign, op.args[:1], lambda apply, z: sign * apply(LARGEST, sign * last(z, dims), 1)
    )


@rule_for("sum", "slice", "getitem")
def _top_sum(node: Node, _: Collection[Node]) -> Kink | None:
    summed = name_of(node) == "sum"
    if (ranked := ranked_of(node.args[0] if summed else node)) is None:
        return None
    x, dim, count, sign = ranked
    dims = node.args[1] if summed and len(node.args) > 1 else ()
    if count > 1 and dim not in dims:
        return None

    def rewrite(apply: Apply, z: Tensor) -> Tensor:
        z = sign * z
        if count == z.shape[dim]:
            total = z.sum(dim, keepdim=True)
        else:
            level = apply(THRESHOLD, z.topk(count, dim).values.narrow(dim, -1, 1))
            total = count * level + apply(HINGE, z - level).sum(dim, keepdim=True)
        return sign * (total.sum(dims) if dims else total)

    return Kink("topk", sign, [x], rewrite)


def _is_only_weighted(node: Node) -> bool:
    return all(
        _is_only_weighted(user)
        if name_of(user) == "reshape"
        else name_of(user) in ("mul", "mm") and any(map(_is_weights, user.args))
        for user in node.users
    )


def _is_weights(x: Any) -> bool:
    return is_data(x) and math.prod(shape_of(x)) > 1


@rule_for("getitem")
def _weighted_sort(node: Node, _: Collection[Node]) -> Kink | None:
    """Each entry is a difference of two sums of the largest. Monotone weights rise with those."""
    if (ranked := ranked_of(node)) is None or not _is_only_weighted(node):
        return None
    x, dim, count, sign = ranked
    if count * shape_of(x)[dim] > _MOST_PAIRS:
        return None

    def rewrite(apply: Apply, z: Tensor) -> Tensor:
        z = sign * z.movedim(dim, -1)
        few = min(count, z.shape[-1] - 1)
        levels = apply(THRESHOLD, z.topk(few).values)
        sums = apply(HINGE, z.unsqueeze(-2) - levels.unsqueeze(-1)).sum(-1)
        sums = sums + levels * torch.arange(1, few + 1, dtype=z.dtype, device=z.device)
        sums = torch.cat([0 * z[..., :1], sums, z.sum(-1, True)], -1)[..., : count + 1]
        return sign * sums.diff().movedim(-1, dim)

    return Kink("sort", sign, [x], rewrite)


@rule_for("getitem")
def _running_maximum(node: Node, _: Collection[Node]) -> Kink | None:
    op = node.args[0]
    if name_of(op) not in ("cummax", "cummin") or node.args[1] or not shape_of(node):
        return None
    sign, dim = 1 if name_of(op) == "cummax" else -1, op.args[1]

    def rewrite(apply: Apply, z: Tensor) -> Tensor:
        z, window = sign * z.movedim(dim, -1), 1
        while window < z.shape[-1]:  # Each round doubles the window that an entry covers.
            pairs = torch.stack([z[..., window:], z[..., :-window]], -1)
            z, window = torch.cat([z[..., :window], apply(LARGEST, pairs, 1)], -1), 2 * window
        return sign * z.movedim(-1, dim)

    return Kink(name_of(op), sign, op.args[:1], rewrite)
