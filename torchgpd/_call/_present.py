"""Turn the outputs of a solve into the `Solution` that the user sees."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._convex import ConvexProblem
from .._engines._plan import Plan
from .._form._declared import Declared
from .._problem import SaddleProblem
from .._solution import History, Solution


def variables_of(
    problem: SaddleProblem,
    declared: Declared,
    v: Tensor,
    shape: tuple[int, ...],
    dtype: torch.dtype,
) -> Any:
    """What `forward` returns, from the solver's v."""
    v = declared.v(v).to(dtype, copy=True)
    v = v if len(shape) == 1 else v.reshape(*shape, declared.n)
    return unpacked(problem, v)


def unpacked(problem: SaddleProblem, v: Tensor) -> Any:
    if not isinstance(problem, ConvexProblem):
        return v
    first, *rest = problem._unpack(v).values()
    return (first, *rest) if rest else first


def present(
    problem: SaddleProblem,
    plan: Plan,
    outputs: Sequence[Tensor],
    dtype: torch.dtype,
    shifts: Tensor | None,
) -> Solution:
    """`outputs` are v, w, status, residual, iterations and any history, each with one flat batch.

    `shifts` are those of the solver's rows, if any sample may have been relaxed.
    """
    whole_v, whole_w, status, residual, iterations, *records = outputs
    declared, shape = plan.structure.declared, plan.shape
    wide = torch.promote_types(dtype, torch.float32)

    def batched(x: Tensor) -> Tensor:
        return x if len(shape) == 1 else x.reshape(*shape, *x.shape[1:])

    def vectors(x: Tensor, dtype: torch.dtype = dtype) -> Tensor:
        return batched(x.to(dtype, copy=True))

    def steps(x: Tensor, dtype: torch.dtype = dtype) -> Tensor:
        return vectors(x, dtype).movedim(-2, 0)

    history = None
    if records:
        taken = torch.arange(1, records[0].shape[1] + 1, device=whole_v.device)
        live = ((taken <= iterations) | (taken == 1))[..., None]
        vs, ws, residuals = declared.v(records[0]), declared.w(records[1]), records[2]
        mean_v, mean_w = (steps((x * live).cumsum(1) / live.cumsum(1)) for x in (vs, ws))
        history = History(steps(vs), steps(ws), steps(residuals, wide)[..., 0], mean_v, mean_w)
    v, w = vectors(declared.v(whole_v)), vectors(declared.w(whole_w))
    status, residual, iterations = (x.view(shape) for x in (status, residual.to(wide), iterations))

    variables = multipliers = whole = None
    if isinstance(problem, ConvexProblem):
        variables, multipliers = problem._unpack(v), declared.by_name(w)
    if (whole_v.shape[1], whole_w.shape[1]) != (v.shape[-1], w.shape[-1]):
        whole = batched(whole_v.detach()), batched(whole_w.detach())
    violation = torch.zeros_like(w) if shifts is None else vectors(declared.w(shifts))
    return Solution(
        v,
        w,
        status,
        residual,
        iterations,
        history,
        variables,
        multipliers,
        violation,
        plan.method,
        whole,
        plan.engine.NAME,
    )
