"""The proximal map of h, and the Hessian of h that its slope stands for.

An eigenvalue `d` of the slope, at the inverse step `m`, is a Hessian of `m (1 / d - 1)`.
"""

import math

from ._blas import congruence, dot, eigen
from ._jit import Reals, clear, copy, inlined, kept, kernel, larger, part, smaller
from ._sample import BALL, CONE, NORM, SEMIDEFINITE, SIMPLEX, Sample
from ._system import couple

#: An inverse step so large that a proximal map only projects.
NO_STEP = 1e30
_HALF = math.sqrt(0.5)


@inlined
def is_live(s: Sample, b: int) -> bool:
    """Any other block is nothing, or has been made a pair of equal bounds."""
    return 0 < s.setting[b] < math.inf


@kernel
def pool(s: Sample, x: Reals) -> None:
    """Give entries that must share a step the largest of their values."""
    for b in range(len(s.kind)):
        if s.kind[b] != SIMPLEX and s.count[b] > 1:
            own, most = part(x, s.first[b], s.count[b]), 0.0
            for i in range(len(own)):
                most = larger(most, own[i])
            for i in range(len(own)):
                own[i] = most


@kernel
def prox(s: Sample, inverse_step: Reals) -> None:
    """Map `argument` to `point`, and set `term_hessian`, `axis` and the helpers for the slope."""
    for i in range(s.size):
        a, lower, upper = s.argument[i], s.lower[i], s.upper[i]
        s.point[i] = smaller(larger(a, lower), upper)
        s.term_hessian[i] = 0.0 if lower <= a <= upper and lower < upper else math.inf
    for i in range(s.size, len(s.term_hessian)):
        s.term_hessian[i] = math.inf
    for b in range(len(s.kind)):
        if not is_live(s, b):
            continue
        if s.kind[b] == SIMPLEX:
            _simplex(s, b, part(inverse_step, s.first[b], s.count[b]))
        elif s.kind[b] == SEMIDEFINITE:
            _semidefinite(s, b, inverse_step[s.first[b]])
        else:
            _round(s, b, inverse_step[s.first[b]])


@kernel
def _simplex(s: Sample, b: int, m: Reals) -> None:
    """`relu(a - level / m)`, where the level rises until no entry leaves (Michelot, 1986)."""
    first, count = s.first[b], s.count[b]
    a, point, level = part(s.argument, first, count), part(s.point, first, count), -math.inf
    for i in range(count):
        level, point[i] = larger(level, (a[i] - s.setting[b]) * m[i]), 1 / m[i]
    left, remaining = s.relative, count
    for i in range(count):
        left[i] = i
    for _ in range(count + 1):
        sum_ = spread = 0.0
        before, remaining = remaining, 0
        for k in range(before):
            i = left[remaining] = left[k]
            inside = a[i] * m[i] >= level
            sum_, spread = sum_ + kept(inside, a[i]), spread + kept(inside, point[i])
            remaining += inside
        if not (sum_ - s.setting[b]) / spread > level:
            break
        level = (sum_ - s.setting[b]) / spread
    error = -s.setting[b]
    for i in range(count):
        error += larger(0.0, a[i] - level * point[i])
    error /= spread
    for i in range(count):  # Where `a` dwarfs the point, rounding has moved the sum.
        inside = a[i] * m[i] >= level
        rough = larger(0.0, a[i] - level * point[i])
        point[i] = kept(inside, larger(0.0, rough - error * point[i]))
        s.term_hessian[first + i], s.axis[first + i] = kept(not inside, math.inf), 1.0
    couple(s, s.helper[b], part(s.axis, first, count), math.inf)


@kernel
def _round(s: Sample, b: int, m: float) -> None:
    head = 1 if s.kind[b] == CONE else 0
    first, count, setting = s.first[b] + head, s.count[b] - head, s.setting[b]
    a = part(s.argument, first, count)
    norm = abs(a[0]) if count == 1 else math.sqrt(dot(a, a))
    # The point is `a` shortened by `cut`.
    if s.kind[b] == BALL:
        cut, kept = norm - setting, setting
    elif s.kind[b] == NORM:
        cut, kept = setting / m, norm - setting / m
    else:
        cut, kept = (norm - s.argument[first - 1]) / 2, (norm + s.argument[first - 1]) / 2
    if cut <= 0:
        return
    if head:
        s.point[first - 1] = larger(0.0, kept)
    for i in range(count):
        s.axis[first + i] = a[i] / norm if norm > 0 else 0.0
        s.point[first + i] = s.axis[first + i] * kept if kept > 0 else 0.0
    if kept > 0:
        round_hessian(s, b, m * cut / kept, math.inf, 0.0)
    else:
        for i in range(s.first[b], first + count):
            s.term_hessian[i] = math.inf


@kernel
def round_hessian(s: Sample, b: int, across: float, stiff: float, soft: float) -> None:
    """Set a block's eigenvalues: `across` its `axis`, and two more.

    A ball is `stiff` along the axis and a norm `soft`. A cone is soft along the ray `(1, axis)` and
    stiff along `(-1, axis)`.
    """
    kind, first, count, helper = s.kind[b], s.first[b], s.count[b], s.helper[b]
    if count == 1 and kind != CONE:
        s.term_hessian[first] = stiff if kind == BALL else soft
        return
    axis = part(s.axis, first, count)
    for i in range(count):
        s.term_hessian[first + i] = across
    if kind == CONE:
        for i in range(1, count):
            axis[i] *= _HALF
        axis[0] = -_HALF
    if kind != NORM:
        couple(s, helper, axis, stiff - across)
    if kind == CONE:
        axis[0], helper = _HALF, helper + 1
    if kind != BALL:
        couple(s, helper, axis, soft - across)


@kernel
def _semidefinite(s: Sample, b: int, m: float) -> None:
    first, count, order = s.first[b], s.count[b], s.side[b]
    vectors, point = part(s.axis, first, count), part(s.point, first, count)
    copy(part(s.argument, first, count), vectors)
    values = eigen(s, vectors, order)
    clear(point)
    for i in range(order):
        point[i * order + i] = larger(values[i], 0.0)
        for j in range(order):
            low, high = values[j], values[i]
            if j > i or high <= 0:
                s.term_hessian[first + i * order + j] = math.inf
            else:
                s.term_hessian[first + i * order + j] = m * larger(-low, 0.0) / high
    congruence(s, vectors, point, order, True)
    for i in range(order):
        for j in range(i):
            point[j * order + i] = point[i * order + j]
