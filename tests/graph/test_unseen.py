"""What autograd cannot see of a variable is refused by name, unless it cancels."""

import pytest
import torch
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer

X = torch.tensor([1.0, -2, 3], dtype=torch.float64)


def layer_of(term, rows=None):
    problem = ConvexProblem(
        lambda v, x: (v - x).square().sum() + term(v),
        rows,
        variables={"v": (3,)},
        inputs={"x": (3,)},
    )
    return GPDCMLayer(problem)


def frozen(v):
    with torch.no_grad():
        return v.exp()


@pytest.mark.parametrize(
    ("term", "name"),
    [
        (lambda v: v @ v.detach().roll(1), "detach"),
        (lambda v: v @ frozen(v), "no_grad"),
        (lambda v: (v + (v.round() - v).detach()).square().sum(), "detach"),
        (lambda v: (v != 0).sum(), "!="),
        (lambda v: (v > 0.5).double().sum(), ">"),
        (lambda v: torch.where(v > 0, 1.0, 0.0).sum(), ">"),
        (lambda v: ((v > 0) * (5 + v)).sum(), ">"),
        (lambda v: torch.count_nonzero(v), "count_nonzero|!="),
        (lambda v: v.norm(0), "order 0"),
        (lambda v: v.round().square().sum(), "round"),
        (lambda v: v.sign().sum(), "sign"),
        (lambda v: v.long().sum(), "cast"),
        (lambda v: v.argmax(), "argmax"),
    ],
)
def test_it_is_refused_in_a_cost_and_in_a_row(term, name):
    with pytest.raises(ValueError, match=f"^cost .*({name})"):
        layer_of(term)(X)
    with pytest.raises(ValueError, match=f"^constraints .*({name})"):
        layer_of(torch.sum, lambda v: term(v) <= 1)(X)


def test_a_weight_that_is_zero_for_now_hides_nothing():
    K = torch.zeros(3, 3, requires_grad=True)
    with pytest.raises(ValueError, match="detach"):
        layer_of(lambda v: v @ K @ v.detach())(X)


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        (
            lambda v: (v - v.max().detach()).exp().sum().log() + v.max().detach(),
            lambda v: v.logsumexp(0),
        ),
        (
            lambda v: (v - v.sum().detach().ceil()).exp().sum().log() + v.sum().detach().ceil(),
            lambda v: v.logsumexp(0),
        ),
        (lambda v: ((v > 0) * v**2).sum(), lambda v: v.relu().square().sum()),
        (lambda v: (v.sign() * v**3).sum(), lambda v: (v.abs() ** 3).sum()),
        (lambda v: v @ X.detach().round(), lambda v: v @ X),
    ],
)
def test_what_cancels_or_is_continuous_is_solved(term, plain):
    found, expected = (torch.autograd.functional.jacobian(layer_of(f), X) for f in (term, plain))
    assert_close((layer_of(term)(X), found), (layer_of(plain)(X), expected))
