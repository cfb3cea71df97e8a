"""Complex values inside a problem whose variables are real."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.linalg import eigvalsh, matrix_norm, vector_norm
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer

pytestmark = pytest.mark.usefixtures("engine")


def hermitian(X):
    return torch.complex(X + X.T, X - X.T) / 2


def its_twin(X):
    return cp.hermitian_wrap((X + X.T + 1j * (X - X.T)) / 2)


def oblong(X):
    return X[:2] + 1j * X[1:]


DFT = np.fft.fft(np.eye(9))
# The same term in torch and in CVXPY.
TERMS = {
    "largest": (lambda X: eigvalsh(hermitian(X))[-1], lambda X: cp.lambda_max(its_twin(X))),
    "least": (lambda X: -eigvalsh(hermitian(X), "U")[0], lambda X: -cp.lambda_min(its_twin(X))),
    "two largest": (
        lambda X: eigvalsh(hermitian(X))[1:].sum(),
        lambda X: cp.real(cp.trace(its_twin(X))) - cp.lambda_min(its_twin(X)),
    ),
    "nuclear": (lambda X: matrix_norm(oblong(X), "nuc"), lambda X: cp.normNuc(oblong(X))),
    "spectral": (lambda X: matrix_norm(oblong(X), 2), lambda X: cp.sigma_max(oblong(X))),
    "Frobenius": (lambda X: matrix_norm(oblong(X)), lambda X: cp.norm(oblong(X), "fro")),
    "moduli": (lambda X: oblong(X).abs().sum(), lambda X: cp.sum(cp.abs(oblong(X)))),
    "peak of a spectrum": (
        lambda X: vector_norm(torch.fft.fft(X.flatten())[:4], torch.inf),
        lambda X: cp.norm_inf(DFT[:4] @ cp.vec(X, "C")),
    ),
    "power": (
        lambda X: (oblong(X) * oblong(X).conj()).real.sum(),
        lambda X: cp.sum_squares(oblong(X)),
    ),
}


def compare(cost, rows, their_cost, their_rows):
    H, X = torch.randn(3, 3).requires_grad_(), cp.Variable((3, 3))
    problem = ConvexProblem(
        lambda X, H: (X - H).square().sum() + cost(X),
        rows,
        variables={"X": (3, 3)},
        inputs={"H": (3, 3)},
    )
    goal = cp.Minimize(cp.sum_squares(X - H.detach().numpy()) + their_cost(X))
    cp.Problem(goal, their_rows(X)).solve(cp.SCS, eps=1e-9)
    layer = GPDCMLayer(problem)
    assert_close(layer(H), torch.tensor(X.value), atol=1e-6, rtol=0)
    assert gradcheck(layer, H, eps=1e-5, atol=1e-4, fast_mode=True)
    return layer.solve(H), H


@pytest.mark.parametrize("name", TERMS)
def test_a_term_of_the_cost(name):
    compare(TERMS[name][0], None, TERMS[name][1], lambda X: [])


def test_a_semidefinite_constraint():
    solution, H = compare(
        lambda X: 0,
        lambda X: eigvalsh(hermitian(X)) >= 0.1,
        lambda X: 0,
        lambda X: [its_twin(X) >> 0.1 * np.eye(3)],
    )
    assert_close(
        solution.multipliers[0], 2 * (0.1 - eigvalsh(hermitian(H))).relu(), atol=1e-6, rtol=0
    )
