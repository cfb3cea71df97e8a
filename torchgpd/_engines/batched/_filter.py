"""The filter of Wächter and Biegler (2006), section 2.3, which judges a monotone step."""

import math

import torch
from torch import Tensor

from ..._settings import (
    ARMIJO,
    LARGE_VIOLATION,
    NOISE,
    SLOPE_POWER,
    SMALL_VIOLATION,
    VALUE_MARGIN,
    VIOLATION_MARGIN,
    VIOLATION_POWER,
)
from ._merit import measure_trial
from ._ops import but
from ._sample import Evaluation, Samples


def reset_filter(s: Samples, mask: Tensor) -> None:
    """Empty it, and fix the units of its two measures."""
    row_scale, unit = s.scales.metric * s.scales.span, s.first_energy.minimum(s.scales.energy)
    s.set(mask, row_scale=row_scale, unit=unit, thetas=math.inf, phis=math.inf)


class Verdict:
    """Whether a trial lowers theta or phi, against u and against each pair."""

    def __init__(self, s: Samples, at: Evaluation, fraction: Tensor) -> None:
        self.s, (self.theta, phi) = s, measure_trial(s, at, s.trial, fraction)
        theta, phi = self.theta, phi - NOISE * s.eps * (s.merit.abs() + s.scales.objective_scale)
        descends = phi <= torch.addcmul(s.merit, fraction, s.slope, value=ARMIJO)
        # The descent that the step promises may outweigh the violation.
        promised = fraction * (-s.slope / s.unit).relu().pow(SLOPE_POWER)
        switches = promised > s.violation.pow(VIOLATION_POWER)
        self._theta_goal = (1 - VIOLATION_MARGIN) * s.violation
        self._phi_goal = torch.addcmul(s.merit, s.violation, s.unit, value=-VALUE_MARGIN)
        improves = (theta < self._theta_goal) | (phi <= self._phi_goal)
        is_armijo = switches & (descends | (s.violation <= SMALL_VIOLATION))
        is_barred = ((theta >= s.thetas) & (phi >= s.phis)).any(-1, True)
        self.passes = but(theta < s.violation.clamp(min=LARGE_VIOLATION), is_barred)
        self.passes = self.passes & descends.where(is_armijo, improves)
        self._by_descent = switches & descends
        if not s.convex:
            is_apart, leaves = s.perturbed | (s.penalty > 0), s.perturbed & (theta + phi < math.inf)
            self.passes = (descends | leaves).where(is_apart, self.passes)
            self._by_descent = self._by_descent | is_apart

    def join(self, mask: Tensor) -> None:
        """The pair at u joins the filter, unless the trial passed by the descent of phi alone."""
        s = self.s
        thetas = torch.cat([self._theta_goal, s.thetas[..., :-1]], -1)
        phis = torch.cat([self._phi_goal, s.phis[..., :-1]], -1)
        s.set(but(mask, self._by_descent), thetas=thetas, phis=phis)
        s.set(mask, trial_violation=self.theta)
