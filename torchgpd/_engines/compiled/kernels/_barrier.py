"""The barrier method of Wächter and Biegler (2006), which asks for no convexity.

Each step is a Newton step on the barrier problem, whose Hessian is corrected until the system has
the inertia of a minimum. `_filter` finds its length. If there is none, restoration takes the same
steps on a problem in which the rows are penalised.
"""

import math

from ._blas import dot
from ._filter import is_long_enough, reset_filter, set_barrier_trial
from ._interior import aim, finish_step, follow, interior_subgradient, propose_entry, set_hessian
from ._jit import clear, copy, kernel, larger, smaller
from ._merit import cone_slope, has_plain_slack, measure_trial, other_slope
from ._sample import INTERIOR, Sample
from ._settings import (
    BARRIER_FACTOR,
    BARRIER_TOLERANCE,
    CORRECTION_FALL,
    CORRECTION_RISE,
    FIRST_BARRIER,
    FIRST_CORRECTION,
    FIRST_PENALTY,
    GREATEST_CORRECTION,
    LEAST_CORRECTION,
    LEAST_MARGIN,
    LINEAR_TOLERANCE,
    PENALTY_TOLERANCE,
    PERTURBATION,
    PUSH,
    REGULARISATION,
    STATIONARY,
    TO_BOUNDARY,
)
from ._system import BASIS, factorizes, solve


@kernel
def enter_barrier(s: Sample) -> None:
    """Propose the start of a path, just inside the sets."""
    s.first_energy, s.phase = s.energy, INTERIOR
    s.barrier = s.gap = FIRST_BARRIER * s.energy
    copy(s.u, s.point)
    propose_entry(s, PUSH * PUSH * s.energy)


@kernel
def begin_barrier(s: Sample) -> None:
    """At the start of a path, each slack is what its row leaves, and no multiplier is huge."""
    for i in range(s.n):
        most = math.sqrt(s.barrier * s.pooled[i])
        s.price[i], s.price[s.size + i] = (
            smaller(s.price[i], most),
            smaller(s.price[s.size + i], most),
        )
    for i in range(s.n, s.size):
        if has_plain_slack(s, i):
            s.price[i] = larger(s.F[i], PUSH * s.pooled[i] * s.span[i])
    s.correction = s.penalty = 0
    s.slope = -math.inf
    reset_filter(s)


@kernel
def raise_slacks(s: Sample) -> None:
    """As `measure_trial` has counted on."""
    interior_subgradient(s)
    for i in range(s.n, s.size):
        if has_plain_slack(s, i):
            s.price[i] += larger(0.0, s.F[i] + s.subgradient[i])


@kernel
def relative_barrier(s: Sample) -> float:
    return smaller(s.barrier / smaller(s.first_energy, s.energy), FIRST_BARRIER)


@kernel
def barrier_residual(s: Sample) -> float:
    """Of the barrier problem, but for complementarity, and relative to the terms."""
    interior_subgradient(s)
    r, residual = s.spare, 0.0
    for i in range(s.size):
        r[i] = s.F[i] + s.subgradient[i] + _softness(s, i) * s.u[i]
    for b in range(len(s.kind)):  # A matrix cannot move along the skew part of its gradient.
        for i in range(s.side[b]):
            for j in range(i):
                under, over = s.first[b] + i * s.side[b] + j, s.first[b] + j * s.side[b] + i
                r[under] = r[over] = (r[under] + r[over]) / 2
    for i in range(s.size):
        if s.lower[i] < s.upper[i]:
            residual = larger(residual, abs(r[i]) / (s.pooled[i] * s.span[i]))
    return residual


@kernel
def is_solved(s: Sample, residual: float) -> bool:
    """Whether u solves the barrier problem well enough to go on to the next."""
    if s.degree and s.gap > BARRIER_TOLERANCE * s.barrier:
        return False
    if s.penalty:
        return residual <= PENALTY_TOLERANCE
    if s.concave and residual > STATIONARY:  # The step was short because it was corrected.
        return False
    # A stiff Hessian makes any residual look small. The Newton decrement is not fooled.
    is_centred = -s.slope <= s.barrier * larger(s.degree, s.n)
    return is_centred and residual <= BARRIER_TOLERANCE * relative_barrier(s)


@kernel
def lower_barrier(s: Sample) -> None:
    s.barrier *= smaller(BARRIER_FACTOR, math.sqrt(relative_barrier(s)))
    reset_filter(s)


@kernel
def begin_restoration(s: Sample) -> None:
    s.penalty = FIRST_PENALTY * s.n * s.first_energy / s.violation**2
    s.barrier = larger(s.barrier, FIRST_BARRIER * s.first_energy)
    s.restoring_from = smaller(s.violation, s.restoring_from if s.restoring_from else math.inf)


@kernel
def barrier_step(s: Sample, residual: float) -> bool:
    """Set the step, and its first trial. False if it has no length worth trying."""
    set_hessian(s)
    interior_subgradient(s)
    _correct_inertia(s)
    for x in (s.x, s.d_price, s.dS, s.dZ):  # There is no predictor to correct for.
        clear(x)
    measure_trial(s, s.F, s.objective, 0.0)
    s.violation, s.merit, s.centring = s.trial_violation, s.trial_merit, 0
    aim(s, s.barrier)
    s.perturbed = s.concave and larger(residual, -s.slope / (s.stake + abs(s.merit))) < STATIONARY
    for i in range(s.size):
        s.guess[i] = s.proximal[i] * s.u[i] if i >= s.n else _perturbation(s, i)
        s.rhs[i] -= s.sign[i] * s.guess[i]
    solve(s, LINEAR_TOLERANCE, BASIS)
    share = larger(TO_BOUNDARY, 1 - larger(relative_barrier(s), LEAST_MARGIN))
    follow(s, share)
    s.fraction, s.dual_fraction = share / s.primal_steepness, share / s.dual_steepness
    s.slope = cone_slope(s)
    for i in range(s.size):
        s.guess[i] += s.proximal[i] * s.x[i]
    finish_step(s, s.guess)
    s.slope += other_slope(s)
    set_barrier_trial(s)
    return s.fraction * dot(s.du, s.du) + s.slope < math.inf and is_long_enough(s)


@kernel
def _softness(s: Sample, i: int) -> float:
    """In restoration, a row's multiplier is its violation over this."""
    return s.row_scale[i] ** 2 / s.penalty if s.penalty and i >= s.n else 0.0


@kernel
def _correct_inertia(s: Sample) -> None:
    """Algorithm IC: factorise with the least multiple of the metric on v that gives a minimum."""
    correction = 0.0
    clear(s.proximal)
    while True:
        for i in range(s.size):
            weight = correction * s.pooled[i] if i < s.n else _softness(s, i)
            s.stiffness[i] += weight - s.proximal[i]
            s.proximal[i] = weight
        if factorizes(s, 0.0, REGULARISATION) or correction > GREATEST_CORRECTION:
            break
        if correction:
            correction *= CORRECTION_RISE
        elif s.correction:
            correction = larger(LEAST_CORRECTION, CORRECTION_FALL * s.correction)
        else:
            correction = FIRST_CORRECTION
    s.concave, s.correction = correction > 0, correction if correction else s.correction


@kernel
def _perturbation(s: Sample, i: int) -> float:
    """A gradient with no symmetry, which the corrected system turns towards negative curvature."""
    span = s.span[i] * larger(1.0, s.length / s.reach)
    return PERTURBATION * math.sin((i + 1.0) ** 2) * s.proximal[i] * span if s.perturbed else 0.0
