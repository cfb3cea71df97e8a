"""The point from which a solve starts."""

import torch
from torch import Tensor

from .._batch._batch import Batch, Point
from .._loop import choose, finished

#: Each other start is a share of the way to a point of the sets: (start kept, shift, share).
_OTHER_STARTS = ((1, 1, 0.5), (1, -1, 0.5), (0, 0, 1.0))


def starting_point(batch: Batch, v0: Tensor, w0: Tensor, skip: bool) -> Point:
    """Project the start onto V x W.

    Where a function has no derivative there, as a logarithm has none at 0, try a point a little
    above, then a little below, then the default start.
    """

    def inside(v: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        return batch.primal.project(v), batch.dual.project(w)

    v, w = chosen = inside(v0, w0)
    with torch.no_grad():
        point = Point.at(batch, v, w)
        ok = point.first.finite
    for kept, shift, share in _OTHER_STARTS:
        if finished(ok, skip):
            break
        v_far, w_far = inside(kept * v + shift, kept * w + shift)
        pair = v.lerp(v_far, share), w.lerp(w_far, share)
        chosen = choose(ok, chosen, pair)
        with torch.no_grad():
            point = Point.at(batch, *chosen)
            ok = point.first.finite
    return Point.at(batch, *chosen) if torch.is_grad_enabled() else point
