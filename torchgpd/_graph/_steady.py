"""Run a graph in a spelling whose derivatives lose no digits to cancellation."""

from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node

from ._nodes import arguments_of, aten, name_of, run, shape_of

#: Eigenvalues are kept this share of their size apart. That size is at least the second share of
#: the largest, plus the third number.
_GAP, _SMALLEST, _TINY = 1e-7, 1e-6, 1e-100


def run_steadily(graph: Graph, *inputs: Tensor) -> tuple[Tensor, ...]:
    return run(graph, *inputs, call=_call)


def run_apart(graph: Graph, *inputs: Tensor) -> tuple[Tensor, ...]:
    """For second derivatives, whose accuracy matters less than that they exist."""

    def call(node: Node, args: Any, kwargs: Any) -> Any:
        if name_of(node) == "_linalg_eigh":
            args = _apart(args[0], arguments_of(node)["UPLO"]), *args[1:]
        return _call(node, args, kwargs)

    return run(graph, *inputs, call=call)


def _apart(M: Tensor, side: str) -> Tensor:
    """Move apart eigenvalues that repeat, since autograd divides by their differences."""
    values, vectors = torch.linalg.eigh(M.detach(), side)
    floor = _SMALLEST * values.abs().amax(-1, True) + _TINY
    ladder = (_GAP * values.abs().maximum(floor)).cumsum(-1)
    moves = (values - ladder).cummax(-1).values - (values - ladder)
    return M + vectors * moves.unsqueeze(-2) @ vectors.mH


def _call(node: Node, args: Any, kwargs: Any) -> Any:
    if node.target is aten.logsumexp.default and 0 not in shape_of(node.args[0]):
        return _logsumexp(*args, **kwargs)
    return node.target(*args, **kwargs)


def _logsumexp(x: Tensor, dim: list[int], keepdim: bool = False) -> Tensor:
    """Autograd follows the shift by the largest entry, so that it cancels before it is magnified.

    Torch's own second derivative has an error of `eps * x**2`, which passes for curvature where a
    temperature is small.
    """
    top = x.detach().amax(dim, True)
    is_top = (x.detach() == top) & (top.abs() < torch.inf)
    shift = torch.where(is_top, x, 0.0).sum(dim, True) / is_top.sum(dim, True).clamp(min=1)
    total = shift + (x - shift).exp().sum(dim, True).log()
    return total if keepdim else total.squeeze(dim)
