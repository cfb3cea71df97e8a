"""For each safeguard, a problem on which its engine fails without it."""

import convergence
import degenerate
import games
import losses
import planted
import pytest
import stressed
import torch
from planted import Case

from torchgpd import ConvexProblem, GPDCMLayer, SaddleProblem, Status, prox

F32, F64 = torch.float32, torch.float64
#: The case, the count of problems, the seed as in the census, and the engine if it is torch.
PLANTED = {
    "free_size": (Case("box", "nonnegative", "masks", F32, "quadratic"), 40, 0),
    "zero": (Case("nonnegative", "nonnegative", "all", F64, "curved"), 900, 11),
    "_is_endless": (Case("box", "nonnegative", "all", F64, "quadratic"), 4000, 29),
    "a stall at a bound": (Case("box", "nonnegative", "all", F64, "curved"), 10_000, 30),
    "a stall between rows": (Case("box", "nonnegative", "all", F64, "curved"), 10_000, 21),
    "a mask's rounding": (Case("free", "box", "all", F64, "curved"), 500, 21),
    "a path that starts too shallow": (Case("box", "nonnegative", "all", F32, "curved"), 120, 0),
    "FAINTEST": (Case("box", "nonnegative", "all", F32, "curved"), 40, 0),
    "ANCHOR_RANGE": (Case("simplex", "nonnegative", "all", F64, "quadratic"), 40, 0),
    "RESTARTS": (Case("free", "nonnegative", "weak", F64, "linear"), 5000, 1),
    "_drop_path": (Case("simplex", "nonnegative", "masks", F64, "quadratic"), 900, 0),
    "_IDLE": (Case("nonnegative", "nonnegative", "all", F64, "quadratic"), 60, 0, "torch"),
    "an error that rises": (Case("l1", "nonnegative", "all", F64, "curved"), 90, 31, "torch"),
    "wary": (Case("l1", "nonnegative", "all", F32, "curved"), 60, 0, "torch"),
}
#: Here some samples do not converge, but none may be wrong.
NEVER_WRONG = {
    "_moves": (Case("simplex", "nonnegative", "all", F64, "quadratic"), 2000, 21),
    "relief": (Case("simplex", "nonnegative", "weak", F64, "curved"), 2000, 21),
    "is_exact": (Case("box", "nonnegative", "all", F64, "quadratic"), 200, 1),
    "_CHEAP": (Case("free", "nonnegative", "offsets", F64, "linear"), 100, 1),
}
#: The cost and the constraints. No ray proves these unbounded, or none but the first.
UNBOUNDED = {
    "valley": (lambda v, a, b: a * (v[0] - v[1]) ** 2 - b * v[0], None),
    "root": (lambda v, a, b: a * (v[0] - v[1]) ** 2 - b * v[0].sqrt(), lambda v: v >= 0),
    "parabola": (lambda v, a: -a * v[0], lambda v, b: b * v[0] ** 2 <= v[1]),
    "exponential": (lambda v, a: -a * v[0], lambda v, b: (b * v[0]).exp() <= v[1]),
}


def faults(tally):
    wrong = tally["wrong value"] + tally["wrong gradient"]
    return wrong + tally["problems"] - tally["converged"]


def judged(case, count, seed, engine="compiled", **options):
    seed = 10_000 * seed + list(planted.cases()).index(case)
    return planted.judge(case, count, seed, engine=engine, **options)


@pytest.mark.parametrize("name", PLANTED)
@pytest.mark.slow
def test_on_planted_problems(name):
    assert faults(judged(*PLANTED[name])) == 0


@pytest.mark.parametrize("name", NEVER_WRONG)
@pytest.mark.slow
def test_no_planted_problem_is_wrong_with_torch(name):
    tally = judged(*NEVER_WRONG[name], "torch")
    assert tally["wrong value"] == 0 and tally["converged"] > 0.99 * tally["problems"]


def test_an_error_that_the_hold_keeps_up_is_no_answer():
    tally = judged(Case("semidefinite", "nonnegative", "rows", F64, "quadratic"), 90, 41, "torch")
    assert tally["wrong value"] == 0 and tally["converged"] >= 89


@pytest.mark.slow
def test_a_linear_program_needs_all_its_digits():
    tally = judged(Case("free", "nonnegative", "all", F64, "linear"), 20_000, 7)
    assert tally["wrong value"] == 0 and tally["converged"] > 19_990


def in_many_units(cost, constraints, count, **options):
    problem = ConvexProblem(cost, constraints, variables={"v": (2,)}, inputs={"a": (), "b": ()})
    return stressed.solve(problem, *stressed.decades(-6, 6, 2, count), **options)


@pytest.mark.parametrize("name", UNBOUNDED)
def test_a_cost_that_falls_ever_more_slowly_does_not_converge(name, engine):
    assert not in_many_units(*UNBOUNDED[name], 30).converged.any()


def test_steady_growth_prompts_an_early_search_for_the_ray():
    solution = in_many_units(*UNBOUNDED["root"], 24, engine="torch")
    assert (solution.status == Status.DIVERGING).all() and solution.iterations.sum() < 40 * 24


