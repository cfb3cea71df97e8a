"""The map T whose fixed point is the saddle point."""

import torch
from torch import Tensor

from .._batch._batch import Batch, Point
from ._base import Chart


def fixed_point_map(batch: Batch, chart: Chart, v: Tensor, w: Tensor) -> Tensor:
    v_in, w_in = arguments(chart, Point.at(batch, v, w))
    return torch.cat(
        [batch.primal.prox(v_in, chart.v_step), batch.dual.prox(w_in, chart.w_step)], -1
    )


def arguments(chart: Chart, point: Point) -> tuple[Tensor, Tensor]:
    """Of the two proximal maps."""
    v, w, first = point
    return (
        torch.addcmul(v + chart.v_shift, chart.v_step, first.grad_v, value=-1),
        torch.addcmul(w + chart.w_shift, chart.w_step, first.grad_w),
    )
