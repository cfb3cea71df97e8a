"""The two predictors of GPD-CM: proximal subproblems in a metric, solved by Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...._batch._batch import Batch
from ...._batch._term import Term
from ...._linalg._dense import Dense, DenseMatrices
from ...._linalg._loop import finished, iterate
from ...._linalg._ops import diagonal, dot, largest, snap, times
from ..newton._model import Model, solve_model
from ..newton._newton import LENGTHS, NOISE

#: The steps of the envelope of a term that loses no digits, and of one that does, over the
#: curvature.
_EXACT_ETA, _INEXACT_ETA = 1e-6, 1e-4
#: The step with which the first subgradient is found, likewise.
_PROBE = 1e-3
_MODEL_STEPS, _MISMATCH = 4, 1e-6
#: The share of the promised decrease that curvature may use up.
_SPENT = 0.8
#: The size below which a point counts as zero.
_ZERO = 1e-3
#: What one sample's Newton step weighs, when finished samples may be dropped.
_ENTRIES = 600


class Subproblem(NamedTuple):
    """Minimise `cost(x) + term(x) + linear'x + |x - centre|^2 / 2`, the norm being `metric`'s."""

    batch: Batch
    term: Term
    cost: Callable[[Batch, Tensor, Tensor], tuple[Tensor, ...]]
    hessian: Callable[[Batch, Tensor, Tensor], Tensor]
    #: The other side's variable, which is held still.
    held: Tensor
    linear: Tensor
    centre: Tensor
    metric: Tensor


def primal_subproblem(batch: Batch, w: Tensor, centre: Tensor, R: Tensor) -> Subproblem:
    """The minimum over v of L(v, w) + |v - centre|_R^2 / 2."""

    def cost(batch: Batch, v: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        f, _, phi = batch.values(v, w)
        return f + dot(w, phi), batch.first_order(v, w).grad_v

    def hessian(batch: Batch, v: Tensor, w: Tensor) -> Tensor:
        return batch.dense_matrices(v, w).H.transposed

    return Subproblem(batch, batch.primal, cost, hessian, w, torch.zeros_like(centre), centre, R)


def dual_subproblem(batch: Batch, phi: Tensor, centre: Tensor, S: Tensor) -> Subproblem:
    """The maximum over w of <w, phi> - g(w) - |w - centre|_S^2 / 2."""

    def cost(batch: Batch, w: Tensor, _: Tensor) -> tuple[Tensor, ...]:
        return tuple(batch.dual_cost(w))

    def hessian(batch: Batch, w: Tensor, _: Tensor) -> Tensor:
        return batch.dual_hessian(w)

    return Subproblem(batch, batch.dual, cost, hessian, phi, -phi, centre, S)


def minimize(
    problem: Subproblem, x: Tensor, done: Tensor, steps: int, limit: int | None, skip: bool
) -> Tensor:
    """Take up to `steps` line-searched Newton steps from `x`, which lies in the term's domain.

    Under a `limit`, it makes that many factorisations at the most.
    """
    if not x.shape[1]:
        return x
    value, gradient = problem.cost(problem.batch, x, problem.held)
    z = -(gradient + problem.linear + times(x - problem.centre, problem.metric))
    z = z if problem.term.free else _subgradient(problem, x, z)
    state: tuple[Tensor, ...] = (x, z, value, gradient)
    context = problem, limit is not None, skip
    return iterate(_newton, context, state, done, min(steps, limit or steps), skip, _ENTRIES)[0][0]


def _subgradient(problem: Subproblem, x: Tensor, force: Tensor) -> Tensor:
    """The part of `force` that the term resists."""
    step = _PROBE / snap(problem.term.pool(diagonal(problem.metric)))
    argument = torch.addcmul(x, step, force)
    return (argument - problem.term.prox(argument, step)) / step


def _newton(
    context: tuple[Subproblem, bool, bool], state: tuple[Tensor, ...], done: Tensor, _: int
) -> tuple[tuple[Tensor, ...], Tensor]:
    (problem, limited, skip), (x, z, value, gradient) = context, state
    batch, term = problem.batch, problem.term
    H = problem.hessian(batch, x, problem.held) + problem.metric
    c = gradient + problem.linear + times(x - problem.centre, problem.metric)
    curvature, none = diagonal(H).abs(), x[:, :0]
    eta = (_EXACT_ETA if term.exact else _INEXACT_ETA) / snap(term.pool(curvature))
    matrices = DenseMatrices(Dense(H), Dense(H[..., :0]), None, curvature, none, curvature)
    dual = (none, Term((), batch.data), none, none, none)
    model = Model(matrices, torch.zeros_like(x), c, term, x, z, eta, *dual, None, _MISMATCH)
    answer = solve_model(model, done, _MODEL_STEPS, 1 if limited else _MODEL_STEPS, skip)

    with torch.no_grad():
        d, size = answer.v - x, largest(x.abs()) + _ZERO
        energy, slope = dot(times(d, H), d), dot(gradient, d)
        small = largest(d.abs()) <= batch.eps**0.5 * size
        t, found = torch.zeros_like(value), done
        for length in LENGTHS:
            trial = problem.cost(batch, torch.lerp(x, answer.v, length), problem.held)
            excess = trial[0] - value - length * slope
            good = small | (excess <= _SPENT * length * energy + NOISE * batch.eps * value.abs())
            good = good & ~found & (excess + trial[1].sum(-1, True)).isfinite()
            t, found = torch.where(good, length, t), found | good
            if finished(found, skip):
                break
        settled = answer.progress.exact & (largest(d.abs()) <= batch.eps**0.6 * size)
    x = torch.lerp(x, answer.v, t)
    if torch.is_grad_enabled() or not finished(done | (t == length), skip):
        trial = problem.cost(batch, x, problem.held)
    return (x, answer.z, trial[0], trial[1]), settled | (t == 0) | answer.progress.steps.isinf()
