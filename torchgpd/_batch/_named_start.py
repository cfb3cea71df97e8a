"""A start that is given as a dict of variables."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .._named import NamedProblem
from .._problem import SaddleProblem
from ._bind import Start, broadcast_batches, leading_shape

NamedStart = Mapping[str, Tensor]


def paired(problem: SaddleProblem, start: Start | NamedStart | None) -> Start | None:
    """A dict as the pair `(v0, w0)`, with zeros for the variables that it leaves out."""
    if not isinstance(start, Mapping):
        return start
    if not isinstance(problem, NamedProblem):
        raise TypeError("start must be a pair (v0, w0) or a Solution: v and w have no names")
    shapes, leading = problem.variables, {}
    for name, x in start.items():
        if name not in shapes:
            raise ValueError(f"start names {name!r}, which must be in variables {list(shapes)}")
        if not isinstance(x, Tensor):
            raise TypeError(f"start[{name!r}] must be a tensor, got {type(x).__name__}")
        leading[f"start[{name!r}]"] = leading_shape(f"start[{name!r}]", x, shapes[name])
    if not start:
        return None
    batch, like = broadcast_batches(leading), next(iter(start.values()))
    parts = [
        start[name].to(like.device).expand(batch + shape).reshape(*batch, math.prod(shape))
        if name in start
        else like.new_zeros(*batch, math.prod(shape))
        for name, shape in shapes.items()
    ]
    joined = torch.cat(parts, -1)
    is_game = joined.shape[-1] > problem.n
    return joined[..., : problem.n], joined[..., problem.n :] if is_game else None
