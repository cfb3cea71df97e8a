"""Inputs on which a solver could easily be wrong without a word, each with its right answer."""

import math

import pytest
import torch
from torch import nn

from torchgpd import ConvergenceWarning, ConvexProblem, GPDCMLayer, Status
from torchgpd.prox import NonNegative

pytestmark = pytest.mark.usefixtures("engine")

F64 = torch.float64


def T(x, grad=False):
    return torch.tensor(x, dtype=F64, requires_grad=grad)


def distance(v, x):
    return (v - x).square().sum()


def layer(cost, constraints=None, shape=(3,), inputs=None, **options):
    inputs = {"x": shape} if inputs is None else inputs
    problem = ConvexProblem(cost, constraints, variables={"v": shape}, inputs=inputs)
    return GPDCMLayer(problem, **options)


def close(got, expected, tol=1e-5):
    torch.testing.assert_close(got.detach(), expected.to(got.dtype), atol=tol, rtol=0)


# A scalar index that differs between samples.


def test_batched_scalar_index_into_a_variable():
    one = layer(lambda v, k: v.square().sum() - 2 * v[k], inputs={"k": ()})
    close(one(torch.tensor([0, 1, 2])), torch.eye(3))


def test_batched_scalar_index_into_a_table():
    table = T([[1, 0, 0], [0, 2, 0], [0, 0, 3]], grad=True)
    v = layer(lambda v, k: distance(v, table[k]), inputs={"k": ()})(torch.tensor([1, 2]))
    close(v, table.detach()[1:])
    close(torch.autograd.grad(v.sum(), table)[0], T([[0] * 3, [1] * 3, [1] * 3]))


def test_index_by_the_argmax_of_a_variable():
    one = layer(lambda v, x: distance(v, x) + v[v.argmax()], on_failure="ignore")
    solution = one.solve(T([0, 3, 1]))
    if solution.converged:
        close(solution.v, T([0, 2.5, 1]))


# Comparisons whose sides are written to afterwards.


def test_rollout_that_updates_its_state_in_place():
    def constraints(v):
        level, rows = torch.zeros_like(v[0]), []
        for t in range(3):
            level += v[t]
            rows.append(level <= 1)
        return rows

    close(layer(distance, constraints)(T([3, 0, -3])), T([1, 0, -3]))


def test_comparisons_joined_in_place():
    def constraints(v):
        ok = v <= 1
        ok &= v >= 0
        return ok

    close(layer(distance, constraints)(T([3, 0.5, -3])), T([1, 0.5, 0]))


# The adjoint system of a linear program with dependent rows is singular.


def transport_gradients(c, b, method):
    n, c, b = len(b), c.clone().requires_grad_(), b.clone().requires_grad_()
    one = layer(
        lambda v, c: (c * v).sum(),
        lambda v, b: [v.sum(0) == b, v.sum(1) == b, v >= 0],
        (n, n),
        {"c": (n, n), "b": (n,)},
        method=method,
    )
    solution = one.solve(c, b)
    assert solution.converged
    return torch.autograd.grad(solution.v @ torch.arange(1, n * n + 1, dtype=F64).sin(), (c, b))


def test_sparse_gradient_of_a_transport_problem():
    c, b = T([[0.97, 0.17, 0.38], [0.41, 0.37, 0.28], [0.18, 0.21, 0.27]]), T([1.5, 1.5, 0.8])
    dense, sparse = (transport_gradients(c, b, method) for method in ("curvature", "sparse"))
    close(dense[0], torch.zeros(3, 3))
    close(sparse[1], dense[1])
    close(sparse[0], dense[0])


# The gradient of a kink's weight at zero. The right values are one-sided differences.


