"""Problems written as on paper: variables, comparisons and their multipliers."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from control import controller
from kinked import close
from torch import nn
from torch.autograd import gradcheck
from torch.autograd.functional import jacobian
from torch.linalg import eigvalsh
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer, SaddleProblem, check
from torchgpd.prox import Box, Semidefinite, Simplex

pytestmark = pytest.mark.usefixtures("engine")

T = torch.tensor


def layer_of(constraints, cost=close, shape=(3,), **parts):
    return GPDCMLayer(
        ConvexProblem(cost, constraints, variables={"v": shape}, inputs={"x": shape}, **parts)
    )


def test_variables_and_multipliers_match_cvxpy():
    layer, x0 = controller(), 2 * torch.randn(2, 1, 3)
    solution, (x, u) = layer.solve(x0), layer(x0)
    assert isinstance(layer.problem, SaddleProblem) and check(layer.problem, x0) == []
    assert x.shape == (2, 1, 9, 3) and u.shape == (2, 1, 8, 2)
    assert_close(solution.v, torch.cat([x.flatten(2), u.flatten(2)], -1))
    assert_close(
        solution.w, torch.cat([w.reshape(2, 1, -1) for w in solution.multipliers.values()], -1)
    )

    A, B = (layer.problem.params[name].detach().numpy() for name in "AB")
    X, U = cp.Variable((9, 3)), cp.Variable((8, 2))
    rows = [
        X[0] == x0[0, 0].numpy(),
        X[1:] == X[:-1] @ A.T + U @ B.T,
        cp.norm(U, axis=1) <= 0.5,
        X[-1, 0] >= 0.1,
    ]
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12}
    cp.Problem(cp.Minimize(cp.sum_squares(X) + 0.1 * cp.sum(cp.abs(U))), rows).solve(
        cp.CLARABEL, **tight
    )
    assert_close(solution.variables["u"][0, 0], T(U.value), atol=1e-5, rtol=0)
    for found, row in zip(solution.multipliers.values(), rows):
        assert_close(found[0, 0], T(row.dual_value), atol=1e-4, rtol=0)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_it_is_stored_like_any_module(clone):
    layer, x0 = controller(), torch.randn(3)
    assert list(layer.state_dict()) == ["problem.params.A", "problem.params.B"]
    assert_close(clone(layer)(x0), layer(x0))


@pytest.mark.parametrize(
    "rows",
    [
        lambda v: v <= 1,
        lambda v: [torch.ge(torch.ones(3), v)],
        lambda v: (v[:0] >= 0, v.le(1)),
        lambda v: {"upper": v[:, None] <= torch.ones(2), "off": v >= -torch.inf},
        lambda v: [x <= 1 for x in v],
    ],
)
def test_the_ways_to_return_comparisons(rows):
    x = T([0.5, 2.0, 3.0])
    assert_close(layer_of(rows)(x), x.clamp(max=1))


def test_multipliers_by_position_and_the_sign_of_an_equality():
    bound = nn.Parameter(T(1.0))
    for rows in (lambda v, b: [v[0] == b, v[1] >= b], lambda v: [v[0] == bound, bound <= v[1]]):
        solution = layer_of(rows, params={"b": bound}).solve(T([3.0, -1, 0]))
        assert_close(solution.multipliers, {0: T(2.0), 1: T(2.0)})


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (lambda v: {"a": v <= 1, "b": v < 2}, r"\['b'\] uses <\. Use <="),
        (lambda v: [v > 2], r"\[0\] uses >\. Use >="),
        (lambda v: v != 2, r"\[0\] uses !=.*<= or >="),
        (lambda v: {"a": v <= 1, "box": 0 <= v <= 1}, r"\['box'\] is chained.*two entries"),
        (lambda v: {"all": (v <= 1).all()}, r"\['all'\] .*reduced.*as it is"),
        (lambda v: {"both": (v <= 1) & (v >= 0)}, r"\['both'\] .*combined"),
        (lambda v, x: {"data": x <= 1}, r"\['data'\] involves no variable"),
        (lambda v: [v <= 1, True], r"\[1\] involves no variable"),
        (lambda v: {"row": v - 1}, r"\['row'\] must be one comparison"),
        (lambda v: eigvalsh(v.diag()) >= torch.arange(3), r"\[0\] must give all the eigenvalues"),
        (lambda v: [v <= 1] if v[0] > 0 else [], "cannot be vectorised|chained"),
    ],
)
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_faulty_entry_is_named_with_its_mend(rows, words, batch):
    with pytest.raises(ValueError, match=words):
        layer_of(rows)(torch.ones(*batch, 3))


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"variables": {}}, "at least 1 entry"),
        ({"variables": {"v": 3}}, r"variables\['v'\] must be the shape"),
        ({"inputs": {"v": (3,)}}, "'v' must be either a variable or data"),
        ({"sets": {"u": Simplex()}}, "sets names 'u'"),
        ({"sets": {"v": Simplex}}, r"sets\['v'\] must be an instance"),
        ({"cost": lambda u: u}, r"cost names 'u', which must be in variables \['v'\]"),
    ],
)
def test_construction(parts, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ConvexProblem(**{"cost": None, "variables": {"v": (3,)}, **parts})


def test_no_cost_asks_for_any_feasible_point():
    def rows(v, x):
        return [(v - x).norm() <= 1, v[0] >= x[0] + 0.5, v.sum() == x.sum()]

    x = 3 * torch.randn(10, 3)
    v = layer_of(rows, None)(x)
    assert ((v - x).norm(dim=1) <= 1 + 1e-8).all() and (v[:, 0] >= x[:, 0] + 0.5 - 1e-8).all()
    assert_close(v.sum(1), x.sum(1))


def test_modules_and_sets():
    class Rows(nn.Module):
        def __init__(self):
            super().__init__()
            self.total = nn.Parameter(T(3.0))

        def forward(self, p, s):
            return p.sum() + s >= self.total

    sets = {"p": Simplex(), "s": Box(0, 5)}
    layer = GPDCMLayer(
        ConvexProblem(
            lambda s, p: s + p.square().sum(), Rows(), variables={"p": (2, 2), "s": ()}, sets=sets
        )
    )
    p, s = layer()
    assert_close((p, s), (torch.full((2, 2), 0.25), T(2.0)))
    s.backward()
    assert_close(next(layer.parameters()).grad, T(1.0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("form", ["set", "constraint"])
def test_the_cones_derivative_at_repeated_eigenvalues(form, dtype):
    parts = (
        {"constraints": None, "sets": {"v": Semidefinite()}}
        if form == "set"
        else {"constraints": lambda v: eigvalsh(v) >= 0}
    )
    layer, values = layer_of(shape=(4, 4), **parts), T([2.0, 2, -1, -1])
    shares = torch.kron(T([[1, 2 / 3], [2 / 3, 0]]), torch.ones(2, 2))
    move = torch.randn(4, 4)
    found = (jacobian(layer, values.diag().to(dtype)) * move).sum((2, 3))
    assert_close(found, shares * (move + move.T) / 2, atol=1e-5, rtol=0)


def test_a_matrix_inequality_has_one_multiplier_for_each_eigenvalue():
    Q = torch.linalg.qr(torch.randn(2, 3, 3)).Q
    x = (Q * T([-3.0, 0.5, 4]) @ Q.mT).requires_grad_()
    layer = layer_of(
        lambda v: {"low": eigvalsh(v) >= -1, "high": eigvalsh(v) <= 1}, shape=(2, 3, 3)
    )
    solution = layer.solve(x)
    assert_close(solution.variables["v"], Q * T([-1.0, 0.5, 1]) @ Q.mT)
    assert_close(solution.multipliers, {"low": T([[2.0, 0, 0]] * 2), "high": T([[0.0, 0, 3]] * 2)})
    assert layer.solve(x, start=solution).iterations == 1
    assert gradcheck(lambda x: layer.solve(x).w, x, fast_mode=True)


def test_a_bound_on_eigenvalues_may_be_a_variable_and_one_triangle_will_do():
    M = torch.randn(4, 4)
    problem = ConvexProblem(lambda t: t, lambda t: eigvalsh(M) <= t, variables={"t": ()})
    assert_close(GPDCMLayer(problem)(), T(np.linalg.eigvalsh(M.numpy())[-1]))


def test_a_log_determinant_needs_no_start():
    root = torch.randn(5, 3, 6)
    layer = layer_of(None, lambda v, x: (x * v).sum() - torch.logdet((v + v.T) / 2), (3, 3))
    assert_close(layer(root @ root.mT), (root @ root.mT).inverse())
