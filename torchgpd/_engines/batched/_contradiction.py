"""Rows that contradict each other by the rounding of their data are shifted until they agree.

A solve cannot remove their contradiction. In answer to it, w climbs and v stays still.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg._ops import TINY, dot, largest
from ..._settings import (
    CONTRADICTION_FILTERS,
    FILTERING_REGULARISATION,
    FOR_EVER,
    NOISE,
    SHIFTS,
    SINGLE_ROUNDING,
    STILL,
    STRAYED,
    STUCK,
)
from ._ops import but, joined
from ._sample import Samples
from ._step import Solved
from ._system import System

#: An inverse step so large that a proximal map only projects.
_NO_STEP = 1e30


class Equalities:
    """Those of the samples that take the first step of a path. That step's system softens them."""

    @torch.no_grad()
    def __init__(self, s: Samples, mask: Tensor) -> None:
        self.s, self.mask, m = s, mask, s.scales.metric
        self.constants = (s.F - s.K.jacobian(s.u)).masked_fill(s.is_v | s.h.restricted, 0)
        shares = (self.constants / (m * s.scales.span)).square()
        softness = FILTERING_REGULARISATION * m * shares / (largest(shares) + TINY)
        self.softness = s.choice(softness.where(mask, 0.0), 1)

    def reconcile(self, system: System) -> None:
        """So that they share the shift as they share their rounding."""
        s, mask, size = self.s, self.mask & system.has_inertia, self.s.h.size
        for _ in range(1 if s.in_rounds else SHIFTS):
            with torch.no_grad():
                x, left, mask = self._filter_contradiction(system, mask)
                shift = self.softness * x[..., :size]  # A zero gets no share.
                shift = shift * (dot(x, left) / dot(x[..., :size], shift))
                mask = mask & _is_climb(s, x[..., :size]) & _is_rounding(s, s.shift + shift)
            if not s.any(mask):
                return
            _shift_by(s, mask, shift)
            self.constants = self.constants + shift.where(mask, 0.0)

    def _filter_contradiction(self, system: System, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What softness bears is solved for until the rest fades. Also where anything is left."""
        s, weight, helpers = self.s, system.weight, (0, self.s.h.order - self.s.h.size)
        totals = [x.setting.mT.expand(s.u.shape[0], 1, x.count) for x in s.h.sums]
        left = -joined([self.constants, *totals])
        noise = (NOISE * s.eps) ** 2 * dot(left, weight * left)
        softness, is_v = pad(self.softness, helpers), pad(s.is_v, helpers)
        for _ in range(CONTRADICTION_FILTERS):
            x = system.substitute(left)
            left = (left - system.apply(x)).addcmul(softness, x).masked_fill(is_v, 0)
            if not s.in_rounds and not s.any(mask & (dot(left, weight * left) > noise)):
                break
        return x, left, mask & (dot(left, weight * left) > noise)


def reconcile(
    s: Samples, mask: Tensor, system: System, rhs: Tensor, solved: Solved, fall: Tensor
) -> tuple[Tensor, Tensor]:
    """After an iteration of a Newton step that left the share `fall` of the squared residual.

    Returns the samples that were shifted, and all in which w climbs while nothing else changes.
    """
    assert solved.remainder is not None
    with torch.no_grad():
        weight, remainder = system.weight, solved.remainder.detach()
        left = dot(remainder, remainder * weight[..., : s.h.size]) / dot(rhs, rhs * weight)
        stuck = mask & (left > (1 - STUCK) ** 2) & ((fall / left - 1).abs() < STUCK)
        if not s.any(stuck := stuck & _is_climb(s, solved.du)):
            return stuck, stuck
        remainder = remainder.masked_fill(s.is_v, 0)
        shifted = stuck & _is_rounding(s, s.shift + remainder) & _is_endless(s, solved)
        s.set(but(stuck, shifted), ray=solved.du)
    _shift_by(s, shifted, remainder)
    return shifted, stuck


def _is_climb(s: Samples, du: Tensor) -> Tensor:
    moves, climbs = (x.sum(-1, True) for x in s.apart(s.scales.metric * du.square()))
    return moves <= STILL**2 * climbs


def _is_rounding(s: Samples, shift: Tensor) -> Tensor:
    return dot(shift, shift) < SINGLE_ROUNDING * dot(shift.abs(), s.scales.terms)


def _shift_by(s: Samples, mask: Tensor, change: Tensor) -> None:
    change = change.where(mask, 0.0)
    s.shift, s.at_u = s.shift + change, s.at_u._replace(F=s.F + change)
    s.set(mask, least=math.inf, shifted=True)


def _is_endless(s: Samples, solved: Solved) -> Tensor:
    """Whether w can climb along the step for ever, and never lifts a variable off its bound."""
    m = s.scales.metric
    near = (s.scales.energy / dot(solved.du, m * solved.du)).sqrt()
    start = s.point.where(s.is_v, torch.addcmul(s.point, near, solved.du, value=FOR_EVER))
    argument = (start - near * solved.dF / m).where(s.is_v, start)
    strayed = s.h.prox(argument, _NO_STEP * m) - start
    strayed = strayed.where(s.is_v, strayed / FOR_EVER)
    return dot(strayed, m * strayed) <= STRAYED**2 * s.scales.energy


def withdraw_shift(s: Samples, mask: Tensor) -> Tensor:
    """Undo a shift that passed for rounding only because the rows' terms were far larger then."""
    mask = but(mask & s.shifted, _is_rounding(s, s.shift))
    _shift_by(s, mask, -s.shift)
    s.set(mask, shifted=False)
    return mask
