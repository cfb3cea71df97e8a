"""Learn B through a fixed count of the paper's own steps, unrolled, beside implicit gradients.

The problem is  min over v, max over w >= 0 of  |v - a|^2 + <w, exp(Bv) - b> - |w - c|^2.  A few
steps of Algorithm 1 do not reach its saddle point, so the two gradients differ. The unrolled one
is exact for the steps that were taken. The implicit one treats their end as the answer.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import lightning as L
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchgpd import GPDCMLayer, SaddleProblem

N = M = 5


def problem_with(B: Tensor) -> SaddleProblem:
    return SaddleProblem(
        lambda v, B, b: torch.exp(B @ v) - b,
        N,
        f=lambda v, a: (v - a).square().sum(),
        g=lambda w, c: (w - c).square().sum(),
        inputs={"a": (N,), "b": (M,), "c": (M,)},
        params={"B": nn.Parameter(B.clone())},
    )


def observe(B: Tensor, count: int) -> TensorDataset:
    """Draw saddle points, then the a and c that make them so."""
    v, w, b = torch.randn(count, N) / 2, torch.rand(count, M) + 0.2, torch.randn(count, M)
    a = v + (w * torch.exp(v @ B.T)) @ B / 2
    c = w - (torch.exp(v @ B.T) - b) / 2
    return TensorDataset(a, b, c, torch.cat([v, w], -1))


class Learner(L.LightningModule):
    def __init__(self, B: Tensor, options: dict[str, Any]) -> None:
        super().__init__()
        self.layer = GPDCMLayer(problem_with(B), **options)
        self.curve: list[Tensor] = []

    def forward(self, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        solution = self.layer.solve(a, b, c)
        return torch.cat([solution.v, solution.w], -1)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        self.curve.append(self.layer.problem.params["B"].detach().cpu().clone())
        return nn.functional.l1_loss(self(*batch[:3]), batch[3])

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), lr=0.03)
        epochs = self.trainer.max_epochs or 1
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--accelerator", default="cpu", help="as in Lightning: cpu, cuda or auto")
    parser.add_argument("--devices", type=int, default=1, help="more than one trains with DDP")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where results go")
    parser.add_argument("--steps", type=int, default=10, help="the fixed count")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    L.seed_everything(0)

    B = torch.randn(M, N) / N**0.5
    guess = B + 0.8 * torch.randn(M, N) / N**0.5
    train, test = observe(B, 64 if args.quick else 256), observe(B, 256)
    # With tol=0 no sample stops early, and one that has not converged is no failure here.
    fixed = {
        "method": "paper",
        "iterations": args.steps,
        "early_exit": False,
        "tol": 0,
        "on_failure": "ignore",
    }
    ways = {
        f"{args.steps} steps, unrolled": fixed | {"backward": "unroll"},
        f"{args.steps} steps, implicit": fixed,
        "solved, implicit": {},
    }

    figure, axes = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    lines = [f"B starts {(guess - B).norm() / B.norm():.0%} off"]
    for name, options in ways.items():
        model = Learner(guess, options)
        model(*test[:64][:3]).sum().backward()  # The first call records the functions.
        model.zero_grad()
        trainer = L.Trainer(
            max_epochs=2 if args.quick else 30,
            accelerator=args.accelerator,
            devices=args.devices,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        began = time.perf_counter()
        trainer.fit(model, DataLoader(train, 64, shuffle=True))
        seconds = (time.perf_counter() - began) / trainer.global_step
        model.freeze()
        errors = [(x - B).norm() / B.norm() for x in model.curve]
        miss = (model(*test.tensors[:3]) - test.tensors[3]).square().mean().sqrt()
        lines.append(
            f"{name}: B is {errors[-1]:.2%} off, the held-out RMS error is {miss:.1e}, "
            f"and a training step takes {1e3 * seconds:.0f} ms"
        )
        axes.semilogy(errors, label=name)
    if trainer.is_global_zero:
        print(*lines, sep="\n")
        axes.set(xlabel="training step", ylabel="relative error of B")
        axes.legend()
        figure.savefig(args.out / "learn_unrolled.png")


if __name__ == "__main__":
    main()
