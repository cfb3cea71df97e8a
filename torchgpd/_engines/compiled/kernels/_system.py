"""The one linear system of every step and of the adjoint: `(K + sign * C) x = rhs`.

C is the Hessian of the terms or of their barrier, plus any damping. It is the diagonal
`term_hessian`, but for two things. A simplex or a round block differs from that along one or two
vectors, each of which gets a row of its own, a helper, so that it fills nothing. A matrix block is
diagonal in its eigenvectors, into which the system is rotated.
"""

import math

from ...._settings import (
    CONCAVE,
    FINEST,
    GREATEST_REGULARISATION,
    KRYLOV_STALLED,
    NOISE,
    NULL,
    NULL_FILTERS,
    NULL_GONE,
    NULL_POWER,
    NULL_TRACE,
    NULL_UNSEEN,
    REGULARISATION_RISE,
)
from ._blas import axpy, congruence, dot
from ._jit import (
    LANES,
    Reals,
    clear,
    copy,
    fma,
    inlined,
    kernel,
    larger,
    load,
    part,
    smaller,
    splat,
    times,
    total,
)
from ._ldl import factorize, substitute
from ._products import multiply
from ._sample import SEMIDEFINITE, Sample

_HALF = math.sqrt(0.5)


@kernel
def couple(s: Sample, helper: int, vector: Reals, excess: float) -> None:
    """Add `excess * vector vector'` to C, over the helper's block. It may be infinite."""
    start = s.row_start[helper]
    for k in range(len(vector)):
        s.K[start + k] = s.K[s.mirror[start + k]] = larger(-1.0, vector[k])
    s.term_hessian[helper] = 1 / abs(excess)


@kernel
def preload(s: Sample, helper: int, rhs: Reals) -> None:
    """Let a stiff helper bear the part of its block's `rhs` that lies along its unit vector.

    The unknowns are the same, but the size of `rhs` then tells the size of their move.
    """
    if s.weight[helper] > 0:
        vector = part(s.K, s.row_start[helper], len(rhs))
        borne = dot(vector, rhs)
        axpy(-borne, vector, rhs)
        s.rhs[helper] = -s.diagonal[helper] * borne


@inlined
def proximal_weight(s: Sample, i: int, damping: float) -> float:
    """The proximal weight of an unknown."""
    return s.metric[i] * (damping / s.mu if i < s.n else damping)


@kernel
def prepare(s: Sample, metric: Reals, damping: float, regularisation: float) -> None:
    """Factorise, with as much regularisation as the inertia of a minimum needs."""
    has_inertia = factorizes(s, metric, damping, regularisation)
    while not has_inertia and s.regularisation < GREATEST_REGULARISATION:
        s.regularisation *= REGULARISATION_RISE
        has_inertia = factorize(s)
    s.concave = s.regularisation > CONCAVE


@kernel
def factorizes(s: Sample, metric: Reals, damping: float, regularisation: float) -> bool:
    """Factorise, for the present `term_hessian` and `axis`. False at negative curvature."""
    if s.rotates:
        _rotate_matrix(s)
    for i in range(s.size):
        added = s.term_hessian[i] + proximal_weight(s, i, damping)
        s.weight[i] = 1 / (metric[i] + added)
        s.diagonal[i] = s.sign[i] * added if s.weight[i] > 0 else 0.0
    for i in range(s.size, len(s.weight)):
        scale = s.term_hessian[i]
        if scale < math.inf:
            for e in range(s.row_start[i], s.diagonal_entry[i]):
                scale += s.K[e] * s.K[e] * s.weight[s.column[e]]
        s.weight[i] = 1 / scale if scale > 0 else 0.0
        s.diagonal[i] = s.sign[i] * s.term_hessian[i] if s.weight[i] > 0 else 0.0
    s.regularisation = regularisation
    return factorize(s)


@kernel
def solve_roughly(s: Sample) -> None:
    """Find `x` by the factors alone. It leaves what `refine` goes on from."""
    copy(s.rhs, s.remainder)
    _rotate(s, s.remainder, False)
    for i in range(len(s.x)):
        s.remainder[i] = s.remainder[i] if s.weight[i] > 0 else 0.0
    substitute(s, s.remainder, s.rotated_x)
    copy(s.rotated_x, s.x)
    _rotate(s, s.x, True)


