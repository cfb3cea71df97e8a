"""Solve for the point that violates the rows least, whose multipliers may prove infeasibility.

Multipliers that merely grow often point near such a ray, but with a v too rough to prove it.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch
from .._certificate._divergence import is_infeasible
from .._form._variants import least_violation
from .._linalg._ops import largest
from .._settings import PROXIMAL_ROUNDS, STALLED
from ._plan import Findings, Plan


class LeastViolation(NamedTuple):
    #: The problem that was solved, and its answer.
    batch: Batch
    v: Tensor
    w: Tensor
    #: Whether w is a ray of the user's problem.
    proven: Tensor


def least_violating(plan: Plan, batch: Batch, v0: Tensor) -> LeastViolation:
    """By the proximal point method, whose pull on v fades as the centre nears the answer.

    Where the rows can hold, w fades with it. Elsewhere it settles on a ray.
    """
    options = replace(plan.options, tol=None, early_exit=True, on_failure="ignore")
    aside = replace(plan, options=options, history=False, findings=Findings())
    v, w = v0, v0.new_zeros(len(v0), batch.structure.m)
    done = torch.zeros_like(w[:, :1], dtype=torch.bool)
    for _ in range(PROXIMAL_ROUNDS):
        tensors, batched = [*batch.data.tensors, v], [*batch.data.batched, True]
        form = least_violation(batch.structure.form, batch.structure.m, tensors, batched)
        soft = Batch.of(replace(batch.structure, form=form), tensors, batched, len(v))
        found, _ = plan.engine.solve(aside, soft, v, w)
        fades = ~(largest(found.w.abs()) > STALLED * largest(w.abs()))
        v, w = torch.where(done, v, found.v), torch.where(done, w, found.w)
        proven = is_infeasible(batch, v, w)
        if (done := done | proven | fades).all():
            break
    return LeastViolation(soft, v, w, proven)
