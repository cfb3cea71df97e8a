"""Tell a problem that has no solution from one that is merely slow."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch
from .._linalg._ops import TINY, dot, largest
from .._methods import Point, Survey
from ._residual import Mark

#: Growth by this factor is taken as divergence.
_EXPLOSION = 1e16
#: So is proof that no solution lies within this multiple of the iterate's size.
_FAR = 1e4


class Limits(NamedTuple):
    """The sizes past which v and w have exploded."""

    v: Tensor
    w: Tensor


def limits_from(point: Point, survey: Survey) -> Limits:
    first = point.first
    with torch.no_grad():
        size = 1 + largest(point.v.abs())
        cost = 1 + size * largest(first.grad_f.abs() + size * survey.magnitudes.H)
        rows = first.phi.abs() + survey.magnitudes.rows
        return Limits(_EXPLOSION * size, _EXPLOSION * (point.w.abs() + 1 + cost / rows))


def has_exploded(limits: Limits, point: Point) -> Tensor:
    return (largest(point.v.abs()) > limits.v) | (point.w.abs() > limits.w).any(-1, keepdim=True)


def is_out_of_reach(batch: Batch, before: Mark, point: Point, survey: Survey) -> Tensor:
    """Look far ahead along the last move of v, then of w, for proof that no solution is near.

    The optimality operator is monotone, so its value `e` at any point `u` puts every solution in
    the half-space `e'(u* - u) <= 0`. No solution is nearer than that half-space.
    """
    v, w = point.v, point.w
    rows = batch.dual.pool(survey.magnitudes.rows + point.first.phi.abs() + TINY**0.5)
    v_size = largest(v.abs() + 1).expand_as(v)
    cost = largest(w.abs() * rows) + v_size[:, :1] * largest(point.first.grad_f.abs()) + TINY**0.5
    w_size = cost / rows
    v_step, w_step = v_size.square() / cost, w_size.square() / cost

    def ahead(x: Tensor, dx: Tensor, size: Tensor) -> Tensor:
        return x + dx * (10 * _FAR / largest(dx.abs() / size).clamp(min=TINY))

    proven = torch.zeros_like(cost, dtype=torch.bool)
    for far_v, far_w in ((ahead(v, v - before.v, v_size), w), (v, ahead(w, w - before.w, w_size))):
        far_v, far_w = batch.primal.project(far_v), batch.dual.project(far_w)
        first = batch.first_order(far_v, far_w)
        # A short proximal step gives a point with a known subgradient.
        v_short, w_short = 1e-7 * v_step, 1e-7 * w_step
        v_in, w_in = far_v - v_short * first.grad_v, far_w + w_short * first.grad_w
        far_v, far_w = batch.primal.prox(v_in, v_short), batch.dual.prox(w_in, w_short)
        first = batch.first_order(far_v, far_w)
        e_v = first.grad_v + (v_in - far_v) / v_short
        e_w = (w_in - far_w) / w_short - first.grad_w
        gap = dot(e_v, v - far_v) + dot(e_w, w - far_w)
        norm = torch.maximum(largest(e_v.abs() * v_size), largest(e_w.abs() * w_size))
        proven = proven | (gap > _FAR * norm)
    return proven
