"""Large problems at default options, and the peak memory of large batches under a limit."""

import time
from collections.abc import Sequence
from functools import partial

import torch
from resident import peak_during
from torch import Tensor
from workloads import control, dc3, paper, safety_filter

from torchgpd import ConvexProblem, GPDCMLayer

Case = tuple[ConvexProblem, list[Tensor]]
LIMIT = 1e8


def correlation(side: int) -> Case:
    problem = ConvexProblem(
        lambda X, S: (X - S).square().sum(),
        lambda X: [torch.linalg.eigvalsh(X) >= 0, X.diagonal() == 1],
        variables={"X": (side, side)},
        inputs={"S": (side, side)},
    )
    S = 2 * torch.rand(side, side) - 1
    return problem, [((S + S.T) / 2).fill_diagonal_(1)]


def dense_qp(n: int) -> Case:
    F, G, h = torch.randn(n, n) / n**0.5, torch.randn(n // 2, n), torch.rand(n // 2)
    Q = F @ F.T + 0.1 * torch.eye(n)
    problem = ConvexProblem(
        lambda v, p: 0.5 * v @ Q @ v + p @ v,
        lambda v: G @ v <= h,
        variables={"v": (n,)},
        inputs={"p": (n,)},
    )
    return problem, [torch.randn(n)]


def loop(n: int) -> Case:
    problem = ConvexProblem(
        lambda v, x: sum(((v[i] - x[i]) ** 2 for i in range(n)), torch.zeros(())),
        lambda v: [v[i + 1] - v[i] <= 0.1 for i in range(n - 1)],
        variables={"v": (n,)},
        inputs={"x": (n,)},
    )
    return problem, [torch.randn(4, n)]


def seconds(layer: GPDCMLayer, data: Sequence[Tensor]) -> float:
    start = time.perf_counter()
    torch.autograd.grad(layer.solve(*data).v.square().sum(), data)
    return time.perf_counter() - start


def main() -> None:
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    cases = {
        "Warm-up": partial(loop, 3),
        **{f"Nearest correlation matrix, side {k}": partial(correlation, k) for k in (36, 50, 100)},
        **{f"Dense QP, {n:,} variables": partial(dense_qp, n) for n in (1000, 2000)},
        "Python loops of 1,000 costs and 1,000 constraints": partial(loop, 1000),
    }
    print("| Problem | First call, s | Next, s |\n|---|--:|--:|")
    for name, make in cases.items():
        problem, data = make()
        layer, data = GPDCMLayer(problem, on_failure="raise"), [x.requires_grad_() for x in data]
        print(f"| {name} | {seconds(layer, data):.1f} | {seconds(layer, data):.2f} |", flush=True)

    print(f"\nPeak MB with memory_limit={LIMIT:.0e}, inputs' gradients and results included:")
    batches = {
        "paper, 40,000": paper(40_000),
        "dc3, 2,000": dc3(2000),
        "control 30, 1,000": control(1000, 30),
        "filter, 200,000": safety_filter(200_000),
    }
    for name, workload in batches.items():
        layer = GPDCMLayer(workload.problem, memory_limit=LIMIT)
        call = partial(seconds, layer, [x.requires_grad_() for x in workload.data.values()])
        call()
        print(f"{name}: {peak_during(call):.0f}", flush=True)


if __name__ == "__main__":
    main()
