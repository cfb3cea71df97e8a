"""Run a graph in a spelling whose derivatives lose no digits to cancellation."""

from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node

from ._nodes import aten, run, shape_of


def run_steadily(graph: Graph, *inputs: Tensor) -> tuple[Tensor, ...]:
    return run(graph, *inputs, call=_call)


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
