import pytest
import torch
from problems import nearest, paper_problem, planted, projection_layer, value_and_gradients
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close

from torchgpd import GPDCMLayer, SaddleProblem

pytestmark = pytest.mark.usefixtures("engine")

MODES = ["implicit", "unroll"]
SHORT = {"backward": "unroll", "tol": 0, "on_failure": "ignore"}


def both(layer):
    def solve(*inputs, **kwargs):
        solution = layer.solve(*inputs, **kwargs)
        return solution.v, solution.w

    return solve


def small_instance(zeros, count=1):
    data = planted(count, 2, 3, seed=4, zeros=zeros, spread=0.6)[0]
    return [x.requires_grad_() for x in data.values()]


@pytest.mark.parametrize("zeros", [0, 2])
@pytest.mark.parametrize("backward", MODES)
@pytest.mark.slow
def test_all_six_tensors_of_the_paper(device, backward, zeros):
    layer = GPDCMLayer(paper_problem(2, 3), tol=1e-12, backward=backward)
    assert gradcheck(both(layer), small_instance(zeros))


@pytest.mark.parametrize("steps", [1, 3, pytest.param(12, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", ["curvature", "matrix_free", "paper", "arrow_hurwicz", "pdhgm"])
@pytest.mark.slow
def test_unroll_is_the_derivative_of_the_steps_taken(method, steps):
    solve = both(GPDCMLayer(paper_problem(2, 3), steps, method=method, **SHORT))
    start = [torch.rand(size, requires_grad=True) for size in (2, 3)]
    inputs = (*small_instance(1, count=2), *start)
    assert gradcheck(lambda *x: solve(*x[:6], start=x[6:]), inputs, fast_mode=True, rtol=1e-4)


@pytest.mark.parametrize(
    "method", ["curvature", pytest.param("matrix_free", marks=pytest.mark.slow)]
)
def test_second_derivatives_and_forward_mode(method):
    solve = both(GPDCMLayer(paper_problem(2, 3), 2000, tol=1e-12, method=method))
    inputs = small_instance(1)
    assert gradgradcheck(solve, inputs, fast_mode=True)
    assert gradcheck(solve, inputs, fast_mode=True, check_forward_ad=True)


def test_ill_conditioned_instances_match_the_kkt_system():
    data, v, w = planted(50, seed=5)
    a = data["a"].requires_grad_()
    (found,) = torch.autograd.grad(GPDCMLayer(paper_problem())(**data).sum(), a)
    A, B, C = data["A"], data["B"], data["C"]
    J = torch.exp(B @ v[..., None]) * B
    H = 2 * A.mT @ A + B.mT @ (w[..., None] * J)
    K = torch.cat([torch.cat([H, J.mT], -1), torch.cat([J, -2 * C.mT @ C], -1)], -2)
    expected = torch.linalg.solve(K, torch.cat([2 * A.mT, 0 * A], -2))[:, :10].sum(1)
    assert ((found - expected).norm(dim=-1) / expected.norm(dim=-1)).max() < 1e-5


class Rows(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(3, 4)

    def forward(self, v, b):
        return nn.functional.softplus(self.linear(v)) - b


@pytest.mark.parametrize("backward", MODES)
def test_submodules_and_captured_tensors(backward):
    rows, x, state = Rows(), 3 * torch.randn(3, 3), {}
    problem = SaddleProblem(
        rows,
        3,
        f=lambda v, x: (state["scale"] * (v - x).square()).sum(),
        inputs={"x": (3,)},
        params={"b": 1.0},
    )
    layer = GPDCMLayer(problem, tol=1e-12, backward=backward)

    def solve(weight, log_scale):
        state["scale"] = log_scale.exp()
        return functional_call(layer, {"problem.phi.linear.weight": weight}, x)

    weight = rows.linear.weight.detach().clone().requires_grad_()
    assert gradcheck(solve, (weight, torch.randn(3, requires_grad=True)))
    assert set(layer.parameters()) == set(rows.parameters())


def test_two_forwards_keep_what_each_captured():
    first, second = (torch.tensor([x], requires_grad=True) for x in (1.0, 2.0))
    bound = first
    layer = GPDCMLayer(SaddleProblem(lambda v: v - bound**2, 1, f=lambda v: nearest(v, 9)))
    total = layer()
    bound = second
    (total + layer()).backward()
    assert_close(torch.cat([first.grad, second.grad]), torch.tensor([2.0, 4.0]))


def test_backward_twice(device):
    layer, x = projection_layer(), 2 * torch.randn(5, 4, requires_grad=True)
    loss = layer(x).square().sum()
    assert_close(torch.autograd.grad(loss, x, retain_graph=True), torch.autograd.grad(loss, x))


def test_an_overflow_in_the_loss_reaches_the_gradient():
    layer, x = projection_layer(), 2 * torch.randn(2, 4, requires_grad=True)
    (gradient,) = torch.autograd.grad(layer(x), x, torch.tensor([[torch.inf] * 4, [1.0] * 4]))
    assert gradient.isfinite().all(-1).tolist() == [False, True]


def test_the_output_may_be_changed_in_place():
    layer, x = projection_layer(), (2 * torch.randn(5, 4)).requires_grad_()
    expected = torch.autograd.grad(layer(x).relu().sum(), x)
    assert_close(torch.autograd.grad(layer(x).relu_().sum(), x), expected)


@pytest.mark.parametrize("backward", MODES)
def test_torch_func(device, backward):
    layer, x = projection_layer(backward=backward, iterations=12), 2 * torch.randn(3, 4)
    v, grad_x, grad_B = value_and_gradients(GPDCMLayer(layer.problem), x)
    params = dict(layer.named_parameters())

    def loss(params, x):
        return functional_call(layer, params, x).square().sum()

    assert_close(vmap(layer)(x), v)
    assert_close(grad(loss, 1)(params, x), grad_x, atol=1e-6, rtol=0)
    each = vmap(grad(loss), (None, 0))(params, x)["problem.params.B"]
    assert_close(each.sum(0), grad_B, atol=1e-6, rtol=0)
    assert_close(jacrev(layer)(x), torch.autograd.functional.jacobian(layer, x))


def test_transforms_compose():
    layer, x = projection_layer(), 2 * torch.randn(3, 4)
    assert_close(vmap(jacfwd(layer))(x), vmap(jacrev(layer))(x))

    def loss(x):
        return layer(x).pow(3).sum()

    assert_close(hessian(loss)(x[0]), torch.autograd.functional.hessian(loss, x[0]))


def test_vmap_over_an_ensemble_of_parameters():
    layer, x, B = projection_layer(), 2 * torch.randn(5, 4), torch.randn(3, 6, 4)

    def solve(B):
        return functional_call(layer, {"problem.params.B": B}, x)

    assert_close(vmap(solve)(B), torch.stack([solve(one) for one in B]))


def test_a_locally_convex_answer_of_a_non_convex_problem_has_the_right_gradient():
    x = torch.tensor([0.2, 0.3], requires_grad=True)
    problem = SaddleProblem(
        lambda v, x: v[:1] - x[0],
        2,
        f=lambda v, x: -50 * v[0] ** 2 - 100 * v[0] + (v[1] - x[1] * v[0]) ** 2,
        inputs={"x": (2,)},
    )
    assert gradcheck(GPDCMLayer(problem, tol=1e-11), x)
