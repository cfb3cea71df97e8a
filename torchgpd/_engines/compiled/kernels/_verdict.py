"""When a point is an answer, and when to look for a proof that there is none."""

import math

from ...._settings import (
    CHECK_EVERY,
    DISTANCE,
    DUALITY,
    FINEST,
    FLAT,
    GROWTH,
    HELD,
    INEXACT,
    NOISE,
    ORDER,
    OUTWARDS,
    PROMISING,
    RELAXED,
    RESTARTS,
    ROUGH,
    SETTLED,
    UNMET,
    VAGUE,
)
from ._interior import interior_error
from ._jit import copy, inlined, kernel, larger, smaller
from ._sample import CONVERGED, INTERIOR, MAX_ITERATIONS, Sample
from ._scales import curvature, is_costless
from ._system import factorizes


@inlined
def _of_varying(s: Sample, error: float) -> float:
    """A share of the terms as one of what varies in them, but for their rounding error."""
    return smaller(error, NOISE * s.eps) + larger(0.0, error - NOISE * s.eps) / s.varying


@kernel
def relative_move(s: Sample) -> float:
    """Of the whole step. Only curvature makes w unique, and only then does its move count."""
    move = 0.0
    for i in range(s.n):
        move = larger(move, abs(s.du[i]) / s.v_norm)
    for i in range(s.n, s.size):
        move = larger(move, curvature(s, i) * abs(s.du[i]) / s.terms[i])
    return move


@kernel
def note_growth(s: Sample, error: float, v_norm: float) -> None:
    """After a step from that error and that size of v."""
    grew = s.v_norm > OUTWARDS * v_norm and s.phase != INTERIOR and not s.quadratic
    if grew and 0 < SETTLED * error < s.tol:
        s.outwards = smaller(error * v_norm, s.outwards if s.outwards else math.inf)


@inlined
def may_hide_a_slope(s: Sample) -> bool:
    return s.began_far != 0 and s.varying < 1 and s.phase != INTERIOR


@kernel
def _is_running_off(s: Sample) -> bool:
    """Along a valley with no end, the error falls only as fast as v grows, until rounding hides it.

    Their product does not fall, as it would near an answer. From a start that far out, the slope
    shows only in a step from the valley's floor, as a gradient that no curvature meets.
    """
    if may_hide_a_slope(s) and (s.unmet > UNMET or _of_varying(s, s.move) > UNMET):
        return True
    return 0 < SETTLED * s.outwards < larger(s.error, s.eps) * s.v_norm


@kernel
def _drift(s: Sample) -> float:
    """Where the cost is curved, a point may be as far from the answer as the root of the gap."""
    move = 0.0
    for i in range(s.n):
        if curvature(s, i) > 0 and not is_costless(s, i):
            move = larger(move, abs(s.du[i]) / s.v_norm)
    return _of_varying(s, move) ** ORDER


@kernel
def _distance(s: Sample) -> float:
    """Beside a cone that holds with no multiplier, or far out, the steps stall as far off as this.

    On the path it follows from the gap, and off it from the last step.
    """
    distance = 0.0
    for i in range(s.n):
        if curvature(s, i) > 0 and not is_costless(s, i):
            if s.phase == INTERIOR:
                own = math.sqrt(s.degree * abs(s.gap) / curvature(s, i))
            else:
                own = abs(s.du[i]) / DISTANCE
            distance = larger(distance, own)
    return distance / (s.varying * s.v_norm)


@kernel
def lenient_residual(s: Sample) -> float:
    """What must be within the tolerance if no step can do better.

    It vouches for the cost and the constraints, but not for the distance from a solution.
    """
    error = larger(larger(s.error, s.local_error), s.duality / DUALITY)
    if s.phase == INTERIOR and larger(s.error, s.local_error) < ROUGH and not s.sharp:
        error = smaller(error, larger(_of_varying(s, interior_error(s)), _drift(s)))
    if s.paths and not (s.polyhedral and s.varying == 1):
        error = larger(error, _distance(s) / DISTANCE)
    if s.concave or _is_running_off(s) or not s.steps:
        return math.inf
    return _as_residual(s, error)


@inlined
def _as_residual(s: Sample, error: float) -> float:
    return error * larger(1.0, 1 / (RELAXED * s.accuracy))


