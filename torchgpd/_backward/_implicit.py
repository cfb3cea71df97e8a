"""The solve as an autograd operation, differentiated by the implicit function theorem.

Each rule below is made of differentiable operations and of these two functions, so derivatives of
every order work, in both modes and under `torch.func`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.func import vjp

from .._batch._data import traces_for
from .._driver._plan import Plan
from .._driver._run import Outcome, has_failed, run, stack_history
from .._failure import report, report_gradient
from .._modes import full_precision, solving
from ._adjoint import Adjoint, Chart, fixed_point_map


class Solve(torch.autograd.Function):
    """`(plan, v0, w0, *tensors)` to v, w, status, residual, iterations and any history."""

    @staticmethod
    def forward(plan: Plan, v0: Tensor, w0: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        with solving():
            runs = [
                run(plan.method, batch, start[0], start[1], plan.options, plan.history)
                for batch, start in plan.parts([v0, w0], tensors)
            ]
        outcome = Outcome(*_joined([outcome for outcome, _ in runs]))
        steps = max(len(records) for _, records in runs)
        history = _joined([stack_history(*x, steps) for x in runs]) if plan.history else []
        if plan.options.early_exit:
            plan.findings.clean = not bool(has_failed(outcome.status).any())
        report(outcome, plan)
        return *outcome, *history

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.plan, ctx.extras = inputs[0], len(output) - 2
        ctx.save_for_backward(*output[:3], *inputs[3:])
        ctx.save_for_forward(*output[:3], *inputs[3:])
        ctx.mark_non_differentiable(*output[2:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        plan: Plan = ctx.plan
        v, w, status, *tensors = ctx.saved_tensors
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[3:]) if needed]
        if not wanted:
            return (None,) * (3 + len(tensors))
        failed, u = has_failed(status), torch.cat([v, w], -1)
        with full_precision(u.device):
            b = torch.where(failed, 0.0, torch.cat(cotangents[:2], -1))
            own, sound = plan.without_failures(failed, [u], tensors)
            x, *chart = LinearSolve.apply(plan, True, b, *own, *sound)
            gradients = _pull_back(plan, wanted, [x, failed, u, *chart], tensors)
        return None, None, None, *_scatter(gradients, wanted, len(tensors))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        plan: Plan = ctx.plan
        v, w, status, *tensors = ctx.saved_tensors
        failed, u = has_failed(status), torch.cat([v, w], -1)
        wanted, moves = _given(tangents[3:], tensors)
        with full_precision(u.device):
            own, sound = plan.without_failures(failed, [u], tensors)
            _, *chart = LinearSolve.apply(plan, False, torch.zeros_like(u), *own, *sound)
            mapped = _map_of_data(plan, Chart(*chart), failed, u, tensors, wanted)
            b = _push_forward(mapped, [tensors[i] for i in wanted], moves)
            du = torch.where(failed, 0.0, LinearSolve.apply(plan, False, b, *own, *sound)[0])
        return *du.split([v.shape[1], w.shape[1]], -1), *[None] * ctx.extras

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], plan: Plan, *args: Tensor) -> tuple[Any, Any]:
        plan, folded = plan.fold(info.batch_size, dims[1:], args[:2], args[2:])
        return _unfold(Solve.apply(plan, *folded), info.batch_size)


class LinearSolve(torch.autograd.Function):
    """`(plan, transposed, b, u, *tensors)` to the solution of (I - T') x = b, and the chart."""

    @staticmethod
    def forward(
        plan: Plan, transposed: bool, b: Tensor, u: Tensor, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        n, tol, results = plan.structure.n, plan.options.tolerance(plan.structure.dtype), []
        with solving():
            for batch, (side, point) in plan.parts([b, u], tensors):
                adjoint = Adjoint(plan.method, batch, point[:, :n], point[:, n:])
                x, ok = adjoint.solve(side, transposed)
                results.append((ok | ~(adjoint.error <= tol), x, *adjoint.chart))
        ok, *outputs = _joined(results)
        report_gradient(ok, plan)
        return tuple(outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.plan, ctx.transposed = inputs[:2]
        ctx.save_for_backward(*output, *inputs[3:])
        ctx.save_for_forward(*output, *inputs[3:])
        ctx.mark_non_differentiable(*output[1:])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        args = ctx.saved_tensors[5:]
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[3:]) if needed]
        with full_precision(cotangent.device):
            y = LinearSolve.apply(ctx.plan, not ctx.transposed, cotangent, *args)[0]
            product = _product_of_point(ctx, wanted)
            gradients = vjp(product, *(args[i] for i in wanted))[1](y) if wanted else ()
        return None, None, y, *_scatter(gradients, wanted, len(args))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        x, args = ctx.saved_tensors[0], ctx.saved_tensors[5:]
        wanted, moves = _given(tangents[3:], args)
        with full_precision(x.device):
            b = torch.zeros_like(x) if tangents[2] is None else tangents[2]
            if wanted:
                b = b + _push_forward(
                    _product_of_point(ctx, wanted), [args[i] for i in wanted], moves
                )
            return LinearSolve.apply(ctx.plan, ctx.transposed, b, *args)[0], None, None, None, None

    @staticmethod
    def vmap(
        info: Any, dims: tuple[Any, ...], plan: Plan, transposed: bool, *args: Tensor
    ) -> tuple[Any, Any]:
        plan, folded = plan.fold(info.batch_size, dims[2:], args[:2], args[2:])
        return _unfold(LinearSolve.apply(plan, transposed, *folded), info.batch_size)


def _joined(parts: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    return [torch.cat(column) for column in zip(*parts)]


def _mapped(plan: Plan, chart: Chart, u: Tensor, tensors: Sequence[Tensor]) -> Tensor:
    batch, n = plan.batch(tensors, len(u), differentiable=True), plan.structure.n
    return fixed_point_map(batch, chart, u[:, :n], u[:, n:])


def _map_of_data(
    plan: Plan,
    chart: Chart,
    failed: Tensor,
    u: Tensor,
    tensors: Sequence[Tensor],
    wanted: Sequence[int],
) -> Callable[..., Tensor]:
    """T(u) as a function of the `wanted` tensors."""

    def mapped(*values: Tensor) -> Tensor:
        own, sound = plan.without_failures(failed, [u], _put(values, wanted, tensors))
        return _mapped(plan, chart, own[0], sound)

    return mapped


def _pull_back(
    plan: Plan, wanted: Sequence[int], own: Sequence[Tensor], tensors: Sequence[Tensor]
) -> Sequence[Tensor]:
    """x' dT for the `wanted` tensors, from a trace if no one will differentiate it again."""

    plain = not (torch.is_grad_enabled() or torch._C._are_functorch_transforms_active())

    def pull_back(x: Tensor, failed: Tensor, u: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        chart, tensors = Chart(*rest[:4]), rest[4:]
        mapped = _map_of_data(plan, chart, failed, u, tensors, wanted)
        return vjp(mapped, *(tensors[i] for i in wanted))[1](x, create_graph=not plain)

    key = plan.structure.key
    if plain and plan.findings.clean and key is not None:
        own = [x.contiguous() for x in own]
        name = ("pull back", tuple(wanted), *plan.batched)
        if trace := traces_for(key, True).get(name, pull_back, own, tensors):
            return trace.replay(own, tensors)
    return pull_back(*own, *tensors)


def _product_of_point(ctx: Any, wanted: Sequence[int]) -> Callable[..., Tensor]:
    """T' x, or its transposed twin, as a function of the `wanted` among u and the tensors."""
    x, *rest = ctx.saved_tensors
    chart, args = Chart(*rest[:4]), rest[4:]

    def product(*values: Tensor) -> Tensor:
        u, *tensors = _put(values, wanted, args)

        def mapped(u: Tensor) -> Tensor:
            return _mapped(ctx.plan, chart, u, tensors)

        return vjp(mapped, u)[1](x)[0] if ctx.transposed else _push_forward(mapped, [u], [x])

    return product


def _push_forward(
    function: Callable[..., Tensor], points: Sequence[Tensor], moves: Sequence[Tensor]
) -> Tensor:
    """A Jacobian-vector product by two reverse passes, since forward mode cannot be nested."""
    out, pull_back, *_ = vjp(function, *points)
    return vjp(pull_back, torch.zeros_like(out))[1](tuple(moves))[0]


def _given(
    tangents: Sequence[Tensor | None], tensors: Sequence[Tensor]
) -> tuple[list[int], list[Tensor]]:
    given = {
        i: t for i, t in enumerate(tangents) if t is not None and tensors[i].is_floating_point()
    }
    return list(given), list(given.values())


def _put(values: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    chosen = dict(zip(places, values))
    return [chosen.get(i, x) for i, x in enumerate(others)]


def _scatter(values: Sequence[Tensor], places: Sequence[int], count: int) -> list[Tensor | None]:
    return _put(values, places, [None] * count)


def _unfold(outputs: Sequence[Tensor], count: int) -> tuple[Any, Any]:
    return tuple(x.unflatten(0, (count, len(x) // count)) for x in outputs), (0,) * len(outputs)
