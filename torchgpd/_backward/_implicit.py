"""The solve as an autograd operation, differentiated by the implicit function theorem.

Each rule below is made of differentiable operations and of these two functions, so derivatives of
every order work, in both modes and under `torch.func`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._batch._batch import Batch
from .._engines._base import Outcome, Splitting, has_failed, stack_history
from .._engines._map import fixed_point_map, map_of_data
from .._engines._plan import Plan
from .._graph._respell import is_sparse
from .._modes import backward_modes
from .._report._failure import report, report_gradient
from .._report._observers import announce
from .._report._progress import Progress
from .._torch import in_forward_mode, in_transform, is_zero_tensor, over_legacy_vmap, vjp
from ._direct import direct_gradients
from ._products import given, plain_vjp, push_forward, put, scatter


class Solve(torch.autograd.Function):
    """`(plan, v0, w0, *tensors)` to v, w, status, residual, iterations and any history."""

    @staticmethod
    def forward(plan: Plan, v0: Tensor, w0: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        plan.findings.kept, plan.findings.diagnoses = None, []
        plan.findings.names.clear()
        with plan.engine.modes():
            runs = [_solve_part(plan, batch, *x) for batch, x in plan.parts([v0, w0], tensors)]
        outcome = Outcome(*_joined([outcome for outcome, _ in runs]))
        if len(runs) > 1:
            plan.findings.kept = None
        steps = max(len(records) for _, records in runs)
        history = _joined([stack_history(*x, steps) for x in runs]) if plan.history else []
        converged = plan.findings.kept is not None or (
            plan.options.early_exit and not outcome.status.any().item()
        )
        if plan.options.early_exit:
            plan.findings.clean = converged or not bool(has_failed(outcome.status).any())
        if not plan.quiet:
            announce(plan.owner(), outcome, None)
            if not converged:
                report(outcome, plan)
        return *outcome, *history

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.plan, ctx.extras = inputs[0], len(output) - 2
        ctx.save_for_backward(*output[:4], *inputs[3:])
        ctx.save_for_forward(*output[:4], *inputs[3:])
        ctx.mark_non_differentiable(*output[2:])
        ctx.set_materialize_grads(False)  # The value alone sends none, and needs no linear solve.

    @staticmethod
    @over_legacy_vmap
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[3:]) if needed]
        if not wanted or (cotangents[0] is None and cotangents[1] is None):
            return (None,) * len(ctx.needs_input_grad)
        saved = ctx.saved_tensors  # Activation checkpointing lets them be read only once.
        solved, tensors = saved[:4], saved[4:]
        gradients = backward_pass(
            ctx.plan, wanted, joined_cotangents(cotangents, solved), solved, tensors
        )
        return None, None, None, *scatter(gradients, wanted, len(tensors))

    @staticmethod
    @over_legacy_vmap
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        plan: Plan = ctx.plan
        v, w, status, residual, *tensors = ctx.saved_tensors
        failed, u = has_failed(status), torch.cat([v, w], -1)
        wanted, moves = given(tangents[3:], tensors)
        with backward_modes(u.device):
            own, sound = plan.without_failures(failed, [residual, u], tensors)
            _, *splitting = LinearSolve.apply(plan, False, torch.zeros_like(u), *own, *sound)
            mapped = _map_of_data(plan, Splitting(*splitting), failed, u, tensors, wanted)
            b = push_forward(mapped, [tensors[i] for i in wanted], moves)
            du = torch.where(failed, 0.0, LinearSolve.apply(plan, False, b, *own, *sound)[0])
        return *du.split([v.shape[1], w.shape[1]], -1), *[None] * ctx.extras

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], plan: Plan, *args: Tensor) -> tuple[Any, Any]:
        plan, folded = plan.fold(info.batch_size, dims[1:], args[:2], args[2:])
        return unfold(Solve.apply(plan, *folded), info.batch_size)


def _solve_part(plan: Plan, batch: Batch, v0: Tensor, w0: Tensor) -> tuple[Outcome, list[Outcome]]:
    if plan.options.verbose and plan.reads_values:
        plan.findings.progress = Progress(plan.structure, plan.method, plan.engine.NAME, len(v0))
    run = plan.engine.solve(plan, batch, v0, w0)
    plan.findings.progress = None
    return run


def joined_cotangents(cotangents: Sequence[Tensor | None], solved: Sequence[Tensor]) -> Tensor:
    """That of (v, w), or of v alone if w has none."""
    of_v, of_w = (x.to_dense() if is_sparse(x) else x for x in cotangents[:2])  # type: ignore[union-attr]
    of_v = torch.zeros_like(solved[0]) if of_v is None else of_v
    return of_v if of_w is None else torch.cat([of_v, of_w], -1)


def backward_pass(
    plan: Plan,
    wanted: Sequence[int],
    b: Tensor,
    solved: Sequence[Tensor],
    tensors: Sequence[Tensor],
) -> Sequence[Tensor]:
    """The gradients of the `wanted` tensors, from `joined_cotangents` and `Solve`'s outputs."""
    v, w, status, residual = solved
    with backward_modes(plan.structure.device):
        if (direct := direct_gradients(plan, wanted, b, solved, tensors)) is not None:
            return direct
        failed = has_failed(status)
        b = b if plan.findings.clean else torch.where(failed, 0.0, b)
        own = [b, v, w, failed, residual]
        if torch.is_grad_enabled() or in_transform() or in_forward_mode():
            gradients = _pull_back(plan, wanted, LinearSolve.apply, own, tensors)
        else:
            gradients = _pull_back_in_parts(plan, wanted, own, tensors)
        if not in_transform():
            _check_finite(plan, wanted, gradients, b, failed)
    return gradients


