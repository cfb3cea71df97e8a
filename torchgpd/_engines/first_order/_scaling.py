"""Diagonal scales that make the steps blind to the units of rows, costs and variables."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._batch._batch import Point
from ..._certificate._residual import Survey
from ..._linalg._ops import dot, largest, least_positive

#: The typical cost may exceed the work that forces do on the point by this factor, and no more.
_IDLE = 30
#: It never falls under this share of the least energy at the start.
_LEAST = 1e-14


class Scales(NamedTuple):
    """What counts as a curvature of 1 for each entry of v and of w."""

    v: Tensor
    w: Tensor


def balance(
    point: Point, survey: Survey, spans: Tensor, rows: Tensor, z: Tensor | None = None
) -> Scales:
    """The scales at which moving v by `spans`, and so phi by `rows`, is worth a typical cost.

    A huge force that a bound holds at rest, as from a mask, must not set the scale of the others.
    `z` is the part of the forces that the primal term holds.
    """
    first, sizes = point.first, survey.magnitudes
    squares, force, prices = spans.square(), first.grad_f.abs(), sizes.w * rows
    stored = torch.addcmul(sizes.tempered * squares, sizes.H * sizes.v, sizes.v)
    cost = torch.addcmul(stored, force, spans).sum(-1, True) + prices.sum(-1, True)
    if survey.equilibration.lopsided is not None:
        free = force if z is None else force.minimum((first.grad_f + z).abs())
        least = least_positive(torch.addcmul(stored, force, spans))
        work = dot(free + sizes.columns, sizes.v) + stored.sum(-1, True) + least
        cost = torch.where(survey.equilibration.lopsided, cost.minimum(_IDLE * work), cost)
    cost = torch.where(
        cost > 0, cost.add(survey.equilibration.energy, alpha=_LEAST) / point.v.shape[1], 1.0
    )
    # A row that v does not move takes the scale of the others.
    others = largest(rows)
    rows = torch.where(rows > 0, rows, torch.where(others > 0, others, spans[:, :1]))
    lopsided = survey.equilibration.lopsided
    v_cost = cost if lopsided is None else cost.maximum(force * spans * lopsided)
    return Scales(v_cost / squares, rows.square() / cost)
