"""The map T whose fixed point is the saddle point."""

from dataclasses import replace

import torch
from torch import Tensor

from .._batch._batch import Batch, FirstOrder, Point
from .._certificate._postsolve import irregular
from .._lift._extension import Extension
from .._linalg._ops import largest
from ._base import Splitting

#: A force that would move a variable by this share of the added ones is none.
_IDLE = 1e-6


def fixed_point_map(batch: Batch, splitting: Splitting, v: Tensor, w: Tensor) -> Tensor:
    return _proximal(batch, splitting, Point.at(batch, v, w))


def map_of_data(batch: Batch, splitting: Splitting, v: Tensor, w: Tensor) -> Tensor:
    """T, to be differentiated in the data.

    A variable that stands for a kink floats above it if nothing presses on it, as under a weight of
    zero. The least weight would press it on the kink, where it is a function of the user's
    variables. So it is put there, and whatever force the data then puts on it goes to those.
    """
    extension, data = batch.structure.form.extension, batch.data
    if not extension.added:
        return fixed_point_map(batch, splitting, v, w)
    tensors = [x.detach() for x in data.tensors]
    fixed, still = replace(batch, data=replace(data, tensors=tensors, prepared={})), v.detach()
    # Uneven weights keep the forces of several rows from cancelling.
    there = fixed.first_order(still, w.detach() * irregular(w).abs())
    floats = _is_unpressed(extension, still, splitting.v_step, there)
    tight = torch.where(floats, fixed.tightened(still), v)
    first = batch.first_order(tight, w)
    # The rows that hold a variable above its kink stay as slack as the linear system had them.
    grad_w = torch.where(
        _lifting_rows(extension, w), there.grad_w + _change(first.grad_w), first.grad_w
    )
    point = Point(v, w, first._replace(grad_w=grad_w))

    # The data also acts through the multipliers whose sets it weighs, and through bounds on v.
    v_in, w_in = (x.detach() for x in arguments(splitting, point))
    w_moved = w + _change(batch.dual.prox(w_in, splitting.w_step))
    moved = batch.first_order(tight + _change(batch.primal.prox(v_in, splitting.v_step)), w_moved)
    forces = _change(torch.where(floats, moved.grad_v, 0.0))
    pulled = fixed.data.map("tightened", extension.tightened, still, forces)[1]
    # Those multipliers pull by the rows' slopes on the kinks, and the system has the slopes at v.
    on_kinks, at_v = (fixed.first_order(x, w_moved).pull for x in (tight, v))
    grad_v = first.grad_v + _change(on_kinks - at_v) - forces + pulled.nan_to_num(0, 0, 0)
    return _proximal(batch, splitting, point._replace(first=point.first._replace(grad_v=grad_v)))


def _change(x: Tensor) -> Tensor:
    """Zero, with the derivatives of `x`."""
    return x - x.detach()


def _is_unpressed(extension: Extension, v: Tensor, step: Tensor, first: FirstOrder) -> Tensor:
    """Which entries of v stand for kinks, and are in no term of the cost and no row that holds."""
    places = torch.arange(v.shape[1], device=v.device) - extension.n
    pressed = step * (first.grad_f.abs() + first.pull.abs())
    is_idle = pressed <= _IDLE * largest(v[:, extension.n :].abs())
    return (places >= 0) & (places < extension.added) & is_idle


def _lifting_rows(extension: Extension, w: Tensor) -> Tensor:
    lengths = [piece.count * piece.length for piece in extension.dual]
    flags = [False, *(piece.lean is not None for piece in extension.dual)]
    sizes = zip([w.shape[1] - sum(lengths), *lengths], flags)
    return torch.cat([w.new_full((size,), flag, dtype=torch.bool) for size, flag in sizes])


def _proximal(batch: Batch, splitting: Splitting, point: Point) -> Tensor:
    v_in, w_in = arguments(splitting, point)
    return torch.cat(
        [batch.primal.prox(v_in, splitting.v_step), batch.dual.prox(w_in, splitting.w_step)], -1
    )


def arguments(splitting: Splitting, point: Point) -> tuple[Tensor, Tensor]:
    """Of the two proximal maps."""
    v, w, first = point
    return (
        torch.addcmul(v + splitting.v_shift, splitting.v_step, first.grad_v, value=-1),
        torch.addcmul(w + splitting.w_shift, splitting.w_step, first.grad_w),
    )
