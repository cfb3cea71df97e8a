"""A far origin, or a large term, excuses nothing but its rounding error."""

import pytest
import stressed
import torch
from problems import nearest
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer, Status

NOW = 1.7e9


def solve(cost, rows, x, **options):
    problem = ConvexProblem(cost, rows, variables={"v": (3,)}, inputs={"x": (3,)})
    return GPDCMLayer(problem, on_failure="ignore", **options).solve(x)


def lateness(v, x):
    return (v - x).relu().sum() + 0.3 * (x - v).relu().sum()


@pytest.mark.parametrize("cost", [lateness, nearest, lambda v, x: v[2] + 2 * (x - v).relu().sum()])
@pytest.mark.parametrize("earliest", [NOW - 3000, 0])
def test_a_schedule_in_unix_time(cost, earliest):
    def solved(shift, x):
        rows = lambda v: [v >= earliest - shift, v[1:] >= v[:-1] + 300]  # noqa: E731
        return solve(cost, rows, x - shift)

    x = NOW + 600 * torch.randn(100, 3).sort(1).values
    far, near = solved(0, x), solved(NOW, x)
    assert near.converged.all() and far.converged.sum() >= 60
    assert far.v.diff()[far.converged].min() > 300 - 1e-5
    costs = [torch.vmap(cost)(v, x - NOW)[far.converged] for v in (far.v - NOW, near.v)]
    assert_close(*costs, atol=1e-2, rtol=0)


@pytest.mark.parametrize("gap", [600, 0.01])
@pytest.mark.parametrize(
    "rows",
    [
        lambda v, gap: [v >= NOW + gap, v <= NOW],
        lambda v, gap: [v.sum() >= NOW + gap, v.sum() <= NOW],
        lambda v, gap: [v[0] - v[1] == gap, v[1] - v[2] == 0, v[0] == v[2]],
    ],
)
def test_comparisons_that_contradict_each_other(engine, rows, gap):
    assert not solve(nearest, lambda v: rows(v, gap), NOW + torch.randn(10, 3)).converged.any()


def test_a_cost_that_pulls_far_hides_no_contradiction(engine):
    x = 1e7 * torch.randn(20, 3)
    assert not solve(nearest, lambda v: [v.sum() == 1, v.sum() == 1.1], x).converged.any()


@pytest.mark.parametrize("start", [[1e9, 1e9], [1e9, 1.3e9]])
def test_a_start_far_out_hides_no_slope(engine, start):
    problem = ConvexProblem(
        lambda x, y, a, b: a * (x - y) ** 2 - b * x,
        variables={"x": (), "y": ()},
        inputs={"a": (), "b": ()},
    )
    a, b = stressed.decades(-6, 6, 2, 100)
    assert not stressed.solve(problem, a, b, start=(torch.tensor(start), None)).converged.any()


def test_a_valley_with_a_level_floor_is_solved_from_far_out():
    problem = ConvexProblem(
        lambda v, A, b: (A @ v - b).square().sum(),
        variables={"v": (4,)},
        inputs={"A": (2, 4), "b": (2,)},
    )
    A, b, start = torch.randn(50, 2, 4), 1e6 * torch.randn(50, 2), 1e6 * torch.randn(50, 4)
    solution = stressed.solve(problem, A, b, start=(start, None))
    assert (solution.status == Status.CONVERGED).all()
    assert_close(stressed.times(A, solution.v), b)


def test_idle_cones_under_a_faint_curvature():
    solution, error = stressed.cone_programs(1000, 0, 1e-5, 0.4)
    assert solution.converged.sum() > 950 and error[solution.converged].max() < 1e-6


def distance(v, x):
    return (v - x).abs().sum()


def test_the_right_end_of_a_far_box(engine):
    x = NOW - torch.tensor([200.0, 30, 100])
    solution = solve(distance, lambda v: [v >= NOW, v <= NOW + 50], x)
    assert solution.converged and (solution.v - NOW).abs().max() < 1e-2


def test_a_bound_of_1e20_is_ignored(engine):
    solution = solve(
        distance, lambda v: [v.sum() <= 1e20, v.norm() <= 1e20], x := torch.randn(6, 3)
    )
    assert solution.converged.all() and (solution.v - x).abs().max() < 1e-4
