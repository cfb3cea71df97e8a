"""Where the answer is not unique, what is unique still has its derivative."""

import numpy as np
import pytest
import torch
from scipy.linalg import solve_continuous_are
from scipy.optimize import bisect
from torch.linalg import eigvalsh
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer


def least_gain(A, B):
    """Of state feedback, by bisection on Riccati's equation."""

    def margin(gamma):
        inputs, weights = np.c_[np.eye(2), B], np.diag([-(gamma**2), -(gamma**2), 1])
        return np.linalg.eigvalsh(
            np.linalg.inv(solve_continuous_are(A, inputs, np.eye(2), weights))
        )[0]

    def works(gamma):
        try:
            return 1 if margin(gamma) > 0 else -1
        except np.linalg.LinAlgError:
            return -1

    return bisect(works, 1.1, 5, xtol=1e-13)


@pytest.mark.parametrize("speed", [3.0, 30.0, 100.0])
def test_the_gain_of_an_h_infinity_synthesis(speed):
    """An unstable pole behind a fast actuator."""

    def rows(X, Y, gamma, A, B):
        eye, top = torch.eye(5), A @ X + B @ Y
        side = torch.cat([eye[:2, :2], X, Y])
        M = torch.cat([torch.cat([top + top.T, side.T], 1), torch.cat([side, -gamma * eye], 1)])
        return [eigvalsh(X) >= 0, eigvalsh(M) <= 0]

    variables, inputs = {"X": (2, 2), "Y": (1, 2), "gamma": ()}, {"A": (2, 2), "B": (2, 1)}
    layer = GPDCMLayer(ConvexProblem(lambda gamma: gamma, rows, variables=variables, inputs=inputs))
    A, B = np.array([[1, 1], [0, -speed]]), np.array([[0], [speed]])
    leaf, move = torch.tensor(A, requires_grad=True), np.array([[1, 0.5], [-1, 2]])
    (gradient,) = torch.autograd.grad(layer(leaf, torch.tensor(B))[2], leaf)
    expected = (least_gain(A + 1e-4 * move, B) - least_gain(A - 1e-4 * move, B)) / 2e-4
    assert (gradient.numpy() * move).sum() == pytest.approx(expected, rel=1e-3)


def test_a_tie_between_two_routes():
    """The flows are not unique, and the stocks are."""
    tails, heads = [-1, -1, 0, 0, 1, 3, 2, 3], [0, 1, 2, 3, 3, 2, -1, -1]
    out, into = (1.0 * (torch.arange(4)[:, None] == torch.tensor(x)) for x in (tails, heads))
    fees = torch.tensor([0.05] * 4 + [-1.3] * 2)

    def rows(u, h, x):
        limits = [h <= 3, u >= 0, u <= 2, out @ u <= x[:4], u[6:] <= x[6:]]
        return [h == x[:4] + (into - out) @ u, *limits]

    problem = ConvexProblem(
        lambda u, h, x: x[4:6] @ u[:2] + fees @ u[2:] + h @ h - 3 * h.sum(),
        rows,
        variables={"u": (8,), "h": (4,)},
        inputs={"x": (8,)},
    )
    layer, x = GPDCMLayer(problem), (2 * torch.rand(2000, 8) + 0.5).requires_grad_()
    (u, h), move = layer(x), 1e-7 * torch.randn(8)
    assert torch.autograd.grad(u[:, 2].sum(), x, retain_graph=True)[0].abs().max() < 3
    expected = (layer(x + move)[1] - layer(x - move)[1])[:, 2] / 2
    assert_close(torch.autograd.grad(h[:, 2].sum(), x)[0] @ move, expected, atol=1e-12, rtol=0)
