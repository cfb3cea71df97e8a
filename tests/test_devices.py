"""The layer on a device other than the host gives what it gives on the host."""

import copy
import re
import subprocess
import sys
import warnings
from pathlib import Path

import games
import pytest
import torch
from kinked import KINKED
from problems import FAMILIES, nearest, projection_layer
from tasks import TASKS
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchgpd import ConvexProblem, GPDCMLayer, NonlinearProblem, Status, _devices, check, prox
from torchgpd._call import _route
from torchgpd._engines._estimate import Route

FIXED = {"iterations": 20, "early_exit": False}


@pytest.fixture(params=Route, ids=lambda route: route.value)
def route(request, monkeypatch):
    """Runs the test as if this route were estimated to be the fastest."""
    monkeypatch.setattr(_route, "seconds", lambda *_: {x: x is not request.param for x in Route})


class Operations(TorchDispatchMode):
    """Counts those that read or write a device, and notes the dtypes that it holds."""

    def __init__(self):
        super().__init__()
        self.count, self.dtypes = 0, set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        out = op(*args, **kwargs or {})
        found = [x for x in tree_leaves((args, out)) if torch.is_tensor(x) and not x.is_cpu]
        self.count += bool(found)
        self.dtypes.update(x.dtype for x in found)
        return out


def simple(constraints, cost=nearest, n=2, params=None, **options):
    shapes = {"variables": {"v": (n,)}, "inputs": {"x": (n,)}}
    return GPDCMLayer(ConvexProblem(cost, constraints, params=params, **shapes), **options)


def readme():
    params = {"B": nn.Parameter(torch.randn(5, 10))}
    return simple(lambda v, B: torch.exp(B @ v) <= 2, n=10, params=params)


def results(layer, data, device):
    layer = copy.deepcopy(layer).to(device)
    data = {name: x.detach().to(device).requires_grad_() for name, x in data.items()}
    x = layer.solve(**data)
    loss = x.v.square().sum() + (0 if x.value is None else x.value.sum())
    gradients = torch.autograd.grad(loss, [*data.values(), *layer.parameters()])
    found = x.status, x.v, x.violation, *gradients
    assert all(y.device.type == device for y in (*found, x.w, x.residual, x.iterations))
    return [y.cpu() for y in found]


def agrees(layer, data, device):
    found = results(layer, data, device)
    assert_close(found, results(layer, data, "cpu"), atol=1e-6, rtol=1e-5)
    return found[0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        FIXED,
        {"engine": "torch"},
        {"method": "sparse", "engine": "torch"},
        {"method": "matrix_free", "iterations": 2000},
        {"backward": "unroll"},
    ],
    ids=str,
)
def test_each_way_of_solving(other_device, options):
    if options.get("method") == "sparse":
        pytest.importorskip("qdldl")
    status = agrees(projection_layer(2, 3, **options), {"x": 3 * torch.randn(3, 2)}, other_device)
    assert not status.any()


@pytest.mark.parametrize("name", ["socp", "lasso"])
def test_terms(other_device, route, name):
    problem, data = FAMILIES[name].build(2)
    assert not agrees(GPDCMLayer(problem), data, other_device).any()


@pytest.mark.parametrize("name", ["total_variation", "cones"])
def test_kinks(other_device, route, name):
    problem, data = KINKED[name].build(2)
    assert not agrees(GPDCMLayer(problem), data, other_device).any()


def test_a_nonlinear_problem(other_device, route):
    shapes = {"variables": {"v": (2,)}, "inputs": {"x": (2,)}}
    layer = GPDCMLayer(NonlinearProblem(nearest, lambda v: v @ v == 1, **shapes))
    assert not agrees(layer, {"x": torch.randn(3, 2)}, other_device).any()


def test_a_game(other_device, route):
    game = games.GAMES["hinge, variation"]
    data = games.draw(game, 2, 0, (0, 0))
    layer = GPDCMLayer(games.problem_of(game, data))
    assert not agrees(layer, dict(zip(layer.problem.inputs, data)), other_device).any()


def test_a_flat_problem_that_takes_interior_steps(other_device, route):
    problem = ConvexProblem(
        lambda X, C: (C * X).sum(),
        lambda X: [torch.linalg.eigvalsh(X) >= 0, X.trace() == 1],
        variables={"X": (10, 10)},
        inputs={"C": (10, 10)},
    )
    C = torch.randn(2, 10, 10)
    assert not agrees(GPDCMLayer(problem), {"C": C + C.mT}, other_device).any()


@pytest.mark.parametrize("options", [{}, {"infeasible": "relax"}], ids=str)
def test_failed_samples(other_device, route, options):
    problem = ConvexProblem(
        nearest,
        lambda v, top: [v >= 0, v.sum() <= top],
        variables={"v": (2,)},
        inputs={"x": (2,), "top": ()},
    )
    data = {"x": torch.randn(3, 2), "top": torch.tensor([1, -1, torch.nan])}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        status = agrees(GPDCMLayer(problem, **options), data, other_device)
    assert status[0] == Status.CONVERGED and status[1:].all()
    assert sum("sample 2" in str(x.message) for x in caught) == 2


