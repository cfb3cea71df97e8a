"""The proximal weights of the Newton step, relative to the problem's scales.

`rho` holds v. `delta` holds the multipliers: w, and the subgradient of the primal term. Small
weights make the step Newton's. But its matrix has a condition number near 1 / (rho delta), and its
inner solve has more kinks to cross the smaller they are, so neither falls further than it must.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch
from .._linalg._ops import snap
from ._model import Answer

#: The factor by which a weight falls after an easy step, and rises after a hard one.
_FALL, _RISE = 0.03, 2.5
#: `delta` falls below this only while it is what slows the steps.
_USUAL = 1e-6


class Damping(NamedTuple):
    #: The weights proposed for the next step.
    rho: Tensor
    delta: Tensor
    #: The `delta` of the last step, and the backward error before that step.
    last: Tensor
    error: Tensor
    #: The part of the present error that `last` is to blame for; zero after a shortened step.
    leftover: Tensor
    #: Set once an inner solve runs out of steps: search every step, and lower weights gently.
    wary: Tensor

    @staticmethod
    def start(error: Tensor, easy: Tensor) -> "Damping":
        """An `easy` problem needs little damping, and so does a start that is nearly right."""
        wary = error < 1e-4  # So close to the answer, a wild guess can only lose.
        error = torch.where(easy, error.clamp(max=1e-5), error)
        rho, delta = snap(error.clamp(1e-6, 1e-2)), snap(error.clamp(_USUAL, 0.1))
        return Damping(
            rho,
            delta,
            delta,
            torch.full_like(error, torch.inf),
            torch.zeros_like(error),
            wary,
        )

    def after(
        self, rho: Tensor, delta: Tensor, answer: Answer, t: Tensor, error: Tensor, leftover: Tensor
    ) -> "Damping":
        """Propose weights from how a step of length `t` went."""
        wary = self.wary | ~answer.solved
        fall = torch.where(wary, 0.2, _FALL)
        trusted = torch.where(answer.solved, fall * rho, (_RISE * rho).maximum(0.1 * delta))
        rho = torch.where(t >= 0.9, trusted, rho * (0.5 / t).clamp(max=100)).clamp(max=1e6)
        factor = torch.where(answer.steps <= 3, fall, torch.where(answer.steps <= 6, 0.2, 0.5))
        factor = torch.where(answer.solved, torch.where(t < 0.5, 1.0, factor), _RISE)
        return Damping(rho, (delta * factor).clamp(max=1), delta, error, leftover, wary)

    def weights(self, batch: Batch, error: Tensor) -> tuple[Tensor, Tensor]:
        """The proposed weights, held back where the new `error` shows that they need not fall."""
        rounding = error < 10 * batch.eps
        slow = (error > 0.1 * self.error) & ~rounding
        starved = slow & (self.leftover > 0.1 * error)
        overdone = slow & (self.leftover > 0) & (self.last < _USUAL)
        enough = (0.1 * error).clamp(_USUAL, 0.1).minimum(torch.where(overdone, 10, 1) * self.last)
        delta = self.delta.maximum(torch.where(starved, max(1e-14, batch.eps), enough))
        floor = torch.where(slow & ~starved, 1e-13, (0.01 * delta).minimum(self.rho / _FALL))
        # Below this, rounding errors in the gradient would move v along flat directions.
        steady = torch.where(rounding, 1e-5, 1e-14) if batch.is_double else 1e-6
        return self.rho.maximum(floor).clamp(min=steady), delta
