"""`CvxpyLayer` is called as the one of cvxpylayers is."""

import copy
import pickle
import subprocess
import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpy.transforms.partial_optimize import partial_optimize
from torch.autograd import gradcheck
from torch.testing import assert_close

from torchgpd import ConvergenceError
from torchgpd.cvxpy import CvxpyLayer

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def agree(problem, values, variables, gp=False, atol=2e-5):
    """`values` maps the parameters to tensors. Returns the layer."""
    layer = CvxpyLayer(problem, list(values), variables, gp=gp)
    found = layer(*values.values())
    for parameter, value in values.items():
        parameter.value = value.detach().numpy()
    problem.solve(cp.CLARABEL, gp=gp, **TIGHT)
    for x, variable in zip(found, variables, strict=True):
        value = variable.value.toarray() if hasattr(variable.value, "toarray") else variable.value
        assert x.shape == variable.shape
        assert_close(x, torch.tensor(value).reshape(x.shape), rtol=0, atol=atol, check_dtype=False)
    return layer


def ridge(**options):
    A, b, x = cp.Parameter((5, 3), name="A"), cp.Parameter(5, name="b"), cp.Variable(3)
    cost = cp.sum_squares(A @ x - b) + cp.sum_squares(x)
    return CvxpyLayer(cp.Problem(cp.Minimize(cost)), [A, b], [x], **options)


def ridge_solution(A, b):
    return torch.linalg.solve(A.mT @ A + torch.eye(3), A.mT @ b[..., None])[..., 0]


@pytest.mark.parametrize("batches", [((), ()), ((1,), ()), ((), (4,)), ((4,), (4,))])
def test_batches_broadcast(batches):
    A, b = (
        torch.randn(*batches[0], 5, 3).requires_grad_(),
        torch.randn(*batches[1], 5).requires_grad_(),
    )
    (x,), expected = ridge()(A, b), ridge_solution(A, b)
    assert_close(x, expected)
    assert_close(*(torch.autograd.grad(y.square().sum(), (A, b)) for y in (x, expected)))


def test_float32_and_no_grad():
    A, b = torch.randn(5, 3).float().requires_grad_(), torch.randn(2, 5).float()
    with torch.no_grad():
        (x,) = ridge()(A, b)
    assert x.dtype == torch.float32 and not x.requires_grad
    assert_close(x, ridge_solution(A.detach().double(), b.double()).float())


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([(5, 3)], "A tensor must be provided for each"),
        ([(2, 5, 3), (3, 5)], "Inconsistent batch sizes: got 2 for A, 3 for b"),
        ([(5, 3), (6,)], r"Invalid parameter shape .* b must have shape \(5,\)"),
        ([(5, 3), (2, 2, 5)], "Invalid parameter dimensionality"),
    ],
)
def test_a_wrong_call_names_the_parameter(shapes, message):
    with pytest.raises(ValueError, match=message):
        ridge()(*map(torch.randn, shapes))


def test_what_cannot_be_translated_is_refused_when_it_is_built():
    x, y, p = cp.Variable(2), cp.Variable(name="count", integer=True), cp.Parameter(2)
    cost = cp.Minimize(cp.sum_squares(x - p))
    for problem, parameters, variables, message in [
        (cp.Problem(cost), [], [x], "must exactly match"),
        (cp.Problem(cost), [p], [y], "must be a subset"),
        (cp.Problem(cost, [x >= y]), [p], [x], "count is boolean or integer"),
        (cp.Problem(cost, [x >= 0, cp.norm(x) >= 1]), [p], [x], "constraint '1: .* DCP"),
        (cp.Problem(cost, [cp.FiniteSet(x, [0, 1])]), [p], [x], "FiniteSet"),
    ]:
        with pytest.raises(ValueError, match=message):
            CvxpyLayer(problem, parameters, variables)


def test_a_failure_raises_and_names_its_cause():
    x, p = cp.Variable(2, name="x"), cp.Parameter(name="p")
    rows = [(cp.sum(x) <= p).set_label("budget"), (x >= 1).set_label("floor"), x[0] - x[1] <= 5]
    with pytest.raises(ConvergenceError, match=r"(?s)infeasible.*'0: budget', '1: floor'\."):
        CvxpyLayer(cp.Problem(cp.Minimize(p), rows), [p], [x])(torch.tensor(1.0))
    falling = cp.Problem(cp.Minimize(x[0]), [x <= p])
    with pytest.raises(ConvergenceError, match=r"unbounded.* 'x' runs off"):
        CvxpyLayer(falling, [p], [x])(torch.tensor(1.0))
    assert CvxpyLayer(falling, [p], [x], on_failure="ignore")(torch.tensor(1.0))[0].isfinite().all()