def test_check(other_device):
    problem = ConvexProblem(lambda v, x: x @ v - v @ v, variables={"v": (2,)}, inputs={"x": (2,)})
    assert "not convex" in str(check(problem, torch.ones(2, device=other_device)))


def test_a_tensor_captured_on_the_host_is_brought_over(other_device, route):
    B = torch.randn(3, 2)
    problem = ConvexProblem(
        nearest, lambda v: B @ v <= 0.1, variables={"v": (2,)}, inputs={"x": (2,)}
    )
    assert not agrees(GPDCMLayer(problem), {"x": torch.randn(3, 2)}, other_device).any()


@pytest.mark.parametrize("name", ["README", *TASKS])
def test_a_default_call_takes_the_compiled_engine_in_few_operations(other_device, name):
    if name == "README":
        layer, data = readme(), {"x": torch.randn(64, 10)}
    else:
        with torch.device(other_device):  # What the functions capture is there too.
            task = TASKS[name]()
        layer, data = GPDCMLayer(task.problem), task.data
    assert not agrees(layer, data, other_device).any()
    layer.to(other_device)
    data = [x.to(other_device).requires_grad_() for x in data.values()]
    layer(*data)
    with Operations() as operations:
        solution = layer.solve(*data)
        solution.v.square().sum().backward()
    assert solution.engine == "compiled" and 0 < operations.count <= 100


def stays(layer, x):
    """The engine, and whether the functions were evaluated on the device."""
    layer.solve(x)
    with Operations() as operations:
        solution = layer.solve(x)
    assert solution.converged.all() and solution.v.device == x.device
    return solution.engine, operations.count > 30


def test_a_large_network_stays_on_the_device(other_device):
    W, U = torch.randn(1000, 8) / 3, torch.rand(1000, 1000) / 1000

    def cost(v, x, W, U):
        return nearest(v, x) + (U @ nn.functional.softplus(W @ v)).square().mean()

    layer = simple(None, cost, 8, {"W": W, "U": U}).to(other_device)
    assert stays(layer, torch.randn(32, 8, device=other_device)) == ("compiled", True)


def test_a_large_dense_batch_stays_whole_unless_the_engine_is_named(other_device):
    layer, x = readme().to(other_device), torch.randn(100_000, 10, device=other_device)
    call, options = _route.routed(layer.problem, [x], {}, None, layer._options(), ())
    assert (call.structure.device, options.engine) == (x.device, "torch")
    layer.engine = "compiled"
    assert _route.routed(layer.problem, [x], {}, None, layer._options(), ())[1].engine == "compiled"


def test_the_torch_engine_stays_on_the_device(other_device):
    class Positive(prox.Prox):
        def prox(self, x, step):
            return x.relu()

    own = ConvexProblem(nearest, variables={"v": (2,)}, inputs={"x": (2,)}, sets={"v": Positive()})
    for layer in (simple(lambda v: v.sum() <= 1, **FIXED), GPDCMLayer(own)):
        assert stays(layer, torch.randn(3, 2, device=other_device)) == ("torch", True)


@pytest.mark.parametrize("tie", ["assertion", "name", "custom function"])
def test_a_function_that_is_tied_to_the_device_stays_on_it(other_device, tie):
    scale = torch.tensor([1.0, 2.0], device=other_device)

    class Scale(torch.autograd.Function):
        generate_vmap_rule = True
        forward = staticmethod(lambda z: 2 * z)
        setup_context = staticmethod(lambda *_: None)
        backward = staticmethod(lambda _, g: g * scale[1:])

    def cost(v, x):
        if tie == "assertion":
            assert not v.is_cpu
        doubled = Scale.apply(v) if tie == "custom function" else 2 * v
        return nearest(doubled.to(other_device) if tie == "name" else doubled, x)

    x = torch.randn(3, 2, device=other_device, requires_grad=True)
    (v := simple(None, cost)(x)).sum().backward()
    assert_close((v.cpu(), x.grad.cpu()), (x.cpu() / 2, torch.full((3, 2), 0.5)))


def test_naming_the_device_of_a_captured_tensor_ties_nothing(other_device):
    B = torch.randn(3, 2, device=other_device)
    layer = simple(lambda v: (B @ v.to(B.device)).exp() <= torch.full((3,), 2, device=B.device))
    assert stays(layer, torch.randn(3, 2, device=other_device)) == ("compiled", False)


def test_shared_work_stays_on_its_device(other_device):
    linear = nn.utils.spectral_norm(nn.Linear(2, 3)).to(other_device)
    layer = simple(lambda v: linear(v) <= 1)
    layer(9 * torch.randn(8, 2, device=other_device)).sum().backward()
    assert linear.weight.device == linear.weight_orig.grad.device == linear.bias.device
    assert linear.weight_orig.grad.any()


