"""A Newton step: solve the problem with F linearised, keeping the terms whole.

That model is solved by semismooth Newton iterations on its normal map (Robinson, 1992), which
between bounds are a primal-dual active-set method. Each takes one factorisation. They are fast and
exact, but may cycle, and the step then fails.
"""

import math

import torch
from torch import Tensor

from ..._linalg._ops import dot
from ..._settings import (
    ACTIVE_SETS,
    NEWTON_REGULARISATION,
    NEWTON_TOLERANCE,
    NOISE,
    PROGRESS,
)
from ._contradiction import reconcile
from ._ops import HELD, but
from ._sample import Samples
from ._search import begin_search, proximal_weight
from ._step import Solved, Step
from ._system import System


class NewtonStep(Step):
    """If it is `thorough`, it also looks at what the linear system could not reach."""

    regularisation = NEWTON_REGULARISATION

    def __init__(self, s: Samples, mask: Tensor, thorough: bool) -> None:
        self.s, self.mask, self.thorough, m = s, mask, thorough, s.scales.metric
        if not (s.quadratic and s.has_path):
            s.damping = s.damping.maximum(s.least_damping)
            self.proximal = proximal_weight(s, s.damping)
        argument = torch.addcdiv(s.point.where(s.solving, s.u), s.subgradient, m)
        self._point, self.hessian = s.h.linearize(argument, m)
        self._smooth, subgradient, *_ = self._model(argument, self._point)
        self._r, self._norm = self._residual(self._smooth, subgradient)
        self._noise = s.noise.where(self.hessian.diagonal < HELD, 0.0).sum(-1, True)

    def _model(self, argument: Tensor, point: Tensor) -> tuple[Tensor, ...]:
        """The damped model of F at the point, the subgradient there, the step, and F' times it."""
        s, du = self.s, point - self.s.u
        smooth = s.F + (dF := s.K.jacobian(du))
        smooth = smooth if self.proximal is None else smooth.addcmul(self.proximal, du)
        return smooth, s.scales.metric * (argument - point), du, dF

    def _residual(self, smooth: Tensor, subgradient: Tensor) -> tuple[Tensor, Tensor]:
        """And its squared norm, in which the rounding error of a mask must not drown the rest."""
        s, r = self.s, smooth + subgradient
        counted = r.masked_fill((r / subgradient).abs() <= NOISE * s.eps, 0)
        return r, counted.square() @ s.scales.inverse

    def rhs(self, system: System) -> Tensor:
        self._rhs = system.turn(-self._r)
        return self._rhs

    def tolerance(self) -> Tensor:
        least = self.s.eps if self.s.quadratic else NEWTON_TOLERANCE
        return ((self._noise / self._norm).sqrt() / NOISE**2).clamp(min=least)

    def finish(self, system: System, solved: Solved, mask: Tensor) -> None:
        s, m = self.s, self.s.scales.metric
        smooth = self._smooth + solved.dF
        smooth = smooth if self.proximal is None else smooth.addcmul(self.proximal, solved.du)
        argument = torch.addcdiv(self._point + solved.du, smooth, m, value=-1)
        smooth, subgradient, du, dF = self._model(argument, point := s.h.prox(argument, m))
        residual = self._residual(smooth, subgradient)[1]

        first, best = (x.where(s.solving, self._norm) for x in (s.first_residual, s.least_residual))
        count, changes = (s.one.addcmul(x, s.solving) for x in (s.active_sets, s.changes))
        changes = changes.masked_fill(residual < best / 2, 0)
        is_over = (changes >= s.patience) | (count >= ACTIVE_SETS)
        goal = (first * s.forcing.masked_fill(is_over, PROGRESS**2)).maximum(self._noise)
        s.set(mask, first_residual=first, least_residual=best.minimum(residual), changes=changes)
        s.set(mask, active_sets=count, point=point, subgradient=subgradient, du=du, dF=dF)
        is_solved = residual <= goal
        if self.thorough and solved.remainder is not None:
            self._note_unmet(system, solved.remainder, mask)
            if s.reconciles:
                fall, unsolved = residual / self._norm, but(mask, is_solved)
                shifted, stuck = reconcile(s, unsolved, system, self._rhs, solved, fall)
                is_solved, is_over = is_solved | shifted, is_over | stuck
        #: The samples whose model is solved, and those that have given it up.
        self.solved, self.failed = mask & is_solved, (unsolved := but(mask, is_solved)) & is_over
        s.set(mask, solving=but(unsolved, is_over), longest=1)
        begin_search(s, self.solved, s.shortest_newton)

    @torch.no_grad()
    def _note_unmet(self, system: System, remainder: Tensor, mask: Tensor) -> None:
        s, weight = self.s, system.weight
        if s.any(s.began_far):
            left = remainder.where(s.is_v & (s.K.curvature > 0), 0.0)
            share = dot(left, left * weight[..., : s.h.size]) / dot(self._rhs, self._rhs * weight)
            s.set(mask, unmet=share.nan_to_num(0, math.inf).sqrt())
