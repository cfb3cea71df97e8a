"""When a point is an answer."""

import math

import torch
from torch import Tensor

from ..._linalg._ops import largest
from ..._settings import (
    CLOSING,
    DISTANCE,
    DUALITY,
    FINEST,
    FLAT,
    HELD,
    INEXACT,
    NOISE,
    ORDER,
    OUTWARDS,
    RELAXED,
    RESTARTS,
    ROUGH,
    SETTLED,
    SPENT,
    STAGNANT,
    STALLED,
    UNMET,
    VAGUE,
)
from . import _ops
from ._interior import interior_error
from ._ops import but, greatest
from ._sample import Samples, Scales
from ._scales import local_error, varying
from ._system import System


def give_verdict(s: Samples, mask: Tensor, before: Scales) -> None:
    """On the samples that steps have led to u, from a point with the scales `before`."""
    with torch.no_grad():
        share = varying(s)
        local, moves = local_error(s, share), s.ray.abs()
        move = _of_varying(s, _relative_move(s, moves), share)
        is_doubted = s.concave | _is_running_off(s, mask, before, share, move)
        lenient = _lenient_residual(s, share, local, moves).masked_fill(is_doubted, math.inf)
        _note_progress(s, mask, before.error, lenient)
        residual = _strict_residual(s, lenient, local, move).masked_fill(is_doubted, 1)
        is_stationary = s.concave & (s.scales.error <= s.tol)
        if s.convex:  # The test of curvature that follows the solve will tell why.
            s.done = s.done | (stuck := mask & is_stationary)
        elif s.any(asked := mask & ((residual <= s.tol) | (lenient <= s.tol))):
            is_saddle = asked & curves_down(s)
            residual, lenient = (
                residual.masked_fill(is_saddle, 1),
                lenient.masked_fill(is_saddle, math.inf),
            )
            s.concave = s.concave | is_saddle
    _keep_answer(s, mask, residual, lenient, share)
    if s.convex:
        s.set(but(stuck, s.residual <= s.tol), answer=s.u, answer_error=s.scales.error)


def _of_varying(s: Samples, error: Tensor, varying: Tensor) -> Tensor:
    """A share of the terms as one of what varies in them, but for their rounding error."""
    noise = error.clamp(max=NOISE * s.eps)
    return torch.addcdiv(noise, error - noise, varying)


def _relative_move(s: Samples, moves: Tensor) -> Tensor:
    """Of the whole step. Only curvature makes w unique, and only then does its move count."""
    move = largest(moves[..., : s.n]) / s.scales.v_norm
    if not s.batch.structure.has_g:
        return move
    return move.maximum(largest((s.K.curvature * moves / s.scales.terms)[..., s.n :]))


def _is_running_off(
    s: Samples, mask: Tensor, before: Scales, share: Tensor, move: Tensor
) -> Tensor:
    """Along a valley with no end, the error falls only as fast as v grows, until rounding hides it.

    Their product does not fall, as it would near an answer. From a start that far out, the slope
    shows only in a step from the valley's floor, as a gradient that no curvature meets.
    """
    scales = s.scales
    hidden = but(s.began_far & (share < 1), s.on_path) & (s.unmet.maximum(move) > UNMET)
    if s.quadratic:
        return hidden
    grew = but(mask, s.on_path) & (scales.v_norm > OUTWARDS * before.v_norm)
    grew = grew & (before.error > 0) & (before.error < s.tol / SETTLED)
    s.set(grew, outwards=s.outwards.minimum(before.error * before.v_norm))
    return hidden | (SETTLED * s.outwards < scales.error.clamp(min=s.eps) * scales.v_norm)


def _as_residual(s: Samples, error: Tensor) -> Tensor:
    return error if RELAXED * s.accuracy >= 1 else error / (RELAXED * s.accuracy)


def _lenient_residual(s: Samples, varying: Tensor, local: Tensor, moves: Tensor) -> Tensor:
    """What must be within the tolerance if no step can do better.

    It vouches for the cost and the constraints, but not for the distance from a solution.
    """
    scales = s.scales
    backward = scales.error.maximum(local)
    error = backward.maximum(scales.duality / DUALITY)
    if not (s.has_path and s.any(has_had_path := s.paths > 0)):
        return _as_residual(s, error)
    # Where the cost is curved, a point may be as far from the answer as the root of the gap.
    is_curved = scales.curved > 0
    move = largest(moves[..., : s.n] * is_curved) / scales.v_norm
    own, drift = _of_varying(s, torch.cat([interior_error(s), move], 1), varying).split(1, 1)
    trusted = but(s.on_path & (backward < ROUGH), s.sharp)
    error = error.minimum(own.maximum(drift.pow(ORDER))).where(trusted, error)
    # Beside a cone that holds with no multiplier, or far out, the steps stall as far off as this.
    softest = scales.curved.where(is_curved, math.inf).amin(-1, True)
    by_gap = (s.degree * s.gap.abs() / softest).sqrt() / scales.v_norm
    distance = by_gap.where(s.on_path, move / DISTANCE) / (DISTANCE * varying)
    counts = has_had_path & (varying < 1) if s.polyhedral else has_had_path
    return _as_residual(s, error.maximum(distance * counts))


