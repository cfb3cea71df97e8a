"""The layer under `torch.compile` and `torch.export`, and on a fixed budget of work."""

import gc
import subprocess
import sys
import threading
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from control import controller
from kinked import KINKED
from problems import nearest, projection_layer, value_and_gradients
from processes import python
from terms import TERMS, coupled, draw
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode, is_in_torch_dispatch_mode

from torchgpd import ConvergenceWarning, GPDCMLayer, SaddleProblem, Status, _torch
from torchgpd._call import _operators
from torchgpd._graph._record import apart, record
from torchgpd.prox import Box

pytestmark = pytest.mark.slow

FIXED = {"early_exit": False, "on_failure": "ignore"}
whole_graph = pytest.mark.skipif(_torch.call_lifted is None, reason="needs torch 2.8")


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def traced(function, **options):
    return torch.compile(function, fullgraph=True, **{"backend": "aot_eager", **options})


def noting(graphs):
    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    return backend


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.names.append(op.__name__.partition(".")[0])
        return op(*args, **kwargs or {})


def operations(layer, x):
    value_and_gradients(layer, x)
    with Operations() as seen:
        value_and_gradients(layer, x)
    return seen.names


def test_a_step_makes_one_factorisation():
    layer, x = projection_layer(**FIXED), torch.randn(5, 4)
    counts = []
    for layer.iterations in (7, 20):
        counts.append(Counter(operations(layer, x))["linalg_cholesky_ex"])
    assert counts[1] - counts[0] == 13


def test_a_fixed_count_is_the_same_work_for_any_data_and_waits_for_nothing(device):
    layer = projection_layer(10, 5, iterations=20, **FIXED)
    x = torch.randn(64, 10)
    names = operations(layer, x)
    assert layer.solve(x).converged.all() and names == operations(layer, 50 * x + torch.nan)
    assert len(names) <= 20 * 800
    waits = {
        "_local_scalar_dense",
        "item",
        "is_nonzero",
        "nonzero",
        "equal",
        "lift_fresh",
        "_linalg_check_errors",
    }
    assert waits.isdisjoint(names)


@pytest.mark.parametrize("method", ["curvature", "sparse", "matrix_free"])
def test_deterministic_algorithms(device, method, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    layer, x = GPDCMLayer(coupled("box", "dual"), 500, method=method), draw(3)
    torch.use_deterministic_algorithms(True)
    try:
        results = [
            torch.autograd.grad(layer(x[0].requires_grad_(), *x[1:]).sum(), x[0]) for _ in range(2)
        ]
    finally:
        torch.use_deterministic_algorithms(False)
    assert_close(*results, atol=0, rtol=0)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_a_fixed_count_in_a_cuda_graph():
    layer, x = projection_layer(iterations=15, **FIXED).cuda(), torch.randn(8, 4).cuda()
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    with torch.no_grad():
        with torch.cuda.stream(stream):
            layer(x)
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph):
            v = layer(x)
        x.normal_()
        graph.replay()
        assert_close(v, layer(x))


@whole_graph
def test_under_inductor():
    layer = projection_layer(2, 3)
    compiled = traced(layer.solve, backend="inductor")
    for size in (16, 9, 33):
        x = 3 * torch.randn(size, 2, requires_grad=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "GPDCMLayer")
            solutions = compiled(x), layer.solve(x)
            gradients = [
                torch.autograd.grad(y.v.square().sum(), [x, *layer.parameters()]) for y in solutions
            ]
        assert_close(*((y.v, y.w, y.status, y.iterations) for y in solutions))
        assert_close(*gradients)


@whole_graph
@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
@pytest.mark.parametrize("dynamic", [None, True])
def test_a_whole_model_in_one_graph(backend, dynamic):
    model = nn.Sequential(nn.Linear(3, 4), projection_layer(), nn.Linear(4, 2))
    compiled = traced(model, backend=backend, dynamic=dynamic)
    for shape in ((5, 3), (9, 3), (3,), (2, 2, 3)):
        x = 5 * torch.randn(shape)
        assert_close(value_and_gradients(compiled, x), value_and_gradients(model, x))


