"""Prove that a problem has no solution, by a ray that is checked on its own functions.

Along a ray of v, the Lagrangian falls for ever whatever w is: the problem is unbounded. Along a ray
of w, it climbs for ever whatever v is: the problem is infeasible (Farkas's lemma). An engine only
suggests rays. No size of an iterate is evidence here.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch
from .._batch._term import Term
from .._linalg._loop import finished
from .._linalg._ops import TINY, dot, largest
from .._settings import SLACK
from ._postsolve import Scales, elsewhere, irregular
from ._rounding import excused

#: A sum counts as zero if its terms cancel to this share, and so does such an entry of a ray.
_CANCELLED = 1e-9
#: Rows that miss each other by this share of the problem's length may do so by rounding alone.
_ROUNDED = 1e-14
#: A row under this may be a norm at its tip, which is kept off zero for its derivatives' sake.
_TIP = TINY**0.4
#: The rate along a ray is taken at this multiple of the problem's length, and at the second length.
_NEAR, _FAR = 1e6, 1e100
#: A force that does not cancel must leave the rate positive for any reply within this multiple of
#: the other side's span, and one that does within the second.
_REACH, _NEARBY = 1e9, 1e2
#: Rows that dip under their tangent plane by this share of their terms are not convex.
_BELOW = 1e-5
#: The share of a far point by which a proximal step moves it, to show the slope of the term.
_SHORT = 1e-6


class Rays(NamedTuple):
    v: Tensor
    w: Tensor


def proven_rays(
    batch: Batch,
    start: Tensor,
    v: Tensor,
    length: Tensor,
    scales: Scales,
    rays: Sequence[Rays],
    early_exit: bool,
) -> tuple[Tensor, Tensor]:
    """Whether any of the rays proves a sample unbounded, and whether any proves it infeasible.

    `start` is a v of modest size at which the functions are defined, `v` the present one, and
    `length` the likely size of a solution.
    """
    falls = climbs = torch.zeros_like(length, dtype=torch.bool)
    w0 = batch.dual.project(torch.zeros_like(scales.rows))
    for dv, dw in rays:
        for own in batch.players(dv):
            d = recession(batch.primal, dv if own is None else dv * own, 1)
            falls = falls | _falls(batch, start, w0, d, length, own, early_exit)
        if w0.shape[1]:
            dw = recession(batch.dual, dw, scales.rows)
            climbs = climbs | _climbs(batch, v, w0, dw, length, scales.rows, early_exit)
    return falls, climbs


def is_infeasible(batch: Batch, v: Tensor, ray: Tensor) -> Tensor:
    """Whether the ray of w proves that, where no engine has measured the rows."""
    w0, length = batch.dual.project(torch.zeros_like(ray)), largest(v.abs()) + TINY
    terms = batch.values(v, w0)[2].abs() + _with_terms(lambda d: batch.couplings(v, d, w0)[0], v)[1]
    # A row whose variables are all zero has no terms, and may still pass a force on.
    reach = _with_terms(lambda d: batch.couplings(v, d, w0)[0], length * irregular(v))[1]
    return _climbs(batch, v, w0, recession(batch.dual, ray, terms + reach), length, terms, True)


def recession(term: Term, d: Tensor, weights: Tensor | int) -> Tensor:
    """The part of `d` along which the set has no end, with a largest entry of 1 at the most."""
    d = (d / largest(d.abs())).nan_to_num(0, 0, 0)
    size = term.pool(d.abs() * weights)
    d = term.project(_FAR * d * (size > _CANCELLED * largest(size))) / _FAR
    return d * (d.abs() > TINY**0.5)


def _falls(
    batch: Batch,
    v: Tensor,
    w: Tensor,
    d: Tensor,
    length: Tensor,
    own: Tensor | None,
    early_exit: bool,
) -> Tensor:
    def rate(d: Tensor, distance: Tensor | float) -> Tensor:
        far = batch.first_order(v + distance * d, w)
        fall = -dot(far.grad_v, d) - _CANCELLED * dot(far.grad_v.abs(), d.abs())
        return torch.where(far.follows(first), fall, torch.nan)

    near = _NEAR * (length + largest(v.abs()))
    first = batch.first_order(v, w)
    force = largest(first.grad_v.abs()) + TINY**0.5
    gain = _lasting(rate, d, near, _slope(batch.primal, d, force), early_exit)
    if finished(~(gain > 0), early_exit):
        return gain > 0
    # A convex cost falls fastest at first. One that curves down must not outbid the rows far out.
    gain = gain.minimum(rate(d, near / _NEAR))
    force = force.fmax(gain / d.abs().sum(-1, True))
    if own is not None:  # The fall must outlast every reply of the other player.
        slopes, terms = _with_terms(lambda d: batch.first_order(v + _FAR * d, w).grad_v / _FAR, d)
        spans = (near / _NEAR).expand_as(v)
        replies = (x.masked_fill(own, 0) for x in (slopes, terms))
        gain = gain * _survives(batch.primal, v, *replies, gain, spans)  # type: ignore[call-arg]
    if not w.shape[1]:
        return gain > 0
    far = v + _FAR * d
    rows, terms = _with_terms(lambda d: batch.couplings(far, d, w)[0], d)
    rows = rows * (first.phi > SLACK)  # A row that is switched off stops nothing.
    slopes = batch.couplings(v, irregular(v).expand_as(v), w)[0].abs()
    spans = force / slopes.maximum(_CANCELLED * largest(slopes) + TINY**0.5)
    return _survives(batch.dual, w, -rows, terms, gain, spans)


def _climbs(
    batch: Batch, v: Tensor, w: Tensor, d: Tensor, length: Tensor, terms: Tensor, early_exit: bool
) -> Tensor:
    """The rate is convex in v, so it is nowhere under its tangent plane at `v`."""

    def rate(d: Tensor, distance: Tensor | float) -> Tensor:
        rows = phi - batch.dual_cost(w + distance * d)[1] if batch.structure.has_g else phi
        return dot(rows, d) - dot(_CANCELLED * terms + _TIP, d.abs())

    phi = batch.values(v, w)[2]
    phi = phi.masked_fill((phi <= SLACK) & (d != 0), torch.nan)
    gain = _lasting(
        rate, d, _NEAR * (1 + largest(w.abs())), _slope(batch.dual, d, largest(terms)), early_exit
    )
    if finished(~(gain > 0), early_exit):
        return gain > 0
    forces, sizes = _with_terms(lambda d: batch.couplings(v, torch.zeros_like(v), d)[1], d)
    gain = gain - _ROUNDED * length * sizes.sum(-1, True) - excused(batch, v, d, terms)
    spans = (largest(v.abs()) + length).expand_as(v)
    proven = _survives(batch.primal, v, forces, sizes, gain, spans)
    for other in (
        () if finished(~proven, early_exit) else elsewhere(batch, v)
    ):  # Is it convex indeed?
        there = batch.values(other, w)[2].masked_fill(d == 0, 0)
        rise = dot(there - phi.masked_fill(d == 0, 0), d) - dot(forces, other - v)
        noise = _BELOW * (dot(terms + there.abs(), d.abs()) + dot(sizes, (other - v).abs()))
        proven = proven & ~(rise < -noise)
    return proven


def _lasting(
    rate: Callable[..., Tensor], d: Tensor, near: Tensor, cost: Tensor, early_exit: bool
) -> Tensor:
    """The rate, less `cost`, that holds however far the ray goes.

    Far out, the ray's own rounding error meets any curvature across it. A rate that changes wholly
    when the ray does so by a hair tells nothing, and the nearer one stands.
    """
    if finished(~((close := rate(d, near) - cost) > 0), early_exit):
        return close
    far = rate(d, _FAR) - cost
    other = rate(d * (1 + _CANCELLED * irregular(d)), _FAR) - cost
    return torch.where(far.abs() < (other - far).abs(), close, far.minimum(close))


def _slope(term: Term, d: Tensor, force: Tensor) -> Tensor:
    """The rate at which a term that is a cost, as opposed to a set, grows along a ray."""
    if term.is_set:
        return torch.zeros_like(force)
    step = (_SHORT * _FAR / force).expand_as(d)
    return dot(_FAR * d - term.prox(_FAR * d, step), d / step)


def _with_terms(product: Callable[[Tensor], Tensor], d: Tensor) -> tuple[Tensor, Tensor]:
    """The product with `d`, and the size of its terms, which those with other weights tell."""
    signs = irregular(d) / 2
    others = product(d * signs).abs(), product(d * signs.roll(1, -1).abs()).abs()
    return product(d), torch.maximum(*others)


def _survives(
    term: Term, x: Tensor, slope: Tensor, terms: Tensor, gain: Tensor, spans: Tensor
) -> Tensor:
    """Whether `gain + slope'(y - x)` is positive for every `y` of the set within reach."""
    size = largest(slope.abs()) + TINY
    lowest = term.project(-_FAR * (slope / size))
    endless = lowest.abs() > _FAR**0.5
    leak = size * lowest * endless / _FAR  # The part of the slope that the set does not stop.
    held, leak = slope + leak, leak.abs()
    reach = torch.where(leak > _CANCELLED * term.pool(terms), _REACH * spans, _NEARBY * spans)
    # A user's map may have no digits left that far out, so a nearer point is tried too.
    near = term.project(x - _NEAR * largest(spans) * held / size)
    moves = term.project(lowest * ~endless) - x, near - x
    falls = (dot(held, y) - _CANCELLED * dot(held.abs(), y.abs()) for y in moves)
    return gain + torch.minimum(*falls).clamp(max=0) > dot(leak, reach)