@pytest.mark.parametrize(
    ("penalty", "expected"),
    [
        pytest.param(lambda v: v.abs().sum() ** 2, -12.0, id="squared 1-norm"),
        pytest.param(lambda v: v.max(), -0.5, id="max"),
    ],
)
def test_gradient_of_a_weight_at_zero(penalty, expected):
    one = layer(lambda v, x, w: distance(v, x) + w * penalty(v), inputs={"x": (3,), "w": ()})
    x, probe, w = T([2, -3, 1]), T([1, 2, 3]), T(0.0, grad=True)
    v = one(x, w)
    assert ((one(x, T(1e-5)) - v) @ probe).item() / 1e-5 == pytest.approx(expected, rel=1e-2)
    close(torch.autograd.grad(v @ probe, w)[0], T(expected), 1e-3)


# A cast that copies in the caller's dtype must copy in float64 too.


def test_write_to_a_cast_leaves_its_source():
    def cost(v, x):
        shifted = x.double()
        shifted += 1
        return distance(v, x + shifted)

    close(layer(cost)(torch.ones(2, 3, dtype=torch.float32)), torch.full((2, 3), 3.0))


# Relaxing, and infinite bounds.


@pytest.mark.parametrize("centre", [0.0, 1.0])
def test_a_negative_radius_is_relaxed(centre):
    one = layer(
        distance,
        lambda v, r: (v - centre).norm() <= r,
        inputs={"x": (3,), "r": ()},
        infeasible="relax",
        on_failure="ignore",
    )
    solution = one.solve(T([1, 0, 2]), T(-0.5))
    assert solution.status == Status.RELAXED
    close(solution.violation, T([0.5]), 1e-3)


def test_an_infinite_bound_on_eigenvalues_is_switched_off():
    one = layer(
        distance, lambda v, b: torch.linalg.eigvalsh(v) <= b, (2, 2), {"x": (2, 2), "b": ()}
    )
    close(one(3 * torch.eye(2, dtype=F64), T(torch.inf)), 3 * torch.eye(2))


def test_clamp_to_a_bound_with_an_infinite_entry():
    low = T([4, -torch.inf, 2])
    one = layer(lambda v, x: distance(v, x) + v.clamp(min=low).sum())
    close(one(T([3, 3, 3])), T([3, 2.5, 2.5]))


def test_masked_maximum_converges():
    mask = torch.tensor([True, False, False])
    one = layer(lambda v, x: distance(v, x) + v.masked_fill(mask, -torch.inf).max())
    solution = one.solve(T([3, 3, 3]))
    close(solution.v, T([3, 2.75, 2.75]))
    assert solution.converged


# Functions that fail on made-up data, such as integers of 0 and reals of 1.


