"""When to look for a proof that a problem has no solution, and along which rays."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._batch._batch import Batch, Point
from ..._certificate._divergence import Rays, proven_rays
from ..._certificate._equilibration import reach
from ..._certificate._postsolve import scales_of
from ..._certificate._residual import Survey
from ..._linalg._ops import largest

#: Growth by the first factor, from the problem's own scale, is a reason to look. At the second the
#: steps end, before they overflow.
GROWN, EXPLODED = 1e10, 1e24


class Origin(NamedTuple):
    """The start, and how large the entries of v and w might fairly be."""

    v: Tensor
    w: Tensor
    v_span: Tensor
    w_span: Tensor


def origin_at(point: Point, survey: Survey) -> Origin:
    equilibration, sizes = survey.equilibration, survey.magnitudes
    span = reach(equilibration, sizes.v) + equilibration.length
    spans = span.expand_as(sizes.v) if equilibration.units is None else span * equilibration.units
    cost = largest(torch.addcmul(point.first.grad_f.abs(), spans, sizes.H) * spans)
    rows = torch.where(
        sizes.rows > 0, sizes.rows * largest(spans / sizes.lengths), survey.row_terms
    )
    prices = torch.where(cost > 0, cost, 1.0) / rows
    return Origin(point.v.detach(), point.w.detach(), spans, sizes.w + prices)


def growth(origin: Origin, survey: Survey) -> Tensor:
    sizes = survey.magnitudes
    return largest(sizes.v / origin.v_span).fmax(largest(sizes.w / origin.w_span))


def is_proven(
    batch: Batch, origin: Origin, before: Point, point: Point, survey: Survey, early_exit: bool
) -> Tensor:
    """By the last move, or by the whole way from the start."""
    rays = [Rays(point.v - x.v, point.w - x.w) for x in (before, origin)]
    length = survey.equilibration.length + batch.data.like
    falls, climbs = proven_rays(
        batch, origin.v, point.v, length, scales_of(survey), rays, early_exit
    )
    return falls | climbs
