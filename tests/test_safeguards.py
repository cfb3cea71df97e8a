"""For safeguards of the compiled engine, problems on which it fails without them."""

import convergence
import degenerate
import games
import planted
import pytest
import torch
from planted import Case

from torchgpd import ConvexProblem, GPDCMLayer

F32, F64 = torch.float32, torch.float64
#: The case, the count of problems, and the seed as in the census.
PLANTED = {
    "withdraw_shift": (Case("box", "nonnegative", "all", F64, "curved"), 40, 0),
    "free_size": (Case("box", "nonnegative", "masks", F32, "quadratic"), 40, 0),
    "_LONGEST": (Case("nonnegative", "nonnegative", "all", F32, "quadratic"), 40, 0),
    "_FAINTEST": (Case("box", "nonnegative", "all", F32, "curved"), 40, 0),
    "_FAR": (Case("simplex", "nonnegative", "all", F64, "quadratic"), 40, 0),
    "_RESTARTS": (Case("free", "nonnegative", "weak", F64, "linear"), 5000, 1),
}


def faults(tally):
    wrong = tally["wrong value"] + tally["wrong gradient"]
    return wrong + tally["problems"] - tally["converged"]


def judged(case, count, seed, **options):
    seed = 10_000 * seed + list(planted.cases()).index(case)
    return planted.judge(case, count, seed, engine="compiled", **options)


@pytest.mark.parametrize("name", PLANTED)
def test_on_planted_problems(name):
    assert faults(judged(*PLANTED[name])) == 0


def test_the_finest_regularisation_of_the_adjoint():
    assert faults(judged(Case("free", "nonnegative", "rows", F64, "linear"), 500, 0, rows=6)) == 0


def test_the_limit_on_growth_at_the_start_of_a_path():
    assert faults(degenerate.judge("power 6", "1", F64, 100, 40, engine="compiled")) == 0


def test_the_floor_under_the_weakest_force():
    game = games.GAMES["worst covariance"]
    data = games.draw(game, 20, 0, games.UNITS)
    assert GPDCMLayer(games.problem_of(game, data)).solve(*data).converged.all()


def test_short_steps_at_the_tip_of_a_cone():
    """No derivative exists there, so about a tenth do not converge. Two thirds would not."""
    problem = ConvexProblem(
        lambda x, c: c @ x,
        lambda x: [x[1] * (x[0] / x[1]).exp() <= x[2], x[1] >= 0],
        variables={"x": (3,)},
        inputs={"c": (3,)},
    )
    c = torch.cat([-0.2 - 2 * torch.rand(200, 1), 1 + torch.rand(200, 2)], 1)
    solution = GPDCMLayer(problem, on_failure="ignore").solve(c)
    assert solution.converged.sum() > 160 and solution.v[solution.converged].abs().max() < 1e-6


def test_a_written_row_inherits_the_errors_of_its_lifted_ones():
    problem, data = convergence.regulator(100, 11)
    assert convergence.riccati_error(GPDCMLayer(problem)(**data), data).max() < 1e-8
