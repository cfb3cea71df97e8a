"""The point from which a solve starts."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._batch._batch import Batch, FirstOrder, Point
from .._linalg._loop import choose, finished
from .._linalg._ops import dot, identity
from .._settings import SAME_VALUE, STRIDE, STRIDES
from .._solution import Status
from ._inside import across_poles, defined_point, moved


def starting_point(batch: Batch, v0: Tensor, w0: Tensor, early_exit: bool) -> Point:
    """Project the start onto V x W.

    Where a function has no derivative there, as a logarithm has none at 0, move along each of a few
    directions until it has. With `early_exit`, the move takes its size from the problem, and the
    last resort is a point inside the rows.
    """
    v, w = chosen = batch.primal.project(v0), batch.dual.project(w0)
    with torch.no_grad():
        point = Point.at(batch, v, w)
        origin, ok = point.first, point.first.finite
    for dv, dw, inwards in _directions(batch, v, w):
        if finished(ok, early_exit):
            break
        other, size = moved(batch.dual, w, dw), v.new_ones(())
        with torch.no_grad():
            for own in batch.players(dv) if early_exit else ():
                part = dv if own is None else dv * own
                base = moved(batch.primal, v, size * (dv - part))
                found = _size_of(batch, Point(base, other, origin), part, ok, inwards)
                size = found if own is None else torch.where(own, found, size)
        chosen = choose(ok, chosen, (moved(batch.primal, v, size * dv), other))
        with torch.no_grad():
            point = Point.at(batch, *chosen)
            ok = _is_usable(batch, point.first, origin)
    if early_exit and batch.structure.m and not finished(ok, early_exit):
        with torch.no_grad():
            found, defined = defined_point(batch, moved(batch.primal, v, torch.ones_like(v)), w)
        chosen = choose(ok | ~defined, chosen, (found, w))
        point = Point.at(batch, *chosen)
    if early_exit and (across := across_poles(batch, *chosen)) is not chosen[0]:
        chosen = across, chosen[1]
        point = Point.at(batch, *chosen)
    return Point.at(batch, *chosen) if torch.is_grad_enabled() else point


def status_at_start(batch: Batch, start: Point) -> Tensor:
    """A sample has failed if its functions are undefined there, or a setting leaves no set."""
    status = torch.where(start.first.finite, Status.MAX_ITERATIONS, Status.NON_FINITE)
    for void in (batch.primal.is_void(), batch.dual.is_void()):
        status = status if isinstance(void, bool) else status.masked_fill(void, Status.DIVERGING)
    return status


def _is_usable(batch: Batch, first: FirstOrder, origin: FirstOrder) -> Tensor:
    """Whether the functions are defined, and no divisor that was positive has ceased to be."""
    if not batch.structure.form.smooth.poles:
        return first.finite
    return first.finite & (batch.positive(first) | ~batch.positive(origin)).all(-1, True)


def _directions(batch: Batch, v: Tensor, w: Tensor) -> Iterator[tuple[Tensor, Tensor, bool]]:
    """By an identity, if matrices are factorised; off the bounds; up; down; and back to zero.

    Each comes with whether it is known to lead into the domain.
    """
    structure, ones = batch.structure, (torch.ones_like(v), torch.ones_like(w))
    if (
        structure.form.smooth.factorizes
        and sum(map(math.prod, structure.shapes)) == structure.declared.n
    ):
        parts = [
            identity(v[:, : shape[-1]]).expand(shape)
            if shape[-2:] == shape[-1:] * 2 != ()
            else v.new_ones(shape)
            for shape in structure.shapes
        ]
        added = v.new_zeros(structure.n - structure.declared.n)
        yield 2 * torch.cat([*(x.flatten() for x in parts), added]).expand_as(v), 0 * w, False
    if not batch.primal.free:
        far = 1 + v.detach().abs()
        up, down = (batch.primal.project(v.detach() + x) != v for x in (far, -far))
        yield ones[0] * up - ones[0] * down, ones[1] * structure.has_g, True
    for dv, dw in (ones, (-ones[0], -ones[1]), (-2 * v.detach(), -2 * w.detach())):
        yield dv, dw, False


def _size_of(batch: Batch, start: Point, d: Tensor, done: Tensor, inwards: bool) -> Tensor:
    """A multiple of `d` near the one that violates the rows least, and then costs least.

    It is 1 unless that is two strides or more from a clear best, or is undefined though `inwards`.
    """
    v, w, origin = start
    one, rows = torch.ones_like(batch.data.like), batch.structure.declared.rows
    sign = batch.structure.form.smooth.signed_v(d.abs()).sum(-1, True).sign()

    def merit(size: Tensor) -> tuple[Tensor, Tensor]:
        first = batch.first_order(moved(batch.primal, v, size * d), w)
        excess = batch.dual.project(first.phi)[:, :rows]
        both = dot(excess, excess), sign * first.value
        return torch.where(_is_usable(batch, first, origin), both[0], torch.inf), both[1]

    def exceeds(a: Tensor, b: Tensor) -> Tensor:
        return a > b + SAME_VALUE * b.abs()

    size, first, done = one, merit(one), done | (sign == 0)
    done = done if inwards else done | (first[0] == torch.inf)
    for stride in (STRIDE, 1 / STRIDE):
        last, trial, ended = first, one, done
        for k in range(STRIDES):
            if finished(ended, True):
                break
            new = merit(stride * trial)
            worse = exceeds(new[0], last[0]) | (
                ~exceeds(last[0], new[0]) & exceeds(new[1], last[1])
            )
            turns = worse & (last[0] < torch.inf) & ~ended
            far = turns & ((k > 1) | (first[0] == torch.inf))
            size = torch.where(
                (last[0] == torch.inf) & (new[0] < torch.inf) & ~ended, stride * trial, size
            )
            size, done = torch.where(far, trial, size), done | (turns & (k > 0))
            last, trial, ended = new, stride * trial, ended | turns
    return size
