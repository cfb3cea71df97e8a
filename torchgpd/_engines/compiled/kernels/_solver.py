"""The solve of one sample, from one evaluation of its functions to the next.

Newton steps come first, unless the start is cold and the cost a polynomial that is flat in some
variable. Then, or once they fail, interior steps follow the central path, and hand over to Newton
steps as the gap closes. If those fail again, the path goes on from where it was left.

Where a function is all but linear, as in the tails of a logistic loss, the model may have no answer
or a very distant one. So, until there is a path, an inexact model is damped by a share of the
error. That bounds the step, and fades fast enough to keep the convergence quadratic.
"""

import math

from ._barrier import begin_barrier, raise_slacks
from ._blas import axpy, dot
from ._filter import passes_filter
from ._handover import drop_multipliers, leave_path, return_to_centre, stay
from ._interior import centre, enter, interior_step, take_interior_step
from ._jit import Ints, Reals, copy, kernel, larger, smaller
from ._local import propose_local
from ._newton import newton_step, withdraw_shift
from ._prox import is_live
from ._sample import (
    CONVERGED,
    DONE,
    ENTRY,
    INTERIOR,
    KNOWN,
    MAX_ITERATIONS,
    NEWTON,
    NON_FINITE,
    PAUSED,
    SADDLE,
    SIMPLEX,
    START,
    STEP,
    SUSPECT,
    UNTIL,
    Sample,
)
from ._scales import curvature, measure, set_first_scales
from ._search import adapt_damping, is_acceptable, set_trial
from ._system import jacobian
from ._verdict import (
    curves_down,
    is_suspect,
    keep_answer,
    lenient_residual,
    may_hide_a_slope,
    note_growth,
    relative_move,
    strict_residual,
)

#: A start with less error than this is near an answer.
_WARM = 1e-2
#: Newton steps are tried when the mean gap is this share of the energy, and again each time that it
#: has fallen by the second number. At the third share, the path has no digits left.
_HANDOVER, _AGAIN, _EXHAUSTED = 1e-4, 1e-2, 1e-26
#: How many interior iterations count as one step, where they need no evaluation.
_PER_STEP = 3
#: How many Newton steps may make no progress, and how many iterations within one: at first, along a
#: path, and at its end.
_PATIENCE, _INNER_PATIENCE = (8, 2, 2), (5, 2, 12)
#: The share of the error that damps an inexact model. Under the second error it falls in step with
#: that, or it would outweigh the curvature that ill-conditioned rows leave.
_DAMPING, _FADING = 3e-3, 1e-3
#: Such a model is tried this many times, each with this factor more damping.
_ATTEMPTS, _FIRMER = 4, 10.0
#: A step that leaves this share of the error has stalled.
_STALLED = 0.5
#: The first damping if `mu` is given, which would otherwise have nothing to divide.
_FOR_MU = 0.1
#: A path ends after this many steps under this length.
_JAMS, _JAMMED = 6, 1e-2
#: If it jams this often with this share of its residual left, it did not start deep enough.
_EARLY_JAMS, _EARLY = 2, 1e-2
#: Once an answer would do, it also ends after this many idle steps.
_IDLE = 3
#: Such a step leaves the first share of the gap, or finds no better point though the gap is the
#: second share of what would do.
_CLOSING, _SPENT = 0.8, 1e-6
#: How often a linear or quadratic program starts anew before the end of a path will do.
_RESTARTS = 2
#: The solve ends after this many moves in a row that are no steps, so `iterations` bounds its work.
_DETOURS = 8
#: An affine F that was evaluated at w = 0, and within this multiple of the size of v, is as exact
#: from its model as from a new evaluation.
_FAR = 10


@kernel
def advance(s: Sample, F: Reals, cost: Reals, defined: bool, control: Ints) -> bool:
    """Go on from `F` at the trial. Returns whether the trial was accepted."""
    if s.waiting == STEP and s.phase == INTERIOR and s.barrier:
        if not passes_filter(s, F, defined):
            return False
    elif s.waiting == STEP or s.waiting == ENTRY:
        if not is_acceptable(s, F, defined):
            return False
    elif not defined:
        s.status, s.residual, s.waiting = NON_FINITE, math.inf, DONE
        return False
    copy(cost, s.cost)
    copy(F, s.F)
    s.value, s.objective = s.evaluated_value, s.evaluated_objective
    if s.quadratic:
        jacobian(s, s.trial, s.constant)
        s.anchor = 0.0
        for i in range(s.size):
            s.constant[i] = F[i] - s.constant[i]
            s.anchor = larger(s.anchor, abs(s.trial[i]) * (1 if i < s.n else math.inf))
        s.constant_value = s.value - _rise(s)
    evaluated = True
    while True:
        _accept(s, evaluated)
        if s.waiting != STEP:
            return True
        if is_suspect(s):
            s.waiting = SUSPECT
        elif s.steps >= control[UNTIL]:
            s.waiting = PAUSED
        else:
            _propose(s)
        if not s.quadratic or may_hide_a_slope(s) or (s.waiting != STEP and s.waiting != ENTRY):
            return True
        jacobian(s, s.trial, s.F)  # The model is exact.
        axpy(1.0, s.constant, s.F)
        s.value, evaluated = s.constant_value + _rise(s), False


