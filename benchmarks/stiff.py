"""Convex problems whose scales lie decades apart, each judged by an independent optimal value."""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from numpy.random import Generator
from scipy.optimize import linprog, minimize_scalar
from torch import Tensor

from torchgpd import ConvexProblem, GPDCMLayer, Status

#: A converged sample is wrong if its value is off by this share.
WRONG = 1e-5


class Family(NamedTuple):
    cost: Callable[..., Tensor]
    constraints: Callable[..., Any]
    variables: Mapping[str, tuple[int, ...]]
    #: One sample's inputs.
    draw: Callable[[], dict[str, np.ndarray]]
    #: The optimal value for them, or NaN if the reference fails.
    best: Callable[..., float]


def _solved(cost: Any, rows: list[Any]) -> float:
    problem = cp.Problem(cp.Minimize(cost), rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(cp.CLARABEL)
        except cp.SolverError:
            return np.nan
    return problem.solution.opt_val if problem.status == "optimal" else np.nan


def geometric(rng: Generator, stable: bool, steepness: float) -> Family:
    """In logarithms, with a linear cost and six posynomials of four terms."""

    def draw() -> dict[str, np.ndarray]:
        A = steepness * rng.normal(size=(6, 4, 5)) * (rng.random((6, 4, 5)) < 0.7)
        inside = rng.normal(size=5)
        b = -A @ inside - 1.5 - steepness * rng.exponential(size=(6, 4))
        return {"A": A, "b": b, "c": -np.einsum("ij,ijk->k", rng.random((6, 4)), A)}

    def rows(x: Tensor, A: Tensor, b: Tensor) -> Tensor:
        return ((A @ x + b).logsumexp(1) if stable else (A @ x + b).exp().sum(1).log()) <= 0

    def best(A: np.ndarray, b: np.ndarray, c: np.ndarray) -> float:
        x = cp.Variable(5)
        return _solved(c @ x, [cp.log_sum_exp(M @ x + y) <= 0 for M, y in zip(A, b)])

    return Family(lambda x, c: c @ x, rows, {"x": (5,)}, draw, best)


def epigraph(rng: Generator, stable: bool) -> Family:
    """The least sum of bounds on softplus functions, each of which is least at its own bound."""

    def rows(t: Tensor, x: Tensor, a: Tensor, k: Tensor) -> list[Tensor]:
        soft = torch.logaddexp(k * x, 0 * x) if stable else (1 + (k * x).exp()).log()
        return [t >= soft, x >= a]

    return Family(
        lambda t: t.sum(),
        rows,
        {"t": (2,), "x": (2,)},
        lambda: {"a": rng.normal(size=2), "k": 10 ** rng.uniform(-1, 0.7, 2)},
        lambda a, k: np.logaddexp(k * a, 0).sum(),
    )


def grid(rng: Generator, decades: float, flows: bool, n: int = 60) -> Family:
    """The cheapest dispatch on a power grid, whose lines' susceptances span the decades."""
    tail = np.r_[np.arange(1, n), rng.integers(n, size=n // 2)]
    tree = [rng.integers(max(0, k - 20), k) for k in range(1, n)]
    head = np.r_[tree, (tail[n - 1 :] + rng.integers(1, 20, n // 2)) % n]
    plants = rng.choice(n, n // 5, replace=False)
    E, G = np.eye(n)[:, tail] - np.eye(n)[:, head], np.eye(n)[:, plants]
    g, i, j = map(torch.tensor, (plants, tail, head))

    def draw() -> dict[str, np.ndarray]:
        b = 1e2 * 10 ** rng.uniform(0, decades, len(tail))
        load, top = rng.exponential(50, n) * (rng.random(n) < 0.5), rng.exponential(1, len(plants))
        top *= 1.6 * load.sum() / top.sum()
        angle = np.linalg.solve(((E * b) @ E.T)[1:, 1:], (G @ top / 1.6 - load)[1:])
        rate = np.maximum(1.1 * np.abs(b * (E[1:].T @ angle)) + 20, 400)
        price = rng.uniform(10, 40, len(plants))
        return {"b": b, "load": load, "top": top, "rate": rate, "price": price}

    def rows(  # type: ignore[no-untyped-def]
        p, angle, b, load, top, rate, flow=None
    ):
        law = b * (angle[i] - angle[j])
        flow, ties = (law, []) if flow is None else (flow, [flow == law])
        net = (-load).index_add(0, g, p).index_add(0, i, -flow).index_add(0, j, flow)
        return [p >= top / 3, p <= top, angle[0] == 0, net == 0, *ties, flow.abs() <= rate]

    def best(**d: np.ndarray) -> float:
        F = np.c_[np.zeros((len(tail), len(plants))), (E * d["b"]).T]
        bounds = [*zip(d["top"] / 3, d["top"]), (0, 0), *[(None, None)] * (n - 1)]
        cost, balance = np.r_[d["price"], np.zeros(n)], np.c_[G, -(E * d["b"]) @ E.T]
        found = linprog(cost, np.r_[F, -F], np.tile(d["rate"], 2), balance, d["load"], bounds)
        return found.fun if found.success else np.nan

    variables = {"p": (len(plants),), "angle": (n,)} | ({"flow": (len(tail),)} if flows else {})
    return Family(lambda p, price: price @ p, rows, variables, draw, best)


def plant(rng: Generator, decades: float, n: int) -> Family:
    """The H-infinity gain, by the bounded real lemma, of a plant whose poles span the decades."""

    def draw() -> dict[str, np.ndarray]:
        poles = 10 ** (decades * np.r_[0, rng.random(n - 2), rng.uniform(0.5, 1)])
        return {"A": np.triu(rng.normal(size=(n, n)), 1) - np.diag(poles)}

    def rows(P: Tensor, gain: Tensor, A: Tensor) -> list[Tensor]:
        one = torch.eye(n, dtype=A.dtype)
        M = [[A.T @ P + P @ A, P, one], [P, -gain * one, 0 * one], [one, 0 * one, -gain * one]]
        whole = torch.cat([torch.cat(row, 1) for row in M])
        return [torch.linalg.eigvalsh(P) >= 0, torch.linalg.eigvalsh(whole) <= 0]

    def best(A: np.ndarray) -> float:
        def loss(frequency: float) -> float:
            return -1 / np.linalg.svd(1j * frequency * np.eye(n) - A, compute_uv=False)[-1]

        return -min(loss(0), minimize_scalar(loss, bounds=(0, 10), method="bounded").fun)

    return Family(lambda gain: gain, rows, {"P": (n, n), "gain": ()}, draw, best)


def transport(rng: Generator, weight: float, k: int) -> Family:
    """With an entropy of that weight, beside costs of up to 1."""

    def draw() -> dict[str, np.ndarray]:
        a, b = (rng.multinomial(1024 - k, np.ones(k) / k, 2) + 1) / 1024
        return {"C": rng.random((k, k)), "a": a, "b": b}

    def best(C: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
        P = cp.Variable((k, k))
        cost = cp.sum(cp.multiply(C, P) - weight * cp.entr(P))
        return _solved(cost, [cp.sum(P, 1) == a, cp.sum(P, 0) == b])

    return Family(
        lambda P, C: (P * C + weight * torch.xlogy(P, P)).sum(),
        lambda P, a, b: [P >= 0, P.sum(1) == a, P.sum(0) == b],
        {"P": (k, k)},
        draw,
        best,
    )


def schedule(rng: Generator, origin: float) -> Family:
    """Three jobs 300 seconds apart, far from time zero. Lateness costs 1, and earliness 0.3."""

    def best(due: np.ndarray) -> float:
        t, due = cp.Variable(3), due - origin
        cost = cp.sum(cp.pos(t - due) + 0.3 * cp.pos(due - t))
        return _solved(cost, [t[0] >= -3000, t[1:] >= t[:-1] + 300])

    return Family(
        lambda t, due: (t - due).relu().sum() + 0.3 * (due - t).relu().sum(),
        lambda t: [t[0] >= origin - 3000, t[1:] >= t[:-1] + 300],
        {"t": (3,)},
        lambda: {"due": origin + 600 * np.sort(rng.normal(size=3))},
        best,
    )


CHOICES: dict[Callable[..., Family], list[dict[str, Any]]] = {
    geometric: [{"stable": x, "steepness": k} for x in (False, True) for k in (1, 5)],
    epigraph: [{"stable": x} for x in (False, True)],
    grid: [{"decades": k, "flows": x} for k in (3, 6) for x in (False, True)],
    plant: [{"decades": k, "n": n} for k in (2, 4) for n in (2, 4)],
    transport: [{"weight": x, "k": k} for x in (1e-1, 1e-2, 1e-3) for k in (3, 10)],
    schedule: [{"origin": x} for x in (1e6, 1e9)],
}
FAMILIES = {
    " ".join([make.__name__, *map(str, options.values())]): partial(make, **options)
    for make, choices in CHOICES.items()
    for options in choices
}


def judge(name: str, count: int, seed: int, **options: Any) -> Counter[str]:
    family = FAMILIES[name](np.random.default_rng(seed))
    samples = [family.draw() for _ in range(count)]
    data = {key: torch.tensor(np.stack([x[key] for x in samples])) for key in samples[0]}
    inputs = {key: x.shape[1:] for key, x in data.items()}
    problem = ConvexProblem(*family[:2], variables=family.variables, inputs=inputs)
    solution = GPDCMLayer(problem, on_failure="ignore", **options).solve(**data)  # type: ignore[arg-type]
    assert solution.value is not None
    tally = Counter(problems=count, converged=int(solution.converged.sum()))
    tally["diverging"] = int((solution.status == Status.DIVERGING).sum())
    for i in solution.converged.nonzero()[:, 0].tolist():
        best = family.best(**samples[i])
        tally["unjudged"] += bool(np.isnan(best))
        tally["wrong"] += bool(abs(solution.value[i].item() - best) > WRONG * (1 + abs(best)))
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="of each family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--engine", choices=("compiled", "torch"), default="compiled")
    args = parser.parse_args()
    total: Counter[str] = Counter()
    for k, name in enumerate(FAMILIES):
        total.update(tally := judge(name, args.count, 1000 * args.seed + k, engine=args.engine))
        print(name, dict(+tally), flush=True)
    print(dict(total))


if __name__ == "__main__":
    main()
