"""Which step a problem that may not be convex takes next.

Newton steps start from a warm start, and from each barrier problem near the end of the path. They
go on while they halve the error and meet no negative curvature. Otherwise they are undone.
"""

import math

from ._barrier import (
    barrier_residual,
    barrier_step,
    begin_restoration,
    enter_barrier,
    is_solved,
    lower_barrier,
    relative_barrier,
)
from ._blas import dot
from ._handover import drop_multipliers, leave_path, return_to_centre, stay
from ._jit import copy, kernel, part
from ._newton import newton_step
from ._sample import CONVERGED, DONE, INTERIOR, KNOWN, LEAST_VIOLATION, Sample
from ._settings import (
    ACTIVE_SET_PATIENCE,
    HANDOVER,
    IDLE_STEPS,
    LAST_BARRIER,
    LAST_PENALTY,
    NEWTON_PATIENCE,
    PENALTY_RISE,
    RESTORED,
    SMALL_VIOLATION,
)


@kernel
def propose_local(s: Sample) -> None:
    """Set the next `trial`, and say in `waiting` what it is."""
    v = part(s.centre, 0, s.n)
    if s.phase == INTERIOR and not _hands_over(s):
        _follow_barrier(s)
    elif s.stalls < NEWTON_PATIENCE and newton_step(s, 0.0, ACTIVE_SET_PATIENCE) and not s.concave:
        copy(s.point, s.trial)
    elif s.status == CONVERGED:
        stay(s)
    elif s.paths and _has_ended(s):
        s.waiting = DONE
        if s.best <= s.tol:
            s.status, s.residual = CONVERGED, s.best
    elif s.moved and (s.barrier > 0 or dot(v, v) > 0):  # A start of zero says nothing of v.
        return_to_centre(s)
        s.stalls, s.moved = math.inf, False
    elif s.barrier:
        s.phase = INTERIOR
        _follow_barrier(s)
    else:
        enter_barrier(s)


@kernel
def _has_ended(s: Sample) -> bool:
    if s.penalty or not s.barrier:
        return False
    if s.search_failed and s.violation <= SMALL_VIOLATION:
        return True
    return s.idle >= IDLE_STEPS or relative_barrier(s) < LAST_BARRIER


@kernel
def _hands_over(s: Sample) -> bool:
    is_near = relative_barrier(s) <= HANDOVER and not (s.concave or s.penalty)
    if not (_has_ended(s) or (is_near and is_solved(s, barrier_residual(s)))):
        return False
    leave_path(s)
    s.moved = False
    return True


@kernel
def _follow_barrier(s: Sample) -> None:
    if s.penalty and not s.search_failed and s.trial_violation <= RESTORED * s.restoring_from:
        _end_restoration(s)
        return
    residual = barrier_residual(s)
    if s.search_failed and not s.penalty:
        begin_restoration(s)
    elif s.penalty and (s.search_failed or is_solved(s, residual)):
        s.penalty *= PENALTY_RISE
    elif not s.penalty and is_solved(s, residual):
        lower_barrier(s)
    s.search_failed = False
    if s.penalty * s.violation**2 > LAST_PENALTY * s.n * s.first_energy:
        copy(s.u, s.answer)
        s.waiting, s.diagnosis, s.residual = DONE, LEAST_VIOLATION, 1
    elif not barrier_step(s, residual):
        copy(s.u, s.trial)
        s.waiting, s.search_failed = KNOWN, True


@kernel
def _end_restoration(s: Sample) -> None:
    """Start a new path from v, without the multipliers of the penalty."""
    drop_multipliers(s, s.u)
    s.restoring_from, s.penalty, s.barrier, s.moved = s.trial_violation, 0, 0, False