class LinearSolve(torch.autograd.Function):
    """`(plan, transposed, b, residual, u, *tensors)` to x with (I - T') x = b, and T's steps."""

    @staticmethod
    def forward(
        plan: Plan, transposed: bool, b: Tensor, residual: Tensor, u: Tensor, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ok, *outputs = _solve_linear(plan, transposed, b, residual, u, *tensors)
        report_gradient(ok, plan)
        return tuple(outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.plan, ctx.transposed = inputs[:2]
        ctx.save_for_backward(*output, *inputs[3:])
        ctx.save_for_forward(*output, *inputs[3:])
        ctx.mark_non_differentiable(*output[1:])

    @staticmethod
    @over_legacy_vmap
    def backward(ctx: Any, cotangent: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        residual, *args = ctx.saved_tensors[5:]
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[4:]) if needed]
        with backward_modes(cotangent.device):
            y = LinearSolve.apply(ctx.plan, not ctx.transposed, cotangent, residual, *args)[0]
            product = _product_of_point(ctx, wanted)
            gradients = vjp(product, *(args[i] for i in wanted))[1](y) if wanted else ()
        return None, None, y, None, *scatter(gradients, wanted, len(args))

    @staticmethod
    @over_legacy_vmap
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        x, _, _, _, _, residual, *args = ctx.saved_tensors
        wanted, moves = given(tangents[4:], args)
        with backward_modes(x.device):
            b = torch.zeros_like(x) if tangents[2] is None else tangents[2]
            if wanted:
                b = b + push_forward(
                    _product_of_point(ctx, wanted), [args[i] for i in wanted], moves
                )
            return LinearSolve.apply(ctx.plan, ctx.transposed, b, residual, *args)[0], *[None] * 4

    @staticmethod
    def vmap(
        info: Any, dims: tuple[Any, ...], plan: Plan, transposed: bool, *args: Tensor
    ) -> tuple[Any, Any]:
        plan, folded = plan.fold(info.batch_size, dims[2:], args[:3], args[3:])
        return unfold(LinearSolve.apply(plan, transposed, *folded), info.batch_size)


def _solve_linear(
    plan: Plan, transposed: bool, b: Tensor, residual: Tensor, u: Tensor, *tensors: Tensor
) -> list[Tensor]:
    """For each sample whether nothing is to be reported, and then `LinearSolve`'s outputs."""
    tol, results = plan.options.tolerance(plan.structure.dtype), []
    with plan.engine.modes():
        for batch, (side, error, point) in plan.parts([b, residual, u], tensors):
            ok, x, splitting = plan.engine.solve_linear(plan, batch, point, error, side, transposed)
            results.append((ok | (error > tol), x, *splitting))
    return _joined(results)


def _check_finite(
    plan: Plan, wanted: Sequence[int], gradients: Sequence[Tensor], b: Tensor, failed: Tensor
) -> None:
    """Report a gradient that is not finite, unless it came in so. A shared one blames all."""
    if plan.options.on_failure == "ignore":
        return
    total = b.new_zeros(b.shape[0], 1)
    for slot, x in zip(wanted, gradients):
        total = total + x.detach().reshape(b.shape[0] if plan.batched[slot] else 1, -1).sum(
            -1, True
        )
    report_gradient(total.isfinite() | failed | ~b.detach().sum().isfinite(), plan)


def _joined(parts: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Also a copy of what inference mode has made, which autograd could not save."""
    if len(parts) == 1 and not any(x.is_inference() for x in parts[0]):
        return list(parts[0])
    return [torch.cat(column) for column in zip(*parts)]


def _mapped(
    plan: Plan, T: Callable[..., Tensor], splitting: Splitting, u: Tensor, tensors: Sequence[Tensor]
) -> Tensor:
    batch, n = plan.batch(tensors, len(u), differentiable=True), plan.structure.n
    return T(batch, splitting, u[:, :n], u[:, n:])


def _map_of_data(
    plan: Plan,
    splitting: Splitting,
    failed: Tensor,
    u: Tensor,
    tensors: Sequence[Tensor],
    wanted: Sequence[int],
) -> Callable[..., Tensor]:
    """T(u) as a function of the `wanted` tensors."""

    def mapped(*values: Tensor) -> Tensor:
        own, sound = plan.without_failures(failed, [u], put(values, wanted, tensors))
        return _mapped(plan, map_of_data, splitting, own[0], sound)

    return mapped


def _pull_back(
    plan: Plan,
    wanted: Sequence[int],
    solve: Callable[..., Sequence[Tensor]],
    own: Sequence[Tensor],
    tensors: Sequence[Tensor],
) -> Sequence[Tensor]:
    """x' dT for the `wanted` tensors, where `solve`, like `LinearSolve`, gives x."""
    b, v, w, failed, residual = own
    u = torch.cat([v, w], -1)
    point, sound = plan.without_failures(failed, [residual, u], tensors)
    x, *splitting = solve(plan, True, pad(b, (0, u.shape[1] - b.shape[1])), *point, *sound)
    mapped = _map_of_data(plan, Splitting(*splitting), failed, u, tensors, wanted)
    points = [tensors[i] for i in wanted]
    if torch.is_grad_enabled() or in_transform():
        gradients = vjp(mapped, *points)[1](x)
    else:
        gradients = plain_vjp(mapped, points, x)
    return [torch.zeros_like(y) if is_zero_tensor(y) else y for y in gradients]


def _pull_back_in_parts(
    plan: Plan, wanted: Sequence[int], own: Sequence[Tensor], tensors: Sequence[Tensor]
) -> Sequence[Tensor]:
    """With no graph to keep, each part is finished before the next, and one report names all."""
    trusted = []

    def solve(*args: Any) -> Sequence[Tensor]:
        ok, *outputs = _solve_linear(*args)
        trusted.append(ok)
        return outputs

    gradients = plan.in_parts(partial(_pull_back, plan, wanted, solve), wanted, own, tensors)
    report_gradient(torch.cat(trusted), plan)
    return gradients


def _product_of_point(ctx: Any, wanted: Sequence[int]) -> Callable[..., Tensor]:
    """T' x, or its transposed twin, as a function of the `wanted` among u and the tensors."""
    x, *rest = ctx.saved_tensors
    splitting, args = Splitting(*rest[:4]), rest[5:]

    def product(*values: Tensor) -> Tensor:
        u, *tensors = put(values, wanted, args)

        def mapped(u: Tensor) -> Tensor:
            return _mapped(ctx.plan, fixed_point_map, splitting, u, tensors)

        return vjp(mapped, u)[1](x)[0] if ctx.transposed else push_forward(mapped, [u], [x])

    return product


def unfold(outputs: Sequence[Tensor], count: int) -> tuple[Any, Any]:
    return tuple(x.unflatten(0, (count, len(x) // count)) for x in outputs), (0,) * len(outputs)
