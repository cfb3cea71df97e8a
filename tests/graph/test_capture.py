"""What a user's function means in eager torch is what the layer solves, or else it is refused."""

import collections
import contextlib
import copy
import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.autograd.forward_ad as forward_ad
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import is_in_torch_dispatch_mode
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from torchgpd import GPDCMLayer, SaddleProblem

pytestmark = pytest.mark.usefixtures("engine")

X = torch.tensor([[3.0, 4.0], [5.0, 6.0]], dtype=torch.float64)
T = torch.tensor


def nearest(v, x):
    return 0.5 * (v - x).square().sum()


def layer_of(phi, f=nearest, n=2, inputs=None, params=None, **options):
    problem = SaddleProblem(phi, n, f=f, inputs={"x": (n,), **(inputs or {})}, params=params)
    return GPDCMLayer(problem, **options)


def lightning_fit(phi, step=lambda layer, x: layer(x), callbacks=(), **options):
    import lightning as L

    class Model(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = layer_of(phi, params={"B": nn.Parameter(torch.eye(2))})

        def training_step(self, x):
            return step(self.layer, x).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    torch.set_default_dtype(torch.float32)
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    options |= dict.fromkeys(off, False)
    trainer = L.Trainer(accelerator="cpu", max_epochs=1, callbacks=list(callbacks), **options)
    trainer.fit(Model(), torch.utils.data.DataLoader(X.float(), 2))
    return trainer


@pytest.mark.parametrize("make", [torch.tensor, torch.as_tensor])
def test_a_tensor_built_from_a_list_of_tensors_is_not_stale(make):
    layer = layer_of(lambda v, a, b: v - make([a, b]), inputs={"a": (), "b": ()})
    layer(X, T(1.0), T(1.0))
    assert_close(layer(X, T(2.0), T(0.5))[0], T([2.0, 0.5]))
    with pytest.raises(ValueError, match=r"phi.*list of tensors"):
        layer(X, torch.ones(2), torch.ones(2))


def test_linear_with_a_sparse_first_argument():
    A, W, b = T([[1.0, 0.0], [0.0, 2.0]]), T([[1.0, 2.0], [0.0, 1.0]]), T([0.1, 0.2])
    S = A.to_sparse()
    assert_close(F.linear(S, W, b), F.linear(A, W, b))
    expected = layer_of(lambda v: F.linear(A, W, b) @ v - 1)(X)
    assert_close(layer_of(lambda v: F.linear(S, W, b) @ v - 1)(X), expected)


def test_spectral_norm_in_training_takes_one_power_step_per_call():
    linear = nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2, bias=False))
    state = linear.parametrizations.weight[0]
    with torch.no_grad():
        linear.parametrizations.weight.original.copy_(T([[1.0, 0.0], [0.0, 0.9]]))
        state._u.copy_(T([0.6, 0.8]))
        state._v.copy_(T([0.6, 0.8]))
    W = copy.deepcopy(linear).weight.detach()
    assert_close(layer_of(lambda v: linear(v) - 1)(X), layer_of(lambda v: W @ v - 1)(X))


def test_a_trace_made_under_another_default_dtype_is_not_reused():
    layer = layer_of(lambda v: v - torch.tensor([2.1, 2.1]))
    torch.set_default_dtype(torch.bfloat16)  # As Lightning's bf16-true does around each step.
    layer(X)
    torch.set_default_dtype(torch.float64)
    assert_close(layer(X)[0], T([2.1, 2.1]))


def test_tensors_in_a_named_tuple_get_gradients():
    pair = collections.namedtuple("Pair", "a b")(T(1.0, requires_grad=True), T(2.0))
    layer_of(lambda v: v - torch.stack(pair))(X.clone().requires_grad_()).sum().backward()
    assert_close(pair.a.grad, T(2.0))


