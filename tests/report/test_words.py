"""What is printed, warned of and raised is in the user's own names."""

import time
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.testing import assert_close

from torchgpd import ConvergenceWarning, ConvexProblem, GPDCMLayer, check
from torchgpd._graph import _record
from torchgpd.prox import NonNegative


def nearest(rows, n=2, **parts):
    def cost(v, x):
        return (v - x).square().sum()

    return ConvexProblem(cost, rows, variables={"v": (n,)}, inputs={"x": (n,)}, **parts)


def warning_of(problem, *inputs, **options):
    with pytest.warns(ConvergenceWarning) as caught:
        GPDCMLayer(problem, **options)(*inputs)
    return str(caught[0].message)


def conflicting_rows(v):
    return {
        "budget": v.sum() <= 1,
        "demand": v[0] + v[1] >= 3,
        "floor": v[2] >= 0,
        "spare": v[0] - v[1] <= 9,
    }


@pytest.mark.usefixtures("engine")
class TestCauses:
    def test_the_constraints_that_conflict(self):
        message = warning_of(nearest(conflicting_rows, 3), torch.zeros(3))
        assert (
            "infeasible. No point meets all of the constraints 'budget', 'demand', 'floor'."
            in message
        )
        assert "unbounded" not in message

    def test_a_set_that_conflicts(self):
        problem = nearest(lambda v: {"debt": v.sum() <= -1}, sets={"v": NonNegative()})
        assert "'debt', sets['v']" in warning_of(problem, torch.zeros(2))

    def test_bounds_that_cross(self):
        problem = nearest(lambda v, x: {"low": v >= x, "wide": v <= 9, "high": v[1] <= 1})
        assert "constraints 'low', 'high' cross" in warning_of(problem, torch.tensor([0.0, 2]))

    def test_each_sample_has_its_own(self):
        problem = ConvexProblem(
            lambda held, free, a: held.square() + a[0] * free,
            lambda held, free, a: {"room": held.square() <= a[1], "floor": free >= held},
            variables={"held": (), "free": ()},
            inputs={"a": (2,)},
        )
        _, infeasible, unbounded = warning_of(
            problem, torch.tensor([[1.0, 1], [-1, 1], [1, -1]])
        ).splitlines()
        assert (
            "(sample 2) diverging: infeasible" in infeasible and "constraints 'room'." in infeasible
        )
        assert "(sample 1) diverging: unbounded" in unbounded and "as 'free' runs off" in unbounded


def test_a_shape_error_has_the_variables_and_the_line():
    problem = ConvexProblem(
        lambda x, u: x.square().sum() + u.square().sum(),
        lambda x, u: {"dynamics": x == x[:-1] + u.sum(1, keepdim=True)},
        variables={"x": (21, 4), "u": (20, 2)},
    )
    with pytest.raises(Exception, match=r"x of shape \(21, 4\), u of shape \(20, 2\)") as error:
        GPDCMLayer(problem)()
    assert '"dynamics"' in str(error.value) and "(124,)" not in str(error.value)


def test_check_speaks_of_no_phi_and_no_dual():
    problem = ConvexProblem(lambda v: -v @ v, lambda v: {"ring": v @ v == 1}, variables={"v": (2,)})
    findings = " ".join(check(problem))
    assert "'ring'" in findings and "phi" not in findings and "dual" not in findings


def test_a_layer_inside_a_constraint_is_refused():
    inner = GPDCMLayer(nearest(lambda v: v >= 0))
    with pytest.raises(Exception, match=r"constraints .* calls a GPDCMLayer"):
        GPDCMLayer(nearest(lambda v: inner(v) <= 1))(torch.ones(2))


@pytest.mark.parametrize(
    ("kind", "product"), [(np.array, lambda A, v: v @ A.T), (sp.csr_array, lambda A, v: A @ v)]
)
def test_arrays_belong_in_params(kind, product):
    A, x = kind(np.ones((1, 2))), torch.ones(2)
    with pytest.raises(Exception, match=r"NumPy or SciPy.*`params`"):
        GPDCMLayer(nearest(lambda v: product(A, v) <= 1))(x)
    assert_close(GPDCMLayer(nearest(lambda v, A: A @ v <= 1, params={"A": A}))(x), x / 2)


@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_a_sparse_product_with_a_reduction_is_refused():
    A = torch.ones(1, 2).to_sparse_csr()
    with pytest.raises(Exception, match=r"sparse\.mm with reduce='mean'"):
        GPDCMLayer(nearest(lambda v: torch.sparse.mm(A, v[:, None], "mean") <= 1))(torch.ones(2))


def test_logsigmoid_is_silent():
    problem = nearest(lambda v: -torch.nn.functional.logsigmoid(v) <= 0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = GPDCMLayer(problem)(-torch.ones(3, 2))
    assert_close(found, -torch.full((3, 2), 0.5).expm1().log())


def test_a_solution_prints_in_a_few_lines():
    text = repr(GPDCMLayer(nearest(lambda v: v >= 0, 100)).solve(torch.randn(8, 100)))
    assert len(text) < 200 and "batch (8,) of v: (100,)" in text and "8 CONVERGED" in text


def test_violations_go_by_name():
    solution = GPDCMLayer(nearest(conflicting_rows, 3), infeasible="relax").solve(torch.zeros(4, 3))
    assert {name: x.shape for name, x in solution.violations.items()} == dict.fromkeys(
        solution.multipliers, (4,)
    )
    assert_close(torch.stack(list(solution.violations.values()), -1), solution.violation)
    assert (solution.violations["budget"] > 0.5).all() and not solution.violations["spare"].any()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"engine": "torch"},
        {"early_exit": False, "iterations": 14},
        {"method": "matrix_free", "iterations": 2000},
    ],
    ids=str,
)
def test_verbose_prints_each_step_and_changes_nothing(options, capsys):
    problem, x = nearest(lambda v: v.exp().sum() <= 1), torch.randn(5, 2) + 1
    quiet = GPDCMLayer(problem, **options).solve(x)
    assert not capsys.readouterr().out
    loud = GPDCMLayer(problem, verbose=True, **options).solve(x)
    sizes, _, *rows = capsys.readouterr().out.splitlines()
    assert "5 samples of 2 variables and 1 constraints" in sizes and repr(loud.engine) in sizes
    steps = options["iterations"] if "early_exit" in options else int(loud.iterations.max())
    assert [int(row.split()[0]) for row in rows] == list(range(1, steps + 1))
    assert rows[-1].split()[1] == "0"
    assert_close(loud.v, quiet.v)


def test_long_work_says_what_it_is(monkeypatch, capsys):
    monkeypatch.setattr(_record, "_LONG", 0)
    printed = []

    def wait_for_it():
        while not any(printed):
            time.sleep(0.001)
            printed.append(capsys.readouterr().err)

    _record.apart(wait_for_it, torch.device("cpu"), "recording derivatives")
    assert "recording derivatives" in "".join(printed)
