"""The default method on the problem of the paper's experiments."""

import pytest
import torch
from problems import distance, paper_problem, paper_start, planted, uniform

from torchgpd import GPDCMLayer

pytestmark = pytest.mark.usefixtures("engine")


@pytest.mark.parametrize("from_paper_start", [False, True])
@pytest.mark.parametrize(("n", "m", "zeros"), [(10, 10, 0), (10, 10, 4), (6, 15, 3), (15, 6, 0)])
def test_planted_solutions_are_found(device, n, m, zeros, from_paper_start):
    data, v, w = planted(100, n, m, seed=1, zeros=zeros)
    layer = GPDCMLayer(paper_problem(n, m), tol=1e-10)
    solution = layer.solve(**data, start=paper_start(n, m) if from_paper_start else None)
    assert distance(solution, v, w).max() < 1e-6


def test_uniform_instances_meet_kkt_in_40_steps():
    data = uniform(100)
    solution = GPDCMLayer(paper_problem(), 40, tol=1e-10).solve(**data, start=paper_start())
    A, a, B, b, C, c = (x if x.ndim == 3 else x[..., None] for x in data.values())
    v, w = solution.v[..., None], solution.w[..., None]
    stationarity = 2 * A.mT @ (A @ v - a) + B.mT @ (w * torch.exp(B @ v))
    ascent = torch.exp(B @ v) - b - 2 * C.mT @ (C @ w - c)
    assert stationarity.abs().max() < 1e-6
    assert torch.minimum(w, -ascent).abs().max() < 1e-6
    assert (w == 0).any(1).all()


@pytest.mark.parametrize("cost", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("spread", [1.0, 2.5])
def test_converged_can_be_trusted_on_badly_scaled_instances(cost, spread):
    data, v, w = planted(60, seed=2, zeros=3, spread=spread)
    root = cost**0.5
    data |= {
        "A": data["A"] * root,
        "a": data["a"] * root,
        "C": data["C"] / root,
        "c": data["c"] * root,
    }
    solution = GPDCMLayer(paper_problem(), on_failure="ignore").solve(**data)
    error = (solution.v - v).norm(dim=-1) + (solution.w / cost - w).norm(dim=-1)
    assert solution.converged.double().mean() > 0.85
    assert error[solution.converged].max() < 1e-4


@pytest.mark.parametrize("steps", [1, 3, 6, 9])
def test_a_short_run_is_not_marked_converged_unless_it_is_right(steps):
    data, v, w = planted(100, seed=3)
    solution = GPDCMLayer(paper_problem(), steps, on_failure="ignore").solve(**data)
    assert (distance(solution, v, w) * solution.converged).max() < 1e-5
    assert solution.iterations.max() <= steps
    assert torch.equal(solution.converged, solution.residual <= 1e-8)
