"""Find which bounds hold at the solution of a quadratic problem, by way of their interior.

Newton steps cross kinks a few at a time, so on a large linear program they need hundreds of
factorisations. Mehrotra's (1992) predictor and corrector needs a few dozen. It leaves a point from
which Newton steps finish at once, and those alone give an answer.

Both sides are one vector u = (v, w) between bounds, with the monotone operator F = (grad_v,
-grad_w).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...._batch._batch import Batch, Point
from ...._linalg._loop import choose, iterate
from ...._linalg._matrices import Matrices
from ...._linalg._ops import TINY, dot, largest
from .._scaling import Scales

_STEPS = 120
#: It stops when the gap has this share of the energy, and the residual this share of its first
#: size.
_GAP, _RESIDUAL = 1e-9, 1e-9
#: Short of that, a point is kept if its residual has this share.
_USABLE = 1e-4
#: A step whose rounding error outweighs the residual is tried again, with the weight raised by the
#: first number, up to the second.
_RETRY, _HEAVIEST = 30, 1e-6
#: A step goes this share of the way to the nearest bound. One under the second length has stalled.
_DAMPED, _STALLED = 0.995, 1e-6
#: The proximal weight of a step, and that of the equalities at the start, relative to the scales.
_WEIGHT = (1e-10, 1e-8)
#: Curvature in every variable keeps the factors stable down to this weight.
_CURVED_WEIGHT = 1e-16
#: A slack or an energy of this share of the first counts as none.
_NONE = 1e-9
#: The stiffness of an entry whose bounds are equal, relative to its scale.
_PINNED = 1e20


class _Problem(NamedTuple):
    matrices: Matrices
    #: The origin, and F there.
    u: Tensor
    F: Tensor
    scale: Tensor
    #: `(batch, 2, length)`: which entries have a lower bound, and which an upper one.
    bounded: Tensor
    pinned: Tensor
    #: The entries whose sum is fixed, if any.
    summed: Tensor | None
    #: The first mean gap and the first residual.
    gap: Tensor
    residual: Tensor


class _Iterate(NamedTuple):
    u: Tensor
    F: Tensor
    #: The distances from the bounds and their multipliers; 1 and 0 where there is no bound.
    slack: Tensor
    price: Tensor
    #: The least proximal weight.
    least: Tensor


def applies(batch: Batch) -> bool:
    """To quadratic problems between bounds, with one simplex at the most."""
    sides, smooth = (batch.primal.polyhedron, batch.dual.polyhedron), batch.structure.form.smooth
    if not batch.is_quadratic or (smooth.g is not None and not smooth.diagonal_g):
        return False
    if sides[0] is None or sides[1] is None or (batch.primal.free and batch.dual.free):
        return False
    return sides[0].summed is None or sides[1].summed is None


def through_interior(
    batch: Batch, point: Point, matrices: Matrices, scales: Scales, done: Tensor, depth: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """v and w inside their sets, which entries of w are held, and whether all that is of use.

    A start that is `depth` times further inside takes a few more steps, and stalls less often.
    """
    problem, state = _start(batch, point, matrices, scales, depth)
    state, _ = iterate(_step, problem, state, done, _STEPS, True, matrices.entries)
    usable = (_size(problem, _unbalanced(state)) <= _USABLE * problem.residual) & ~done
    # An entry goes to a bound whose multiplier outweighs its slack.
    held = state.price > state.slack * problem.scale.unsqueeze(1)
    lower, upper = (state.slack * held).unbind(1)
    v, w = (state.u - lower + upper).split([point.v.shape[1], point.w.shape[1]], -1)
    return (
        batch.primal.project(v),
        batch.dual.project(w),
        (held.any(1) | problem.pinned)[:, v.shape[1] :],
        usable,
    )


def _start(
    batch: Batch, point: Point, matrices: Matrices, scales: Scales, depth: float
) -> tuple[_Problem, _Iterate]:
    """Take one heavily damped step that ignores the bounds, and move as far inside them."""
    v, w, first = point
    sides = batch.primal.polyhedron, batch.dual.polyhedron
    assert sides[0] is not None and sides[1] is not None

    def joined(of_v: Tensor, of_w: Tensor) -> Tensor:
        return torch.cat([of_v.expand_as(v), of_w.expand_as(w)], -1)

    lower, upper = joined(sides[0].lower, sides[1].lower), joined(sides[0].upper, sides[1].upper)
    u, F, scale = joined(v, w), joined(first.grad_v, -first.grad_w), joined(*scales)
    summed, zero = None, batch.data.like
    if any(side.summed is not None for side in sides):  # type: ignore[union-attr]
        summed = joined(*(zero if side.summed is None else side.summed for side in sides))  # type: ignore[union-attr]
    pinned, curved = lower >= upper, (matrices.curvature > 0).all(-1, True)
    least = (zero + _WEIGHT[0]).masked_fill(curved, _CURVED_WEIGHT)
    bounded = torch.stack([lower, -upper], 1).isfinite() & ~pinned.unsqueeze(1)
    problem = _Problem(matrices, u, F, scale, bounded, pinned, summed, zero, zero)

    # Rows and costs each tell the size of one side, which the scales may have guessed badly.
    loose = joined(zero > 0, ~(bounded.any(1) | pinned)[:, v.shape[1] :])
    solve, is_v = (
        _solver(problem, torch.where(loose, _WEIGHT[1] * scale, scale)),
        joined(zero + 1, zero),
    )
    of_rows, of_cost, root = solve(F * (is_v - 1))[0], solve(-F * is_v)[0], scale.sqrt()
    primal, dual = largest(of_rows.abs() * root * ~loose), largest(of_cost.abs() * root)
    balance = torch.where((primal > 0) & (dual > 0), dual / primal, 1.0)
    scale = scale * balance.pow(2 * is_v - 1)
    move, root = torch.where(is_v > 0, of_rows, of_cost), scale.sqrt()
    problem = problem._replace(scale=scale)
    reach = torch.where(balance == 1, primal.maximum(dual), (primal * dual).sqrt()).clamp(min=TINY)
    reach = depth * reach
    margin = (reach / root).minimum((upper - lower) / 2)
    inside = (u + move).clamp(lower + margin, upper - margin)
    if summed is not None:
        inside = torch.where(summed > 0, dot(summed, u) / summed.sum(-1, True), inside)
    F = F + _times(problem, inside - u)
    slack = torch.where(bounded, torch.stack([inside - lower, upper - inside], 1), 1.0)
    forces = torch.stack([F, -F], 1).relu().minimum((reach * root).unsqueeze(1))
    price = (
        forces * (slack <= 2 * margin.unsqueeze(1)) + reach.square().unsqueeze(1) / slack
    ) * bounded
    state = _Iterate(inside, F, slack, price, least)
    residual = _size(problem, _unbalanced(state)) + reach
    return problem._replace(gap=_mean_gap(problem, slack, price), residual=residual), state


def _step(problem: _Problem, state: _Iterate, done: Tensor, k: int) -> tuple[_Iterate, Tensor]:
    u, F, slack, price, least = state
    gap, ratio = _mean_gap(problem, slack, price), price / slack
    weight = least
    solve = _solver(problem, torch.addcmul(ratio.sum(1), weight, problem.scale))

    def direction(wanted: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The step after which each slack times its price is `wanted`, and its longest length."""
        du, shift = solve(-F if wanted is None else wanted[:, 0] - wanted[:, 1] - F)
        d_slack = torch.stack([du, -du], 1) * problem.bounded
        d_price = torch.addcmul(
            -price if wanted is None else wanted - price, ratio, d_slack, value=-1
        )
        worst = torch.minimum(d_slack / slack, d_price / (price + TINY)).flatten(1).amin(-1, True)
        return du, shift, d_slack, d_price, (-worst).clamp(min=_DAMPED).reciprocal().unsqueeze(-1)

    _, _, d_slack, d_price, t = direction(None)
    t = t.clamp(max=1)
    target = gap * (_mean_gap(problem, slack + t * d_slack, price + t * d_price) / gap).pow(3)
    wanted = (target.unsqueeze(-1) - t * d_slack * d_price) / slack * problem.bounded
    du, shift, d_slack, d_price, t = direction(wanted)
    t = _DAMPED * t
    dF = (
        _times(problem, du)
        if problem.summed is None
        else torch.addcmul(_times(problem, du), shift, problem.summed)
    )
    new = _Iterate(
        u + t[:, 0] * du, F + t[:, 0] * dF, slack + t * d_slack, price + t * d_price, least
    )

    energy = dot(new.u.abs(), problem.F.abs() + (new.F - problem.F).abs()) / u.shape[1]
    closed = _mean_gap(problem, new.slack, new.price) <= _GAP * energy.add(problem.gap, alpha=_NONE)
    old, now = _unbalanced(state), _unbalanced(new)
    expected = old - t[:, 0] * torch.addcmul(old, weight * problem.scale, du)
    before, after, error = (
        _size(problem, x) / problem.residual for x in (old, now, now - expected)
    )
    spoilt = ~(error <= before.clamp(min=_RESIDUAL)) | ~(t[:, 0] > _STALLED)
    state = choose(spoilt, state._replace(least=_RETRY * weight), new)
    return state, torch.where(spoilt, weight > _HEAVIEST, closed & (after <= _RESIDUAL))


