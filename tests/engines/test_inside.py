"""Small convex problems whose answers lie at the edge of a domain or on a kink."""

import math

import convergence
import cvxpy as cp
import pytest
import torch
from torch import linalg

from torchgpd import ConvexProblem, GPDCMLayer, Status


def T(*x):
    return torch.tensor(x, dtype=torch.float64)


def away(x, *point):
    return (x - T(*point)).square().sum()


S, EYE, FAINT = T([1, 0.2], [0.2, 1]), T(1, 1).diag(), T(1e-6)[0]

#: The cost, the constraints, the shape of x, and the least cost.
CASES = {
    # The domain is stated by rows, or is implied.
    "shifted log": (lambda x: x - (x - 1).log(), lambda x: x >= 1, (), 2),
    "power beside a row": (
        lambda x: (x**1.5).sum() + away(x, 1, -1) / 2, lambda x: x >= 0, (2,), 0.90625,
    ),
    "log of zero weight": (lambda x: -T(1, 0) @ x.log(), lambda x: [x >= 0, x.sum() <= 1], (2,), 0),
    "spread and impact": (
        lambda x: away(x, 0.2, 2.25) + (x.abs() + x.abs() ** 1.5).sum(), None, (2,), 3.6025,
    ),
    "tip of the exponential cone": (
        lambda x: T(-0.97, 1, 1) @ x,
        lambda x: [x[1] * (x[0] / x[1]).exp() <= x[2], x[1] >= 0], (3,), 0,
    ),
    # Degenerate answers.
    "ball of radius zero": (lambda x: away(x, 1, 1), lambda x: x.norm() <= 0, (2,), 2),
    "pinned nuclear norm": (lambda x: linalg.matrix_norm(x, "nuc"), lambda x: x == EYE, (2, 2), 2),
    "cone in small units": (
        lambda x: x.norm(),
        lambda x: torch.stack([FAINT * x[1], FAINT]).norm() <= FAINT * x.sum() / 3,
        (2,), math.hypot(2.830758, 0.310740),
    ),
    # Rarer kinks.
    "3-norm ball": (lambda x: x.sum(), lambda x: x.norm(3) <= 1, (2,), -(2 ** (2 / 3))),
    "3-norm at zero": (lambda x: x.norm(3) + away(x, 1, 1) / 8, None, (2,), 0.25),
    "volatility at zero": (lambda x: (x @ S @ x).sqrt() + away(x, 0.1, 0.1), None, (2,), 0.02),
    "weighted sort": (lambda x: x.sort().values @ T(1, 2) + away(x, 2, 1) / 8, None, (2,), -4.4375),
    "cummax": (lambda x: x.cummax(0).values.sum() + away(x, 2, 1) / 8, None, (2,), -0.9375),
    "eigenvalues with a margin": (
        lambda x: (x - T([-2, 1, 0], [1, -1, 0.5], [0, 0.5, -3])).square().sum(),
        lambda x: linalg.eigvalsh((x + x.T) / 2) - 1 >= 0, (3, 3), 31.5,
    ),
    "two largest eigenvalues": (
        lambda x: linalg.eigvalsh(x)[-2:].sum() + (x - T(3, 2, 1).diag()).square().sum() / 8,
        None, (3, 3), 19 / 12,
    ),
}  # fmt: skip


#: The torch engine ends near these answers, but cannot vouch for them.
COMPILED_ONLY = ("tip of the exponential cone", "cone in small units")


@pytest.mark.parametrize("name", CASES)
def test_least_cost(name, engine):
    cost, constraints, shape, least = CASES[name]
    problem = ConvexProblem(cost, constraints, variables={"x": shape}, inputs={"unused": ()})
    solution = GPDCMLayer(problem, on_failure="ignore").solve(T(0)[0])
    assert solution.converged or (engine == "torch" and name in COMPILED_ONLY)
    if solution.converged:
        assert cost(**solution.variables).item() == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
