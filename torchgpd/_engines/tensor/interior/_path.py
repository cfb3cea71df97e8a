"""Find which constraints hold at the solution, by way of their interior.

Newton steps cross kinks a few at a time, so on a flat problem they need hundreds of factorisations.
Mehrotra's (1992) predictor and corrector needs a few dozen. It leaves a point from which Newton
steps finish at once, and those alone give an answer.

Both seats are one vector u, with the monotone operator F = (grad_v, -grad_w).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...._batch._batch import Batch, Point
from ...._linalg._loop import choose, finished, iterate
from ...._linalg._matrices import Matrices, Matrix
from ...._linalg._ops import TINY, dot, largest
from ...._linalg._slopes import apply
from .._scaling import Scales
from .._seats import Seats
from ._barrier import Barrier, Inside

_STEPS = 120
#: It stops when the gap has this share of the energy, and the residual this share of its first
#: size.
_GAP, _RESIDUAL = 1e-9, 1e-9
#: Short of that, a point is kept if its residual has this share.
_USABLE = 1e-4
#: A step whose rounding error outweighs the residual is tried again, with the weight raised by the
#: first number, up to the second.
_RETRY, _HEAVIEST = 30, 1e-6
#: A step goes this share of the way to the nearest bound, or the second if there are cones or
#: curves. One under the third length has stalled.
_DAMPED, _ROUND, _STALLED = 0.995, 0.95, 1e-6
#: The proximal weight of a step, and that of the equalities at the start, relative to the scales.
_WEIGHT = (1e-10, 1e-8)
#: A slack or an energy of this share of the first counts as none.
_NONE = 1e-9
#: A step on a curved problem is shortened by this factor, up to this many times.
_SHORTER, _TRIALS = 0.6, 30
#: What its model left out may undo this share of its work.
_UNDONE = 0.7
#: A step aims to keep no more than this share of the residual.
_SLOWEST = 0.5


class _Problem(NamedTuple):
    batch: Batch
    #: In the seats; None unless they are the same at every point.
    matrices: Matrices | None
    barrier: Barrier
    #: F at the origin, the first mean gap and the first residual.
    F: Tensor
    gap: Tensor
    residual: Tensor


class _Iterate(NamedTuple):
    u: Tensor
    F: Tensor
    #: The force that keeps the sums.
    shift: Tensor
    inside: Inside
    #: What counts as a curvature of 1, and the least proximal weight relative to that.
    scale: Tensor
    least: Tensor
    #: The sides of any poles.
    sides: Tensor


def through_interior(
    batch: Batch, point: Point, matrices: Matrices, scales: Scales, done: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """v and w inside their sets, the subgradient that holds w, and whether all that is of use."""
    seats = Seats(batch)
    problem, state = _start(batch, seats, point, seats.matrices(matrices), scales)
    state, _ = iterate(_step, problem, state, done, _STEPS, True, matrices.entries)
    usable = (_size(state, _unbalanced(problem, state)) <= _USABLE * problem.residual) & ~done
    # An entry goes to a bound whose multiplier outweighs its slack, unless a pole may lie there.
    slack, price, _, Z = state.inside
    held = price > slack * state.scale.unsqueeze(1)
    lower, upper = (slack * held * (problem.matrices is not None)).unbind(1)
    v, w = _unseated(batch, state.u - lower + upper)
    force = torch.where(problem.barrier.pinned, state.F, problem.barrier.push(price * held, Z))
    return batch.primal.project(v), batch.dual.project(w), -_unseated(batch, force)[1], usable


def _unseated(batch: Batch, u: Tensor) -> tuple[Tensor, Tensor]:
    seats = Seats(batch)
    n = sum(x.length for x in seats.primal.declared)
    return seats.join(u[:, :n], u[:, n:])


def _evaluate(batch: Batch, u: Tensor, sides: Tensor) -> Tensor:
    """F, which is NaN outside the domain and across a pole from `sides`."""
    first = batch.first_order(*_unseated(batch, u))
    F = torch.cat(Seats(batch).split(first.grad_v, -first.grad_w), -1)
    return torch.where(first.follows(first._replace(sides=sides)), F, torch.nan)


def _start(
    batch: Batch, seats: Seats, point: Point, matrices: Matrices, scales: Scales
) -> tuple[_Problem, _Iterate]:
    v, w, first = point
    pairs = (v, w), (first.grad_v, -first.grad_w), scales
    u, F, scale = (torch.cat(seats.split(*x), -1) for x in pairs)
    barrier, zero, quadratic = Barrier.of(seats, u), batch.data.like, batch.is_quadratic
    scale, move, reach = barrier.pool(scale), 0 * u, (scales.v * v.square()).mean(-1, True).sqrt()
    if quadratic:
        scale, move, reach = _least_squares(barrier, matrices, u, F, scale)
    else:
        reach = reach.maximum(largest(F.abs() / scale.sqrt() * ~barrier.pinned))
    margin = reach / scale.sqrt()
    move = barrier.move_inside(u, u + move, margin) - u
    if quadratic:
        there = F + _times(matrices, move)
    else:
        t, there = _search(
            batch,
            u,
            move,
            first.sides,
            zero + 1,
            zero > 0,
            lambda _, F: largest(F.abs()) < torch.inf,
        )
        move = t * move
    inside = barrier.centred(u + move, reach.square())
    state = _Iterate(u + move, there, 0 * u, inside, scale, zero + _WEIGHT[0], first.sides)
    problem = _Problem(
        batch, matrices if quadratic else None, barrier, F, barrier.gap(inside), zero
    )
    return problem._replace(residual=_size(state, _unbalanced(problem, state)) + reach), state


def _least_squares(
    barrier: Barrier, matrices: Matrices, u: Tensor, F: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Better scales, a heavily damped step that ignores the sets, and the size of that.

    Rows and costs each tell the size of one side, which the scales may have guessed badly.
    """
    is_v = (torch.arange(u.shape[1], device=u.device) < matrices.curvature.shape[1]).to(u.dtype)
    loose = ~barrier.holds & (is_v == 0)
    none = [0 * cone.point(u, u) for cone in barrier.layout.cones]
    solve = _solver(barrier, matrices, torch.where(loose, _WEIGHT[1] * scale, scale), scale, none)
    of_rows, of_cost, root = solve(F * (is_v - 1))[0], solve(-F * is_v)[0], scale.sqrt()
    primal, dual = largest(of_rows.abs() * root * ~loose), largest(of_cost.abs() * root)
    balance = torch.where((primal > 0) & (dual > 0), dual / primal, 1.0)
    reach = torch.where(balance == 1, primal.maximum(dual), (primal * dual).sqrt()).clamp(min=TINY)
    return scale * balance.pow(2 * is_v - 1), torch.where(is_v > 0, of_rows, of_cost), reach