def test_solver_args():
    A, b = torch.randn(5, 3), torch.randn(5)
    layer = ridge(solver="SCS", canon_backend="SCIPY", solver_args={"eps": 1e-9, "max_iters": 30})
    assert (layer.layer.tol, layer.layer.iterations) == (1e-9, 30)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            (x,) = layer(A, b, solver_args={"eps": 1e-14, "max_iters": 10**5, "n_jobs_forward": 1})
    assert len(caught) == 1 and "n_jobs_forward" in str(caught[0].message)
    assert (layer.layer.tol, layer.layer.iterations) == (1e-9, 30)
    assert_close(x, ridge_solution(A, b))


def test_a_warm_start_saves_steps(capsys):
    x, p = cp.Variable(6), cp.Parameter(6)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - p) + cp.log_sum_exp(4 * x)), [cp.norm(x) <= 1])
    layer, values, rows = CvxpyLayer(problem, [p], [x], verbose=True), torch.randn(3, 6), []
    for given in (values, values, values[:2]):
        (found,) = layer(given, warm_start=True)
        rows.append(capsys.readouterr().out.count("\n"))
        assert_close(found, CvxpyLayer(problem, [p], [x])(given)[0], atol=1e-6, rtol=0)
    assert rows[1] < min(rows[0], rows[2])


def test_it_is_copied_pickled_and_loaded():
    layer, A, b = ridge(), torch.randn(5, 3), torch.randn(5)
    layer.load_state_dict({"P": torch.zeros(1), "q": torch.zeros(1), "A": torch.zeros(1)})
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(twin(A, b)[0], ridge_solution(A, b))


def test_parameters_need_not_follow_the_dpp_rules():
    x, a, P = cp.Variable(3), cp.Parameter(pos=True), cp.Parameter((3, 3), PSD=True)
    cost = cp.quad_form(x, P) + a * cp.norm(a * x - 1) + cp.sum(x) / cp.sqrt(a)
    root = torch.randn(3, 3)
    values = {
        a: torch.tensor(2.0).requires_grad_(),
        P: (root @ root.T + torch.eye(3)).requires_grad_(),
    }
    with pytest.warns(UserWarning, match="DPP"):
        layer = agree(cp.Problem(cp.Minimize(cost)), values, [x])
    assert gradcheck(layer, tuple(values.values()), atol=1e-4)


def test_a_problem_inside_a_problem():
    x, y, p = cp.Variable(2), cp.Variable(2), cp.Parameter(2)
    distance = partial_optimize(cp.Problem(cp.Minimize(cp.norm(x - y)), [y >= 0]), opt_vars=[y])
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - p) + distance)), [p], [x])
    assert_close(layer(torch.tensor([-3.0, 1]))[0], torch.tensor([-2.5, 1]))


ATTRIBUTES = [
    *({name: True} for name in ("nonneg", "nonpos", "pos", "symmetric", "diag", "PSD", "NSD")),
    {"bounds": [-0.2, np.arange(9.0).reshape(3, 3) / 9]},
    {"sparsity": ([0, 2], [1, 2])},
]


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
@pytest.mark.parametrize("attributes", ATTRIBUTES, ids=lambda x: next(iter(x)))
def test_attributes(attributes):
    X, target = cp.Variable((3, 3), **attributes), cp.Parameter((3, 3))
    agree(cp.Problem(cp.Minimize(cp.sum_squares(X - target))), {target: torch.randn(3, 3)}, [X])


def test_bounds_may_be_parameters():
    top = cp.Parameter(3)
    x = cp.Variable(3, bounds=[0, top])
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - 1))), [top], [x])
    assert_close(layer(torch.tensor([0.5, 2, 3]))[0], torch.tensor([0.5, 1, 1]))


