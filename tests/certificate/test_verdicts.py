"""CONVERGED means right, and a right answer is called converged."""

from collections import Counter

import degenerate
import planted
import pytest
import torch
from problems import FAMILIES, nearest, no_rows, problem_for
from stressed import decades, solve, times
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from torchgpd import ConvergenceWarning, ConvexProblem, GPDCMLayer, SaddleProblem, Status
from torchgpd.prox import Box, Free, NonNegative, Simplex

pytestmark = pytest.mark.usefixtures("engine")

T = torch.tensor
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def layer_of(n, phi=no_rows, f=nearest, inputs=None, options=None, **parts):
    problem = SaddleProblem(phi, n, f=f, inputs=inputs or {"x": (n,)}, **parts)
    return GPDCMLayer(problem, **options or {})


@pytest.mark.parametrize("hardship", planted.HARDSHIPS)
def test_a_slice_of_the_planted_benchmark(hardship):
    cases, tally = [case for case in planted.cases() if case.hardship == hardship], Counter()
    for number in range(len(hardship) % 7, len(cases), 7):
        tally.update(planted.judge(cases[number], 30, number))
    assert tally["wrong value"] == tally["wrong gradient"] == tally["diverging"] == 0
    assert tally["converged"] >= 0.99 * tally["problems"] and tally["gradients"] > 100


@pytest.mark.parametrize("family", degenerate.FAMILIES)
def test_a_slice_of_the_degenerate_benchmark(family):
    tally = degenerate.judge(family, "small", torch.float32, 40, 0)
    tally.update(degenerate.judge(family, "huge", torch.float64, 40, 0))
    assert tally["wrong value"] == tally["wrong gradient"] == tally["diverging"] == 0
    assert tally["converged"] >= 0.8 * tally["problems"]


