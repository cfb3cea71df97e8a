"""Kinks need no help from the user, and one that cannot be handled is never passed off."""

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from kinked import KINKED, Kinked, close, cp_close, normal
from problems import no_rows
from torch import nn
from torch.autograd.functional import jacobian
from torch.linalg import eigvalsh, matrix_norm, svdvals, vector_norm
from torch.testing import assert_close

from torchgpd import ConvergenceWarning, ConvexProblem, GPDCMLayer, SaddleProblem, Status, check
from torchgpd.prox import Box, Free

pytestmark = [
    pytest.mark.usefixtures("engine"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]
T = torch.tensor


def slope_errors(layer, data, step=1e-6):
    """Per sample, how far a random directional derivative is from central differences."""
    moves = {name: torch.randn_like(x) for name, x in data.items()}
    leaves = {name: x.clone().requires_grad_() for name, x in data.items()}
    v = layer.solve(**leaves).v
    weights = torch.randn_like(v)
    gradients = torch.autograd.grad(v, list(leaves.values()), weights, materialize_grads=True)
    found = sum((g * d).reshape(len(v), -1).sum(-1) for g, d in zip(gradients, moves.values()))
    up, down = (
        layer.solve(**{k: x + s * moves[k] for k, x in data.items()}).v for s in (step, -step)
    )
    expected = ((up - down) * weights).sum(-1) / (2 * step)
    return (found - expected).abs() / (1 + expected.abs())


@pytest.mark.parametrize("name", KINKED)
def test_a_problem_as_on_paper(name):
    problem, data = KINKED[name].build(100)
    layer = GPDCMLayer(problem)
    v = layer.solve(**data).v
    assert KINKED[name].errors(data, v[:20]).max() < 1e-6
    assert (slope_errors(layer, data) < 1e-4).sum() >= 99
    single = layer.solve(**{key: x.float() for key, x in data.items()}).v
    assert single.dtype == torch.float32 and (single - v).abs().max() < 1e-4


def square(v):
    return v.view(3, 3) + v.view(3, 3).T


def cp_square(v):
    return cp.reshape(v, (3, 3), order="C") + cp.reshape(v, (3, 3), order="C").T


def grid(v):
    return cp.reshape(v, (3, 3), order="C")


LABELS = [0, 2, 1]
RISING = [k / 9 for k in range(9)]


def running_maxima(v):
    return cp.hstack([cp.max(v[: k + 1]) for k in range(v.size)])


SPELLINGS = {
    "weighted_sort": (lambda v: v.sort().values @ T(RISING), lambda v: cp.dotsort(v, RISING)),
    "sorted_1_norm": (
        lambda v: (v.abs().sort(descending=True).values * T(RISING[::-1])).sum(),
        lambda v: cp.dotsort(cp.abs(v), RISING),
    ),
    "weighted_topk": (
        lambda v: v.topk(3).values @ T([0.9, 0.5, 0.2]),
        lambda v: cp.dotsort(v, [0.9, 0.5, 0.2]),
    ),
    "cummax": (lambda v: v.cummax(0).values.mean(), lambda v: cp.mean(running_maxima(v))),
    "drawdown": (
        lambda v: (v.cummax(0).values - v).max(),
        lambda v: cp.max(running_maxima(v) - v),
    ),
    "cummin": (lambda v: -v.cummin(-1)[0].mean(), lambda v: cp.mean(running_maxima(-v))),
    "two_largest_eigenvalues": (
        lambda v: torch.linalg.eigvalsh(square(v))[-2:].sum(),
        lambda v: cp.lambda_sum_largest(cp_square(v), 2),
    ),
    "two_least_eigenvalues": (
        lambda v: -torch.linalg.eigvalsh(square(v)).topk(2, largest=False).values.sum(),
        lambda v: cp.lambda_sum_largest(-cp_square(v), 2),
    ),
    "abs": (lambda v: abs(v).sum(), cp.norm1),
    "l1_loss": (lambda v: 9 * nn.L1Loss()(v, torch.zeros(9)), cp.norm1),
    "smooth_l1_loss": (lambda v: F.smooth_l1_loss(v, 0 * v, beta=0.0, reduction="sum"), cp.norm1),
    "where": (lambda v: torch.where(v > 0, v, -v).sum(), cp.norm1),
    "maximum": (lambda v: torch.max(v, -v).sum(), cp.norm1),
    "root_of_square": (lambda v: (v**2).sqrt().sum(), cp.norm1),
    "dist": (lambda v: torch.dist(v, torch.zeros(9), 1), cp.norm1),
    "relu_in_place": (
        lambda v: nn.ReLU(inplace=True)(v - 0.1).sum(),
        lambda v: cp.sum(cp.pos(v - 0.1)),
    ),
    "clamp": (lambda v: v.clamp(min=0.2).sum(), lambda v: cp.sum(cp.maximum(v, 0.2))),
    "clamp_max": (
        lambda v: -v.clamp(max=torch.ones(9) / 5).sum(),
        lambda v: -cp.sum(cp.minimum(v, 0.2)),
    ),
    "threshold": (lambda v: F.threshold(v, 0.2, 0.2).sum(), lambda v: cp.sum(cp.maximum(v, 0.2))),
    "leaky_relu": (lambda v: F.leaky_relu(v, 0.2).sum(), lambda v: cp.sum(cp.maximum(v, 0.2 * v))),
    "minimum": (
        lambda v: -torch.minimum(v[:4], v[5:]).sum(),
        lambda v: -cp.sum(cp.minimum(v[:4], v[5:])),
    ),
    "curved_maximum": (
        lambda v: torch.maximum(v.exp(), (v - 1) ** 2).mean(),
        lambda v: cp.mean(cp.maximum(cp.exp(v), cp.square(v - 1))),
    ),
    "max": (lambda v: 3 * v.max(), lambda v: 3 * cp.max(v)),
    "max_dim": (
        lambda v: v.view(3, 3).max(0).values.sum(),
        lambda v: cp.sum(cp.max(grid(v), axis=0)),
    ),
    "amin": (
        lambda v: -v.view(3, 3).amin(-1, True).sum(),
        lambda v: -cp.sum(cp.min(grid(v), axis=1)),
    ),
    "range": (lambda v: torch.sub(*torch.aminmax(v)[::-1]), lambda v: cp.max(v) - cp.min(v)),
    "norm": (lambda v: 3 * v.norm(), lambda v: 3 * cp.norm(v)),
    "groups": (
        lambda v: vector_norm(v.view(3, 3), dim=0).sum(),
        lambda v: cp.sum(cp.norm(grid(v), axis=0)),
    ),
    "infinity": (lambda v: 3 * torch.linalg.norm(v, torch.inf), lambda v: 3 * cp.norm(v, "inf")),
    "root": (lambda v: 3 * v.square().sum().sqrt(), lambda v: 3 * cp.norm(v)),
    "root_of_dot": (lambda v: 3 * (v @ v) ** 0.5, lambda v: 3 * cp.norm(v)),
    "rmse": (lambda v: 9 * F.mse_loss(v, torch.zeros(9)).sqrt(), lambda v: 3 * cp.norm(v)),
    "weighted_root": (
        lambda v: (torch.arange(9) * v * v).sum().sqrt(),
        lambda v: cp.norm(cp.multiply(np.arange(9) ** 0.5, v)),
    ),
    "hypot": (
        lambda v: torch.hypot(v[:4], v[5:]).sum(),
        lambda v: cp.sum(cp.norm(cp.vstack([v[:4], v[5:]]), axis=0)),
    ),
    "std": (lambda v: 8 * v.std(), lambda v: 8**0.5 * cp.norm(v - cp.mean(v))),
    "cdist": (
        lambda v: torch.cdist(v.view(3, 3), torch.zeros(1, 3)).sum(),
        lambda v: cp.sum(cp.norm(grid(v), axis=1)),
    ),
    "topk": (lambda v: 3 * v.topk(3)[0].mean(), lambda v: cp.sum_largest(v, 3)),
    "smallest": (lambda v: -v.topk(3, largest=False)[0].sum(), lambda v: -cp.sum_smallest(v, 3)),
    "sorted": (lambda v: v.abs().sort().values[-3:].sum(), lambda v: cp.sum_largest(cp.abs(v), 3)),
    "nested": (
        lambda v: (v.abs().sum() - 1).relu() ** 2,
        lambda v: cp.square(cp.pos(cp.norm1(v) - 1)),
    ),
    "norm_of_relu": (lambda v: 2 * v.relu().norm(), lambda v: 2 * cp.norm(cp.pos(v))),
    "logsumexp": (
        lambda v: 4 * v.abs().logsumexp(0) - 8.5,
        lambda v: 4 * cp.log_sum_exp(cp.abs(v)) - 8.5,
    ),
    "margin_ranking": (
        lambda v: F.margin_ranking_loss(v[:4], v[5:], torch.ones(4), 0.2, reduction="sum"),
        lambda v: cp.sum(cp.pos(0.2 - v[:4] + v[5:])),
    ),
    "hinge_embedding": (
        lambda v: F.hinge_embedding_loss(v, -torch.ones(9), 0.2, reduction="sum"),
        lambda v: cp.sum(cp.pos(0.2 - v)),
    ),
    "multi_margin": (
        lambda v: 3 * F.multi_margin_loss(v.view(3, 3), T(LABELS), margin=0.1, reduction="sum"),
        lambda v: sum(
            cp.sum(cp.pos(0.1 + grid(v)[i] - grid(v)[i, y])) - 0.1 for i, y in enumerate(LABELS)
        ),
    ),
    "top_eigenvalue": (lambda v: eigvalsh(square(v))[-1], lambda v: cp.lambda_max(cp_square(v))),
    "eigh_max": (
        lambda v: torch.linalg.eigh(square(v))[0].max(),
        lambda v: cp.lambda_max(cp_square(v)),
    ),
    "least_eigenvalue": (
        lambda v: -eigvalsh(square(v)).min(),
        lambda v: -cp.lambda_min(cp_square(v)),
    ),
    "radius": (lambda v: eigvalsh(square(v)).abs().max(), lambda v: cp.sigma_max(cp_square(v))),
    "spectral": (
        lambda v: 2 * matrix_norm(v[:6].view(2, 3), 2),
        lambda v: 2 * cp.sigma_max(grid(v)[:2]),
    ),
    "svdvals": (lambda v: 2 * svdvals(v.view(3, 3))[0], lambda v: 2 * cp.sigma_max(grid(v))),
    "nuclear": (lambda v: torch.norm(v[:6].view(2, 3), "nuc"), lambda v: cp.normNuc(grid(v)[:2])),
    "matrix_one": (
        lambda v: matrix_norm(v.view(3, 3), 1),
        lambda v: cp.max(cp.sum(cp.abs(grid(v)), axis=0)),
    ),
}


@pytest.mark.parametrize("place", ["cost", "constraint"])
@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.slow
def test_every_spelling(name, place, engine):
    if name == "range" and torch.__version__ < "2.13":
        pytest.skip("older releases of torch have no derivative of aminmax")
    ours, theirs = SPELLINGS[name]
    level = float(ours(torch.zeros(9))) + 0.7
    parts = (
        (lambda v, x: close(v, x) + ours(v), None, lambda v, x: (cp_close(v, x) + theirs(v), []))
        if place == "cost"
        else (
            close,
            lambda v: ours(v) <= level,
            lambda v, x: (cp_close(v, x), [theirs(v) <= level]),
        )
    )
    family = Kinked({"v": (9,)}, normal(x=9), *parts)
    problem, data = family.build(4)
    layer = GPDCMLayer(problem)
    assert family.errors(data, layer(**data)).max() < 1e-6
    assert slope_errors(layer, data).max() < 1e-4
    assert engine == "torch" or check(problem, **data) == []  # It uses no engine.


def layer_of(cost, constraints=None, n=3, inputs=None, params=None, **options):
    parts = {"variables": {"v": (n,)}, "inputs": inputs or {"x": (n,)}, "params": params}
    return GPDCMLayer(ConvexProblem(cost, constraints, **parts), **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_exactly_on_a_kink(dtype):
    def slopes(layer, x):
        return jacobian(layer, T(x, dtype=dtype)).double()

    shrink = layer_of(lambda v, x: close(v, x) + v.abs().sum())
    assert_close(slopes(shrink, [0, 2, -3]), T([0.0, 1, 1]).diag())
    median = layer_of(lambda v, x: (v - x).abs().sum(), n=1, inputs={"x": (7,)})
    assert_close(slopes(median, [1, 2, 3, 4, 5, 6, 7]), torch.eye(7)[3:4])
    for cost, constraints in (
        (lambda v, x: (v - x).norm(), lambda v: v <= 1),
        (close, lambda v: v.abs().sum() <= 1),
        (close, lambda v: v.abs().max() <= 1),
        (close, lambda v: v[:2].square().sum().sqrt() <= 1),
        (close, lambda v: v[:2].norm() <= v[2] + 1),
        (lambda v, x: (v - x).norm() ** 2, None),
        (lambda v, x: ((v - x).abs() ** 2).sum(), None),
    ):
        assert_close(slopes(layer_of(cost, constraints), [0, 0, 0.5]), torch.eye(3))


def test_a_weight_of_zero_gets_its_gradient():
    weight = nn.Parameter(T(0.0))
    layer_of(lambda v, x: close(v, x) + weight * v.abs().sum())(T([1.0, 2, -3])).sum().backward()
    assert_close(weight.grad, T(-1.0))


@pytest.mark.parametrize("method", ["curvature", "matrix_free", "paper"])
@pytest.mark.parametrize("kink", ["abs", "norm", "nested"])
@pytest.mark.slow
def test_kinks_in_g(kink, method):
    ours, theirs = SPELLINGS[kink]
    parts = {"f": close, "g": lambda w: 0.1 * ours(w), "dual": Free(), "inputs": {"x": (9,)}}
    layer, x = (
        GPDCMLayer(SaddleProblem(lambda v: v, 9, **parts), 3000, method=method),
        torch.randn(2, 9) / 5,
    )
    for found, point in zip(layer.solve(x).w, x):
        w = cp.Variable(9)
        cost = cp_close(w, point.numpy()) + 0.1 * theirs(w)
        best = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
        w.value = found.numpy()
        assert cost.value == pytest.approx(best, abs=1e-7)
    assert slope_errors(layer, {"x": x}, 1e-4).max() < 1e-3


def huber(z):
    return torch.where(z.abs() < 1, z**2 / 2, z.abs() - 0.5)


SMOOTH = {
    "softplus": (lambda z: z.relu() + torch.log1p(torch.exp(-z.abs())), F.softplus),
    "huber": (huber, lambda z: F.huber_loss(z, 0 * z, reduction="none")),
    "clamped_huber": (lambda z: z.clamp(-1, 1) ** 2 / 2 + (z - z.clamp(-1, 1)).abs(), huber),
    "relu_huber": (lambda z: z**2 / 2 - (z.abs() - 1).relu() ** 2 / 2, huber),
    "squared_hinge": (lambda z: z.relu() ** 2, lambda z: (z + z.abs()) ** 2 / 4),
    "guard": (lambda z: -(z + 9).clamp(min=1e-9).log(), lambda z: -(z + 9).log()),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_that_is_spelt_with_kinks_is_left_alone(name):
    x, weights = 2 * torch.randn(30, 3), torch.rand(3)
    found, expected = (
        layer_of(lambda v, x, h=h: close(v, x) + weights @ h(v - 0.1)).solve(x)
        for h in SMOOTH[name]
    )
    assert_close(found.v, expected.v)
    assert found._whole is None


def test_bounded_norms_add_nothing_where_there_are_no_interior_steps():
    options = {"method": "matrix_free", "iterations": 1000}
    layer = layer_of(close, lambda v: v.view(1, 3).norm(dim=1) <= 1, **options)
    assert layer.solve(torch.randn(3))._whole is None


NOT_CONVEX = {
    "abs": (lambda v, x: close(v, x) - v.abs().sum(), None),
    "minimum": (lambda v, x: torch.minimum(close(v, x), close(v, 5 * x) - 1), None),
    "clamp": (lambda v, x: close(v, x) + 3 * v.clamp(-1, 1).sum(), None),
    "norm": (close, lambda v: v.norm() >= 5),
    "relu": (close, lambda v, w: w * v.relu().sum() <= -5),
    "amax": (lambda v, x, w: close(v, x) + w * v.amax(), None),
    "leaky_relu": (lambda v, x, w: close(v, x) + (w * F.leaky_relu(v).sum()).exp(), None),
    "median": (lambda v, x: close(v, x / 100) + 5 * v.median() + 5 * (-v).kthvalue(3).values, None),
}


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_a_kink_that_is_not_convex_is_named(name):
    layer = layer_of(*NOT_CONVEX[name], params={"w": nn.Parameter(T(-1.0))})
    x = torch.cat([torch.zeros(1, 3), torch.randn(5, 3) / 3]).requires_grad_()
    with pytest.warns(ConvergenceWarning, match=f"{name} in"):
        solution = layer.solve(x)
    assert (solution.status == Status.MAX_ITERATIONS).all()
    assert torch.autograd.grad(solution.v.sum(), x)[0].isfinite().all()
    assert f"{name} in" in " ".join(check(layer.problem, x))


def test_the_sign_of_a_weight_is_judged_for_each_sample():
    layer = layer_of(lambda v, x, w: close(v, x) + w * v.abs().sum(), inputs={"x": (3,), "w": ()})
    with pytest.warns(ConvergenceWarning, match=r"sample 1\)(.|\n)*abs in cost"):
        v = layer(T([0.0, 2, -3]), T([1.0, -1, 0.5]))
    assert_close(v[::2], T([[0.0, 1, -2], [0, 1.5, -2.5]]))


def test_a_hidden_kink_that_the_answer_is_on_is_not_converged():
    def f(v, x):
        return close(v, x) + torch.vmap(torch.abs)(v).sum()

    layer = GPDCMLayer(SaddleProblem(no_rows, 2, f=f, inputs={"x": (2,)}), on_failure="ignore")
    assert layer.solve(T([[0.0, 2], [3, 2]])).converged.tolist() == [False, True]


def test_a_problem_with_kinks_may_still_have_no_solution():
    x = torch.randn(4, 3)
    for cost, constraints in (
        (close, lambda v: [v.abs().sum() <= 1, v[0] >= 2]),
        (lambda v: v.abs().sum() - 2 * v[0], None),
        (lambda v: -v[0], lambda v: v[1:].abs().sum() <= v[0]),
    ):
        solution = layer_of(cost, constraints, on_failure="ignore").solve(x)
        assert (solution.status == Status.DIVERGING).all()


@pytest.mark.parametrize("backward", ["implicit", "unroll"])
def test_what_is_added_never_shows_but_speeds_a_warm_start(backward):
    problem, data = KINKED["l1_ball"].build(10)
    layer = GPDCMLayer(problem, backward=backward)
    cold = layer.solve(**data, history=True)
    assert cold.history.v.shape[1:] == cold.v.shape == (10, 8)
    assert cold.history.w.shape[1:] == cold.w.shape == cold.violation.shape == (10, 1)
    assert layer.solve(**data, start=cold).iterations.max() == 1
    assert_close(layer(**data, start=(cold.v, cold.w)), cold.v)
    assert slope_errors(layer, data).max() < 1e-4


def test_transforms_pass_through_a_lift():
    layer = layer_of(lambda v, x: close(v, x) + x[0] ** 2 * v.norm(), lambda v: v.abs().sum() <= 1)
    x = T([[0.5, 2, -1.8], [0.3, 0.1, 0.2]], requires_grad=True)
    assert_close(torch.vmap(torch.func.jacrev(layer))(x), torch.vmap(torch.func.jacfwd(layer))(x))
    assert torch.autograd.gradgradcheck(layer, x)


def test_a_kink_under_a_soft_row():
    problem = SaddleProblem(
        lambda v: v.norm()[None], 3, f=close, dual=Box(0, 1), inputs={"x": (3,)}
    )
    assert_close(
        GPDCMLayer(problem)(T([[0.1, 0.2, 0.3], [0, 3, 4]])), T([[0.0, 0, 0], [0, 2.4, 3.2]])
    )


@pytest.mark.parametrize(
    ("rows", "scale"),
    [
        (lambda e, b: e - 1 >= 0, 1),
        (lambda e, b: e - b >= 0, 1),
        (lambda e, b: b - e <= 0, 1),
        (lambda e, b: 1 - e <= 0, 1),
        (lambda e, b: 0.1 + e / 4 >= 0.35, 4),
        (lambda e, b: -2 * e <= -2, 0.5),
        (lambda e, b: -e + b <= 0, 1),
    ],
)
def test_eigenvalues_that_are_shifted_or_scaled(rows, scale):
    problem = ConvexProblem(
        lambda X, S: (X - S).square().sum() / 2,
        lambda X, b: rows(torch.linalg.eigvalsh(X), b),
        variables={"X": (3, 3)},
        inputs={"S": (3, 3), "b": ()},
    )
    Q, values = torch.linalg.qr(torch.randn(3, 3)).Q, T([-2.0, 0, 3])
    solution = GPDCMLayer(problem).solve(Q * values @ Q.T, T(1.0))
    assert_close(solution.variables["X"], Q * values.clamp(min=1) @ Q.T)
    assert_close(solution.multipliers[0], scale * (1 - values).relu())
