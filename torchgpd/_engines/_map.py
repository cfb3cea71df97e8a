"""The map T whose fixed point is the saddle point."""

from dataclasses import replace

import torch
from torch import Tensor

from .._batch._batch import Batch, Point
from .._certificate._postsolve import irregular
from .._linalg._ops import largest
from ._base import Splitting

#: A force that would move a variable by this share of the size of v is none.
_IDLE = 1e-6


def fixed_point_map(
    batch: Batch, splitting: Splitting, v: Tensor, w: Tensor, tighten: bool = False
) -> Tensor:
    """`tighten` is for derivatives in data that may weigh a lifted kink."""
    point = _tightened(batch, splitting, v, w) if tighten else Point.at(batch, v, w)
    v_in, w_in = arguments(splitting, point)
    return torch.cat(
        [batch.primal.prox(v_in, splitting.v_step), batch.dual.prox(w_in, splitting.w_step)], -1
    )


def _tightened(batch: Batch, splitting: Splitting, v: Tensor, w: Tensor) -> Point:
    """Under a weight of zero, the variable of a kink floats anywhere above it.

    The least weight would press it on the kink. So it is put there, and the forces on it go to the
    variables that the kink is a function of.
    """
    extension, data = batch.structure.form.extension, batch.data
    fixed = replace(data, tensors=[x.detach() for x in data.tensors], prepared={})
    places = torch.arange(v.shape[1], device=v.device) - extension.n
    # Uneven weights keep the multipliers of nested kinks from cancelling.
    first = replace(batch, data=fixed).first_order(v.detach(), w.detach() * irregular(w).abs())
    pressed = splitting.v_step * (first.grad_f.abs() + first.pull.abs())
    tight = replace(batch, data=fixed).tightened(v.detach())
    near = _IDLE * (tight.abs() + largest(v[:, : extension.n].detach().abs()))
    floats = (places >= 0) & (places < extension.lifts["f"].size)
    floats = floats & ((pressed <= near) | (v.detach() > tight + near))
    point = Point.at(batch, torch.where(floats, tight, v), w)
    forces = point.first.grad_v * floats
    forces = forces - forces.detach()
    pulled = fixed.map("tightened", extension.tightened, v.detach(), forces)[1]
    grad_v = point.first.grad_v - forces + pulled.nan_to_num(0, 0, 0)
    return point._replace(first=point.first._replace(grad_v=grad_v))


def arguments(splitting: Splitting, point: Point) -> tuple[Tensor, Tensor]:
    """Of the two proximal maps."""
    v, w, first = point
    return (
        torch.addcmul(v + splitting.v_shift, splitting.v_step, first.grad_v, value=-1),
        torch.addcmul(w + splitting.w_shift, splitting.w_step, first.grad_w),
    )
