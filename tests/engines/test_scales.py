"""Convex problems whose start says little of their scale, or whose steps meet a domain's edge."""

import math

import pytest
import stiff
import torch
from composed import judge

from torchgpd import ConvexProblem, GPDCMLayer

pytestmark = pytest.mark.usefixtures("engine")


def test_a_soft_row_from_a_start_on_its_bound():
    problem = ConvexProblem(
        lambda t: t, lambda t, x: [t >= (1 + x.exp()).log(), x >= 0.5], variables={"t": (), "x": ()}
    )
    t, x = GPDCMLayer(problem)()
    assert abs(x - 0.5) < 1e-8 and abs(t - math.log(1 + math.exp(0.5))) < 1e-8


def test_a_geometric_program_in_logarithms():
    problem = ConvexProblem(
        lambda v, d: v + d,
        lambda v, d, w: [d >= torch.logaddexp(2 * w - 4 * v, 0 * v), w >= 2],
        variables={"v": (), "d": (), "w": ()},
    )
    assert abs(GPDCMLayer(problem)()[0] - 1 - math.log(3) / 4) < 1e-8


@pytest.mark.parametrize("origin", [1e5, 1e6, 1.7e9])
def test_a_cost_of_kinks_alone_far_from_the_origin(origin):
    def schedule(origin):
        problem = ConvexProblem(
            lambda v, due: (v - due).relu().sum() + 0.3 * (due - v).relu().sum(),
            lambda v: [v[0] >= origin - 3000, v[1:] >= v[:-1] + 300],
            variables={"v": (3,)},
            inputs={"due": (3,)},
        )
        return GPDCMLayer(problem)

    due = 600 * torch.randn(200, 3).sort(1)[0]
    far, near = schedule(origin)(origin + due) - origin, schedule(0)(due)
    torch.testing.assert_close(far, near, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "name",
    [
        "geometric False 5",
        "epigraph False",
        "grid 6 False",
        "plant 4 2",
        "plant 4 4",
        "transport 0.01 10",
        "transport 0.001 3",
    ],
)
def test_scales_that_lie_decades_apart(name):
    tally = stiff.judge(name, 8, 0)
    assert tally["converged"] == 8 and tally["wrong"] == 0 and tally["unjudged"] < 2


def test_a_temperature_that_falls_to_zero():
    returns = torch.tensor([[0.01, -0.02], [-0.03, 0.01]])
    problem = ConvexProblem(
        lambda w, z: z * (torch.logsumexp(-returns @ w / z, 0) - math.log(0.1)),
        lambda w, z: [w >= 0, w.sum() == 1, z >= 0],
        variables={"w": (2,), "z": ()},
    )
    assert abs(GPDCMLayer(problem)()[0][0] - 3 / 7) < 1e-4


def test_a_cold_entropy_gives_a_softmax():
    problem = ConvexProblem(
        lambda p, c: p @ c + 0.003 * p @ p.log(),
        lambda p: [p >= 0, p.sum() == 1],
        variables={"p": (10,)},
        inputs={"c": (10,)},
    )
    c = torch.rand(64, 10)
    torch.testing.assert_close(GPDCMLayer(problem)(c), (-c / 0.003).softmax(1))


@pytest.mark.once
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(20241, id="a cone with a constant row, beside rows in large units"),
        pytest.param(10038, id="a kink whose variable floats far above it"),
    ],
)
def test_a_composed_problem_whose_scales_differ(seed):
    assert judge(seed) in ("right", "unconverged")
