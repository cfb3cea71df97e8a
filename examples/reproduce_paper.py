"""Repeat both experiments of Wang and Gong (2025) on 100 instances, from v = 2 and w = 1.

The instances are drawn around known solutions, as the authors' published ones were; --data reads
theirs instead. The error is the paper's: (|v - v*| + |w - w*|) / 2.
"""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor

from torchgpd import GPDCMLayer, SaddleProblem

N = 10
PROBLEM = SaddleProblem(
    lambda v, B, b: torch.exp(B @ v) - b,
    N,
    f=lambda v, A, a: (A @ v - a).square().sum(),
    g=lambda w, C, c: (C @ w - c).square().sum(),
    inputs={name: (N, N) if name.isupper() else (N,) for name in "AaBbCc"},
)


def plant(count: int) -> dict[str, Tensor]:
    generator = torch.Generator().manual_seed(0)
    A, B, C = torch.randn(3, count, N, N, generator=generator, dtype=torch.float64)
    b, v, w = torch.randn(3, count, N, 1, generator=generator, dtype=torch.float64)
    w = w.abs() + 0.2
    a = A @ v + torch.linalg.solve(A.mT, B.mT @ (w * torch.exp(B @ v))) / 2
    c = C @ w - torch.linalg.solve(C.mT, torch.exp(B @ v) - b) / 2
    return {name: x.squeeze(-1) for name, x in zip("AaBbCcvw", (A, a, B, b, C, c, v, w))}


def errors(data: dict[str, Tensor], steps: int, **options: Any) -> Tensor:
    """The error of each instance after each step, as (steps, instances)."""
    layer = GPDCMLayer(PROBLEM, steps, tol=1e-11, on_failure="ignore", **options)
    start = torch.full_like(data["v"], 2), torch.ones_like(data["w"])
    history = layer.solve(*(data[name] for name in "AaBbCc"), start=start, history=True).history
    assert history is not None
    error = ((history.v - data["v"]).norm(dim=-1) + (history.w - data["w"]).norm(dim=-1)) / 2
    return torch.cat([error, error[-1].expand(steps - len(error), -1)]).cpu()


def steps_to(error: Tensor, level: float) -> float:
    """The mean steps to reach `level`. An instance that never does counts with all its steps."""
    return float((error.cummin(0).values > level).sum(0).double().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--accelerator", default="cpu", choices=["cpu", "cuda", "gpu", "auto"])
    parser.add_argument("--devices", type=int, default=1, help="nothing is trained, so one is used")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where results go")
    parser.add_argument("--data", type=Path, help="an .npz file with A, a, B, b, C, c, v and w")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    cuda = torch.cuda.is_available() if args.accelerator == "auto" else args.accelerator != "cpu"

    count, steps = (10, 30) if args.quick else (100, 2000)
    data = plant(count) if args.data is None else dict(np.load(args.data))
    data = {
        name: torch.as_tensor(x[:count], device="cuda" if cuda else "cpu")
        for name, x in data.items()
    }
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")

    alphas = [0.0, 0.25, 0.5, 0.75, 1.0]
    runs = [errors(data, steps, method="paper", alpha=alpha) for alpha in alphas]
    claims = {}
    for level in (1e-2, 1e-4, 1e-6):
        means = [steps_to(run, level) for run in runs]
        claims[f"alpha = 0.5 reaches {level:.0e} soonest"] = means[2] < min(means[:2] + means[3:])
        left.plot(alphas, means, "o-", label=f"error {level:.0e}")
        print(f"mean steps to {level:.0e} at alpha = {alphas}: {[round(x) for x in means]}")
    left.set(xlabel="alpha", ylabel=f"mean steps (capped at {steps})", title="Algorithm 1")
    left.legend()

    curves = {
        "Arrow-Hurwicz": errors(data, steps, method="arrow_hurwicz"),
        "PDHGM": errors(data, steps, method="pdhgm"),
        "Algorithm 1": runs[2],
        "torchgpd's default": errors(data, steps),
    }
    solved = {name: int((error[-1] < 1e-6).sum()) for name, error in curves.items()}
    for name, error in curves.items():
        low, median, high = error.quantile(torch.tensor([0.25, 0.5, 0.75]).double(), 1)
        right.loglog(range(1, steps + 1), median, label=name)
        right.fill_between(range(1, steps + 1), low, high, alpha=0.15)
        print(f"{name}: median error {median[-1]:.1e}, {solved[name]} of {count} within 1e-6")
    right.set(xlabel="step", ylabel="error (median and quartiles)", title="All methods")
    right.legend(loc="lower right", bbox_to_anchor=(0.85, 0.1))
    figure.savefig(args.out / "reproduce_paper.png")

    claims |= {
        "Algorithm 1 beats both baselines": solved["Algorithm 1"]
        > max(solved["Arrow-Hurwicz"], solved["PDHGM"]),
        "all three converge": min(solved.values()) == count,
    }
    for claim, held in claims.items():
        print(f"claim: {claim}: {'held' if held else f'not seen in {steps} steps'}")


if __name__ == "__main__":
    main()
