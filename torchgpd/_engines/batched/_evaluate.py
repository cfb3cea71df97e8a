"""What torch finds of the functions at a point."""

import torch
from torch import Tensor

from ..._linalg._ops import dot
from ._matrix import Entries
from ._ops import norm
from ._sample import Evaluation, Samples


def evaluate(s: Samples, u: Tensor) -> Evaluation:
    """A smooth function may lack a second derivative at a point, as |v|^1.5 does at 0."""
    first, *matrices = s.batch.linearization(*s.apart(u.squeeze(1)))
    first = first.unsqueeze(1)
    F = first[..., : s.h.size]
    F = torch.addcmul(s.shift, F, s.h.sign) if s.reconciles else F * s.h.sign
    if s.quadratic and s.at_u:
        return Evaluation(first, F, s.at_u.entries)
    H, J, G = (x.nan_to_num(0, 0, 0) if x.shape[-1] else x for x in matrices)
    return Evaluation(first, F, Entries(H, J, G))


def is_finite(x: Tensor) -> Tensor:
    return norm(x, 1) < torch.inf


def is_defined(s: Samples, at: Evaluation) -> Tensor:
    """Whether the functions are, and no pole lies between there and u."""
    values, sides = at.first, s.h.size + s.n + 1
    if values.shape[-1] == sides:
        return is_finite(values)
    same = ((values[..., sides:] > 0) | (s.at_u.first[..., sides:] == 0)).all(-1, True)
    return same & is_finite(values[..., :sides])


def cost_gradient(s: Samples) -> Tensor:
    """The size of the cost's own."""
    return s.at_u.first[..., s.h.size : s.h.size + s.n].abs()


def _cost(s: Samples, at: Evaluation) -> Tensor:
    return at.first.narrow(-1, s.h.size + s.n, 1)


def lagrangian(s: Samples) -> Tensor:
    return _cost(s, s.at_u) + dot(s.u[..., s.n :], s.at_u.first[..., s.n : s.h.size])


def objective(s: Samples, at: Evaluation, u: Tensor) -> Tensor:
    """The cost. In a game, the maximiser is replaced by its Wolfe dual."""
    if not s.game:
        return _cost(s, at)
    return _cost(s, at) + dot(u * ((s.h.sign > 0) != s.is_v), at.F)
