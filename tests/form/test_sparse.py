"""Structure read from the graph, the sparse back end, and the choice between back ends."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch
import workloads
from hypothesis import given
from hypothesis import strategies as st
from problems import nearest
from terms import TERMS, coupled, draw
from torch import nn
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer, SaddleProblem, Status
from torchgpd._form import _form
from torchgpd._linalg._colouring import colour
from torchgpd._linalg._ldl import Systems
from torchgpd.prox import Box, L2Ball, NonNegative, SecondOrderCone, Simplex

pytestmark = pytest.mark.usefixtures("engine")


def answer(problem, inputs, method, **options):
    inputs = [x.detach().requires_grad_(x.is_floating_point()) for x in inputs]
    solution = GPDCMLayer(problem, method=method, **options).solve(*inputs)
    assert method in ("auto", solution.method)
    weights = torch.linspace(-1, 2, problem.n)
    wanted = [x for x in (*inputs, *problem.parameters()) if x.requires_grad]
    return solution.v, torch.autograd.grad((weights * solution.v).sum(), wanted)


def assert_back_ends_agree(problem, *inputs):
    found, expected = (answer(problem, inputs, method) for method in ("sparse", "curvature"))
    assert_close(found, expected, atol=1e-6, rtol=1e-6)


@pytest.fixture
def analyses(monkeypatch):
    """What each reading of a problem's sparsity found."""
    found, read = [], _form.sparse_form
    monkeypatch.setattr(_form, "sparse_form", lambda *x: found.append(read(*x)) or found[-1])
    return found


@pytest.mark.parametrize("side", ["primal", "dual"])
@pytest.mark.parametrize("name", [name for name in TERMS if not name.startswith("user")])
def test_every_term_on_either_side(name, side):
    inputs = {"A": (6, 6), "y": (6,), "s": ()}
    parts = {"f": lambda v: 0.5 * v @ v, "dual": TERMS[name][0], "inputs": inputs}
    without_g = SaddleProblem(lambda v, A, y: (A + torch.eye(6)) @ v + y, 6, **parts)
    assert_back_ends_agree(coupled(name, side) if side == "primal" else without_g, *draw(8))


