"""A Python loop becomes operations on whole tensors, with the same values and derivatives."""

import pytest
import torch
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer
from torchgpd._graph._nodes import run
from torchgpd._graph._program import trace
from torchgpd._graph._roll import rolled

N = 30
LOOPS = {
    "a sum": lambda v, A: sum((v[i, 0] - A[0, 1]) ** 2 * 0.9**i for i in range(N)),
    "dynamics": lambda v, A: torch.cat([v[t + 1] - A @ v[t] - t for t in range(N - 1)]),
    "a matrix each": lambda v, A: torch.stack([v[t] @ (A * t).sin() for t in range(N)]),
    "reductions": lambda v, A: torch.stack([(v[t] * A).exp().sum(0).log() for t in range(N)], 1),
    "masks": lambda v, A: sum(torch.where(x > A[0], x * x, x.flip(0)) for x in v),
    "two kinds": lambda v, A: sum(v[i, i % 3].cos() if i % 2 else v[i].sum() for i in range(N)),
    "a partial sum": lambda v, A: (s := sum(v[:15])) * sum([s, *v[15:]]),
    "no rule": lambda v, A: sum(x.cumsum(0) / (x.square() + 1) for x in v),
}


@pytest.mark.parametrize("name", LOOPS)
def test_values_and_gradients(name):
    given = torch.randn(N, 3), torch.randn(3, 3)
    graph = trace(lambda *x: [LOOPS[name](*x)], given)
    short, given = rolled(graph), [torch.randn_like(x).requires_grad_() for x in given]
    assert len(short.nodes) < (len(graph.nodes) if name in ("masks", "no rule") else N)
    (found,), expected = run(short, *given), LOOPS[name](*given)
    assert_close(found, expected)
    gradients = (
        torch.autograd.grad(x.sin().sum(), given, allow_unused=True) for x in (found, expected)
    )
    assert_close(*gradients)


def test_a_looped_problem_keeps_its_sparsity():
    def solved(cost, rows):
        problem = ConvexProblem(cost, rows, variables={"v": (200,)}, inputs={"x": (200,)})
        return GPDCMLayer(problem).solve(x)

    x = torch.randn(2, 200)
    looped = solved(
        lambda v, x: sum((v[i] - x[i]) ** 2 for i in range(200)),
        lambda v: [v[i + 1] - v[i] <= 0.1 for i in range(199)],
    )
    whole = solved(lambda v, x: (v - x).square().sum(), lambda v: v.diff() <= 0.1)
    assert looped.method == "sparse"
    assert_close(looped.v, whole.v)
