"""Algorithm 1 and its baselines, against a transcription in NumPy and SciPy."""

import numpy as np
import pytest
import torch
from problems import paper_problem, paper_start, planted, uniform
from scipy.optimize import minimize, nnls, root

from torchgpd import GPDCMLayer, SaddleProblem, Status
from torchgpd.prox import Free, NonNegative


class Transcription:
    def __init__(self, A, a, B, b, C, c):
        self.A, self.a, self.B, self.b, self.C, self.c = A, a, B, b, C, c

    def phi(self, v):
        return np.exp(self.B @ v) - self.b

    def jacobian(self, v):
        return np.exp(self.B @ v)[:, None] * self.B

    def primal(self, v, w, r, linear=0.0):
        A, a = self.A, self.a

        def cost(x):
            rest = np.sum(linear * x) + r / 2 * np.sum((x - v) ** 2)
            return np.sum((A @ x - a) ** 2) + w @ self.phi(x) + rest

        def gradient(x):
            return 2 * A.T @ (A @ x - a) + self.jacobian(x).T @ w + linear + r * (x - v)

        def hessian(x):
            return 2 * A.T @ A + self.B.T @ (w[:, None] * self.jacobian(x)) + r * np.eye(len(v))

        near = minimize(cost, v, jac=gradient, hess=hessian, method="trust-exact").x
        return root(gradient, near, jac=hessian, tol=1e-14).x

    def dual(self, w, phi, s):
        matrix = np.vstack([self.C, np.sqrt(s / 2) * np.eye(len(w))])
        return nnls(matrix, np.r_[self.c, np.sqrt(s / 2) * (w + phi / s)])[0]

    def paper(self, v, w, alpha, sigma=0.95, mu=1.0):
        while True:
            r = np.linalg.norm(self.jacobian(v), 2) / mu
            v_tilde = self.primal(v, w, r)
            J = self.jacobian(v_tilde)
            s = (alpha + (1 - alpha) ** 2) / (sigma * r) * np.linalg.norm(J @ J.T, 2)
            w_tilde = self.dual(w, self.phi(v_tilde) + alpha * J @ (v_tilde - v), s)
            v, w = v_tilde - (alpha - 1) / r * J.T @ (w - w_tilde), w_tilde
            yield v_tilde, w_tilde

    def arrow_hurwicz(self, v, w):
        r = np.linalg.norm(self.jacobian(v), 2)
        while True:
            v = self.primal(v, w, r)
            w = self.dual(w, self.phi(v), r)
            yield v, w

    def pdhgm(self, v, w):
        r = np.linalg.norm(self.jacobian(v), 2)
        while True:
            new = self.dual(w, self.phi(v), r)
            v, w = self.primal(v, 0 * w, r, self.jacobian(v).T @ (2 * new - w)), new
            yield v, w


@pytest.mark.parametrize(
    ("kind", "method", "options"),
    [
        *((kind, "paper", {"alpha": a}) for kind in ("uniform", "planted") for a in (0, 0.5, 1)),
        ("planted", "paper", {"alpha": 0.3, "sigma": 0.7, "mu": 3.0}),
        ("planted", "arrow_hurwicz", {}),
        ("uniform", "arrow_hurwicz", {}),
        ("uniform", "pdhgm", {}),
    ],
)
def test_every_step_matches(kind, method, options):
    data = uniform(3, 5, 7) if kind == "uniform" else planted(3, 5, 7, zeros=2, spread=0.7)[0]
    start = paper_start(5, 7)

    layer = GPDCMLayer(
        paper_problem(5, 7), 25, method=method, tol=0, on_failure="ignore", **options
    )
    solution = layer.solve(**data, start=start, history=True)
    history = solution.history
    for i in range(3):
        reference = Transcription(*(x[i].numpy() for x in data.values()))
        steps = getattr(reference, method)(*(x.numpy() for x in start), **options)
        v, w = map(np.array, zip(*(next(steps) for _ in range(25))))
        np.testing.assert_allclose(history.v[:, i], v, atol=1e-6, rtol=0)
        np.testing.assert_allclose(history.w[:, i], w, atol=1e-6, rtol=0)
        np.testing.assert_allclose(history.average_v[-1, i], v.mean(0), atol=1e-6, rtol=0)
    assert torch.equal(solution.v, history.v[-1])


@pytest.mark.parametrize("method", ["auto", "paper", "matrix_free", "pdhgm", "arrow_hurwicz"])
def test_the_bilinear_example_defeats_only_arrow_hurwicz(method):
    problem = SaddleProblem(
        lambda x: 1 - x.sum(0, keepdim=True), 2, f=torch.sum, primal=NonNegative(), dual=Free()
    )
    solution = GPDCMLayer(problem, 300, method=method, on_failure="ignore").solve()
    if method == "arrow_hurwicz":
        assert solution.status == Status.MAX_ITERATIONS
    else:
        assert solution.converged
        assert abs(solution.v.sum() - 1) < 1e-6
        assert abs(solution.w - 1) < 1e-6


@pytest.mark.parametrize("method", ["paper", "curvature", "matrix_free"])
def test_mu_changes_the_steps_but_not_the_answer(method):
    problem = SaddleProblem(lambda v: v.exp() - 2, 2, f=lambda v: (v - 3).square().sum())
    solutions = [
        GPDCMLayer(problem, 500, method=method, mu=mu).solve(history=True) for mu in (1, 3)
    ]
    assert not torch.allclose(solutions[0].history.v[:2], solutions[1].history.v[:2])
    for solution in solutions:
        torch.testing.assert_close(solution.v, torch.full((2,), 2.0).log())
