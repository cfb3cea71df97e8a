"""The two predictors of GPD-CM: proximal subproblems, solved by Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...._batch._batch import Batch
from ...._batch._term import Term
from ...._linalg._loop import choose, finished, iterate
from ...._linalg._ops import dot, identity, largest, snap, times
from ._model import solve_model

#: The most Newton steps, with `early_exit` and without it. Each starts from the last predictor.
_STEPS = {True: 60, False: 4}
#: The step, over the weight, with which the first subgradient is found.
_PROBE = 1e-3
#: The share of the promised decrease that curvature may use up.
_SPENT = 0.8
#: The rounding error of a cost, in rounding errors of its value.
_NOISE = 20
#: After a whole step has failed, this length stops short of a boundary that it hit.
_NEARLY = 0.9
#: Any other length that fails shrinks by this factor,
_BACKTRACK = 0.3
#: down to this.
_SHORTEST = 1e-4
#: The size below which a point counts as zero.
_ZERO = 1e-3
#: What one sample's Newton step weighs, when finished samples may be dropped.
_ENTRIES = 600


class Subproblem(NamedTuple):
    """Minimise `cost(x) + term(x) + linear'x + weight |x - centre|^2 / 2`."""

    batch: Batch
    term: Term
    #: Of x and `held`: the value with the gradient, and the Hessian.
    cost: Callable[[Batch, Tensor, Tensor], tuple[Tensor, ...]]
    hessian: Callable[[Batch, Tensor, Tensor], Tensor]
    #: The other side's variable, which is held still.
    held: Tensor
    linear: Tensor
    centre: Tensor
    weight: Tensor


class _Iterate(NamedTuple):
    x: Tensor
    #: A subgradient of the term.
    z: Tensor
    #: Of the cost.
    value: Tensor
    gradient: Tensor
    #: The length to try next.
    length: Tensor


def primal_predictor(
    batch: Batch, w: Tensor, centre: Tensor, r: Tensor, linear: Tensor | None = None
) -> Subproblem:
    """The minimum over v of L(v, w) + r |v - centre|^2 / 2."""

    def cost(batch: Batch, v: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        first = batch.first_order(v, w)
        return first.value + dot(w, first.phi), first.grad_v

    def hessian(batch: Batch, v: Tensor, w: Tensor) -> Tensor:
        return batch.dense_matrices(v, w).H.transposed

    linear = torch.zeros_like(centre) if linear is None else linear
    return Subproblem(batch, batch.primal, cost, hessian, w, linear, centre, r)


def dual_predictor(batch: Batch, phi: Tensor, centre: Tensor, s: Tensor) -> Subproblem:
    """The maximum over w of <w, phi> - g(w) - s |w - centre|^2 / 2."""

    def cost(batch: Batch, w: Tensor, _: Tensor) -> tuple[Tensor, ...]:
        return tuple(batch.dual_cost(w))

    def hessian(batch: Batch, w: Tensor, _: Tensor) -> Tensor:
        return batch.dual_hessian(w)

    return Subproblem(batch, batch.dual, cost, hessian, phi, -phi, centre, s)


def minimize(problem: Subproblem, x: Tensor, done: Tensor, early_exit: bool) -> Tensor:
    """From `x`, which lies in the term's domain."""
    if not x.shape[1]:
        return x
    value, gradient = problem.cost(problem.batch, x, problem.held)
    z = -_gradient(problem, x, gradient)
    if not problem.term.free:  # The part of it that the term resists.
        step = (_PROBE / snap(problem.weight)).expand_as(x)
        argument = torch.addcmul(x, step, z)
        z = (argument - problem.term.prox(argument, step)) / step
    first, steps = _Iterate(x, z, value, gradient, torch.ones_like(value)), _STEPS[early_exit]
    return iterate(_newton, (problem, early_exit), first, done, steps, early_exit, _ENTRIES)[0].x


def _gradient(problem: Subproblem, x: Tensor, of_cost: Tensor) -> Tensor:
    return torch.addcmul(of_cost + problem.linear, problem.weight, x - problem.centre)


def _newton(context: tuple[Subproblem, bool], old: _Iterate) -> tuple[_Iterate, Tensor]:
    """One step, with one trial. Also returns the samples that may stop."""
    (problem, early_exit), (x, z, value, gradient, t) = context, old
    batch, held = problem.batch, problem.held
    Q = torch.addcmul(problem.hessian(batch, x, held), problem.weight.unsqueeze(-1), identity(x))
    with torch.no_grad():
        rough = Q.clone()  # The factors overwrite it.
    answer = solve_model(problem.term, Q, _gradient(problem, x, gradient), x, z, early_exit)
    with torch.no_grad():
        d, trial = answer.x - x, x.lerp(answer.x, t)
        there, move = (
            problem.cost(batch, trial, held),
            largest(d.abs()) / (largest(x.abs()) + _ZERO),
        )
        excess = there[0] - value - t * dot(gradient, d)
        allowed = _SPENT * t * dot(times(d, rough), d) + _NOISE * batch.eps * value.abs()
        good = (move <= batch.eps**0.5) | (excess <= allowed)
        good = good & (excess + there[1].sum(-1, True)).isfinite()
        length = (_BACKTRACK * t).masked_fill(t == 1, _NEARLY).masked_fill(good, 1)
        stop = (answer.exact & (move <= batch.eps**0.6)) | (length < _SHORTEST) | ~answer.ok
    if torch.is_grad_enabled():  # Only a point that is accepted is evaluated with a graph.
        x = x.lerp(answer.x, t).where(good, x)
        value, gradient = problem.cost(batch, x, held)
        return _Iterate(x, answer.z, value, gradient, length), stop
    new = trial, *there
    x, value, gradient = (
        new if finished(good, early_exit) else choose(good, new, (x, value, gradient))
    )
    return _Iterate(x, answer.z, value, gradient, length), stop
