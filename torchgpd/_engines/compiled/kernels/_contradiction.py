"""Rows that contradict each other by the rounding of their data are shifted until they agree.

A solve leaves their contradiction in `remainder`. In answer to that, w climbs and v stays still.
"""

import math

from ...._settings import (
    CONTRADICTION_FILTERS,
    FILTERING_REGULARISATION,
    FOR_EVER,
    NOISE,
    SHIFTS,
    SINGLE_ROUNDING,
    STILL,
    STRAYED,
)
from ._blas import dot
from ._jit import clear, copy, kernel, larger, part
from ._products import jacobian
from ._prox import NO_STEP, is_live, prox
from ._sample import SIMPLEX, Sample
from ._system import solve_roughly


@kernel
def soften_equalities(s: Sample) -> bool:
    """Give each a `proximal` weight by the size of its constant. False if none has a constant."""
    if not s.quadratic:
        jacobian(s, s.u, s.constant)
        for i in range(s.size):
            s.constant[i] = s.F[i] - s.constant[i]
    most = 0.0
    for i in range(s.n, s.size):
        if s.term_hessian[i] == 0:
            s.proximal[i] = (s.constant[i] / (s.pooled[i] * s.span[i])) ** 2
            most = larger(most, s.proximal[i])
    for i in range(s.n, s.size if most else 0):
        s.proximal[i] *= FILTERING_REGULARISATION * s.pooled[i] / most
        s.term_hessian[i] += s.proximal[i]
    return most > 0


@kernel
def reconcile_equalities(s: Sample) -> None:
    """With their softened factors, so that they share the shift as they share their rounding."""
    for _ in range(SHIFTS):
        if not (_filter_contradiction(s) and is_climb(s)):
            return
        clear(s.remainder)  # The factors' own regularisation would give a zero a share too.
        for i in range(s.n, s.size):
            s.remainder[i] = s.proximal[i] * s.x[i]
        multiple = dot(s.x, s.rhs) / dot(s.x, s.remainder)
        for i in range(s.n, s.size):
            s.remainder[i] *= s.sign[i] * multiple
        if not _is_rounding(s, 1.0):
            return
        _shift(s)


@kernel
def _filter_contradiction(s: Sample) -> bool:
    """Leave any in `rhs`. What the softness bears is solved for again, until the rest fades."""
    clear(s.rhs)
    for i in range(s.n, s.size):
        s.rhs[i] = -s.sign[i] * s.constant[i] if s.term_hessian[i] == s.proximal[i] else 0.0
    for b in range(len(s.kind)):
        if s.kind[b] == SIMPLEX and is_live(s, b):
            s.rhs[s.helper[b]] = s.setting[b]
    noise = 0.0
    for i in range(s.n, s.size):
        noise += (NOISE * s.eps * s.rhs[i]) ** 2 * s.weight[i]
    for _ in range(CONTRADICTION_FILTERS):
        solve_roughly(s)
        left = 0.0
        for i in range(s.n, len(s.x)):
            softness = s.regularisation / s.weight[i] if s.weight[i] > 0 else 0.0
            s.rhs[i] = s.sign[i] * (softness + (s.proximal[i] if i < s.size else 0.0)) * s.x[i]
            left += s.rhs[i] * s.rhs[i] * s.weight[i]
        if not left > noise:
            return False
    return True


@kernel
def is_climb(s: Sample) -> bool:
    """Whether `x` moves only w."""
    moves = climbs = 0.0
    for i in range(s.size):
        square = s.pooled[i] * s.x[i] * s.x[i]
        moves, climbs = (moves + square, climbs) if i < s.n else (moves, climbs + square)
    return moves <= STILL * STILL * climbs


@kernel
def reconcile(s: Sample) -> bool:
    """The rows contradict each other, however far w climbs. If only by rounding, shift them."""
    for i in range(s.n, s.size):
        s.remainder[i] *= s.sign[i]
    if _is_rounding(s, 1.0) and _is_endless(s):
        _shift(s)
        return True
    copy(part(s.x, 0, s.size), s.ray)
    return False


@kernel
def _is_rounding(s: Sample, more: float) -> bool:
    """Whether the shift could be, with that multiple of `remainder` on top."""
    excess = 0.0
    for i in range(s.n, s.size):
        size = abs(s.shift[i] + (more * s.remainder[i] if more else 0.0))
        excess += size * (size - SINGLE_ROUNDING * s.terms[i])
    return excess < 0


@kernel
def _shift(s: Sample) -> None:
    """By `remainder`."""
    for i in range(s.n, s.size):
        s.shift[i] += s.remainder[i]
        s.F[i] += s.remainder[i]
        s.constant[i] += s.remainder[i]
    s.least, s.shifted = math.inf, True


@kernel
def _is_endless(s: Sample) -> bool:
    """Whether w can climb along `x` for ever, and would never lift a variable off its bound."""
    m, size, climbs = s.pooled, s.size, 0.0
    kept, start, stiff = (
        part(s.basis, 0, size),
        part(s.basis, size, size),
        part(s.basis, 2 * size, size),
    )
    copy(s.argument, kept)
    jacobian(s, s.x, s.spare)
    for i in range(s.n, size):
        climbs += m[i] * s.x[i] * s.x[i]
    near = math.sqrt(s.energy / climbs)
    for i in range(size):
        start[i] = s.point[i] + (0.0 if i < s.n else FOR_EVER * near * s.x[i])
        s.argument[i] = start[i] - (near * s.spare[i] / m[i] if i < s.n else 0.0)
        stiff[i] = NO_STEP * m[i]
    prox(s, stiff)
    strayed = 0.0
    for i in range(size):
        strayed += m[i] * ((s.point[i] - start[i]) / (1 if i < s.n else FOR_EVER)) ** 2
    copy(kept, s.argument)
    prox(s, m)
    return strayed <= STRAYED * STRAYED * s.energy


@kernel
def withdraw_shift(s: Sample) -> bool:
    """Undo a shift that passed for rounding only because the rows' terms were far larger then."""
    if not s.shifted or _is_rounding(s, 0.0):
        return False
    for i in range(s.n, s.size):
        s.remainder[i] = -s.shift[i]
    _shift(s)
    s.shifted = False
    return True
