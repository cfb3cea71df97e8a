"""The scales of a problem at a point, and the backward error of that point.

Every scale is read from F and K, so no rule depends on the units of variables, rows or costs.
"""

import math

from ...._settings import (
    CANCELLING,
    CEILING,
    FAINTEST,
    NEIGHBOURHOOD,
    NO_LENGTH,
    NOISE,
    RELAXED,
    SLACK,
    SMALL,
    SWITCHED_OFF,
    WEAKEST,
    ZERO,
)
from ._jit import Reals, clear, copy, inlined, kernel, larger, part, smaller
from ._products import magnitudes
from ._prox import is_live, pool, prox
from ._sample import BALL, NO_LEAN, SIMPLEX, Sample

_TINY = 1e-100


@inlined
def curvature(s: Sample, i: int) -> float:
    return abs(s.K[s.diagonal_entry[i]])


@kernel
def _coupling(s: Sample, i: int) -> float:
    """A player's gradient also changes with the other's move, even where nothing is curved."""
    sum_ = 0.0
    for e in range(s.row_start[i], s.row_start[i + 1]):
        sum_ += abs(s.K[e]) if s.column[e] < s.n else 0.0
    return sum_


@inlined
def free_size(s: Sample, i: int) -> float:
    """A huge gradient that a bound holds at rest, as from a mask, must not set other scales."""
    return smaller(abs(s.u[i]), smaller(s.u[i] - s.lower[i], s.upper[i] - s.u[i]))


@kernel
def _typical(s: Sample, first: int, last: int) -> float:
    """The geometric mean of the entries of `span` that mean something, or 0 if none does."""
    longest = logs = count = 0.0
    for i in range(first, last):
        if s.span[i] < SWITCHED_OFF:
            longest = larger(longest, s.span[i])
    for i in range(first, last):
        if NO_LENGTH * longest < s.span[i] <= longest:
            logs, count = logs + math.log(s.span[i] / longest), count + 1
    return longest * math.exp(logs / count) if count else 0.0


@kernel
def _distance(s: Sample, start: float, default: float) -> float:
    """The typical `span` of v, or else of the rows."""
    pulled = _typical(s, 0, s.n)
    length = larger(pulled if pulled > 0 else _typical(s, s.n, s.size), start)
    return length if length > 0 else default


@kernel
def set_first_scales(s: Sample) -> None:
    """At the start: how far away the cost's minimum, or else the rows' boundaries, may lie."""
    start = 0.0
    for i in range(s.size):
        s.scale[i] = 1.0 if i < s.n else 0.0
    magnitudes(s, s.scale, s.n, s.size)
    for i in range(s.n):
        s.span[i], start = s.cost[i] / curvature(s, i), larger(start, abs(s.u[i]))
    for i in range(s.n, s.size):
        s.span[i] = abs(s.F[i]) / s.of_v[i]
    s.length, s.began_far = _distance(s, start, 1.0), start > CANCELLING
    for i in range(s.size):  # A mask's huge gradient, or its slack row, moves nothing that far.
        room = s.u[i] - s.lower[i] if s.F[i] > 0 else s.upper[i] - s.u[i]
        if room == 0 or (i < s.n and room < s.span[i] < math.inf):
            s.span[i] = room
    s.zero = (ZERO if s.convex else NEIGHBOURHOOD) * smaller(
        s.length, _distance(s, start, s.length)
    )
    most = logs = count = 0.0
    for i in range(s.n):
        gradient = s.cost[i] + curvature(s, i) * s.length
        if gradient > 0:
            most, logs, count = larger(most, gradient), logs + math.log(gradient), count + 1
    s.ceiling = CEILING * most if count else math.inf
    s.typical_gradient = math.exp(logs / count) if count else _gradient_of_kinks(s)


@kernel
def _gradient_of_kinks(s: Sample) -> float:
    """A cost that is all kinks acts through rows, with multipliers as large as their sets."""
    for i in range(s.size):
        width = s.upper[i] - s.lower[i]
        s.scale[i] = width if i >= s.n and width < math.inf else 0.0
    for b in range(len(s.kind)):
        if s.first[b] >= s.n and is_live(s, b) and (s.kind[b] == SIMPLEX or s.kind[b] == BALL):
            for i in range(s.first[b], s.first[b] + s.count[b]):
                s.scale[i] = s.setting[b]
    magnitudes(s, s.scale, 0, s.n)
    copy(part(s.of_w, 0, s.n), s.span)
    gradient = _typical(s, 0, s.n)
    return gradient if gradient > 0 else 1 / s.length