def test_a_once_differentiable_function():
    class Square(torch.autograd.Function):
        generate_vmap_rule = True

        @staticmethod
        def forward(a):
            return a.square()

        @staticmethod
        def setup_context(ctx, inputs, output):
            ctx.save_for_backward(*inputs)

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, cotangent):
            return 2 * cotangent * ctx.saved_tensors[0]

    x = X.clone().requires_grad_()
    layer = layer_of(lambda v: v[:0], f=lambda v, x: nearest(v, x) + 0.1 * Square.apply(v).sum())
    with pytest.raises(ValueError, match="once_differentiable"):
        layer(x)


def test_two_threads_leave_a_modules_parameter_in_place():
    """The events force an order that free-running threads reach by themselves."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    class Rows(nn.Module):
        def __init__(self):
            super().__init__()
            self.F = nn.Parameter(torch.eye(2)[None])

        def forward(self, v):
            if not isinstance(self.F, nn.Parameter):  # Inside functional_call.
                if threading.current_thread() is first:
                    first_in.set()
                    second_in.wait(2)
                elif threading.current_thread() is second and self.F is not swapped[0]:
                    second_in.set()
                    first_out.wait(2)
            return torch.vmap(lambda F: (F @ v).square().sum() - 1)(self.F)

    rows = Rows()
    parameter, layer = rows.F, layer_of(rows)
    first = threading.Thread(target=lambda: (layer(X), first_out.set()))
    second = threading.Thread(target=lambda: layer(X))
    first.start()
    first_in.wait(2)
    swapped = [rows.F]
    second.start()
    first.join()
    second.join()
    assert rows.F is parameter


def test_a_tensor_hook_inside_phi_is_run():
    b = torch.ones(2, requires_grad=True)

    def phi(v):
        bound = b * 1
        bound.register_hook(lambda gradient: 10 * gradient)
        return v - bound

    layer_of(phi)(X).sum().backward()
    assert_close(b.grad, T([20.0, 20.0]))


def test_forward_over_reverse_respects_detach():
    def tangent(create_graph):
        layer = layer_of(lambda v, b: v - b * b.detach(), inputs={"b": (2,)})
        with forward_ad.dual_level():
            b = forward_ad.make_dual(torch.ones(2, requires_grad=True), torch.ones(2))
            (g,) = torch.autograd.grad(layer(X, b).square().sum(), b, create_graph=create_graph)
            return forward_ad.unpack_dual(g).tangent

    assert_close(tangent(False), tangent(True))


def test_a_custom_function_keeps_the_context_of_the_forward_pass():
    state = {"scale": 5.0}

    class ScaleGradient(torch.autograd.Function):
        generate_vmap_rule = True

        @staticmethod
        def forward(a):
            return a.clone()

        @staticmethod
        def setup_context(ctx, inputs, output):
            ctx.scale = state["scale"]

        @staticmethod
        def backward(ctx, cotangent):
            return ctx.scale * cotangent

    b = torch.ones(2, requires_grad=True)
    total = layer_of(lambda v: v - ScaleGradient.apply(b))(X).sum()
    state["scale"] = 7.0
    total.backward()
    assert_close(b.grad, T([10.0, 10.0]))


def test_reduced_matmul_precision_does_not_reach_the_solve():
    torch.set_default_dtype(torch.float32)
    B, x = torch.randn(50, 100) / 10, torch.randn(64, 100)
    layer = layer_of(lambda v: (B @ v).exp() - 2, n=100, iterations=20, on_failure="ignore")
    exact = x @ B.T
    assert layer.solve(x).converged.all()
    torch.set_float32_matmul_precision("medium")
    try:
        if torch.equal(x @ B.T, exact):
            pytest.skip("this CPU has no bfloat16 matmul")
        assert layer.solve(x).converged.all()
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_changing_the_method_in_float32():
    B = nn.Parameter(T([[1.0, 0.5], [0.2, 1.0]]).float())
    layer, gradients = layer_of(lambda v, B: B @ v - 1, params={"B": B}, iterations=2000), []
    for layer.method in ("matrix_free", "curvature"):
        gradients += torch.autograd.grad(layer(X.float()).square().sum(), B)
    assert_close(*gradients, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("precision", ["64-true", "bf16-true"])
def test_a_factory_call_in_phi_under_lightnings_true_precisions(precision):
    def learnt(phi):
        return lightning_fit(phi, precision=precision).model.layer.problem.params["B"]

    B = learnt(lambda v, B: torch.eye(2) @ (B @ v) - 1)
    assert_close(B, learnt(lambda v, B: B @ v - 1))
    assert (torch.eye(2) != B).any()


def test_the_monitor_with_a_layer_under_vmap():
    from torchgpd.lightning import SolverMonitor

    trainer = lightning_fit(
        lambda v, B: B @ v - 1, lambda layer, x: torch.vmap(layer)(x), [SolverMonitor()]
    )
    assert trainer.global_step == 1


def test_a_vectorised_jacobian():
    layer, jacobian = layer_of(lambda v: v - 4.5), torch.autograd.functional.jacobian
    assert_close(jacobian(layer, X, vectorize=True), jacobian(layer, X))


def test_unrolling_under_activation_checkpointing():
    x, layer = X.clone().requires_grad_(), layer_of(lambda v: v - 4.5, backward="unroll")
    checkpoint(layer, x, use_reentrant=False).sum().backward()
    assert_close(x.grad, (X < 4.5).double(), atol=1e-5, rtol=0)


def test_selective_activation_checkpointing():
    B, x = torch.eye(2), X.clone().requires_grad_()
    checkpoint(
        layer_of(lambda v: B @ v - 4.5),
        x,
        use_reentrant=False,
        context_fn=lambda: create_selective_checkpoint_contexts([torch.ops.aten.mm.default]),
    ).sum().backward()
    assert_close(x.grad, (X < 4.5).double())


def test_backward_inside_saved_tensor_hooks():
    x = X.clone().requires_grad_()
    with torch.autograd.graph.save_on_cpu():
        layer_of(lambda v: v - 4.5)(x).sum().backward()
    assert_close(x.grad, (X < 4.5).double())


def test_a_write_to_a_weight_comes_before_its_use():
    linear = nn.Linear(2, 2)

    def phi(v):
        with torch.no_grad():
            linear.weight.clamp_(min=0)
        return linear(v) - 1

    W, b = linear.weight.detach().clamp(min=0), linear.bias.detach()
    assert_close(layer_of(phi)(X), layer_of(lambda v: W @ v + b - 1)(X))
    assert_close(linear.weight, W)


def test_jit_trace_does_not_blame_the_users_shapes():
    with pytest.raises(RuntimeError, match=r"does not support torch\.jit\.trace"):
        torch.jit.trace(layer_of(lambda v: v - 1), (X,))


@pytest.mark.parametrize(
    "take", [torch.Tensor.item, float, torch.Tensor.tolist, lambda p: T([p, p])]
)
def test_taking_the_value_of_a_parameter_is_refused(take):
    level = nn.Parameter(T(2.0))
    with pytest.raises(
        ValueError, match=r"phi .* value of a Parameter .* (item|float|tolist|tensor)\(\)"
    ):
        layer_of(lambda v: v - take(level))(X)
    assert_close(layer_of(lambda v: v - take(level.detach()))(X), X.clamp(max=2))


@pytest.mark.parametrize(
    ("phi", "word"),
    [
        (lambda v: T([v[0], v[1]]), "torch.stack"),
        (lambda v: v + T([0 * v[0].detach(), 0.0]), "torch.stack"),
        (lambda v: v.new_tensor([v[0], 1.0]), "torch.stack"),
        (lambda v: (v.register_hook(print), v)[1], "hook"),
        (lambda v: v.as_strided((2,), (1,)), "as_strided"),
        (lambda v: torch.eye(2).to_sparse() * v, "sparse"),
    ],
)
def test_what_a_graph_cannot_hold_is_refused_by_name(phi, word):
    with pytest.raises(ValueError, match=rf"phi .*{word}"):
        layer_of(phi)(X)


def test_one_hot_of_a_batched_input():
    layer = layer_of(lambda v, y: v - F.one_hot(y, 2), inputs={"y": ()})
    assert_close(layer(X, T([1, 0])), T([[0.0, 1.0], [1.0, 0.0]]))


def test_a_shared_tensor_that_is_changed_between_two_uses():
    def phi(v):
        bound = torch.ones(1)
        first = v[:1] - bound
        bound += 1
        return torch.cat([first, v[1:] - bound])

    assert_close(layer_of(phi)(X[0]), T([1.0, 2.0]))


def test_a_tensor_that_torch_reads_as_a_number():
    scale, end = T(1.0), T(1)
    layer = layer_of(lambda v: torch.sub(v[:end], 1, alpha=scale))
    assert_close(layer(X[0]), T([1.0, 4.0]))
    scale += 1
    assert_close(layer(X[0]), T([2.0, 4.0]))
    end += 1
    assert_close(layer(X[0]), T([2.0, 2.0]))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="torch 2.16 has no TorchScript")
def test_a_scripted_module(inside, dtype):
    linear = nn.Linear(2, 2).to(dtype)
    scripted = torch.jit.script(linear)
    results = []
    for rows in (linear, nn.Sequential(scripted) if inside else scripted):
        v = layer_of(rows)(X.to(dtype))
        results.append((v, torch.autograd.grad(v.square().sum(), linear.weight)))
    assert_close(*results)


def test_a_function_that_is_tied_to_float32():
    B = T([[1.0, 0.5], [0.2, 1.0]]).float()
    x = X.float().requires_grad_()
    found, expected = (
        layer_of(phi)(x)
        for phi in (lambda v: torch.vmap(lambda b: b @ v)(B).exp() - 2, lambda v: (B @ v).exp() - 2)
    )
    assert_close(found, expected, atol=1e-4, rtol=0)
    assert_close(*(torch.autograd.grad(v.sum(), x) for v in (found, expected)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("create_graph", [False, True])
def test_a_gradient_is_an_ordinary_tensor(create_graph):
    y = nn.Parameter(T([7.0, 8.0]))
    layer = layer_of(lambda v: v - 1, f=lambda v: (y - v).abs().sum())
    (y.grad,) = torch.autograd.grad(layer(X).sum(), y, create_graph=create_graph)
    assert nn.utils.clip_grad_norm_([y], 1.0) == 0


def test_threads_leave_the_global_modes_alone():
    def modes():
        return (
            torch.get_float32_matmul_precision(),
            torch.is_anomaly_enabled(),
            torch.get_default_dtype(),
            is_in_torch_dispatch_mode(),
        )

    layers = [layer_of(lambda v, k=k: (k * v).exp() - 3) for k in (0.31, 0.32, 0.33, 0.34)]
    with torch.autograd.set_detect_anomaly(True), ThreadPoolExecutor(4) as pool:
        before = modes()
        results = list(pool.map(lambda layer: layer(X), layers * 3))
        assert modes() == before
    assert_close(results, [layer(X) for layer in layers * 3])


@pytest.mark.parametrize("fails", [False, True])
def test_the_monitor_leaves_nothing_behind(fails):
    from torchgpd.lightning import SolverMonitor

    monitor = SolverMonitor()
    with pytest.raises(ZeroDivisionError) if fails else contextlib.nullcontext():
        lightning_fit(
            lambda v, B: B @ v - 1, lambda layer, x: layer(x) * (1 / (not fails)), [monitor]
        )
    assert vars(SolverMonitor()).items() <= vars(monitor).items()
    left = weakref.ref(monitor)
    del monitor
    gc.collect()
    assert left() is None
