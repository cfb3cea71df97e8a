"""When a point is an answer, and when to look for a proof that there is none."""

import math

from ._interior import ROUGH, interior_error
from ._jit import kernel, larger, smaller
from ._newton import NOISE
from ._sample import CONVERGED, INTERIOR, MAX_ITERATIONS, Sample
from ._scales import curvature, is_costless

#: An error within this many rounding errors is as small as may be asked.
_FINEST = 1e3
#: Once the steps stall, the error need only be this multiple of the one that they aim at.
_RELAXED = 1e3
#: The cost's error must then be within this multiple of that.
_DUALITY = 10
#: No point is an answer whose cost is in doubt by this multiple of the tolerance.
_VAGUE = 100
#: If a Newton step near the tolerance makes v this much larger, the error times the size of v must
#: then fall to the second share.
_OUTWARDS, _SETTLED = 1.1, 1e-2
#: A move, raised to this power, estimates the distance left. Over this damping it tells nothing.
_ORDER, _HELD = 1.5, 1e-5
#: A proof is looked for after this many steps, and after growth by the second number.
_CHECK_EVERY, _GROWTH = 20, 1e8
#: A sample that has had a lenient residual this small waits for such growth, or for its last step.
_PROMISING = 1e-4


@kernel
def relative_move(s: Sample) -> float:
    """Of the whole step. Only curvature makes w unique, and only then does its move count."""
    move = 0.0
    for i in range(s.n):
        move = larger(move, abs(s.du[i]) / s.reach)
    for i in range(s.n, s.size):
        move = larger(move, curvature(s, i) * abs(s.du[i]) / s.terms[i])
    return move


@kernel
def note_growth(s: Sample, error: float, reach: float) -> None:
    """After a step from that error and that reach."""
    grew = s.reach > _OUTWARDS * reach and s.phase != INTERIOR and not s.quadratic
    if grew and 0 < _SETTLED * error < s.tol:
        s.outwards = smaller(error * reach, s.outwards if s.outwards else math.inf)


@kernel
def _is_running_off(s: Sample) -> bool:
    """Along a valley with no end, the error falls only as fast as v grows, until rounding hides it.

    Their product does not fall, as it would near an answer.
    """
    return 0 < _SETTLED * s.outwards < larger(s.error, s.eps) * s.reach


@kernel
def _drift(s: Sample) -> float:
    """Where the cost is curved, a point may be as far from the answer as the root of the gap."""
    move = 0.0
    for i in range(s.n):
        if curvature(s, i) > 0 and not is_costless(s, i):
            move = larger(move, abs(s.du[i]) / s.reach)
    return move**_ORDER


@kernel
def lenient_residual(s: Sample) -> float:
    """What must be within the tolerance if no step can do better.

    It vouches for the cost and the constraints, but not for the distance from a solution.
    """
    error = larger(s.error, s.duality / _DUALITY)
    if s.phase == INTERIOR and s.error < ROUGH and not s.sharp:
        error = smaller(error, larger(interior_error(s), _drift(s)))
    if s.concave or _is_running_off(s) or not s.steps:
        return math.inf
    return error * larger(1.0, 1 / (_RELAXED * s.accuracy))


@kernel
def strict_residual(s: Sample, lenient: float) -> float:
    """Newton steps make digits cheap, and ill-conditioning eats them, so more are asked for."""
    residual = s.error + larger(0.0, s.error - _FINEST * s.eps) / s.accuracy
    # On the way to a sharp answer, one step may only release a bound or pass a load between rows.
    if s.stalled > s.sharp and s.phase != INTERIOR:
        residual = smaller(residual, lenient)
    if s.error > NOISE * s.eps or s.steps == 0:
        residual = larger(residual, s.move**_ORDER if s.damping <= _HELD else 1.0)
    if s.duality > _VAGUE * s.tol:  # Far enough out, any point has a small backward error.
        residual = larger(residual, s.duality)
    return 1.0 if s.concave or _is_running_off(s) else smaller(1.0, residual)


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
            near = abs(s.point[i] - s.u[i]) <= s.tol * s.scale[i]
            s.answer[i] = s.point[i] if held and near and s.quadratic else s.u[i]
    s.status = CONVERGED if s.residual <= s.tol else MAX_ITERATIONS
    s.behind = not residual <= s.tol


@kernel
def is_suspect(s: Sample) -> bool:
    """Whether it is time to look for a ray. If so, the next time is set."""
    bulk = 0.0
    for i in range(s.size):
        bulk += abs(s.u[i]) * (s.force if i < s.n else s.terms[i])
    if s.next_check == 0:
        s.next_check, s.alarm = smaller(_CHECK_EVERY, s.iterations), _GROWTH * s.size * s.energy
    due = s.steps >= s.next_check and (s.best > _PROMISING or s.steps == s.iterations)
    if s.status == CONVERGED or not (due or (s.steps > 1 and bulk > s.alarm)):
        return False
    s.alarm = larger(s.alarm, _GROWTH * bulk) if bulk > s.alarm else s.alarm
    if s.detours and s.phase == INTERIOR and not due:  # The start of a path is far out by choice.
        return False
    s.next_check = smaller(s.steps + _CHECK_EVERY, s.iterations) + (s.steps == s.iterations)
    return True