@kernel
def solve(s: Sample, tolerance: float, most: int) -> float:
    solve_roughly(s)
    return refine(s, tolerance, most)


@kernel
def refine(s: Sample, tolerance: float, most: int) -> float:
    """Improve `x`, and return its relative residual, which stays in `remainder`.

    Up to `most` steps of the conjugate residual method (GCR) undo the regularisation of the factors
    and their rounding errors.
    """
    x, r, order = s.x, s.remainder, len(s.x)
    copy(s.rotated_x, x)
    first = left = _inner(s, r, r)
    if most:
        _apply(s, x, s.spare)
        axpy(-1.0, s.spare, r)
        left = _inner(s, r, r)
    for k in range(most):
        if not left > tolerance * tolerance * first:
            break
        z, q = part(s.basis, 2 * k * order, order), part(s.basis, (2 * k + 1) * order, order)
        substitute(s, r, z)
        _apply(s, z, q)
        if s.convex:
            _note_curvature(s, z, q)
        for j in range(k):
            earlier = part(s.basis, (2 * j + 1) * order, order)
            overlap = _inner(s, earlier, q) / s.overlaps[j]
            axpy(-overlap, earlier, q)
            axpy(-overlap, part(s.basis, 2 * j * order, order), z)
        s.overlaps[k] = _inner(s, q, q)
        if not s.overlaps[k] > NULL * NULL * left:
            break
        length = _inner(s, q, r) / s.overlaps[k]
        axpy(length, z, x)
        axpy(-length, q, r)
        left, before = _inner(s, r, r), left
        if left > KRYLOV_STALLED * before:
            break
    _rotate(s, x, True)
    _rotate(s, r, True)
    return math.sqrt(left / first) if first != 0 else 0.0


@kernel
def _note_curvature(s: Sample, z: Reals, q: Reals) -> None:
    """The factors hide slight negative curvature, so refinement heads along it."""
    curvature = norm = 0.0
    for i in range(len(z)):
        curvature += s.sign[i] * z[i] * q[i]
        norm += z[i] * z[i] / s.weight[i] if s.weight[i] > 0 else 0.0
    if curvature < -FINEST * NOISE * s.eps * norm:
        s.least_curvature = smaller(s.least_curvature, curvature / norm)


@kernel
def true_residual(s: Sample) -> float:
    """That of `x`, relative to `rhs`. What `solve` returns has none of the rounding errors."""
    r, x = s.remainder, part(s.basis, 0, len(s.x))
    copy(s.rhs, r)
    copy(s.x, x)
    _rotate(s, r, False)
    _rotate(s, x, False)
    _apply(s, x, s.spare)
    first = _inner(s, r, r)
    axpy(-1.0, s.spare, r)
    return math.sqrt(_inner(s, r, r) / first) if first != 0 else 0.0


@kernel
def drop_null_space(s: Sample) -> bool:
    """Take out of `rhs` what the system cannot reach. Returns whether that is all it took.

    The inverse of the factors, times their regularisation, keeps a vector of the null space and
    shrinks any other.
    """
    order = len(s.x)
    r, z, dropped = s.remainder, s.x, part(s.basis, 0, order)
    _rotate(s, s.rhs, False)
    clear(dropped)
    first = _inner(s, s.rhs, s.rhs)
    for _ in range(NULL_FILTERS):
        copy(s.rhs, r)
        for _ in range(NULL_POWER):
            substitute(s, r, z)
            for i in range(order):
                z[i] *= s.sign[i] * s.regularisation
                r[i] = z[i] / s.weight[i] if s.weight[i] > 0 else 0.0
        axpy(-1.0, r, s.rhs)
        axpy(1.0, z, dropped)
        if _inner(s, r, r) <= NULL_GONE * NULL_GONE * first:
            break
    _rotate(s, s.rhs, True)
    for _ in range(NULL_POWER):  # The factors' errors have left a little of the range in it.
        _apply(s, dropped, r)
        substitute(s, r, r)
        axpy(-1.0, r, dropped)
    _apply(s, dropped, r)
    return _inner(s, r, r) <= NULL_UNSEEN * NULL_UNSEEN * dot(dropped, _over_weight(s, dropped))


