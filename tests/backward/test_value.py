"""`Solution.value` and its derivatives."""

import copy
import dataclasses
import pickle

import pytest
import torch
from scipy.optimize import linprog
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer, SaddleProblem, Status, prox
from torchgpd._backward import _implicit

pytestmark = pytest.mark.usefixtures("engine")


def layer_of(cost, constraints=None, inputs=None, **parts):
    inputs = {"x": (4,), "s": ()} | (inputs or {})
    return GPDCMLayer(
        ConvexProblem(cost, constraints, variables={"v": (4,)}, inputs=inputs, **parts)
    )


def distance(v, x):
    return (v - x).square().sum() / 2


def test_a_linear_program_needs_no_linear_solve(monkeypatch):
    monkeypatch.setattr(_implicit, "backward_pass", None)
    layer = layer_of(lambda v, x: x @ v, lambda v, s, A: [A @ v <= 1, v >= -s], {"A": (3, 4)})
    x, s, A = (y.requires_grad_() for y in (torch.randn(4), torch.tensor(0.3), torch.rand(3, 4)))
    value = layer.solve(x, s, A).value
    program = linprog(x.tolist(), A.tolist(), [1] * 3, bounds=(-0.3, None))
    v, prices = torch.tensor(program.x), -torch.tensor(program.ineqlin.marginals)
    expected = v, torch.tensor(-program.lower.marginals.sum()), torch.outer(prices, v)
    assert value.item() == pytest.approx(program.fun)
    assert_close(torch.autograd.grad(value, (x, s, A)), expected)


TERMS = {
    "box": (prox.Box(-0.5, "s"), lambda v, s: 0),
    "simplex": (prox.Simplex("s"), lambda v, s: 0),
    "ball": (prox.L2Ball("s"), lambda v, s: 0),
    "l1": (prox.L1("s"), lambda v, s: s * v.abs().sum(-1)),
    "groups": (prox.GroupL2("s", 2), lambda v, s: s * v.view(-1, 2, 2).norm(dim=-1).sum(-1)),
}


@pytest.mark.parametrize("side", ["primal", "dual"])
@pytest.mark.parametrize("name", TERMS)
def test_terms_count_and_their_settings_have_derivatives(name, side):
    term, cost = TERMS[name]
    sides = {"primal": prox.Free(), "dual": prox.Free(), side: term}
    problem = SaddleProblem(
        lambda v: v.flip(0) + 1,
        4,
        f=distance,
        g=lambda w: w @ w,
        inputs={"x": (4,), "s": ()},
        **sides,
    )
    inputs = (2 * torch.randn(2, 4)).requires_grad_(), torch.tensor(0.6, requires_grad=True)
    (x, s), layer = inputs, GPDCMLayer(problem)
    v, w = (found := layer.solve(x, s)).v, found.w
    smooth = ((v - x).square() / 2 + w * (v.flip(1) + 1) - w * w).sum(-1)
    assert_close(found.value, smooth + (cost(v, s) if side == "primal" else -cost(w, s)))
    assert gradcheck(lambda *y: layer.solve(*y).value, inputs, eps=1e-5, fast_mode=True)
    assert gradgradcheck(lambda *y: layer.solve(*y).value, inputs, eps=1e-5, fast_mode=True)


KINKS = {
    "1-norm": lambda v: v.abs().sum(),
    "2-norm": torch.linalg.vector_norm,
    "nested": lambda v: (v.abs() + 1).square().sum(),
    "maximum": torch.amax,
    "nuclear": lambda v: torch.linalg.matrix_norm(v.view(2, 2), "nuc"),
}


@pytest.mark.parametrize("name", KINKS)
def test_the_price_of_a_kink_is_its_value_even_at_no_weight(name):
    layer = layer_of(lambda v, x, s: distance(v, x) + s * KINKS[name](v))
    x, s = torch.randn(2, 4), torch.tensor([0.0, 0.4], requires_grad=True)
    found = layer.solve(x, s)
    sizes = torch.vmap(KINKS[name])(found.v)
    assert_close(found.value, torch.vmap(distance)(found.v, x) + s * sizes)
    assert_close(torch.autograd.grad(found.value.sum(), s)[0], sizes, atol=1e-6, rtol=0)


def test_transforms():
    layer, x = layer_of(distance, lambda v, s: v.sum() == s), torch.randn(3, 4)

    def value(x):
        return layer.solve(x, torch.tensor(1.0)).value

    assert_close(torch.vmap(torch.func.grad(value))(x), ((x.sum(1, True) - 1) / 4).expand(3, 4))
    assert_close(torch.func.jacfwd(value)(x[0]), torch.func.grad(value)(x[0]))
    assert_close(torch.func.hessian(value)(x[0]), torch.full((4, 4), 0.25))


def test_it_is_that_of_the_data_at_the_call():
    top = nn.Parameter(torch.zeros(4))
    layer, x = layer_of(distance, lambda v, top: v <= top, params={"top": top}), torch.ones(2, 4)
    found = layer.solve(x, torch.tensor(0.0))
    with torch.no_grad():
        x += 1
        top -= 1
        assert_close(found.value, torch.full((2,), 2.0))
    assert found.value is found.value
    assert_close(torch.autograd.grad(found.value.sum(), top)[0], torch.full((4,), -2.0))


def test_it_is_a_field_like_the_others():
    layer, x = layer_of(distance, lambda v: v <= 0), torch.ones(2, 3, 4, dtype=torch.float32)
    for again in (copy.deepcopy, dataclasses.replace, lambda y: pickle.loads(pickle.dumps(y))):
        value = again(layer.solve(x, x[..., 0])).value
        assert_close(value, torch.full((2, 3), 2.0, dtype=torch.float32))


def test_failed_and_relaxed_samples():
    layer = layer_of(distance, lambda v, s: [v.sum() >= 1, v.sum() <= s])
    x, s = torch.zeros(3, 4), torch.tensor([2.0, -5, torch.nan], requires_grad=True)
    layer.on_failure = "ignore"
    found = layer.solve(x, s)
    assert_close(found.value, torch.tensor([1 / 8, 0, 0]))
    assert_close(torch.autograd.grad(found.value.sum(), s)[0], torch.zeros(3))
    layer.infeasible = "relax"
    found = layer.solve(x, s)
    assert found.status[1] == Status.RELAXED
    assert_close(found.value, torch.tensor([1 / 8, 1 / 2, 0]), atol=1e-6, rtol=0)
    expected = torch.tensor([0, -1 / 4, 0])
    assert_close(torch.autograd.grad(found.value.sum(), s)[0], expected, atol=1e-5, rtol=0)


def test_the_value_is_that_of_the_solve_though_a_function_has_changed_since():
    factor = [1.0]

    class Square(torch.autograd.Function):
        generate_vmap_rule = True
        forward = staticmethod(lambda z: factor[0] * z * z)
        setup_context = staticmethod(lambda ctx, inputs, _: ctx.save_for_backward(*inputs))
        backward = staticmethod(lambda ctx, g: 2 * factor[0] * g * ctx.saved_tensors[0])

    problem = ConvexProblem(lambda v: Square.apply(v) - 6 * v, variables={"v": ()})
    solution = GPDCMLayer(problem).solve()
    factor[0] = 2.0
    assert solution.value.item() == pytest.approx(-9)
