"""The point from which a solve starts."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._batch._batch import Batch, Point
from .._linalg._loop import choose, finished
from .._linalg._ops import TINY, dot, identity

#: The search for a start inside the rows takes up to this many steps, of this multiple of the way
#: to the rows that are violated.
_REFLECTIONS, _OVERSHOOT = 100, 1.8


def _other_starts(batch: Batch) -> Iterator[tuple[int, Tensor | int, int, float]]:
    """Each lies a share of the way to a point of the sets: (start kept, two shifts, share)."""
    structure, like = batch.structure, batch.data.like
    if (
        structure.form.smooth.factorizes
        and sum(map(math.prod, structure.shapes)) == structure.declared.n
    ):
        parts = [
            identity(like.expand(-1, shape[-1])).expand(shape)
            if shape[-2:] == shape[-1:] * 2 != ()
            else like.new_ones(shape)
            for shape in structure.shapes
        ]
        added = like.new_zeros(structure.n - structure.declared.n)
        yield 1, torch.cat([*(x.flatten() for x in parts), added]), 0, 1.0
    yield from ((1, 1, 1, 0.5), (1, -1, -1, 0.5), (0, 0, 0, 1.0))


def starting_point(batch: Batch, v0: Tensor, w0: Tensor, skip: bool) -> Point:
    """Project the start onto V x W.

    Where a function has no derivative there, as a logarithm has none at 0, try a point a little
    above (by an identity, if matrices are factorised), then a little below, then the default start,
    and with `skip`, at last a point inside the rows.
    """

    def inside(v: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        return batch.primal.project(v), batch.dual.project(w)

    v, w = chosen = inside(v0, w0)
    with torch.no_grad():
        point = Point.at(batch, v, w)
        ok = point.first.finite
    for kept, v_shift, w_shift, share in _other_starts(batch):
        if finished(ok, skip):
            break
        v_far, w_far = inside(kept * v + v_shift, kept * w + w_shift)
        pair = v.lerp(v_far, share), w.lerp(w_far, share)
        chosen = choose(ok, chosen, pair)
        with torch.no_grad():
            point = Point.at(batch, *chosen)
            ok = point.first.finite
    if skip and batch.structure.m and not finished(ok, skip):
        with torch.no_grad():
            found, defined = _inside_rows(batch, batch.primal.project(v + 0.5), w)
        chosen = choose(ok | ~defined, chosen, (found, w))
        point = Point.at(batch, *chosen)
    return Point.at(batch, *chosen) if torch.is_grad_enabled() else point


def _inside_rows(batch: Batch, v: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """Overshoot the violated rows until the functions are defined (Motzkin and Schoenberg, 1954).

    Also returns where they are.
    """
    for _ in range(_REFLECTIONS):
        first = batch.first_order(v, w)
        excess = batch.dual.project(first.phi.nan_to_num(0, 0, 0))
        pull = batch.couplings(v, torch.zeros_like(v), excess)[1].nan_to_num(0, 0, 0)
        if finished(first.finite | (dot(pull, pull) == 0), True):
            break
        length = _OVERSHOOT * dot(excess, first.phi.nan_to_num(0, 0, 0)) / (dot(pull, pull) + TINY)
        v = torch.where(first.finite, v, batch.primal.project(v - length * pull))
    return v, batch.first_order(v, w).finite