CONSTRAINTS = {
    "equality": lambda x: cp.sum(x) == 1,
    "matrix equality": lambda x: cp.reshape(x, (2, 2), "F") == np.array([[1, 2], [3, 4]]),
    "bound": lambda x: x >= 0,
    "inequality": lambda x: cp.cumsum(x) <= -0.5,
    "convex": lambda x: cp.norm1(x) <= 0.5,
    "NonNeg": lambda x: cp.NonNeg(x[:2] - x[2:] - 3),
    "SOC": lambda x: cp.SOC(x[0] - 1, x[1:]),
    "ExpCone": lambda x: cp.ExpCone(x[0], x[1] + 2, x[2]),
    "PowCone3D": lambda x: cp.PowCone3D(x[0] + 1, x[1] + 1, x[2] + 4, 0.3),
    "PSD": lambda x: cp.reshape(x, (2, 2), "F") >> np.eye(2),
}


@pytest.mark.parametrize("goal", [cp.Minimize, lambda cost: cp.Maximize(-cost)], ids=["min", "max"])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_dual_variables(name, goal):
    x, p = cp.Variable(4), cp.Parameter(4)
    row, values = CONSTRAINTS[name](x), torch.randn(4).requires_grad_()
    problem = cp.Problem(goal(cp.sum_squares(x - p)), [row])
    layer = agree(problem, {p: values}, [*row.dual_variables, x], atol=1e-4)
    assert gradcheck(layer, values, atol=1e-4, eps=1e-5)
    assert_close(
        [y[1] for y in layer(torch.stack([values + 1, values]))],
        list(layer(values)),
        atol=1e-6,
        rtol=0,
    )


def test_a_geometric_program():
    x, y, z = (cp.Variable(pos=True) for _ in range(3))
    a, b, c = cp.Parameter(pos=True), cp.Parameter(pos=True), cp.Parameter()
    rows = [a * (x * y + x * z + y * z) <= b, x >= y**c]
    problem = cp.Problem(cp.Maximize(x * y * z), rows)
    values = {k: torch.tensor(v).requires_grad_() for k, v in {a: 2.0, b: 1.0, c: 0.5}.items()}
    layer = agree(problem, values, [x, y, z], gp=True)
    assert gradcheck(layer, tuple(values.values()), atol=1e-4)
    with pytest.raises(ValueError, match="Pass gp=True"):
        CvxpyLayer(problem, [a, b, c], [x])


def test_a_geometric_program_in_matrices():
    X, known = cp.Variable((3, 3), pos=True), cp.Parameter(3, pos=True)
    cost = cp.pf_eigenvalue(X) + cp.sum(1 / X) / 10 + cp.pnorm(X[0], 2)
    problem = cp.Problem(cp.Minimize(cost), [cp.diag(X) == known, cp.prod(X[1]) >= 2])
    agree(problem, {known: torch.rand(3) + 0.5}, [X], gp=True, atol=1e-4)


def test_complex_vectors():
    z, b = cp.Variable(3, complex=True), cp.Parameter(2, complex=True)
    A = torch.randn(2, 3, dtype=torch.complex128).numpy()
    row, values = A @ z == b, torch.randn(2, dtype=torch.complex128).requires_grad_()
    problem = cp.Problem(cp.Minimize(cp.norm1(z) + cp.sum_squares(z)), [row])
    layer = agree(problem, {b: values}, [z, row.dual_variables[0]], atol=1e-4)
    assert gradcheck(layer, values, atol=1e-4, eps=1e-5)


@pytest.mark.parametrize("extra", [lambda X: 0, cp.lambda_max, cp.normNuc])
def test_hermitian_matrices(extra):
    X, H = cp.Variable((3, 3), hermitian=True), cp.Parameter((3, 3), hermitian=True)
    root, cone = torch.randn(3, 3, dtype=torch.complex128), X >> 0
    cost = cp.sum_squares(X - H) + extra(X) / 3
    problem = cp.Problem(cp.Minimize(cost), [cone, cp.real(cp.trace(X)) == 2])
    duals = [] if extra is cp.normNuc else cone.dual_variables  # Its kink makes them not unique.
    agree(problem, {H: root + root.mH}, [X, *duals], atol=1e-4)


@pytest.mark.slow
def test_it_needs_no_cvxpylayers_and_the_core_no_cvxpy():
    script = (
        "import sys, torchgpd; assert 'cvxpy' not in sys.modules; "
        "import torchgpd.cvxpy; assert 'cvxpylayers' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
