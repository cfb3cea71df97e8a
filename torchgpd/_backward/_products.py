"""Products with Jacobians, in some of a list of tensors."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._torch import vjp


def plain_vjp(
    function: Callable[..., Tensor], points: Sequence[Tensor], x: Tensor
) -> Sequence[Tensor]:
    """For a product that no one will differentiate again, which needs no transform."""
    leaves = [*map(_leaf, points)]
    with torch.enable_grad():
        out = function(*leaves)
    if not out.requires_grad:
        return [*map(torch.zeros_like, leaves)]
    return torch.autograd.grad(out, leaves, x, materialize_grads=True)


def _leaf(x: Tensor) -> Tensor:
    """A new leaf with the value of `x`, and with any tangent that it has in forward mode."""
    tangent = forward_ad.unpack_dual(x).tangent
    leaf = x.detach().requires_grad_()
    if tangent is None:
        return leaf
    with torch.enable_grad():
        return forward_ad.make_dual(leaf, tangent)


def push_forward(
    function: Callable[..., Tensor], points: Sequence[Tensor], moves: Sequence[Tensor]
) -> Tensor:
    """A Jacobian-vector product by two reverse passes, since forward mode cannot be nested."""
    out, pull_back = vjp(function, *points)
    return vjp(pull_back, torch.zeros_like(out))[1](tuple(moves))[0]


def given(
    tangents: Sequence[Tensor | None], tensors: Sequence[Tensor]
) -> tuple[list[int], list[Tensor]]:
    found = {
        i: t for i, t in enumerate(tangents) if t is not None and tensors[i].is_floating_point()
    }
    return list(found), list(found.values())


def put(values: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    chosen = dict(zip(places, values))
    return [chosen.get(i, x) for i, x in enumerate(others)]


def scatter(values: Sequence[Tensor], places: Sequence[int], count: int) -> list[Tensor | None]:
    return put(values, places, [None] * count)
