"""Problems that promise convexity and break the promise."""

import pytest
import torch

from torchgpd import ConvergenceWarning, ConvexProblem, GPDCMLayer, MinMaxProblem, Status

pytestmark = pytest.mark.usefixtures("engine")


def box(v):
    return [v >= -1, v <= 1]


def test_a_maximum_is_not_converged():
    layer = GPDCMLayer(ConvexProblem(lambda v: -v @ v, box, variables={"v": (2,)}))
    with pytest.warns(ConvergenceWarning, match="curves down.*NonlinearProblem"):
        assert layer.solve().status == Status.MAX_ITERATIONS


def test_no_converged_point_is_a_saddle():
    inputs = {"Q": (6, 6), "p": (6,)}
    problem = ConvexProblem(
        lambda v, Q, p: v @ Q @ v / 2 + p @ v, box, variables={"v": (6,)}, inputs=inputs
    )
    Q = (Q := torch.randn(200, 6, 6)) + Q.mT + 3 * torch.eye(6)
    solution = GPDCMLayer(problem, on_failure="ignore").solve(Q, torch.randn(200, 6))
    free, converged = solution.v.abs() < 1 - 1e-7, solution.converged
    assert torch.linalg.eigvalsh(Q * free[:, None] * free[:, :, None])[converged].min() > -1e-6
    assert converged[torch.linalg.eigvalsh(Q)[:, 0] > 0].all() and converged.any()


@pytest.mark.parametrize("signs", [(-1, -1), (-1, 1), (1, -1)], ids=str)
def test_a_game_is_not_converged_where_a_side_is_at_its_worst(signs):
    game = MinMaxProblem(
        lambda a, b, signs: signs[0] * (a - 0.2).square().sum() + 3 * a @ b - signs[1] * b @ b,
        lambda a, b: box(a) + box(b),
        minimize={"a": (3,)},
        maximize={"b": (3,)},
        inputs={"signs": (2,)},
    )
    with pytest.warns(ConvergenceWarning, match="sides are not swapped"):
        GPDCMLayer(game)(torch.tensor(signs, dtype=torch.float64))


def test_a_cost_that_curves_down_in_a_box_is_not_diverging():
    B = torch.randn(4, 2)
    problem = ConvexProblem(
        lambda x, u: x.square().sum() - 30 * u.square().sum(),
        lambda x, u, x0: [x[0] == x0, x[1:] == 0.9 * x[:-1] + u @ B.T, u.abs() <= 0.5],
        variables={"x": (21, 4), "u": (20, 2)},
        inputs={"x0": (4,)},
    )
    status = GPDCMLayer(problem, on_failure="ignore").solve(torch.randn(8, 4)).status
    assert (status != Status.DIVERGING).all()


def test_rows_that_curve_down_are_not_called_infeasible():
    """At the start the row has no slope, as a convex one has none only at its least."""
    problem = ConvexProblem(lambda v: v @ v, lambda v: v @ v >= 1, variables={"v": (2,)})
    assert GPDCMLayer(problem, on_failure="ignore").solve().status != Status.DIVERGING


def portfolios(constraints):
    """Their covariances have rank 5, but for rounding, which leaves eigenvalues of either sign."""
    R = torch.randn(20, 6, 10, dtype=torch.float32)
    problem = ConvexProblem(
        lambda v, x, S: v @ S @ v - x @ v,
        constraints,
        variables={"v": (10,)},
        inputs={"x": (10,), "S": (10, 10)},
    )
    layer = GPDCMLayer(problem, on_failure="ignore")
    return layer.solve(0.1 * R[:, 5], R[:, :5].mT @ R[:, :5] / 5)


def test_a_saddle_that_rounding_makes_of_an_unbounded_cost_is_not_converged():
    assert not portfolios(lambda v: v.sum() == 1).converged.any()


def test_the_same_rounding_does_no_harm_in_a_box():
    assert portfolios(lambda v: [v.sum() == 1, v >= -1, v <= 1]).converged.all()
