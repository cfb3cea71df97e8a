"""Solve the nearest feasible problem of each sample that has no feasible point.

Adding `softness * |w|^2 / 2` to g lets the rows shift by `softness * w`, at a price. As the
softness falls, the shift tends to the one of least norm, and v to the solution for rows shifted by
it. Both do so linearly, so two soft solves extrapolate to the limit, and autograd follows both.
Shifting the rows outright would leave a curved row a single feasible point, and no multiplier.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._batch._bind import Call
from .._certificate._postsolve import irregular
from .._engines._base import Outcome
from .._engines._choice import choose as pick
from .._engines._choice import wishes
from .._engines._plan import Findings, Plan
from .._form._variants import softened
from .._linalg._loop import choose, finished
from .._linalg._ops import TINY, largest, snap
from .._report._failure import report
from .._report._observers import announce
from .._solution import Status
from .._torch import in_vmap, is_exporting
from ._solve import solve, tie

#: The first softness, relative to the problem's scales. Each later one is at least the second
#: number times the last, and there are up to the third number of those.
_FIRST, _FALL, _ROUNDS = 1e-3, 1e-4, 3
#: The softness is lowered until it moves the answer by this share, for a method that factorises
#: and for one that does not. The square of that is left as an error; its inverse costs digits.
_BIAS = {True: 3e-5, False: 1e-3}
#: It may miss that by this factor, and still go unchanged. Past the second, the sample is feasible.
_NEAR, _FAR = 4, 100
#: A row that is slack by more than this says nothing of the others' size.
_IDLE = 1e15
#: A shift under this share of the largest is none.
_NONE = 1e-6


class _Soft(NamedTuple):
    """A solution with soft rows."""

    softness: Tensor
    v: Tensor
    w: Tensor
    status: Tensor
    residual: Tensor


class Relaxed(NamedTuple):
    """The user's multipliers, for the samples that were relaxed, and the shift of each row."""

    multipliers: Tensor
    violation: Tensor


def relax(plan: Plan, call: Call, outputs: Sequence[Tensor]) -> tuple[Sequence[Tensor], Relaxed]:
    """`Solve`'s outputs with such samples replaced."""
    v, w, status, residual, iterations, *history = outputs
    early_exit, declared = plan.options.early_exit and not in_vmap(), plan.structure.declared
    settled = (status == Status.CONVERGED) | (status == Status.NON_FINITE)
    prices = shifts = v.new_zeros(v.shape[0], declared.m) + tie(call)
    if declared.m and not finished(settled, early_exit):
        everyone = torch.arange(v.shape[0], device=v.device)
        index = (~settled[:, 0]).nonzero()[:, 0] if early_exit else everyone
        soft, part = _with_rows(plan, call, index)
        found, (new_v, new_w, new_residual, new_shifts) = _nearest(soft, part, early_exit)
        found, rows = found & ~settled[index], soft.structure.declared

        def merged(old: Tensor, new: Tensor) -> Tensor:
            return old.index_copy(0, index, torch.where(found, new, old[index]))

        w = w if any(declared.are_bounds) else merged(w, new_w)
        v = merged(v, torch.cat([rows.v(new_v), v[index, declared.n :]], -1))
        prices, shifts = merged(prices, rows.w(new_w)), merged(shifts, rows.w(new_shifts))
        residual, status = merged(residual, new_residual), merged(status, found * Status.RELAXED)
    if not is_exporting():
        sizes = shifts.detach().norm(dim=-1, keepdim=True)
        _Report.apply(plan, status, residual.detach(), iterations, sizes)
    return (v, w, status, residual, iterations, *history), Relaxed(prices, shifts)


def _with_rows(plan: Plan, call: Call, index: Tensor) -> tuple[Plan, Call]:
    """Those samples, with any bounds as the rows that they were written as. Only rows can shift."""
    tensors = [
        x.index_select(0, index) if flag else x for x, flag in zip(call.tensors, call.batched)
    ]
    structure, v0, w0 = plan.structure, call.v0.detach()[index], call.w0.detach()[index]
    if any(structure.declared.are_bounds):
        structure = call.restructured(wishes(plan.options, structure.device)._replace(bounds=False))
        method, engine = pick(plan.options, structure)
        plan = replace(plan, structure=structure, method=method, engine=engine)
        v0 = pad(v0[:, : structure.declared.n], (0, structure.n - structure.declared.n))
        w0 = v0.new_zeros(v0.shape[0], structure.m)
    return plan, replace(call, structure=structure, tensors=tensors, v0=v0, w0=w0)


