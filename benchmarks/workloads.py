"""The benchmark problems, each written for torchgpd, for CVXPY and, if it is a QP, for qpth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from torchgpd import SaddleProblem
from torchgpd.prox import Blocks, Free, NonNegative

Data = dict[str, Tensor]


@dataclass
class Workload:
    """`data` holds the tensors that get gradients. The last one differs from sample to sample."""

    problem: SaddleProblem
    data: Data
    #: Takes a CVXPY parameter for each tensor in `data`; gives the variable and the problem.
    conic: Callable[..., tuple[cp.Variable, cp.Problem]]
    #: Takes `data`; gives qpth's Q, p, G, h, A, b.
    qp: Callable[..., tuple[Tensor, ...]] | None = None


def _tensors(**arrays: np.ndarray) -> Data:
    return {name: torch.tensor(x) for name, x in arrays.items()}


def paper(batch: int, scale: float = 1) -> Workload:
    """The paper's problem on uniform data, with A, B and C shared."""
    n, rng = round(10 * scale), np.random.default_rng(0)
    data = _tensors(
        **{name: rng.random((n, n)) for name in "ABC"},
        **{name: rng.random((batch, n)) for name in "abc"},
    )
    problem = SaddleProblem(
        lambda v, B, b: torch.exp(B @ v) - b,
        n,
        f=lambda v, A, a: (A @ v - a).square().sum(),
        g=lambda w, C, c: (C @ w - c).square().sum(),
        inputs={name: (n, n) if name.isupper() else (n,) for name in data},
    )

    def conic(A: Any, B: Any, C: Any, a: Any, b: Any, c: Any) -> tuple[cp.Variable, cp.Problem]:
        v, y = cp.Variable(n), cp.Variable(n)
        cost = cp.sum_squares(A @ v - a) + c @ y + cp.sum_squares(y) / 4
        return v, cp.Problem(cp.Minimize(cost), [C.T @ y >= cp.exp(B @ v) - b])

    return Workload(problem, data, conic)


def projection(batch: int, scale: float = 1) -> Workload:
    """The projection of a point onto exp(Bv) <= b."""
    n, m, rng = round(30 * scale), round(60 * scale), np.random.default_rng(0)
    data = _tensors(
        B=rng.normal(size=(m, n)) / n**0.5, b=1 + rng.random(m), x=2 * rng.normal(size=(batch, n))
    )
    problem = SaddleProblem(
        lambda v, B, b: torch.exp(B @ v) - b,
        n,
        f=lambda v, x: 0.5 * (v - x).square().sum(),
        inputs={"B": (m, n), "b": (m,), "x": (n,)},
    )

    def conic(B: Any, b: Any, x: Any) -> tuple[cp.Variable, cp.Problem]:
        v = cp.Variable(n)
        return v, cp.Problem(cp.Minimize(cp.sum_squares(v - x) / 2), [cp.exp(B @ v) <= b])

    return Workload(problem, data, conic)


def qcqp(batch: int, scale: float = 1) -> Workload:
    """A quadratic cost under 15 quadratic rows. The scale changes n alone."""
    n, m, rng = round(30 * scale), 15, np.random.default_rng(0)
    F, q = rng.normal(size=(m, n, n)) / n**0.5, rng.random(n)
    data = _tensors(
        B=rng.normal(size=(m, n)), b=1 + rng.random(m), p=3 * rng.normal(size=(batch, n))
    )
    problem = SaddleProblem(
        lambda v, F, B, b: 0.5 * (F @ v).square().sum(-1) + B @ v - b,
        n,
        f=lambda v, q, p: 0.5 * (q * v) @ v + p @ v,
        inputs={"B": (m, n), "b": (m,), "p": (n,)},
        params=_tensors(F=F, q=q),
    )

    def conic(B: Any, b: Any, p: Any) -> tuple[cp.Variable, cp.Problem]:
        v = cp.Variable(n)
        rows = [cp.sum_squares(F[i] @ v) / 2 + B[i] @ v <= b[i] for i in range(m)]
        return v, cp.Problem(cp.Minimize(q @ cp.square(v) / 2 + p @ v), rows)

    return Workload(problem, data, conic)


def dc3(batch: int, scale: float = 1) -> Workload:
    """The QP of Donti, Rolnick and Kolter (2021), on the last rows of their data."""
    n, m, rng = round(100 * scale), round(50 * scale), np.random.RandomState(17)
    q, p, A = rng.random(n), rng.random(n), rng.normal(size=(m, n))
    x, G = rng.uniform(-1, 1, size=(10_000, m)), rng.normal(size=(m, n))
    h = np.abs(G @ np.linalg.pinv(A)).sum(1)
    fixed = _tensors(q=q, p=p, A=A, G=G, h=h)
    problem = SaddleProblem(
        lambda v, A, G, h, x: torch.cat([A @ v - x, G @ v - h]),
        n,
        f=lambda v, q, p: 0.5 * (q * v) @ v + p @ v,
        dual=Blocks((Free(), m), (NonNegative(), m)),
        inputs={"x": (m,)},
        params=fixed,
    )

    def conic(x: Any) -> tuple[cp.Variable, cp.Problem]:
        v = cp.Variable(n)
        cost = cp.quad_form(v, np.diag(q)) / 2 + p @ v
        return v, cp.Problem(cp.Minimize(cost), [A @ v == x, G @ v <= h])

    def qp(x: Tensor) -> tuple[Tensor, ...]:
        q, p, A, G, h = (t.to(x.dtype) for t in fixed.values())
        return q.diag(), p, G, h, A, x

    return Workload(problem, _tensors(x=x[-batch:]), conic, qp)


WORKLOADS = {"paper": paper, "projection": projection, "qcqp": qcqp, "dc3": dc3}
