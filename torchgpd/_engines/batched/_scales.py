"""The scales of a problem at a point, and the backward error of that point.

Every scale is read from F and K, so no rule depends on the units of variables, rows or costs.
"""

import math

import torch
from torch import Tensor

from ..._certificate._equilibration import typical
from ..._linalg._ops import TINY, dot, largest, least_positive
from ..._settings import (
    CANCELLING,
    CEILING,
    FAINTEST,
    NEIGHBOURHOOD,
    NOISE,
    RELAXED,
    SLACK,
    SMALL,
    WEAKEST,
    ZERO,
)
from ._evaluate import cost_gradient, lagrangian
from ._ops import norm
from ._sample import Samples, Scales


def _positive_or(x: Tensor, default: Tensor | float) -> Tensor:
    return x.where(x > 0, default)


def _distance(s: Samples, spans: Tensor, start: Tensor, default: Tensor | float) -> Tensor:
    """The typical span of v, or else of the rows."""
    of_v, of_w = map(typical, s.apart(spans))
    return _positive_or(of_v.where(of_v > 0, of_w).fmax(start), default)


@torch.no_grad()
def set_first_scales(s: Samples) -> None:
    """At the start: how far away the cost's minimum, or else the rows' boundaries, may lie."""
    cost, curvature, (v, _) = cost_gradient(s), s.K.curvature[..., : s.n], s.apart(s.u)
    rows = s.apart(s.F.abs() / s.K.of_v(torch.ones_like(v)))[1]
    spans, start = torch.cat([cost / curvature, rows], -1), norm(v, math.inf)
    s.length, s.began_far = _distance(s, spans, start, 1.0), start > CANCELLING
    # A mask's huge gradient, or its slack row, moves nothing that far.
    room = (s.u - s.h.lower).where(s.F > 0, s.h.upper - s.u)
    spans = room.where((room == 0) | (s.is_v & (room < spans) & (spans < math.inf)), spans)
    s.zero = s.length.minimum(_distance(s, spans, start, s.length))
    s.zero = (ZERO if s.convex else NEIGHBOURHOOD) * s.zero
    gradient = torch.addcmul(cost, curvature, s.length)
    s.ceiling = _positive_or(CEILING * largest(gradient), math.inf)
    mean, of_kinks = gradient.where(gradient > 0, math.nan).log().nanmean(-1, True), 1 / s.length
    if (extent := s.h.extent) is not None:  # A cost that is all kinks acts through rows.
        of_kinks = _positive_or(typical(s.K.of_w(extent)[..., : s.n]), of_kinks)
    s.typical_gradient = _positive_or(mean.exp(), of_kinks)


@torch.no_grad()
def measure(s: Samples, steps: Tensor) -> Scales:
    """An unknown's span is its size plus a floor: the size at which it would bear a typical energy.

    With the metric `(|F| + |K| span) / span`, the scaled K has a norm of 1 at the most.
    """
    h, K, n, size, cost = s.h, s.K, s.n, s.u.abs(), cost_gradient(s)
    (v, w), (curvature, of_g) = s.apart(size), s.apart(K.curvature)
    has_g, free = s.batch.structure.has_g, size
    if h.bounds_v or has_g:  # A huge gradient that a bound holds at rest must set no other scale.
        free = size.minimum((s.u - h.lower).minimum(h.upper - s.u))
    free_v, free_w = (v, w) if free is size else s.apart(free)
    of_v, of_w = K.of_v(v), K.of_w(w)
    (stored, rows), (columns, of_rows) = s.apart(of_v), s.apart(of_w)
    v_metric, w_metric = s.apart(s.F.abs() + of_v + of_w)
    v_terms, energy, most = cost + stored.minimum(s.ceiling), dot(free_v, v_metric), largest(v)
    objective_scale = dot(free_v, v_terms)
    v_norm = most + s.zero.where(most + steps > 0, s.length)

    # A player's gradient also changes with the other's move, even where nothing is curved.
    coupling = K.of_v(torch.ones_like(v))[..., :n] if s.game else curvature
    own, curved = torch.addcmul(cost, coupling, v_norm), curvature
    least = faintest = least_positive(own)
    if not s.quadratic and s.m:  # If only rows act on a variable, its curvature fades with them.
        has_cost = (cost > 0) >= (columns > 0)
        least, curved = least_positive(own * has_cost), curvature * has_cost
    least = least.where(least < math.inf, s.typical_gradient)
    gradient = (energy / most).div(n).maximum(FAINTEST * faintest.minimum(least))
    # A start on its bounds shows no gradient.
    gradient = gradient.where(most.minimum(energy + steps) > 0, s.typical_gradient)
    energy = gradient * v_norm
    energy = energy.add(dot(free_w, of_rows), alpha=1 / n) if has_g else energy
    least = least.clamp(WEAKEST / n * objective_scale / v_norm, gradient)

    v_floor = v_norm.minimum(energy / v_metric)
    # Near a pole, curvature holds over no length at all.
    spare = (curved * v_floor).minimum(gradient.minimum(s.ceiling) / SMALL)
    v_terms = (v_terms + columns).add(spare.where(curved > 0, least), alpha=SMALL)
    of_floor = K.of_v(v_floor)
    stored, moved = s.apart(of_floor)
    # A row that v does not move has no scale. It takes that of its cone, or else of the others.
    nearest = _positive_or(largest(moved), v_norm)
    if (pooled := h.pool(of_floor)) is not of_floor:
        nearest = _positive_or(pooled[..., n:], nearest)
    moved = moved.where(moved + of_g > 0 if has_g else moved > 0, nearest)
    w_terms, w_metric = w_metric.add(moved, alpha=SMALL) + TINY, w_metric + moved
    w_floor = energy / (w_metric.maximum((energy * of_g).sqrt()) if has_g else w_metric)
    w_metric = torch.addcmul(w_metric, of_g, w_floor) if has_g else w_metric
    v_metric = (v_metric + stored + K.of_w(w_floor)[..., :n]).add(least, alpha=SMALL)

    floor, terms = torch.cat([v_floor, w_floor], -1), torch.cat([v_terms, w_terms], -1)
    terms, scale, span = h.pool(terms), h.pool(size.add(floor, alpha=SMALL)), size + floor
    metric = s.choice(torch.cat([v_metric, w_metric], -1) / span, 1)
    objective_scale = objective_scale.addcmul(least.minimum(s.ceiling), s.length.minimum(v_norm))
    if h.extent is not None:  # Rows whose multipliers are bounded are part of the cost.
        objective_scale = objective_scale + dot(w * (h.extent > 0), rows)
    point, failure = _failures(s, terms, scale)
    error, duality = largest(failure).nan_to_num(math.inf, math.inf), dot(failure * terms, size)
    error = error.maximum(largest(rows) > -SLACK / 2)
    metrics = (pooled := h.pool(metric)), metric, pooled.sqrt(), pooled.reciprocal().mT
    found = terms, scale, span, *metrics, curved, energy, v_norm, objective_scale
    return Scales(*found, error, duality / objective_scale, point)


