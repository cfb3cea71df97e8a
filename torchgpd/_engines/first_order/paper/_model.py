"""The quadratic model of a predictor: minimise `c'd + d'Q d / 2 + term(x + d)`.

The term is replaced by its Moreau envelope, centred on a subgradient `z`. That leaves a convex,
once differentiable function, which semismooth Newton steps with a line search descend, as in QPALM
(Hermans, Themelis and Patrinos, 2022). Only the proximal map and its slope are used.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._batch._term import Term
from ...._linalg._loop import finished
from ...._linalg._ops import TINY, cholesky, diagonal, dot, snap, solve, times
from ...._linalg._slopes import Slope, apply

#: The step of the envelope over the curvature: of a term that loses no digits,
_EXACT_STEP = 1e-6
#: and of one that does.
_INEXACT_STEP = 1e-4
#: The most Newton steps, and the most trials of each search, with `early_exit` and without it.
_STEPS = {True: 4, False: 1}
_TRIALS = {True: 10, False: 2}
#: A step is final if the subgradient misses its prediction by this share of its move, both squared.
_MISMATCH = 1e-6
#: The square of the relative rounding error of a subgradient.
_ROUNDING = 1e-29
#: A search stops where the derivative is at least this multiple of its first value,
_JUST_PAST = -0.3
#: and at most this.
_JUST_SHORT = 1e-3
#: A search with no lower bound yet takes this share of its upper bound for one.
_WIDEST_BRACKET = 0.01


class Answer(NamedTuple):
    x: Tensor
    #: A subgradient of the term there.
    z: Tensor
    #: Whether the model was solved, and whether its matrix was definite.
    exact: Tensor
    ok: Tensor


class _Envelope(NamedTuple):
    """Its gradient at a proximal argument, and the slope of the map there."""

    argument: Tensor
    gradient: Tensor
    slope: Slope
    step: Tensor

    @staticmethod
    def at(term: Term, argument: Tensor, step: Tensor) -> "_Envelope":
        point, slope = term.linearize(argument, step)
        return _Envelope(argument, (argument - point) / step, slope, step)

    def hessian(self, rows: Tensor) -> Tensor:
        """Its product with one vector, or with each row of a matrix."""
        inverse = self.step.reciprocal()
        return apply(inverse, rows - apply(self.slope, apply(inverse, rows)))


def solve_model(term: Term, Q: Tensor, c: Tensor, x: Tensor, z: Tensor, early_exit: bool) -> Answer:
    if term.free:
        factor, ok = cholesky(Q)
        return Answer(x - solve(factor, c).where(ok, 0.0), z, ok, ok)
    curvature = term.pool(diagonal(Q).abs().expand_as(x))
    eta = (_EXACT_STEP if term.exact else _INEXACT_STEP) / snap(curvature)
    here, d = _Envelope.at(term, torch.addcmul(x, eta, z), eta), torch.zeros_like(x)
    exact = torch.zeros_like(x[:, :1], dtype=torch.bool)
    for k in range(_STEPS[early_exit]):
        gradient = c + here.gradient + times(d, Q) if k else c + here.gradient
        factor, ok = cholesky(Q + here.hessian(torch.diag_embed(torch.ones_like(x))))
        move = -solve(factor, gradient).where(ok > exact, 0.0)
        there = _Envelope.at(term, here.argument + move, eta)
        with torch.no_grad():
            exact = exact | (ok & _is_exact(here, there, move, z))
        if not finished(exact, early_exit):
            move = move * _length(term, Q, here, there, gradient, move, exact, early_exit)
            there = _Envelope.at(term, here.argument + move, eta)
        here, d = there, d + move
        if finished(exact, early_exit):
            break
    return Answer(term.prox(here.argument, eta), here.gradient.where(exact, z), exact, ok)


def _is_exact(here: _Envelope, there: _Envelope, move: Tensor, z: Tensor) -> Tensor:
    """Whether the proximal map behaves along the step as its slope said."""
    miss = (there.gradient - here.gradient - here.hessian(move)).square()
    allowed = _MISMATCH * (there.gradient - z).square()
    return ~(
        dot(miss - allowed - _ROUNDING * (there.argument / there.step).square(), there.step) > 0
    )


def _length(
    term: Term,
    Q: Tensor,
    here: _Envelope,
    there: _Envelope,
    gradient: Tensor,
    move: Tensor,
    done: Tensor,
    early_exit: bool,
) -> Tensor:
    """Newton's method on the derivative along the move, kept inside a bracket.

    It stops just past the minimum, so that the kink which ended the step is in the next matrix.
    """
    initial, curvature = dot(gradient, move), dot(times(move, Q), move)
    t = high = torch.ones_like(initial)
    low, done = torch.zeros_like(initial), done | ~(initial < 0)
    for k in range(_TRIALS[early_exit]):
        there = _Envelope.at(term, torch.addcmul(here.argument, t, move), here.step) if k else there
        value = torch.addcmul(initial, t, curvature) + dot(move, there.gradient - here.gradient)
        short, close = value < _JUST_SHORT * initial, value <= _JUST_PAST * initial
        if finished(done := done | (close > short if k else close), early_exit):
            break
        low, high = t.where(short, low), high.where(short, t)
        guess = t - value / (curvature + dot(move, there.hessian(move))).clamp(min=TINY)
        middle = (high * low.maximum(_WIDEST_BRACKET * high)).sqrt()
        t = t.where(done, guess.where((guess > low) & (guess < high), middle))
    return t.where(done | (low == 0), low)