@kernel
def shorten(s: Sample) -> None:
    """Take out of `x` what lies in the null space, where the factors' errors are largest.

    The inverse of the factors magnifies that part, and refinement then leaves nothing else.
    """
    order = len(s.x)
    z, r = part(s.basis, 0, order), s.remainder
    _rotate(s, s.x, False)
    for _ in range(NULL_FILTERS):
        size = dot(s.x, _over_weight(s, s.x))
        substitute(s, s.spare, z)
        for i in range(order):
            z[i] *= s.sign[i] * s.regularisation
        length = dot(z, _over_weight(s, z))
        for _ in range(NULL_POWER):
            if length > NULL_TRACE * NULL_TRACE * size:
                _apply(s, z, r)
                substitute(s, r, r)
                axpy(-1.0, r, z)
                length = dot(z, _over_weight(s, z))
        if not length > NULL_TRACE * NULL_TRACE * size:
            break
        _apply(s, z, r)
        if not _inner(s, r, r) <= NULL_UNSEEN * NULL_UNSEEN * length:
            break
        axpy(-dot(s.x, _over_weight(s, z)) / length, z, s.x)
    _rotate(s, s.x, True)


@kernel
def _over_weight(s: Sample, x: Reals) -> Reals:
    for i in range(len(x)):
        s.spare[i] = x[i] / s.weight[i] if s.weight[i] > 0 else 0.0
    return s.spare


@kernel
def _apply(s: Sample, x: Reals, out: Reals) -> None:
    multiply(s, s.rotated, x, out)
    for i in range(len(out)):
        out[i] = out[i] + s.diagonal[i] * x[i] if s.weight[i] > 0 else 0.0


@kernel
def _inner(s: Sample, x: Reals, y: Reals) -> float:
    lanes, k = splat(0.0), 0
    while k + LANES <= len(x):
        lanes = fma(times(load(x, k, LANES), load(s.weight, k, LANES)), load(y, k, LANES), lanes)
        k += LANES
    sum_ = total(lanes)
    for i in range(k, len(x)):
        sum_ += x[i] * s.weight[i] * y[i]
    return sum_


@kernel
def _rotate(s: Sample, x: Reals, back: bool) -> None:
    if s.rotates:
        for b in range(len(s.kind)):
            if s.kind[b] == SEMIDEFINITE:
                _turn(s, b, part(x, s.first[b], s.count[b]), back)


@kernel
def _turn(s: Sample, b: int, X: Reals, back: bool) -> None:
    """Into the eigenvectors, with the symmetric part under the diagonal and the skew part over."""
    order, vectors = s.side[b], part(s.axis, s.first[b], s.count[b])
    if not back:
        congruence(s, vectors, X, order, False)
    for i in range(order):
        for j in range(i):
            under, over = X[i * order + j], X[j * order + i]
            X[i * order + j], X[j * order + i] = _HALF * (under + over), _HALF * (under - over)
    if back:
        congruence(s, vectors, X, order, True)


@kernel
def _rotate_matrix(s: Sample) -> None:
    """Turn each block's columns, and mirror them in its rows. A row has all of a block, or none."""
    values = s.rotated
    copy(s.K, values)
    for b in range(len(s.kind)):
        if s.kind[b] != SEMIDEFINITE:
            continue
        first, count = s.first[b], s.count[b]
        if s.filled[b]:
            _turn_own_rows(s, b)
        for e in range(s.row_start[first], s.row_start[first + 1]):
            if e != s.diagonal_entry[first] or s.filled[b]:
                X = part(values, s.mirror[e], count)
                if dot(X, X) != 0:
                    _turn(s, b, X, False)
        for e in range(s.row_start[first], s.row_start[first + count]):
            values[e] = values[s.mirror[e]]


@kernel
def _turn_own_rows(s: Sample, b: int) -> None:
    """A block's own square is turned from both sides. This is the first, and a transpose."""
    values = s.rotated
    for i in range(s.count[b]):
        start = s.diagonal_entry[s.first[b] + i] - i
        _turn(s, b, part(values, start, s.count[b]), False)
        for e in range(start, start + i):
            values[e], values[s.mirror[e]] = values[s.mirror[e]], values[e]