@whole_graph
def test_a_compiled_layer_sees_what_its_functions_capture():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.shift, self.level = nn.Parameter(torch.ones(2)), 1.0
            parts = {"f": nearest, "primal": Box(-3.0, 9.0), "inputs": {"x": (2,)}}
            self.layer = GPDCMLayer(
                SaddleProblem(lambda v: v - self.bound * self.level, 2, **parts)
            )

        def forward(self, x):
            self.bound = self.shift * x.mean().abs()
            return self.layer(x)

    model = Model()
    compiled = traced(model)
    for model.level, model.layer.problem.primal.lower in ((1.0, -3.0), (0.5, -3.0), (0.5, -1.0)):
        x = 5 * torch.randn(6, 2)
        assert_close(value_and_gradients(compiled, x), value_and_gradients(model, x))


@whole_graph
def test_compiled_layers_keep_their_own_options_and_report_failures():
    first, second, x = projection_layer(), projection_layer(), 3 * torch.randn(4, 4)
    for layer in (first, second):
        assert_close(traced(layer)(x), layer(x))
    first.iterations, x[2] = 1, torch.nan
    with pytest.warns(ConvergenceWarning, match=r"sample 2\) non-finite"):
        status = traced(first.solve)(x).status
    assert status[2] == Status.NON_FINITE and (status == Status.MAX_ITERATIONS).any()


@whole_graph
def test_a_compiled_convex_problem_with_kinks_and_a_warm_start():
    layer, x0 = controller(), torch.randn(3, 3, requires_grad=True)
    found, expected = traced(layer.solve)(x0), layer.solve(x0)
    assert_close((found.variables, found.multipliers), (expected.variables, expected.multipliers))
    assert_close(*(torch.autograd.grad(x.v.square().sum(), x0) for x in (found, expected)))
    assert_close(traced(layer)(x0.detach(), start=expected), layer(x0))


@whole_graph
@pytest.mark.parametrize("name", ["user_ball", "blocks"])
def test_compiled_terms(name):
    layer, inputs = GPDCMLayer(coupled(name, "dual")), [x.requires_grad_() for x in draw(3)]
    assert name in TERMS
    results = [f(*inputs) for f in (traced(layer), layer)]
    assert_close(*([v, *torch.autograd.grad(v.sum(), inputs)] for v in results))


@whole_graph
def test_a_plan_outlives_its_layer_only_until_the_backward_pass():
    layer, x = projection_layer(), torch.randn(3, 4, requires_grad=True)
    expected, before = value_and_gradients(layer, x)[1], set(_operators._plans)
    loss = traced(layer)(x).square().sum()
    handles = set(_operators._plans) - before
    del layer
    gc.collect()
    assert_close(torch.autograd.grad(loss, x)[0], expected)
    del loss
    torch.compiler.reset()
    gc.collect()
    assert handles and handles.isdisjoint(_operators._plans)


@whole_graph
def test_compiling_is_the_first_that_a_process_does():
    """The layer's part in it is then imported while Dynamo traces."""
    code = """
torch.compile(layer(), fullgraph=True, backend="aot_eager")(x.requires_grad_()).sum().backward()
print(x.grad.tolist())
"""
    assert python(code).stdout == "[1.0, 0.0, 0.0]\n"


def test_compiled_autograd_is_kept_out_of_the_layers_own_derivatives():
    def refuse(graph):
        raise AssertionError("a graph reached the compiler")

    x = torch.randn(3)
    with torch._dynamo.compiled_autograd._enable(refuse):
        assert_close(_torch.vjp(torch.sin, x)[1](torch.ones(3))[0], x.cos())


