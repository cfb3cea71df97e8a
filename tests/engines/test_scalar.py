"""The kernels evaluate small graphs themselves, and get what torch gets."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer, NonlinearProblem
from torchgpd._engines.compiled import _layout

ROWS, PLACES = torch.randn(20, 6, dtype=torch.float64), torch.tensor([0, 2, 2, 5])
LOWERED = {
    "library": lambda v: v.sin() * v.cos() + v.tanh() + v.atan() + v.erf() + (v / 9).tan(),
    "logarithms": lambda v: (1 + v.exp()).log() + v.square().log1p() + v.expm1() + v.atan2(v + 9),
    "powers": lambda v: v**3 + v**4 + (v + 9) ** -2 + (v + 9) ** 1.5 + (v + 9).rsqrt() + 2**v,
    "quotients": lambda v: 1 / (v + 9) + v / (v.flip(0) + 9) - (1 - v) + (v + 9).xlogy(v + 8),
    "activations": lambda v: v.sigmoid() + F.softplus(v, 2) + torch.logaddexp(v, v.roll(1)),
    "softmax": lambda v: v.softmax(0) * v.log_softmax(0) + v.logsumexp(0),
    "branches": lambda v: torch.where((v > 0) & ~(v >= 0.5) | (v < -9), v**3, v**2),
    "kinks": lambda v: v.relu() ** 3 + v.abs() ** 3 + v.clamp(-9, 9).sin(),
    "products": lambda v: (ROWS @ v).cos() @ ROWS / 9 + (v.view(2, 3) @ v.view(3, 2)).sum().sin(),
    "norm": lambda v: (v + 9).norm() * v.cumsum(0).sin(),
    "gathers": lambda v: v[[1, 1, 4]].sum().sin() + v.view(2, 3).T.tril().sum().cos() * v.diag()[2],
    "pads": lambda v: F.pad(v, (1, 1), value=2.0).diff().sin(),
    "a loop": lambda v: torch.stack([(v[i % 6] * v[i % 4]).sin() / (i + 1) for i in range(12)]),
}
LOWERED["scatters"] = lambda v: v.index_add(0, PLACES, v[:4].sin(), alpha=2).cos() * v[PLACES].sum()
BY_TORCH = {"no rule": lambda v: (v + 9).lgamma()}


@pytest.mark.parametrize("name", [*LOWERED, *BY_TORCH])
def test_each_way_gives_the_same_steps(name, monkeypatch):
    function, found = (LOWERED | BY_TORCH)[name], []
    x = (torch.randn(4, 6) / 2).requires_grad_()
    lower = _layout.lower
    monkeypatch.setattr(_layout, "_TYPICAL_BATCH", 1)
    for k, way in enumerate(
        [lambda *args: found.append(lower(*args)) or found[0], lambda *_: None]
    ):
        monkeypatch.setattr(_layout, "lower", way)
        problem = NonlinearProblem(
            lambda v, x, k=k: 9 * (v - x).square().sum() + (x * function(v).sum()).sum() / 9 + k,
            lambda v: function(v).sum() / 99 + v.sum() == 1,
            variables={"v": (6,)},
            inputs={"x": (6,)},
        )
        solution = GPDCMLayer(problem).solve(x, history=True)
        found.append(
            (solution.history.v[:3], solution.v, torch.autograd.grad(solution.v.square().sum(), x))
        )
    assert (found[0] is not None) == (name in LOWERED)
    assert_close(found[1], found[2])


def test_indices_may_change_between_calls():
    problem = ConvexProblem(
        lambda v: (v - 1).square().sum(),
        lambda v, pair: v[pair].sum() <= 0,
        variables={"v": (4,)},
        inputs={"pair": (2,)},
    )
    for pair in torch.tensor([[0, 1], [0, 1], [2, 3], [1, 2]]):
        assert_close(GPDCMLayer(problem)(pair), torch.ones(4).index_fill(0, pair, 0))


def test_the_kernels_check_kinks_as_torch_does(monkeypatch):
    """Under a negative weight the lifted problem is another one, whose answer must not stand."""
    x, weight, found = torch.randn(30, 4), torch.rand(30, 3), []
    weight[::3, 0] = -1
    monkeypatch.setattr(_layout, "_TYPICAL_BATCH", 1)
    lowered = _layout._lowered_check
    for k, way in enumerate(
        [lambda *args: found.append(lowered(*args)) or found[0], lambda *_: None]
    ):
        monkeypatch.setattr(_layout, "_lowered_check", way)
        problem = ConvexProblem(
            lambda v, x, weight, k=k: (v - x).square().sum() + weight @ v.diff().abs() + k,
            lambda v: v[1:].norm() <= v[0] + 1,
            variables={"v": (4,)},
            inputs={"x": (4,), "weight": (3,)},
        )
        found.append(GPDCMLayer(problem, on_failure="ignore").solve(x, weight).converged)
    assert found[0] is not None
    assert found[1].tolist() == found[2].tolist() == (weight >= 0).all(1).tolist()
