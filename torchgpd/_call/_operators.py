"""The solve and its backward pass as operators, which a compiled graph calls as they are."""

import itertools
import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._backward._implicit import Solve, backward_pass, joined_cotangents
from .._engines._base import has_failed
from .._engines._plan import Findings, Plan
from .._torch import UNCAPTURED, as_top_level

#: The plans of traced calls, by the numbers that the graphs hold. One lives as long as its layer,
#: or as a result that may yet be differentiated.
_plans = weakref.WeakValueDictionary[int, Plan]()
_of_layer = weakref.WeakKeyDictionary[Any, list[Plan]]()
_numbers = itertools.count()
# torch 2.6 cannot infer these from the annotations.
_SOLVE = "(SymInt handle, SymInt[] shape, Tensor v0, Tensor w0, Tensor[] tensors) -> Tensor[]"
_PULL_BACK = (
    "(SymInt handle, SymInt[] shape, SymInt[] wanted, Tensor b, Tensor[] solved, Tensor[] tensors)"
    " -> Tensor[]"
)


def solve_in_graph(plan: Plan, v0: Tensor, w0: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    handle = next(_numbers)
    _plans[handle] = kept = replace(plan, structure=replace(plan.structure, traced=False), shape=())
    _of_layer.setdefault(plan.owner(), []).append(kept)
    return _solve(handle, list(plan.shape), v0.detach(), w0.detach(), list(tensors))


def _resume(handle: int, shape: Sequence[int]) -> Plan:
    return replace(_plans[handle], shape=tuple(shape), findings=Findings())


@torch.library.custom_op("torchgpd::solve", mutates_args=(), schema=_SOLVE, **UNCAPTURED)
def _solve(
    handle: int, shape: list[int], v0: Tensor, w0: Tensor, tensors: list[Tensor]
) -> list[Tensor]:
    with as_top_level():
        outputs = list(Solve.forward(_resume(handle, shape), v0, w0, *tensors))
    # The backward pass saves the status, so the plan is held for as long as that has memory.
    weakref.finalize(outputs[2].untyped_storage(), id, _plans[handle])
    return outputs


@_solve.register_fake
def _(handle: int, shape: list[int], v0: Tensor, w0: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    def column(dtype: torch.dtype) -> Tensor:
        return v0.new_empty(v0.shape[0], 1, dtype=dtype)

    columns = column(torch.long), column(v0.dtype), column(torch.long)
    return [v0.new_empty(v0.shape), w0.new_empty(w0.shape), *columns]


@torch.library.custom_op("torchgpd::pull_back", mutates_args=(), schema=_PULL_BACK, **UNCAPTURED)
def _pull_back(
    handle: int,
    shape: list[int],
    wanted: list[int],
    b: Tensor,
    solved: list[Tensor],
    tensors: list[Tensor],
) -> list[Tensor]:
    plan = _resume(handle, shape)
    plan.findings.clean = plan.options.early_exit and not bool(has_failed(solved[2]).any())
    with as_top_level():
        gradients = backward_pass(plan, wanted, b, solved, tensors)
        return [x.clone(memory_format=torch.contiguous_format) for x in gradients]


@_pull_back.register_fake
def _(
    handle: int,
    shape: list[int],
    wanted: list[int],
    b: Tensor,
    solved: list[Tensor],
    tensors: list[Tensor],
) -> list[Tensor]:
    return [tensors[i].new_empty(tensors[i].shape) for i in wanted]


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.handle, ctx.shape, _, _, tensors = inputs
    ctx.wanted = [i for i, x in enumerate(tensors) if x.requires_grad]
    ctx.save_for_backward(*output[:4], *tensors)
    ctx.mark_non_differentiable(*output[2:])


def _backward(ctx: Any, cotangents: list[Tensor | None]) -> tuple[Any, ...]:
    saved = list(ctx.saved_tensors)
    solved, tensors = saved[:4], saved[4:]
    b = joined_cotangents(cotangents, solved)
    gradients = dict(
        zip(ctx.wanted, _pull_back(ctx.handle, ctx.shape, ctx.wanted, b, solved, tensors))
    )
    return (
        None,
        None if ctx.shape else [],
        None,
        None,
        [gradients.get(i) for i in range(len(tensors))],
    )


_solve.register_autograd(_backward, setup_context=_setup_context)
