"""Large problems at default options, and batches that are solved in parts."""

import pytest
import torch
from sizes import correlation
from torch.testing import assert_close
from workloads import deviations, paper

from torchgpd import GPDCMLayer


def nearest_correlation(S):
    """By alternating projections with Dykstra's correction (Higham, 2002)."""
    X, correction = S, torch.zeros_like(S)
    for _ in range(600):
        values, vectors = torch.linalg.eigh(shifted := X - correction)
        definite = vectors * values.relu() @ vectors.T
        X, correction = definite.clone().fill_diagonal_(1), definite - shifted
    return X


@pytest.mark.slow
@pytest.mark.parametrize(("side", "method"), [(30, "curvature"), (100, "matrix_free")])
def test_a_nearest_correlation_matrix(side, method):
    problem, (S,) = correlation(side)
    solution = GPDCMLayer(problem).solve(S)
    assert solution.method == method and solution.iterations <= 100
    assert_close(solution.variables["X"], nearest_correlation(S), atol=1e-6, rtol=0)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("make", [paper, lambda batch: deviations(batch, 60)])
def test_parts_give_the_gradients_of_the_whole(make):
    workload, found = make(90), []
    data = [x.requires_grad_() for x in workload.data.values()]
    for limit in (4e9, 2e6):
        v = GPDCMLayer(workload.problem, memory_limit=limit)(*data)
        found.append((v, torch.autograd.grad(v.square().sum(), data)))
    assert_close(*found, atol=1e-6, rtol=1e-6)


@pytest.mark.usefixtures("engine")
def test_parts_with_failed_samples_give_the_gradients_of_the_rest():
    """The first parts fail whole, and a later one has a failure among sound samples."""
    workload, failed = paper(90), torch.arange(90) < 40
    failed[70] = True
    workload.data["c"][failed] = torch.nan
    data = [x.requires_grad_() for x in workload.data.values()]
    solution = GPDCMLayer(workload.problem, memory_limit=3e5, on_failure="ignore").solve(*data)
    assert torch.equal(solution.converged, ~failed)
    rest = GPDCMLayer(workload.problem)(*(x[~failed] if len(x) == 90 else x for x in data))
    found, expected = (torch.autograd.grad(v.square().sum(), data) for v in (solution.v, rest))
    assert_close(found, expected, atol=1e-6, rtol=1e-6)
