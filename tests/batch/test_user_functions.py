"""Whatever a user's function does, a trace from an earlier call never gives a stale answer."""

import functools

import numpy as np
import pytest
import torch
from problems import nearest, problem_for
from torch import nn
from torch.autograd import gradcheck
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer, SaddleProblem

pytestmark = pytest.mark.usefixtures("engine")

X = torch.tensor([[3.0, 4.0], [5.0, -1.0]], dtype=torch.float64)


def layer_of(phi, **kwargs):
    return GPDCMLayer(problem_for({"x": X}, phi, 2, **{"f": nearest, **kwargs}))


@pytest.mark.parametrize(
    "bound",
    [
        lambda x: x,
        lambda x: torch.tensor([x, x]),
        lambda x: torch.from_numpy(np.full(2, x)),
        lambda x: torch.as_tensor(np.full(2, x)),
        lambda x: torch.full((2,), x),
    ],
)
def test_a_python_value_that_changes_between_calls(bound):
    state = {}
    layer = layer_of(lambda v: v - bound(state["level"]))
    for state["level"] in (1.0, 2.0):
        assert_close(layer(X), X.clamp(max=state["level"]))


def test_backward_sees_the_python_values_that_forward_saw():
    x, state = X.clone().requires_grad_(), {"weight": 1.0}
    layer = layer_of(lambda v: v[:0], f=lambda v, x: nearest(v, x) + state["weight"] * (v @ v) / 2)
    total = layer(x).sum()
    state["weight"] = 3.0
    (total + layer(x).sum()).backward()
    assert_close(x.grad, torch.full_like(x, 1 / 2 + 1 / 4))


def test_one_tensor_under_two_names_and_captured_as_well():
    problem = SaddleProblem(
        lambda v, a, b: v - a - 2 * b - one, 1, f=lambda v: -v[0], inputs={"a": (), "b": ()}
    )
    one, two = torch.ones(()), torch.tensor(2.0)
    assert_close(GPDCMLayer(problem)(one, one), torch.tensor([4.0]))
    assert_close(GPDCMLayer(problem)(two, one), torch.tensor([5.0]))


def test_what_runs_under_no_grad_gets_none():
    scale = torch.ones((), requires_grad=True)

    def phi(v):
        with torch.no_grad():
            frozen = 3 * scale
        return v - frozen - scale

    layer_of(phi)(X + 10).sum().backward()
    assert_close(scale.grad, torch.tensor(4.0))


def test_a_branch_on_a_shared_tensor_that_changes_between_calls():
    flag = torch.zeros(())
    layer = layer_of(lambda v: v - 1 if flag > 0 else v - flag.item())
    for value, level in ((-2.0, -2.0), (5.0, 1.0), (-3.0, -3.0)):
        flag.fill_(value)
        assert_close(layer(X), X.clamp(max=level))


def test_a_piecewise_function_is_not_taken_for_an_affine_one():
    layer = layer_of(lambda v: v + (v - 1).relu().square() - 3)
    assert_close(layer(X), X.clamp(max=2))


def test_writing_in_place():
    def phi(v):
        rows = torch.zeros_like(v)
        first = rows + 1
        rows[0], rows[1] = v[0].exp(), v[1]
        rows -= first
        return rows

    assert_close(layer_of(phi)(X), torch.minimum(X, torch.tensor([0.0, 1.0])))


def test_a_custom_autograd_function():
    class Times(torch.autograd.Function):
        generate_vmap_rule = True

        @staticmethod
        def forward(a, b):
            return a * b

        @staticmethod
        def setup_context(ctx, inputs, output):
            ctx.save_for_backward(*inputs)

        @staticmethod
        def backward(ctx, cotangent):
            return tuple(cotangent * x for x in reversed(ctx.saved_tensors))

    scale = torch.tensor([1.0, 2.0], requires_grad=True)
    assert gradcheck(lambda scale: layer_of(lambda v: Times.apply(scale, v) - 1)(X), scale)


def test_a_function_that_uses_vmap_itself():
    class Rows(nn.Module):
        def __init__(self):
            super().__init__()
            self.F = nn.Parameter(torch.eye(2)[None])

        def forward(self, v):
            return torch.vmap(lambda F: (F @ v).square().sum() - 1)(self.F)

    rows = Rows()
    v = layer_of(rows)(X)
    assert_close(v, X / X.norm(dim=-1, keepdim=True))
    v.norm(dim=-1).sum().backward()
    assert_close(rows.F.grad[0].trace(), torch.tensor(-2.0))
    with pytest.raises(ValueError, match="would get no gradient"):
        layer_of(lambda v: rows(v))(X)


@pytest.mark.parametrize("method", ["curvature", "matrix_free"])
def test_functions_built_on_an_lu_factorisation(method):
    def solve(row, x):
        options = {"iterations": 500, "method": method, "tol": 1e-11}
        v = GPDCMLayer(problem_for({"x": x}, row, 2, f=nearest), **options)(x)
        return v, torch.autograd.grad(v.square().sum(), x)

    x = (-X / 2).requires_grad_()
    found = solve(lambda v: 4 - torch.logdet(torch.diag(v + 5))[None], x)
    assert_close(found, solve(lambda v: 4 - (v + 5).log().sum(0, keepdim=True), x))


def test_partials_defaults_and_built_ins():
    def phi(v, level, power=1):
        return v**power - level

    assert_close(layer_of(functools.partial(phi, level=2.0))(X), X.clamp(max=2))
    assert_close(layer_of(torch.neg)(X), X.relu())


def uses_item(v):
    return v - v[0].item()


def uses_branch(v):
    return v if v[0] > 0 else -v


def uses_numpy(v):
    return torch.tensor(np.exp(v.detach().numpy()))


@pytest.mark.parametrize("phi", [uses_item, uses_branch, uses_numpy])
def test_a_function_that_cannot_be_vectorised_is_named(phi):
    with pytest.raises(ValueError, match=rf"phi \({phi.__name__}\) cannot .* torch\.where"):
        layer_of(phi)(X)


@pytest.mark.parametrize("spelling", ["abs", "parts", "conjugate"])
def test_complex_arithmetic_inside_a_function(spelling):
    """A filter in the Fourier domain, which has a closed form."""
    square = {
        "abs": lambda z: z.abs().square(),
        "parts": lambda z: z.real**2 + z.imag**2,
        "conjugate": lambda z: (z * z.conj()).real,
    }[spelling]

    def cost(v, x, taps):
        spectrum = torch.fft.fft(v, norm="ortho") * torch.complex(taps, taps.flip(0))
        return (v - x).square().sum() + square(spectrum).sum()

    layer = GPDCMLayer(ConvexProblem(cost, variables={"v": (6,)}, inputs={"x": (6,), "taps": (6,)}))
    x, taps = (torch.randn(3, 6, requires_grad=True) for _ in range(2))
    power = taps.square() + taps.flip(1).square()
    gain = 1 + (power + power.flip(1).roll(1, 1)) / 2
    results = layer(x, taps), torch.fft.ifft(torch.fft.fft(x) / gain).real
    assert_close(*((v, *torch.autograd.grad(v.square().sum(), (x, taps))) for v in results))
