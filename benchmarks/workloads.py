"""The benchmark problems, each written for torchgpd, for CVXPY and, if it is a QP, for qpth."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from lazy import cp
from torch import Tensor

from torchgpd import ConvexProblem, SaddleProblem
from torchgpd.prox import Blocks, Free, NonNegative, Simplex

Data = dict[str, Tensor]
#: CVXPY's variables, and its problem.
Conic = tuple[list[Any], Any]


@dataclass
class Workload:
    """`data` holds the tensors that get gradients. The last one differs from sample to sample."""

    problem: SaddleProblem
    data: Data
    #: Takes a CVXPY parameter for each tensor in `data`; gives the variables and the problem.
    conic: Callable[..., Conic]
    #: Takes `data`; gives qpth's Q, p, G, h, A, b.
    qp: Callable[..., tuple[Tensor, ...]] | None = None
    #: How many of the variables the loss reads; None for all.
    outputs: int | None = None


def tensors_of(**arrays: np.ndarray) -> Data:
    return {name: torch.tensor(x) for name, x in arrays.items()}


def paper(batch: int, scale: float = 1) -> Workload:
    """The paper's problem on uniform data, with A, B and C shared."""
    n, rng = round(10 * scale), np.random.default_rng(0)
    data = tensors_of(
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

    def conic(A: Any, B: Any, C: Any, a: Any, b: Any, c: Any) -> Conic:
        v, y = cp.Variable(n), cp.Variable(n)
        cost = cp.sum_squares(A @ v - a) + c @ y + cp.sum_squares(y) / 4
        return [v], cp.Problem(cp.Minimize(cost), [C.T @ y >= cp.exp(B @ v) - b])

    return Workload(problem, data, conic)


def projection(batch: int, scale: float = 1) -> Workload:
    """The projection of a point onto exp(Bv) <= b."""
    n, m, rng = round(30 * scale), round(60 * scale), np.random.default_rng(0)
    data = tensors_of(
        B=rng.normal(size=(m, n)) / n**0.5, b=1 + rng.random(m), x=2 * rng.normal(size=(batch, n))
    )
    problem = SaddleProblem(
        lambda v, B, b: torch.exp(B @ v) - b,
        n,
        f=lambda v, x: 0.5 * (v - x).square().sum(),
        inputs={"B": (m, n), "b": (m,), "x": (n,)},
    )

    def conic(B: Any, b: Any, x: Any) -> Conic:
        v = cp.Variable(n)
        return [v], cp.Problem(cp.Minimize(cp.sum_squares(v - x) / 2), [cp.exp(B @ v) <= b])

    return Workload(problem, data, conic)


def qcqp(batch: int, scale: float = 1) -> Workload:
    """A quadratic cost under 15 quadratic rows. The scale changes n alone."""
    n, m, rng = round(30 * scale), 15, np.random.default_rng(0)
    F, q = rng.normal(size=(m, n, n)) / n**0.5, rng.random(n)
    data = tensors_of(
        B=rng.normal(size=(m, n)), b=1 + rng.random(m), p=3 * rng.normal(size=(batch, n))
    )
    problem = SaddleProblem(
        lambda v, F, B, b: 0.5 * (F @ v).square().sum(-1) + B @ v - b,
        n,
        f=lambda v, q, p: 0.5 * (q * v) @ v + p @ v,
        inputs={"B": (m, n), "b": (m,), "p": (n,)},
        params=tensors_of(F=F, q=q),
    )

    def conic(B: Any, b: Any, p: Any) -> Conic:
        v = cp.Variable(n)
        rows = [cp.sum_squares(F[i] @ v) / 2 + B[i] @ v <= b[i] for i in range(m)]
        return [v], cp.Problem(cp.Minimize(q @ cp.square(v) / 2 + p @ v), rows)

    return Workload(problem, data, conic)


def dc3(batch: int, scale: float = 1) -> Workload:
    """The QP of Donti, Rolnick and Kolter (2021), on the last rows of their data."""
    n, m, rng = round(100 * scale), round(50 * scale), np.random.RandomState(17)
    q, p, A = rng.random(n), rng.random(n), rng.normal(size=(m, n))
    x, G = rng.uniform(-1, 1, size=(10_000, m)), rng.normal(size=(m, n))
    h = np.abs(G @ np.linalg.pinv(A)).sum(1)
    fixed = tensors_of(q=q, p=p, A=A, G=G, h=h)
    problem = SaddleProblem(
        lambda v, A, G, h, x: torch.cat([A @ v - x, G @ v - h]),
        n,
        f=lambda v, q, p: 0.5 * (q * v) @ v + p @ v,
        dual=Blocks((Free(), m), (NonNegative(), m)),
        inputs={"x": (m,)},
        params=fixed,
    )

    def conic(x: Any) -> Conic:
        v = cp.Variable(n)
        cost = cp.quad_form(v, np.diag(q)) / 2 + p @ v
        return [v], cp.Problem(cp.Minimize(cost), [A @ v == x, G @ v <= h])

    def qp(x: Tensor) -> tuple[Tensor, ...]:
        q, p, A, G, h = (t.to(x.dtype) for t in fixed.values())
        return q.diag(), p, G, h, A, x

    return Workload(problem, tensors_of(x=x[-batch:]), conic, qp)


def problem_of(
    variables: dict[str, tuple[int, ...]], data: Data, cost: Any, rows: Any, **parts: Any
) -> ConvexProblem:
    """A problem whose inputs are `data`, of which `shared` names those that have no batch."""
    shared = parts.pop("shared", ())
    inputs = {name: x.shape[name not in shared :] for name, x in data.items()}
    return ConvexProblem(cost, rows, variables=variables, inputs=inputs, **parts)


def control(batch: int, horizon: int) -> Workload:
    """Linear dynamics with 8 states and 3 bounded inputs. The states are variables too."""
    rng = np.random.default_rng(0)
    A, B = 0.99 * np.linalg.qr(rng.normal(size=(8, 8)))[0], rng.normal(size=(8, 3)) / 2
    data = tensors_of(x0=2 * rng.normal(size=(batch, 8)))
    problem = problem_of(
        {"x": (horizon + 1, 8), "u": (horizon, 3)},
        data,
        lambda x, u: x.square().sum() + 0.1 * u.square().sum(),
        lambda x, u, x0, A, B: [x[0] == x0, x[1:] == x[:-1] @ A.T + u @ B.T, u <= 0.3, u >= -0.3],
        params=tensors_of(A=A, B=B),
    )

    def conic(x0: Any) -> Conic:
        x, u = cp.Variable((horizon + 1, 8)), cp.Variable((horizon, 3))
        rows = [x[0] == x0, x[1:] == x[:-1] @ A.T + u @ B.T, 2 * u <= 0.6, 2 * u >= -0.6]
        return [x, u], cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), rows)

    return Workload(problem, data, conic)


