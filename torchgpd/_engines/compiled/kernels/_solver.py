"""The solve of one sample, from one evaluation of its functions to the next.

The trial is judged by `_search`, an accepted point by `_verdict`, and `_phases` proposes the next.
"""

import math

from ...._settings import ANCHOR_RANGE, CLOSING, DETOURS, SPENT, STAGNANT, STALLED, WARM
from ._blas import axpy
from ._contradiction import withdraw_shift
from ._interior import raise_slacks, take_interior_step
from ._jit import Ints, Reals, copy, kernel, larger
from ._path import begin_path
from ._phases import propose
from ._products import jacobian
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
from ._search import adapt_damping, is_acceptable
from ._verdict import (
    curves_down,
    is_doubtful,
    is_faint_saddle,
    is_suspect,
    keep_answer,
    lenient_residual,
    may_hide_a_slope,
    note_growth,
    relative_move,
    strict_residual,
)


@kernel
def advance(s: Sample, F: Reals, cost: Reals, defined: bool, control: Ints) -> bool:
    """Go on from `F` at the trial. Returns whether the trial was accepted."""
    if s.waiting == STEP or s.waiting == ENTRY:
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
            propose(s)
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
    reason, before, v_norm = s.waiting, s.error, s.v_norm
    copy(s.trial, s.u)
    if reason == START:
        set_first_scales(s)
    elif reason == STEP and s.phase == INTERIOR:
        take_interior_step(s)
        if not s.quadratic:
            raise_slacks(s)
    s.steps += reason == STEP
    s.detours = 0 if reason == STEP else s.detours + 1
    measure(s)
    if withdraw_shift(s):
        s.best = s.residual = math.inf
        measure(s)
    if reason == ENTRY:
        begin_path(s)
    if reason == STEP:
        s.moved = s.phase == NEWTON
        note_growth(s, before, v_norm)
        s.move = relative_move(s)
    lenient = lenient_residual(s)
    if reason == START:
        _begin(s)
    if reason == STEP:
        s.stalled = s.stalled + 1 if s.error > STALLED * before else 0
        s.stalls = 0 if s.error < STALLED * s.least else s.stalls + 1
        s.least = s.least if s.stalls else s.error
        s.idle = _idle_steps(s, lenient)
        s.least_gap = s.least_gap if s.idle else s.gap
        copy(s.du, s.ray)
        if not s.quadratic:
            adapt_damping(s)
    elif reason != KNOWN:
        s.move = math.inf
    residual, s.waiting = strict_residual(s, lenient), STEP
    would_do = residual <= s.tol or lenient <= s.tol < s.best
    if would_do and not evaluated and not (s.affine and s.anchor <= ANCHOR_RANGE * s.v_norm):
        s.waiting = KNOWN  # Only the functions themselves can tell.
        return
    # For one player who has promised convexity, the inertia of a Newton step is test enough.
    after_newton = s.phase == NEWTON and (reason == STEP or s.quadratic != 0)
    is_tested = after_newton and s.convex != 0 and not (s.game or s.concave)
    is_stationary = would_do or (s.concave != 0 and s.error <= s.tol)
    if is_stationary and (is_faint_saddle(s) or (not is_tested and curves_down(s))):
        residual, lenient = 1.0, math.inf
        if s.convex:
            copy(s.u, s.answer)
            s.status, s.residual, s.diagnosis, s.waiting = MAX_ITERATIONS, 1, SADDLE, DONE
            return
    keep_answer(s, residual, lenient)
    s.would_do = s.would_do != 0 or lenient <= s.tol
    s.least_curvature *= s.quadratic
    if s.status == CONVERGED:
        s.stalls = 0
    if (s.status == CONVERGED and s.freezes) or not s.error < math.inf or s.detours > DETOURS:
        s.waiting = DONE


@kernel
def _idle_steps(s: Sample, lenient: float) -> float:
    """How many in a row were no use. Until this path has an answer, its gap may have to rise."""
    would_do = s.would_do != 0
    is_spent = s.degree * s.gap < SPENT * s.tol * s.objective_scale and not lenient < s.best
    if would_do and is_spent and not is_doubtful(s):
        return math.inf
    if would_do or s.gap < s.eps * s.energy:
        return 0.0 if s.gap < CLOSING * s.least_gap else s.idle + 1
    if not (s.quadratic and s.phase == INTERIOR):
        return s.idle
    return s.idle + 1 if abs(s.gap / s.least_gap - 1) < STAGNANT else 0.0


@kernel
def _begin(s: Sample) -> None:
    """Guess which constraints hold, and whether that guess is worth trying."""
    curved, polyhedral, warm = s.convex != 0, s.convex != 0, s.error < WARM
    for i in range(s.n, s.size):  # Multipliers tell of an earlier answer, whose minimum to keep to.
        warm = warm or (not s.convex and s.u[i] != 0 and s.lower[i] != 0)
    for i in range(s.size):
        s.subgradient[i] = -s.F[i] if warm or i >= s.n else 0.0
        if s.lower[i] < s.upper[i]:
            s.degree += s.lower[i] > -math.inf or s.upper[i] < math.inf
            curved = curved and (i >= s.n or curvature(s, i) > 0)
    for b in range(len(s.kind)):
        s.degree += is_live(s, b)
        polyhedral = polyhedral and (s.kind[b] == SIMPLEX or s.count[b] == 1)
    s.least, s.residual, s.best = s.error, math.inf, math.inf
    s.polyhedral, s.sharp = polyhedral, curved and polyhedral
    s.stalls = 0 if curved or warm or (s.convex and not (s.degree and s.polynomial)) else math.inf
