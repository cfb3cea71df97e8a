"""Dependent equalities whose constants were rounded to float32, so that none has a solution."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from stressed import solve

from torchgpd import ConvexProblem, Status

pytestmark = pytest.mark.usefixtures("engine")
SIDE, PLANS, COUNT = 5, 3, 12


def transport(extra=lambda P: 0):
    """Each plan has a dependence of its own."""
    return ConvexProblem(
        lambda P, C: (C * P).sum() + extra(P),
        lambda P, a: [P >= 0, P.sum(2) == a[0], P.sum(1) == a[1]],
        variables={"P": (PLANS, SIDE, SIDE)},
        inputs={"C": (PLANS, SIDE, SIDE), "a": (2, PLANS, SIDE)},
    )


def data(spread, padded=0):
    logits = spread * torch.randn(COUNT, 2, PLANS, SIDE)
    logits[..., :padded] = -torch.inf
    return torch.rand(COUNT, PLANS, SIDE, SIDE), logits.softmax(-1)


@pytest.mark.parametrize(("spread", "padded"), [(0.5, 0), (2, 0), (1, 2)])
def test_linear_transport(spread, padded):
    C, a = data(spread, padded)
    solution = solve(transport(), C.float(), a.float())
    assert solution.converged.all()
    rows = np.r_[np.kron(np.eye(SIDE), np.ones(SIDE)), np.kron(np.ones(SIDE), np.eye(SIDE))]
    truth = [
        linprog(cost.flatten(), A_eq=rows, b_eq=sums.flatten()).x
        for cost, sums in zip(C.flatten(0, 1).numpy(), a.transpose(1, 2).flatten(0, 1).numpy())
    ]
    assert (solution.v - torch.tensor(np.array(truth)).view(COUNT, -1)).abs().max() < 1e-6


def test_entropic_transport_and_its_gradient():
    C, a = data(2)
    low, C = C.float().requires_grad_(), C.requires_grad_()
    solution = solve(transport(lambda P: 0.2 * (P * P.log()).sum()), low, a.float())
    assert solution.converged.all()
    plan = (-C / 0.2).exp()
    for _ in range(500):  # Sinkhorn's iteration.
        plan = plan * (a[:, 0] / plan.sum(-1))[..., None]
        plan = plan * (a[:, 1] / plan.sum(-2))[..., None, :]
    assert (solution.variables["P"] - plan).abs().max() < 1e-6
    (solution.v.square().sum() + plan.square().sum()).backward()
    assert (low.grad - C.grad).abs().max() < 1e-5


def test_more_than_rounding_is_not_shifted():
    C, a = data(1)
    a[:, 0, 0] *= 1 + 1e-4
    assert (solve(transport(), C.float(), a.float()).status == Status.DIVERGING).all()
