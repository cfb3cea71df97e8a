"""Count the wrong verdicts on problems with dependent rows, idle kinks or next to no curvature.

Each family is written around a planted solution `p`, in a variable whose unit is `u`. The input
`move` is zero, and the solution's derivative for it is known in closed form.
"""

import argparse
import itertools
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from planted import F64, LIMITS, print_totals
from torch import Tensor

from torchgpd import ConvergenceWarning, ConvexProblem, GPDCMLayer, Status, prox

N, ROWS = 6, 3
#: The decades of the units of the variables and of the cost.
UNITS = {"1": (0, 0), "small": (-7, 0), "large": (0, 9), "huge": (9, 18)}


@dataclass(frozen=True)
class Family:
    """Every function takes the data `p`, `q`, `A` and `move` of one sample, after any variable."""

    #: From normal `p` and uniform `q`.
    draw: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    cost: Callable[..., Tensor]
    #: Right to first order in `move`.
    solution: Callable[..., Tensor]
    constraints: Callable[..., Any] | None = None
    term: prox.Prox | None = None


def _vertex(p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    return (p.abs() + 0.1) * (torch.arange(N) < ROWS), q + 0.1


def _lp_rows(x: Tensor, p: Tensor, q: Tensor, A: Tensor, move: Tensor) -> list[Tensor]:
    left, right = A @ x, A @ p + move[:ROWS]
    return [left == right, left.sum() == right.sum(), 2 * left[0] == 2 * right[0], x >= 0]


def _lp_solution(p: Tensor, q: Tensor, A: Tensor, move: Tensor) -> Tensor:
    return p + torch.cat([torch.linalg.inv(A[:, :ROWS]) @ move[:ROWS], 0 * move[ROWS:]])


def _weights(p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """A third are zero, and the others fall to 1e-12."""
    return p, torch.where(q[:, :1] < 1 / 3, 0, 10 ** (-12 * q[:, 1:2] ** 2)).expand_as(q)


def _kink(penalty: Callable[[Tensor], Tensor], shrink: Callable[..., Tensor]) -> Family:
    return Family(
        _weights,
        lambda x, p, q, A, move: (x - p - move).square().sum() / 2 + (q[0] + move[0]) * penalty(x),
        lambda p, q, A, move: shrink(p + move, q[0] + move[0]),
    )


def _levelled(p: Tensor, weight: Tensor) -> Tensor:
    level = ((p.sort(descending=True).values.cumsum(0) - weight) / torch.arange(1, N + 1)).max()
    return torch.where(p >= level, level, p)


def _roads(power: int) -> Family:
    def draw(p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        flows = (p.abs() + 0.5) * ((q < 0.6) | (torch.arange(N) < 2))
        return flows, q + 0.1

    def cost(x: Tensor, p: Tensor, q: Tensor, A: Tensor, move: Tensor) -> Tensor:
        return (x**power).sum() / power + (move + q * (p == 0) - p ** (power - 1)) @ x

    def solution(p: Tensor, q: Tensor, A: Tensor, move: Tensor) -> Tensor:
        give = torch.where(p > 0, p ** (2 - power) / (power - 1), 0)
        return p - give * (move - give @ move / give.sum())

    return Family(draw, cost, solution, lambda x, p, *_: [x.sum() == p.sum(), x >= 0])


def _tail(function: Callable[[Tensor], Tensor], slope: Callable, curvature: Callable) -> Family:
    return Family(
        lambda p, q: (2 - 18 * q**2, q),
        lambda x, p, q, A, move: (function(x) - slope(p) * (1 + move) * x).sum(),
        lambda p, q, A, move: p + move * slope(p) / curvature(p),
    )


def _worst_mean(x: Tensor, p: Tensor, q: Tensor, A: Tensor, move: Tensor) -> Tensor:
    """The dual of the worst mean square in a KL ball. `x[0]` is the mean, and `x[1]` the heat."""
    y = A[0]
    weights = ((p[0] - y) ** 2 / p[1]).softmax(0)
    radius, tilt = weights @ (N * weights).log(), 2 * weights @ (y - p[0])
    worst = x[1] * (radius + ((x[0] - y) ** 2 / x[1]).logsumexp(0) - math.log(N))
    return worst + tilt * x[0] + move @ x + (x[2:] - p[2:]).square().sum()


def _temperature(as_row: bool) -> Family:
    def draw(p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        return torch.where(torch.arange(N) == 1, 2 + 3 * q, p / 2), q

    def solution(p: Tensor, q: Tensor, A: Tensor, move: Tensor) -> Tensor:
        H = torch.func.jacrev(torch.func.grad(_worst_mean))(p, p, q, A, move.detach())
        return p - torch.linalg.inv(H) @ move

    if as_row:
        return Family(draw, _worst_mean, solution, lambda x, *_: x[1] >= 0)
    lower = torch.where(torch.arange(N) == 1, 0, -torch.inf)
    return Family(draw, _worst_mean, solution, term=prox.Box(lower, torch.inf))


FAMILIES = {
    "dependent rows": Family(
        _vertex,
        lambda x, p, q, A, move: (q * (p == 0) + q[:ROWS] @ A + move) @ x,
        _lp_solution,
        _lp_rows,
    ),
    "1-norm": _kink(lambda x: x.abs().sum(), lambda p, s: p.sign() * (p.abs() - s).relu()),
    "2-norm": _kink(torch.linalg.vector_norm, lambda p, s: p * (1 - s / p.norm()).relu()),
    "maximum": _kink(torch.amax, _levelled),
    "power 4": _roads(4),
    "power 6": _roads(6),
    "exponential": _tail(torch.exp, torch.exp, torch.exp),
    "logistic": _tail(
        lambda x: x.exp().log1p(), torch.sigmoid, lambda p: p.sigmoid() * (-p).sigmoid()
    ),
    "temperature in a set": _temperature(False),
    "temperature in a row": _temperature(True),
}


def cases() -> Iterator[tuple[str, str, torch.dtype]]:
    return itertools.product(FAMILIES, UNITS, LIMITS)


def judge(
    name: str, units: str, dtype: torch.dtype, count: int, seed: int, **options: Any
) -> Counter:
    torch.manual_seed(seed)
    family = FAMILIES[name]
    p, q = family.draw(torch.randn(count, N, dtype=F64), torch.rand(count, N, dtype=F64))
    A = torch.randn(count, ROWS, N, dtype=F64) + 3 * torch.eye(ROWS, N)
    u, scale = 10 ** torch.empty(2, count, dtype=F64).uniform_(*UNITS[units])
    data = [x.to(dtype) for x in (p, q, A, torch.zeros(count, N), u, scale)]

    def cost(
        v: Tensor, p: Tensor, q: Tensor, A: Tensor, move: Tensor, u: Tensor, scale: Tensor
    ) -> Tensor:
        return scale * family.cost(v / u, p, q, A, move)

    def constraints(v: Tensor, p: Tensor, q: Tensor, A: Tensor, move: Tensor, u: Tensor) -> Any:
        return family.constraints(v / u, p, q, A, move) if family.constraints else []

    problem = ConvexProblem(
        cost,
        constraints,
        variables={"v": (N,)},
        sets={"v": family.term} if family.term else None,
        inputs={key: x.shape[1:] for key, x in zip(("p", "q", "A", "move", "u", "scale"), data)},
    )
    cotangent, move = torch.randn(count, N, dtype=F64), data[3].requires_grad_()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        solution = GPDCMLayer(problem, **options).solve(*data)
        found = solution.v.double() / data[4][:, None]
        (gradient,) = torch.autograd.grad(found, move, cotangent)
    *exact, zero = (x.detach().double() for x in data[:4])
    truth, pull_back, *_ = torch.func.vjp(partial(torch.vmap(family.solution), *exact), zero)
    (true_gradient,) = pull_back(cotangent)

    value_limit, gradient_limit = LIMITS[dtype]
    error = (found - truth).abs().amax(-1) / truth.abs().amax(-1).clamp(min=1)
    miss = (gradient - true_gradient).norm(dim=-1) / (true_gradient.norm(dim=-1) + 1)
    converged, doubted = solution.converged, any("unreliable" in str(x.message) for x in caught)
    return Counter(
        {
            "problems": count,
            "converged": int(converged.sum()),
            "wrong value": int((converged & ~(error <= value_limit)).sum()),
            "wrong gradient": int((converged & ~(miss <= gradient_limit)).sum()),
            "diverging": int((solution.status == Status.DIVERGING).sum()),
            "steps": int(solution.iterations.sum()),
            "doubted batches": int(doubted),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500, help="problems for each case")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=[], help="words that a case must have")
    parser.add_argument("--engine", choices=("compiled", "torch"), default="compiled")
    args = parser.parse_args()
    totals: dict[str, Counter] = {}
    for number, case in enumerate(cases()):
        if all(word in str(case) for word in args.only):
            tally = judge(*case, args.count, 10_000 * args.seed + number, engine=args.engine)
            for key in (case[0], f"units: {case[1]}", "total"):
                totals.setdefault(key, Counter()).update(tally)
            if tally["wrong value"] + tally["wrong gradient"] + tally["diverging"]:
                print(*case, dict(+tally), flush=True)
    print_totals(totals)


if __name__ == "__main__":
    main()
