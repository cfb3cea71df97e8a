"""Every term, built in or a user's, on either side and in every method."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import FAMILIES, nearest, no_rows, problem_for
from terms import TERMS, Positive, coupled, draw
from torch import nn
from torch.autograd import gradcheck

from torchgpd import GPDCMLayer, SaddleProblem
from torchgpd.prox import (
    L1,
    Blocks,
    Box,
    L2Ball,
    NonNegative,
)


@pytest.mark.parametrize("method", ["curvature", "matrix_free", "paper", "arrow_hurwicz", "pdhgm"])
@pytest.mark.parametrize("side", ["primal", "dual"])
@pytest.mark.parametrize("name", TERMS)
def test_the_solution_matches_cvxpy(name, side, method):
    A, y, s = draw(2)
    solution = GPDCMLayer(coupled(name, side), 400, method=method).solve(A, y, s)
    for found, yi, si in zip(solution.v if side == "primal" else solution.w, y, s):
        x = cp.Variable(6)
        cost, constraints = TERMS[name][1](x, float(si))
        cost = cost + (cp.sum_squares(x - yi.numpy()) + cp.sum_squares(A.numpy() @ x)) / 2
        best = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
        x.value = found.numpy()
        assert cost.value == pytest.approx(best, rel=1e-6)
        assert all(np.max(c.violation()) < 1e-12 for c in constraints)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-12},
        {"tol": 1e-12, "method": "matrix_free", "iterations": 500},
        {"backward": "unroll", "iterations": 2, "tol": 0, "on_failure": "ignore"},
    ],
    ids=["implicit", "matrix_free", "unroll"],
)
@pytest.mark.parametrize("side", ["primal", "dual"])
@pytest.mark.parametrize("name", TERMS)
@pytest.mark.slow
def test_gradcheck(device, name, side, options):
    layer = GPDCMLayer(coupled(name, side), **options)

    def solve(*inputs):
        solution = layer.solve(*inputs)
        return torch.cat([solution.v, solution.w], -1)

    inputs = [x.requires_grad_() for x in draw(2)]
    assert gradcheck(solve, inputs, fast_mode=True, atol=1e-7, rtol=1e-4)


@given(st.sampled_from([name for name in TERMS if "user" not in name]), st.integers(0, 10_000))
def test_proximal_maps_are_firmly_nonexpansive(name, seed):
    x = 3 * torch.randn(2, 6, generator=torch.manual_seed(seed))
    inputs = {"x": (6,), "s": ()}
    problem = SaddleProblem(no_rows, 6, f=nearest, primal=TERMS[name][0], inputs=inputs)
    difference = GPDCMLayer(problem)(x, torch.tensor(0.7)).diff(dim=0)[0]
    assert difference @ difference <= difference @ x.diff(dim=0)[0] + 1e-7


@pytest.mark.parametrize("kind", ["parameter", "tensor", "param", "input"])
def test_a_setting_of_any_kind_gets_its_gradient(kind):
    weight = nn.Parameter(torch.tensor([0.5, 1.0, 3.0]))
    term = L1({"parameter": weight, "tensor": weight * 1}.get(kind, "weight"))
    params = {"weight": weight} if kind == "param" else {}
    given = {"weight": weight} if kind == "input" else {}
    inputs = dict.fromkeys(["x", *given], (3,))
    layer = GPDCMLayer(
        SaddleProblem(no_rows, 3, f=nearest, primal=term, inputs=inputs, params=params)
    )
    layer(torch.tensor([2.0, -2.0, 2.0]), **given).sum().backward()
    torch.testing.assert_close(weight.grad, torch.tensor([-1.0, 1.0, 0.0]))
    assert len(list(layer.parameters())) == (kind in ("parameter", "param"))


def test_a_pinned_entry_follows_its_bound():
    pin = torch.tensor([0.3, -0.2], requires_grad=True)
    x = torch.randn(4, 2)
    GPDCMLayer(problem_for({"x": x}, no_rows, 2, f=nearest, primal=Box(pin, pin)))(
        x
    ).sum().backward()
    torch.testing.assert_close(pin.grad, torch.full((2,), 4.0))


def test_a_users_set_solves_an_lp_with_rows_in_any_units():
    problem, data = FAMILIES["lp"].build(20)
    rows = 10 ** (12 * torch.rand(40) - 6)
    scaled = problem_for(data, lambda v, A, b: rows * (A @ v - b), 15, f=problem.f, dual=Positive())
    expected = GPDCMLayer(problem)(**data)
    torch.testing.assert_close(GPDCMLayer(scaled)(**data), expected, atol=1e-6, rtol=0)


def test_a_users_term_trains_its_own_parameter_and_may_extend_a_built_in_one():
    class AtLeast(NonNegative):
        def __init__(self):
            super().__init__()
            self.level = nn.Parameter(torch.tensor(1.0))

        def prox(self, x, step):
            return torch.maximum(x, self.level)

    x = torch.tensor([[0.0, 2.0, -1.0]])
    layer = GPDCMLayer(problem_for({"x": x}, no_rows, 3, f=nearest, primal=AtLeast()))
    layer(x).sum().backward()
    torch.testing.assert_close(next(layer.parameters()).grad, torch.tensor(2.0))


def test_terms_can_be_used_alone():
    x = torch.tensor([3.0, 4.0, -2.0, 0.5])
    found = Blocks((L2Ball(1.0), 2), (L1(2.0), 2)).prox(x, 0.5)
    torch.testing.assert_close(found, torch.tensor([0.6, 0.8, -1.0, 0.0]))
