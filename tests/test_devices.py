"""The layer on a device other than the host gives what it gives on the host."""

import copy
import subprocess
import sys
import warnings

import games
import pytest
import torch
from kinked import KINKED
from problems import FAMILIES, nearest, projection_layer
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer, Status, check

FIXED = {"iterations": 10, "early_exit": False, "inner_iterations": 2}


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
        {"engine": "compiled"},
        {"method": "sparse"},
        {"method": "matrix_free", "iterations": 2000},
        {"backward": "unroll"},
    ],
    ids=str,
)
def test_each_way_of_solving(other_device, options):
    status = agrees(projection_layer(2, 3, **options), {"x": 3 * torch.randn(3, 2)}, other_device)
    assert not status.any()


@pytest.mark.parametrize("name", ["socp", "lasso"])
def test_terms(other_device, name):
    problem, data = FAMILIES[name].build(2)
    assert not agrees(GPDCMLayer(problem), data, other_device).any()


@pytest.mark.parametrize("name", ["total_variation", "cones"])
def test_kinks(other_device, name):
    problem, data = KINKED[name].build(2)
    assert not agrees(GPDCMLayer(problem), data, other_device).any()


def test_a_game(other_device):
    game = games.GAMES["hinge, variation"]
    data = games.draw(game, 2, 0, (0, 0))
    layer = GPDCMLayer(games.problem_of(game, data))
    assert not agrees(layer, dict(zip(layer.problem.inputs, data)), other_device).any()


def test_a_flat_problem_that_takes_interior_steps(other_device):
    problem = ConvexProblem(
        lambda X, C: (C * X).sum(),
        lambda X: [torch.linalg.eigvalsh(X) >= 0, X.trace() == 1],
        variables={"X": (10, 10)},
        inputs={"C": (10, 10)},
    )
    C = torch.randn(2, 10, 10)
    assert not agrees(GPDCMLayer(problem), {"C": C + C.mT}, other_device).any()


@pytest.mark.parametrize("options", [{}, {"engine": "compiled"}, {"infeasible": "relax"}], ids=str)
def test_failed_samples(other_device, options):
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


def test_a_tensor_captured_on_the_host_is_brought_over(other_device):
    B = torch.randn(3, 2)
    problem = ConvexProblem(
        nearest, lambda v: B @ v <= 0.1, variables={"v": (2,)}, inputs={"x": (2,)}
    )
    assert not agrees(GPDCMLayer(problem), {"x": torch.randn(3, 2)}, other_device).any()


def test_the_second_device_is_as_strict_as_cuda(other_device):
    x = torch.ones(2, device=other_device)
    for mistake in (x.numpy, lambda: x + torch.ones(2), lambda: torch.ones(2)[x.long()]):
        with pytest.raises((RuntimeError, TypeError), match="device"):
            mistake()


@pytest.mark.slow
def test_all_of_the_above_on_a_second_device():
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("needs torch 2.10")
    chosen = "not above and not lazy"
    command = [sys.executable, "-m", "pytest", __file__, "--second-device", "-k", chosen]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and " passed" in result.stdout, result.stdout[-5000:]


@pytest.mark.slow
def test_the_lazy_device_is_refused_by_name():
    code = (
        "import torch, torch._lazy.ts_backend as lazy, torchgpd; lazy.init();"
        "problem = torchgpd.ConvexProblem(lambda v, x: (v - x) ** 2, variables={'v': ()}, "
        "inputs={'x': ()}); torchgpd.GPDCMLayer(problem)(torch.ones(2, device='lazy'))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "TypeError: GPDCMLayer cannot run on the lazy device" in result.stderr
