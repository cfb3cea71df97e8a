"""Norms of any order, roots of quadratic forms and smooth functions of eigenvalues."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import linalg
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer
from torchgpd.prox import Semidefinite


def shrunk(penalty, **inputs):
    return GPDCMLayer(ConvexProblem(penalty, variables={"v": (4,)}, inputs={"x": (4,), **inputs}))


def planted(order, weight=0.7, count=12):
    """The point `v`, and the `x` whose proximal point it is. Every third `v` is zero."""
    v = torch.randn(count, 4)
    slope = v.sign() * (v.abs() / linalg.vector_norm(v, order, -1, True)) ** (order - 1)
    inside = (torch.arange(count) % 3 == 0)[:, None]
    return v * ~inside, torch.where(inside, 0.8 * weight * slope, v + weight * slope)


@given(st.sampled_from([1.1, 1.5, 4 / 3, 2.5, 3, 4, 7, torch.pi]), st.integers(0, 99))
def test_the_proximal_point_of_any_norm(order, seed):
    torch.manual_seed(seed)
    v, x = planted(order)
    layer = shrunk(lambda v, x: (v - x).square().sum() / 2 + 0.7 * v.norm(order))
    assert_close(layer(x), v, atol=1e-6, rtol=0)


@pytest.mark.parametrize("order", [1.5, 3])
def test_the_gradient_of_a_norm_that_is_spelt_out(order):
    layer = shrunk(
        lambda v, x, c: (v - x).square().sum() / 2 + c * (v.abs() ** order).sum() ** (1 / order),
        c=(),
    )
    v, x = planted(order, count=4)
    inputs = x.requires_grad_(), torch.tensor(0.7, requires_grad=True)
    assert_close(layer(*inputs), v, atol=1e-7, rtol=0)
    assert torch.autograd.gradcheck(layer, inputs, eps=1e-5, atol=1e-4)


@pytest.mark.parametrize("order", [1.2, 3, 5.5])
def test_a_linear_cost_over_a_ball_gives_the_dual_norm(order):
    problem = ConvexProblem(
        lambda v, c: c @ v, lambda v: v.norm(order) <= 2, variables={"v": (6,)}, inputs={"c": (6,)}
    )
    c = torch.randn(30, 6)
    expected = -2 * linalg.vector_norm(c, order / (order - 1), -1)
    assert_close(GPDCMLayer(problem).solve(c).value, expected, atol=1e-7, rtol=0)


VOLATILITIES = {
    "row first": lambda v, S: (v @ S @ v).sqrt(),
    "column first": lambda v, S: (v @ (S @ v)) ** 0.5,
    "einsum": lambda v, S: torch.einsum("i,ij,j->", v, S, v).sqrt(),
    "rows": lambda v, S: ((v.view(1, 4) @ S) * v.view(1, 4)).sum(-1).sqrt().sum(),
    "two parts": lambda v, S: (0.5 * (v @ S @ v) + v @ S @ v / 2).sqrt(),
}


@pytest.mark.parametrize("rank", [2, 4])
@pytest.mark.parametrize("name", VOLATILITIES)
def test_the_root_of_a_quadratic_form(name, rank):
    F, x = torch.randn(6, 4, rank), torch.randn(6, 4) * torch.tensor([0.05, 2] * 3)[:, None]
    layer = shrunk(lambda v, x, S: (v - x).square().sum() + VOLATILITIES[name](v, S), S=(4, 4))
    for found, factor, point in zip(layer(x, F @ F.mT), F.numpy(), x.numpy()):
        v = cp.Variable(4)
        cp.Problem(cp.Minimize(cp.sum_squares(v - point) + cp.norm(v @ factor))).solve(cp.CLARABEL)
        np.testing.assert_allclose(found, v.value, atol=2e-4)
    inputs = x[:2].requires_grad_(), F[:2].requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x, F: layer(x, F @ F.mT), inputs, eps=1e-4, atol=1e-4, fast_mode=True
    )


@pytest.mark.parametrize("as_set", [True, False])
@pytest.mark.usefixtures("engine")
def test_the_state_of_most_entropy_is_gibbs_where_energies_repeat(as_set):
    def free_energy(X, H):
        values = linalg.eigvalsh(X)
        return (H * X).sum() + values @ values.log()

    problem = ConvexProblem(
        free_energy,
        lambda X: [X.trace() == 1, *[linalg.eigvalsh(X) >= 0] * (not as_set)],
        variables={"X": (3, 3)},
        sets={"X": Semidefinite()} if as_set else None,
        inputs={"H": (3, 3)},
    )
    Q, energies = linalg.qr(torch.randn(4, 3, 3)).Q, [[0, 0, 0], [1, 1, 0], [2, 0, 0], [1, 2, 4]]
    H = (Q * torch.tensor(energies)[:, None] @ Q.mT).requires_grad_()
    exact = linalg.matrix_exp(-(H + H.mT) / 2)
    exact = exact / exact.diagonal(0, 1, 2).sum(-1)[:, None, None]
    found, weights = GPDCMLayer(problem)(H), torch.randn(4, 3, 3)
    assert_close(found, exact, atol=1e-7, rtol=0)
    assert_close(*(torch.autograd.grad(X, H, weights) for X in (found, exact)), atol=1e-5, rtol=0)


@pytest.mark.parametrize("size", [torch.abs, lambda v: v.view(2, 2).norm(dim=1)])
@pytest.mark.usefixtures("engine")
def test_spread_and_impact_have_a_closed_form(size):
    def cost(v, x):
        return (v - x).square().sum() / 2 + (size(v) + size(v) ** 1.5).sum()

    x = 2 * torch.randn(40, 4)
    sizes = torch.vmap(size)(x)
    kept = ((9 / 16 + (sizes - 1).relu()).sqrt() - 3 / 4) ** 2 / sizes
    assert_close(
        shrunk(cost)(x), x * kept.repeat_interleave(4 // kept.shape[1], 1), atol=1e-6, rtol=0
    )


def test_a_norm_of_high_order_converges_on_many_draws():
    v, x = planted(7, count=1500)
    layer = shrunk(lambda v, x: (v - x).square().sum() / 2 + 0.7 * v.norm(7))
    assert_close(layer(x), v, atol=1e-6, rtol=0)


def test_a_singular_covariance_gives_portfolios_with_no_risk():
    F, x = torch.randn(200, 4, 2), 0.01 * torch.randn(200, 4)
    layer = shrunk(lambda v, x, S: (v - x).square().sum() + (v @ S @ v).sqrt(), S=(4, 4))
    solution, risky = layer.solve(x, F @ F.mT), (F @ linalg.pinv(F) @ x[..., None])[..., 0]
    assert_close(solution.v, x - risky, atol=1e-7, rtol=0)
    assert_close(solution.value, risky.square().sum(1), atol=1e-7, rtol=0)


@pytest.mark.usefixtures("engine")
def test_an_indefinite_form_under_a_root_is_no_answer():
    S, x = torch.diag(torch.tensor([1.0, 2, 3, -1])), torch.randn(20, 4)
    problem = ConvexProblem(
        lambda v, x: (v - x).square().sum(),
        lambda v: (v @ S @ v).sqrt() <= 1,
        variables={"v": (4,)},
        inputs={"x": (4,)},
    )
    x[:, 0], x[:, 3] = 1, 50
    assert not GPDCMLayer(problem, on_failure="ignore").solve(x).converged.any()
