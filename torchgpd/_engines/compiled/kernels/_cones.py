"""The cones of an interior step, under the scaling of Nesterov and Todd (1997).

A block holds a point S of its cone and a multiplier Z. The scaling W maps both to one point,
`scaled`. A ball is a second-order cone whose S has a fixed head, and a norm one whose Z has.
"""

import math

from ...._settings import FLATTEST
from ._blas import axpy, cholesky, congruence, dot, eigen, least_eigenvalue, matmul, transpose
from ._jit import Reals, clear, copy, inlined, kernel, larger, part
from ._prox import round_hessian
from ._sample import BALL, CONE, NORM, SEMIDEFINITE, Sample


@inlined
def head_of(s: Sample, b: int) -> int:
    """How many entries the block's cone has before its unknowns."""
    return 1 if s.kind[b] == BALL or s.kind[b] == NORM else 0


@inlined
def own(s: Sample, x: Reals, b: int) -> Reals:
    return part(x, s.place[b], s.place[b + 1] - s.place[b])


@kernel
def tail(x: Reals, y: Reals) -> float:
    """The product of all but the heads."""
    if len(x) == 2:
        return x[1] * y[1]
    return dot(part(x, 1, len(x) - 1), part(y, 1, len(x) - 1))


@kernel
def determinant(x: Reals) -> float:
    norm = math.sqrt(tail(x, x))
    return larger(x[0] - norm, FLATTEST * x[0]) * (x[0] + norm)


@kernel
def centre_cone(s: Sample, b: int, gap: float) -> int:
    """Take S from u, and Z on the central path. Returns the degree of the barrier."""
    S, Z, order, head = own(s, s.S, b), own(s, s.Z, b), s.side[b], head_of(s, b)
    copy(part(s.u, s.first[b], s.count[b]), part(S, head, s.count[b]))
    if s.kind[b] == SEMIDEFINITE:
        copy(S, s.left)
        values = eigen(s, s.left, order)
        clear(Z)
        for i in range(order):
            Z[i * order + i] = gap / larger(values[i], FLATTEST * values[order - 1])
        congruence(s, s.left, Z, order, True)
        return order
    if s.kind[b] == BALL:
        S[0] = s.setting[b]
    elif s.kind[b] == NORM:
        room = gap / s.setting[b]
        S[0] = room / 2 + math.sqrt(room * room / 4 + tail(S, S))
    multiple = s.setting[b] / S[0] if s.kind[b] == NORM else gap / determinant(S)
    for i in range(len(S)):
        Z[i] = multiple * (S[i] if i == 0 else -S[i])
    return 1


@kernel
def scale_round(s: Sample, b: int) -> None:
    """W is `factor_of` times the hyperbolic rotation that takes the first axis to `scaling`."""
    S, Z, w, scaled = own(s, s.S, b), own(s, s.Z, b), own(s, s.scaling, b), own(s, s.scaled, b)
    of_s, of_z = math.sqrt(determinant(S)), math.sqrt(determinant(Z))
    gamma = math.sqrt(larger(1.0, (1 + (S[0] * Z[0] + tail(S, Z)) / (of_s * of_z)) / 2))
    s0, z0, root = S[0] / of_s, Z[0] / of_z, math.sqrt(of_s * of_z)
    scaled[0], mixed = root * gamma, root / (s0 + z0 + 2 * gamma)
    for i in range(1, len(S)):
        w[i] = (S[i] / of_s - Z[i] / of_z) / (2 * gamma)
        scaled[i] = mixed * ((gamma + z0) * S[i] / of_s + (gamma + s0) * Z[i] / of_z)
    norm = math.sqrt(tail(w, w))
    w[0], s.factor_of[b] = math.sqrt(1 + norm * norm), math.sqrt(of_s / of_z)
    for i in range(1, len(S)):
        s.axis[s.first[b] + i - head_of(s, b)] = w[i] / norm if norm > 0 else 0.0
    ratio = (w[0] + norm) ** 2 if s.kind[b] == CONE else 1 + 2 * norm * norm
    round_hessian(s, b, of_z / of_s, of_z / of_s * ratio, of_z / of_s / ratio)


