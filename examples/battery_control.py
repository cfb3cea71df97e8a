"""A network proposes a day's charging plan, and the layer makes it safe.

The plan is a current for each hour. The current and the charge are bounded, the day ends no emptier
than it began, and heat, which grows exponentially with the current, stays under a limit.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import lightning as L
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchgpd import GPDCMLayer, SaddleProblem
from torchgpd.prox import Box

HOURS, CURRENT, CAPACITY, HEAT = 24, 0.8, 4.0, 1.5
#: A day is its prices, its loads and the charge at midnight.
DAY = 2 * HOURS + 1


def heat(plan: Tensor) -> Tensor:
    hour = torch.arange(HOURS, dtype=plan.dtype, device=plan.device)
    return (torch.cosh(2 * plan) - 1) @ (0.7 ** (hour - hour[:, None])).triu()


def limits(plan: Tensor, day: Tensor) -> Tensor:
    charge = day[..., -1:] + plan.cumsum(-1)
    return torch.cat([charge - CAPACITY, -charge, -plan.sum(-1, True), heat(plan) - HEAT], -1)


def violations(plan: Tensor, day: Tensor) -> Tensor:
    return torch.cat([limits(plan, day), plan.abs() - CURRENT], -1).relu()


def cost(plan: Tensor, day: Tensor) -> Tensor:
    """The bill, at a tariff that rises with the power drawn."""
    drawn = day[..., HOURS:-1] + plan
    return (day[..., :HOURS] * (drawn + 0.2 * drawn.square())).sum(-1)


def draw_days(count: int) -> Tensor:
    def profile() -> Tensor:
        angles = torch.arange(1, 4)[:, None] * torch.arange(HOURS) * 2 * torch.pi / HOURS
        waves = torch.cat([angles.sin(), angles.cos()])
        return (0.25 * torch.randn(count, 6) @ waves - 0.4 * angles[0].cos()).exp()

    return torch.cat([profile(), 0.7 * profile(), 1 + 2 * torch.rand(count, 1)], -1).double()


def constrained(f: Callable[..., Tensor], **inputs: tuple[int]) -> GPDCMLayer:
    return GPDCMLayer(
        SaddleProblem(limits, HOURS, f=f, primal=Box(-CURRENT, CURRENT), inputs=inputs)
    )


def distance(plan: Tensor, proposal: Tensor) -> Tensor:
    return 0.5 * (plan - proposal).square().sum()


class Controller(L.LightningModule):
    """With a penalty it has no layer, and pays for violations in the loss instead."""

    def __init__(self, penalty: float = 0.0) -> None:
        super().__init__()
        self.penalty = penalty
        self.net = nn.Sequential(
            nn.Linear(DAY, 256), nn.SiLU(), nn.Linear(256, 256), nn.SiLU(), nn.Linear(256, HOURS)
        )
        self.layer = constrained(distance, proposal=(HOURS,), day=(DAY,))

    def forward(self, day: Tensor) -> Tensor:
        proposal = self.net(day.log())
        return proposal if self.penalty else self.layer(proposal, day)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        plan = self(day := batch[0])
        return (cost(plan, day) + self.penalty * violations(plan, day).sum(-1)).mean()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), 3e-3)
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

    train, test = draw_days(512 if args.quick else 8192), draw_days(64 if args.quick else 1000)
    plans = {"optimum": constrained(cost, day=(DAY,))(test), "no battery": 0 * test[:, :HOURS]}
    for penalty, epochs in ((0, 12), (5, 72), (50, 72)):
        model = Controller(penalty)
        trainer = L.Trainer(
            max_epochs=epochs // 12 if args.quick else epochs,
            accelerator=args.accelerator,
            devices=args.devices,
            precision="64-true",
            logger=False,
            enable_checkpointing=False,
        )
        trainer.fit(model, DataLoader(TensorDataset(train), 64, shuffle=True))
        plans[f"penalty {penalty}" if penalty else "layer"] = model(test).detach()
    if not trainer.is_global_zero:
        return

    for name, plan in plans.items():
        gap = cost(plan, test) / cost(plans["optimum"], test) - 1
        worst = violations(plan, test).amax(-1)
        print(
            f"{name:>10}: held-out cost {gap.mean():.2%} over the optimum "
            f"(worst day {gap.max():.2%}), largest violation {worst.max():.1e}, "
            f"over 1e-5 on {(worst > 1e-5).double().mean():.0%} of days"
        )

    shown = int(violations(plans["penalty 5"], test).amax(-1).argmax())
    figure, axes = plt.subplots(3, sharex=True, figsize=(7, 7), layout="constrained")
    for name, style in (
        ("optimum", "k:"),
        ("layer", "C0"),
        ("penalty 5", "C1"),
        ("penalty 50", "C2"),
    ):
        plan = plans[name][shown]
        for panel, curve in zip(axes, (plan, test[shown, -1] + plan.cumsum(0), heat(plan))):
            panel.plot(curve, style, label=name)
    bounds = {"current": (-CURRENT, CURRENT), "charge": (0, CAPACITY), "heat": (HEAT,)}
    for panel, (label, levels) in zip(axes, bounds.items()):
        panel.hlines(levels, 0, HOURS - 1, "gray", linewidth=0.7)
        panel.set_ylabel(label)
    axes[0].set_title("The test day on which a penalty of 5 is least safe")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    axes[-1].set_xlabel("hour")
    figure.savefig(args.out / "battery_control.png")


if __name__ == "__main__":
    main()