@both_dtypes
@pytest.mark.parametrize("mask", [-1e4, -1e9, -1e15, -1e30])
@pytest.mark.parametrize("form", ["set", "rows", "both", "matrix_free"])
def test_a_mask_excuses_no_other_entry(form, mask, dtype):
    parts = {
        "rows": {"phi": lambda v: torch.cat([-v, v.sum(0, True) - 1, 1 - v.sum(0, True)])},
        "both": {"phi": lambda v: v.sum(0, True) - 1, "primal": NonNegative(), "dual": Free()},
    }.get(form, {"primal": Simplex()})
    options = {"method": form, "iterations": 300} if form == "matrix_free" else {}
    layer, x = layer_of(3, options=options, **parts), T([0.6, 0.2, mask], dtype=dtype)
    if form in ("rows", "matrix_free") and mask < -1e12:  # It may fail, but must then say so.
        layer.on_failure = "ignore"
        if not layer.solve(x).converged:
            return
    assert_close(layer(x), T([0.7, 0.3, 0.0], dtype=dtype), atol=planted.LIMITS[dtype][0], rtol=0)
    expected = T([[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], dtype=dtype)
    assert_close(jacobian(layer, x), expected, atol=1e-4, rtol=0)


@both_dtypes
@pytest.mark.parametrize("least", [0.0, 1.0])
def test_a_huge_price_leaves_the_other_gradients(least, dtype):
    parts = {"f": lambda v, x: (v[0] - x) ** 2 + 1e12 * v[1], "inputs": {"x": ()}}
    layer, x = (
        layer_of(2, primal=Box(T([0, least], dtype=dtype), torch.inf), **parts),
        T(0.5, dtype=dtype),
    )
    assert_close(layer(x), T([0.5, least], dtype=dtype))
    assert_close(jacobian(layer, x), T([1.0, 0.0], dtype=dtype))


LOG_DETERMINANTS = {
    "logdet": torch.logdet,
    "slogdet": lambda X: torch.linalg.slogdet(X)[1],
    "det": lambda X: X.det().log(),
    "cholesky": lambda X: 2 * torch.linalg.cholesky(X).diagonal().log().sum(),
    "eigenvalues": lambda X: torch.linalg.eigvalsh(X).log().sum(),
}


@pytest.mark.parametrize("name", LOG_DETERMINANTS)
def test_a_step_stays_on_its_side_of_a_pole(name):
    def f(v, S):
        X = (v.view(3, 3) + v.view(3, 3).T) / 2
        return (S * X).sum() - LOG_DETERMINANTS[name](X)

    roots = 3 * torch.randn(20, 3, 6)
    S = torch.cat([T([[[16.0, 1, 2], [1, 4, 2], [2, 2, 12]]]), roots @ roots.mT])
    start = torch.diag(T([1.0, 1, 1] if name != "eigenvalues" else [1.0, 2, 3])).flatten()
    v = layer_of(9, f=f, inputs={"S": (3, 3)})(S, start=(start, None)).view(-1, 3, 3)
    assert_close((v + v.mT) / 2, S.inverse())


def test_a_reciprocal_is_not_jumped():
    x = 10 ** (4 * torch.rand(30, 4))
    v = layer_of(4, f=lambda v, x: x @ v + (1 / v).sum())(x, start=(torch.ones(4), None))
    assert_close(v, x.rsqrt())


def test_a_factorisation_that_fails_for_one_sample_spares_the_others():
    def f(v, x):
        return v.sum() - 2 * torch.linalg.cholesky(torch.diag(v + x)).diagonal().log().sum()

    x = T([[0.5, 2.0], [-50.0, -50.0], [-1.2, 0.0]])
    with pytest.warns(ConvergenceWarning, match=r"sample 1\) non-finite"):
        solution = layer_of(2, f=f).solve(x, start=(T([2.0, 2.0]), None))
    assert_close(solution.v[::2], 1 - x[::2])


@both_dtypes
def test_the_gradient_of_a_sharp_logsumexp(dtype):
    A = T([[[13.0, 2, 6], [-4, 12, -3], [2, 7, 8]]], dtype=dtype, requires_grad=True)
    layer = layer_of(
        3, f=lambda v, A: torch.logsumexp(A @ v, 0), inputs={"A": (3, 3)}, primal=Simplex()
    )
    assert torch.autograd.grad(layer(A)[0, 0], A)[0][0, 0, 0] == pytest.approx(-0.03146, abs=1e-5)


def test_a_gradient_that_is_not_finite_is_reported():
    x = T([[1.0], [0.0]], requires_grad=True)
    v = layer_of(1, f=lambda v, x: nearest(v, x.sqrt()))(x)
    with pytest.warns(ConvergenceWarning, match=r"sample 1\) converged, but the gradient"):
        v.sum().backward()


def test_a_backward_solve_that_falls_short_is_reported():
    R = torch.linalg.qr(torch.randn(60, 60)).Q * torch.logspace(0, -6, 60)[:, None]
    x = torch.randn(60, requires_grad=True)
    parts = {"f": lambda v, x: (R @ (v - x)).square().sum(), "options": {"method": "matrix_free"}}
    v = layer_of(60, **parts)(x, start=(x.detach(), None))
    with pytest.warns(ConvergenceWarning, match="gradient is unreliable"):
        v.sum().backward()


@both_dtypes
def test_a_row_of_zeros_that_is_off_by_rounding(dtype):
    G = T([[0.0, 0.0], [1.0, 0.0]], dtype=dtype, requires_grad=True)
    layer = layer_of(2, lambda v: G @ v - T([-3e-17, 1.0], dtype=dtype))
    v = layer(T([3.0, 4.0], dtype=dtype))
    assert_close(v, T([1.0, 4.0], dtype=dtype))
    assert torch.autograd.grad(v.sum(), G)[0][0].abs().max() < 1e-5


def transport(k):
    def phi(v, a, b):
        return torch.cat([v.view(k, k).sum(1) - a, v.view(k, k).sum(0) - b])

    inputs = {"x": (k * k,), "a": (k,), "b": (k,)}
    return layer_of(k * k, phi, inputs=inputs, primal=NonNegative(), dual=Free())


@both_dtypes
def test_equalities_that_disagree_by_rounding(dtype):
    a, b = (torch.randn(40, 6, dtype=torch.float32).mul(2).softmax(-1) for _ in range(2))
    x, layer = (0.1 * torch.randn(40, 36)).requires_grad_(), transport(6)
    found = layer(x.to(dtype), a.to(dtype), b.to(dtype)).double()
    exact = layer(x, *(y.double() / y.double().sum(-1, True) for y in (a, b)))
    assert_close(found, exact, atol=5e-7, rtol=0)
    assert_close(
        *(torch.autograd.grad(v.square().sum(), x) for v in (found, exact)), atol=1e-5, rtol=0
    )


@pytest.mark.once
def test_rounding_is_no_proof_of_infeasibility():
    a, b = (torch.randn(300, 12).float().mul(2).softmax(-1).double() for _ in range(2))
    layer = transport(12)
    layer.on_failure = "ignore"
    solution = layer.solve(0.1 * torch.randn(300, 144), a, b)
    assert solution.converged.all()


def test_equalities_that_disagree_by_more_than_rounding():
    a, layer = torch.rand(5, 6).softmax(-1), transport(6)
    layer.on_failure = "ignore"
    assert (layer.solve(torch.randn(36), a, a * (1 + 1e-5)).status == Status.DIVERGING).all()


@both_dtypes
@pytest.mark.parametrize("method", ["curvature", "matrix_free"])
@pytest.mark.parametrize("off", [torch.inf, 1e20])
def test_a_row_that_is_switched_off(off, method, dtype):
    G, x = torch.randn(4, 3, dtype=dtype), 3 * torch.randn(10, 3, dtype=dtype)
    h = T([0.5, 0.3, off, 0.4], dtype=dtype)
    results = []
    for rows in ([0, 1, 2, 3], [0, 1, 3]):
        leaves = [y.clone().requires_grad_() for y in (G, h)]
        options = {"method": method, "iterations": 2000}
        v = layer_of(3, lambda v, y=leaves, i=rows: y[0][i] @ v - y[1][i], options=options)(x)
        results.append((v, torch.autograd.grad(v.square().sum(), leaves)))
    assert_close(*results, atol=2e-3 if method == "matrix_free" else 1e-6, rtol=1e-4)


@pytest.mark.parametrize("steps", [20, 100, 400])
@pytest.mark.parametrize("name", ["lp", "qp", "qcqp"])
def test_matrix_free_needs_evidence_to_call_a_problem_diverging(name, steps):
    problem, data = FAMILIES[name].build(100)
    data["units"] = 10 ** (6 * torch.rand(100, problem.n) - 3)
    parts = {
        "phi": lambda v, units, A, b, F=None: problem.phi(v * units, *[F] * (F is not None), A, b),
        "f": lambda v, units, c, P=None: problem.f(v * units, *[P] * (P is not None), c),
    }
    scaled = problem_for(data, n=problem.n, dual=problem.dual, **parts)
    solution = GPDCMLayer(scaled, steps, method="matrix_free", on_failure="ignore").solve(**data)
    assert not (solution.status == Status.DIVERGING).any()


def test_leaving_a_pole_for_a_distant_answer_is_not_divergence():
    x = 10 ** -(8 + 4 * torch.rand(10, 3))
    v = layer_of(3, f=lambda v, x: x @ v - v.log().sum(), primal=NonNegative())(x)
    assert_close(v, 1 / x)


@pytest.mark.parametrize("early_exit", [True, False])
def test_many_tied_rows_make_no_matrix_of_rows_by_rows(early_exit):
    """A matrix of 100,000 rows by as many would take 80 GB."""
    G = torch.cat([torch.rand(100_000, 2), torch.zeros(100_000, 1)], -1)
    shift, x = torch.zeros(3, requires_grad=True), T([1.0, 1.0, 0.3], requires_grad=True)
    options = {"early_exit": early_exit, "iterations": 8}
    v = layer_of(3, lambda v: G @ (v - shift), options=options)(x)
    assert_close(v, T([0.0, 0.0, 0.3]))
    assert_close(torch.autograd.grad(v.sum(), [x, shift]), (T([0.0, 0, 1]), T([1.0, 1, 0])))


@pytest.mark.parametrize("m", [3, 8])
def test_infeasible_rows_are_recognised_where_other_rows_leave_endless_room(m):
    A, y = torch.randn(40, m, 10), torch.rand(40, 2, 1) + 0.2
    A[:, 0] = -(y * A[:, 1:3]).sum(1)
    b = (A @ torch.rand(40, 10, 1))[..., 0] + torch.rand(40, m) * (torch.arange(m) > 2)
    b[:, 0] -= 10 ** (-3 * torch.rand(40))
    size = 10.0 ** torch.randint(-3, 6, (40, 1))
    problem = ConvexProblem(
        lambda v, x: (v - x).square().sum(),
        lambda v, A, b: [A @ v <= b, v[0] >= 0],
        variables={"v": (10,)},
        inputs={"A": (m, 10), "b": (m,), "x": (10,)},
    )
    solution = GPDCMLayer(problem, on_failure="ignore").solve(
        A, b * size, torch.randn(40, 10) * size
    )
    assert (solution.status == Status.DIVERGING).all()


@pytest.mark.parametrize("miss", [1e-7, 1e-6])
def test_a_slight_conflict_far_from_the_start_is_recognised(miss):
    """A pull on v would spoil the ray, and a path may run out to where rows count as off."""
    count, m, n, k = 500, 30, 20, 6
    A = torch.randn(count, m, n) * (torch.rand(count, m, n) < 0.3) * decades(-1, 1, count, m, n)
    ray = torch.rand(count, k, 1) + 0.2
    A[:, 0] = -(ray * A[:, :k])[:, 1:].sum(1) / ray[:, 0]
    x = decades(0, 5, count, n) * (torch.rand(count, n) < 0.6)
    b = times(A, x) + torch.rand(count, m) * (torch.arange(m) >= k)
    b[:, 0] -= miss * times(A[:, :k].abs(), x).sum(1)
    problem = ConvexProblem(
        lambda v, c: c @ v,
        lambda v, A, b: [A @ v <= b, v >= 0],
        variables={"v": (n,)},
        inputs={"A": (m, n), "b": (m,), "c": (n,)},
    )
    solution = solve(problem, A, b, torch.rand(count, n))
    assert not solution.converged.any()
    assert (solution.status != Status.DIVERGING).sum() <= count // 50


def test_no_answer_lies_so_far_out_that_its_rows_count_as_switched_off():
    problem = ConvexProblem(
        lambda v, c: c @ v,
        lambda v, A: [A @ v >= 1, v >= 0],
        variables={"v": (3,)},
        inputs={"A": (4, 3), "c": (3,)},
    )
    A, c = torch.rand(40, 4, 3) + 0.1, torch.rand(40, 3) + 0.1
    solution = solve(problem, A, c, start=(decades(31, 90, 40, 1) * torch.rand(40, 3), None))
    assert (solution.v[solution.converged] < 11).all()
