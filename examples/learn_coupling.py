"""Recover the matrix B of the paper's problem from observed saddle points.

The problem is  min over v, max over w >= 0 of  |Av - a|^2 + <w, exp(Bv) - b> - |Cw - c|^2.
"""

import argparse
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchgpd import GPDCMLayer, SaddleProblem
from torchgpd.lightning import SolverMonitor

N = M = 10


def phi(v: Tensor, B: Tensor, b: Tensor) -> Tensor:
    return torch.exp(B @ v) - b


def f(v: Tensor, A: Tensor, a: Tensor) -> Tensor:
    return (A @ v - a).square().sum()


def g(w: Tensor, C: Tensor, c: Tensor) -> Tensor:
    return (C @ w - c).square().sum()


def observe(A: Tensor, B: Tensor, C: Tensor, count: int) -> TensorDataset:
    """Draw saddle points, then the a and c that make them so.

    A row of B acts only where its multiplier is positive, so here all multipliers are.
    """
    v, w, b = torch.randn(count, N), torch.randn(count, M).abs() + 0.2, torch.randn(count, M)
    a = v @ A.T + (w * torch.exp(v @ B.T)) @ B @ A.inverse() / 2
    c = w @ C.T - (torch.exp(v @ B.T) - b) @ C.inverse() / 2
    return TensorDataset(a, b, c, torch.cat([v, w], -1))


class Coupling(L.LightningModule):
    def __init__(self, A: Tensor, B: Tensor, C: Tensor) -> None:
        super().__init__()
        inputs = {"a": (N,), "b": (M,), "c": (M,)}
        params = {"A": A, "B": nn.Parameter(B.clone()), "C": C}
        self.layer = GPDCMLayer(SaddleProblem(phi, N, f=f, g=g, inputs=inputs, params=params))
        self.curve: list[Tensor] = []

    def forward(self, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        solution = self.layer.solve(a, b, c)
        return torch.cat([solution.v, solution.w], -1)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        self.curve.append(self.layer.problem.params["B"].detach().cpu().clone())
        # Under a squared loss, the few samples with a large exponential would drown the rest.
        return nn.functional.l1_loss(self(*batch[:3]), batch[3])

    def validation_step(self, batch: list[Tensor]) -> None:
        loss = nn.functional.l1_loss(self(*batch[:3]), batch[3])
        self.log("val_loss", loss, prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), lr=0.02)
        epochs = self.trainer.max_epochs or 1
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)]


def plot(B: Tensor, guess: Tensor, found: Tensor, curve: list[Tensor], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    left.semilogy([(x - B).norm() / B.norm() for x in curve])
    left.set(xlabel="training step", ylabel="relative error of B")
    right.plot(B.flatten(), guess.flatten(), "x", color="silver", label="start")
    right.plot(B.flatten(), found.flatten(), ".", label="learnt")
    right.set(xlabel="true entry of B", ylabel="estimate")
    right.legend()
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--accelerator", default="cpu", help="as in Lightning: cpu, cuda or auto")
    parser.add_argument("--devices", type=int, default=1, help="more than one trains with DDP")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where results go")
    parser.add_argument("--no-plot", action="store_true", help="run without Matplotlib")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    L.seed_everything(0)

    A, C = (torch.eye(N) + 0.3 * torch.randn(N, N) / N**0.5 for _ in range(2))
    B = torch.randn(M, N) / N**0.5
    guess = B + 0.8 * torch.randn(M, N) / N**0.5
    train, validation, test = (observe(A, B, C, count) for count in (512, 128, 256))

    model = Coupling(A, guess, C)
    best = ModelCheckpoint(args.out, "learn_coupling", "val_loss", enable_version_counter=False)
    trainer = L.Trainer(
        max_epochs=4 if args.quick else 40,
        accelerator=args.accelerator,
        devices=args.devices,
        callbacks=[best, SolverMonitor(prog_bar=True)],
        logger=False,
    )
    trainer.fit(model, DataLoader(train, 64, shuffle=True), DataLoader(validation, 128))
    if not trainer.is_global_zero:
        return

    learnt = Coupling.load_from_checkpoint(best.best_model_path, "cpu", A=A, B=guess, C=C)
    learnt.freeze()
    found = learnt.layer.problem.params["B"]
    before, after = ((x - B).norm() / B.norm() for x in (guess, found))
    print(f"relative error of B: {after:.4%} (the start was {before:.1%} off)")

    def design(data: TensorDataset) -> Tensor:
        return nn.functional.pad(torch.cat(data.tensors[:3], -1), (0, 1), value=1.0)

    linear = design(test) @ torch.linalg.lstsq(design(train), train.tensors[3]).solution
    for name, points in (("layer", learnt(*test.tensors[:3])), ("linear regression", linear)):
        print(
            f"held-out RMS error, {name}: {(points - test.tensors[3]).square().mean().sqrt():.2e}"
        )

    if not args.no_plot:
        plot(B, guess, found, model.curve, args.out / "learn_coupling.png")
    print(f"the results are in {args.out}")


if __name__ == "__main__":
    main()
