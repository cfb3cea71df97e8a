"""The subproblem of every step that factorises: a quadratic saddle problem with both terms.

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

from ...._batch._term import Term
from ...._linalg._loop import choose, finished, iterate
from ...._linalg._matrices import Matrices, Side
from ...._linalg._ops import TINY, dot
from ...._linalg._slopes import Slope, apply

#: The most trials of a search inside the model, and the most under `inner_iterations`.
_SEARCH_STEPS, _LIMITED_SEARCH_STEPS = 10, 7
#: On a curved model, this many steps go without a search, as in a primal-dual active-set method.
_WHOLE_STEPS = 4
#: The square of the relative rounding error of a multiplier.
_ROUNDING = 1e-29
#: A search stops where the derivative lies between these multiples of its first value.
_JUST_SHORT, _JUST_PAST = 1e-3, -0.3
#: A search with no lower bound yet takes this share of its upper bound for one.
_WIDEST_BRACKET = 0.01


class Model(NamedTuple):
    """`x` may be longer than `v`; the entries past it are free."""

    matrices: Matrices
    rho: Tensor
    c: Tensor
    primal: Term
    v: Tensor
    z: Tensor
    #: The step of the envelope of p. The smaller, the closer the envelope is to p.
    eta: Tensor
    r: Tensor
    dual: Term
    w: Tensor
    #: A subgradient of q at w. The first step guesses that the piece of q it lies on still holds.
    xi: Tensor
    gamma: Tensor
    #: Whether x is held by curvature in every entry, and y only by bounds; None if in no sample.
    curved: Tensor | None
    #: A step is final if the multipliers miss their linear prediction by no more than this share of
    #: their move, both squared.
    mismatch: Tensor | float


class Progress(NamedTuple):
    """How far the solve of a model has come."""

    x: Tensor
    #: The factorisations made, or infinity if one failed.
    steps: Tensor
    #: Whether the last of them gave the answer.
    exact: Tensor


class Answer(NamedTuple):
    v: Tensor
    w: Tensor
    #: Subgradients of p at v and of q at w.
    z: Tensor
    xi: Tensor
    progress: Progress


class _Iterate(NamedTuple):
    x: Tensor
    #: The argument of the proximal map of q there: w + gamma (r + J x).
    argument: Tensor
    steps: Tensor
    exact: Tensor


class _Direction(NamedTuple):
    #: The end of a whole step, and whether to take it without a search.
    end: _Iterate
    whole: Tensor
    #: The gradient, and the multipliers that it was taken with.
    gradient: Tensor
    y: Tensor
    #: The step, and J times it.
    d: Tensor
    s: Tensor


class _Linear(NamedTuple):
    """The multiplier of one side at a proximal argument, and the slope of the map there."""

    argument: Tensor
    multiplier: Tensor
    slope: Slope


def solve_model(
    model: Model, done: Tensor, most: int, steps: int, skip: bool, resume: Progress | None = None
) -> Answer:
    """Take up to `steps` Newton steps, and no sample more than `most` in all.

    Where they do not suffice, v has improved and the multipliers are kept.
    """
    if resume is None:
        argument, none = torch.addcmul(model.w, model.gamma, model.r), torch.zeros_like(done)
        state = _Iterate(torch.zeros_like(model.c), argument, none.to(argument.dtype), none)
    else:
        argument = torch.addcmul(model.w, model.gamma, model.r + model.matrices.J.forward(resume.x))
        state, done = _Iterate(resume.x, argument, *resume[1:]), done | is_over(resume, most)

    def step(model: Model, state: _Iterate, done: Tensor, k: int) -> tuple[_Iterate, Tensor]:
        state = _newton(model, state, done, k if resume is None else None, skip)
        return state, state.exact | (state.steps >= most)

    steps = 1 if model.primal.free and model.dual.free else steps
    (x, argument, count, exact), _ = iterate(
        step, model, state, done, steps, skip, model.matrices.entries
    )
    w = model.dual.prox(argument, model.gamma)
    xi = (argument - w) / model.gamma
    if model.primal.free:
        v, z = model.v + _head(model, x), model.z
    else:
        argument = _primal_argument(model, x)
        v = model.primal.prox(argument, model.eta)
        z = torch.where(exact, (argument - v) / model.eta, model.z)
    return Answer(v, torch.where(exact, w, model.w), z, xi, Progress(x, count, exact))


def is_over(progress: Progress, most: int) -> Tensor:
    return progress.exact | (progress.steps >= most)


def _newton(model: Model, state: _Iterate, done: Tensor, k: int | None, skip: bool) -> _Iterate:
    """One step. `k` is the count of earlier ones, if that is the same for all samples."""
    step = _direction(model, state, done, None if k is None else k == 0)
    if (model.primal.free and model.dual.free) or finished(step.whole, skip):
        return step.end
    dual = _dual_side(model, state.argument)
    gradient = (
        step.gradient if k else step.gradient + model.matrices.J.backward(dual.multiplier - step.y)
    )
    primal = None if model.primal.free else _primal_side(model, _primal_argument(model, state.x))
    trials = _LIMITED_SEARCH_STEPS if k is None else _SEARCH_STEPS
    t = _search(
        model, dual, primal, gradient, step.d, step.s, step.whole, trials, skip
    ).masked_fill(step.whole, 1)
    argument = torch.addcmul(state.argument, model.gamma, t * step.s)
    return step.end._replace(x=torch.addcmul(state.x, t, step.d), argument=argument)


def _direction(model: Model, state: _Iterate, done: Tensor, first: bool | None) -> _Direction:
    """`first` says whether this is the first step, if that is the same for all samples."""
    (x, argument, count, _), J = state, model.matrices.J
    gradient = model.c
    if not first:
        gradient = torch.addcmul(gradient + model.matrices.H.forward(x), model.rho, x)
    if first is False:
        dual = _dual_side(model, argument)
        y = dual.multiplier
    else:
        guess, gap = torch.addcmul(model.w, model.gamma, model.xi), model.r - model.xi
        if first is None:
            guess, gap = choose(count == 0, (guess, gap), (argument, torch.zeros_like(gap)))
        dual = _dual_side(model, guess)
        y = dual.multiplier + apply(dual.slope, gap)
    gradient = gradient + J.backward(y)
    primal = None if model.primal.free else _primal_side(model, _primal_argument(model, x))
    if primal is not None:
        _head(model, gradient).add_(primal.multiplier)
    sides = primal and Side(primal.slope, model.eta), Side(dual.slope, model.gamma)
    d, s, ok = model.matrices.newton(model.rho, *sides, -gradient)

    count, reached = torch.where(ok, count + 1, torch.inf), torch.addcmul(argument, model.gamma, s)
    linear = model.primal.free and model.dual.free
    exact = ok if linear else _is_exact(model, dual, primal, y, d, s, reached) & ok
    whole = exact | done
    if model.curved is not None:
        whole = whole | (model.curved if first else model.curved & (count <= _WHOLE_STEPS))
    return _Direction(_Iterate(x + d, reached, count, exact), whole, gradient, y, d, s)


def _is_exact(
    model: Model,
    dual: _Linear,
    primal: _Linear | None,
    y: Tensor,
    d: Tensor,
    s: Tensor,
    reached: Tensor,
) -> Tensor:
    """Whether both proximal maps behave along the step as their slopes said."""

    def excess(actual: Tensor, predicted: Tensor, before: Tensor, rounding: Tensor) -> Tensor:
        miss = (actual - predicted).square() - model.mismatch * (actual - before).square()
        return miss.addcmul(rounding, rounding, value=-_ROUNDING)

    actual = model.dual.prox(reached, model.gamma)
    rounding = actual if model.dual.exact else reached
    total = (excess(actual, y + apply(dual.slope, s), model.w, rounding) / model.gamma).sum(
        -1, True
    )
    if primal is not None:
        dv = _head(model, d)
        moved = primal.argument + dv
        actual = (moved - model.primal.prox(moved, model.eta)) / model.eta
        predicted = primal.multiplier + _stiffness(model, primal, dv)
        total = total + dot(excess(actual, predicted, model.z, moved / model.eta), model.eta)
    return ~(total > 0)


def _search(
    model: Model,
    dual: _Linear,
    primal: _Linear | None,
    gradient: Tensor,
    d: Tensor,
    s: Tensor,
    done: Tensor,
    trials: int,
    skip: bool,
) -> Tensor:
    """The length of step `d`: Newton's method on the derivative along it, kept inside a bracket.

    It stops just past the minimum, not short of it, so that the kink which ended the step is part
    of the next Newton matrix.
    """
    initial = dot(gradient, d)
    curvature = dot(torch.addcmul(model.matrices.H.forward(d), model.rho, d), d)
    push, dv = model.gamma * s, _head(model, d)
    t = high = torch.ones_like(initial)
    low, descends = torch.zeros_like(initial), initial < 0
    lower, upper, done = _JUST_SHORT * initial, _JUST_PAST * initial, done | ~descends
    for k in range(trials):
        side = _dual_side(model, torch.addcmul(dual.argument, t, push))
        value = torch.addcmul(initial, t, curvature) + dot(s, side.multiplier - dual.multiplier)
        slope = curvature + dot(s, apply(side.slope, s))
        if primal is not None:
            side = _primal_side(model, torch.addcmul(primal.argument, t, dv))
            value = value + dot(dv, side.multiplier - primal.multiplier)
            slope = slope + dot(dv, _stiffness(model, side, dv))
        short, back = value < lower, value / slope.clamp(min=TINY)
        close = value <= upper
        done = done | (close & ~short if k else close)
        if finished(done, skip):
            break
        low, high = torch.where(short, t, low), torch.where(short, high, t)
        guess, middle = t - back, (high * low.maximum(_WIDEST_BRACKET * high)).sqrt()
        t = torch.where(done, t, torch.where((guess > low) & (guess < high), guess, middle))
    return torch.where(done | (low == 0), t, low) * descends


def _dual_side(model: Model, argument: Tensor) -> _Linear:
    return _Linear(argument, *model.dual.linearize(argument, model.gamma))


def _primal_side(model: Model, argument: Tensor) -> _Linear:
    point, slope = model.primal.linearize(argument, model.eta)
    return _Linear(argument, (argument - point) / model.eta, slope)


def _stiffness(model: Model, primal: _Linear, dv: Tensor) -> Tensor:
    """The Hessian of the envelope of p, times `dv`."""
    return (dv - apply(primal.slope, dv / model.eta)) / model.eta


def _head(model: Model, x: Tensor) -> Tensor:
    n = model.v.shape[1]
    return x if x.shape[1] == n else x.narrow(1, 0, n)


def _primal_argument(model: Model, x: Tensor) -> Tensor:
    return model.v + torch.addcmul(_head(model, x), model.eta, model.z)
