"""The filter line search of Wächter and Biegler (2006), section 2.3."""

import math

from ._jit import Reals, copy, kernel, larger, smaller
from ._merit import measure_trial
from ._sample import KNOWN, SIMPLEX, Sample
from ._settings import (
    ARMIJO,
    BACKTRACK,
    FILTER_LENGTH,
    LARGE_VIOLATION,
    ROUNDING,
    SHORTEST,
    SHORTEST_INFEASIBLE,
    SLOPE_POWER,
    SMALL_VIOLATION,
    VALUE_MARGIN,
    VIOLATION_MARGIN,
    VIOLATION_POWER,
)


@kernel
def reset_filter(s: Sample) -> None:
    """Empty it, and fix the units of its two measures."""
    for i in range(s.n, s.size):
        s.row_scale[i] = s.pooled[i] * s.span[i]
    s.pairs, s.unit = 0, smaller(s.first_energy, s.energy)


@kernel
def set_barrier_trial(s: Sample) -> None:
    """The multipliers of equalities move with v, and the others as far as their sets allow."""
    for i in range(s.size):
        is_dual = i >= s.n and (s.lower[i] > -math.inf or s.upper[i] < math.inf)
        moved = s.u[i] + (s.dual_fraction if is_dual else s.fraction) * s.du[i]
        s.trial[i] = smaller(larger(moved, s.lower[i]), s.upper[i])
    for b in range(len(s.kind)):
        if s.first[b] >= s.n and s.kind[b] != SIMPLEX:
            for i in range(s.first[b], s.first[b] + s.count[b]):
                s.trial[i] = s.u[i] + s.dual_fraction * s.du[i]


@kernel
def passes_filter(s: Sample, F: Reals, defined: bool) -> bool:
    """Judge the trial by `F` there. If it will not do, set a shorter one, or go back to u."""
    if defined:
        measure_trial(s, F, s.evaluated_objective, s.fraction)
        if _is_progress(s):
            return True
    s.fraction *= BACKTRACK
    set_barrier_trial(s)
    if not is_long_enough(s):
        copy(s.u, s.trial)
        s.waiting, s.search_failed = KNOWN, True
    return False


@kernel
def is_long_enough(s: Sample) -> bool:
    is_infeasible = s.violation > SMALL_VIOLATION and not s.penalty
    return s.fraction >= (SHORTEST_INFEASIBLE if is_infeasible else SHORTEST)


@kernel
def _is_progress(s: Sample) -> bool:
    """The pair at u joins the filter, unless the trial passes by the descent of phi alone."""
    theta, phi = s.trial_violation, s.trial_merit - ROUNDING * s.eps * (abs(s.merit) + s.stake)
    descends = phi <= s.merit + ARMIJO * s.fraction * s.slope
    if s.perturbed or s.penalty:
        return descends or (s.perturbed != 0 and theta + phi < math.inf)
    if not theta < LARGE_VIOLATION:
        return False
    for k in range(int(smaller(s.pairs, FILTER_LENGTH))):
        if theta >= s.filter[2 * k] and phi >= s.filter[2 * k + 1]:
            return False
    promised = s.fraction * larger(-s.slope / s.unit, 0.0) ** SLOPE_POWER
    switches = promised > s.violation**VIOLATION_POWER
    if switches and (descends or s.violation <= SMALL_VIOLATION):
        return descends
    theta_goal = (1 - VIOLATION_MARGIN) * s.violation
    phi_goal = s.merit - VALUE_MARGIN * s.violation * s.unit
    if not (theta < theta_goal or phi <= phi_goal):
        return False
    k = int(s.pairs) % FILTER_LENGTH
    s.filter[2 * k], s.filter[2 * k + 1], s.pairs = theta_goal, phi_goal, s.pairs + 1
    return True
