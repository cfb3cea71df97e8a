"""Fit with losses that are all but linear in places, and judge each answer's cost by CVXPY's."""

import argparse
import itertools
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch.nn.functional import huber_loss, softplus

from torchgpd import ConvexProblem, GPDCMLayer

#: Each in torch and in CVXPY.
LOSSES: dict[str, tuple[Callable, Callable]] = {
    "huber": (
        lambda z: huber_loss(z, torch.zeros_like(z), reduction="sum"),
        lambda z: cp.sum(cp.huber(z)) / 2,
    ),
    "pseudo-huber": (
        lambda z: (1 + z * z).sqrt().sum(),
        lambda z: cp.sum(cp.norm(cp.vstack([z, np.ones(z.shape)]), axis=0)),
    ),
    "log-cosh": (
        lambda z: torch.logaddexp(z, -z).sum(),
        lambda z: cp.sum(cp.logistic(2 * z) - z),
    ),
    "logistic": (lambda z: softplus(z, threshold=50).sum(), lambda z: cp.sum(cp.logistic(z))),
    "log-sum-exp": (
        lambda z: torch.cat([z, -z]).logsumexp(0),
        lambda z: cp.log_sum_exp(cp.hstack([z, -z])),
    ),
    "squared hinge": (lambda z: z.relu().square().sum(), lambda z: cp.sum_squares(cp.pos(z))),
    "hinge^1.5": (lambda z: (z.relu() ** 1.5).sum(), lambda z: cp.sum(cp.pos(z) ** 1.5)),
    "abs^1.5": (lambda z: (z.abs() ** 1.5).sum(), lambda z: cp.sum(cp.abs(z) ** 1.5)),
    "exponential": (lambda z: (z / 10).exp().sum(), lambda z: cp.sum(cp.exp(z / 10))),
}
#: A cost, given the library's norm, and rows that must not be positive.
PRIORS: dict[str, tuple[Callable, Callable | None]] = {
    "lasso": (lambda x, norm: norm(x, 1) / 10, None),
    "monotone": (lambda x, norm: norm(x, np.inf) / 10, lambda x: [x[:-1] - x[1:]]),
    "box": (lambda x, norm: 0, lambda x: [x - 30, -30 - x]),
    "budget": (lambda x, norm: norm(x, 2) / 10, lambda x: [x.sum() - 1]),
    "nonnegative": (lambda x, norm: x.sum() / 10, lambda x: [-x]),
}
#: Rows, variables and the size of the targets.
SHAPES = ((4, 6, 5), (30, 8, 1), (30, 8, 20))
#: A converged sample is wrong if it passes the reference's cost, or a row, by this share.
WRONG = 1e-6


def judge(
    loss: str, prior: str, shape: tuple[int, int, int], count: int, seed: int, **options: Any
) -> Counter[str]:
    (fit, peer_fit), (penalty, rows), (m, n, size) = LOSSES[loss], PRIORS[prior], shape
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(count, m, n)), size * rng.normal(size=(count, m))

    def cost(x: torch.Tensor, A: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
        return fit(A @ x - b) + penalty(x, torch.linalg.vector_norm)

    problem = ConvexProblem(
        cost,
        (lambda x: [row <= 0 for row in rows(x)]) if rows else None,
        variables={"x": (n,)},
        inputs={"A": (m, n), "b": (m,)},
    )
    data = torch.tensor(A), torch.tensor(b)
    solution = GPDCMLayer(problem, on_failure="ignore", **options).solve(*data)
    tally = Counter(problems=count, converged=int(solution.converged.sum()))

    y, matrix, targets = cp.Variable(n), cp.Parameter((m, n)), cp.Parameter(m)
    objective = cp.Minimize(peer_fit(matrix @ y - targets) + penalty(y, cp.norm))
    peer = cp.Problem(objective, [row <= 0 for row in rows(y)] if rows else [])
    for i in solution.converged.nonzero()[:, 0].tolist():
        matrix.value, targets.value, x = A[i], b[i], solution.v[i]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Any point of the peer's bounds the cost.
            try:
                peer.solve(cp.CLARABEL)
            except cp.SolverError:
                tally["unjudged"] += 1
                continue
        ours, theirs = (cost(v, data[0][i], data[1][i]) for v in (x, torch.tensor(y.value)))
        violation = max(row.max() for row in rows(x)) if rows else 0
        excess = max((ours - theirs) / (1 + theirs.abs()), violation / (1 + x.abs().max()))
        tally["wrong"] += bool(excess > WRONG)
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=40, help="of each loss, prior and shape")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--engine", choices=("compiled", "torch"), default="compiled")
    args = parser.parse_args()
    total: Counter[str] = Counter()
    for k, (loss, prior, shape) in enumerate(itertools.product(LOSSES, PRIORS, SHAPES)):
        tally = judge(loss, prior, shape, args.count, 1000 * args.seed + k, engine=args.engine)
        if tally["wrong"] or tally["converged"] < args.count:
            print(loss, prior, shape, dict(tally), flush=True)
        total.update(tally)
    print(dict(total))


if __name__ == "__main__":
    main()
