"""A bad sample is reported, and harms nothing else."""

import warnings

import pytest
import torch
from problems import FAMILIES, nearest, no_rows, problem_for, projection_layer
from torch import nn
from torch.testing import assert_close

from torchgpd import (
    ConvergenceError,
    ConvergenceWarning,
    GPDCMLayer,
    SaddleProblem,
    Status,
    check,
)
from torchgpd.prox import L1, Box, Free, NonNegative, Simplex

pytestmark = pytest.mark.usefixtures("engine")

NAN, INF = float("nan"), float("inf")
# (x, lower, curvature): minimise curvature * v^2 / 2 - x * v over lower <= v <= 1.
GOOD = [[3.0, -1.0, 1.0], [0.4, 0.0, 1.0]]
BAD = {
    "infeasible": ([0.0, 2.0, 1.0], Status.DIVERGING),
    "nan": ([NAN, 0.0, 1.0], Status.NON_FINITE),
    "infinite": ([INF, 0.0, 1.0], Status.NON_FINITE),
    "nan_row": ([1.0, NAN, 1.0], Status.NON_FINITE),
}


def interval_layer(**options):
    problem = SaddleProblem(
        lambda v, x, scale: torch.cat([scale * v - 1, x[1] - scale * v]),
        1,
        f=lambda v, x, scale: (0.5 * x[2] * v**2 - scale * x[0] * v).sum(),
        inputs={"x": (3,)},
        params={"scale": nn.Parameter(torch.ones(1))},
    )
    return GPDCMLayer(problem, **options)


def solve_and_backward(layer, rows):
    x = torch.tensor(rows, requires_grad=True)
    solution = layer.solve(x)
    loss = solution.v.square().sum() + solution.w.sum()
    return solution, *torch.autograd.grad(loss, [x, *layer.parameters()])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"backward": "unroll"},
        {"early_exit": False, "iterations": 20},
        {"method": "matrix_free", "iterations": 300},
        {"method": "paper", "iterations": 200},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", BAD)
def test_a_bad_sample_is_as_if_absent(device, kind, options):
    layer, (bad, status) = interval_layer(**options), BAD[kind]
    clean, clean_x, clean_scale = solve_and_backward(layer, GOOD)
    with pytest.warns(ConvergenceWarning, match=r"1 of 3 samples(.|\n)*sample 1\)"):
        solution, grad_x, grad_scale = solve_and_backward(layer, [GOOD[0], bad, GOOD[1]])
    assert solution.status.tolist() == [Status.CONVERGED, status, Status.CONVERGED]
    assert solution.v.isfinite().all()
    assert_close(solution.v[::2], clean.v, atol=1e-12, rtol=0)
    assert_close((grad_x[::2], grad_scale), (clean_x, clean_scale), atol=1e-9, rtol=0)
    assert not grad_x[1].any()


@pytest.mark.parametrize("backward", ["implicit", "unroll"])
def test_when_all_fail_every_gradient_is_zero(backward):
    layer = interval_layer(on_failure="ignore", backward=backward)
    _, *gradients = solve_and_backward(layer, [BAD["nan"][0], BAD["infeasible"][0]])
    assert not any(gradient.any() for gradient in gradients)


def linear(v, x):
    return x @ v


