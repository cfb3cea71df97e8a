"""A sample with no feasible point gets the solution of the nearest problem that has one."""

import cvxpy as cp
import lightning as L
import pytest
import torch
from kinked import close, cp_close
from lightning_model import QUIET, Model, samples
from torch.autograd import gradcheck
from torch.linalg import eigvalsh
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torchgpd import ConvergenceWarning, ConvexProblem, GPDCMLayer, SaddleProblem, Status
from torchgpd.lightning import SolverMonitor
from torchgpd.prox import Blocks, Box, NonNegative, SecondOrderCone

pytestmark = [
    pytest.mark.usefixtures("engine"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]
T = torch.tensor
INPUTS = {"x": (4,), "A": (6, 4), "b": (6,)}


def convex(constraints, cost=close, **parts):
    return ConvexProblem(cost, constraints, variables={"v": (4,)}, inputs=INPUTS, **parts)


def matrix(v, b, stack=lambda rows: torch.stack([torch.stack(row) for row in rows])):
    return stack([[v[0] - 1, v[1] + b[0]], [v[1] + b[0], -v[0] - 1]])


# The problem, and its twin (v, s, A, b) -> rows shifted by s.
FAMILIES = {
    "linear": (
        convex(lambda v, A, b: [A[:, :2] @ v[:2] <= b - 3, A[:, :2].sum(0) @ v[:2] >= 0]),
        lambda v, s, A, b: [A[:, :2] @ v[:2] - b + 3 <= s[:6], -A[:, :2].sum(0) @ v[:2] <= s[6]],
    ),
    "equalities": (
        convex(lambda v, A, b: A[:, :3] @ v[:3] == b, sets={"v": Box(-0.3, 0.3)}),
        lambda v, s, A, b: [A[:, :3] @ v[:3] - b == s, cp.abs(v) <= 0.3],
    ),
    "curved": (
        convex(lambda v, A: (v[:2] - 3 * A[:3, :2]).square().sum(1) <= 0.1),
        lambda v, s, A, b: [cp.sum_squares(v[:2] - 3 * A[i, :2]) - 0.1 <= s[i] for i in range(3)],
    ),
    "kinks": (
        convex(
            lambda v, b: [v[:3].abs().sum() <= 1, v[0] + 2 * v[1] >= 5 + b[0]],
            lambda v, x: close(v, x) + 0.1 * v.abs().sum(),
        ),
        lambda v, s, A, b: [cp.norm1(v[:3]) - 1 <= s[0], 5 + b[0] - v[0] - 2 * v[1] <= s[1]],
    ),
    "cone": (
        SaddleProblem(
            lambda v, b: torch.cat([b[:3] - v[:3], v[:1] + 5]),
            4,
            f=close,
            dual=Blocks((SecondOrderCone(), 3), (NonNegative(), 1)),
            inputs=INPUTS,
        ),
        lambda v, s, A, b: [
            cp.norm((v[:3] + s[:3] - b[:3])[1:]) <= v[0] + s[0] - b[0],
            v[0] + 5 <= s[3],
        ],
    ),
}


def draw(count):
    return [torch.randn(count, *shape) for shape in INPUTS.values()]


@pytest.mark.parametrize("method", ["curvature", "sparse", "matrix_free"])
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_values_match_two_stages_in_cvxpy(name, method):
    (problem, twin), inputs = FAMILIES[name], draw(2 if method == "matrix_free" else 6)
    steps = 3000 if method == "matrix_free" else 100
    solution = GPDCMLayer(problem, steps, method=method, infeasible="relax").solve(*inputs)
    assert (solution.status == Status.RELAXED).all() and not solution.converged.any()
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    for found, violation, x, A, b in zip(
        solution.v, solution.violation, *(y.numpy() for y in inputs)
    ):
        v, s = cp.Variable(4), cp.Variable(len(violation))
        cp.Problem(cp.Minimize(cp.sum_squares(s)), twin(v, s, A, b)).solve(cp.CLARABEL, **tight)
        # Clarabel has the norm to many digits, and so a curved problem's shifts to half as many.
        assert float(violation.norm()) == pytest.approx(float(T(s.value).norm()), rel=1e-6)
        assert_close(violation, T(s.value), atol=3e-4, rtol=0)
        cost = cp_close(v, x) + (0.1 * cp.norm1(v) if name == "kinks" else 0)
        margin = (
            0
            if name == "equalities"
            else 1e-10 * (1 if name != "cone" else T([1, 0, 0, 1]).numpy())
        )
        cp.Problem(cp.Minimize(cost), twin(v, s.value + margin, A, b)).solve(cp.CLARABEL)
        assert_close(found, T(v.value), atol=3e-4, rtol=0)


@pytest.mark.parametrize("method", ["curvature", "sparse"])
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "curved")) for x in FAMILIES]
)
def test_gradcheck(name, method):
    layer = GPDCMLayer(FAMILIES[name][0], method=method, infeasible="relax")

    def solve(*inputs):
        solution = layer.solve(*inputs)
        return torch.cat([solution.v, solution.violation], -1)

    assert gradcheck(solve, [x.requires_grad_() for x in draw(3)], fast_mode=True)


