"""Rows that contradict each other by the rounding of their data are shifted until they agree."""

import math

import torch
from torch import Tensor

from ..._linalg._ops import dot, largest
from ..._settings import FOR_EVER, SHRUNK, SINGLE_ROUNDING, STILL, STRAYED, STUCK
from ._ops import but
from ._sample import Samples
from ._step import Solved
from ._system import System

#: An inverse step so large that a proximal map only projects.
_NO_STEP = 1e30


def reconcile(
    s: Samples, mask: Tensor, system: System, rhs: Tensor, solved: Solved, fall: Tensor
) -> tuple[Tensor, Tensor]:
    """After an iteration that left the share `fall` of the squared residual.

    Returns the samples that were shifted, and all in which w climbs while nothing else changes.
    """
    assert solved.remainder is not None
    with torch.no_grad():
        m, weight, remainder = s.scales.metric, system.weight, solved.remainder.detach()
        left = dot(remainder, remainder * weight[..., : s.h.size]) / dot(rhs, rhs * weight)
        moves, climbs = (x.sum(-1, True) for x in s.apart(m * solved.du.square()))
        stuck = mask & (left > (1 - STUCK) ** 2) & ((fall / left - 1).abs() < STUCK)
        if not s.any(stuck := stuck & (moves <= STILL**2 * climbs)):
            return stuck, stuck
        remainder = remainder.masked_fill(s.is_v, 0)
        conflict = dot(climb := remainder / m, remainder + s.shift)
        allowed = SINGLE_ROUNDING * dot(climb.abs(), s.scales.terms)
        shifted = stuck & (conflict > 0) & (conflict < allowed) & _is_endless(s, solved, climbs)
        s.set(but(stuck, shifted), ray=solved.du)
    _shift_by(s, shifted, remainder)
    s.set(shifted, least=math.inf, shifted=_share_shifted(s))
    return shifted, stuck


def _shift_by(s: Samples, mask: Tensor, change: Tensor) -> None:
    change = change.where(mask, 0.0)
    s.shift, s.at_u = s.shift + change, s.at_u._replace(F=s.F + change)


def _is_endless(s: Samples, solved: Solved, climbs: Tensor) -> Tensor:
    """Whether w can climb along the step for ever, and never lifts a variable off its bound."""
    m, near = s.scales.metric, (s.scales.energy / climbs).sqrt()
    start = s.point.where(s.is_v, torch.addcmul(s.point, near, solved.du, value=FOR_EVER))
    argument = (start - near * solved.dF / m).where(s.is_v, start)
    strayed = s.h.prox(argument, _NO_STEP * m) - start
    strayed = strayed.where(s.is_v, strayed / FOR_EVER)
    return dot(strayed, m * strayed) <= STRAYED**2 * s.scales.energy


def _share_shifted(s: Samples) -> Tensor:
    return largest(s.shift.abs() / s.scales.terms)


def withdraw_shift(s: Samples, mask: Tensor) -> Tensor:
    """Undo a shift that passed for rounding only because the rows' terms were far larger then."""
    mask = mask & (_share_shifted(s) > (SHRUNK * s.shifted).clamp(min=SINGLE_ROUNDING))
    _shift_by(s, mask, -s.shift)
    return mask