def _failures(s: Samples, terms: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """A proximal step in which a gradient of `terms` moves `scale`, and its relative moves."""
    share = s.F / terms
    argument = torch.addcmul(s.u, share, scale, value=-1)
    point = s.h.prox(argument, terms / scale if s.h.blocks else terms)
    # Where nothing holds an unknown, its move may have rounded away.
    return point, share.where(point == argument, (point - s.u) / scale).abs()


def varying(s: Samples) -> Tensor:
    """The share of the terms that varies within the problem. The rest comes from a far origin.

    What is left of the terms in the cost, or in a QP in the slackest row, does not change when the
    origin moves. A bound of zero is as far as the origin, so it counts only with a variable on it.
    """
    h, scales, v = s.h, s.scales, s.u[..., : s.n]
    left = (lagrangian(s).abs() / scales.objective_scale).clamp(max=1)
    if s.quadratic and h.cones and not h.blocks:
        slack = largest((s.F / scales.terms)[..., s.n :].abs())
        if h.bounds_v:
            bounds = torch.cat(torch.broadcast_tensors(h.lower, h.upper), 1)[..., : s.n]
            apart = (v - bounds).abs().nan_to_num(0, 0) / scales.v_norm
            apart = apart.where(bounds != 0, (apart < SMALL).to(apart.dtype))
            slack = slack.maximum(apart.amax((1, 2), True))
        left = left.minimum(slack.where(s.degree > 0, 1.0))
    # The variable of a kink may float at any height.
    own = norm(v if h.written is None else v * h.written, math.inf)
    return (CANCELLING * (left * own).clamp(min=1) / scales.v_norm).clamp(max=1)


def local_error(s: Samples, varying: Tensor) -> Tensor:
    """The backward error with no variable larger than what varies, but for the terms' rounding."""
    if not s.any(is_far := varying < 1):
        return torch.zeros_like(varying)
    noise, most = (
        NOISE * s.eps / (s.tol * min(1.0, RELAXED * s.accuracy)),
        varying * s.scales.v_norm,
    )
    v, w = s.apart(s.u.abs())
    v = v.minimum(most).add(most, alpha=1 / CANCELLING).add(v, alpha=noise)
    of_v = s.K.of_v(v)
    own = torch.cat([cost_gradient(s), s.F[..., s.n :].abs()], -1) + of_v + s.K.of_w(w)
    terms, (scale, of_w) = s.scales.terms, s.apart(s.scales.scale)
    terms, scale = (
        terms.minimum(own).where(of_v > 0, terms),
        torch.cat([scale.minimum(v), of_w], -1),
    )
    return largest(_failures(s, s.h.pool(terms), s.h.pool(scale))[1]).where(is_far, 0.0)
