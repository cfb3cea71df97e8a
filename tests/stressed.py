"""Random problems that are degenerate or badly scaled, most with a planted solution."""

import torch
from torch.nn.functional import normalize

from torchgpd import ConvexProblem, GPDCMLayer, prox


def decades(low, high, *shape):
    return 10 ** torch.empty(shape).uniform_(low, high)


def times(A, x):
    return (A @ x[..., None])[..., 0]


def solve(problem, *inputs, start=None, **options):
    return GPDCMLayer(problem, on_failure="ignore", **options).solve(*inputs, start=start)


def quadratic_programs(count, spread, n=24, m=16, **options):
    """Three rows leave no interior. Also returns the relative error of the dual conditions."""
    A = torch.randn(count, m, n) * (torch.rand(count, m, n) < 0.2)
    A = A * decades(-spread, spread, count, m, n)
    A[:, :3] = A[:, :3].abs()
    x = decades(-spread, spread, count, n) * (torch.rand(count, n) < 0.5) * (A[:, :3].sum(1) == 0)
    held = decades(-spread, spread, count, n) * (x == 0) * (torch.rand(count, n) < 0.6)
    h = torch.rand(count, n) * (torch.rand(count, n) < 0.3)
    c = held - h * x - times(A.mT, torch.randn(count, m))
    problem = ConvexProblem(
        lambda v, c, h: (c + h * v / 2) @ v,
        lambda v, A, b: A @ v == b,
        variables={"v": (n,)},
        sets={"v": prox.NonNegative()},
        inputs={"A": (m, n), "b": (m,), "c": (n,), "h": (n,)},
    )
    solution = solve(problem, A, times(A, x), c, h, **options)
    force = c + h * solution.v + times(A.mT, solution.w)
    force = force * ~((solution.v == 0) & (force > 0))
    return solution, force.abs().amax(-1) / (1 + c.abs().amax(-1))


def cone_programs(count, spread, curvature, weak, n=8, cones=6, **options):
    """The share `weak` of the cones have no multiplier. Also returns the distance."""
    axis, one = normalize(torch.randn(count, cones, 2), dim=-1), torch.ones(count, cones, 1)
    at_tip = torch.rand(count, cones, 1) >= 0.7
    S = torch.cat([one, axis], -1) * ~at_tip * decades(-spread, spread, count, cones, 1)
    Z = torch.cat([one + at_tip, -axis], -1) * (torch.rand(count, cones, 1) >= weak)
    Z = Z * decades(-spread, spread, count, cones, 1)
    A = torch.randn(count, 3 * cones, n) * (torch.rand(count, 3 * cones, n) < 0.5)
    x = torch.randn(count, n)

    def rows(v, A, b):
        y = (A @ v + b).view(cones, 3)
        return y[:, 1:].norm(dim=1) <= y[:, 0]

    problem = ConvexProblem(
        lambda v, c: (c + curvature * v / 2) @ v,
        rows,
        variables={"v": (n,)},
        inputs={"A": (3 * cones, n), "b": (3 * cones,), "c": (n,)},
    )
    b, c = S.flatten(1) - times(A, x), times(A.mT, Z.flatten(1)) - curvature * x
    solution = solve(problem, A, b, c, **options)
    return solution, (solution.v - x).abs().amax(-1)


def geometric_programs(count, lifted, n=5, sums=6, terms=4, **options):
    """Sums of steep exponentials. If `lifted`, each exponent is a variable too."""
    m = sums * terms
    A = 10 * torch.randn(count, m, n) * (torch.rand(count, m, n) < 0.6)
    b = -2 - 30 * torch.rand(count, m)
    c = -times(A.mT, torch.rand(count, m) * (torch.arange(m) < 2 * terms))

    def rows(x, t, A, b, y=None):
        ties, y = ([y == A @ x + b], y) if lifted else ([], A @ x + b)
        return [*ties, y.exp() <= t, t.view(sums, terms).sum(1) <= 1]

    problem = ConvexProblem(
        lambda x, c: c @ x,
        rows,
        variables={"x": (n,), **({"y": (m,)} if lifted else {}), "t": (m,)},
        inputs={"A": (m, n), "b": (m,), "c": (n,)},
    )
    return solve(problem, A, b, c, **options)


def valleys(count, shape, condition, **options):
    """`shape` of each coordinate along a rotated, stretched frame. Also returns the distance."""
    frame = torch.linalg.qr(torch.randn(count, 4, 4)).Q * condition ** -torch.linspace(0, 0.5, 4)
    x = torch.randn(count, 4)
    problem = ConvexProblem(
        lambda v, frame, x: shape((v - x) @ frame).sum(),
        lambda v: v.sum() <= 50,
        variables={"v": (4,)},
        inputs={"frame": (4, 4), "x": (4,)},
    )
    solution = solve(problem, frame, x, **options)
    return solution, (solution.v - x).abs().amax(-1)
