"""The gradient of a kink's weight, and of the other data beside it."""

import pytest
import torch
from torch.linalg import eigvalsh, matrix_norm
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer

pytestmark = pytest.mark.usefixtures("engine")
T = torch.tensor
PENALTIES = {
    "larger size": lambda v: torch.maximum(v[0].abs(), v[1].abs()),
    "hinge of a sum": lambda v: (v.abs().sum() - 1).relu(),
    "norm of hinges": lambda v: (v + 1).relu().norm(),
    "running maximum": lambda v: v.square().cummax(0).values.max(),
    "soft maximum": lambda v: v.abs().logsumexp(0),
    "largest softplus": lambda v: torch.nn.functional.softplus((v - 2).abs()).max(),
    "top two": lambda v: v.abs().topk(2).values.sum(),
    "eigenvalue": lambda v: (eigvalsh(v.diag() + 0.3)[-1] - 1).relu(),
}


def penalised(penalty):
    problem = ConvexProblem(
        lambda v, x, w: (v - x).square().sum() + w * penalty(v),
        variables={"v": (3,)},
        inputs={"x": (3,), "w": ()},
    )
    return GPDCMLayer(problem)


@pytest.mark.parametrize("name", PENALTIES)
def test_a_weight_on_nested_kinks_against_the_conditions_as_written(name):
    """Off its kinks the answer solves 2 (v - x) + w p'(v) = 0, at a weight of zero too."""
    penalty, x, w = PENALTIES[name], T([4.0, -0.5, 1.5]), T([0.0, 1e-9, 0.4]).requires_grad_()
    solution, probe = penalised(penalty).solve(x, w), T([1.0, 2, 3])
    (found,) = torch.autograd.grad((solution.v @ probe).sum(), w, retain_graph=True)
    for v, weight, slope in zip(solution.v.detach(), w.detach(), found):
        curvature = 2 * torch.eye(3) + weight * torch.func.jacrev(torch.func.grad(penalty))(v)
        assert_close(
            slope, -probe @ curvature.inverse() @ torch.func.grad(penalty)(v), atol=1e-6, rtol=0
        )
    (of_value,) = torch.autograd.grad(solution.value.sum(), w)
    assert_close(of_value, torch.vmap(penalty)(solution.v), atol=1e-6, rtol=0)


def test_forward_mode_follows_the_same_rule():
    layer, x, w = penalised(PENALTIES["hinge of a sum"]), T([2.0, -3, 1]), T([0.0, 0.5])
    _, found = torch.func.jvp(lambda w: layer(x, w), (w,), (torch.ones(2),))
    assert_close(found, -x.sign().expand(2, 3) / 2)


@pytest.mark.parametrize("asks", [False, True])
def test_the_other_data_has_one_gradient_whether_or_not_the_weight_asks(asks):
    problem = ConvexProblem(
        lambda V, X, w, C: (V - X).square().sum() + w * matrix_norm(V + C, "nuc"),
        variables={"V": (2, 2)},
        inputs={"X": (2, 2), "w": (), "C": (2, 2)},
    )
    X, C = T([[3, 1], [0.5, 2]]), T([[0.1, 0.2], [0.3, -0.4]]).requires_grad_()
    U, S, Vh = torch.linalg.svd(X + C)
    exact, found = U * (S - 0.5) @ Vh - C, GPDCMLayer(problem)(X, T(1.0, requires_grad=asks), C)
    assert_close(*(torch.autograd.grad(V[0, 1], C) for V in (found, exact)), atol=1e-6, rtol=0)