def _solver(problem: _Problem, stiffness: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """Solves (F' + stiffness) du + shift = b, where the shift keeps the sum of summed entries."""
    n, summed = problem.matrices.curvature.shape[1], problem.summed
    stiffness = torch.where(problem.pinned, _PINNED * problem.scale, stiffness)
    solve = problem.matrices.saddle(
        stiffness[:, :n], stiffness[:, n:] + problem.matrices.dual_curvature
    )
    response = None if summed is None else solve(summed)

    def constrained(b: Tensor) -> tuple[Tensor, Tensor]:
        du = solve(b)
        if summed is None or response is None:
            return du, du[:, :1]
        shift = dot(summed, du) / dot(summed, response)
        return du - shift * response, shift

    return constrained


def _times(problem: _Problem, du: Tensor) -> Tensor:
    """The change of F."""
    matrices, n = problem.matrices, problem.matrices.curvature.shape[1]
    dv, dw = du[:, :n], du[:, n:]
    rows = matrices.dual_curvature * dw - matrices.J.forward(dv)
    return torch.cat([matrices.H.forward(dv) + matrices.J.backward(dw), rows], -1)


def _unbalanced(state: _Iterate) -> Tensor:
    return state.F - state.price[:, 0] + state.price[:, 1]


def _size(problem: _Problem, force: Tensor) -> Tensor:
    return largest((force.abs() * problem.scale.rsqrt()).masked_fill(problem.pinned, 0))


def _mean_gap(problem: _Problem, slack: Tensor, price: Tensor) -> Tensor:
    return (slack * price).flatten(1).mean(-1, True) + TINY
