"""The certificate: how far a point is from a saddle point, in no particular units.

It has two parts. The backward error asks how much each optimality condition fails, relative to the
terms that make up that very condition, so no row can hide behind a larger one. On an
ill-conditioned problem that can be tiny far from the solution, so the drift asks in addition that
the point has stopped moving.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch, FirstOrder, Matrices
from .._batch._term import Term
from .._linalg._ops import TINY, diagonal, dot, largest, times

#: Costs smaller than this count as no cost, which gives a feasibility problem a scale.
NO_COST = 1e-14


class Magnitudes(NamedTuple):
    """The sizes of the derivatives at a point; estimates will do."""

    #: |J| times the lengths of v.
    rows: Tensor
    #: |J'| |w|.
    columns: Tensor
    #: The diagonals of |H| and |G|.
    H: Tensor
    G: Tensor


def _share(batch: Batch) -> float:
    return 1e-3 if batch.is_double else 0.1


def lengths(batch: Batch, v: Tensor) -> Tensor:
    """What an error in each entry of v is compared with. It stays positive at zero."""
    size = v.abs()
    floor = largest(size)
    if batch.is_double:  # One huge entry must not excuse errors in the rest.
        floor = floor.clamp(max=1e3).add(floor, alpha=1e-4)
    return size.add(floor + 1, alpha=_share(batch))


def tempered(curvatures: Tensor) -> Tensor:
    """Cap the curvatures at 1,000 times the least. One near a pole holds over no length at all."""
    least = torch.where(curvatures > 0, curvatures, torch.inf).amin(-1, keepdim=True)
    return curvatures.minimum(1e3 * least)


def dense_magnitudes(batch: Batch, v: Tensor, w: Tensor, matrices: Matrices) -> Magnitudes:
    H, Jt, G = matrices
    absolute = Jt.abs()
    return Magnitudes(
        times(lengths(batch, v), absolute),
        times(w.abs(), absolute.mT),
        diagonal(H).abs().expand_as(v),
        torch.zeros_like(w) if G is None else diagonal(G).abs().expand_as(w),
    )


def backward_error(
    batch: Batch, v: Tensor, w: Tensor, first: FirstOrder, magnitudes: Magnitudes
) -> Tensor:
    share, v_size, w_abs = _share(batch), lengths(batch, v), w.abs()
    v_terms = torch.addcmul(first.grad_f.abs() + magnitudes.columns, magnitudes.H, v.abs())
    w_terms = torch.addcmul(first.phi.abs() + first.grad_g.abs(), magnitudes.G, w_abs)
    w_terms = w_terms + magnitudes.rows
    w_terms = torch.where(w_terms > TINY, w_terms, 1.0)
    # A multiplier, or a force on v, is negligible if its part of the cost is.
    cost = (dot(v_terms, v_size) + dot(w_terms, w_abs)) / (v.shape[1] + w.shape[1]) + NO_COST
    w_size = w_abs.addcdiv(cost, w_terms, value=share)
    v_terms = v_terms.addcmul(tempered(magnitudes.H), v_size).addcdiv(
        cost, largest(v_size), value=share
    )
    return torch.maximum(
        _failure(batch.primal, v, -first.grad_v, v_size, v_terms),
        _failure(batch.dual, w, first.grad_w, w_size, w_terms),
    )


def _failure(term: Term, x: Tensor, force: Tensor, size: Tensor, terms: Tensor) -> Tensor:
    """The relative move of a proximal gradient step in which a force of `terms` moves `size`."""
    if term.free:
        return largest(force.abs() / terms)
    terms = term.pool(terms)
    size = term.pool(size) if term.separable else 1 / term.pool(1 / size)
    step = size / terms
    return largest((term.prox(torch.addcmul(x, step, force), step) - x).abs() / size)


class Mark(NamedTuple):
    """What the drift remembers of the last point that was checked."""

    v: Tensor
    w: Tensor
    magnitudes: Magnitudes
    step: int


def drift(batch: Batch, before: Mark, now: Mark, first: FirstOrder, lag: Tensor | float) -> Tensor:
    """The distance left, taken as `lag` times the last move, on the scale of a backward error."""
    dv = (now.v - before.v).abs()
    move = largest(dv) / (largest(now.v.abs()) + _share(batch) / 100)
    escaping = _escaping(before.magnitudes.H, now.magnitudes.H, first.grad_v, dv)
    if batch.structure.smooth.g is not None:
        # Only curvature makes w unique, so w's move counts in proportion to it.
        dw, G = (now.w - before.w).abs(), now.magnitudes.G
        terms = torch.addcmul(now.magnitudes.rows + first.grad_g.abs(), G, largest(now.w.abs()))
        move = move.maximum(largest(G * dw / (terms + TINY)))
        escaping = escaping | _escaping(before.magnitudes.G, G, first.grad_w, dw)
    return (move * lag).pow(1.5).nan_to_num(1.0).add(escaping).clamp(max=1)


def _escaping(before: Tensor, now: Tensor, force: Tensor, move: Tensor) -> Tensor:
    """Whether an entry is leaving a pole, as from near 0 under a logarithm.

    There the curvature is so large that both the error and the steps look negligible. What gives
    it away is that the curvature falls while the steps grow.
    """
    needed = force.abs() / move  # The curvature at which the next step would equal the last.
    return ((before > 1.2 * now) & (needed > now) & (needed < 100 * before)).any(-1, keepdim=True)
