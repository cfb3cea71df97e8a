"""Turn the outputs of a solve into what the user sees."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backward._envelope import Envelope, written_value
from .._devices import copied
from .._engines._base import has_failed
from .._engines._plan import Plan
from .._modes import full_precision
from .._named import NamedProblem
from .._problem import SaddleProblem
from .._solution import History, Solution, Status
from ._relax import Relaxed


class Solved(NamedTuple):
    plan: Plan
    tensors: Sequence[Tensor]
    #: v, w, status, residual, iterations and any history, each with one flat batch.
    outputs: Sequence[Tensor]
    #: The dtype and the device for the user.
    dtype: torch.dtype
    device: torch.device
    #: None unless some sample may have been relaxed.
    relaxed: Relaxed | None


def flat_variables(solved: Solved) -> Tensor:
    return _shaped(solved, solved.plan.structure.declared.v(solved.outputs[0]))


def unpacked(problem: SaddleProblem, v: Tensor) -> Any:
    """What `forward` returns."""
    if not isinstance(problem, NamedProblem):
        return v
    first, *rest = problem._unpack(v).values()
    return (first, *rest) if rest else first


def present(problem: SaddleProblem, solved: Solved) -> Solution:
    with full_precision(solved.plan.structure.device):
        return _solution(problem, solved)


def _solution(problem: SaddleProblem, solved: Solved) -> Solution:
    plan, _, outputs, dtype, device, relaxed = solved
    whole_v, whole_w, status, residual, iterations, *records = outputs
    declared, shape = plan.structure.declared, plan.shape
    prices = _multipliers(solved, whole_v, whole_w)
    if relaxed is not None:
        prices = torch.where(status == Status.RELAXED, relaxed.multipliers, prices)
    own, prices = flat_variables(solved), _shaped(solved, prices)
    variables = multipliers = whole = None
    if isinstance(problem, NamedProblem):
        variables, multipliers = problem._unpack(own), declared.by_name(prices)
    v, w = declared.pair(own, prices)
    if (whole_v.shape[1], whole_w.shape[1]) != (v.shape[-1], w.shape[-1]):
        whole = _batched(shape, whole_v.detach()), _batched(shape, whole_w.detach())
    solution = Solution(
        v,
        w,
        status.to(device).view(shape),
        residual.to(torch.promote_types(dtype, torch.float32)).to(device).view(shape),
        iterations.to(device).view(shape),
        _history(solved) if records else None,
        variables,
        multipliers,
        torch.zeros_like(prices) if relaxed is None else _shaped(solved, relaxed.violation),
        plan.method,
        whole,
        plan.engine.NAME,
    )
    if plan.structure.signature is not None:
        # An optimiser may change the data in place before the value is read, and a user the status.
        outputs = whole_v, whole_w, status.clone()
        kept = solved._replace(tensors=[x.clone() for x in solved.tensors], outputs=outputs)
        solution._defer_value(partial(_value, kept, torch.is_grad_enabled()))
        if not plan.structure.form.reusable:  # It runs the user's code, which may change by then.
            solution.value  # noqa: B018
    return solution


def _batched(shape: tuple[int, ...], x: Tensor) -> Tensor:
    return x if len(shape) == 1 else x.reshape(shape + x.shape[1:])


def _shaped(solved: Solved, x: Tensor) -> Tensor:
    """A copy, which the user may change in place."""
    return _batched(solved.plan.shape, copied(x, solved.device, solved.dtype))


def _multipliers(solved: Solved, v: Tensor, w: Tensor) -> Tensor:
    """Those of comparisons that were read as bounds are the forces that the bounds hold."""
    plan, form = solved.plan, solved.plan.structure.form
    if form.bounds is None:
        return form.declared.w(w)
    if not v.shape[0]:
        return v[:, :1].expand(-1, form.declared.m)
    failed = has_failed(solved.outputs[2])
    (sound_v, sound_w), tensors = plan.without_failures(failed, [v, w], solved.tensors)
    batch = plan.batch(tensors, v.shape[0], differentiable=True)
    first = batch.first_order(sound_v, sound_w)
    forces = first.grad_v
    if form.declared.is_game and form.extension.kinks("lifted"):
        # Where one player gives a kink no weight, its variable floats, and would misprice that.
        forces = first.pull + batch.first_order(batch.tightened(sound_v), sound_w).grad_f
    (found,) = batch.data.map("multipliers", form.bounds.multipliers, sound_v, forces)
    return form.declared.w(w, torch.where(failed, 0.0, found))


def _history(solved: Solved) -> History:
    (vs, ws, residuals), declared = solved.outputs[5:], solved.plan.structure.declared
    taken = torch.arange(1, vs.shape[1] + 1, device=vs.device)
    live = ((taken <= solved.outputs[4]) | (taken == 1))[..., None]
    if any(declared.are_bounds) and vs.shape[1]:
        with torch.no_grad():
            prices = [_multipliers(solved, *pair) for pair in zip(vs.unbind(1), ws.unbind(1))]
        ws = torch.stack(prices, 1)
    else:
        ws = declared.w(ws)

    def steps(x: Tensor, dtype: torch.dtype = solved.dtype) -> Tensor:
        return _shaped(solved._replace(dtype=dtype), x).movedim(-2, 0)

    pair = declared.pair(declared.v(vs), ws)
    means = (steps((x * live).cumsum(1) / live.cumsum(1)) for x in pair)
    wide = torch.promote_types(solved.dtype, torch.float32)
    return History(steps(pair[0]), steps(pair[1]), steps(residuals, wide)[..., 0], *means)


def _value(solved: Solved, grad: bool) -> Tensor:
    plan, (v, w, status) = solved.plan, solved.outputs
    if not v.shape[0]:
        return _shaped(solved, v[:, 0])
    with full_precision(v.device), torch.set_grad_enabled(grad):
        (v, w), tensors = plan.without_failures(
            failed := has_failed(status), [v, w], solved.tensors
        )
        value = Envelope.apply(plan, v, w, *tensors)
        if solved.relaxed is not None:  # The shifts move with the data, so no envelope holds.
            plain = written_value(plan.batch(tensors, v.shape[0], differentiable=True), v, w)
            value = torch.where(status == Status.RELAXED, plain, value)
        return _shaped(solved, torch.where(failed, 0.0, value)[:, 0])