@pytest.mark.parametrize(
    ("pick", "k", "expected"),
    [
        pytest.param(lambda v, k: v.gather(0, k - 1), [[1], [3]], [0, 2], id="one-based index"),
        pytest.param(lambda v, k: v[2 // k], [[1], [2]], [2, 1], id="integer division"),
        pytest.param(
            lambda v, k: v[torch.bucketize(k, T([0, 0.3, 0.6]))],
            [[0.1], [0.4]],
            [1, 2],
            id="bucket",
        ),
    ],
)
def test_valid_data_is_not_refused_for_the_probe_s_sake(pick, k, expected):
    one = layer(lambda v, k: v.square().sum() - 2 * pick(v, k).sum(), inputs={"k": (1,)})
    close(one(torch.tensor(k)), torch.eye(3)[expected])


# Sparse tensors and masks.


def test_backward_through_a_sparse_embedding():
    torch.manual_seed(0)
    table = nn.Embedding(4, 3, sparse=True, dtype=F64)
    v = layer(lambda v, k: distance(v, table(k)), inputs={"k": ()})(torch.tensor([1, 3]))
    v.sum().backward()
    close(table.weight.grad.to_dense()[:, 0], T([0, 1, 0, 1]))


def test_a_mask_as_a_bound():
    one = layer(distance, lambda v, m: v <= m, inputs={"x": (3,), "m": (3,)})
    close(one(T([3, 3, 3]), torch.tensor([True, False, True])), T([1, 0, 1]))


def test_product_with_a_sparse_vector():
    a = T([1, 0, 0]).to_sparse()
    close(layer(distance, lambda v: a @ v <= 0)(T([1, 1, 1])), T([0, 1, 1]))


def test_sparse_method_with_a_nuclear_norm():
    one = layer(
        lambda v, x: distance(v, x) + torch.linalg.matrix_norm(v, "nuc"),
        shape=(2, 2),
        method="sparse",
    )
    close(one(T([[3, 0], [0, 1]])), T([[2.5, 0], [0, 0.5]]))


# A training loop differentiates the violation, even once the whole batch is feasible.


def test_a_violation_of_zero_has_a_gradient():
    one = layer(
        distance, lambda v, b: [v >= 0, v <= b], inputs={"x": (3,), "b": ()}, infeasible="relax"
    )
    b = T(1.0, grad=True)
    close(torch.autograd.grad(one.solve(T([3, 3, 3]), b).violation.sum(), b)[0], T(0.0))


# A tensor inside an index list may change between calls.


def test_an_index_list_of_tensors_is_not_stale():
    i = torch.tensor(0)
    one = layer(distance, lambda v: v[None][0, [i]] <= 1)
    one(T([3, 4, 5]))
    i.fill_(1)
    close(one(T([3, 4, 5])), T([3, 1, 5]))


# An entry that a row holds, and whose curvature is positive but tiny.


def test_gradient_beside_an_unused_road():
    one = layer(lambda v, x: x @ v + (v**4).sum(), lambda v: [v.sum() == 1, v >= 0])
    x = T([1, 1.2, 9], grad=True)
    v = one(x)
    slope = 1 / (12 * v.square().sum().item())
    close(torch.autograd.grad(v[0], x)[0], T([-slope, slope, 0]))


# A temperature that starts many orders too small, where the computed curvature is rounding noise.


@pytest.mark.parametrize("as_row", [False, True])
def test_worst_case_mean_in_dollars(as_row):
    problem = ConvexProblem(
        lambda m, heat, y: heat * (0.1 + torch.logsumexp((m - y) ** 2 / heat, 0) - math.log(5)),
        (lambda heat: heat >= 0) if as_row else None,
        variables={"m": (), "heat": ()},
        sets=None if as_row else {"heat": NonNegative()},
        inputs={"y": (5,)},
    )
    solution = GPDCMLayer(problem).solve(T([1e5, 2e5, 3e5, 4e5, 9e5]))
    assert solution.converged
    assert solution.variables["m"].item() == pytest.approx(461416.9, rel=1e-5)


# Growth is not divergence.


def test_a_large_answer_is_not_diverging():
    one = layer(lambda v: -v, lambda v, top: [v >= 0, v <= top], (), {"top": ()})
    assert one(T(1e16)).item() == pytest.approx(1e16)


# The net under all other spellings.


def test_a_graph_that_differs_from_its_function_is_refused():
    def cost(v, x):
        return distance(v, 2 * x if torch.overrides.has_torch_function((v,)) else x)

    with pytest.raises(ValueError, match=r"cost.*not recorded faithfully"):
        layer(cost)(torch.randn(4, 3))


def test_constraints_that_differ_from_their_flags_are_refused():
    def constraints(v):
        return v <= (1 if torch.overrides.has_torch_function((v,)) else -5)

    with pytest.raises(ValueError, match=r"constraints.*not recorded faithfully"):
        layer(distance, constraints)(torch.randn(4, 3))


# A warning gives the true cause.


def test_a_weight_is_blamed_only_if_its_sign_is_wrong():
    one = layer(
        lambda v, x, w: (v - x).exp().sum() + v @ v + w * v.abs().sum(),
        inputs={"x": (3,), "w": ()},
    )
    with pytest.warns(ConvergenceWarning, match="wrong sign") as caught:
        one(T([1, -2, 3]), T(-1.0))
    assert "ran out" not in str(caught[0].message)
    one.iterations = 1
    with pytest.warns(ConvergenceWarning, match=r"ran out of iterations \(1\)") as caught:
        one(T([1, -2, 3]), T(1.0))
    assert "sign" not in str(caught[0].message)
