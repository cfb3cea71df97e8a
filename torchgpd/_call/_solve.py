"""Run a bound call in the way that its options, and the caller's mode, ask for."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._backward._implicit import Solve
from .._backward._unroll import unroll
from .._batch._bind import Call
from .._engines._plan import Plan
from .._torch import apply_function, is_exporting, with_values
from ._export import exported_steps
from ._operators import solve_in_graph


def solve(plan: Plan, call: Call) -> Sequence[Tensor]:
    """v, w, status, residual, iterations and any history."""
    if call.v0.shape[0] == 0:
        return _empty(plan, call)
    if is_exporting():
        return exported_steps(plan, call.v0, call.w0, call.tensors)
    if plan.structure.traced and with_values(call.v0) is None:
        return solve_in_graph(plan, call.v0, call.w0, call.tensors)
    starts = [x.detach() if x.requires_grad else x for x in (call.v0, call.w0)]
    if plan.options.backward == "implicit" or not torch.is_grad_enabled():
        return apply_function(Solve, plan, *starts, *call.tensors)
    solved = Solve.apply(plan, *starts, *(x.detach() for x in call.tensors))
    v, w = unroll(plan, solved, call.v0, call.w0, call.tensors)
    zero = tie(call)
    return v + zero, w + zero, *solved[2:]


def tie(call: Call) -> Tensor | int:
    """A zero that depends on all the data, so that backward gives zeros where no step was taken."""
    return sum(x.flatten()[:0].sum() for x in call.tensors if x.is_floating_point())


def _empty(plan: Plan, call: Call) -> Sequence[Tensor]:
    zero = tie(call)
    v, w, residual = call.v0 + zero, call.w0 + zero, call.v0[:, :1].detach()
    history = [x.new_zeros(0, 0, x.shape[1]) for x in (v, w, residual) if plan.history]
    return v, w, residual.long(), residual, residual.long(), *history
