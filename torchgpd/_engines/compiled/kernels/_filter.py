"""The filter of Wächter and Biegler (2006), section 2.3, which judges a monotone step."""

import math

from ...._settings import (
    ARMIJO,
    FILTER_LENGTH,
    LARGE_VIOLATION,
    NOISE,
    SLOPE_POWER,
    SMALL_VIOLATION,
    VALUE_MARGIN,
    VIOLATION_MARGIN,
    VIOLATION_POWER,
)
from ._jit import Reals, inlined, kernel, larger, smaller
from ._merit import measure_trial
from ._sample import Sample


@kernel
def reset_filter(s: Sample) -> None:
    """Empty it, and fix the units of its two measures."""
    for i in range(s.size):
        s.row_scale[i] = s.pooled[i] * s.span[i]
    s.pairs, s.unit = 0, smaller(s.first_energy, s.energy)


@kernel
def passes_filter(s: Sample, F: Reals) -> bool:
    """Whether the trial lowers theta or phi, against u and against each pair."""
    measure_trial(s, F, s.evaluated_objective, s.fraction)
    theta, phi = s.trial_violation, _lenient_merit(s)
    if s.perturbed or s.penalty:
        return _descends(s) or (s.perturbed != 0 and theta + phi < math.inf)
    if not theta < larger(LARGE_VIOLATION, s.violation):
        return False
    for k in range(int(smaller(s.pairs, FILTER_LENGTH))):
        if theta >= s.filter[2 * k] and phi >= s.filter[2 * k + 1]:
            return False
    if _switches(s) and (_descends(s) or s.violation <= SMALL_VIOLATION):
        return _descends(s)
    return theta < _theta_goal(s) or phi <= _phi_goal(s)


@kernel
def join_filter(s: Sample) -> None:
    """The pair at u joins it, unless the trial has passed by the descent of phi alone."""
    if not (s.perturbed or s.penalty or (_switches(s) and _descends(s))):
        k = int(s.pairs) % FILTER_LENGTH
        s.filter[2 * k], s.filter[2 * k + 1], s.pairs = _theta_goal(s), _phi_goal(s), s.pairs + 1


@inlined
def _lenient_merit(s: Sample) -> float:
    return s.trial_merit - NOISE * s.eps * (abs(s.merit) + s.objective_scale)


@inlined
def _descends(s: Sample) -> bool:
    return _lenient_merit(s) <= s.merit + ARMIJO * s.fraction * s.slope


@kernel
def _switches(s: Sample) -> bool:
    """Whether the descent that the step promises outweighs the violation."""
    promised = s.fraction * larger(-s.slope / s.unit, 0.0) ** SLOPE_POWER
    return promised > s.violation**VIOLATION_POWER


@inlined
def _theta_goal(s: Sample) -> float:
    return (1 - VIOLATION_MARGIN) * s.violation


@inlined
def _phi_goal(s: Sample) -> float:
    return s.merit - VALUE_MARGIN * s.violation * s.unit