@kernel
def _rise(s: Sample) -> float:
    """Of a quadratic Lagrangian, from zero to the trial."""
    rise = 0.0
    for i in range(s.size):
        rise += s.sign[i] * s.trial[i] * (s.F[i] + s.constant[i]) / 2
    return rise


@kernel
def _accept(s: Sample, evaluated: bool) -> None:
    """Move to the trial and judge it. If the solve is to go on, `waiting` is `STEP`."""
    reason, before, reach = s.waiting, s.error, s.reach
    copy(s.trial, s.u)
    if reason == START:
        set_first_scales(s)
    elif reason == ENTRY:
        centre(s)
    elif reason == STEP and s.phase == INTERIOR:
        take_interior_step(s)
        s.jams = s.jams + 1 if s.fraction < _JAMMED else 0
        if s.barrier:
            raise_slacks(s)
    s.steps += reason == STEP
    s.detours = 0 if reason == STEP else s.detours + 1
    measure(s)
    if withdraw_shift(s):
        s.best = s.residual = math.inf
        measure(s)
    if reason == ENTRY and s.barrier:
        begin_barrier(s)
    if reason == STEP:
        s.moved = s.phase == NEWTON
        note_growth(s, before, reach)
        s.move = relative_move(s)
    lenient = lenient_residual(s)
    if reason == START:
        _begin(s)
    if reason == STEP:
        s.stalled = s.stalled + 1 if s.error > _STALLED * before else 0
        s.stalls = 0 if s.error < _STALLED * s.least else s.stalls + 1
        s.least = s.least if s.stalls else s.error
        s.idle = s.idle + 1 if s.best <= s.tol and _is_idle(s, lenient) else 0
        s.least_gap = s.least_gap if s.idle else s.gap
        copy(s.du, s.ray)
        if s.convex:
            adapt_damping(s)
    elif reason != KNOWN:
        s.move = math.inf
    residual, s.waiting = strict_residual(s, lenient), STEP
    would_do = residual <= s.tol or lenient <= s.tol < s.best
    if would_do and not evaluated and not (s.affine and s.anchor <= _FAR * s.reach):
        s.waiting = KNOWN  # Only the functions themselves can tell.
        return
    # For one player who has promised convexity, the inertia of a Newton step is test enough.
    after_newton = s.phase == NEWTON and (reason == STEP or s.quadratic != 0)
    is_tested = after_newton and s.convex != 0 and not (s.game or s.concave)
    is_stationary = would_do or (s.concave != 0 and s.error <= s.tol)
    if is_stationary and not is_tested and curves_down(s):
        residual, lenient = 1.0, math.inf
        if s.convex:
            copy(s.u, s.answer)
            s.status, s.residual, s.diagnosis, s.waiting = MAX_ITERATIONS, 1, SADDLE, DONE
            return
    keep_answer(s, residual, lenient)
    if s.status == CONVERGED:
        s.stalls = 0
    if (s.status == CONVERGED and s.freezes) or not s.error < math.inf or s.detours > _DETOURS:
        s.waiting = DONE


@kernel
def _is_idle(s: Sample, lenient: float) -> bool:
    if s.degree * s.gap < _SPENT * s.tol * s.stake and not lenient < s.best:
        return True
    return not s.gap < _CLOSING * s.least_gap


@kernel
def _begin(s: Sample) -> None:
    """Guess which constraints hold, and whether that guess is worth trying."""
    curved, polyhedral, warm = s.convex != 0, s.convex != 0, s.error < _WARM
    for i in range(s.n, s.size):  # Multipliers tell of an earlier answer, whose minimum to keep to.
        warm = warm or (not s.convex and s.u[i] != 0 and s.lower[i] != 0)
    copy(s.u, s.centre)
    for i in range(s.size):
        s.subgradient[i] = -s.F[i] if warm or i >= s.n else 0.0
        if s.lower[i] < s.upper[i]:
            s.degree += s.lower[i] > -math.inf or s.upper[i] < math.inf
            curved = curved and (i >= s.n or curvature(s, i) > 0)
    for b in range(len(s.kind)):
        s.degree += is_live(s, b)
        polyhedral = polyhedral and (s.kind[b] == SIMPLEX or s.count[b] == 1)
    s.least, s.residual, s.best = s.error, math.inf, math.inf
    s.damping = 0.0 if s.mu == 1 or not s.convex else _FOR_MU
    s.polyhedral, s.sharp = polyhedral, curved and polyhedral
    s.stalls = 0 if curved or warm or (s.convex and not s.polynomial) else math.inf


