"""The derivative of the steps themselves: run them again with autograd watching."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._engines._plan import Plan
from .._engines.tensor._run import has_failed, run
from .._torch import in_vmap


def unroll(
    plan: Plan, solved: Sequence[Tensor], v0: Tensor, w0: Tensor, tensors: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """Differentiable v and w. `solved`, from a run without a graph, tells which samples fail."""
    v, w, status = solved[:3]
    failed, options, method = has_failed(status), plan.options, plan.method
    if in_vmap():
        options = replace(options, early_exit=False)  # Under vmap no flag can be read.
        method = type(method)(options)
    (v0, w0), tensors = plan.without_failures(failed, [v0, w0], tensors)
    batch = plan.batch(tensors, len(v0), differentiable=True)
    outcome, _ = run(method, batch, v0, w0, options, history=False)
    return torch.where(failed, v, outcome.v), torch.where(failed, w, outcome.w)
