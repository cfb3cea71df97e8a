"""Where rows state the domain, a start on the wrong side of a pole never gives a wrong answer."""

import math

import pytest
import torch
from scipy.special import digamma
from stressed import solve, times

from torchgpd import ConvexProblem, Status

pytestmark = pytest.mark.usefixtures("engine")
SHAPES = {"variables": {"x": (3,)}, "inputs": {"Q": (3, 3), "b": (3,)}}
#: Each is convex for z > 0, where it holds from z == 0.5 on.
ROWS = {
    "inverse": lambda z: 1 / z <= 2,
    "square": lambda z: 1 / z**2 <= 4,
    "negative power": lambda z: z**-2 <= 4,
    "shared divisor": lambda z: (1 - z) / z <= 1,
    "largest": lambda z: (1 / z).max() <= 2,
    "singular values": lambda z: torch.linalg.svdvals((1 / z).view(3, 1, 1)) <= 2,
    "digamma": lambda z: z.digamma() >= digamma(0.5),
}
FIXED = {"early_exit": False, "iterations": 30}


def frames(count=16):
    return torch.linalg.qr(torch.randn(count, 3, 3)).Q, torch.empty(count, 3).uniform_(-1, 0.9)


def nearest(row, sign=1):
    """The answer has `sign * z == max(-sign * b, 0.5)`."""

    def rows(x, Q, b):
        z = Q @ x - b
        return [sign * z >= 0, row(z)]

    return ConvexProblem(lambda x: x @ x, rows, **SHAPES)


def error(solution, Q, b, sign=1):
    z = sign * (-sign * b).clamp(min=0.5)
    return (times(Q, solution.v) - b - z).abs().amax(-1)


@pytest.mark.parametrize("name", ROWS)
def test_the_rows_lead_the_start_across(name):
    Q, b = frames()
    solution = solve(nearest(ROWS[name]), Q, b)
    assert solution.converged.all()
    assert error(solution, Q, b).max() < 1e-6


@pytest.mark.once
@pytest.mark.parametrize("name", ["inverse", "shared divisor", "largest"])
@pytest.mark.slow
def test_a_fixed_count_has_no_search_and_says_that_it_failed(name):
    Q, b = frames(40)
    solution = solve(nearest(ROWS[name]), Q, b, **FIXED)
    assert solution.converged[(b < 0).all(-1)].all()
    assert error(solution, Q, b)[solution.converged].max() < 1e-6


@pytest.mark.parametrize("row", [lambda z: -1 / z <= 2, lambda z: z**-2 <= 4])
def test_a_negative_domain_gets_no_false_verdict(row):
    Q, b = frames(60)
    solution = solve(nearest(row, -1), Q, b)
    assert solution.converged[(b > 0).all(-1)].all()
    assert error(solution, Q, b, -1)[solution.converged].max() < 1e-6
    assert (solution.status != Status.DIVERGING).all()


@pytest.mark.parametrize(
    "term",
    [
        lambda z, on: torch.where(on, 1 / z, 0.0).sum(),
        lambda z, on: torch.where(on, 1 / z, 0.0).max(),
        lambda z, on: (z ** -on.double()).max(),
    ],
)
def test_a_pole_that_the_data_may_switch_off_gets_no_false_verdict(term):
    problem = ConvexProblem(
        lambda x, Q, b: term(Q @ x - b, b < 1) + x @ x, lambda x, Q, b: Q @ x - b >= 0, **SHAPES
    )
    Q, b = frames(60)
    solution = solve(problem, Q, b)
    assert solution.converged[(b < 0).all(-1)].all()
    assert (times(Q, solution.v) - b)[solution.converged].min() > 0.1


def test_a_start_just_behind_a_pole():
    Q, b = frames(40)
    b = torch.cat([-1 - b[:, :1].abs(), 2 + b[:, 1:]], 1)
    start = b * torch.tensor([1.0, 0, 0]) + torch.logspace(-9, -6, 40)[:, None]
    problem = nearest(lambda z: -1 / z <= 2, -1)
    solution = solve(problem, Q, b, start=(times(Q.mT, start), None), tol=1e-5)
    assert not solution.converged.any()


@pytest.mark.slow
def test_a_divisor_that_is_rounding_error():
    problem = ConvexProblem(
        lambda x, Q, b: (1 / (Q @ x - b)).max() + x @ x, lambda x, Q, b: Q @ x - b >= 0, **SHAPES
    )
    Q, b = frames(60)
    solution = solve(problem, Q, b, **FIXED)
    assert (times(Q, solution.v) - b)[solution.converged].min() > 0.1