NO_SOLUTION = {
    "barely": {"phi": lambda v: torch.cat([v - 1, 1.001 - v]), "f": nearest},
    "exp": {"phi": lambda v: v.exp() + 1, "f": nearest},
    "balls": {"phi": lambda v: torch.stack([v @ v, (v - 5) @ (v - 5)]) - 1, "f": nearest},
    "set": {"phi": lambda v: 2 - v, "f": nearest, "primal": Box(-1, 1)},
    "equalities": {"phi": lambda v: v.sum() - torch.arange(2), "f": nearest, "dual": Free()},
    "exponentials": {"phi": lambda v: torch.cat([v, -v[:1]]).exp() - 0.5, "f": nearest},
    "soft maximum": {"phi": lambda v: torch.stack([v.logsumexp(0), 1 - v.sum()]), "f": nearest},
    "empty_box": {"phi": no_rows, "f": nearest, "primal": Box("x", 0.0)},
    "lp": {"phi": lambda v: v - 1, "f": linear},
    "flat_qp": {"phi": no_rows, "f": lambda v, x: v.sum().square() + x @ v},
    "l1": {"phi": no_rows, "f": linear, "primal": L1(0.5)},
    "log": {"phi": no_rows, "f": lambda v, x: -x @ v.log(), "primal": NonNegative()},
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", NO_SOLUTION)
def test_infeasible_and_unbounded_problems_diverge(name, dtype):
    x = 1 + torch.rand(5, 3, dtype=dtype)
    cause = "unbounded" if name in ("lp", "flat_qp", "l1", "log") else "infeasible"
    with pytest.warns(ConvergenceWarning, match=f"5 .samples .* diverging: {cause}"):
        solution = GPDCMLayer(problem_for({"x": x}, n=3, **NO_SOLUTION[name])).solve(x)
    assert (solution.status == Status.DIVERGING).all()


def test_equalities_that_send_the_steps_far_off_still_diverge():
    def rows(v, A, b):
        return torch.cat([A, A[:1] + A[1:2]]) @ v - torch.cat([b, b[:1] + b[1:2] + 1])

    data = {"A": torch.randn(30, 3, 5), "b": torch.randn(30, 3), "x": torch.randn(30, 5)}
    layer = GPDCMLayer(problem_for(data, n=5, phi=rows, f=nearest, dual=Free()))
    with pytest.warns(ConvergenceWarning, match="diverging: infeasible"):
        assert (layer.solve(**data).status == Status.DIVERGING).all()


@pytest.mark.parametrize("method", ["matrix_free", "paper"])
@pytest.mark.parametrize("name", ["set", "equalities", "lp", "l1"])
def test_first_order_methods_see_divergence_too(name, method):
    x = 1 + torch.rand(3, 3)
    problem = problem_for({"x": x}, n=3, **NO_SOLUTION[name])
    solution = GPDCMLayer(problem, 400, method=method, on_failure="ignore").solve(x)
    assert (solution.status == Status.DIVERGING).all()


@pytest.mark.parametrize("method", ["curvature", "matrix_free", "paper"])
@pytest.mark.parametrize("name", ["lp", "qcqp", "sqrt_lasso", "worst_group"])
def test_too_few_steps_is_not_divergence_and_has_a_finite_gradient(name, method):
    problem, data = FAMILIES[name].build(20)
    inputs = [x.requires_grad_() for x in data.values()]
    with pytest.warns(ConvergenceWarning, match="Raise `iterations`"):
        solution = GPDCMLayer(problem, 2, method=method).solve(*inputs)
    assert (solution.status == Status.MAX_ITERATIONS).all()
    gradients = torch.autograd.grad(solution.v.square().sum(), inputs)
    assert all(x.isfinite().all() for x in gradients) and any(x.any() for x in gradients)


def test_on_failure():
    x = torch.tensor([[GOOD[0], BAD["nan"][0]]])
    with pytest.raises(ConvergenceError, match=r"sample \(0, 1\)\) non-finite"):
        interval_layer(on_failure="raise")(x)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        interval_layer(on_failure="ignore")(x)
        interval_layer()(x)
    assert [w.filename for w in caught] == [__file__]


@pytest.mark.parametrize("method", ["curvature", "matrix_free"])
def test_batch_mates_do_not_matter(method):
    layer = projection_layer(method=method, iterations=1000, on_failure="ignore")
    x = 2 * torch.randn(40, 4)
    x[0] *= 1e6
    together = layer.solve(x)
    for i in (1, 17):
        alone = layer.solve(x[i])
        assert_close(together.v[i], alone.v, atol=1e-10, rtol=0)
        assert together.iterations[i] == alone.iterations


@pytest.mark.parametrize("backward", ["implicit", "unroll"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_overflowing_trial_is_backed_away_from(dtype, backward):
    x = torch.tensor([[200.0], [5e3], [1e6]], dtype=dtype, requires_grad=True)
    problem = problem_for({"x": x}, lambda v: v.exp() - 1000, 1, f=nearest)
    v = GPDCMLayer(problem, backward=backward)(x)
    assert_close(v, torch.full_like(v, 1000).log(), atol=1e-4, rtol=0)
    assert torch.autograd.grad(v.sum(), x)[0].abs().max() < 1e-3


@pytest.mark.parametrize("method", ["curvature", "matrix_free", "paper"])
@pytest.mark.parametrize("backward", ["implicit", "unroll"])
def test_a_non_convex_problem_does_not_crash(method, backward):
    x = torch.randn(6, 3, requires_grad=True)
    parts = {"f": lambda v, x: -nearest(v, x), "g": lambda w: -w @ w, "dual": Free()}
    problem = problem_for({"x": x}, lambda v: (3 * v).sin(), 3, **parts)
    v = GPDCMLayer(problem, 15, method=method, backward=backward, on_failure="ignore")(x)
    assert v.isfinite().all() and torch.autograd.grad(v.sum(), x)[0].isfinite().all()


def test_a_long_slide_down_a_flat_valley_is_not_marked_converged_in_float32():
    x = 1 + torch.rand(10, 60, dtype=torch.float32)
    problem = problem_for({"x": x}, n=60, **NO_SOLUTION["flat_qp"])
    assert not GPDCMLayer(problem, on_failure="ignore").solve(x).converged.any()


def test_a_maximum_is_not_marked_converged():
    problem = SaddleProblem(no_rows, 2, f=lambda v: -v @ v)
    assert not GPDCMLayer(problem, on_failure="ignore").solve().converged


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"phi": lambda v: v, "f": lambda v: v[0] * v[1]}, "f is not convex"),
        ({"phi": lambda v: v, "g": lambda w: -w @ w}, "g is not convex"),
        ({"phi": lambda v: torch.stack([v[0], 1 - v @ v])}, "not convex in row 1"),
        ({"phi": lambda v: torch.stack([v @ v - 1, v[0]]), "dual": Free()}, "nonlinear in row 0"),
        ({"phi": lambda v: (v - 5).log()}, "no finite value"),
    ],
)
def test_check_explains_what_it_finds(parts, words):
    (finding,) = check(SaddleProblem(n=2, **parts))
    assert words in finding


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_check_passes_convex_problems(dtype):
    for family in FAMILIES.values():
        problem, data = family.build(5)
        assert check(problem, *(x.to(dtype) for x in data.values())) == []
    assert not check(SaddleProblem(lambda v: v**3, 3, f=lambda v: v @ v.log(), primal=Simplex()))