def test_the_hold_on_w_does_not_loosen_as_v_grows():
    apart = lambda v, a: a * v[0], lambda v, b: [v.norm() <= b, v.sum() >= 2 * b]
    solution = in_many_units(*apart, 24, engine="torch")
    assert (solution.status == Status.DIVERGING).all() and solution.iterations.sum() < 35 * 24


def test_an_answer_of_the_path_is_put_on_the_bounds_that_hold_it():
    torch.manual_seed(1)
    solution, error = stressed.quadratic_programs(100, 3)
    assert solution.converged.all() and error.max() < 1e-8


def test_the_fading_curvature_of_a_slack_row_sets_no_scale():
    assert stressed.geometric_programs(40, True).converged.all()


def test_a_stiff_helper_bears_its_part_of_the_right_side():
    assert stressed.cone_programs(100, 4, 1, 0)[0].converged.all()


def test_newton_steps_follow_a_path_that_has_run_out_of_digits():
    assert stressed.cone_programs(500, 2, 1, 0.7)[0].converged.all()


def test_a_path_that_still_moves_along_faint_curvature_gives_no_answer():
    solution, distance = stressed.cone_programs(1000, 0, 1e-5, 0.4)
    assert solution.converged.sum() > 970 and distance[solution.converged].max() < 1e-4


def test_the_last_newton_step_of_a_path_gets_more_iterations():
    solution, distance = stressed.cone_programs(3000, 2, 1, 0.4)
    assert solution.converged.sum() > 2990 and distance[solution.converged].max() < 1e-6


def test_a_path_on_torch_is_rescaled_as_it_goes():
    torch.manual_seed(3)
    assert stressed.geometric_programs(3, False, engine="torch").converged.all()


def test_each_player_gets_units_of_its_own():
    game = games.GAMES["hinge, capped"]
    data = games.draw(game, 12, 0, games.UNITS)
    assert stressed.solve(games.problem_of(game, data), *data, engine="torch").converged.all()


def test_a_stalled_step_may_be_creeping(engine):
    torch.manual_seed(1)
    solution, distance = stressed.valleys(20, torch.cosh, 1e12, tol=1e-5)
    assert solution.converged.all() and distance.max() < 1e-4


def test_a_restart_does_not_hide_a_move_along_faint_curvature(engine):
    solution, distance = stressed.valleys(24, lambda y: y**4 + 1e-6 * y**2, 1e10)
    assert solution.converged.all() and distance.max() < 1e-4


def test_no_single_row_bears_the_rounding_of_many():
    problem = ConvexProblem(
        lambda x, y: x @ x + y * y,
        lambda x, y, d: [x == 1, x.sum() + y == 30, y == d],
        variables={"x": (30,), "y": ()},
        inputs={"d": ()},
    )
    solution = stressed.solve(problem, d := torch.logspace(-7, -3, 20).float(), engine="torch")
    assert (solution.variables["y"] - d)[solution.converged].abs().max() < 1e-7


def test_a_multiplier_that_is_not_unique_gets_the_gradient_of_the_pseudo_inverse(engine):
    problem = ConvexProblem(
        lambda v, x: (v - x).square().sum() / 2,
        lambda v: v.sum().expand(2) == 1,
        variables={"v": (3,)},
        inputs={"x": (3,)},
    )
    x = torch.randn(5, 3, requires_grad=True)
    GPDCMLayer(problem).solve(x).multipliers[0][:, 0].sum().backward()
    torch.testing.assert_close(x.grad, torch.full_like(x, 1 / 6))


def test_the_finest_regularisation_of_the_adjoint():
    assert faults(judged(Case("free", "nonnegative", "rows", F64, "linear"), 500, 0, rows=6)) == 0


def test_a_sixth_power():
    assert faults(degenerate.judge("power 6", "1", F64, 100, 40, engine="compiled")) == 0


def test_the_floor_under_the_weakest_force():
    game = games.GAMES["worst covariance"]
    data = games.draw(game, 20, 0, games.UNITS)
    assert GPDCMLayer(games.problem_of(game, data)).solve(*data).converged.all()


def test_the_path_is_kept_to_at_the_tip_of_a_cone():
    problem = ConvexProblem(
        lambda x, c: c @ x,
        lambda x: [x[1] * (x[0] / x[1]).exp() <= x[2], x[1] >= 0],
        variables={"x": (3,)},
        inputs={"c": (3,)},
    )
    c = torch.cat([-0.2 - 2 * torch.rand(1000, 1), 1 + torch.rand(1000, 2)], 1)
    solution = GPDCMLayer(problem, on_failure="ignore").solve(c)
    assert solution.converged.all() and solution.v.abs().max() < 1e-6


def test_a_written_row_inherits_the_errors_of_its_lifted_ones():
    problem, data = convergence.regulator(100, 11)
    assert convergence.riccati_error(GPDCMLayer(problem)(**data), data).max() < 1e-8


def test_a_large_temperature_in_float32():
    tally = degenerate.judge("temperature in a set", "large", F32, 1000, 10_069, engine="compiled")
    assert faults(tally) == 0