def _market(batch: int, assets: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    F, D = rng.normal(size=(assets, 10)) / 10**0.5, 0.1 + rng.random(assets) / 2
    return F, D, rng.normal(size=(batch, assets)) / 10


def _simplex(v: Any) -> list[Any]:
    return [v >= 0, cp.sum(v) == 1]


def portfolio(batch: int, assets: int) -> Workload:
    """A long-only portfolio under a risk model of 10 factors."""
    F, D, mu = _market(batch, assets)
    data = tensors_of(mu=mu)
    problem = problem_of(
        {"v": (assets,)},
        data,
        lambda v, mu, F, D: (F.T @ v).square().sum() + D @ v.square() - mu @ v,
        None,
        sets={"v": Simplex()},
        params=tensors_of(F=F, D=D),
    )

    def conic(mu: Any) -> Conic:
        v = cp.Variable(assets)
        return [v], cp.Problem(
            cp.Minimize(cp.sum_squares(F.T @ v) + D @ cp.square(v) - mu @ v), _simplex(v)
        )

    return Workload(problem, data, conic)


def transport(batch: int, k: int) -> Workload:
    """A doubly stochastic matrix with a linear and a quadratic cost."""
    data = tensors_of(C=np.random.default_rng(0).random((batch, k, k)))
    problem = problem_of(
        {"P": (k, k)},
        data,
        lambda P, C: (C * P).sum() + P.square().sum() / 2,
        lambda P: [P.sum(0) == 1, P.sum(1) == 1],
        sets={"P": NonNegative()},
    )

    def conic(C: Any) -> Conic:
        P = cp.Variable((k, k))
        rows = [P >= 0, cp.sum(P, axis=0) == 1, cp.sum(P, axis=1) == 1]
        return [P], cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, P)) + cp.sum_squares(P) / 2), rows)

    return Workload(problem, data, conic)


