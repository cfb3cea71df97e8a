"""The subproblem of every dense step: a quadratic saddle problem with both proximal terms.

    min over x, max over y of
        c'x + x'(H + rho)x / 2 + p(v + x) + y'(r + J x) - q(y) - |y - w|^2 / (2 gamma)

The maximum over `y` is one proximal map of `q`. The term `p` is replaced by its Moreau envelope,
centred on the multiplier `z`. That leaves a convex, once differentiable function of `x`, which
semismooth Newton steps with a line search descend, as in QPALM (Hermans, Themelis and Patrinos,
2022). Only the two proximal maps and their slopes are used.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._term import Term, apply
from .._linalg._ops import (
    TINY,
    cholesky,
    diagonal,
    dot,
    gram,
    identity,
    solve,
    times,
    weighted_gram,
)
from .._loop import finished, iterate
from ..prox._base import Slope

_SEARCH_STEPS = 10
#: On a curved model, this many steps go without a search, as in a primal-dual active-set method.
_WHOLE_STEPS = 4


class Model(NamedTuple):
    """`x` may be longer than `v`; the entries past it are free."""

    H: Tensor
    rho: Tensor
    c: Tensor
    primal: Term
    v: Tensor
    z: Tensor
    #: The step of the envelope of p. The smaller, the closer the envelope is to p.
    eta: Tensor
    Jt: Tensor
    r: Tensor
    dual: Term
    w: Tensor
    #: A subgradient of q at w. The first step guesses that the piece of q it lies on still holds.
    xi: Tensor
    gamma: Tensor
    #: Whether x is held by curvature in every entry, and y only by bounds.
    curved: Tensor
    #: A step is final if the multipliers miss their linear prediction by no more than this share of
    #: their move, both squared.
    mismatch: Tensor


class Answer(NamedTuple):
    v: Tensor
    w: Tensor
    #: Subgradients of p at v and of q at w.
    z: Tensor
    xi: Tensor
    #: The Newton steps that it took, or infinity if a factorisation failed.
    steps: Tensor
    solved: Tensor


class _Iterate(NamedTuple):
    x: Tensor
    #: The argument of the proximal map of q there: w + gamma (r + J x).
    argument: Tensor
    steps: Tensor


class _Side(NamedTuple):
    """The multiplier of one side, and its slope, at a proximal argument."""

    argument: Tensor
    multiplier: Tensor
    slope: Slope


def solve_model(model: Model, done: Tensor, steps: int, skip: bool) -> Answer:
    """Where `steps` Newton steps do not suffice, v has improved and the multipliers are kept."""
    argument = torch.addcmul(model.w, model.gamma, model.r)
    state = _Iterate(torch.zeros_like(model.c), argument, torch.zeros_like(model.mismatch))
    steps = 1 if model.primal.free and model.dual.free else steps
    worth = 1 + 20_000 // (model.Jt[0].numel() + model.H[0].numel())
    (x, argument, count), solved = iterate(_newton, (model, skip), state, done, steps, skip, worth)
    solved = solved & (count < torch.inf)
    w = model.dual.prox(argument, model.gamma)
    xi = (argument - w) / model.gamma
    if model.primal.free:
        v, z = model.v + _head(model, x), model.z
    else:
        argument = _primal_argument(model, x)
        v = model.primal.prox(argument, model.eta)
        z = torch.where(solved, (argument - v) / model.eta, model.z)
    return Answer(v, torch.where(solved, w, model.w), z, xi, count, solved)


def _newton(
    context: tuple[Model, bool], state: _Iterate, done: Tensor, k: int
) -> tuple[_Iterate, Tensor]:
    (model, skip), (x, argument, count) = context, state
    if k == 0:
        dual = _dual_side(model, torch.addcmul(model.w, model.gamma, model.xi))
        y = dual.multiplier + apply(dual.slope, model.r - model.xi)
        gradient = model.c
    else:
        dual = _dual_side(model, argument)
        y = dual.multiplier
        gradient = torch.addcmul(model.c + times(x, model.H), model.rho, x)
    gradient = gradient + times(y, model.Jt.mT)
    primal = None if model.primal.free else _primal_side(model, _primal_argument(model, x))
    if primal is not None:
        _head(model, gradient).add_(primal.multiplier)
    factor, ok = cholesky(_matrix(model, dual, primal))
    d = torch.where(ok, -solve(factor, gradient), 0.0)

    count = torch.where(ok, count + 1, torch.inf)
    s = times(d, model.Jt)
    reached = torch.addcmul(argument, model.gamma, s)
    if model.primal.free and model.dual.free:
        return _Iterate(x + d, reached, count), torch.ones_like(ok)

    # The step is exact if both proximal maps behave as their slopes said.
    actual, predicted = model.dual.prox(reached, model.gamma), y + apply(dual.slope, s)
    rounding = actual if model.dual.exact else reached
    excess = (_excess(model, actual, predicted, model.w, rounding) / model.gamma).sum(-1, True)
    if primal is not None:
        moved = primal.argument + _head(model, d)
        actual = (moved - model.primal.prox(moved, model.eta)) / model.eta
        predicted = primal.multiplier + apply(primal.slope, _head(model, d))
        excess = excess + dot(
            _excess(model, actual, predicted, model.z, moved / model.eta), model.eta
        )
    exact = ~(excess > 0)

    whole = exact | model.curved if k < _WHOLE_STEPS else exact
    if not finished(whole | done, skip):
        if k == 0:
            dual = _dual_side(model, argument)
            gradient = gradient + times(dual.multiplier - y, model.Jt.mT)
        t = _search(model, dual, primal, gradient, d, s, whole | done, skip)
        t = torch.where(whole, 1.0, t)
        d, reached = t * d, torch.addcmul(argument, model.gamma, t * s)
    return _Iterate(x + d, reached, count), exact | ~ok


def _matrix(model: Model, dual: _Side, primal: _Side | None) -> Tensor:
    Jt, slope, n = model.Jt, dual.slope, model.v.shape[1]
    matrix = weighted_gram(Jt, slope) if isinstance(slope, Tensor) else gram(apply(slope, Jt), Jt)
    matrix += model.H
    if primal is not None and isinstance(primal.slope, Tensor):
        diagonal(matrix)[:, :n] += primal.slope
    elif primal is not None:
        matrix[:, :n, :n] += apply(primal.slope, identity(model.v)[None])
    # The first factor outweighs the rounding errors of a semidefinite sum.
    diagonal(matrix).mul_(1 + 1e-15 * matrix.shape[1] ** 0.5).add_(model.rho)
    return matrix


def _excess(
    model: Model, actual: Tensor, predicted: Tensor, before: Tensor, rounding: Tensor
) -> Tensor:
    miss, move = actual - predicted, actual - before
    excess = miss.square().addcmul(move.square(), model.mismatch, value=-1)
    return excess.addcmul(rounding, rounding, value=-1e-29)


def _search(
    model: Model,
    dual: _Side,
    primal: _Side | None,
    gradient: Tensor,
    d: Tensor,
    s: Tensor,
    done: Tensor,
    skip: bool,
) -> Tensor:
    """The length of step `d`: Newton's method on the derivative along it, kept inside a bracket.

    It stops just past the minimum, not short of it, so that the kink which ended the step is part
    of the next Newton matrix.
    """
    initial = dot(gradient, d)
    curvature = dot(torch.addcmul(times(d, model.H), model.rho, d), d)
    push, dv = model.gamma * s, _head(model, d)
    t = high = torch.ones_like(initial)
    low, descends = torch.zeros_like(initial), initial < 0
    lower, upper, done = 1e-3 * initial, -0.3 * initial, done | ~descends
    for k in range(_SEARCH_STEPS):
        side = _dual_side(model, torch.addcmul(dual.argument, t, push))
        value = torch.addcmul(initial, t, curvature) + dot(s, side.multiplier - dual.multiplier)
        slope = curvature + dot(s, apply(side.slope, s))
        if primal is not None:
            side = _primal_side(model, torch.addcmul(primal.argument, t, dv))
            value = value + dot(dv, side.multiplier - primal.multiplier)
            slope = slope + dot(dv, apply(side.slope, dv))
        short, back = value < lower, value / slope.clamp(min=TINY)
        # A small derivative alone may be a plateau far past the minimum.
        close = (value <= upper) & (back <= 0.3 * t)
        done = done | (close & ~short if k else close)
        if finished(done, skip):
            break
        low, high = torch.where(short, t, low), torch.where(short, high, t)
        guess, middle = t - back, (high * low.maximum(0.01 * high)).sqrt()
        t = torch.where(done, t, torch.where((guess > low) & (guess < high), guess, middle))
    return torch.where(done | (low == 0), t, low) * descends


def _dual_side(model: Model, argument: Tensor) -> _Side:
    return _Side(argument, *model.dual.linearize(argument, model.gamma))


def _primal_side(model: Model, argument: Tensor) -> _Side:
    point, slope = model.primal.linearize(argument, model.eta)
    scale = 1 / model.eta
    multiplier = (argument - point) * scale
    if isinstance(slope, Tensor):
        return _Side(argument, multiplier, (1 - slope * scale) * scale)
    return _Side(
        argument, multiplier, lambda rows: apply(scale, rows - apply(slope, apply(scale, rows)))
    )


def _head(model: Model, x: Tensor) -> Tensor:
    n = model.v.shape[1]
    return x if x.shape[1] == n else x.narrow(1, 0, n)


def _primal_argument(model: Model, x: Tensor) -> Tensor:
    return model.v + torch.addcmul(_head(model, x), model.eta, model.z)
