"""Gradients for bounds, by the direct rule, against closed forms and the general rule."""

import pytest
import torch
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer
from torchgpd._backward import _implicit
from torchgpd.prox import Box

pytestmark = [pytest.mark.usefixtures("engine"), pytest.mark.once]


@pytest.fixture(autouse=True)
def only_the_direct_rule(monkeypatch):
    """But for a graph of the gradient, which it never serves."""
    direct = _implicit.direct_gradients

    def insisting(*args):
        found = direct(*args)
        assert found is not None or torch.is_grad_enabled()
        return found

    monkeypatch.setattr(_implicit, "direct_gradients", insisting)


def gradients(v, leaves, **options):
    return torch.autograd.grad((v + 1).square().sum(), leaves, retain_graph=True, **options)


def test_comparisons_with_shared_infinite_and_equal_bounds():
    problem = ConvexProblem(
        lambda v, x: (v - x).square().sum(),
        lambda v, low, high: [v >= low, 2 * v <= high],
        variables={"v": (4,)},
        inputs={"x": (4,), "low": (), "high": (4,)},
    )
    x, low, high = torch.randn(30, 4), torch.tensor(-0.5), torch.rand(30, 4)
    high[:, 0], high[:, 1] = torch.inf, -1
    leaves = [y.requires_grad_() for y in (x, low, high)]
    truth = torch.where(x < low, low, torch.where(x > high / 2, high / 2, x))
    assert_close(gradients(GPDCMLayer(problem)(*leaves), leaves), gradients(truth, leaves))


def test_a_box_with_a_learnt_setting_under_a_row():
    top = torch.nn.Parameter(0.3 + torch.rand(5) / 4)
    problem = ConvexProblem(
        lambda v, x: (v - x).square().sum(),
        lambda v: v.sum() == 1,
        variables={"v": (5,)},
        inputs={"x": (5,)},
        sets={"v": Box(0.0, top)},
    )
    v = GPDCMLayer(problem)(x := torch.randn(30, 5, requires_grad=True))
    assert_close(gradients(v, [x, top]), gradients(v, [x, top], create_graph=True))


def test_the_weights_of_a_kink():
    """A rotation keeps the kinks from being a term on v."""
    Q = torch.linalg.qr(torch.randn(4, 4)).Q
    problem = ConvexProblem(
        lambda v, x, weight: (Q @ v - x).square().sum() / 2 + weight @ (Q @ v).abs(),
        variables={"v": (4,)},
        inputs={"x": (4,), "weight": (4,)},
    )
    x, weight = leaves = [y.requires_grad_() for y in (torch.randn(30, 4), torch.rand(30, 4))]
    truth = (x.sign() * (x.abs() - weight).relu()) @ Q
    assert_close(gradients(GPDCMLayer(problem)(*leaves), leaves), gradients(truth, leaves))
