"""A small controller with a kink, a cone and named constraints."""

import torch
from torch import nn

from torchgpd import ConvexProblem, GPDCMLayer


def cost(x, u):
    return x.square().sum() + 0.1 * u.abs().sum()


def constraints(x, u, x0, A, B):
    return {
        "start": x[0] == x0,
        "dynamics": x[1:] == x[:-1] @ A.T + u @ B.T,
        "thrust": u.norm(dim=1) <= 0.5,
        "floor": x[-1, 0] >= 0.1,
    }


def controller():
    params = {"A": nn.Parameter(torch.linalg.qr(torch.randn(3, 3)).Q), "B": torch.randn(3, 2)}
    variables = {"x": (9, 3), "u": (8, 2)}
    return GPDCMLayer(
        ConvexProblem(cost, constraints, variables=variables, inputs={"x0": (3,)}, params=params)
    )