def test_huge_multipliers_that_cancel_excuse_nothing(engine):
    problem = ConvexProblem(
        lambda v, x: (v - x).square().sum(),
        lambda v: torch.stack([v.sum() - 1, 3 * v.sum() - 3]) == 0,
        variables={"v": (3,)},
        inputs={"x": (3,)},
    )
    x, w = torch.rand(40, 3), torch.logspace(0, 20, 40)[:, None] * torch.tensor([3.0, -1])
    solution = GPDCMLayer(problem, on_failure="ignore").solve(x, start=(None, w))
    error = solution.v - x + (x.sum(1, True) - 1) / 3
    assert solution.converged[:12].all() and error[solution.converged].abs().max() < 1e-5


def test_the_null_space_does_not_swell_the_gradient_of_a_transport_program(engine):
    problem = ConvexProblem(
        lambda P, C: (C * P).sum(),
        lambda P, sums: [P >= 0, torch.cat([P.sum(0), P.sum(1)]) == sums],
        variables={"P": (3, 3)},
        inputs={"C": (3, 3), "sums": (6,)},
    )
    C, sums = torch.rand(50, 3, 3), torch.ones(50, 6, requires_grad=True)
    (GPDCMLayer(problem)(C, sums) * torch.randn(50, 3, 3)).sum().backward()
    assert sums.grad.abs().max() < 10


def test_a_matrix_game_has_the_same_solution_in_any_units(engine):
    sets = {"primal": prox.Simplex(), "dual": prox.Simplex()}
    layer = GPDCMLayer(SaddleProblem(lambda v, A: A @ v, 5, inputs={"A": (5, 5)}, **sets))
    v = layer(torch.logspace(-9, 18, 28)[:, None, None] * torch.randn(5, 5))
    torch.testing.assert_close(v, v[9].expand_as(v))


@pytest.mark.parametrize("misfit", [lambda z: z.abs().max(), lambda z: z @ z], ids=["max", "sum"])
def test_a_logarithm_that_falls_for_ever_beside_terms_that_cancel(misfit):
    problem = ConvexProblem(
        lambda x, A, price: misfit(A @ x - 1) - (1 + x).log().sum() + price * x.sum(),
        lambda x: x >= 0,
        variables={"x": (6,)},
        inputs={"A": (4, 6), "price": ()},
    )
    A = torch.randn(300, 4, 6)
    A = A - A.mean(-1, keepdim=True)
    assert not stressed.solve(problem, A, torch.tensor(0.0)).converged.any()
    assert stressed.solve(problem, A, torch.tensor(1e-3)).converged.all()


#: The loss, the prior and the shape.
FITS = {
    "DAMPING": ("huber", "budget", losses.SHAPES[2]),
    "Newton steps first": ("huber", "lasso", losses.SHAPES[0]),
    "a model with no answer": ("squared hinge", "nonnegative", losses.SHAPES[0]),
    "UNBENT": ("log-sum-exp", "budget", losses.SHAPES[0]),
}


@pytest.mark.parametrize("name", FITS)
def test_on_losses_that_are_all_but_linear(name):
    assert +losses.judge(*FITS[name], 20, 0) == {"problems": 20, "converged": 20}


#: The rows, and each entry of the answer if there is one.
IN_A_TAIL = {
    "contradiction": (lambda x: [x.sum() <= 1, x.sum() >= 2], None),
    "ball": (lambda x: x.norm() <= 1, 3**-0.5),
    "tip": (lambda x: x[:2].norm() <= -x[2] / 2, 0.0),
}


@pytest.mark.parametrize("name", IN_A_TAIL)
def test_the_faint_curvature_of_a_tail_makes_no_length_count_as_zero(name, engine):
    rows, answer = IN_A_TAIL[name]
    problem = ConvexProblem(
        lambda x, a: torch.logaddexp(x - a, a - x).sum(),
        rows,
        variables={"x": (3,)},
        inputs={"a": ()},
    )
    solution = stressed.solve(problem, torch.linspace(18, 23, 11))
    if answer is None:
        assert (solution.status == Status.DIVERGING).all()
    else:
        assert solution.converged.any()
        assert (solution.v - answer)[solution.converged].abs().max() < 1e-6


def test_a_contradiction_that_passed_for_rounding_far_out_is_judged_again():
    problem = ConvexProblem(
        lambda v, y, c: c * v @ v + (y - 1) ** 2,
        lambda v: [v.sum() == 1, v.sum() == 1.01],
        variables={"v": (3,), "y": ()},
        inputs={"c": ()},
    )
    v = torch.randn(100, 3)
    v = (v - v.mean(-1, True)) * stressed.decades(4, 9, 100, 1) + 1 / 3
    start = torch.cat([v, torch.ones(100, 1)], 1), None
    solution = stressed.solve(problem, stressed.decades(-30, 0, 100), start=start)
    assert not (solution.converged & (solution.v.abs().amax(-1) < 100)).any()


def test_the_damping_fades_before_it_holds_back_ill_conditioned_rows():
    case = Case("nonnegative", "nonnegative", "rows", F64, "curved")
    assert faults(judged(case, 900, 53, rows=6)) == 0