@pytest.mark.parametrize("options", [{}, FIXED])
def test_a_ray_proves_nothing_where_a_divisor_is_negative(options):
    problem = ConvexProblem(lambda x: x @ x, lambda x, Q, b: [x**-2 <= 1, x >= -0.5], **SHAPES)
    solution = solve(problem, *frames(2), start=(torch.full((3,), -0.3), None), **options)
    assert (solution.status == Status.MAX_ITERATIONS).all()


def test_each_factor_of_a_divisor_has_a_side():
    def rows(x, Q, b):
        return [Q @ x - b >= 0, 1 / (Q @ x - b).prod() <= 8]

    Q, b = frames()
    solution = solve(ConvexProblem(lambda x, Q: (Q @ x).sum(), rows, **SHAPES), Q, b)
    assert solution.converged.all()
    torch.testing.assert_close(times(Q, solution.v), b + 0.5)


def test_the_search_goes_on_where_bounds_hold_most_entries():
    problem = ConvexProblem(
        lambda x, a: 1 / (1 - a @ x) + (x - 2) @ (x - 2),
        lambda x, a: [x >= 0, a @ x <= 1],
        variables={"x": (3,)},
        inputs={"a": (3,)},
    )
    a = torch.tensor([5.0, 5.0, 0.1])
    solution = solve(problem, a, start=(torch.tensor([0.0, 0.0, 27.0]), None))
    assert solution.converged
    torch.testing.assert_close(solution.v, solve(problem, a).v)


def test_a_start_on_the_convex_negative_side_stays():
    """The nearest point of the row lies across the pole at x[0] == 1."""
    problem = ConvexProblem(
        lambda x: x[1] - 1 / (x[0] - 1),
        lambda x, a: x.sum() >= a,
        variables={"x": (2,)},
        inputs={"a": ()},
    )
    a = torch.tensor([3.0, 5.0])
    solution = solve(problem, a)
    assert solution.converged.all()
    torch.testing.assert_close(solution.v, torch.stack([0 * a, a], 1))


def test_a_row_with_a_pole_may_still_be_proved_infeasible():
    problem = ConvexProblem(
        lambda x: x @ x, lambda x, Q, b: [1 / x <= 1, x >= 0, x.sum() <= 2], **SHAPES
    )
    assert (solve(problem, *frames(2)).status == Status.DIVERGING).all()


def test_a_tangent():
    def rows(x, Q, b):
        z = Q @ x - b
        return [z >= 0, z <= math.pi / 2, z.tan() <= 1]

    Q, b = frames()
    b = b - 1.5
    solution = solve(ConvexProblem(lambda x: x @ x, rows, **SHAPES), Q, b)
    assert solution.converged.all()
    torch.testing.assert_close(times(Q, solution.v) - b, (-b).clamp(max=math.pi / 4))


def test_a_pole_that_cancels_is_crossed():
    """The slope of expm1(z) / z is 1 at z == 1."""
    problem = ConvexProblem(
        lambda x, a: ((x - a).expm1() / (x - a) - x).sum(),
        variables={"x": (2,)},
        inputs={"a": (2,)},
    )
    a = 1 + torch.rand(4, 2)
    solution = solve(problem, a)
    assert solution.converged.all()
    torch.testing.assert_close(solution.v, a + 1)


def test_an_indefinite_start():
    def matrix(x, Q, b):
        return Q @ torch.diag(x - b) @ Q.T

    def rows(x, Q, b):
        M = matrix(x, Q, b)
        return [torch.linalg.eigvalsh(M) >= 0, M.inverse().trace() <= 6]

    Q, b = frames()
    solution = solve(ConvexProblem(lambda x: x.sum(), rows, **SHAPES), Q, b)
    assert solution.converged.all()
    torch.testing.assert_close(solution.v, b + 0.5)


def test_the_move_off_a_bound_stops_short_of_a_pole():
    """No row states the capacity. The entropy is undefined at the start."""
    problem = ConvexProblem(
        lambda x, a: (1 / (a - x) + x * x.log()).sum(),
        lambda x: x >= 0,
        variables={"x": (2,)},
        inputs={"a": (2,)},
    )
    a = torch.tensor([[0.02, 0.03], [0.3, 0.4], [0.45, 2.0]])
    solution = solve(problem, a)
    assert (solution.v < a).all() and solution.converged.all()
    slope = (a - solution.v) ** -2 + solution.v.log() + 1
    assert slope[1:].abs().max() < 1e-6
