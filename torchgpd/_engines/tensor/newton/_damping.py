"""The proximal weights of the Newton step, relative to the problem's scales.

`rho` holds v. `delta` holds the multipliers: w, and the subgradient of the primal term. Small
weights make the step Newton's. But its matrix has a condition number near 1 / (rho delta), and its
inner solve has more kinks to cross the smaller they are, so neither falls further than it must.
"""

from typing import NamedTuple

import torch
from torch import Tensor

#: What a weight is multiplied by after a step whose inner solve was easy, hard or in vain.
_EASY, _GENTLE, _HARD, _IN_VAIN = 0.03, 0.2, 0.5, 2.5
#: An inner solve of up to the first count of factorisations is easy; past the second it is hard.
_FEW, _MANY = 3, 6
#: A step of this length counts as whole. One under the second leaves `delta` as it was.
WHOLE, _SHORT = 0.9, 0.5
#: The most by which one short step raises `rho`.
_STEEPEST_RISE = 100
#: The ranges of the two weights at the start, and at any time.
_FIRST_RHO, _RHO = (1e-7, 1e-2), (1e-14, 1e6)
_FIRST_DELTA, _DELTA = (1e-8, 0.1), (1e-14, 1.0)
#: A start with this error is nearly right. An easy problem is damped as if it had the second.
_NEARLY_RIGHT, _AS_IF = 1e-4, 1e-7
#: A step is slow if it leaves this share of the error. A cause of that share of it is to blame.
_SLOW = 0.1
#: One that leaves this share has stalled.
STALLED = 0.5
#: Unless it is what slows the steps, `rho` stays above this share of `delta`.
_RHO_PER_DELTA = 0.01
#: An error within this many rounding errors is noise.
_NOISE = 10
#: A map that subtracts is first taken to have this many rounding errors. For its sake `delta` rises
#: to the second number at the most.
_MARGIN, _COARSEST = 100, 1e-2


class Damping(NamedTuple):
    rho: Tensor
    delta: Tensor
    #: Set once an inner solve runs out of steps: search every step, and lower weights gently.
    wary: Tensor
    #: The rounding error of a proximal map that subtracts, which 1 / delta magnifies; else None.
    noise: Tensor | None


class Report(NamedTuple):
    """How a step went."""

    #: The length that it took; 0 if none would do.
    length: Tensor
    #: Whether its inner solve succeeded, and the factorisations that it made.
    solved: Tensor
    steps: Tensor
    #: The backward error before it.
    error: Tensor
    #: The part of the error after it that `delta` is to blame for; zero if it was not whole.
    leftover: Tensor


def first_damping(error: Tensor, easy: Tensor | None, noise: float | None) -> Damping:
    """An `easy` problem needs little damping, and so does a start that is nearly right."""
    wary = error < _NEARLY_RIGHT  # So close to the answer, a wild guess can only lose.
    error = error if easy is None else torch.where(easy, error.clamp(max=_AS_IF), error)
    guess = None if noise is None else torch.full_like(error, _MARGIN * noise)
    return Damping(error.clamp(*_FIRST_RHO), error.clamp(*_FIRST_DELTA), wary, guess)


def next_damping(
    last: Damping, report: Report, error: Tensor, eps: float, late: Tensor | bool
) -> Damping:
    """The weights after a step that has left `error`.

    Rows that contradict each other starve the steps too, and a finer `delta` then only blows up
    their multipliers. So it waits for the `late` steps, whose check looks for such rows.
    """
    wary = last.wary | ~report.solved
    fall = torch.where(wary, _GENTLE, torch.full_like(error, _EASY))
    rounding = error < _NOISE * eps
    slow = (error > _SLOW * report.error) & ~rounding
    starved = slow & is_starved(report, error)
    delta = _next_delta(last, report, fall, error, slow, starved & late, eps)
    rho = _proposed_rho(last, report, fall)
    floor = torch.where(slow & ~starved, _RHO[0], (_RHO_PER_DELTA * delta).minimum(rho / _EASY))
    rho, noise = rho.maximum(floor).clamp(max(_RHO[0], eps), _RHO[1]), last.noise
    if noise is not None:  # A small error that a whole step has left is that noise.
        starved = starved & (error <= report.error)  # Too firm a hold cannot raise the error.
        noisy = (error > STALLED * report.error) & (error < _NEARLY_RIGHT) & ~starved
        noisy = noisy & (report.length >= WHOLE) & report.solved
        noise = torch.where(noisy, noise / _SLOW, noise)
        noise = torch.where(starved & late, (_SLOW * noise).clamp(min=_SLOW * eps), noise)
    return Damping(rho, delta, wary, noise)


def coarse_delta(damping: Damping, error: Tensor) -> Tensor:
    """The `delta` for a map that subtracts, which keeps its noise under the error."""
    assert damping.noise is not None
    return (damping.noise / error).clamp(max=_COARSEST).maximum(damping.delta)


def has_tried_coarser(damping: Damping, error: Tensor) -> Tensor | bool:
    """Whether the noise of a map that subtracts has been ruled out as the cause of the error."""
    return damping.noise is None or damping.noise >= _COARSEST * error


def is_starved(report: Report, error: Tensor) -> Tensor:
    """Whether the hold on the multipliers is what keeps the error up."""
    return report.leftover > _SLOW * error


def _proposed_rho(last: Damping, report: Report, fall: Tensor) -> Tensor:
    """It falls after a whole step, and rises until a step half as long would have been whole."""
    raised = (_IN_VAIN * last.rho).maximum(_SLOW * last.delta)
    trusted = torch.where(report.solved, fall * last.rho, raised)
    shortened = last.rho * (_SHORT / report.length).clamp(max=_STEEPEST_RISE)
    return torch.where(report.length >= WHOLE, trusted, shortened)


def _next_delta(
    last: Damping,
    report: Report,
    fall: Tensor,
    error: Tensor,
    slow: Tensor,
    starved: Tensor,
    eps: float,
) -> Tensor:
    """It falls with the error. It leaves its first range only while it starves the steps."""
    factor = torch.where(report.steps <= _FEW, fall, _GENTLE).masked_fill(
        report.steps > _MANY, _HARD
    )
    factor = torch.where(report.solved, factor.masked_fill(report.length < _SHORT, 1.0), _IN_VAIN)
    overdone = slow & (report.leftover > 0) & (last.delta < _FIRST_DELTA[0])
    enough = (_SLOW * error).clamp(*_FIRST_DELTA)
    enough = enough.minimum(torch.where(overdone, last.delta / _SLOW, last.delta))
    floor = enough.masked_fill(starved, max(_DELTA[0], eps))
    return (last.delta * factor).maximum(floor).clamp(max=_DELTA[1])
