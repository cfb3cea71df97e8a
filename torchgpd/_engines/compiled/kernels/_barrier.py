"""One step along the interior path. docs/method.md has the equations.

A free step lowers the barrier parameter mu by Mehrotra's rule, in the homogeneous model, which can
also raise it. A monotone step holds mu, and is that of Wächter and Biegler (2006).
"""

import math

from ...._settings import (
    BARRIER_TOLERANCE,
    BASIS,
    CORRECTION_FALL,
    CORRECTION_RISE,
    FIRST_CORRECTION,
    GREATEST_CENTRING,
    GREATEST_CORRECTION,
    LEAST_CENTRING,
    LEAST_CORRECTION,
    NEWTON_TOLERANCE,
    PATH_REGULARISATION,
    PATH_TOLERANCE,
    PENALTY_TOLERANCE,
    PERTURBATION,
    ROUGH,
    SHORT_PREDICTOR,
    STATIONARY,
    TO_BOUNDARY,
)
from ._blas import axpy, dot
from ._contradiction import reconcile_equalities, soften_equalities
from ._interior import (
    add_multipliers,
    aim,
    finish_step,
    follow,
    interior_subgradient,
    moves_together,
    set_hessian,
    set_rhs,
)
from ._jit import clear, copy, kernel, larger, smaller
from ._merit import cone_slope, measure_trial, other_slope
from ._sample import Sample
from ._search import is_long_enough, set_trial
from ._system import factorizes, prepare, proximal_weight, solve, solve_roughly


@kernel
def barrier_step(s: Sample) -> bool:
    """Set the step, and its first trial. False if it has no length worth trying."""
    set_hessian(s)
    interior_subgradient(s)
    clear(s.proximal)
    reconciles = s.is_first != 0 and soften_equalities(s)
    _factorize(s)
    if reconciles:
        reconcile_equalities(s)
    s.is_first = False
    s.perturbed = s.concave and not s.convex and _barrier_error(s) < STATIONARY
    s.d_tau = s.d_kappa = s.kept = 0
    if s.is_free:
        _aim_freely(s)
    else:
        _aim_at_barrier(s)
    set_rhs(s, s.kept)
    clear(s.guess)
    for i in range(s.size if s.penalty or s.perturbed else 0):
        s.guess[i] = _softness(s, i) * s.u[i] + (_perturbation(s, i) if i < s.n else 0.0)
        s.rhs[i] -= s.sign[i] * s.guess[i]
    solve(s, PATH_TOLERANCE if s.quadratic else NEWTON_TOLERANCE, BASIS)
    _set_lengths(s)
    s.slope = 0.0 if s.is_free else cone_slope(s)
    for i in range(s.size):
        s.guess[i] += s.proximal[i] * s.x[i]
    finish_step(s, s.guess)
    s.slope += 0.0 if s.is_free else other_slope(s)
    set_trial(s)
    return s.fraction * dot(s.du, s.du) + s.slope < math.inf and is_long_enough(s)


@kernel
def _factorize(s: Sample) -> None:
    """Algorithm IC: add the least multiple of the metric on v that gives the inertia of a minimum.

    In a convex problem only rounding spoils the inertia, so the factors alone are corrected.
    """
    correction, metric = 0.0, s.turned if s.rotates else s.pooled
    while True:
        for i in range(s.size if s.penalty else s.n if s.damping + correction else 0):
            weight = _softness(s, i) + (
                proximal_weight(s, i, s.damping + correction) if i < s.n else 0.0
            )
            s.term_hessian[i] += weight - s.proximal[i]
            s.proximal[i] = weight
        if s.convex:
            prepare(s, metric, 0.0, PATH_REGULARISATION)
            return
        if factorizes(s, metric, 0.0, PATH_REGULARISATION) or correction > GREATEST_CORRECTION:
            break
        if correction:
            correction *= CORRECTION_RISE
        elif s.correction:
            correction = larger(LEAST_CORRECTION, CORRECTION_FALL * s.correction)
        else:
            correction = FIRST_CORRECTION
    s.concave, s.correction = correction > 0, correction if correction else s.correction


