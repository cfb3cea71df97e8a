"""Let the rows lead a start into the domain of the functions."""

import torch
from torch import Tensor

from .._batch._batch import Batch, Point
from .._batch._term import Term
from .._certificate._poles import is_behind_pole
from .._linalg._loop import finished
from .._linalg._ops import TINY, dot
from .._settings import BISECTIONS, HELD_BACK, MET, OVERSHOOT, REFLECTIONS

#: At this multiple of a row, a multiplier that has a bound is as nothing.
_FAR = 1e100


def moved(term: Term, x: Tensor, move: Tensor) -> Tensor:
    """Half of the way to a point of the set, so that it stops short of the far boundary."""
    return x.lerp(term.project(x + move), 0.5)


def defined_point(batch: Batch, v: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """Approach the rows until the functions are defined. Also returns where they are."""
    for _ in range(REFLECTIONS):
        first = batch.first_order(v, w)
        rows = first.phi.nan_to_num(0, 0, 0)
        reflected, stuck = _reflected(batch, v, rows, batch.dual.project(rows))
        if finished(first.finite | stuck, True):
            break
        v = torch.where(first.finite, v, reflected)
    return v, batch.first_order(v, w).finite


def across_poles(batch: Batch, v0: Tensor, w0: Tensor) -> Tensor:
    """Cross from the negative side of the poles to the positive, if the rows lead there.

    No step crosses a pole, so the start decides the side. If none moves, the result is `v0` itself.
    """
    if not (batch.structure.form.smooth.poles and batch.structure.m and batch.structure.convex):
        return v0
    with torch.no_grad():
        v, w = batch.primal.project(v0), batch.dual.project(w0)
        if finished(was := _is_positive(batch, v, w), True):
            return v0
        found, _ = _inside_plain_rows(batch, v, was)
        crossed = ~was & _is_positive(batch, found, w) & batch.first_order(found, w).finite
        if finished(~crossed, True):
            return v0
        # -1 / z is convex where z is negative, and there the start was right.
        crossed &= ~is_behind_pole(batch, _just_across(batch, v, found, w), w, found - v)
    return torch.where(crossed, found, v0)


def may_be_on_wrong_side(batch: Batch, point: Point, asked: Tensor, early_exit: bool) -> Tensor:
    """Whether a divisor is negative or, with `early_exit`, the other rows hold across a pole."""
    doubtful = ~batch.positive(point.first).all(-1, True)
    if not early_exit or finished(~asked, early_exit):
        return doubtful
    found, met = _inside_plain_rows(batch, point.v, ~asked)
    return doubtful | (met & ~_is_positive(batch, found, point.w))


def _is_positive(batch: Batch, v: Tensor, w: Tensor) -> Tensor:
    return batch.positive(batch.first_order(v, w)).all(-1, True)


def _inside_plain_rows(batch: Batch, v: Tensor, done: Tensor) -> tuple[Tensor, Tensor]:
    """Also returns where they hold. A row with a pole would lead away from it on either side."""
    enough = None
    for _ in range(REFLECTIONS):
        rows = batch.plain_rows(v)
        excess = batch.dual.project(_FAR * rows) / _FAR
        violation = dot(excess, excess).sqrt()
        enough = MET * violation if enough is None else enough
        reflected, stuck = _reflected(batch, v, rows, excess)
        if finished(done := done | stuck | (met := violation <= enough), True):
            break
        v = torch.where(done, v, reflected)
    return v, met


def _reflected(batch: Batch, v: Tensor, rows: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
    """Overshoot the violated rows (Motzkin and Schoenberg, 1954). Also whether none pulls."""
    pull = batch.couplings(v, torch.zeros_like(v), excess)[1].nan_to_num(0, 0, 0)
    wanted = OVERSHOOT * dot(excess, rows)
    move = -2 * wanted / (dot(pull, pull) + TINY) * pull
    # What a bound holds back, the other entries make up.
    made = dot(pull, v - moved(batch.primal, v, move))
    move = move * torch.where(made > HELD_BACK * wanted, wanted / made, 1.0)
    return moved(batch.primal, v, move), dot(pull, pull) == 0


def _just_across(batch: Batch, before: Tensor, after: Tensor, w: Tensor) -> Tensor:
    for _ in range(BISECTIONS):
        middle = before.lerp(after, 0.5)
        across = _is_positive(batch, middle, w)
        before, after = torch.where(across, before, middle), torch.where(across, middle, after)
    return after