def safety_filter(batch: int) -> Workload:
    """The nearest point of a polygon with four sides, which differs from sample to sample."""
    rng = np.random.default_rng(0)
    data = tensors_of(
        G=rng.normal(size=(batch, 4, 2)),
        h=rng.random((batch, 4)),
        r=2 * rng.normal(size=(batch, 2)),
    )
    problem = problem_of(
        {"v": (2,)}, data, lambda v, r: (v - r).square().sum(), lambda v, G, h: G @ v <= h
    )

    def conic(G: Any, h: Any, r: Any) -> Conic:
        v = cp.Variable(2)
        return [v], cp.Problem(cp.Minimize(cp.sum_squares(v - r)), [G @ v <= h])

    def qp(G: Tensor, h: Tensor, r: Tensor) -> tuple[Tensor, ...]:
        return 2 * torch.eye(2).to(r), -2 * r, G, h, r.new_empty(0), r.new_empty(0)

    return Workload(problem, data, conic, qp)


def deviations(batch: int, rows: int = 200) -> Workload:
    """A fit of 20 coefficients by least absolute deviations."""
    rng = np.random.default_rng(0)
    data = tensors_of(A=rng.normal(size=(rows, 20)), b=rng.normal(size=(batch, rows)))
    problem = problem_of(
        {"v": (20,)}, data, lambda v, A, b: (A @ v - b).abs().sum(), None, shared=["A"]
    )

    def conic(A: Any, b: Any) -> Conic:
        v = cp.Variable(20)
        return [v], cp.Problem(cp.Minimize(cp.norm1(A @ v - b)))

    return Workload(problem, data, conic)


def fee(batch: int, assets: int = 50) -> Workload:
    """The portfolio, with a fee on each trade."""
    F, D, mu = _market(batch, assets)
    data = tensors_of(held=np.random.default_rng(1).dirichlet(np.ones(assets), batch), mu=mu)
    problem = problem_of(
        {"v": (assets,)},
        data,
        lambda v, mu, held, F, D: (
            (F.T @ v).square().sum() + D @ v.square() - mu @ v + 0.02 * (v - held).abs().sum()
        ),
        None,
        sets={"v": Simplex()},
        params=tensors_of(F=F, D=D),
    )

    def conic(held: Any, mu: Any) -> Conic:
        v = cp.Variable(assets)
        cost = cp.sum_squares(F.T @ v) + D @ cp.square(v) - mu @ v + 0.02 * cp.norm1(v - held)
        return [v], cp.Problem(cp.Minimize(cost), _simplex(v))

    return Workload(problem, data, conic)


def relu(batch: int, width: int = 64) -> Workload:
    """The projection of 6 entries onto a level set of an input-convex network of two layers."""
    rng = np.random.default_rng(0)
    A, B, a = rng.normal(size=(width, 6)), rng.normal(size=(width, 6)), rng.normal(size=width)
    W, c = rng.random((width, width)) / width, rng.random(width) / width
    level, data = c @ W @ a.clip(0) + 0.2, tensors_of(x=2 * rng.normal(size=(batch, 6)))
    problem = problem_of(
        {"v": (6,)},
        data,
        lambda v, x: (v - x).square().sum(),
        lambda v, A, a, W, B, c: c @ (W @ (A @ v + a).relu() + B @ v).relu() <= level,
        params=tensors_of(A=A, a=a, W=W, B=B, c=c),
    )

    def conic(x: Any) -> Conic:
        v = cp.Variable(6)
        return [v], cp.Problem(
            cp.Minimize(cp.sum_squares(v - x)), [c @ cp.pos(W @ cp.pos(A @ v + a) + B @ v) <= level]
        )

    return Workload(problem, data, conic)


#: The dense workloads, which take a batch and a scale.
DENSE = {"paper": paper, "projection": projection, "qcqp": qcqp, "dc3": dc3}
#: Every workload at its sizes, by group. A name ends in the batch.
SUITE: dict[str, dict[str, Callable[[], Workload]]] = {
    "dense": {f"{name}, 128": partial(make, 128) for name, make in DENSE.items()},
    "kinks": {f"{make.__name__}, 64": partial(make, 64) for make in (deviations, fee, relu)},
    "structure": {
        f"{make.__name__} {size}, {batch}": partial(make, batch, size)  # type: ignore[operator]
        for make, sizes in (
            (control, {10: 32, 30: 32, 100: 8, 300: 8}),
            (portfolio, {100: 32, 500: 16, 3000: 16}),
            (transport, {10: 32, 40: 4, 100: 4}),
        )
        for size, batch in sizes.items()
    },
    "small": {f"filter, {batch}": partial(safety_filter, batch) for batch in (1, 64, 1024)},
}