ORDER = torch.tensor([3, 0, 7, 7, 11, 2])
SPELLINGS = {
    "slices": lambda v: v[2:] - 2 * v[1:-1] + v[:-2],
    "strides": lambda v: v[::3].exp() + v[1::3],
    "indices": lambda v: v[ORDER] + v[ORDER.flip(0)].square(),
    "gather": lambda v: v.gather(0, ORDER).exp() - 1,
    "index_add": lambda v: v.new_zeros(12).index_add(0, ORDER, v[:6].exp()) - 2,
    "reductions": lambda v: torch.cat([v.view(3, 4).sum(0), v.view(3, 4).logsumexp(1) - 2]),
    "transpose": lambda v: (v.view(3, 4).T[1:] - v.view(3, 4).T[:-1]).flatten(),
    "loop": lambda v: torch.stack([v[i].square() - v[i + 1] for i in range(11)]),
    "roll": lambda v: v.roll(2) + v.flip(0).exp() - 1,
    "cumsum": lambda v: v.view(4, 3).cumsum(1).flatten(),
    "pad": lambda v: nn.functional.pad(v, (1, 1)).diff(),
    "convolution": lambda v: torch.conv1d(v[None], torch.tensor([[[1.0, -2, 0.5]]]))[0],
    "unfold": lambda v: v.unfold(0, 3, 2).square().sum(1) - 1,
    "diagonal": lambda v: v[:9].view(3, 3).diagonal().exp() + v[9:] - 1,
    "einsum": lambda v: torch.einsum("ij,ij->i", v.view(4, 3), v.view(4, 3)) - 1,
    "where": lambda v: torch.where(torch.arange(12) % 2 == 0, v, v.roll(1).exp() - 1),
    "kinks": lambda v: v.view(4, 3).norm(dim=1) + v[:4].abs() - 1,
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_no_spelling_loses_an_entry(name):
    problem = SaddleProblem(lambda v: SPELLINGS[name](v) - 0.1, 12, f=nearest, inputs={"x": (12,)})
    assert_back_ends_agree(problem, 2 * torch.randn(20, 12))


@pytest.mark.parametrize(
    ("make", "size"),
    [(workloads.control, 30), (workloads.portfolio, 300), (workloads.transport, 20)],
)
def test_structured_problems_go_sparse_and_match_clarabel(make, size):
    workload = make(2, size)
    (data,) = workload.data.values()
    solution = GPDCMLayer(workload.problem).solve(data)
    assert solution.method == "sparse"
    variables, conic = workload.conic(data[0].numpy())
    conic.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    expected = np.concatenate([x.value.ravel() for x in variables])
    assert np.abs(solution.v[0].numpy() - expected).max() < 1e-6
    assert_back_ends_agree(workload.problem, data)


@pytest.mark.parametrize(("term", "rank"), [(Simplex(), 3), (L2Ball(1), 4), (SecondOrderCone(), 5)])
def test_a_round_set_and_a_narrow_middle_keep_the_factor_linear(term, rank, analyses):
    for n in (500, 5000):
        F, x = torch.randn(n, rank), torch.randn(2, n)
        problem = ConvexProblem(
            lambda v, x, F: (F.T @ v).square().sum() + nearest(v, x),
            variables={"v": (n,)},
            sets={"v": term},
            inputs={"x": (n,)},
            params={"F": F},
        )
        v = GPDCMLayer(problem)(x)
        descent = v - (2 * v @ F @ F.T + v - x)
        assert_close(torch.stack([term.prox(y, torch.ones(())) for y in descent]), v)
    assert analyses[1].cost.bytes < 11 * analyses[0].cost.bytes


def test_one_analysis_serves_every_batch_and_the_backward_pass(analyses):
    problem = workloads.control(1, 23).problem
    for size in (4, 1, 9):
        answer(problem, [torch.randn(size, 8)], "auto")
    assert len(analyses) == 1


def test_a_zero_in_learnt_or_given_data_is_not_structure():
    B = nn.Parameter(torch.eye(6))
    problem = SaddleProblem(
        lambda v, B, C: (B + C) @ v - 0.1,
        6,
        f=nearest,
        inputs={"x": (6,), "C": (6, 6)},
        params={"B": B},
    )
    x = torch.randn(3, 6)
    assert_back_ends_agree(problem, x, torch.zeros(6, 6))
    B.data.normal_()
    assert_back_ends_agree(problem, x, torch.randn(6, 6))


@pytest.mark.parametrize("batched", [False, True])
def test_indices_that_change_between_calls(batched):
    problem = SaddleProblem(
        lambda v, i: v[i] - v[:5].flip(0) - 0.1, 10, f=nearest, inputs={"x": (10,), "i": (5,)}
    )
    for _ in range(3):
        indices = torch.randint(5, 10, (3, 5) if batched else (5,))
        assert_back_ends_agree(problem, torch.randn(3, 10), indices)


def test_a_failed_sample_leaves_the_others_of_its_factorisation_alone():
    problem = ConvexProblem(
        nearest,
        lambda v, total: [v.diff() >= 0, v.sum() == total],
        variables={"v": (40,)},
        sets={"v": Box(0.0, 1.0)},
        inputs={"x": (40,), "total": ()},
    )
    x, total = torch.randn(4, 40, requires_grad=True), torch.tensor([9, 50, torch.nan, 20])
    solution = GPDCMLayer(problem, method="sparse", on_failure="ignore").solve(x, total)
    assert solution.status.tolist() == [0, Status.DIVERGING, Status.NON_FINITE, 0]
    assert_close(solution.v[::3], GPDCMLayer(problem, method="curvature")(x[::3], total[::3]))
    (gradient,) = torch.autograd.grad(solution.v.square().sum(), x)
    assert gradient.isfinite().all() and not gradient[1:3].any()


def test_second_derivatives_and_forward_mode():
    problem = SaddleProblem(lambda v: v[1:].exp() - v[:-1] - 1.2, 5, f=nearest, inputs={"x": (5,)})
    layer, x = GPDCMLayer(problem, method="sparse", tol=1e-12), torch.randn(2, 5).requires_grad_()
    assert torch.autograd.gradcheck(layer, x, check_forward_ad=True)
    dense, hessian = GPDCMLayer(problem, method="curvature"), torch.autograd.functional.hessian
    assert_close(*(hessian(lambda x, f=f: f(x).pow(3).sum(), x) for f in (layer, dense)))


@pytest.mark.filterwarnings("ignore:Sparse")
def test_a_degenerate_linear_program_with_thousands_of_variables():
    rng, n, m = np.random.default_rng(0), 2400, 800
    offsets = [0, 1, 3, m, m + 2, 2 * m]
    A = sp.diags_array([*rng.normal(size=(6, m))], offsets=offsets, shape=(m, n)).tocoo()
    planted = rng.random(n) * (rng.random(n) < 0.25)
    c = A.T @ rng.normal(size=m) + rng.random(n) * (planted == 0)
    matrix = torch.sparse_coo_tensor(np.stack([A.row, A.col]), A.data, A.shape).coalesce()
    b, c = torch.tensor(A @ planted), torch.tensor(c)
    problem = ConvexProblem(
        lambda v: c @ v, lambda v: matrix @ v == b, variables={"v": (n,)}, sets={"v": NonNegative()}
    )
    solution = GPDCMLayer(problem).solve()
    assert solution.method == "sparse"
    assert_close(c @ solution.v, c @ torch.tensor(planted))


def test_auto_keeps_small_and_dense_problems_dense():
    for workload in (workloads.safety_filter(4), workloads.dc3(4)):
        assert GPDCMLayer(workload.problem).solve(**workload.data).method == "curvature"


def test_auto_goes_matrix_free_if_no_factor_fits():
    Q, x = torch.linalg.qr(torch.randn(200, 200)).Q, torch.randn(200)
    problem = SaddleProblem(lambda v: Q @ v - 0.1, 200, f=nearest, inputs={"x": (200,)})
    solution = GPDCMLayer(problem, 1000, memory_limit=1e6).solve(x)
    assert solution.method == "matrix_free"
    assert_close(solution.v, Q.T @ (Q @ x).clamp(max=0.1), atol=1e-6, rtol=0)


def test_what_the_sparse_back_end_cannot_do_is_refused():
    with pytest.raises(ValueError, match="cannot be unrolled"):
        GPDCMLayer(coupled("box", "dual"), method="sparse", backward="unroll")(*draw(1))
    with pytest.raises(ValueError, match="terms that are built in"):
        GPDCMLayer(coupled("user_ball", "dual"), method="sparse")(*draw(1))


@given(st.integers(0, 999), st.integers(1, 30), st.integers(1, 30), st.integers(0, 2))
def test_a_colouring_recovers_every_entry(seed, height, width, long_rows):
    rng = np.random.default_rng(seed)
    present = rng.random((height, width)) < 0.1
    present[:long_rows] = True
    matrix, pattern = rng.normal(size=present.shape) * present, sp.csr_array(present)
    found = colour(pattern)
    products = [matrix @ (found.columns == k) for k in range(found.columns.max() + 1)]
    products += [(found.rows == k) @ matrix for k in range(found.rows.max() + 1)]
    assert np.array_equal(np.concatenate([*products, []])[found.places], matrix[present])


def test_a_band_with_a_full_row_takes_few_products():
    band = sp.diags_array([1, 1, 1], offsets=[0, 1, 2], shape=(998, 1000), dtype=bool)
    assert colour(sp.vstack([band, np.ones((1, 1000), bool)], format="csr")).products == 4


def test_a_zero_pivot_spoils_no_other_system():
    systems = Systems(np.array([0, 0, 1]), np.array([0, 1, 1]), 2)
    values = np.array([[2.0, 1, -3], [0, 1, 0], [4, 1, -1], [0, 0, 0]])
    solve, positive = systems.factorize(values)
    x = solve(np.ones((4, 2)))
    assert positive[[0, 2]].tolist() == [1, 1]
    for i in (0, 2):
        assert np.allclose(x[i], np.linalg.solve(values[i][[[0, 1], [1, 2]]], np.ones(2)))
    assert np.isnan(x[[1, 3]]).all()
