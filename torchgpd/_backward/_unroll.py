"""The derivative of the steps themselves: run them again with autograd watching."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._engines._base import has_failed
from .._engines._plan import Plan
from .._torch import in_vmap


def unroll(
    plan: Plan, solved: Sequence[Tensor], v0: Tensor, w0: Tensor, tensors: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """Differentiable v and w. `solved`, from a run without a graph, tells which samples fail."""
    v, w, status = solved[:3]
    # Under vmap no flag can be read.
    options = replace(plan.options, early_exit=False) if in_vmap() else plan.options
    failed, plan = has_failed(status), replace(plan, options=options, history=False)
    (v0, w0), tensors = plan.without_failures(failed, [v0, w0], tensors)
    batch = plan.batch(tensors, len(v0), differentiable=True)
    outcome, _ = plan.engine.solve(plan, batch, v0, w0)
    return torch.where(failed, v, outcome.v), torch.where(failed, w, outcome.w)
