"""The line search of every step, and the regularisation that it asks of the next.

A trial must meet a curvature condition, as in Wolfe's search: what the linear model left out of F
may undo only part of the work that the step does. That takes no values, so it serves games too. A
monotone step must also pass the filter.
"""

import torch
from torch import Tensor

from ..._settings import (
    BACKTRACK,
    BRACKET,
    DAMPING,
    DAMPING_FALL,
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
from ._filter import Verdict
from ._ops import but, norm
from ._sample import Evaluation, Samples


def proximal_weight(s: Samples, damping: Tensor) -> Tensor:
    weight = s.scales.metric * s.choice(damping, 1)
    return weight if s.options.mu == 1 else (weight / s.options.mu).where(s.is_v, weight)


def begin_search(s: Samples, mask: Tensor, shortest: Tensor | float) -> None:
    s.searching = s.searching | mask
    s.set(mask, shortest=shortest)


def shortest_on_path(s: Samples) -> Tensor | float:
    """A step with another kind to fall back on is given up sooner."""
    if s.quadratic:
        return SHORT_STEP
    shortest = SHORTEST_STEP * s.one
    if not s.convex:
        can_restore = (s.violation > SMALL_VIOLATION) & (s.penalty == 0)
        shortest = shortest.masked_fill(can_restore, RESTORATION_STEP)
    return shortest.masked_fill(s.is_free, SHORT_STEP)


def trial_at(s: Samples, fraction: Tensor) -> Tensor:
    """The multipliers of equalities move with v, and the others as far as their sets allow."""
    if s.moves_apart:
        s.set(s.is_free | ~s.on_path, dual_fraction=fraction)
        fraction = s.dual_fraction.where(s.h.restricted > s.is_v, fraction)
    return s.h.clamp(torch.addcmul(s.u, fraction, s.du))


@torch.no_grad()
def judge(s: Samples, tried: Tensor, at: Evaluation, defined: Tensor, t: Tensor) -> Tensor:
    """Which of the trials at the length `t` will do. The others go on, with a new share."""
    accepted, shortened = tried & defined, s.shortened
    if s.quadratic:
        s.searching = but(tried, accepted)
        s.shortened = (BACKTRACK * shortened).where(s.searching, 1.0)
        return accepted
    nonlinearity, rayleigh = _nonlinearity(s, tried, at, t)
    passes, verdict = defined & (nonlinearity <= 1), None
    is_bent = but(defined, passes)
    if s.filters and s.any(monotone := but(tried & s.on_path, s.is_free)):
        verdict = Verdict(s, at, t)
        passes = passes & (verdict.passes | ~monotone)
    # A trial that stops short of a bend is no use, since the next model would miss that too.
    is_short = passes & (nonlinearity < UNBENT) & (s.bend > shortened)
    accepted = tried & but(passes, is_short)
    if verdict is not None:
        verdict.join(accepted & monotone)
    s.searching = goes_on = but(tried, accepted)
    s.within = shortened.where(is_short, s.within).where(goes_on, 0.0)
    s.beyond = s.beyond.where(passes, shortened)
    s.bend = s.bend.where(passes, shortened * is_bent / (1 + BRACKET)).where(goes_on, 0.0)
    s.shortened = s.within.lerp(s.beyond, BACKTRACK).where(goes_on, 1.0)
    s.bent = s.bent | goes_on
    # As in a trust region: more damping after a step that was cut short, and else less.
    more = (rayleigh * SHORTENED / shortened).where(shortened < SHORTENED, 0.0)
    less = torch.threshold(s.damping, s.eps, 0) * nonlinearity.clamp(max=DAMPING_FALL)
    s.set(accepted, damping=s.damping.maximum(more).where(shortened < 1, less))
    return accepted


def _nonlinearity(s: Samples, tried: Tensor, at: Evaluation, t: Tensor) -> tuple[Tensor, Tensor]:
    """How far F at the trial is from the model, where 1 is the most that will do.

    It is measured against the whole step, however little of it is tried, or a jump in curvature
    would be a wall. A gradient that only presses an unknown on its bound does no harm. It also
    returns the step's curvature in the metric, and sets the `decrement`.
    """
    m, du = s.scales.metric, s.du
    expected, found = (
        s.h.prox(torch.addcdiv(s.trial, F, m, value=-1), m) for F in (s.F.addcmul(t, s.dF), at.F)
    )
    miss, weighted = expected - found, m * du
    bend, step, size = norm(torch.cat([miss, du, s.trial], 1) * s.scales.root).split(1, 1)
    noise = size.square().add(s.scales.energy, alpha=s.h.size).sqrt() * (GRADIENT_NOISE * s.eps)
    undone, work = miss * weighted, norm(du * torch.addcmul(s.dF, s.damping, weighted), 1)
    allowed = (noise * step).add(work, alpha=WOLFE)
    # A step of zero undoes nothing.
    nonlinearity = (bend / (step + noise)).fmax(undone.sum(-1, True) / allowed)
    judged = tried & s.on_path
    if not s.convex:
        is_apart = s.on_path & (s.perturbed | (s.penalty > 0))
        nonlinearity, judged = nonlinearity.masked_fill(is_apart, 0), but(judged, is_apart)
    if s.has_path:
        s.set(judged, decrement=norm(undone, 1))
    return nonlinearity, work / step.square()


def least_damping(s: Samples) -> Tensor:
    """A share of the error bounds the step where a function is all but linear."""
    error = s.scales.error.detach()
    return DAMPING * error * (error / FADING).clamp(max=1)
