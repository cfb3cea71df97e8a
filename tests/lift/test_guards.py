"""A clamp that only keeps a logarithm, a root or a divisor defined does not spoil the answer."""

import pytest
import torch
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer

pytestmark = pytest.mark.usefixtures("engine")
T = torch.tensor
GUARDS = {
    "clamp": lambda z: z.clamp(min=1e-8),
    "wide": lambda z: z.clamp_min(1e-3),
    "both ends": lambda z: z.clamp(1e-8, 1e8),
    "tensor": lambda z: torch.maximum(z, T(1e-12)),
    "relu": lambda z: z.relu() + 1e-12,
    "where": lambda z: torch.where(z > 1e-8, z, 1e-8),
}
#: Each of v, its guarded self and x, with the least at v = x.
COSTS = {
    "log": lambda v, safe, x: v - x * safe.log(),
    "xlogy": lambda v, safe, x: v - torch.xlogy(x, safe),
    "root": lambda v, safe, x: v - 2 * x.sqrt() * safe.sqrt(),
    "power": lambda v, safe, x: v - 4 * x**0.75 * safe**0.25,
    "divisor": lambda v, safe, x: v + x**2 / safe,
    "entropy": lambda v, safe, x: v * (safe.log() - 1 - x.log()),
}


def layer_of(cost, rows=None, **options):
    shapes = {"variables": {"v": (3,)}, "inputs": {"x": (3,)}}
    return GPDCMLayer(ConvexProblem(lambda v, x: cost(v, x).sum(), rows, **shapes), **options)


def gives(layer, x, exact):
    x, probe = x.requires_grad_(), torch.randn(3)
    found, expected = ((y, torch.autograd.grad(y @ probe, x)) for y in (layer(x), exact(x)))
    assert_close(found, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("guard", "cost"), [*(("clamp", x) for x in COSTS), *((x, "log") for x in [*GUARDS][1:])]
)
@pytest.mark.parametrize("rows", [None, lambda v: v >= 0], ids=["free", "bounded"])
def test_each_spelling(guard, cost, rows):
    layer = layer_of(lambda v, x: COSTS[cost](v, GUARDS[guard](v), x), rows)
    gives(layer, T([0.5, 2, 3]), torch.clone)


def test_a_probability_that_is_clamped_at_both_ends():
    def cost(v, x):
        p = v.clamp(1e-7, 1 - 1e-7)
        return -x * p.log() - (1 - x) * (1 - p).log()

    gives(layer_of(cost), T([0.1, 0.5, 0.99]), torch.clone)


@pytest.mark.once
def test_a_target_with_zeros():
    layer = layer_of(lambda v, x: -x * v.clamp(min=1e-8).log(), lambda v: [v >= 0, v.sum() == 1])
    assert_close(layer(T([0.3, 0, 0.7])), T([0.3, 0, 0.7]))


def test_a_guard_in_a_constraint():
    layer = layer_of(lambda v, x: v, lambda v, x: v.clamp(min=1e-8).log() >= x)
    gives(layer, T([-1.0, 0, 2]), torch.exp)


@pytest.mark.parametrize("size", [0.1, 5.0])
def test_the_root_of_a_clamped_sum_of_squares_is_solved_as_written(size):
    layer = layer_of(lambda v, x: (v - x).square().sum() / 2 + (v @ v).clamp(min=1e-4).sqrt())
    gives(layer, size * T([0.6, 0, 0.8]), lambda x: x / x.norm() * (x.norm() - 1).clamp(min=1e-2))


def test_an_answer_that_the_clamp_would_change_is_not_converged():
    layer = layer_of(lambda v, x: COSTS["log"](v, v.clamp(min=1e-2), x), on_failure="ignore")
    assert layer.solve(T([[0.1, 0.1, 0.1], [0.1, 0.1, 1e-3]])).converged.tolist() == [True, False]


def test_a_clamp_that_is_no_guard_is_not_passed_off():
    layer = layer_of(
        lambda v, x: COSTS["log"](v, v.clamp(min=0.5), x), lambda v: v >= 0, on_failure="ignore"
    )
    assert not layer.solve(T([4.0, 5, 6])).converged


def test_a_branch_that_is_not_taken_keeps_its_guard():
    def cost(v, x):
        return (v - x).square() / 2 - torch.where(v > 1, v.clamp(min=1e-3).log(), v - 1)

    assert_close(layer_of(cost)(T([-3.0, -1.5, 1.5])), T([-2.0, -0.5, 2]))