def _step(problem: _Problem, state: _Iterate, done: Tensor, k: int) -> tuple[_Iterate, Tensor]:
    batch, matrices, barrier = problem[:3]
    if matrices is None:
        matrices = Seats(batch).matrices(batch.matrices(*_unseated(batch, state.u)))
    if problem.matrices is None or batch.structure.declared.is_game:
        state = state._replace(scale=_rescaled(barrier, matrices, state))
    u, F, shift, inside, scale, weight, sides = state
    du, d_shift, step, t, kept = _direction(problem, matrices, state)
    dF, there = _times(matrices, du), None
    if problem.matrices is None:
        work = dot(du, dF).abs() + barrier.degree * barrier.gap(inside)
        t, there = _search(batch, u, du, sides, t, done, _closeness(state, du, dF, work))
    modelled = _Iterate(
        u + t * du, F + t * dF, shift + t * d_shift, inside.moved(t, step), scale, weight, sides
    )
    new = modelled if there is None else modelled._replace(F=there)

    energy = dot(new.u.abs(), problem.F.abs() + (new.F - problem.F).abs()) / u.shape[1]
    closed = barrier.gap(new.inside) <= _GAP * energy.add(problem.gap, alpha=_NONE)
    old = _unbalanced(problem, state)
    missed = _unbalanced(problem, modelled) - (old - t * (old - kept + weight * scale * du))
    before, after, error = (
        _size(state, x) / problem.residual for x in (old, _unbalanced(problem, new), missed)
    )
    spoilt = ~(error <= before.clamp(min=_RESIDUAL)) | ~(t > _STALLED) | ~(after < torch.inf)
    state = choose(spoilt, state._replace(least=_RETRY * weight), new)
    return state, torch.where(spoilt, weight > _HEAVIEST, closed & (after <= _RESIDUAL))


