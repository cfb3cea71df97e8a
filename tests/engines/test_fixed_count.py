"""With `early_exit=False`: what a step costs, what it waits for, and how many are needed."""

import pytest
import torch
from operations import FIXED, counted, readme_problem
from problems import nearest
from tasks import TASKS
from torch.testing import assert_close
from workloads import dc3, deviations, paper, safety_filter

from torchgpd import ConvexProblem, GPDCMLayer, MinMaxProblem, NonlinearProblem
from torchgpd.prox import Prox

SHAPES = {"variables": {"v": (3,)}, "inputs": {"x": (3,)}}


def under(rows, kind=ConvexProblem):
    return kind(nearest, rows, **SHAPES)


def game():
    return MinMaxProblem(
        lambda a, b, x: (a - x).square().sum() + a @ b - b @ b,
        minimize={"a": (3,)},
        maximize={"b": (3,)},
        inputs={"x": (3,)},
    )


def ellipsoid():
    Q = torch.eye(3) + 0.1
    return under(lambda v: (v @ Q @ v).sqrt() <= 1)


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (game, "auto"),
        (ellipsoid, "auto"),
        (lambda: under(lambda v: v @ v == 1, NonlinearProblem), "auto"),
        (lambda: under(lambda v: v.sum() <= 1), "matrix_free"),
        (lambda: under(lambda v: v.sum() <= 1), "paper"),
    ],
    ids=["game", "root of a quadratic form", "nonlinear", "matrix_free", "paper"],
)
def test_nothing_waits_for_the_host(make, method):
    assert counted(make(), [torch.randn(2, 3, requires_grad=True)], method=method)[2] == 0


@pytest.mark.parametrize(
    ("make", "operations", "steps"),
    [
        (lambda: safety_filter(64), 500, 30),
        (lambda: deviations(8), 500, 30),
        (lambda: dc3(2), 500, 30),
        (TASKS["battery (box), 16"], 500, 50),
        (TASKS["grasp (squares), 16"], 900, 50),
    ],
    ids=["filter", "deviations", "dc3", "battery", "grasp"],
)
@pytest.mark.slow
def test_the_cost_of_a_step_and_the_count_that_is_needed(make, operations, steps):
    workload = make()
    data = [x.requires_grad_() for x in workload.data.values()]
    assert counted(workload.problem, data)[0] <= operations
    found = GPDCMLayer(workload.problem, steps, early_exit=False).solve(*data)
    assert_close(found.v, GPDCMLayer(workload.problem).solve(*data).v, atol=1e-6, rtol=1e-6)


def test_twenty_steps_solve_the_readmes_problem():
    x = torch.nn.Linear(32, 10)(torch.randn(64, 32))
    assert GPDCMLayer(readme_problem(), **FIXED).solve(x).converged.all()


def test_a_warm_start_needs_few_steps():
    problem, x = readme_problem(), torch.randn(16, 10)
    start = GPDCMLayer(problem).solve(x)
    found = GPDCMLayer(problem, 7, early_exit=False)(x + 1e-3, start=start)
    assert_close(found, GPDCMLayer(problem)(x + 1e-3))


def test_a_term_of_the_users_own():
    class Capped(Prox):
        def prox(self, x, step):
            return x.clamp(max=0.5)

    rows, x = (lambda v: v @ v <= 1), 2 * torch.randn(16, 3)
    own = ConvexProblem(nearest, rows, sets={"v": Capped()}, **SHAPES)
    expected = GPDCMLayer(under(lambda v: [rows(v), v <= 0.5]))(x)
    assert_close(GPDCMLayer(own, 30, early_exit=False)(x), expected)


@pytest.mark.parametrize("method", ["paper", "matrix_free"])
def test_the_papers_steps_do_not_depend_on_early_exit(method):
    workload, options = paper(4), {"method": method, "tol": 0, "on_failure": "ignore"}
    early, fixed = (
        GPDCMLayer(workload.problem, 10, early_exit=x, **options)(**workload.data)
        for x in (True, False)
    )
    assert_close(fixed, early, atol=1e-6, rtol=1e-6)
