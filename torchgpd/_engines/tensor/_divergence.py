"""Tell a problem that has no solution from one that is merely slow."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._batch._batch import Batch, Point
from ..._certificate._gauge import reach
from ..._certificate._residual import Survey
from ..._linalg._ops import TINY, dot, largest

#: Growth by this factor, from the problem's own scale, is taken as divergence.
_EXPLOSION = 1e16
#: So is proof that no solution lies within this multiple of the iterate's size.
_FAR = 1e4
#: The proof looks this much further ahead than that, and takes a proximal step this short there.
_BEYOND, _SHORT = 10, 1e-7
#: A v that runs off must go on falling at this multiple of its size.
_HORIZON = 1e6


class Limits(NamedTuple):
    """The sizes past which the entries of v and w have exploded."""

    v: Tensor
    w: Tensor


def _spans(survey: Survey) -> Tensor:
    """How large each entry of v might fairly be."""
    gauge, size = survey.gauge, survey.magnitudes.v
    span = reach(gauge, size) + gauge.length
    return span.expand_as(size) if gauge.units is None else span * gauge.units


def limits_from(point: Point, survey: Survey) -> Limits:
    spans, sizes = _spans(survey), survey.magnitudes
    cost = largest(torch.addcmul(point.first.grad_f.abs(), spans, sizes.H) * spans)
    rows = torch.where(
        sizes.rows > 0, sizes.rows * largest(spans / sizes.lengths), survey.row_terms
    )
    prices = torch.where(cost > 0, cost, 1.0) / rows
    return Limits(_EXPLOSION * spans, _EXPLOSION * (sizes.w + prices))


def has_exploded(limits: Limits, survey: Survey) -> tuple[Tensor, Tensor]:
    """Whether v has, and whether w has."""
    sizes = survey.magnitudes
    return (sizes.v > limits.v).any(-1, True), (sizes.w > limits.w).any(-1, True)


def keeps_falling(batch: Batch, before: Point, point: Point) -> Tensor:
    """Whether the Lagrangian still falls far ahead along the last move of v.

    A v that leaves a pole grows for many steps too, but its cost turns upwards in the end.
    """
    dv, horizon = point.v - before.v, _HORIZON * largest(point.v.abs()).clamp(min=1)
    far = batch.primal.project(point.v + dv * (horizon / largest(dv.abs()).clamp(min=TINY)))
    unbounded = largest(far.abs()) > horizon / _BEYOND
    return unbounded & (dot(batch.first_order(far, point.w).grad_v, far - point.v) <= 0)


def is_out_of_reach(batch: Batch, before: Point, point: Point, survey: Survey) -> Tensor:
    """Look far ahead along the last move of v, then of w, for proof that no solution is near.

    The optimality operator is monotone, so its value `e` at any point `u` puts every solution in
    the half-space `e'(u* - u) <= 0`. No solution is nearer than that half-space.
    """
    v, w, v_size = point.v, point.w, batch.primal.pool(_spans(survey))
    rows = batch.dual.pool(survey.row_terms)
    cost = largest(w.abs() * rows) + largest(v_size * point.first.grad_f.abs()) + TINY**0.5
    w_size = cost / rows
    v_short, w_short = (_SHORT * size.square() / cost for size in (v_size, w_size))

    def ahead(x: Tensor, dx: Tensor, size: Tensor) -> Tensor:
        return x + dx * (_BEYOND * _FAR / largest(dx.abs() / size).clamp(min=TINY))

    proven = torch.zeros_like(cost, dtype=torch.bool)
    for far_v, far_w in ((ahead(v, v - before.v, v_size), w), (v, ahead(w, w - before.w, w_size))):
        far_v, far_w = batch.primal.project(far_v), batch.dual.project(far_w)
        first = batch.first_order(far_v, far_w)
        # A short proximal step gives a point with a known subgradient.
        v_in, w_in = far_v - v_short * first.grad_v, far_w + w_short * first.grad_w
        far_v, far_w = batch.primal.prox(v_in, v_short), batch.dual.prox(w_in, w_short)
        first = batch.first_order(far_v, far_w)
        e_v = first.grad_v + (v_in - far_v) / v_short
        e_w = (w_in - far_w) / w_short - first.grad_w
        gap = dot(e_v, v - far_v) + dot(e_w, w - far_w)
        norm = torch.maximum(largest(e_v.abs() * v_size), largest(e_w.abs() * w_size))
        proven = proven | ((gap > _FAR * norm) & first.follows(point.first))
    return proven