def interval(**options):
    problem = ConvexProblem(
        lambda v, c: c[0] * v[0] + (v[1] - v[0]) ** 2,
        lambda v, c: {"low": v[0] >= c[1], "high": 2 * v[0] <= 2 * c[2]},
        variables={"v": (2,)},
        inputs={"c": (3,)},
    )
    return GPDCMLayer(problem, **{"infeasible": "relax", **options})


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("gap", [1e-5, 1.0, 1e3])
@pytest.mark.parametrize("price", [1e-4, 1.0, 1e4])
def test_the_closed_form_at_any_scale(price, gap, dtype):
    c = T([price, gap, 0], dtype=dtype)
    solution = interval().solve(c)
    assert solution.status == Status.RELAXED
    assert_close(solution.v, c[1] * T([0.2, 0.2], dtype=dtype), rtol=1e-6, atol=0)
    assert_close(solution.violation, c[1] * T([0.8, 0.4], dtype=dtype), rtol=1e-6, atol=0)
    assert (solution.w >= 0).all() and solution.w @ T([1.0, -2], dtype=dtype) == pytest.approx(
        price, rel=1e-3
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"backward": "unroll"}, {"early_exit": False, "iterations": 25}],
    ids=str,
)
def test_other_samples_are_as_before(options):
    c = T([[1.0, 0, 1], [1, 2, 1], [1, 0, torch.nan], [-1, 0, torch.inf]], requires_grad=True)
    with pytest.warns(ConvergenceWarning, match="2 of 4"):
        solution = interval(**options).solve(c)
    plain = interval(infeasible="placeholder", on_failure="ignore", **options).solve(c)
    assert solution.status[1] == Status.RELAXED and not solution.violation[[0, 2, 3]].any()
    for name in ("v", "w", "status", "iterations"):
        assert torch.equal(getattr(solution, name)[[0, 2, 3]], getattr(plain, name)[[0, 2, 3]])
    assert_close(
        torch.autograd.grad(solution.v[:3, 0].sum(), c)[0][:3],
        T([[0, 1, 0], [0, 0.2, 0.8], [0, 0, 0]]),
        atol=1e-5,
        rtol=0,
    )


def test_a_relaxed_sample_is_no_failure_even_under_vmap():
    layer, c = interval(on_failure="raise"), T([[1.0, 0, 1], [1, 2, 1]])
    assert_close(
        torch.vmap(torch.func.jacrev(layer))(c)[:, 0],
        T([[0, 1, 0], [0, 0.2, 0.8]]),
        atol=1e-6,
        rtol=0,
    )


def test_a_matrix_inequality_is_shifted_in_its_eigenvalues():
    layer = GPDCMLayer(convex(lambda v, b: eigvalsh(matrix(v, b)) >= 0), infeasible="relax")
    x, A, b = draw(3)
    solution = layer.solve(x, A, b)
    assert_close(solution.violation, torch.ones(3, 2))
    assert_close(solution.v, torch.stack([0 * b[:, 0], -b[:, 0], x[:, 2], x[:, 3]], -1))
    assert gradcheck(lambda b: layer(x, A, b), b.requires_grad_(), fast_mode=True)


def test_the_monitor_logs_the_relaxed_share_and_the_violation():
    model, loader = Model(), DataLoader(samples(True), 5)
    model.layer.infeasible = "relax"
    trainer = L.Trainer(callbacks=[SolverMonitor()], logger=False, **QUIET)
    (metrics,) = trainer.validate(model, loader, verbose=False)
    batch = samples(True)
    violation = model.layer.solve(5 * model.linear(batch[:, :3]), batch[:, 3]).violation
    assert metrics["val/layer/relaxed"] == metrics["val/layer/converged"] == 0.5
    assert metrics["val/layer/violation"] == pytest.approx(
        violation.norm(dim=-1).mean().item(), rel=1e-5
    )
