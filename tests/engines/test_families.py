"""The whole problem class, against CVXPY with Clarabel and against closed forms."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import FAMILIES, HARD_QP, nearest, no_rows, problem_for, shapes, wild_qp

from torchgpd import GPDCMLayer, SaddleProblem
from torchgpd.prox import Box, Free, NonNegative, Simplex

pytestmark = [
    pytest.mark.usefixtures("engine"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]


@pytest.mark.parametrize("name", FAMILIES)
def test_default_options_solve_the_family(name):
    problem, data = FAMILIES[name].build(100, seed=7)
    solution = GPDCMLayer(problem).solve(**data)
    assert FAMILIES[name].errors(data, solution.v).max() < 1e-6


@pytest.mark.parametrize("name", FAMILIES)
def test_float32_converges_near_float64(device, name):
    problem, data = FAMILIES[name].build(20, seed=8)
    layer = GPDCMLayer(problem)
    single = layer(**{key: x.float() for key, x in data.items()})
    assert single.dtype == torch.float32
    torch.testing.assert_close(single.double(), layer(**data), atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_matrix_free_solves_the_family_and_never_claims_too_much(name):
    problem, data = FAMILIES[name].build(8, seed=9)
    solution = GPDCMLayer(problem, 2500, method="matrix_free", on_failure="ignore").solve(**data)
    assert solution.converged.sum() >= 6
    assert FAMILIES[name].errors(data, solution.v)[solution.converged].max() < 1e-6


def test_degenerate_ill_scaled_qps():
    problem, data = HARD_QP.build(20)
    assert HARD_QP.errors(data, GPDCMLayer(problem, 300)(**data)).max() < 1e-6


@pytest.mark.parametrize("sizes", [(30, 10, 30, 1), (100, 40, 60, 25)])
def test_qps_that_no_scaling_mends(sizes):
    problem, data, planted = wild_qp(8, *sizes)
    v = GPDCMLayer(problem, 300)(**data)
    cost, best = (torch.vmap(problem.f)(x, data["P"], data["c"]) for x in (v, planted))
    rows = torch.vmap(problem.phi)(v, data["A"], data["b"])
    violation = torch.cat([rows, -rows[:, : sizes[1]]], -1).amax(-1)
    assert ((cost - best).abs() / best.abs()).max() < 1e-6
    assert (violation / data["b"].abs().amax(-1)).max() < 1e-6


@given(st.sampled_from(["lp", "qp", "exp_in_box"]), st.integers(0, 1000), st.floats(-6, 6))
def test_units_of_rows_and_cost_change_nothing(name, seed, decades):
    family = FAMILIES[name]
    problem, data = family.build(3, seed)
    plain = GPDCMLayer(problem).solve(**data)
    rows = 10 ** (12 * torch.rand(plain.w.shape[1], generator=torch.manual_seed(seed)) - 6)
    cost = torch.tensor(10.0**decades)
    scaled = family.problem | {
        "phi": lambda v, A, b: rows * problem.phi(v, A, b),
        "f": lambda v, c, P=None: cost * (problem.f(v, c) if P is None else problem.f(v, P, c)),
    }
    solution = GPDCMLayer(SaddleProblem(n=family.n, inputs=shapes(data), **scaled)).solve(**data)
    torch.testing.assert_close(solution.v, plain.v, atol=1e-6, rtol=0)
    torch.testing.assert_close(solution.w * rows / cost, plain.w, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("spread", [1, 10, 100])
@pytest.mark.parametrize("as_rows", [False, True])
def test_entropy_gives_the_softmax(spread, as_rows):
    x = (spread * torch.randn(30, 8)).requires_grad_()
    sets = {"primal": NonNegative(), "dual": Free()} if as_rows else {"primal": Simplex()}
    phi = (lambda v: v.sum(0, keepdim=True) - 1) if as_rows else no_rows
    problem = problem_for({"x": x}, phi, 8, f=lambda v, x: v @ (v.log() - x), **sets)
    v, weights = GPDCMLayer(problem)(x), torch.randn(8)
    torch.testing.assert_close(v, x.softmax(-1), atol=1e-7, rtol=0)
    gradients = [torch.autograd.grad((y @ weights).sum(), x) for y in (v, x.softmax(-1))]
    torch.testing.assert_close(*gradients, atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", ["curvature", "matrix_free", "paper"])
def test_entropy_on_both_sides_in_every_gpd_cm_method(method):
    A = torch.randn(4, 5, 6)

    def entropy(x):
        return x @ x.log()

    sides = {"f": entropy, "g": entropy, "primal": Simplex(), "dual": Simplex()}
    problem = problem_for({"A": A}, lambda v, A: A @ v, 6, **sides)
    solution = GPDCMLayer(problem, 1000, method=method).solve(A)
    v, w = solution.v[..., None], solution.w[..., None]
    torch.testing.assert_close(v, (-A.mT @ w).softmax(1), atol=1e-6, rtol=0)
    torch.testing.assert_close(w, (A @ v).softmax(1), atol=1e-6, rtol=0)


@pytest.mark.parametrize("lower", [0.0, 1e-12, 1e-3])
def test_logarithm_on_a_box_whose_default_start_is_at_the_pole(lower):
    x = 10 ** (4 * torch.rand(20, 6) - 2)
    cost = {"f": lambda v, x: x @ v - v.log().sum(), "primal": Box(lower, 5.0)}
    v = GPDCMLayer(problem_for({"x": x}, no_rows, 6, **cost))(x)
    torch.testing.assert_close(v, (1 / x).clamp(max=5), atol=0, rtol=1e-6)


def test_a_warm_start_beside_a_pole_is_not_taken_for_the_answer():
    x, start = torch.randn(10, 5), torch.tensor([1.0, 1e-14, 1e-14, 1e-14, 1e-14])
    problem = problem_for({"x": x}, no_rows, 5, f=lambda v, x: v @ (v.log() - x), primal=Simplex())
    torch.testing.assert_close(GPDCMLayer(problem)(x, start=(start, None)), x.softmax(-1))


@pytest.mark.parametrize("row", [lambda v: v @ v - 1, lambda v: v.norm() - 1])
def test_a_jacobian_that_is_zero_or_undefined_at_the_start(row):
    x = torch.randn(20, 4) * 10 ** (6 * torch.rand(20, 1) - 1)
    layer = GPDCMLayer(problem_for({"x": x}, lambda v: row(v)[None], 4, f=lambda v, x: x @ v))
    torch.testing.assert_close(layer(x), -x / x.norm(dim=-1, keepdim=True))


@pytest.mark.parametrize("method", ["curvature", "matrix_free"])
def test_dependent_rows_leave_the_gradient_right(method):
    """More rows are active than there are variables, and one row is zero."""
    x = torch.tensor([[1.0, 1.0, 1.0], [2.0, -1.0, 0.5], [-1.0, -2.0, -3.0]], requires_grad=True)
    shift = torch.zeros(3, requires_grad=True)

    def phi(v):
        v = v - shift
        return torch.cat([v, v, 1e3 * v, v.sum(0, keepdim=True), 0 * v[:1]])

    v = GPDCMLayer(problem_for({"x": x}, phi, 3, f=nearest), 2000, method=method)(x)
    expected, weights = torch.minimum(x, shift), torch.randn(3, 3)
    torch.testing.assert_close(v, expected, atol=1e-7, rtol=0)
    gradients = [torch.autograd.grad((y * weights).sum(), [x, shift]) for y in (v, expected)]
    torch.testing.assert_close(*gradients, atol=1e-6, rtol=0)


def test_the_gradient_is_right_from_multipliers_on_the_edge_of_their_set():
    x = torch.ones(2, requires_grad=True)
    problem = SaddleProblem(
        lambda v: torch.cat([v, v.sum(0, True)]), 2, f=nearest, inputs={"x": (2,)}
    )
    v = GPDCMLayer(problem)(x, start=(torch.zeros(2), torch.tensor([0.0, 0.0, 1.0])))
    assert torch.autograd.grad(v[0], x)[0].abs().max() < 1e-8


def test_a_solution_that_is_not_unique_has_a_gradient_of_sensible_size():
    c = torch.ones(2, requires_grad=True)
    rows = {"phi": lambda v: 1 - v.sum(0, keepdim=True), "primal": NonNegative()}
    v = GPDCMLayer(SaddleProblem(n=2, f=lambda v: c @ v, **rows))()
    assert torch.autograd.grad(v[0], c)[0].abs().max() < 1e2
