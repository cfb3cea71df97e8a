"""GPD-CM's predictor with phi linearised and S = J R^-1 J', which is Newton's step.

Both predictors then solve one quadratic saddle problem together, and no correction is left to make.
A line search shortens the step until the problem is close enough to that model.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._batch._batch import Batch, Point
from ...._linalg._dense import Dense, DenseMatrices
from ...._linalg._loop import choose, finished
from ...._linalg._matrices import Diagonal, Matrices
from ...._linalg._ops import dot, largest, semidefinite_root, times
from .._seats import Seats
from ._model import Answer, Model

#: The lengths that a line search tries. The second stops short of a boundary that the first hit.
LENGTHS = (1.0, 0.9, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-4)
#: The share of the promised decrease that curvature may use up.
_SPENT = 0.9
#: What the model left out of phi is priced at this share of the way along it.
_PRICED_AT = 0.75
#: The rounding error of a loss, in rounding errors of its terms.
NOISE = 20


class Weights(NamedTuple):
    """The diagonal metrics of one step, and its accuracy."""

    #: The proximal weight of v, and the steps of the envelope of p and of the proximal term of w.
    rho: Tensor
    eta: Tensor
    gamma: Tensor
    #: The penalty of the line search's augmented Lagrangian.
    penalty: Tensor
    #: How exactly the model is solved; see `Model`.
    curved: Tensor | None
    mismatch: Tensor | float
    #: In a game, some of each takes the other's seat: a `gamma` for v, and an `eta` for w.
    swapped: tuple[Tensor, Tensor] | None


class _Promise(NamedTuple):
    """What a search knows before its first trial."""

    #: J dv, and the argument of the dual map at the start.
    Jdv: Tensor
    argument: Tensor
    #: The loss that a whole step may have.
    allowed: Tensor


def solve_linearized(
    batch: Batch,
    point: Point,
    matrices: Matrices,
    weights: Weights,
    subgradients: tuple[Tensor, Tensor],
    solve: Callable[[Model], Answer],
) -> Answer:
    """`solve` is given the model, in which the unknowns are in their seats."""
    seats, first = Seats(batch), point.first
    (v, w), (z, xi) = seats.split(point.v, point.w), seats.split(*subgradients)
    rho, eta, gamma, _, curved, mismatch, swapped = weights
    c, r, matrices = first.grad_f, first.grad_w, seats.matrices(matrices)
    if swapped is not None:
        rho, eta = seats.split(rho, 1 / gamma)[0], seats.split(eta, swapped[1])[0]
        gamma, (c, r) = seats.split(swapped[0], gamma)[1], seats.split(first.grad_v, -r)
        c, r = c - matrices.J.backward(w), -r
    if isinstance(matrices.G, Diagonal):  # It only adds to the hold on w.
        gamma = (gamma.reciprocal() + matrices.G.entries).reciprocal()
    elif isinstance(matrices.G, Dense):
        # With G = U'U, the cost -|U dw|^2 / 2 is the minimum of |y|^2 / 2 - y'U dw over a new y.
        assert isinstance(matrices, DenseMatrices)
        U = (
            batch.dual_root(w)
            if swapped is None
            else semidefinite_root(matrices.G.transposed, batch.eps)
        )
        matrices, rho = matrices.with_variables(U), pad(rho, (0, w.shape[1]), value=1.0)
        c = torch.cat([c, times(w, U.mT)], -1)
    x = solve(
        Model(
            matrices, rho, c, seats.primal, v, z, eta, r, seats.dual, w, xi, gamma, curved, mismatch
        )
    )
    return Answer(*seats.join(x.v, x.w), *seats.join(x.z, x.xi), x.progress)


def search(
    batch: Batch,
    point: Point,
    matrices: Matrices,
    weights: Weights,
    answer: Answer,
    done: Tensor,
    lengths: Sequence[float | Tensor],
    skip: bool,
) -> tuple[Point, Tensor]:
    """The point reached and the length taken, which is 0 where none of `lengths` will do.

    The model's answer minimises the model's augmented Lagrangian centred on the new multipliers,
    whatever the penalty. That promises a decrease, `gain`. A length is accepted if the curvature
    that the model left out, `loss`, does not use the decrease up. No value of p or q is needed.
    """
    (v, w, _), end = point, (answer.v, answer.w)
    if batch.is_quadratic:  # The model leaves nothing out.
        return Point.at(batch, *choose(done, (v, w), end)), (~done).to(v.dtype)
    with torch.no_grad():
        promise, trial, excess = _first_trial(batch, point, matrices, weights, end, lengths[0])
        if isinstance(lengths[0], float) and finished((excess <= 0) | done, skip):
            best, t = (
                trial,
                torch.ones_like(excess),
            )  # What a sample that is done gets is discarded.
        else:
            best, t, noise = point, torch.zeros_like(excess), _noise(batch, point, *end)
            for i, length in enumerate(lengths):
                if i:
                    trial, excess = _trial(batch, point, weights.penalty, promise, end, length)
                good = (excess <= noise) & ~done
                best, t, done = choose(good, trial, best), torch.where(good, length, t), done | good
                if finished(done, skip):
                    break
    if torch.is_grad_enabled():
        best = Point.at(batch, torch.lerp(v, answer.v, t), torch.lerp(w, answer.w, t))
    return best, t


def _first_trial(
    batch: Batch,
    point: Point,
    matrices: Matrices,
    weights: Weights,
    end: tuple[Tensor, Tensor],
    length: float | Tensor,
) -> tuple[_Promise, Point, Tensor]:
    (v, w, first), step = point, weights.penalty
    dv, dw = end[0] - v, end[1] - w
    resistance, slope = dw / weights.gamma, dot(first.grad_f, dv)
    if matrices.G is not None:
        resistance, slope = resistance + matrices.G.forward(dw), slope + dot(first.grad_g, dw)
    argument = torch.addcmul(end[1], step, first.grad_w - resistance)
    miss = batch.dual.prox(argument, step) - end[1]
    gain = dot(torch.addcmul(matrices.H.forward(dv), weights.rho, dv), dv)
    gain = gain + torch.addcmul(dw * resistance, miss, miss / step, value=0.5).sum(-1, True)
    promise = _Promise(matrices.J.forward(dv), argument, slope.add(gain, alpha=_SPENT))
    return promise, *_trial(batch, point, step, promise, end, length)


def _trial(
    batch: Batch,
    point: Point,
    step: Tensor,
    promise: _Promise,
    end: tuple[Tensor, Tensor],
    length: float | Tensor,
) -> tuple[Point, Tensor]:
    """The point, and by how much its loss exceeds what is allowed; NaN if it is not defined."""
    (v, w, first), (linear, argument, allowed) = point, promise
    if isinstance(length, Tensor) or length != 1:
        end, linear, allowed = (
            (v.lerp(end[0], length), w.lerp(end[1], length)),
            length * linear,
            length * allowed,
        )
    trial = Point.at(batch, *end)
    bend = trial.first.phi - first.phi - linear
    price = batch.dual.prox(torch.addcmul(argument, step, linear.add(bend, alpha=_PRICED_AT)), step)
    rise = trial.first.value - first.value
    if batch.structure.declared.is_game:  # No one value falls, so the slopes are integrated.
        rise = dot(trial.first.grad_f + first.grad_f, trial.v - v) / 2
    loss = rise + dot(bend, price)
    return trial, torch.where(trial.first.follows(first), loss - allowed, torch.nan)


def _noise(batch: Batch, point: Point, end_v: Tensor, end_w: Tensor) -> Tensor:
    """The rounding error of a loss. For a step too small to show any curvature, it is infinite."""
    v, w, first = point.v.abs(), point.w.abs(), point.first
    terms = (
        first.value.abs()
        + dot(w, first.phi.abs() + first.grad_g.abs())
        + dot(v, first.grad_f.abs())
    )
    small = largest((end_v - point.v).abs()) <= batch.eps**0.5 * largest(v)
    small = small & (largest((end_w - point.w).abs()) <= batch.eps**0.25 * largest(w))
    return torch.where(small, torch.inf, NOISE * batch.eps * terms)
