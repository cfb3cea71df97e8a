"""Comparisons that bound single entries are kept at every step, and still have multipliers."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer, Status
from torchgpd.prox import Box, Simplex

pytestmark = pytest.mark.usefixtures("engine")
INF, T = torch.inf, torch.tensor


def layer_of(constraints, cost=lambda v, x: (v - x).square().sum() / 2, sets=None, **options):
    inputs = {"x": (4,), "a": (4,), "b": (4,)}
    problem = ConvexProblem(cost, constraints, variables={"v": (4,)}, sets=sets, inputs=inputs)
    return GPDCMLayer(problem, **options)


SPELLINGS = [
    lambda v, a, b: [v >= -b, v <= b],
    lambda v, a, b: [a * v <= b, v.sum() <= 0.5],
    lambda v, a, b: [2 * v[1:] + 1 >= a[1:].clamp(max=0), v[0] <= b[0], -v.flip(0) / 3 >= -b],
    lambda v, a, b: [v >= -b, v >= -a.abs(), v.view(2, 2).T <= 0.7, v.abs().sum() <= 2],
]


@given(st.sampled_from(SPELLINGS), st.sampled_from([None, Box(-0.8, 0.9)]), st.integers(0, 99))
def test_bounds_give_what_rows_give(constraints, term, seed):
    torch.manual_seed(seed)
    data = [
        x.requires_grad_() for x in (2 * torch.randn(5, 4), torch.randn(5, 4), 0.2 + torch.rand(4))
    ]
    results = []
    for own in (constraints, lambda v, a, b: constraints(torch.eye(4) @ v, a, b)):
        x = layer_of(own, sets=term and {"v": term}).solve(*data)
        loss = x.v.square().sum() + x.w.square().sum() + x.value.sum()
        results.append(
            [x.v, x.multipliers, *torch.autograd.grad(loss, data, materialize_grads=True)]
        )
    assert_close(*results, atol=1e-6, rtol=1e-6)


def test_every_step_is_inside_and_has_its_multipliers():
    layer = layer_of(lambda v: [v >= 1, v.sum() <= 5], lambda v, x: ((v - 1) ** 1.5).sum() - x @ v)
    found = layer.solve(*torch.randn(3, 6, 4), history=True)
    assert (found.history.v >= 1).all()
    assert_close(found.history.w[-1], found.w)


def test_bounds_that_are_off_crossed_or_broken():
    layer, x = layer_of(lambda v, a, b: a * v <= b, on_failure="ignore"), torch.ones(4)
    a = T([[1.0, 0, 0, -1], [1, 0, 1, 1], [1, 1, 1, 1], [1, torch.nan, 1, 1]], requires_grad=True)
    b = T([[INF, 0, 1, -3], [1, -1, 1, 1], [1, torch.nan, 1, 1], [1, 1, 1, 1]], requires_grad=True)
    found = layer.solve(x, a, b)
    assert found.status.tolist() == [0, Status.DIVERGING, Status.NON_FINITE, Status.NON_FINITE]
    assert_close((found.v[0], found.w[0]), (T([1.0, 1, 1, 3]), T([0.0, 0, 0, 2])))
    gradients = torch.autograd.grad(found.v.sum(), (a, b))
    assert all(y.isfinite().all() and not y[1:].any() for y in gradients)
    assert found.v.isfinite().all() and found.w.isfinite().all()


def test_bounds_that_cross_by_rounding_pin_their_entry():
    layer = layer_of(lambda v, a, b: [v >= a, v <= b])
    assert_close(
        layer(torch.randn(4), torch.full((4,), 0.1 + 0.2), torch.full((4,), 0.3)), T([0.3] * 4)
    )


def test_a_bound_on_a_variable_that_has_a_set_of_another_kind():
    layer = layer_of(lambda v, b: v <= b, sets={"v": Simplex()})
    data = T([3.0, 2, 0.1, 0]), torch.zeros(4), torch.full((4,), 0.4, requires_grad=True)
    assert_close(layer(*data), T([0.4, 0.4, 0.15, 0.05]))
    assert gradcheck(lambda b: layer.solve(*data[:2], b).w, data[2:])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_a_logarithm_needs_no_start_in_any_unit(unit):
    layer = layer_of(lambda v, a: v >= a, lambda v, a, b: (v / b - (v - a).log()).sum())
    a, b = unit * torch.randn(9, 4), unit * (0.5 + torch.rand(9, 4))
    assert_close(layer(a, a, b), a + b, atol=1e-7 * unit, rtol=0)
