"""Which kind of step comes next: a Newton step, one along the path, or the start of a new path."""

import math

from ...._settings import (
    ACTIVE_SETS,
    FIRST_BARRIER,
    FIRST_CHANGES,
    FIRST_PATIENCE,
    FIRST_PENALTY,
    HANDOVER,
    HANDOVER_AGAIN,
    IDLE_STEPS,
    ITERATIONS_PER_STEP,
    LAST_BARRIER,
    LAST_PENALTY,
    LATER_CHANGES,
    LATER_PATIENCE,
    LIMIT_FALL,
    PENALTY_RISE,
    RESTORED,
    SMALL_VIOLATION,
)
from ._barrier import barrier_step, is_solved
from ._blas import axpy
from ._filter import reset_filter
from ._interior import interior_subgradient, take_interior_step
from ._jit import Reals, clear, copy, kernel, larger, smaller
from ._newton import newton_step
from ._path import propose_path
from ._prox import prox
from ._sample import CONVERGED, DONE, INTERIOR, KNOWN, LEAST_VIOLATION, NEWTON, STEP, Sample
from ._search import begin_search, floor_damping
from ._verdict import is_doubtful


@kernel
def propose(s: Sample) -> None:
    """Set the next `trial`, and say in `waiting` what it is."""
    begin_search(s)
    if s.search_failed and s.is_free and s.barrier:
        s.barrier = s.gap  # It was the aim of the step that failed.
    ended = _has_ended(s)
    if s.phase == INTERIOR and (ended or _hands_over(s)):
        _leave_path(s)
    if s.phase == INTERIOR:
        _follow_path(s)
    elif _try_newton(s, ended):
        copy(s.point, s.trial)
    elif s.status == CONVERGED:
        _stay(s)
    elif ended and s.best <= s.tol and not is_doubtful(s):
        s.status, s.residual, s.waiting = CONVERGED, s.best, DONE
    elif ended:
        _drop_path(s, s.centre)
    elif s.moved and s.barrier:
        _return_to_centre(s)
    elif s.barrier:
        s.phase, s.damping = INTERIOR, 0
        _follow_path(s)
    else:
        propose_path(s)


@kernel
def _has_ended(s: Sample) -> bool:
    """Whether there is a path, and it can do no better."""
    if s.penalty or not s.barrier:
        return False
    is_stuck = not s.is_free and (s.convex or not s.violation > SMALL_VIOLATION)
    if s.search_failed and is_stuck:
        return True
    return s.idle >= IDLE_STEPS or not s.barrier > LAST_BARRIER * s.energy


@kernel
def _is_near(s: Sample, gap: float) -> bool:
    return gap < smaller(s.handover, HANDOVER * s.energy)


@kernel
def _hands_over(s: Sample) -> bool:
    if s.penalty or (s.concave and not s.convex) or not _is_near(s, s.barrier):
        return False
    return s.is_free != 0 or is_solved(s)


@kernel
def _leave_path(s: Sample) -> None:
    """Begin a run of Newton steps, and keep u as the `centre` to come back to."""
    s.phase, s.least, s.handover = NEWTON, math.inf, HANDOVER_AGAIN * s.barrier
    s.stalls = s.moved = s.damping = 0
    copy(s.u, s.centre)
    interior_subgradient(s)


@kernel
def _try_newton(s: Sample, ended: bool) -> bool:
    """A convex problem with no inequality has no path to fall back on, and takes any step."""
    is_alone = s.convex != 0 and not s.degree
    if s.stalls >= (LATER_PATIENCE if s.paths else FIRST_PATIENCE) and not is_alone:
        return False
    if not s.paths:
        floor_damping(s)
    changes = ACTIVE_SETS if ended else LATER_CHANGES if s.paths else FIRST_CHANGES
    return (newton_step(s, s.damping, changes) and (s.convex != 0 or not s.concave)) or is_alone


@kernel
def _follow_path(s: Sample) -> None:
    """Where the model is exact, several iterations make one step."""
    if s.penalty and not s.search_failed and s.trial_violation <= RESTORED * s.restoring_from:
        s.restoring_from, s.penalty = s.trial_violation, 0
        _drop_path(s, s.u)
        return
    _choose_mode(s)
    if s.penalty * s.violation**2 > LAST_PENALTY * s.n * s.first_energy:
        copy(s.u, s.answer)
        s.waiting, s.diagnosis, s.residual = DONE, LEAST_VIOLATION, 1
        return
    for k in range(ITERATIONS_PER_STEP if s.quadratic else 1):
        if k:
            copy(s.trial, s.u)
            take_interior_step(s)
            axpy(s.fraction, s.dF, s.F)
        if not barrier_step(s):
            copy(s.u, s.trial)
            s.waiting, s.search_failed = KNOWN, True
        if s.waiting != STEP or not s.is_free or _is_near(s, s.gap * (1 - s.length_share)):
            break


@kernel
def _choose_mode(s: Sample) -> None:
    """Free steps while they stay near the path, else monotone ones, else restoration."""
    failed, was_free = s.search_failed, s.is_free
    if s.penalty:
        s.penalty *= PENALTY_RISE if failed or is_solved(s) else 1.0
    elif failed and not was_free:
        s.penalty = FIRST_PENALTY * s.n * s.first_energy / s.violation**2
        s.barrier = larger(s.barrier, FIRST_BARRIER * s.first_energy)
        s.restoring_from = smaller(s.violation, s.restoring_from if s.restoring_from else math.inf)
    else:
        s.is_free = not failed and is_solved(s)
        if was_free and not s.convex:  # Only convexity vouches for a path that deepens itself.
            s.barrier_limit *= LIMIT_FALL
            s.is_free = s.is_free != 0 and s.barrier <= s.barrier_limit
            s.barrier = smaller(s.barrier, s.barrier_limit)
        if was_free and not s.is_free:
            reset_filter(s)
    s.search_failed = False


@kernel
def _return_to_centre(s: Sample) -> None:
    for i in range(s.size):
        s.trial[i], s.du[i] = s.centre[i], s.centre[i] - s.u[i]
    s.waiting, s.move, s.stalls, s.moved, s.damping = KNOWN, math.inf, math.inf, False, 0


@kernel
def _drop_path(s: Sample, u: Reals) -> None:
    """Go to the v of `u`, with the least multipliers. A new path then starts there."""
    for i in range(s.size):
        s.argument[i] = u[i] if i < s.n else 0.0
    prox(s, s.pooled)
    copy(s.point, s.trial)
    s.waiting, s.phase, s.stalls, s.move = KNOWN, NEWTON, math.inf, math.inf
    s.barrier = s.moved = 0


@kernel
def _stay(s: Sample) -> None:
    """Where nothing freezes, a converged sample takes a step of zero."""
    clear(s.du)
    clear(s.dF)
    copy(s.u, s.trial)
