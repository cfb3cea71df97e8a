"""Games and worst cases written as on paper."""

import copy
import pickle

import games
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torchgpd import GPDCMLayer, MinMaxProblem, SaddleProblem, Status, check
from torchgpd.prox import L1, Box, L2Ball, Prox, Simplex

pytestmark = pytest.mark.usefixtures("engine")


def duel(objective, constraints=None, inputs=None, **parts):
    return MinMaxProblem(
        objective,
        constraints,
        minimize={"x": (3,)},
        maximize={"p": (3,)},
        inputs=inputs or {"a": (3,)},
        **parts,
    )


def bowl(x, p, a):
    return (x - a).square().sum() / 2 + p @ x.roll(1) - (p - 1).square().sum() / 2


def robust(**options):
    def constraints(theta, p, radius):
        return {
            "sparse": theta.abs().sum() <= 0.5,
            "positive": p >= 0,
            "total": p.sum() == 1,
            "near": p @ (8 * p).log() <= radius,
        }

    problem = MinMaxProblem(
        lambda theta, p, X, y: p @ (X @ theta - y).square(),
        constraints,
        minimize={"theta": (2,)},
        maximize={"p": (8,)},
        inputs={"X": (8, 2), "y": (8,), "radius": ()},
    )
    return GPDCMLayer(problem, **options), [
        torch.randn(4, 8, 2),
        torch.randn(4, 8),
        torch.tensor(0.1),
    ]


@pytest.mark.parametrize("name", games.GAMES)
def test_neither_side_has_a_better_reply(name, engine):
    dtype = torch.float64 if engine == "torch" or len(name) % 2 else torch.float32
    tally = games.judge(name, dtype, 3, 1)
    del tally["steps"]
    assert +tally == {"problems": 3, "converged": 3}


@given(st.integers(0, 999), st.sampled_from(["sets", "rows"]))
def test_the_value_of_a_matrix_game_is_that_of_its_linear_program(seed, spelling):
    torch.manual_seed(seed)
    parts = {
        "sets": {"sets": {"x": Simplex(), "p": Simplex()}},
        "rows": {"constraints": lambda x, p: [x >= 0, p.sum() == 1, x.sum() == 1, p >= 0]},
    }
    A = torch.randn(3, 3, requires_grad=True)
    found = GPDCMLayer(
        duel(lambda x, p, A: p @ A @ x, inputs={"A": (3, 3)}, **parts[spelling])
    ).solve(A)
    rows = torch.cat([A.detach(), -torch.ones(3, 1)], 1).numpy()
    bounds = [(0, None)] * 3 + [(None, None)]
    program = linprog([0, 0, 0, 1], rows, [0] * 3, [[1, 1, 1, 0]], [1], bounds)
    assert found.value.item() == pytest.approx(program.fun, abs=1e-8)
    expected = torch.outer(-torch.tensor(program.ineqlin.marginals), torch.tensor(program.x[:3]))
    assert_close(torch.autograd.grad(found.value, A)[0], expected, atol=1e-7, rtol=0)


def test_the_fields_of_a_solution():
    layer, data = robust()
    solution, (theta, p) = layer.solve(*data, history=True), layer(*data)
    assert isinstance(layer.problem, SaddleProblem) and check(layer.problem, *data) == []
    assert_close((solution.v, solution.w), (theta, p))
    assert_close(solution.variables, {"theta": theta, "p": p})
    assert_close((solution.history.v[-1], solution.history.w[-1]), (theta, p))
    losses, prices = ((data[0] @ theta[..., None])[..., 0] - data[1]).square(), solution.multipliers
    assert_close(solution.value, (p * losses).sum(-1))
    held = prices["total"][:, None] + prices["near"][:, None] * ((8 * p).log() + 1)
    assert_close(losses, held - prices["positive"])
    assert solution.violation.shape == (4, 11) and (prices["near"] > 0).all()
    for start in (solution, (theta, p), (None, p)):
        assert_close(layer(*data, start=start), (theta, p))
    assert (layer.solve(*data, start=solution).iterations <= 2).all()


