"""The point from which a solve starts."""

import torch
from torch import Tensor

from .._batch._batch import Batch
from .._loop import choose, finished
from .._methods import Point


def starting_point(batch: Batch, v0: Tensor, w0: Tensor, skip: bool) -> Point:
    """Project the start onto V x W.

    Where a function has no derivative there, as a logarithm has none at 0, try a point a little
    above, then a little below, then the default start.
    """

    def inside(v: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        return batch.primal.project(v), batch.dual.project(w)

    v, w = chosen = inside(v0.to(batch.precision), w0.to(batch.precision))
    with torch.no_grad():
        point = Point.at(batch, v, w)
        ok = point.first.is_finite()
    for kept, shift, share in ((1, 1, 0.5), (1, -1, 0.5), (0, 0, 1.0)):
        if finished(ok, skip):
            break
        v_far, w_far = inside(kept * v + shift, kept * w + shift)
        pair = v.lerp(v_far, share), w.lerp(w_far, share)
        chosen = choose(ok, chosen, pair)
        with torch.no_grad():
            point = Point.at(batch, *chosen)
            ok = point.first.is_finite()
    return Point.at(batch, *chosen) if torch.is_grad_enabled() else point