@kernel
def _propose(s: Sample) -> None:
    """Set the next `trial`, and say in `waiting` what it is."""
    s.trials, s.shortened, s.fraction, s.within, s.beyond = 0, 1, 1, 0, 0
    if not s.convex:
        propose_local(s)
        return
    ended = s.jams >= _JAMS or s.idle >= _IDLE or not s.gap > _EXHAUSTED * s.energy
    if s.phase == INTERIOR and s.infeasibility > _EARLY and s.jams >= _EARLY_JAMS:
        s.depth += 1
        enter(s)
        return
    if s.phase == INTERIOR and (ended or _is_near(s, s.gap)):
        s.handover = _AGAIN * s.gap
        leave_path(s)
    if s.phase == INTERIOR:
        _follow_path(s)
    elif _try_newton(s, ended):
        return
    elif s.status == CONVERGED:
        stay(s)
    else:
        _give_up_newton(s, ended)


@kernel
def _is_near(s: Sample, gap: float) -> bool:
    return gap < smaller(s.handover, _HANDOVER * s.energy)


@kernel
def _try_newton(s: Sample, ended: bool) -> bool:
    """With no inequality there is no path to fall back on, and the step is taken as it is."""
    late = (2 if ended else 1) if s.paths else 0
    if s.degree and s.stalls >= _PATIENCE[late]:
        return False
    careful = not (s.quadratic or s.paths)
    if careful:
        s.damping = larger(s.damping, _DAMPING * s.error * smaller(1.0, s.error / _FADING))
    copy(s.subgradient, s.guess)
    solved = False
    for attempt in range(_ATTEMPTS if careful else 1):
        if attempt:
            s.damping *= _FIRMER
            copy(s.guess, s.subgradient)
        solved = newton_step(s, s.damping, _INNER_PATIENCE[late])
        if solved:
            break
    copy(s.point, s.trial)
    return solved or not s.degree


@kernel
def _give_up_newton(s: Sample, ended: bool) -> None:
    s.phase = INTERIOR
    if s.paths and ended and s.best <= s.tol and not _is_doubtful(s):
        s.status, s.residual, s.waiting = CONVERGED, s.best, DONE
    elif ended and s.gap != 0:
        _reset_multipliers(s)
    elif ended:
        s.restarts += s.paths > 0
        enter(s)
    elif s.least == math.inf:  # No step was taken.
        _follow_path(s)
    else:
        return_to_centre(s)


@kernel
def _reset_multipliers(s: Sample) -> None:
    """A path that starts too deep ends at huge ones that cancel. Its v tells the true scales."""
    drop_multipliers(s, s.answer)
    s.move, s.gap, s.depth = math.inf, 0, 0


@kernel
def _is_doubtful(s: Sample) -> bool:
    """Whether the Newton steps should have succeeded, so that another path is worth its cost.

    Between flat faces they fail only at a pole on a bound, or if rounding has misled the path. A
    linear or quadratic program may be too degenerate for them. After a few paths it does without,
    if it has the digits that they aim at: with fewer, a vertex may be far from the best one.
    """
    if s.quadratic:
        return s.polyhedral != 0 and (s.restarts < _RESTARTS or s.best > s.accuracy * s.tol)
    on_bound = False
    for i in range(s.n):
        distance = smaller(s.answer[i] - s.lower[i], s.upper[i] - s.answer[i])
        on_bound = on_bound or distance <= s.tol * s.reach
    return s.sharp != 0 and not on_bound


@kernel
def _follow_path(s: Sample) -> None:
    for k in range(_PER_STEP if s.quadratic else 1):
        if k:
            copy(s.trial, s.u)
            take_interior_step(s)
            axpy(s.fraction, s.dF, s.F)
        interior_step(s)
        if not s.fraction * dot(s.du, s.du) < math.inf:  # The path has run out of digits.
            copy(s.u, s.trial)
            s.waiting, s.jams = KNOWN, _JAMS
            break
        set_trial(s)
        if _is_near(s, s.gap * (1 - s.fraction)):
            break