def test_derivatives_of_both_orders():
    layer, (X, y, radius) = robust()

    def everything(y, radius):
        x = layer.solve(X[0], y, radius)
        return torch.cat([x.v, x.w, x.value[None], x.multipliers["near"][None]])

    inputs = y[0].requires_grad_(), radius.requires_grad_()
    assert gradcheck(everything, inputs, eps=1e-5, atol=1e-5, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(everything, inputs, eps=1e-5, atol=1e-4, fast_mode=True)
    mapped = torch.vmap(torch.func.jacrev(everything), (0, None))(y[:2], radius)
    assert_close(mapped[0], torch.autograd.functional.jacobian(everything, inputs)[0])


def test_kinks_and_costs_on_both_sides_match_the_general_form():
    a = 2 * torch.randn(20, 3, requires_grad=True)
    general = SaddleProblem(
        lambda v: v.roll(1),
        3,
        f=lambda v, a: (v - a).square().sum() / 2,
        g=lambda w: (w - 1).square().sum() / 2,
        primal=L1(0.3),
        dual=L1(0.7),
        inputs={"a": (3,)},
    )
    problems = (
        general,
        duel(lambda x, p, a: bowl(x, p, a) + 0.3 * x.abs().sum() - 0.7 * p.norm(1)),
        duel(bowl, sets={"x": L1(0.3), "p": L1(0.7)}),
    )
    results = []
    for problem in problems:
        x = GPDCMLayer(problem).solve(a)
        results.append(
            [x.v, x.w, x.value, *torch.autograd.grad((x.v * x.w).sum() + x.value.sum(), a)]
        )
    assert_close(results[1], results[0])
    assert_close(results[2], results[0])


def test_a_hinge_that_the_maximiser_ignores_leaves_the_multipliers_right():
    problem = duel(
        lambda x, p, a: p @ (a - x[0]).relu() + x.square().sum() / 2,
        lambda p: [p >= 0, p.sum() == 1],
    )
    found = GPDCMLayer(problem).solve(torch.tensor([4.0, 2, -1]))
    assert_close((found.v[0], found.w), (torch.tensor(1.0), torch.tensor([1.0, 0, 0])))
    assert_close(found.multipliers[0], torch.tensor([0.0, 2, 3]))


def test_where_the_worst_case_is_not_unique_the_rest_has_its_gradient():
    def objective(x, p, a):
        return (x - a).square().sum() / 2 + p.sum() * x.sum()

    a = (2 + torch.rand(5, 3)).requires_grad_()
    found = GPDCMLayer(duel(objective, sets={"p": Simplex()})).solve(a)
    weights = torch.randn(5, 3)
    assert_close(found.v, a - 1)
    assert_close(torch.autograd.grad(found.v, a, weights, retain_graph=True)[0], weights)
    assert_close(torch.autograd.grad(found.value.sum(), a)[0], torch.ones(5, 3))


EMPTY = {
    "bounds": lambda y, r: [y >= 0, y <= r],
    "sum": lambda y, r: [y >= 0, y.sum() == r],
    "norm": lambda y, r: [y.norm() <= 1, y.sum() >= -2 * r],
    "kink": lambda y, r: [y.abs().sum() <= r],
    "entropy": lambda y, r: [y >= 0, y.sum() == 1, y @ (3 * y).log() <= r],
    "matrix": lambda y, r: [
        torch.linalg.eigvalsh(y[torch.tensor([[0, 1], [1, 2]])]) >= 0,
        y[0] <= r,
    ],
}


@pytest.mark.parametrize("side", ["x", "p"])
@pytest.mark.parametrize("name", EMPTY)
def test_an_empty_set_fails_its_sample_alone(name, side):
    problem = duel(
        bowl, lambda x, p, r: EMPTY[name](x if side == "x" else p, r), {"a": (3,), "r": ()}
    )
    a, r = torch.randn(3, 3, requires_grad=True), torch.tensor([0.5, -1.0, 0.5])
    layer = GPDCMLayer(problem, on_failure="ignore")
    found = layer.solve(a, r)
    assert found.status.tolist() == [Status.CONVERGED, Status.DIVERGING, Status.CONVERGED]
    (gradient,) = torch.autograd.grad(found.v.sum() + found.w.sum() + found.value.sum(), a)
    assert gradient.isfinite().all() and not gradient[1].any()
    assert_close(found.v[::2], layer.solve(a[::2], r[::2]).v)


def test_a_game_is_unbounded_only_if_no_reply_stops_the_fall():
    problem = duel(lambda x, p, a: x @ (p - a), sets={"p": Box(-1.0, 1.0)})
    a = torch.tensor([[0.5, -0.9, 0.2], [0.5, 1.5, 0.2]])
    status = GPDCMLayer(problem, on_failure="ignore").solve(a).status
    assert status.tolist() == [Status.CONVERGED, Status.DIVERGING]
    assert GPDCMLayer(problem, 1, on_failure="ignore").solve(a[0]).status != Status.DIVERGING


@pytest.mark.parametrize(
    ("objective", "words"),
    [
        (lambda x, p, a: x @ x + (p - a).square().sum(), "not concave in p"),
        (lambda x, p, a: (x - a - p).norm(), "not concave in p"),
        (lambda x, p, a: p @ a - x.abs().sum(), "not convex in x"),
        (lambda x, p, a: (p - 0.2) @ x.square(), "not convex in x"),
    ],
)
def test_check_names_the_side_that_bends_the_wrong_way(objective, words):
    findings = check(duel(objective, lambda p: [p >= 0, p.sum() == 1]), torch.randn(2, 3))
    assert len(findings) == 1 and words in findings[0]


@pytest.mark.parametrize("name", ["worst covariance", "jamming", "hinge, Hellinger"])
def test_check_passes_a_game_that_is_sound_only_on_its_feasible_set(name):
    data = games.draw(games.GAMES[name], 2, 0, (0, 0))
    assert check(games.problem_of(games.GAMES[name], data), *data) == []


def test_a_gain_from_a_convex_kink_is_not_called_converged():
    problem = duel(lambda x, p, a: x @ x + (p - a).abs().sum(), sets={"p": Box(-1.0, 1.0)})
    assert not GPDCMLayer(problem, on_failure="ignore").solve(torch.rand(9, 3) / 2).converged.any()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda a: GPDCMLayer(duel(bowl, lambda x, p: {"tied": x <= p}))(a), r"\['tied'\] .* both"),
        (lambda a: GPDCMLayer(duel(bowl), method="paper")(a), "method='paper' cannot"),
        (lambda a: GPDCMLayer(duel(bowl), method="matrix_free")(a), "'matrix_free' cannot"),
        (lambda a: MinMaxProblem(bowl, minimize={"x": ()}, maximize={"x": ()}), "'x' must be in"),
        (lambda a: MinMaxProblem(bowl, minimize={"x": ()}, maximize={}), "maximize must have"),
        (lambda a: duel(lambda q: q), "objective names 'q'"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call(torch.zeros(3))


@pytest.mark.parametrize(
    "options",
    [
        {"iterations": 40, "early_exit": False, "on_failure": "ignore"},
        {"backward": "unroll"},
        {"infeasible": "relax"},
        {"method": "curvature"},
    ],
    ids=str,
)
def test_other_options_give_the_same(options):
    problem = duel(bowl, lambda x, p: [x.sum() <= -1, p.square().sum() <= 1, p >= 0])
    a, results = torch.randn(4, 3, requires_grad=True), []
    for layer in (GPDCMLayer(problem, **options), GPDCMLayer(problem)):
        x, p = layer(a)
        results.append([x, p, *torch.autograd.grad((x * p).sum(), a)])
    assert_close(*results, atol=1e-5, rtol=0)


def test_an_empty_set_is_relaxed():
    problem = duel(bowl, lambda p: [p.sum() <= 1, p.sum() >= 3])
    found = GPDCMLayer(problem, infeasible="relax").solve(torch.zeros(3))
    assert found.status == Status.RELAXED
    assert_close(
        (found.w, found.violation), (torch.full((3,), 2 / 3), torch.ones(2)), atol=1e-6, rtol=0
    )


def test_a_term_of_the_maximisers_own():
    class Ball(Prox):
        def prox(self, x, step):
            return x / x.norm().clamp(min=1)

    a = torch.randn(5, 3)
    own, built_in = (GPDCMLayer(duel(bowl, sets={"p": x})).solve(a) for x in (Ball(), L2Ball(1.0)))
    assert_close((own.v, own.w), (built_in.v, built_in.w))
    assert own.value is None


def test_a_game_is_a_module():
    layer = GPDCMLayer(duel(bowl, sets={"p": L2Ball(nn.Parameter(torch.tensor(0.5)))}))
    a = torch.randn(2, 3)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(twin(a), layer(a))
    assert len(layer.state_dict()) == 1 and "maximize={'p': (3,)}" in repr(layer)
    assert layer.solve(a[:0]).value.shape == (0,)


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.8", reason="the layer is a graph break")
@pytest.mark.once
def test_a_game_in_one_graph():
    torch.compiler.reset()
    layer, (X, y, radius) = robust()
    results = []
    for solve in (torch.compile(layer.solve, fullgraph=True, backend="aot_eager"), layer.solve):
        x = solve(X, y.requires_grad_(), radius)
        results.append(
            [x.v, x.w, x.multipliers, *torch.autograd.grad(x.value.sum() + x.v.sum(), y)]
        )
    assert_close(*results)
