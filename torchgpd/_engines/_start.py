"""The point from which a solve starts."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._batch._batch import Batch, Point
from .._batch._term import Term
from .._linalg._loop import choose, finished
from .._linalg._ops import TINY, dot, identity

#: The search for a start inside the rows takes up to this many steps, of this multiple of the way
#: to the rows that are violated.
_REFLECTIONS, _OVERSHOOT = 100, 1.8
#: The search for the size of a move changes it by this factor, up to this many times.
_STRIDE, _STRIDES = 30.0, 16
#: A change of this share of a value may be rounding error.
_NOISE = 1e-9


def starting_point(batch: Batch, v0: Tensor, w0: Tensor, skip: bool) -> Point:
    """Project the start onto V x W.

    Where a function has no derivative there, as a logarithm has none at 0, move along each of a few
    directions until it has. With `skip`, the move takes its size from the problem, and the last
    resort is a point inside the rows.
    """
    v, w = chosen = batch.primal.project(v0), batch.dual.project(w0)
    with torch.no_grad():
        point = Point.at(batch, v, w)
        ok = point.first.finite
    for dv, dw, inwards in _directions(batch, v, w):
        if finished(ok, skip):
            break
        other, size = _moved(batch.dual, w, dw), v.new_ones(())
        with torch.no_grad():
            for own in batch.players(dv) if skip else ():
                part = dv if own is None else dv * own
                found = _size_of(
                    batch, _moved(batch.primal, v, size * (dv - part)), other, part, ok, inwards
                )
                size = found if own is None else torch.where(own, found, size)
        chosen = choose(ok, chosen, (_moved(batch.primal, v, size * dv), other))
        with torch.no_grad():
            point = Point.at(batch, *chosen)
            ok = point.first.finite
    if skip and batch.structure.m and not finished(ok, skip):
        with torch.no_grad():
            found, defined = _inside_rows(batch, _moved(batch.primal, v, torch.ones_like(v)), w)
        chosen = choose(ok | ~defined, chosen, (found, w))
        point = Point.at(batch, *chosen)
    return Point.at(batch, *chosen) if torch.is_grad_enabled() else point


def _moved(term: Term, x: Tensor, move: Tensor) -> Tensor:
    """Half of the way to a point of the set, so that it stops short of the far boundary."""
    return x.lerp(term.project(x + move), 0.5)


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


def _size_of(batch: Batch, v: Tensor, w: Tensor, d: Tensor, done: Tensor, inwards: bool) -> Tensor:
    """A multiple of `d` near the one that violates the rows least, and then costs least.

    It is 1 unless that is two strides or more from a clear best, or is undefined though `inwards`.
    """
    one, rows = torch.ones_like(batch.data.like), batch.structure.declared.rows
    sign = batch.structure.form.smooth.signed_v(d.abs()).sum(-1, True).sign()

    def merit(size: Tensor) -> tuple[Tensor, Tensor]:
        first = batch.first_order(_moved(batch.primal, v, size * d), w)
        excess = batch.dual.project(first.phi)[:, :rows]
        both = dot(excess, excess), sign * first.value
        return torch.where(first.finite, both[0], torch.inf), both[1]

    def exceeds(a: Tensor, b: Tensor) -> Tensor:
        return a > b + _NOISE * b.abs()

    size, first, done = one, merit(one), done | (sign == 0)
    done = done if inwards else done | (first[0] == torch.inf)
    for stride in (_STRIDE, 1 / _STRIDE):
        last, trial, ended = first, one, done
        for k in range(_STRIDES):
            if finished(ended, True):
                break
            new = merit(stride * trial)
            worse = exceeds(new[0], last[0]) | (
                ~exceeds(last[0], new[0]) & exceeds(new[1], last[1])
            )
            turns = worse & (last[0] < torch.inf) & ~ended
            far = turns & ((k > 1) | (first[0] == torch.inf))
            size, done = torch.where(far, trial, size), done | (turns & (k > 0))
            last, trial, ended = new, stride * trial, ended | turns
    return size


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
        v = torch.where(first.finite, v, _moved(batch.primal, v, -2 * length * pull))
    return v, batch.first_order(v, w).finite
