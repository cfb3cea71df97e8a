"""The line search of every step, and the regularisation that it asks of the next.

A trial must meet a curvature condition, as in Wolfe's search: what the linear model left out of F
may undo only part of the work that the step does. That takes no values, so it serves games too. A
monotone step must also pass the filter.
"""

import math

from ...._settings import (
    BACKTRACK,
    BRACKET,
    DAMPING,
    DAMPING_FALL,
    ENTRY_GROWTH,
    FADING,
    GRADIENT_NOISE,
    RESTORATION_STEP,
    SHORT_STEP,
    SHORTENED,
    SHORTEST_STEP,
    SMALL_VIOLATION,
    UNBENT,
    WOLFE,
)
from ._filter import join_filter, passes_filter
from ._interior import moves_together
from ._jit import Reals, copy, kernel, larger, smaller
from ._prox import prox
from ._sample import DONE, ENTRY, INTERIOR, KNOWN, SIMPLEX, STEP, Sample


@kernel
def begin_search(s: Sample) -> None:
    s.fraction = s.dual_fraction = s.shortened = 1
    s.within = s.beyond = 0


@kernel
def set_trial(s: Sample) -> None:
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
def is_acceptable(s: Sample, F: Reals, defined: bool) -> bool:
    """Judge the trial by `F` there. If it will not do, set another, or go back to u."""
    is_monotone = s.phase == INTERIOR and not (s.is_free or s.quadratic)
    s.nonlinearity = _nonlinearity(s, F) if defined else math.inf
    if s.paths and s.phase != INTERIOR and not defined:  # A bound has a pole on it.
        s.sharp = False
    if not (s.nonlinearity <= 1 and (not is_monotone or passes_filter(s, F))):
        is_bent = s.waiting == STEP and 1 < s.nonlinearity < math.inf
        s.beyond = s.fraction if is_bent or s.within else 0
        if not s.steps:
            _limit_zero(s)
    elif s.nonlinearity < UNBENT and s.beyond > (1 + BRACKET) * s.fraction:
        s.within = s.fraction  # It stops short of the bend, which the next model would miss too.
    else:
        if is_monotone:
            join_filter(s)
        return True
    _next_trial(s)
    return False


@kernel
def _next_trial(s: Sample) -> None:
    factor = BACKTRACK
    if s.within:
        is_narrow = s.beyond <= (1 + BRACKET) * s.within
        factor = (s.within if is_narrow else (s.within + s.beyond) / 2) / s.fraction
    s.fraction, s.shortened = factor * s.fraction, factor * s.shortened
    if s.phase != INTERIOR or moves_together(s):
        s.dual_fraction = s.fraction
    set_trial(s)
    if s.waiting == ENTRY:
        s.waiting = ENTRY if s.fraction > SHORTEST_STEP else DONE
    elif not is_long_enough(s):
        copy(s.u, s.trial)
        s.waiting, s.stalls = KNOWN, math.inf
        s.search_failed = s.search_failed != 0 or s.phase == INTERIOR
        floor_damping(s)


@kernel
def is_long_enough(s: Sample) -> bool:
    """A step with another kind to fall back on is given up sooner."""
    if s.phase != INTERIOR:
        return s.fraction >= (1.0 if s.paths else SHORTEST_STEP)
    if s.is_free or s.quadratic:
        return s.fraction >= SHORT_STEP
    can_restore = s.violation > SMALL_VIOLATION and not (s.convex or s.penalty)
    return s.fraction >= (RESTORATION_STEP if can_restore else SHORTEST_STEP)


@kernel
def _limit_zero(s: Sample) -> None:
    """A first move that bends the functions too much is not one that can count as none."""
    move = 0.0
    for i in range(s.n):
        move = larger(move, abs(s.trial[i] - s.u[i]))
    s.zero = smaller(s.zero, move) if move > 0 else s.zero


@kernel
def _nonlinearity(s: Sample, F: Reals) -> float:
    """How far `F` at the trial is from the model, where 1 is the most that will do.

    It is measured against the whole step, however little of it is tried, or a jump in curvature
    would be a wall. A gradient that only presses an unknown on its bound does no harm. It also sets
    the `decrement`.
    """
    if s.waiting == ENTRY:
        return _growth(s, F)
    if s.quadratic or (s.phase == INTERIOR and (s.perturbed or s.penalty)):
        return 0.0
    t, m, expected = s.fraction, s.metric, s.spare
    for i in range(s.size):
        s.argument[i] = s.trial[i] - (s.F[i] + t * s.dF[i]) / m[i]
    prox(s, m)
    copy(s.point, expected)
    for i in range(s.size):
        s.argument[i] = s.trial[i] - F[i] / m[i]
    prox(s, m)
    bend = step = undone = work = size = decrement = 0.0
    for i in range(s.size):
        left_out = m[i] * (expected[i] - s.point[i])
        bend, step = bend + left_out * left_out / m[i], step + m[i] * s.du[i] * s.du[i]
        undone += left_out * s.du[i]
        decrement += abs(s.du[i] * left_out)
        work += abs(s.du[i] * (s.dF[i] + s.damping * m[i] * s.du[i]))
        size += m[i] * s.trial[i] * s.trial[i]
    noise = GRADIENT_NOISE * s.eps * math.sqrt(size + s.size * s.energy)
    s.rayleigh, s.decrement = work / step, decrement if s.phase == INTERIOR else s.decrement
    return larger(
        math.sqrt(bend) / (math.sqrt(step) + noise),
        undone / (WOLFE * work + noise * math.sqrt(step)),
    )


@kernel
def _growth(s: Sample, F: Reals) -> float:
    """Of F on the way to the start of a path, where 1 is the most that will do."""
    before, after = s.size * s.gap, 0.0
    for i in range(0 if s.quadratic else s.size):
        before, after = before + s.F[i] ** 2 / s.metric[i], after + F[i] ** 2 / s.metric[i]
    return math.sqrt(after / before) / ENTRY_GROWTH


@kernel
def adapt_damping(s: Sample) -> None:
    """As in a trust region: more after a step that the search has cut short, and else less."""
    if s.shortened < SHORTENED:
        s.damping = larger(s.damping, s.rayleigh * SHORTENED / s.shortened)
    elif s.shortened >= 1:
        s.damping *= smaller(DAMPING_FALL, s.nonlinearity) if s.damping > s.eps else 0.0


@kernel
def floor_damping(s: Sample) -> None:
    """A share of the error bounds the step where a function is all but linear."""
    if not s.quadratic:
        s.damping = larger(s.damping, DAMPING * s.error * smaller(1.0, s.error / FADING))
