"""The two predictors of GPD-CM: proximal subproblems in a metric, solved by Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch
from .._batch._term import Term
from .._linalg._ops import diagonal, dot, largest, snap, times
from .._loop import finished, iterate
from ._model import Model, solve_model

#: The lengths that a line search tries. The second stops short of a boundary that the first hit.
LENGTHS = (1.0, 0.9, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6)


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
        first = batch.first_order(v, w)
        return first.f + dot(w, first.phi), first.grad_v

    def hessian(batch: Batch, v: Tensor, w: Tensor) -> Tensor:
        return batch.matrices(v, w).H

    return Subproblem(batch, batch.primal, cost, hessian, w, torch.zeros_like(centre), centre, R)


def dual_subproblem(batch: Batch, phi: Tensor, centre: Tensor, S: Tensor) -> Subproblem:
    """The maximum over w of <w, phi> - g(w) - |w - centre|_S^2 / 2."""

    def cost(batch: Batch, w: Tensor, _: Tensor) -> tuple[Tensor, ...]:
        return batch.dual_cost(w)

    def hessian(batch: Batch, w: Tensor, _: Tensor) -> Tensor:
        return batch.dual_hessian(w)

    return Subproblem(batch, batch.dual, cost, hessian, phi, -phi, centre, S)


def minimize(problem: Subproblem, x: Tensor, done: Tensor, steps: int, skip: bool) -> Tensor:
    """Take up to `steps` line-searched Newton steps from `x`, which lies in the term's domain."""
    if not x.shape[1]:
        return x
    value, gradient = problem.cost(problem.batch, x, problem.held)
    z = -(gradient + problem.linear + times(x - problem.centre, problem.metric))
    z = z if problem.term.free else _subgradient(problem, x, z)
    state: tuple[Tensor, ...] = (x, z, value, gradient)
    return iterate(_newton, (problem, skip), state, done, steps, skip, worth=32)[0][0]


def _subgradient(problem: Subproblem, x: Tensor, force: Tensor) -> Tensor:
    """The part of `force` that the term resists."""
    step = 1e-3 / snap(problem.term.pool(diagonal(problem.metric)))
    argument = torch.addcmul(x, step, force)
    return (argument - problem.term.prox(argument, step)) / step


def _newton(
    context: tuple[Subproblem, bool], state: tuple[Tensor, ...], done: Tensor, _: int
) -> tuple[tuple[Tensor, ...], Tensor]:
    (problem, skip), (x, z, value, gradient) = context, state
    batch, term = problem.batch, problem.term
    H = problem.hessian(batch, x, problem.held) + problem.metric
    c = gradient + problem.linear + times(x - problem.centre, problem.metric)
    eta = (1e-6 if term.exact else 1e-4) / snap(term.pool(diagonal(H).abs()))
    none, no_rows = x[:, :0], Term((), batch.data, x)
    mismatch = torch.full_like(value, 1e-6)
    dual = (H[..., :0], none, no_rows, none, none, none)
    model = Model(H, torch.zeros_like(x), c, term, x, z, eta, *dual, done & False, mismatch)
    answer = solve_model(model, done, 4, skip)

    with torch.no_grad():
        d, size = answer.v - x, largest(x.abs()) + 1e-3
        energy, slope = dot(times(d, H), d), dot(gradient, d)
        small = largest(d.abs()) <= batch.eps**0.5 * size
        t, found = torch.zeros_like(value), done
        for length in LENGTHS:
            trial = problem.cost(batch, torch.lerp(x, answer.v, length), problem.held)
            excess = trial[0] - value - length * slope
            good = small | (excess <= 0.8 * length * energy + 20 * batch.eps * value.abs())
            good = good & ~found & (excess + trial[1].sum(-1, True)).isfinite()
            t, found = torch.where(good, length, t), found | good
            if finished(found, skip):
                break
        settled = answer.solved & (largest(d.abs()) <= batch.eps**0.6 * size)
    x = torch.lerp(x, answer.v, t)
    if torch.is_grad_enabled() or not finished(done | (t == length), skip):
        trial = problem.cost(batch, x, problem.held)
    return (x, answer.z, trial[0], trial[1]), settled | (t == 0) | answer.steps.isinf()