@kernel
def measure(s: Sample) -> None:
    """Set `terms`, `scale`, `span` and `metric` at u, and its backward error.

    An unknown's span is its size plus a floor: the size at which it would bear a typical energy.
    With the metric `(|F| + |K| span) / span`, the scaled K has a norm of 1 at the most.
    """
    n, u, floor = s.n, s.u, s.span
    magnitudes(s, u, 0, s.size)
    largest = own_norm = energy = objective_scale = own_energy = largest_row = 0.0
    for i in range(s.size):
        s.metric[i] = abs(s.F[i]) + s.of_v[i] + s.of_w[i]
    for i in range(n, s.size):
        own_energy += free_size(s, i) * s.of_w[i]
        largest_row = larger(largest_row, s.of_v[i])
    for i in range(n):
        energy += free_size(s, i) * s.metric[i]
        largest = larger(largest, abs(u[i]))
        if s.lean[i] == NO_LEAN:  # The variable of a kink may float at any height.
            own_norm = larger(own_norm, abs(u[i]))
        objective_scale += free_size(s, i) * (s.cost[i] + smaller(s.of_v[i], s.ceiling))
    bounded = _bounded_terms(s)
    s.v_norm = largest + (s.zero if largest + s.steps else s.length)
    least = faintest = math.inf
    for i in range(n):
        own = s.cost[i] + (_coupling(s, i) if s.game else curvature(s, i)) * s.v_norm
        least = smaller(least, own) if own > 0 and not is_costless(s, i) else least
        faintest = smaller(faintest, own) if own > 0 else faintest
    least = least if least < math.inf else s.typical_gradient
    faintest = FAINTEST * smaller(faintest, least)
    is_blank = largest == 0 or energy + s.steps == 0  # A start on its bounds shows no gradient.
    typical = s.typical_gradient if is_blank else larger(energy / (n * largest), faintest)
    s.energy, pull = typical * s.v_norm + own_energy / n, objective_scale / (n * s.v_norm)
    least = smaller(larger(least, WEAKEST * pull), typical)

    clear(floor)
    for i in range(n):
        floor[i] = smaller(s.v_norm, s.energy / s.metric[i])
        s.terms[i] = s.cost[i] + smaller(s.of_v[i], s.ceiling) + s.of_w[i]
        if curvature(s, i) > 0 and not is_costless(s, i):
            # Near a pole, curvature holds over no length at all.
            s.terms[i] += smaller(SMALL * curvature(s, i) * floor[i], smaller(typical, s.ceiling))
        else:
            s.terms[i] += SMALL * least
    magnitudes(s, floor, n, s.size)
    others = 0.0
    for i in range(n, s.size):
        others = larger(others, s.of_v[i])
    of_cone = s.spare
    copy(s.of_v, of_cone)
    pool(s, of_cone)
    for i in range(n, s.size):
        # A row that v does not move has no scale. It takes that of its cone, or else of the others.
        nearest = of_cone[i] if of_cone[i] > 0 else others if others > 0 else s.v_norm
        borrowed = 0.0 if s.of_v[i] + curvature(s, i) > 0 else nearest
        s.terms[i] = s.metric[i] + SMALL * (s.of_v[i] + borrowed) + _TINY
        s.metric[i] += s.of_v[i] + borrowed
        floor[i] = s.energy / larger(s.metric[i], math.sqrt(s.energy * curvature(s, i)))
        s.metric[i] += curvature(s, i) * floor[i]
    magnitudes(s, floor, 0, n)
    for i in range(n):
        s.metric[i] += s.of_v[i] + s.of_w[i] + SMALL * least
    for i in range(s.size):
        s.scale[i], s.span[i] = abs(u[i]) + SMALL * floor[i], abs(u[i]) + floor[i]
        s.metric[i] /= s.span[i]
    s.objective_scale = (
        objective_scale + bounded + smaller(least, s.ceiling) * smaller(s.length, s.v_norm)
    )
    s.varying = smaller(1.0, CANCELLING * larger(1.0, _uncancelled(s) * own_norm) / s.v_norm)
    s.local_error = _local_error(s) if s.varying < 1 and s.tol > 0 else 0.0
    s.error = larger(_backward_error(s, s.terms, s.scale), 1.0 * (2 * largest_row > -SLACK))
    s.duality /= s.objective_scale
    copy(part(s.metric, 0, len(s.unpooled)), s.unpooled)
    pool(s, s.metric)
    copy(s.metric, s.pooled)