def test_a_derivative_leaves_nothing_for_its_thread_to_free():
    """That would need the interpreter, and abort a process that is already on its way out."""

    def differentiate():
        _torch.vjp(torch.sin, torch.ones(3))[1](torch.ones(3))
        return torch._C._is_key_in_tls("context")

    assert not apart(differentiate, torch.device("cpu"))


def test_what_cannot_be_traced_runs_between_the_compiled_parts():
    D, x = torch.eye(4).to_sparse(), torch.randn(3, 4)
    B = torch.eye(4, dtype=torch.float32)
    for phi in (lambda v: D @ v - 0.1, lambda v: B @ v - 0.1):
        layer = GPDCMLayer(SaddleProblem(phi, 4, f=nearest, inputs={"x": (4,)}))
        assert_close(torch.compile(layer, backend="aot_eager")(x), x.clamp(max=0.1))


def test_a_call_that_dynamo_passes_by_compiles_nothing_and_frees_nothing(monkeypatch):
    for function in (GPDCMLayer.forward, _torch.in_dynamo):
        # The mark outlasts a reset, so it goes on a copy.
        monkeypatch.setattr(function, "__code__", function.__code__.replace())
        _torch.inline_only(function)
    layer, x, graphs, references = projection_layer(), torch.randn(3, 4), [], []
    compiled = torch.compile(layer, backend=noting(graphs))
    for _ in range(2):
        assert_close(compiled(x), layer(x))
        references.append(sys.getrefcount(compiled.dynamo_ctx.callback))
    assert not graphs and references[0] == references[1]


def test_recordings_that_overlap_in_threads_leave_the_compiler_on():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    flagged, graphs = [], []

    def hold(arrived, awaited):
        arrived.set()
        assert awaited.wait(30)
        flagged.append(is_in_torch_dispatch_mode())
        return ()

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(record, lambda: hold(first_in, second_in), [])
        assert first_in.wait(30)
        second = pool.submit(record, lambda: hold(second_in, first_out), [])
        first.result()
        first_out.set()
        second.result()
    assert flagged == [True, True] and not is_in_torch_dispatch_mode()
    torch.compile(lambda x: x.sin(), backend=noting(graphs))(torch.ones(1))
    assert len(graphs) == 1


@pytest.mark.skipif(not _torch.CAN_EXPORT, reason="needs torch 2.9")
def test_an_exported_program_runs_without_the_package(tmp_path):
    problem, data = KINKED["total_variation"].build(5)
    layer = GPDCMLayer(problem, 14, **FIXED)
    shapes = {"inputs": ({0: torch.export.Dim("batch")},)}
    example = (data["x"][:3].clone(),)
    program = torch.export.export(layer, example, dynamic_shapes=shapes, strict=False)
    if torch.__version__ < "2.13":  # Those cannot save the nodes of `vmap`.
        program = program.run_decompositions({})
    torch.export.save(program, tmp_path / "p.pt2")
    torch.save(data["x"], tmp_path / "x.pt")
    code = (
        "import sys, torch; sys.modules['torchgpd'] = None; "
        "torch.save(torch.export.load('p.pt2').module()(torch.load('x.pt')), 'v.pt')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_close(torch.load(tmp_path / "v.pt"), layer(data["x"]))


@pytest.mark.filterwarnings("ignore")
def test_what_cannot_be_exported_says_so(tmp_path):
    layer, x = projection_layer(), (torch.randn(2, 4),)
    with pytest.raises(RuntimeError, match=r"cannot be exported (with early_exit|by a torch)"):
        torch.export.export(layer, x, strict=False)
    if not hasattr(torch.jit, "trace"):  # TorchScript is gone from torch 2.16.
        return
    with pytest.raises(RuntimeError, match=r"torch\.jit\.trace"):
        torch.jit.trace(layer, x)
    with pytest.raises(RuntimeError, match="cannot be exported to ONNX"):
        torch.onnx.export(layer, x, tmp_path / "layer.onnx", dynamo=False)