@kernel
def scale_matrix(s: Sample, b: int) -> None:
    """`scaling` is the R for which `R S R'` and `R^-T Z R^-1` are the diagonal matrix `scaled`."""
    order, count, R, scaled = s.side[b], s.count[b], own(s, s.scaling, b), own(s, s.scaled, b)
    root, inner = s.left, s.right
    if not cholesky(own(s, s.Z, b), 0.0, root, order):
        copy(own(s, s.Z, b), root)
        values = eigen(s, root, order)
        for i in range(order):
            multiple = math.sqrt(larger(values[i], FLATTEST * values[order - 1]))
            for j in range(order):
                root[i * order + j] *= multiple
    copy(own(s, s.S, b), inner)
    congruence(s, root, inner, order, False)
    values = eigen(s, inner, order)
    matmul(inner, root, R, order)
    for i in range(order):
        scaled[i] = math.sqrt(larger(values[i], FLATTEST * values[order - 1]))
        for j in range(order):
            R[i * order + j] /= math.sqrt(scaled[i])
    # The barrier's Hessian takes X to W X W, for W = R'R.
    vectors = part(s.axis, s.first[b], count)
    copy(R, inner)
    transpose(inner, order)
    matmul(inner, R, vectors, order)
    values = eigen(s, vectors, order)
    for i in range(order):
        values[i] = larger(values[i], FLATTEST * values[order - 1])
        for j in range(order):
            s.term_hessian[s.first[b] + i * order + j] = (
                values[i] * values[j] if j <= i else math.inf
            )
    _turn_metric(s, b)


@kernel
def _turn_metric(s: Sample, b: int) -> None:
    """The block's largest metric would swamp the barrier's Hessian in its softer directions."""
    first, order, roots = s.first[b], s.side[b], part(s.left, 0, s.side[b])
    clear(roots)
    for j in range(order):
        root = math.sqrt(s.unpooled[first + j * order + j])
        for i in range(order):
            roots[i] += root * s.axis[first + i * order + j] ** 2
    for i in range(order):
        for j in range(order):
            s.turned[first + i * order + j] = roots[i] * roots[j]


@kernel
def _rescale(s: Sample, b: int, x: Reals, back: bool) -> None:
    """Map a step of S to the scaled space, or a scaled vector `back` to that of Z."""
    w = own(s, s.scaling, b)
    if s.kind[b] == SEMIDEFINITE:
        congruence(s, w, x, s.side[b], back)
        return
    head, along, inverse = x[0], tail(w, x), 1 / s.factor_of[b]
    x[0], shift = inverse * (w[0] * head - along), along / (1 + w[0]) - head
    for i in range(1, len(x)):
        x[i] = inverse * (x[i] + shift * w[i])


@kernel
def aim_cone(s: Sample, b: int, target: float) -> None:
    """Set `wanted`: the scaled Z that a step of zero would need for a gap of `target`.

    It allows for the product of the predictor's steps.
    """
    wanted, scaled, a, c = (
        own(s, s.wanted, b),
        own(s, s.scaled, b),
        own(s, s.dS, b),
        own(s, s.dZ, b),
    )
    order = s.side[b]
    if target == 0:
        clear(wanted)
        return
    if s.kind[b] == SEMIDEFINITE:
        matmul(a, c, s.left, order)
        for i in range(order):
            for j in range(order):
                second = s.left[i * order + j] + s.left[j * order + i]
                wanted[i * order + j] = -second / (scaled[i] + scaled[j])
            wanted[i * order + i] += target / scaled[i]
    else:
        for i in range(1, len(a)):
            wanted[i] = -(a[0] * c[i] + c[0] * a[i])
        first = target - (a[0] * c[0] + tail(a, c))
        wanted[0] = (scaled[0] * first - tail(scaled, wanted)) / determinant(scaled)
        for i in range(1, len(a)):
            wanted[i] = (wanted[i] - wanted[0] * scaled[i]) / scaled[0]


