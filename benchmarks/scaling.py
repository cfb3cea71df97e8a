"""How memory and time grow with training steps, iterations, the batch and the problem's size."""

import statistics
import timeit
from collections.abc import Callable
from typing import Any

import torch
from resident import in_use, peak_during
from skimage import data, transform
from torch import Tensor
from workloads import control, deviations, portfolio, projection

from torchgpd import GPDCMLayer, SaddleProblem
from torchgpd.prox import Box


def stepper(layer: GPDCMLayer, inputs: list[Tensor]) -> Callable[[], object]:
    inputs = [x.requires_grad_() for x in inputs]
    return lambda: torch.autograd.grad(layer.solve(*inputs).v.square().sum(), inputs)


def projector(batch: int, **options: Any) -> Callable[[], object]:
    workload = projection(batch)
    step = stepper(GPDCMLayer(workload.problem, **options), list(workload.data.values()))
    step()
    return step


def seconds(function: Callable[[], object], repeat: int = 5) -> float:
    return statistics.median(timeit.repeat(function, number=1, repeat=repeat))


def training() -> None:
    workload = projection(128)
    layer, (B, b, x) = GPDCMLayer(workload.problem), workload.data.values()
    optimizer = torch.optim.Adam([B.requires_grad_()], 1e-3)
    for step in range(1, 501):
        optimizer.zero_grad()
        layer(B, b, 2 * torch.randn_like(x)).square().sum().backward()
        optimizer.step()
        if step in (10, 100, 300, 500):
            print(f"training step {step}: {in_use():.0f} MB in use")


def changing_number(steps: int = 10_000) -> None:
    """A Python number is part of the graph, so each step builds a new one."""
    level = 1.0
    problem = SaddleProblem(
        lambda v: v - level, 2, f=lambda v, x: (v - x).square().sum(), inputs={"x": (2,)}
    )
    step = stepper(GPDCMLayer(problem), [torch.randn(4, 2).double()])
    for k in range(1, steps + 1):
        level += 1 / steps
        step()
        if k in (100, 1000, steps // 2, steps):
            print(f"step {k} with a changing number: {in_use():.0f} MB in use", flush=True)


def denoising(side: int) -> None:
    clean = torch.tensor(transform.resize(data.camera(), (side, side))).flatten()
    noisy = clean + 0.1 * torch.randn_like(clean)
    problem = SaddleProblem(
        lambda v: torch.cat([v.view(side, side).diff(dim=axis).flatten() for axis in (0, 1)]),
        side**2,
        f=lambda v, y: 0.5 * (v - y).square().sum(),
        dual=Box(-0.1, 0.1),
        inputs={"y": (side**2,)},
    )
    short = GPDCMLayer(problem, 200, method="matrix_free", tol=0, on_failure="ignore")
    per_step = seconds(lambda: short(noisy), 3) / 200
    before = in_use()
    layer = GPDCMLayer(problem, 1000, method="matrix_free", on_failure="ignore")
    peak = peak_during(stepper(layer, [noisy]))
    print(
        f"total variation {side} x {side}: {1e3 * per_step:.2f} ms per step, "
        f"{1e9 * per_step / side**2:.0f} ns per pixel; 1,000 steps and backward peak at "
        f"{peak:.0f} MB, {before + peak:.0f} MB with the whole process"
    )


def tall_problems() -> None:
    A, b = torch.randn(10_000, 20).double(), torch.randn(1, 10_000).double()
    problem = deviations(1, len(A)).problem
    (step := stepper(GPDCMLayer(problem), [A, b]))()
    peak = peak_during(step)
    print(f"least absolute deviations, 10,000 rows: peak {peak:.0f} MB")
    G, x = torch.randn(8, 7).double().repeat(2000, 1), 5 * torch.randn(7).double()
    inputs = {"G": G.shape, "x": x.shape}
    problem = SaddleProblem(
        lambda v, G: G @ v - 1, 7, f=lambda v, x: (v - x).square().sum(), inputs=inputs
    )
    (step := stepper(GPDCMLayer(problem), [G, x]))()
    peak = peak_during(step)
    print(f"7 variables and 2,000 copies of 8 rows: peak {peak:.0f} MB")


def tenfold() -> None:
    for make, size in ((control, 30), (portfolio, 300)):
        for workload in (make(8, size), make(8, 10 * size)):
            step = stepper(GPDCMLayer(workload.problem), [*workload.data.values()])
            step()
            print(
                f"{make.__name__}, {workload.problem.n} variables: "
                f"peak {peak_during(step):.0f} MB, {1e3 * seconds(step):.0f} ms"
            )


def main() -> None:
    torch.manual_seed(0)
    tall_problems()
    tenfold()
    training()
    for backward, counts in (("implicit", (10, 100, 1000)), ("unroll", (10, 100))):
        for count in counts:
            step = projector(128, iterations=count, tol=0, backward=backward)
            print(f"{backward}, {count} iterations: peak {peak_during(step):.0f} MB")
    for batch in (128, 256, 640, 1280):
        step = projector(batch)
        print(f"batch {batch}: peak {peak_during(step):.0f} MB, {1e3 * seconds(step):.0f} ms")
    for side in (128, 256, 512):
        denoising(side)
    changing_number()


if __name__ == "__main__":
    main()