def _strict_residual(s: Samples, lenient: Tensor, local: Tensor, move: Tensor) -> Tensor:
    """Newton steps make digits cheap, and ill-conditioning eats them, so more are asked for."""
    error, duality = s.scales.error, s.scales.duality
    magnified = error if s.quadratic else INEXACT * error
    residual = error.add((magnified - FINEST * s.eps).relu(), alpha=1 / s.accuracy)
    residual = residual.maximum(_as_residual(s, local))
    # On the way to a sharp answer, one step may only release a bound or pass a load between rows.
    residual = residual.minimum(lenient).where(but(s.stalled > s.sharp, s.on_path), residual)
    # A move is noise if the error is, unless an inexact model has only just brought that down.
    counts = error > NOISE * s.eps
    counts = counts if s.quadratic else counts | (s.stalled == 0)
    drift = move.pow(ORDER).masked_fill(s.damping > HELD, 1).where(counts, 0.0)
    # Far enough out, any point has a small backward error.
    vague = torch.threshold(duality, VAGUE * s.tol, 0)
    return greatest(residual, drift, vague).nan_to_num(1, 1).clamp(max=1)


def _note_progress(s: Samples, mask: Tensor, before: Tensor, lenient: Tensor) -> None:
    error, count = s.scales.error, s.recent
    s.set(mask, stalled=(s.stalled + count).where(error > STALLED * before, 0.0))
    if not s.has_path:
        return
    improves = error < STALLED * s.least
    s.set(mask, stalls=(s.stalls + count).masked_fill(improves, 0))
    s.set(mask & improves, least=error)
    # Until this path has an answer, its gap may have to rise.
    would_do, longer = s.would_do, s.idle + count
    idle = s.idle
    if s.quadratic:
        is_stagnant = (s.gap / s.least_gap - 1).abs() < STAGNANT
        idle = longer.where(is_stagnant, 0.0).where(s.on_path, idle)
    is_closing = would_do | (s.gap < s.eps * s.scales.energy)
    idle = longer.masked_fill(s.gap < CLOSING * s.least_gap, 0).where(is_closing, idle)
    is_spent = but(s.degree * s.gap < SPENT * s.tol * s.scales.objective_scale, is_doubtful(s))
    s.set(mask, idle=idle.masked_fill(but(would_do & is_spent, lenient < s.best), math.inf))
    s.set(mask & (s.idle == 0), least_gap=s.gap)
    s.would_do = would_do | (mask & (lenient <= s.tol))


def _keep_answer(
    s: Samples, mask: Tensor, residual: Tensor, lenient: Tensor, share: Tensor
) -> None:
    """Make u the answer, unless that is better."""
    scales, answer = s.scales, s.u
    exact, was_rough = scales.error.maximum(lenient) <= s.tol, s.answer_error > s.tol
    better = (lenient <= s.best) & (exact | was_rough | (s.best > s.tol))
    mask = mask & ((residual <= s.tol) | better | (exact & was_rough))
    if s.quadratic and any(s.h.sides):  # Any other function may have a pole on a bound.
        held = (scales.point == s.h.lower) | (scales.point == s.h.upper)
        change = scales.point - s.u.detach()
        near = change.abs() <= (s.tol * share).clamp(min=s.eps) * scales.scale
        answer = (s.u + change if s.unrolled else scales.point).where(held & near, s.u)
    s.set(mask, answer=answer, residual=residual, answer_error=scales.error)
    s.set(mask, best=lenient.minimum(s.best))
    converged = s.residual <= s.tol
    if s.options.tol == 0:
        s.set(converged, stalls=0)
    else:
        s.done = s.done | converged


@torch.no_grad()
def curves_down(s: Samples) -> Tensor:
    """Whether a player's cost does, in a direction that the active constraints leave open.

    Under a promise of convexity, slighter curvature counts too if it turns the gradient over the
    size of v. A singular matrix that was rounded to float32 has some, and a saddle far out.
    """
    h, scales, flat = s.h, s.scales, torch.full_like(s.gap, FLAT)
    steps = scales.terms / scales.scale
    point, hessian = h.linearize(torch.addcdiv(s.u, s.F, steps, value=-1), steps)
    diagonals = [hessian.diagonal]
    if s.convex:
        faint = ROUGH * s.typical_gradient * scales.v_norm / scales.energy
        flat = faint.clamp(FINEST * NOISE * s.eps, FLAT).where(s.is_v, FLAT)
    else:  # With no multiplier, a constraint holds nothing.
        is_idle = (s.u - h.lower).minimum(h.upper - s.u) <= s.tol * scales.scale
        on_bound = but((point == h.lower) | (point == h.upper), h.pinned)
        is_weak = s.is_v & on_bound & (s.F.abs() <= s.tol * scales.terms)
        diagonals = [diagonals[0].masked_fill(but(is_idle, s.is_v), _ops.HELD) * ~is_weak]
    if s.game:
        diagonals = [diagonals[0].masked_fill(s.is_v & (h.sign == x), _ops.HELD) for x in (-1, 1)]
    proximal, least = flat * scales.metric, torch.full_like(s.gap, s.eps)
    systems = (
        System(s.K, h, hessian._replace(diagonal=x + proximal), None, scales.metric, least, None)
        for x in diagonals
    )
    return ~torch.cat([system.has_inertia for system in systems], -1).all(-1, True)


def is_doubtful(s: Samples) -> Tensor:
    """Whether the Newton steps should have succeeded, so that another path is worth its cost.

    At a sharp answer they fail only if rounding has misled the path. A linear or quadratic program
    may be too degenerate for them. After a few paths it does without, if it has the digits that
    they aim at: with fewer, a vertex may be far from the best one.
    """
    if not (s.quadratic and s.polyhedral):
        return s.sharp
    return (s.paths <= RESTARTS) | (s.best > s.accuracy * s.tol)