@kernel
def push_cone(s: Sample, b: int) -> None:
    """Add to `rhs` the gradient that `wanted` stands for."""
    head, gradient = head_of(s, b), part(s.left, 0, s.place[b + 1] - s.place[b])
    copy(own(s, s.wanted, b), gradient)
    _rescale(s, b, gradient, True)
    if s.kind[b] == NORM:  # The head of S moves so that the head of Z does not.
        w = own(s, s.scaling, b)
        share = 2 * w[0] * (gradient[0] - s.setting[b]) / (2 * w[0] * w[0] - 1)
        own(s, s.dS, b)[0] = gradient[0] - s.setting[b]
        axpy(share, part(w, 1, s.count[b]), part(gradient, 1, s.count[b]))
    axpy(1.0, part(gradient, head, s.count[b]), part(s.rhs, s.first[b], s.count[b]))


@kernel
def step_cone(s: Sample, b: int, steepest: float) -> float:
    """Set the scaled steps `dS` and `dZ` from `x`, and return `steepest`, raised to theirs."""
    a, c, scaled = own(s, s.dS, b), own(s, s.dZ, b), own(s, s.scaled, b)
    _unscaled_step(s, b, a)
    s.head_step[b] = a[0]
    _rescale(s, b, a, False)
    copy(own(s, s.wanted, b), c)
    axpy(-1.0, a, c)
    if s.kind[b] == SEMIDEFINITE:
        for i in range(s.side[b]):
            c[i * s.side[b] + i] -= scaled[i]
    else:
        axpy(-1.0, scaled, c)
    return _steepness(s, b, c, _steepness(s, b, a, steepest))


@kernel
def _unscaled_step(s: Sample, b: int, dS: Reals) -> None:
    copy(part(s.x, s.first[b], s.count[b]), part(dS, head_of(s, b), s.count[b]))
    if s.kind[b] == BALL:
        dS[0] = 0.0
    elif s.kind[b] == NORM:
        w = own(s, s.scaling, b)
        dS[0] = (dS[0] * s.factor_of[b] ** 2 + 2 * w[0] * tail(w, dS)) / (2 * w[0] * w[0] - 1)


@kernel
def _steepness(s: Sample, b: int, step: Reals, least: float) -> float:
    """Minus the least eigenvalue of a scaled step, relative to `scaled`; or `least`, if more."""
    scaled, order = own(s, s.scaled, b), s.side[b]
    if s.kind[b] == SEMIDEFINITE:
        for i in range(order):
            for j in range(order):
                s.left[i * order + j] = step[i * order + j] / math.sqrt(scaled[i] * scaled[j])
        return -least_eigenvalue(s, part(s.left, 0, len(step)), order, -least)
    root = math.sqrt(determinant(scaled))
    head = (scaled[0] * step[0] - tail(scaled, step)) / root
    shift, squares = (head + step[0]) / (scaled[0] + root), 0.0
    for i in range(1, len(step)):
        squares += (step[i] - shift * scaled[i]) ** 2
    return larger(least, (math.sqrt(squares) - head) / root)


@kernel
def finish_cone(s: Sample, b: int) -> None:
    """Turn the scaled steps into those of S and Z.

    Scaling back would magnify the rounding error of dS by the inverse of the gap. So dZ comes from
    the linear system, in `spare`, and a ball's head from the change of the gap.
    """
    dS, dZ, head = own(s, s.dS, b), own(s, s.dZ, b), head_of(s, b)
    scaled = own(s, s.scaled, b)
    change = dot(scaled, dS) + dot(scaled, dZ)
    copy(part(s.x, s.first[b], s.count[b]), part(dS, head, s.count[b]))
    copy(part(s.spare, s.first[b], s.count[b]), part(dZ, head, s.count[b]))
    if head:
        dS[0], dZ[0] = s.head_step[b], 0.0
    if s.kind[b] == BALL:
        dZ[0] = (change - tail(own(s, s.Z, b), dS) - tail(own(s, s.S, b), dZ)) / s.setting[b]
    order = s.side[b]
    for i in range(order):
        for j in range(i):
            dZ[i * order + j] = dZ[j * order + i] = (dZ[i * order + j] + dZ[j * order + i]) / 2
