"""The start of an interior path: a point inside the sets, and multipliers that are centred."""

import math

from ...._settings import (
    DEPTH,
    FIRST_BARRIER,
    FIRST_LIMIT,
    LOOSE,
    PATH_REGULARISATION,
    PATH_TOLERANCE,
    PUSH,
)
from ._blas import dot
from ._cones import centre_cone
from ._jit import clear, copy, kernel, larger, part, smaller
from ._merit import has_plain_slack
from ._prox import is_live, prox
from ._sample import BALL, CONE, ENTRY, INTERIOR, SIMPLEX, Sample
from ._system import prepare, solve


@kernel
def propose_path(s: Sample) -> None:
    """Set the trial to a point inside the sets, and the first barrier parameter."""
    copy(s.u, s.point)
    s.first_energy, s.barrier = s.energy, FIRST_BARRIER * s.energy
    push = PUSH**2 * s.energy
    if s.quadratic:
        s.barrier = push = larger(s.barrier, DEPTH * _least_squares(s))
    _move_inside(s, push)
    for i in range(s.size):
        s.du[i] = s.point[i] - s.u[i]
    copy(s.point, s.trial)
    s.gap, s.paths, s.handover = s.barrier, s.paths + 1, math.inf
    s.waiting, s.phase, s.is_free = ENTRY, INTERIOR, True


@kernel
def _least_squares(s: Sample) -> float:
    """Mehrotra's start: set `point` by a heavily regularised step that ignores the sets.

    Returns the largest energy of a move that a set restricts.
    """
    m = s.pooled
    for i in range(s.size):
        held = s.lower[i] > -math.inf or s.upper[i] < math.inf
        s.term_hessian[i] = math.inf if s.lower[i] == s.upper[i] else m[i] if held else LOOSE * m[i]
        s.axis[i] = 0.0
    for i in range(s.size, len(s.term_hessian)):
        s.term_hessian[i] = math.inf
    for b in range(len(s.kind)):
        for i in range(s.first[b], s.first[b] + s.count[b]):
            s.term_hessian[i] = larger(s.term_hessian[i], m[i])
        for i in range(s.side[b]):
            s.axis[s.first[b] + i * s.side[b] + i] = 1.0
    clear(s.rhs)
    for i in range(s.size):
        s.rhs[i] = -s.sign[i] * s.F[i]
    prepare(s, m, 0.0, PATH_REGULARISATION)
    solve(s, PATH_TOLERANCE, 0)
    energy = 0.0
    for i in range(s.size):
        s.argument[i] = s.u[i] + s.x[i]
        if s.term_hessian[i] >= m[i]:
            energy = larger(energy, m[i] * s.x[i] * s.x[i])
    prox(s, m)
    return energy


@kernel
def _move_inside(s: Sample, of_v: float) -> None:
    """Move `point` off each boundary, by a move whose energy is `of_v`, or for w is mu."""
    u = s.point
    for i in range(s.size):
        margin = math.sqrt((of_v if i < s.n else s.barrier) / s.pooled[i])
        margin = smaller(margin, (s.upper[i] - s.lower[i]) / 2)
        u[i] = smaller(larger(u[i], s.lower[i] + margin), s.upper[i] - margin)
    for b in range(len(s.kind)):
        if not is_live(s, b):
            continue
        x, multiple = part(u, s.first[b], s.count[b]), 1.0
        margin = math.sqrt((of_v if s.first[b] < s.n else s.barrier) / s.pooled[s.first[b]])
        if s.kind[b] == SIMPLEX:
            sum_ = 0.0
            for i in range(len(x)):
                x[i] = smaller(x[i], s.setting[b])
                sum_ += x[i]
            multiple = s.setting[b] / sum_
        elif s.kind[b] == BALL:
            room = larger(s.setting[b] - margin, s.setting[b] / 2)
            multiple = smaller(1.0, room / math.sqrt(dot(x, x)))
        elif s.kind[b] == CONE:
            x[0] += margin
        for i in range(s.side[b]):
            x[i * s.side[b] + i] += margin
        for i in range(len(x)):
            x[i] *= multiple


@kernel
def begin_path(s: Sample) -> None:
    """At u, take the multipliers at which every gap is mu.

    Unless the model is exact, no bound's multiplier is huge, and no slack less than its row leaves.
    """
    size = s.size
    s.barrier = s.gap = smaller(s.barrier, s.energy)
    for i in range(size):
        s.slack[i], s.slack[size + i] = s.u[i] - s.lower[i], s.upper[i] - s.u[i]
        if s.lower[i] == s.upper[i]:
            s.slack[i] = s.slack[size + i] = math.inf
    s.degree = 0
    for k in range(2 * size):
        s.multiplier[k] = s.barrier / s.slack[k]
        s.degree += s.slack[k] < math.inf
    for x in (s.S, s.Z, s.dS, s.dZ):
        clear(x)
    for b in range(len(s.kind)):
        if s.kind[b] != SIMPLEX and is_live(s, b):
            s.degree += centre_cone(s, b, s.barrier)
    if not s.quadratic:
        for i in range(s.n):
            most = math.sqrt(s.barrier * s.pooled[i])
            s.multiplier[i], s.multiplier[size + i] = (
                smaller(s.multiplier[i], most),
                smaller(s.multiplier[size + i], most),
            )
        for i in range(size):
            if has_plain_slack(s, i):
                s.multiplier[i] = larger(s.F[i], s.multiplier[i])
    s.kappa, s.least_gap, s.barrier_limit = s.barrier, math.inf, FIRST_LIMIT * s.barrier
    s.idle = s.would_do = s.correction = s.penalty = s.search_failed = s.decrement = 0
    s.is_first = True
