"""A start beside a pole, where the curvature is huge, gives the same answer as any other."""

import pytest
import torch
from stressed import decades, solve

from torchgpd import ConvexProblem, SaddleProblem

pytestmark = pytest.mark.usefixtures("engine")
#: Each is least at `x == a`.
COSTS = {
    "logarithm": lambda x, a: (x - a * x.log()).sum(),
    "inverse": lambda x, a: (x + a * a / x).sum(),
    "entropy": lambda x, a: (x * (x / a).log() - x).sum(),
    "root": lambda x, a: (x - 2 * (a * x).sqrt()).sum(),
}
SHAPES = {"variables": {"x": (2,), "y": ()}, "inputs": {"a": (2,), "guard": ()}}


@pytest.mark.parametrize("name", COSTS)
def test_a_tiny_guard_or_a_tiny_start(name):
    problem = ConvexProblem(
        lambda x, a, guard: COSTS[name](x + guard, a),
        lambda x, y: [x >= 0, y >= 1, x.sum() <= 9 * y],
        **SHAPES,
    )
    a, tiny = 1 + torch.rand(20, 2), decades(-30, -4, 20)
    for guard, start in ((tiny, None), (0 * tiny, torch.stack([tiny, tiny, 3 + tiny], 1))):
        solution = solve(problem, a, guard, start=(start, None))
        assert solution.converged.all()
        torch.testing.assert_close(solution.variables["x"] + guard[:, None], a)


def test_a_start_of_zeros():
    problem = ConvexProblem(
        lambda x, y, a, guard: COSTS["logarithm"](x + guard, a) + (y - 6) ** 2,
        lambda x, y: [x >= 0, x.sum() <= y],
        **SHAPES,
    )
    a, guard = 1 + torch.rand(20, 2), decades(-30, -12, 20)
    for unit in (1, 2**-27):  # In the second, a move of any fixed size would go too far.
        scaled = ConvexProblem(
            lambda x, y, a, guard, unit=unit: problem.cost(x / unit, y / unit, a, guard),
            problem.constraints,
            **SHAPES,
        )
        solution = solve(scaled, a, guard)
        assert solution.converged.all() or unit != 1
        error = (solution.variables["x"] / unit - a)[solution.converged]
        assert (error.abs() < 1e-6).all()


@pytest.mark.parametrize("options", [{}, {"early_exit": False, "iterations": 20}])
def test_a_pole_away_from_zero(options):
    problem = ConvexProblem(
        lambda x, a: COSTS["logarithm"](x - 1, a), variables={"x": (2,)}, inputs={"a": (2,)}
    )
    a = 1 + torch.rand(20, 2)
    solution = solve(problem, a, start=(1 + decades(-15, -4, 20, 2), None), **options)
    assert solution.converged.all()
    torch.testing.assert_close(solution.v, 1 + a)


def test_a_pole_of_g():
    problem = SaddleProblem(
        lambda v: torch.cat([0 * v, v - 1]),
        2,
        f=lambda v: (v - 2).square().sum(),
        g=lambda w, a: COSTS["logarithm"](w[:2], a),
        inputs={"a": (2,)},
    )
    a = 1 + torch.rand(20, 2)
    solution = solve(problem, a, start=(None, torch.cat([decades(-30, -4, 20, 2), a], 1)))
    assert solution.converged.all()
    torch.testing.assert_close(solution.w[:, :2], a)


def test_a_start_that_is_right_stays_beside_its_pole():
    problem = ConvexProblem(
        lambda x, a: COSTS["entropy"](x, a), variables={"x": (3,)}, inputs={"a": (3,)}
    )
    a = torch.tensor([1.0, 1e-5, 1e-9])
    solution = solve(problem, a, start=(a, None))
    assert solution.converged and solution.iterations == 1
    torch.testing.assert_close(solution.v, a, rtol=1e-9, atol=0)
