"""Keep the start clear of poles.

The scales of a problem are read at its start. Beside a pole, as at 1e-20 under a logarithm, the
curvature is so large that they would excuse any error.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._batch._batch import Batch
from .._batch._term import Term
from .._linalg._loop import choose, finished
from .._linalg._ops import largest
from .._settings import CLEARANCES, RELIEVED


def clear_of_poles(batch: Batch, v0: Tensor, w0: Tensor, early_exit: bool) -> tuple[Tensor, Tensor]:
    """No entry moves past its own best value, so a start that is right stays."""
    if not batch.structure.form.smooth.is_singular:
        return v0, w0
    has_g = batch.structure.has_g
    with torch.no_grad():
        v, w = batch.primal.project(v0), batch.dual.project(w0)
        if has_g:
            prices = _cleared(batch.dual, w, lambda w: -batch.first_order(v, w).grad_w, early_exit)
        else:  # A violated row gets a multiplier, so that its poles push too.
            prices = batch.dual.project(w + batch.first_order(v, w).grad_w)
        moved = _cleared(batch.primal, v, lambda v: batch.first_order(v, prices).grad_v, early_exit)
    return torch.where(moved == v, v0, moved), torch.where(prices == w, w0, prices) if has_g else w0


def _cleared(
    term: Term, x: Tensor, force_at: Callable[[Tensor], Tensor], early_exit: bool
) -> Tensor:
    force = force_at(x)
    for size in (largest(x.abs()), 1.0):
        for share in CLEARANCES:
            trial = term.project(x - share * size * force.sign())
            left = force_at(trial) / force
            if finished(~(eased := (left > 0) & (left < RELIEVED)), early_exit):
                break
            there = force_at(trial := term.project(torch.where(eased, trial, x)))
            better = eased.any(-1, True) & there.isfinite().all(-1, True)
            x, force = choose(better, (trial, there), (x, force))
    return x