@pytest.mark.usefixtures("engine")
def test_the_analytic_centre_of_a_box_far_from_the_origin_needs_no_start(unit):
    def slacks(x, A, centre):
        return unit - torch.cat([A, -A]) @ (x - centre)

    problem = ConvexProblem(
        lambda x, A, centre: -slacks(x, A, centre).log().sum(),
        lambda x, A, centre: slacks(x, A, centre) >= 0,
        variables={"x": (3,)},
        inputs={"A": (3, 3), "centre": (3,)},
    )
    A, centre = linalg.qr(torch.randn(20, 3, 3)).Q, 10 * unit * torch.randn(20, 3)
    torch.testing.assert_close(GPDCMLayer(problem)(A, centre), centre, atol=1e-6 * unit, rtol=0)


def test_the_regulator_as_a_semidefinite_program():
    problem, data = convergence.regulator(4)
    assert convergence.riccati_error(GPDCMLayer(problem)(**data), data).max() < 1e-6


def test_inpainting_by_total_variation():
    problem, data = convergence.inpainting(2, side=6)
    solution = GPDCMLayer(problem).solve(**data)
    for value, known, image in zip(solution.value, *(x.numpy() for x in data.values())):
        U = cp.Variable(image.shape)
        rows = [cp.multiply(known, U) == known * image]
        best = cp.Problem(cp.Minimize(cp.tv(U)), rows).solve(cp.CLARABEL)
        assert value == pytest.approx(best, rel=1e-6)


def test_a_trace_as_a_row():
    """Its derivative writes into one tensor that all samples share."""
    problem = ConvexProblem(
        lambda X, C: (X - C).square().sum(),
        lambda X: X.trace() == 1,
        variables={"X": (3, 3)},
        inputs={"C": (3, 3)},
    )
    C = torch.randn(4, 3, 3)
    excess = C.diagonal(0, 1, 2).sum(-1) - 1
    torch.testing.assert_close(GPDCMLayer(problem)(C), C - excess[:, None, None] * torch.eye(3) / 3)


def test_the_graphical_lasso_needs_no_symmetrising(engine):
    problem = ConvexProblem(
        lambda X, S: (S * X).sum() - X.logdet() + X.abs().sum() / 2,
        lambda X: linalg.eigvalsh(X) >= 0,
        variables={"X": (4, 4)},
        inputs={"S": (4, 4)},
    )
    layer, roots = GPDCMLayer(problem), torch.randn(24, 4, 6)
    S = roots @ roots.mT / 6
    X = layer(S)
    subgradient = 2 * (X.inverse() - S)
    assert subgradient.abs().max() < 1 + 1e-7 and linalg.eigvalsh(X).min() > 0
    assert ((subgradient - X.sign()) * X).abs().max() < 1e-7
    assert torch.autograd.gradcheck(layer, S[0].requires_grad_(), fast_mode=True)


def test_matrix_completion_where_some_multipliers_are_only_rounding_error(engine):
    problem = ConvexProblem(
        lambda X: linalg.matrix_norm(X, "nuc"),
        lambda X, A: [X[:, :3] == A[:, :3], X[0] == A[0]],
        variables={"X": (4, 6)},
        inputs={"A": (4, 6)},
    )
    A = torch.randn(3, 4, 6)
    for value, known in zip(GPDCMLayer(problem).solve(A).value, A.numpy()):
        X = cp.Variable((4, 6))
        rows = [X[:, :3] == known[:, :3], X[0] == known[0]]
        best = cp.Problem(cp.Minimize(cp.normNuc(X)), rows).solve(cp.CLARABEL)
        assert value == pytest.approx(best, rel=1e-6)


def test_the_tip_of_a_norm_that_is_not_lifted_is_no_proof_of_infeasibility():
    problem = ConvexProblem(
        lambda x, a: (x - a).square().sum(),
        lambda x: x.norm() <= 0,
        variables={"x": (3,)},
        inputs={"a": (3,)},
    )
    layer = GPDCMLayer(problem, method="matrix_free", iterations=20, on_failure="ignore")
    assert (layer.solve(torch.randn(5, 3)).status != Status.DIVERGING).all()
