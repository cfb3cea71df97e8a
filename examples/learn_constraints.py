"""Learn an unknown convex feasible set from observed decisions.

Each decision is the feasible point nearest to a wish x. An input-convex network plays phi.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import lightning as L
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.utils.data import DataLoader, TensorDataset

from torchgpd import GPDCMLayer, SaddleProblem


def true_rows(v: Tensor) -> Tensor:
    """An ellipse, cut by a line and by an exponential."""
    x, y = v.unbind(-1)
    return torch.stack(
        [(x / 1.8) ** 2 + (y / 1.2) ** 2 - 1, x + y - 1.3, torch.exp(-x) - y - 2.4], -1
    )


class ConvexNetwork(nn.Module):
    """Rows that are convex in v (Amos, Xu and Kolter, 2017).

    Several rows can meet in corners. All are negative at 0, so the set is never empty.
    """

    def __init__(self, width: int = 32, rows: int = 6) -> None:
        super().__init__()
        self.first, self.skip = nn.Linear(2, width), nn.Linear(2, width)
        self.log_hidden = nn.Parameter(torch.randn(width, width) - 4)
        self.log_out = nn.Parameter(2 * torch.randn(width, rows) - 3)

    def height(self, v: Tensor) -> Tensor:
        hidden = softplus(4 * self.first(v)) @ self.log_hidden.exp()
        return softplus(hidden + 4 * self.skip(v) - 4) @ self.log_out.exp()

    def forward(self, v: Tensor) -> Tensor:
        return self.height(v) - self.height(torch.zeros_like(v)) - 1


def projection(phi: Callable[[Tensor], Tensor]) -> GPDCMLayer:
    def f(v: Tensor, x: Tensor) -> Tensor:
        return 0.5 * (v - x).square().sum()

    return GPDCMLayer(SaddleProblem(phi, 2, f=f, inputs={"x": (2,)}))


class Imitator(L.LightningModule):
    def __init__(self, net: nn.Module, rate: float) -> None:
        super().__init__()
        self.net, self.rate = net, rate

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.mse_loss(self.net(batch[0]), batch[1])

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.rate)
        epochs = self.trainer.max_epochs or 1
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--accelerator", default="cpu", help="as in Lightning: cpu, cuda or auto")
    parser.add_argument("--devices", type=int, default=1, help="more than one trains with DDP")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where results go")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    L.seed_everything(0)

    x, test_x = 2 * torch.randn(128, 2), 2 * torch.randn(2000, 2)
    v, test_v = projection(true_rows)(x), projection(true_rows)(test_x)
    phi = ConvexNetwork()
    mlp = nn.Sequential(
        nn.Linear(2, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 2)
    )
    runs = {"layer": (projection(phi), 0.06, 600), "MLP": (mlp, 0.01, 3000)}

    for name, (net, rate, epochs) in runs.items():
        trainer = L.Trainer(
            max_epochs=epochs // 60 if args.quick else epochs,
            accelerator=args.accelerator,
            devices=args.devices,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=net is not mlp,
        )
        trainer.fit(Imitator(net, rate), DataLoader(TensorDataset(x, v), 64, shuffle=True))
        if trainer.is_global_zero:
            error = (net.requires_grad_(False)(test_x) - test_v).square().sum(-1).mean().sqrt()
            print(f"held-out RMS error, {name}: {error:.4f}")
    if not trainer.is_global_zero:
        return

    grid = torch.stack(torch.meshgrid(*[torch.linspace(-3, 3, 400)] * 2, indexing="xy"), -1)
    figure, axes = plt.subplots(figsize=(6, 4.6), layout="constrained")
    axes.contourf(*grid.unbind(-1), true_rows(grid).amax(-1), [-99, 0], colors="lightblue")
    axes.contour(*grid.unbind(-1), phi(grid).amax(-1), [0], colors="crimson")
    axes.plot(*torch.stack([x, v]).unbind(-1), color="silver", linewidth=0.5)
    axes.plot(*v.T, "k.", markersize=3)
    title = "True set (blue), learnt boundary (red), observed decisions (dots)"
    axes.set(xlim=(-3, 3), ylim=(-2.2, 2.2), aspect="equal", title=title)
    figure.savefig(args.out / "learn_constraints.png")


if __name__ == "__main__":
    main()