def _direction(
    problem: _Problem, matrices: Matrices, state: _Iterate
) -> tuple[Tensor, Tensor, Inside, Tensor, Tensor]:
    """The steps of u, the shift and the rest; a length that stays inside; the residual to keep."""
    barrier, x, cones = problem.barrier, state.inside, problem.barrier.layout.cones
    scalings = [cone.scaling(s, z) for cone, s, z in zip(cones, x.S, x.Z)]
    diagonal = (x.price / x.slack).sum(1) + state.least * state.scale
    solve = _solver(barrier, matrices, diagonal, state.scale, scalings)
    damped = _DAMPED if problem.matrices is not None and not cones else _ROUND

    def towards(wanted: Inside, kept: Tensor | float) -> tuple[Tensor, Tensor, Inside, Tensor]:
        du, d_shift = solve(barrier.push(wanted.price, wanted.Z) - state.F - state.shift + kept)
        step = barrier.follow(x, scalings, du, wanted)
        return du, d_shift, step, damped / barrier.steepness(x, step).clamp(min=damped)

    *_, step, t = towards(x._replace(price=0 * x.price, Z=tuple(0 * z for z in x.Z)), 0.0)
    gap, t = barrier.gap(x), (t / damped).clamp(max=1)
    centring = (barrier.gap(x.moved(t, step)) / gap).pow(3)
    target = (centring * gap).unsqueeze(-1)
    price = (target - t.unsqueeze(-1) * step.slack * step.price) / x.slack * barrier.bounded
    Z = tuple(target * cone.power(s, -1) for cone, s in zip(cones, x.S))
    # The residual falls no faster than the gap, which keeps the multipliers of a problem that has
    # no interior bounded.
    kept = centring.clamp(max=_SLOWEST) * _unbalanced(problem, state)
    return *towards(x._replace(price=price, Z=Z), kept), kept


def _closeness(state: _Iterate, du: Tensor, dF: Tensor, work: Tensor) -> Callable[..., Tensor]:
    def is_close(t: Tensor, F: Tensor) -> Tensor:
        left_out = F - state.F - t * dF
        stiffness = state.scale + (state.inside.price / state.inside.slack).sum(1)
        small = dot(left_out, left_out / stiffness) <= t * t * (dot(du, du * state.scale) + work)
        return small & (dot(left_out, du) <= _UNDONE * t * work)

    return is_close


def _search(
    batch: Batch,
    u: Tensor,
    du: Tensor,
    sides: Tensor,
    t: Tensor,
    done: Tensor,
    will_do: Callable[[Tensor, Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """The first length from `t` down that will do, and F there."""
    for _ in range(_TRIALS):
        F = _evaluate(batch, u + t * du, sides)
        done = done | will_do(t, F) | ~(t > 0)
        if finished(done, True):
            break
        t = torch.where(done, t, _SHORTER * t)
    return t, torch.where(done, F, torch.nan)


def _rescaled(barrier: Barrier, matrices: Matrices, state: _Iterate) -> Tensor:
    """As on the compiled engine: the scales under which F' has a norm of 1 at the most."""
    size, forces = state.u.abs(), state.F.abs()
    energy = (size * (forces + _times(matrices, size, True))).mean(-1, True)
    spans = size + ((energy + barrier.gap(state.inside)) / state.scale).sqrt()
    scale = barrier.pool((forces + _times(matrices, spans, True)) / spans)
    return torch.where(scale > 0, scale, state.scale)


def _solver(
    barrier: Barrier, matrices: Matrices, diagonal: Tensor, scale: Tensor, scalings: list[Tensor]
) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """Solves (F' + the barrier's Hessian) du + shift = b, where the shift keeps the sums."""
    a, c = barrier.hessians(diagonal, scale, scalings)
    inverse, n = matrices.saddle(a, c), a.step.shape[1]
    responses: list[tuple[slice, Tensor, Tensor]] = []

    def solve(b: Tensor) -> tuple[Tensor, Tensor]:
        x, shift = inverse(b), 0 * b
        held = torch.cat([apply(a.slope, x[:, :n]), apply(c.slope, x[:, n:])], -1)
        x = x + inverse(b - held - _times(matrices, x))
        for place, response, force in responses:
            multiple = x[:, place].sum(-1, True) / response[:, place].sum(-1, True)
            x, shift = x - multiple * response, shift + multiple * force
        return barrier.nearest(x), shift

    for place in barrier.layout.sums:
        force = torch.zeros_like(diagonal)
        force[:, place] = 1
        response, shift = solve(force)
        responses.append((place, response, force - shift))
    return solve


def _times(matrices: Matrices, du: Tensor, absolute: bool = False) -> Tensor:
    """The change of F, or the sum of the sizes of its terms."""

    def own(matrix: Matrix) -> Matrix:
        return matrix.absolute if absolute else matrix

    n, J = matrices.curvature.shape[1], own(matrices.J)
    dv, dw = du[:, :n], du[:, n:]
    rows = J.forward(dv) if absolute else -J.forward(dv)
    rows = rows if matrices.G is None else rows + own(matrices.G).forward(dw)
    return torch.cat([own(matrices.H).forward(dv) + J.backward(dw), rows], -1)


def _unbalanced(problem: _Problem, state: _Iterate) -> Tensor:
    barrier = problem.barrier
    return barrier.nearest(state.F + state.shift - barrier.push(state.inside.price, state.inside.Z))


def _size(state: _Iterate, force: Tensor) -> Tensor:
    return largest(force.abs() * state.scale.rsqrt())
