"""Every kind of term with its CVXPY twin, and a problem that puts one on either side."""

import cvxpy as cp
import torch

from torchgpd import SaddleProblem
from torchgpd.prox import (
    L1,
    Blocks,
    Box,
    Free,
    GroupL2,
    L2Ball,
    NonNegative,
    Prox,
    SecondOrderCone,
    Semidefinite,
    Simplex,
)


class ElasticNet(Prox):
    def prox(self, x, step, s):
        return x.sign() * (x.abs() - s * step).clamp(min=0) / (1 + step)


class Ball(Prox):
    def prox(self, x, step, s):
        return x / (x.norm() / s).clamp(min=1)


class Positive(Prox):
    def prox(self, x, step):
        return x.clamp(min=0)


def cone(x):
    return cp.norm(x[1:]) <= x[0]


# Each term on 6 entries, with its setting named "s", and its twin (x, s) -> cost, constraints.
TERMS = {
    "free": (Free(), lambda x, s: (0, [])),
    "nonnegative": (NonNegative(), lambda x, s: (0, [x >= 0])),
    "box": (Box(-0.3, "s"), lambda x, s: (0, [x >= -0.3, x <= s])),
    "half_box": (Box("s", float("inf")), lambda x, s: (0, [x >= s])),
    "simplex": (Simplex("s"), lambda x, s: (0, [x >= 0, cp.sum(x) == s])),
    "ball": (L2Ball("s"), lambda x, s: (0, [cp.norm(x) <= s])),
    "cone": (SecondOrderCone(), lambda x, s: (0, [cone(x)])),
    "semidefinite": (
        Blocks((Semidefinite(), 4), (Free(), 2)),
        lambda x, s: (0, [x[1] == x[2], cone(cp.hstack([x[0] + x[3], x[0] - x[3], 2 * x[1]]))]),
    ),
    "l1": (L1("s"), lambda x, s: (s * cp.norm1(x), [])),
    "groups": (GroupL2("s", 3), lambda x, s: (s * (cp.norm(x[:3]) + cp.norm(x[3:])), [])),
    "blocks": (
        Blocks((L1("s"), 1), (Simplex(), 0), (Blocks((SecondOrderCone(), 3), (Free(), 2)), 5)),
        lambda x, s: (s * cp.abs(x[0]), [cone(x[1:4])]),
    ),
    "repeats": (
        Blocks(*[(L2Ball("s"), 2)] * 3),
        lambda x, s: (0, [cp.norm(x[i : i + 2]) <= s for i in (0, 2, 4)]),
    ),
    "user_entrywise": (ElasticNet(), lambda x, s: (s * cp.norm1(x) + cp.sum_squares(x) / 2, [])),
    "user_ball": (Ball(), lambda x, s: (0, [cp.norm(x) <= s])),
}


def coupled(name, side):
    """On either side, the term's variable minimises |x - y|^2 / 2 + |Ax|^2 / 2 + term(x)."""
    inputs = {"A": (6, 6), "y": (6,), "s": ()}
    costs = (lambda x, y: 0.5 * (x - y).square().sum(), lambda x: 0.5 * x @ x)
    term = TERMS[name][0]
    if side == "primal":
        parts = {"f": costs[0], "g": costs[1], "primal": term, "dual": Free()}
        return SaddleProblem(lambda v, A: A @ v, 6, inputs=inputs, **parts)
    return SaddleProblem(lambda v, A: A.T @ v, 6, f=costs[1], g=costs[0], dual=term, inputs=inputs)


def draw(count):
    return 0.3 * torch.randn(6, 6), 1.5 * torch.randn(count, 6), 0.5 + torch.rand(count)