def test_results_are_on_the_device_of_the_inputs(other_device):
    layer = readme().to(other_device)
    for layer.engine in ("auto", "torch"):
        assert layer(torch.randn(3, 10)).is_cpu


@pytest.mark.parametrize("options", [{}, FIXED, {"infeasible": "relax"}], ids=str)
def test_a_device_without_float64(other_device, options, monkeypatch):
    """As Apple's."""
    monkeypatch.setattr(_devices, "WITHOUT_FLOAT64", {other_device})
    torch.set_default_dtype(torch.float32)
    L = torch.randn(2, 2, device=other_device, requires_grad=True)
    params = {"b": nn.Parameter(torch.ones(2))}
    layer = simple(lambda v, b: [L @ L.T @ v <= b, v.abs() <= 2], params=params, **options)
    x = torch.randn(3, 2, device=other_device)
    with Operations() as operations:
        assert not agrees(layer, {"x": x}, other_device).any()
        first = layer.to(other_device).solve(x, history=True)
        (layer(x, start=first).sum() + first.value.sum()).backward()
        assert first.history.v.device == L.grad.device and not check(layer.problem, x)
    assert torch.float64 not in operations.dtypes


@pytest.mark.parametrize("options", [{}, {"method": "sparse"}, {"infeasible": "relax"}], ids=str)
@pytest.mark.parametrize("name", ["total_variation", "cones"])
def test_the_default_device_changes_nothing(other_device, name, options):
    problem, data = KINKED[name].build(2)
    layer = GPDCMLayer(problem, **options)
    with torch.device(other_device):
        found = results(layer, data, other_device), results(layer, data, "cpu")
        assert check(problem, **data) == []
    assert_close(found, (results(layer, data, "cpu"),) * 2)


@pytest.mark.parametrize("engine", ["auto", "torch"])
def test_a_vectorized_jacobian(other_device, engine):
    layer, x = simple(lambda v: v.sum() <= 0.1, engine=engine), torch.randn(3, 2)
    found = torch.autograd.functional.jacobian(layer, x.to(other_device), vectorize=True)
    assert_close(found.cpu(), torch.autograd.functional.jacobian(layer, x))


def test_compiling(other_device):
    layer, x = readme().to(other_device), torch.randn(4, 10, device=other_device).requires_grad_()
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    found, expected = ([v := f(x), *torch.autograd.grad(v.sum(), x)] for f in (compiled, layer))
    assert_close([y.cpu() for y in found], [y.cpu() for y in expected])


def test_transforms_and_autocast(other_device):
    layer, x = readme().float(), torch.randn(2, 3, 10).float()
    expected = torch.vmap(torch.func.jacrev(layer))(x)
    layer, x = layer.to(other_device), x.to(other_device)
    with torch.autocast("cpu"):
        assert_close(torch.vmap(torch.func.jacrev(layer))(x).cpu(), expected)


@pytest.mark.parametrize("engine", ["auto", "torch"])
@pytest.mark.parametrize("captured_there", [False, True])
def test_a_graph_is_compared_with_its_function(other_device, engine, captured_there):
    weights = torch.ones(2, device=other_device if captured_there else "cpu")

    def cost(v, x):
        target = 2 * x if torch.overrides.has_torch_function((v,)) else x
        return (weights * (v - target).square()).sum()

    with pytest.raises(ValueError, match="not recorded faithfully"):
        simple(None, cost, engine=engine)(torch.randn(3, 2, device=other_device))


def test_the_second_device_is_as_strict_as_cuda(other_device):
    x = torch.ones(2, device=other_device)
    for mistake in (x.numpy, lambda: x + torch.ones(2), lambda: torch.ones(2)[x.long()]):
        with pytest.raises((RuntimeError, TypeError), match="device"):
            mistake()


@pytest.mark.slow
def test_all_of_the_above_on_a_second_device():
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("needs torch 2.10")
    command = [sys.executable, "-m", "pytest", __file__, "--second-device"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and " passed" in result.stdout, result.stdout[-5000:]


@pytest.mark.slow
def test_the_main_example_learns_b_on_a_second_device(tmp_path):
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("needs torch 2.10")
    here = Path(__file__).parent
    example = here.parent / "examples" / "learn_coupling.py"
    command = [sys.executable, here / "second_device.py", example, "--accelerator", "second"]
    result = subprocess.run([*command, "--out", tmp_path], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    assert "Training on second" in result.stdout
    assert float(re.search(r"error of B: ([\d.]+)%", result.stdout)[1]) < 1


@pytest.mark.slow
def test_the_lazy_device_is_refused_by_name():
    code = (
        "import torch, torch._lazy.ts_backend as lazy, torchgpd; lazy.init();"
        "problem = torchgpd.ConvexProblem(lambda v, x: (v - x) ** 2, variables={'v': ()}, "
        "inputs={'x': ()}); torchgpd.GPDCMLayer(problem)(torch.ones(2, device='lazy'))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "TypeError: GPDCMLayer cannot run on the lazy device" in result.stderr