@kernel
def _uncancelled(s: Sample) -> float:
    """The share of its terms that is left of the cost, or in a QP of the slackest row if less.

    What is left does not change when the origin moves, while the terms grow with the distance from
    it. A bound of zero is as far as the origin, so it counts only if some variable rests on one.
    """
    slack, rests = 0.0, False
    for i in range(s.n):
        for bound in (s.lower[i], s.upper[i]):
            if bound == 0:
                rests = rests or abs(s.u[i]) < SMALL * s.v_norm
            elif abs(bound) < math.inf:
                slack = larger(slack, abs(s.u[i] - bound) / s.v_norm)
    for i in range(s.n, s.size):
        slack = larger(slack, abs(s.F[i]) / s.terms[i])
    has_slack = s.quadratic and s.degree > 0 and not len(s.kind) and not rests
    return smaller(abs(s.value) / s.objective_scale, slack if has_slack else 1.0)


@kernel
def _bounded_terms(s: Sample) -> float:
    """The terms of the rows whose multipliers are bounded, which are part of the cost."""
    sum_ = 0.0
    for i in range(s.n, s.size):
        sum_ += abs(s.u[i]) * s.of_v[i] if s.upper[i] - s.lower[i] < math.inf else 0.0
    for b in range(len(s.kind)):
        if s.first[b] >= s.n and (s.kind[b] == SIMPLEX or s.kind[b] == BALL):
            for i in range(s.first[b], s.first[b] + s.count[b]):
                sum_ += abs(s.u[i]) * s.of_v[i]
    return sum_


@inlined
def is_costless(s: Sample, i: int) -> bool:
    """Whether only rows act on a variable. Any curvature is theirs, and fades as they go slack."""
    return s.quadratic == 0 and s.cost[i] == 0 and s.of_w[i] > 0


@kernel
def _local_error(s: Sample) -> float:
    """The backward error with no variable larger than what varies, but for the terms' rounding."""
    noise, most = NOISE * s.eps / (s.tol * smaller(1.0, RELAXED * s.accuracy)), s.varying * s.v_norm
    terms, scale = s.spare, s.remainder
    for i in range(s.size):
        size = abs(s.u[i])
        scale[i] = smaller(size, most) + most / CANCELLING + noise * size if i < s.n else size
    magnitudes(s, scale, 0, s.size)
    for i in range(s.size):
        own = (s.cost[i] if i < s.n else abs(s.F[i])) + s.of_v[i] + s.of_w[i]
        terms[i] = smaller(s.terms[i], own) if s.of_v[i] > 0 else s.terms[i]
        scale[i] = smaller(s.scale[i], scale[i]) if i < s.n else s.scale[i]
    return _backward_error(s, terms, scale)


@kernel
def _backward_error(s: Sample, terms: Reals, scale: Reals) -> float:
    """The relative move of a proximal step in which a gradient of `terms` moves `scale`."""
    pool(s, terms)
    pool(s, scale)
    for i in range(s.size):
        s.pooled[i] = terms[i] / scale[i]
        s.argument[i] = s.u[i] - s.F[i] / s.pooled[i]
    prox(s, s.pooled)
    error = poison = s.duality = 0.0
    for i in range(s.size):
        failure = abs(s.point[i] - s.u[i]) / scale[i]
        # The move may have rounded away.
        if s.term_hessian[i] == 0 and s.argument[i] == s.u[i] == s.point[i]:
            failure = abs(s.F[i]) / terms[i]
        error, poison = larger(error, failure), poison + 0 * failure
        s.duality += failure * terms[i] * abs(s.u[i])
    return error if poison == 0 else math.inf