@kernel
def strict_residual(s: Sample, lenient: float) -> float:
    """Newton steps make digits cheap, and ill-conditioning eats them, so more are asked for."""
    magnified = s.error * (1.0 if s.quadratic else INEXACT)
    residual = s.error + larger(0.0, magnified - FINEST * s.eps) / s.accuracy
    residual = larger(residual, _as_residual(s, s.local_error))
    # On the way to a sharp answer, one step may only release a bound or pass a load between rows.
    if s.stalled > s.sharp and s.phase != INTERIOR:
        residual = smaller(residual, lenient)
    # A move is noise if the error is, unless an inexact model has only just brought that down.
    if s.error > NOISE * s.eps or s.steps == 0 or not (s.quadratic or s.stalled):
        move = _of_varying(s, s.move)
        residual = larger(residual, move**ORDER if s.damping <= HELD else 1.0)
    if s.duality > VAGUE * s.tol:  # Far enough out, any point has a small backward error.
        residual = larger(residual, s.duality)
    return 1.0 if s.concave or _is_running_off(s) else smaller(1.0, residual)


@kernel
def curves_down(s: Sample) -> bool:
    """Whether a player's cost does, in a direction that the active constraints leave open.

    It needs the `term_hessian` that `measure` leaves. A barrier's would hide negative curvature.
    """
    for i in range(0 if s.convex else s.size):  # With no multiplier, a constraint holds nothing.
        if i >= s.n and smaller(s.u[i] - s.lower[i], s.upper[i] - s.u[i]) <= s.tol * s.scale[i]:
            s.term_hessian[i] = math.inf
        elif i < s.n and _is_weakly_held(s, i):
            s.term_hessian[i] = 0.0
    if not s.game:
        return not factorizes(s, s.pooled, 0.0, FLAT)
    copy(s.term_hessian, s.spare)
    for player in (1, -1):
        for i in range(s.n):
            s.term_hessian[i] = s.spare[i] if s.sign[i] == player else math.inf
        if not factorizes(s, s.pooled, 0.0, FLAT):
            return True
    return False


@inlined
def is_faint_saddle(s: Sample) -> bool:
    """Whether curvature too slight for the inertia to show turns the gradient over the size of v.

    A singular matrix that was rounded to float32 has some, and a saddle far out.
    """
    faint = smaller(-s.least_curvature, FLAT)
    return faint * s.energy > ROUGH * s.typical_gradient * s.v_norm


@inlined
def _is_weakly_held(s: Sample, i: int) -> bool:
    on_bound = s.point[i] == s.lower[i] or s.point[i] == s.upper[i]
    return on_bound and s.lower[i] < s.upper[i] and abs(s.F[i]) <= s.tol * s.terms[i]


@kernel
def keep_answer(s: Sample, residual: float, lenient: float) -> None:
    """Make u the answer, unless that is better. `point` is its proximal gradient step."""
    exact = s.error <= s.tol and lenient <= s.tol
    better = lenient <= s.best and (exact or not (s.best <= s.tol and s.answer_error <= s.tol))
    if residual <= s.tol or better or (exact and s.answer_error > s.tol):
        s.residual, s.best, s.answer_error = residual, smaller(lenient, s.best), s.error
        for i in range(s.size):
            # Where a function may have a pole on a bound, an interior point stays as it is.
            held = s.point[i] == s.lower[i] or s.point[i] == s.upper[i]
            near = abs(s.point[i] - s.u[i]) <= larger(s.tol * s.varying, s.eps) * s.scale[i]
            s.answer[i] = s.point[i] if held and near and s.quadratic else s.u[i]
    s.status = CONVERGED if s.residual <= s.tol else MAX_ITERATIONS
    s.behind = not residual <= s.tol


@kernel
def is_suspect(s: Sample) -> bool:
    """Whether it is time to look for a ray. If so, the next time is set."""
    if not s.provable:
        return False
    bulk = 0.0
    for i in range(s.size):
        bulk += abs(s.u[i]) * (s.typical_gradient if i < s.n else s.terms[i])
    if s.next_check == 0:
        s.next_check, s.alarm = smaller(CHECK_EVERY, s.iterations), GROWTH * s.size * s.energy
    due = s.steps >= s.next_check and (s.best > PROMISING or s.steps == s.iterations)
    if s.status == CONVERGED or not (due or (s.steps > 1 and bulk > s.alarm)):
        return False
    s.alarm = larger(s.alarm, GROWTH * bulk) if bulk > s.alarm else s.alarm
    if s.detours and s.phase == INTERIOR and not due:  # The start of a path is far out by choice.
        return False
    s.next_check = smaller(s.steps + CHECK_EVERY, s.iterations) + (s.steps == s.iterations)
    return True


@kernel
def is_doubtful(s: Sample) -> bool:
    """Whether the Newton steps should have succeeded, so that another path is worth its cost.

    At a sharp answer they fail only if rounding has misled the path. A linear or quadratic program
    may be too degenerate for them. After a few paths it does without, if it has the digits that
    they aim at: with fewer, a vertex may be far from the best one.
    """
    if s.quadratic:
        return s.polyhedral != 0 and (s.paths <= RESTARTS or s.best > s.accuracy * s.tol)
    return s.sharp != 0
