"""The bold step: GPD-CM's predictor with phi linearised and S = J R^-1 J', which is Newton's.

Both predictors then solve one quadratic saddle problem together, and no correction is left to make.
A line search shortens the step until the problem is close enough to that model.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._batch._batch import Batch, Matrices
from .._linalg._ops import cholesky, diagonal, dot, largest, times
from .._loop import choose, finished
from ._base import Point
from ._model import Answer, Model
from ._predict import LENGTHS


class Weights(NamedTuple):
    """The diagonal metrics of one step, and its accuracy."""

    #: The proximal weight of v, and the steps of the envelope of p and of the proximal term of w.
    rho: Tensor
    eta: Tensor
    gamma: Tensor
    #: The penalty of the line search's augmented Lagrangian.
    penalty: Tensor
    #: How exactly the model is solved; see `Model`.
    curved: Tensor
    mismatch: Tensor


def linearize(
    batch: Batch, point: Point, matrices: Matrices, weights: Weights, z: Tensor, xi: Tensor
) -> Model:
    (H, Jt, G), c = matrices, point.first.grad_f
    rho, eta, gamma, _, curved, mismatch = weights
    if G is not None:
        # With G = U'U, the cost -|U dw|^2 / 2 is the minimum of |y|^2 / 2 - y'U dw over a new y.
        U, ok = cholesky(G + torch.diag_embed(100 * batch.eps * diagonal(G).abs() + 1e-100))
        U = torch.where(ok[..., None], U, 0.0)
        count, m = max(len(Jt), len(U)), G.shape[-1]
        Jt = torch.cat([Jt.expand(count, -1, -1), -U.expand(count, -1, -1)], 1)
        H, rho = pad(H, (0, m, 0, m)), pad(rho, (0, m), value=1.0)
        c = torch.cat([c, times(point.w, U.mT)], -1)
    (v, w, first), primal, dual = point, batch.primal, batch.dual
    return Model(
        H, rho, c, primal, v, z, eta, Jt, first.grad_w, dual, w, xi, gamma, curved, mismatch
    )


def is_curved(batch: Batch, matrices: Matrices) -> Tensor:
    return (diagonal(matrices.H) > 0).all(-1, True) & (batch.primal.free and batch.dual.exact)


def search(
    batch: Batch,
    point: Point,
    matrices: Matrices,
    weights: Weights,
    answer: Answer,
    done: Tensor,
    skip: bool,
) -> tuple[Point, Tensor]:
    """The point reached and the length taken, which is 0 where no length will do.

    The model's answer minimises the model's augmented Lagrangian centred on the new multipliers,
    whatever the penalty. That promises a decrease, `gain`. A length is accepted if the curvature
    that the model left out, `loss`, does not use the decrease up. No value of p or q is needed.
    """
    (v, w, first), prox, step = point, batch.dual.prox, weights.penalty
    with torch.no_grad():
        dv, dw = answer.v - v, answer.w - w
        resistance = dw / weights.gamma
        if matrices.G is not None:
            resistance = resistance + times(dw, matrices.G)
        argument = torch.addcmul(answer.w, step, first.grad_w - resistance)
        miss = prox(argument, step) - answer.w
        gain = dot(torch.addcmul(times(dv, matrices.H), weights.rho, dv), dv)
        gain = gain + dot(dw, resistance) + 0.5 * dot(miss, miss / step)

        Jdv, value = times(dv, matrices.Jt), (first.f + first.g)
        slope = dot(first.grad_f, dv) + dot(first.grad_g, dw)
        allowed, noise = slope.add(gain, alpha=0.9), None

        failed = answer.steps == torch.inf
        best, t, done = point, torch.zeros_like(value), done | failed
        for length in LENGTHS[:-1]:
            trial = Point.at(batch, v.lerp(answer.v, length), w.lerp(answer.w, length))
            bend = (trial.first.phi - first.phi).sub_(Jdv, alpha=length)
            linear = torch.addcmul(argument, step, Jdv, value=length)
            price = prox(torch.addcmul(linear, step, bend, value=0.75), step)
            loss = (trial.first.f + trial.first.g) - value + dot(bend, price)
            good = loss <= length * allowed
            if not finished(good | done, skip):
                noise = _noise(batch, point, dv, dw) if noise is None else noise
                good = loss <= length * allowed + noise
            good = good & trial.first.is_finite() & ~done
            t, done = torch.where(good, length, t), done | good
            if length == 1 and finished(done & ~failed, skip):
                best = trial
                break
            best = choose(good, trial, best)
            if finished(done, skip):
                break
    if torch.is_grad_enabled():
        best = Point.at(batch, torch.lerp(v, answer.v, t), torch.lerp(w, answer.w, t))
    return best, t


def _noise(batch: Batch, point: Point, dv: Tensor, dw: Tensor) -> Tensor:
    """The rounding error of a loss. For a step too small to show any curvature, it is infinite."""
    v, w, first = point.v.abs(), point.w.abs(), point.first
    terms = first.f.abs() + first.g.abs() + dot(w, first.phi.abs()) + dot(v, first.grad_f.abs())
    small = largest(dv.abs()) <= batch.eps**0.5 * largest(v)
    small = small & (largest(dw.abs()) <= batch.eps**0.25 * largest(w))
    return torch.where(small, torch.inf, 20 * batch.eps * terms)
