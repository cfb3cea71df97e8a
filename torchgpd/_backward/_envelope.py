"""The optimal value, differentiated by the envelope theorem.

At a saddle point the Lagrangian is stationary in the unknowns. So the value's derivative is the
Lagrangian's own in the data, and needs no linear solve. That derivative is itself a function of the
solution, through which derivatives of higher order pass.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._batch._batch import Batch
from .._engines._plan import Plan
from .._modes import backward_modes
from .._torch import vjp
from ._products import given, push_forward, put, scatter


def written_value(batch: Batch, v: Tensor, w: Tensor) -> Tensor:
    """A column: the value as the user wrote it. A problem on paper counts none of its rows."""
    form = batch.structure.form
    function = partial(form.extension.value, form.declared.entries is None)
    (value,) = batch.data.map("value", function, v, w)
    return value + _worth(batch, v, w, torch.zeros_like(v), torch.zeros_like(w))


class Envelope(torch.autograd.Function):
    """`(plan, v, w, *tensors)` to the value at that saddle point."""

    generate_vmap_rule = True

    @staticmethod
    def forward(plan: Plan, v: Tensor, w: Tensor, *tensors: Tensor) -> Tensor:
        return written_value(plan.batch(tensors, v.shape[0]), v, w)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.plan = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        v, w, *tensors = ctx.saved_tensors
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[3:]) if needed]
        with backward_modes(v.device):
            function = _lagrangian(ctx.plan, v, w, tensors, wanted)
            gradients = vjp(function, *(tensors[i] for i in wanted))[1](cotangent) if wanted else ()
        return None, None, None, *scatter(gradients, wanted, len(tensors))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        v, w, *tensors = ctx.saved_tensors
        wanted, moves = given(tangents[3:], tensors)
        with backward_modes(v.device):
            function = _lagrangian(ctx.plan, v, w, tensors, wanted)
            return push_forward(function, [tensors[i] for i in wanted], moves)


def _lagrangian(
    plan: Plan, v: Tensor, w: Tensor, tensors: Sequence[Tensor], wanted: Sequence[int]
) -> Callable[..., Tensor]:
    """As a function of the `wanted` tensors alone."""
    here, form = plan.batch(tensors, v.shape[0], differentiable=True), plan.structure.form
    if form.extension.added:  # Under a weight of zero, a kink's variable floats.
        v = v + (here.tightened(v) - v).detach()
    first = here.first_order(v, w)

    def lagrangian(*values: Tensor) -> Tensor:
        batch = plan.batch(put(values, wanted, tensors), v.shape[0], differentiable=True)
        (smooth,) = batch.data.map("lagrangian", form.smooth.lagrangian, v, w)
        return smooth + _worth(batch, v, w, first.grad_v, -first.grad_w)

    return lagrangian


def _worth(batch: Batch, v: Tensor, w: Tensor, on_v: Tensor, on_w: Tensor) -> Tensor:
    return batch.primal.worth(v, on_v) - batch.dual.worth(w, on_w)