def _nearest(plan: Plan, call: Call, early_exit: bool) -> tuple[Tensor, tuple[Tensor, ...]]:
    """Whether each sample is infeasible; and v, w, the residual and the shifts in the limit."""
    rows, bias = plan.structure.declared.rows, _BIAS[plan.factorizes]
    frozen = replace(call, tensors=[x.detach() for x in call.tensors])
    start = _Soft(_first_softness(plan, frozen), call.v0, call.w0, call.v0, call.v0)
    last = _soft_solve(plan, frozen, start.softness, start)
    softness = last.softness / 2
    for _ in range(_ROUNDS):
        new = _soft_solve(plan, frozen, softness, last)
        excess = _bias(last, new, plan) / bias
        wanted = snap(softness * (1 / excess).nan_to_num(1).clamp(_FALL, 0.5))
        if finished(near := ~(excess > _NEAR), early_exit):
            break
        last, softness = choose(near, (last, softness), (new, wanted))

    fine = _soft_solve(plan, call, softness, new)
    coarse = _soft_solve(plan, call, 2 * softness, fine)
    solved = (fine.status == Status.CONVERGED) & (coarse.status == Status.CONVERGED)
    batch = plan.batch(call.tensors, call.v0.shape[0], differentiable=True)
    own = torch.arange(fine.w.shape[1], device=fine.w.device) < rows
    climb = (fine.w - coarse.w) * own
    shifts = torch.where(climb * fine.w > 0, 2 * softness * climb, 0.0)
    v = batch.primal.project(2 * fine.v - coarse.v)
    w = batch.dual.project(_multipliers(fine.w, coarse.w, largest(climb.abs())))
    infeasible = solved & (_bias(coarse, fine, plan) <= _FAR * bias)
    return infeasible, (v, w, fine.residual.maximum(coarse.residual), shifts)


def _soft_solve(plan: Plan, call: Call, softness: Tensor, start: _Soft) -> _Soft:
    """Multipliers that stand for a shift grow as the softness falls, so the start's do too."""
    structure, tensors, batched = (
        plan.structure,
        [*call.tensors, softness[:, 0]],
        [*call.batched, True],
    )
    form = softened(structure.form, structure.m, tensors, batched)
    structure, options = (
        replace(structure, form=form),
        replace(plan.options, backward="implicit"),
    )
    soft = replace(
        plan,
        structure=structure,
        batched=batched,
        options=options,
        shape=(),
        history=False,
        findings=Findings(),
    )
    w0 = start.w.detach() * (start.softness / softness)
    return _Soft(
        softness, *solve(soft, replace(call, tensors=tensors, v0=start.v.detach(), w0=w0))[:4]
    )


@torch.no_grad()
def _bias(coarse: _Soft, fine: _Soft, plan: Plan) -> Tensor:
    """By what share the softness of `fine` moves its shifts and its v."""
    n, rows = plan.structure.declared[:2]
    shifts = [x.softness * x.w[:, :rows] for x in (coarse, fine)]
    moves = largest((shifts[0] - shifts[1]).abs()) / largest(shifts[1].abs())
    size = largest(fine.v[:, :n].abs()).maximum(largest(coarse.v[:, :n].abs()))
    # A v that tends to zero has no size to go by. The shifts then speak for it.
    relative = largest((coarse.v - fine.v)[:, :n].abs()) / (size + TINY)
    moves = moves.maximum(relative.minimum(_FAR * moves))
    return moves.nan_to_num(torch.inf) * fine.softness / (coarse.softness - fine.softness)


def _multipliers(fine: Tensor, coarse: Tensor, size: Tensor) -> Tensor:
    """Their part that stays finite, plus as much of their climb as keeps their signs."""
    finite, climb = 2 * coarse - fine, fine - coarse
    ratios = -finite / torch.where(climb.abs() > _NONE * size, climb, torch.inf)
    return finite + largest(ratios).clamp(min=0) * climb


@torch.no_grad()
def _first_softness(plan: Plan, call: Call) -> Tensor:
    """From the sizes of the rows, of their slopes and of the cost's forces near the start."""
    batch = plan.batch(call.tensors, call.v0.shape[0], differentiable=True)
    v, w = batch.primal.project(call.v0), torch.zeros_like(call.w0)
    near = batch.primal.project(v + irregular(v).abs())
    firsts = [batch.first_order(x, w) for x in (v, near)]
    rows, force = (
        largest(torch.cat(x, -1).abs().nan_to_num(0, 0, 0))
        for x in zip(*((y.phi.masked_fill(y.phi < -_IDLE, 0), y.grad_f) for y in firsts))
    )
    slope = largest(
        batch.couplings(near, irregular(v).expand_as(v), w)[0].abs().nan_to_num(0, 0, 0)
    )
    softness = _FIRST * rows * slope / force
    return snap(torch.where((softness > 0) & (softness < torch.inf), softness, _FIRST))


class _Report(torch.autograd.Function):
    """Tell the observers and the user how a call went. Under `vmap` it does so once, for all."""

    @staticmethod
    def forward(
        plan: Plan, status: Tensor, residual: Tensor, iterations: Tensor, violation: Tensor
    ) -> Tensor:
        outcome = Outcome(residual, residual, status, residual, iterations)
        announce(plan.owner(), outcome, violation)
        report(outcome, plan)
        return status.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], plan: Plan, *columns: Tensor) -> tuple[Tensor, None]:
        plan, folded = replace(plan, batched=()).fold(info.batch_size, dims[1:], columns, ())
        return _Report.apply(plan, *folded), None