@kernel
def _aim_freely(s: Sample) -> None:
    """Predict the step to a gap of zero, choose mu by its length, and aim at that."""
    whole = s.degree * s.gap + s.kappa
    aim(s, 0.0)
    set_rhs(s, 0.0)
    # Near an answer tau is settled, and would only follow the residual's rounding errors.
    is_settled = s.handover < math.inf and s.error < ROUGH
    inverse = d_tau = 0.0
    if s.degree and not is_settled:
        inverse = _predict_tau(s, whole)
        d_tau = s.d_tau
    else:
        solve_roughly(s)
    s.d_tau = 0
    length = 1 / larger(follow(s, larger(1 + d_tau, 0.0)) - d_tau, 1 + d_tau)
    centring = smaller(larger((1 - length) ** 3, LEAST_CENTRING), GREATEST_CENTRING)
    s.barrier = centring * whole / (s.degree + 1)
    if length < SHORT_PREDICTOR and not s.convex:
        _forget_predictor(s)
        d_tau = 0.0
    aim(s, s.barrier)
    if inverse:
        add_multipliers(s, d_tau * (1 + d_tau))
        set_rhs(s, centring)
        s.d_tau = dot(s.response, s.rhs) * inverse
        add_multipliers(s, -2 * s.d_tau)
    s.kept = centring - s.d_tau
    s.d_kappa = s.barrier + s.kappa * (d_tau * (1 + d_tau) - 1 - 2 * s.d_tau)


@kernel
def _predict_tau(s: Sample, whole: float) -> float:
    """Set `d_tau` and `x` of a predictor in which tau moves.

    Returns tau's step over a step's product with the residual. The system is symmetric, so that
    product is the right side's with the `response` to the residual, and needs no solve.
    """
    copy(s.rhs, s.predictor)
    clear(s.rhs)
    for i in range(s.size):
        s.rhs[i] = s.F[i] + s.subgradient[i]
    solve_roughly(s)
    copy(s.x, s.response)
    add_multipliers(s, -1.0)
    set_rhs(s, 0.0)
    divisor = whole - dot(s.response, s.rhs)
    inverse = 1 / divisor if divisor > 0 else 0.0  # Rounding may have spoilt it.
    s.d_tau = dot(s.response, s.predictor) * inverse
    axpy(s.d_tau, s.rhs, s.predictor)
    add_multipliers(s, 1 - 2 * s.d_tau)
    if len(s.kind):  # It also moves the heads of norms.
        set_rhs(s, -s.d_tau)
    copy(s.predictor, s.rhs)
    solve_roughly(s)
    return inverse


@kernel
def _forget_predictor(s: Sample) -> None:
    """So that `aim` has no second-order term to allow for."""
    for x in (s.x, s.d_multiplier, s.dS, s.dZ):
        clear(x)


@kernel
def _aim_at_barrier(s: Sample) -> None:
    _forget_predictor(s)
    measure_trial(s, s.F, s.objective, 0.0)
    s.violation, s.merit = s.trial_violation, s.trial_merit
    aim(s, s.barrier)


@kernel
def _set_lengths(s: Sample) -> None:
    """The longest that stay well inside the sets."""
    share = TO_BOUNDARY
    steepest = follow(s, larger(share + s.d_tau, 0.0))
    s.fraction, s.dual_fraction = share / s.primal_steepness, share / s.dual_steepness
    s.length_share = share / (larger(steepest, -s.d_kappa / s.kappa) - s.d_tau)
    if moves_together(s):
        s.fraction = s.dual_fraction = s.length_share / (1 + s.length_share * s.d_tau)


@kernel
def _barrier_error(s: Sample) -> float:
    """The residual of the barrier problem, relative to the terms, or its work along the last step.

    A stiff Hessian makes any residual look small, but does not fool the second measure.
    """
    r, residual, work = s.spare, 0.0, 0.0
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
            work += abs(r[i] * s.du[i])
    return larger(residual, 0.0 if s.penalty else work / s.objective_scale)


@kernel
def is_solved(s: Sample) -> bool:
    """Whether u solves the barrier problem well enough to go on to the next."""
    if s.degree and s.gap > BARRIER_TOLERANCE * s.barrier:
        return False
    is_closed = s.degree * s.gap < s.tol * s.objective_scale
    if s.degree and is_closed and s.error > ROUGH and s.decrement > ROUGH**2 * s.barrier:
        return False  # At the tip of a cone, only a point on the path has the right direction.
    if s.convex or (s.is_free and not s.concave):
        return s.decrement <= s.barrier * larger(s.degree, 1.0)
    interior_subgradient(s)
    if s.penalty:
        return not s.concave and _barrier_error(s) <= PENALTY_TOLERANCE
    # A corrected step is short however far it has to go.
    relative = s.barrier / larger(s.unit, BARRIER_TOLERANCE * s.barrier)
    return _barrier_error(s) <= (STATIONARY if s.concave else BARRIER_TOLERANCE * relative)


@kernel
def _softness(s: Sample, i: int) -> float:
    """In restoration, a row's multiplier is its violation over this."""
    return s.row_scale[i] ** 2 / s.penalty if s.penalty and s.sign[i] < 0 else 0.0


@kernel
def _perturbation(s: Sample, i: int) -> float:
    """A gradient with no symmetry, which the corrected system turns towards negative curvature."""
    span = s.span[i] * larger(1.0, s.length / s.v_norm)
    return PERTURBATION * math.sin((i + 1.0) ** 2) * s.proximal[i] * span if s.perturbed else 0.0
