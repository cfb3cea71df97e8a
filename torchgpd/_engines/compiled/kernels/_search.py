"""Shorten a step until the functions are close enough to their linear model, and damp the next.

Only F is used, since a game has no value that must fall. What the model may leave out is measured
against the whole step, however little of it is tried. Past a jump in curvature, as in Huber's loss,
it shrinks no faster than the trial, so a limit that shrank with that would make the jump a wall.
"""

import math

from ._jit import Reals, copy, kernel, larger, smaller
from ._prox import prox
from ._sample import DONE, STEP, Sample

#: What the model left out of F may be this multiple of the whole step, in the metric,
_BEND = 1.0
#: and may undo this share of the work that the step does.
_UNDONE = 0.7
#: A trial that is barely too far is shortened by this.
_SHORTER = 0.7
#: One outside the functions' domain is by the first number over the count of trials, and no other
#: by less than the second share of that.
_BACK_INSIDE, _GENTLEST = 0.9, 0.5
#: A shortened trial with less nonlinearity than this has stopped short of what bent the longer one,
#: so the next model would miss it too. The two are bisected until they differ by the second share.
_BLIND, _NARROW = 1e-2, 1e-3
#: After this many trials the solve ends.
_TRIALS = 60
#: F may grow by this factor on the way to the start of a path.
_ENTRY_GROWTH = 1e2
#: A step under this length is a sign that the next needs damping.
_SHORT = 0.1
#: After any other, the damping falls by this at the least.
_RELIEF = 0.1
#: The rounding error of F, in rounding errors of its terms.
_NOISE = 1e3


@kernel
def set_trial(s: Sample) -> None:
    for i in range(s.size):
        s.trial[i] = smaller(larger(s.u[i] + s.fraction * s.du[i], s.lower[i]), s.upper[i])


@kernel
def is_acceptable(s: Sample, F: Reals, defined: bool) -> bool:
    """Judge the trial by `F` there. If it will not do, set another."""
    s.nonlinearity = math.inf
    if defined:
        s.nonlinearity = _nonlinearity(s, F) if s.waiting == STEP else _growth(s, F)
    if not s.nonlinearity <= 1:
        s.beyond = s.fraction if s.waiting == STEP and (defined or s.within > 0) else 0
        if not s.steps:
            _limit_zero(s)
    elif s.nonlinearity < _BLIND and s.beyond > (1 + _NARROW) * s.fraction:
        s.within = s.fraction
    else:
        return True
    s.trials += 1
    factor = _BACK_INSIDE / s.trials
    if s.within:
        narrow = s.beyond <= (1 + _NARROW) * s.within
        factor = (s.within if narrow else (s.within + s.beyond) / 2) / s.fraction
    elif defined:
        factor = larger(_SHORTER / math.sqrt(s.nonlinearity), factor * _GENTLEST)
    s.fraction, s.shortened = s.fraction * factor, s.shortened * factor
    set_trial(s)
    if s.trials > _TRIALS:
        s.waiting = DONE
    return False


@kernel
def _limit_zero(s: Sample) -> None:
    """A first move that bends the functions too much is not one that can count as none."""
    move = 0.0
    for i in range(s.n):
        move = larger(move, abs(s.trial[i] - s.u[i]))
    s.zero = smaller(s.zero, move) if move > 0 else s.zero


@kernel
def _growth(s: Sample, F: Reals) -> float:
    """On the way to the start of a path, where 1 is the most that will do."""
    before, after = s.size * s.gap, 0.0
    for i in range(s.size):
        before, after = before + s.F[i] ** 2 / s.metric[i], after + F[i] ** 2 / s.metric[i]
    return math.sqrt(after / before) / _ENTRY_GROWTH


@kernel
def _nonlinearity(s: Sample, F: Reals) -> float:
    """How far `F` at the trial is from the model, where 1 is the most that will do.

    A force that only presses an unknown harder on its bound, or less hard, does no harm.
    """
    t, m, expected = s.fraction, s.metric, s.spare
    for i in range(s.size):
        s.argument[i] = s.trial[i] - (s.F[i] + t * s.dF[i]) / m[i]
    prox(s, m)
    copy(s.point, expected)
    for i in range(s.size):
        s.argument[i] = s.trial[i] - F[i] / m[i]
    prox(s, m)
    s.bent = 0.0
    for i in range(s.size):
        s.bent += abs((F[i] - s.F[i] - t * s.dF[i]) * s.trial[i])
    bend = step = undone = work = size = 0.0
    for i in range(s.size):
        left_out = m[i] * (expected[i] - s.point[i])
        bend, step = bend + left_out * left_out / m[i], step + m[i] * s.du[i] * s.du[i]
        undone += left_out * s.du[i]
        work += abs(s.du[i] * (s.dF[i] + s.damping * m[i] * s.du[i]))
        size += m[i] * s.trial[i] * s.trial[i]
    noise = _NOISE * s.eps * math.sqrt(size + s.size * s.energy)
    s.rayleigh = work / step
    return larger(
        math.sqrt(bend) / (_BEND * math.sqrt(step) + noise),
        undone / (_UNDONE * work + noise * math.sqrt(step)),
    )


@kernel
def adapt_damping(s: Sample) -> None:
    """After a step that the search has `shortened` by that factor."""
    if s.shortened < _SHORT:
        s.damping = larger(s.damping, s.rayleigh * _SHORT / s.shortened)
    elif s.shortened >= _BACK_INSIDE:  # A step to the edge of the domain was not too long.
        s.damping *= smaller(_RELIEF, s.nonlinearity) if s.damping > s.eps else 0.0
