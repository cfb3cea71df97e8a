"""The layer behaves like any other nn.Module."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from problems import FAMILIES, exp_rows, nearest, projection_layer, value_and_gradients
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torchgpd import GPDCMLayer, SaddleProblem

pytestmark = pytest.mark.usefixtures("engine")

METHODS = ["curvature", "matrix_free", "paper", "arrow_hurwicz", "pdhgm"]


def test_batch_dimensions_broadcast(device):
    inputs = {"x": (3,), "B": (2, 3), "b": ()}
    layer = GPDCMLayer(SaddleProblem(exp_rows, 3, f=nearest, inputs=inputs))
    x, B, b = torch.randn(4, 1, 3), torch.randn(2, 3), 1 + torch.rand(5)
    solution = layer.solve(x, b=b, B=B)
    assert solution.v.shape == (4, 5, 3) and solution.w.shape == (4, 5, 2)
    assert solution.status.shape == solution.residual.shape == solution.iterations.shape == (4, 5)
    one = layer.solve(x[2, 0], B, b[3])
    assert one.v.shape == (3,) and one.converged.shape == ()
    assert_close(solution.v[2, 3], one.v)
    assert layer(x[0, 0], B, b[0], start=(torch.zeros(7, 3), torch.ones(2))).shape == (7, 3)


def test_an_empty_batch():
    layer = projection_layer()
    solution = layer.solve(torch.zeros(0, 4), history=True)
    assert solution.v.shape == (0, 4) and solution.w.shape == (0, 6)
    assert solution.converged.shape == (0,)
    solution.v.sum().backward()
    assert not layer.problem.params["B"].grad.any()


def test_history_has_one_entry_per_step():
    solution = projection_layer().solve(2 * torch.randn(2, 20, 4), history=True)
    history, steps = solution.history, int(solution.iterations.max())
    assert history.v.shape == history.average_v.shape == (steps, 2, 20, 4)
    assert history.residual.shape == (steps, 2, 20)
    assert torch.equal(history.w[-1], solution.w)
    assert torch.equal((history.residual > 1e-8).sum(0) + 1, solution.iterations)


def test_a_batch_solved_in_parts_gives_the_same():
    layer, x = projection_layer(), 2 * torch.randn(23, 4)
    expected, history = value_and_gradients(layer, x), layer.solve(x, history=True).history
    layer.memory_limit = 2e4
    assert_close(value_and_gradients(layer, x), expected)
    assert_close(vars(layer.solve(x, history=True).history), vars(history))


def test_tol_zero_takes_every_step():
    solution = projection_layer(tol=0, iterations=30).solve(2 * torch.randn(20, 4))
    assert (solution.iterations == 30).all() and solution.converged.all()


@pytest.mark.parametrize("method", ["curvature", "matrix_free", "paper"])
def test_early_exit_changes_no_result(device, method):
    layer = projection_layer(m=3, method=method, iterations=8, on_failure="ignore")
    x = 2 * torch.randn(30, 4)
    expected = value_and_gradients(layer, x)
    layer.early_exit = False
    assert_close(value_and_gradients(layer, x), expected)


@pytest.mark.parametrize("backward", ["implicit", "unroll"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.once
@pytest.mark.slow
def test_nothing_is_read_back_on_the_meta_device(method, backward):
    options = {"early_exit": False, "on_failure": "ignore", "backward": backward}
    layer = projection_layer(iterations=1, method=method, **options).to("meta")
    results = value_and_gradients(layer, torch.zeros(5, 4, device="meta"))
    assert [x.shape for x in results] == [(5, 4), (5, 4), (6, 4)]
    assert all(x.is_meta for x in results)


@pytest.mark.parametrize("name", ["socp", "game", "lasso", "group_lasso", "exp_in_box"])
@pytest.mark.once
@pytest.mark.slow
def test_every_term_stays_on_the_inputs_device(name):
    problem, data = FAMILIES[name].build(2)
    inputs = [x.to("meta").requires_grad_() for x in data.values()]
    v = GPDCMLayer(problem, 1, early_exit=False, on_failure="ignore")(*inputs)
    assert all(x.is_meta for x in torch.autograd.grad(v.sum(), inputs))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("backward", ["implicit", "unroll"])
def test_without_gradients(device, mode, backward):
    layer, x = projection_layer(3, 7, backward=backward), 2 * torch.randn(5, 3)
    with mode():
        v = layer(x + 0)
    assert not v.requires_grad
    assert_close(v, value_and_gradients(layer, x)[0])


def test_under_activation_checkpointing():
    layer, x = projection_layer(2, 9), 2 * torch.randn(5, 2, requires_grad=True)
    found = torch.autograd.grad(checkpoint(layer, x, use_reentrant=False).square().sum(), x)
    assert_close(found[0], value_and_gradients(layer, x)[1])


def test_anomaly_detection_does_not_trip_on_trial_points():
    x = torch.randn(5, 3)
    problem = SaddleProblem(lambda v: (v.norm() - 0.1)[None], 3, f=nearest, inputs={"x": (3,)})
    with torch.autograd.set_detect_anomaly(True):
        v, _ = value_and_gradients(GPDCMLayer(problem), x)
    assert_close(v, 0.1 * x / x.norm(dim=-1, keepdim=True))


def test_eval_keeps_gradients():
    layer, x = projection_layer(), 2 * torch.randn(5, 4)
    assert_close(value_and_gradients(layer, x), value_and_gradients(layer.eval(), x))


@pytest.mark.parametrize("name", FAMILIES)
def test_a_warm_start_at_the_solution_takes_one_step(name):
    problem, data = FAMILIES[name].build(50)
    layer, inputs = GPDCMLayer(problem), [x.requires_grad_() for x in data.values()]
    cold = layer.solve(*inputs)
    warm = layer.solve(*inputs, start=(cold.v, cold.w))
    assert warm.iterations.max() <= 1
    gradients = [torch.autograd.grad(x.v.square().sum(), inputs) for x in (cold, warm)]
    assert_close(*gradients, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_half_precision_is_solved_in_float32(half):
    layer, x = projection_layer().to(half), (2 * torch.randn(20, 4)).to(half)
    results = value_and_gradients(layer, x)
    assert all(result.dtype == half for result in results)
    assert_close(results[0], layer.float()(x.float()).to(half))


def test_autocast_does_not_reach_the_solve(device):
    layer, x = projection_layer().float(), 2 * torch.randn(20, 4).float()
    with torch.autocast(device.type, torch.bfloat16):
        results = value_and_gradients(layer, x)
        assert layer(x.bfloat16()).dtype == torch.float32
    assert_close(results, value_and_gradients(layer, x))


@pytest.mark.parametrize("given", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("kept", [torch.float32, torch.float64])
def test_the_result_has_the_dtype_of_the_inputs(given, kept):
    assert projection_layer().to(kept)(torch.randn(3, 4).to(given)).dtype == given


def test_the_dtype_follows_captured_tensors_if_there_is_nothing_else():
    B = torch.eye(2, dtype=torch.float32)
    assert GPDCMLayer(SaddleProblem(lambda v: 1 - B @ v, 2, f=torch.sum))().dtype == torch.float32


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_trains_its_own_parameters(clone):
    layer, x = projection_layer(), 2 * torch.randn(5, 4)
    before = layer(x)
    twin = clone(layer)
    assert_close(twin(x), before)
    twin(x).square().sum().backward()
    torch.optim.SGD(twin.parameters(), 0.1).step()
    assert layer.problem.params["B"].grad is None
    assert not torch.allclose(twin(x), before)
    assert_close(layer(x), before)


def test_state_dict():
    layer, other, x = projection_layer(), projection_layer(), 2 * torch.randn(5, 4)
    assert list(layer.state_dict()) == ["problem.params.B", "problem.params.b"]
    other.load_state_dict(layer.state_dict())
    assert_close(other(x), layer(x))


def test_inside_a_compiled_model():
    model = nn.Sequential(nn.Linear(3, 4), projection_layer(), nn.Linear(4, 2))
    compiled = torch.compile(model, backend="aot_eager")
    for size in (5, 9):
        x = 5 * torch.randn(size, 3)
        assert_close(value_and_gradients(compiled, x), value_and_gradients(model, x))


def test_a_solve_leaves_the_random_state_alone():
    layer, x = projection_layer(method="matrix_free", iterations=999), torch.randn(3, 4)
    state = torch.get_rng_state()
    value_and_gradients(layer, x)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.once
@pytest.mark.slow
def test_the_core_does_not_need_lightning():
    code = "import sys; sys.modules['lightning'] = None; import torchgpd; print(torchgpd.__name__)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == "torchgpd", result.stderr


def test_a_layer_pickled_by_release_0_1():
    """Never regenerate the fixture: it stands for what users have stored."""
    stored = torch.load(
        Path(__file__).parent / "fixtures" / "release_0_1_layer.pt", weights_only=False
    )
    layer, solution = stored["layer"], stored["solution"]
    assert_close(layer(stored["x"]), solution.v)
    assert "mu=2.0" in repr(layer) and solution.converged.all() and repr(solution)
    assert_close(layer(stored["x"], start=(solution.v, solution.w)), solution.v)


def test_a_convex_problem_and_a_solution_pickled_by_release_c543256():
    """Never regenerate the fixture: it stands for what users have stored."""
    stored = torch.load(Path(__file__).parent / "fixtures" / "convex_layer.pt", weights_only=False)
    layer, x, old = stored["layer"], stored["x"], stored["solution"]
    assert old.engine is None and layer.engine == "auto" and repr(old)
    for new in (layer.solve(x), layer.solve(x, start=old)):
        assert_close([new.v, new.multipliers], [old.v, old.multipliers])
        (gradient,) = torch.autograd.grad(new.v.square().sum(), layer.problem.params["B"])
        assert_close(gradient, stored["gradient"])


def test_a_game_and_a_solution_pickled_by_release_a42bd63():
    """Never regenerate the fixture: it stands for what users have stored."""
    stored = torch.load(Path(__file__).parent / "fixtures" / "game_layer.pt", weights_only=False)
    layer, x, old = stored["layer"], stored["x"], stored["solution"]
    assert layer.iterations == 60 and not layer.verbose and "4 CONVERGED" in repr(old)
    assert old[1:].history.v.shape[1] == 3 and not old.violations["ball"].any()
    for new in (layer.solve(*x), layer.solve(*x, start=old)):
        for name in ("variables", "multipliers", "value"):
            assert_close(getattr(new, name), getattr(old, name))
        (gradient,) = torch.autograd.grad(new.v.square().sum(), layer.problem.params["radius"])
        assert_close(gradient, stored["gradient"])
