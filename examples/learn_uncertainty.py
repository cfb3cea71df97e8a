"""Learn the shape of an uncertainty set from features, end to end, for a robust portfolio.

The portfolio does best against the worst returns `forecast + shape @ u` with `|u| <= 1`. A network
gives the shape from the day's features, and learns from the mean and the tail of the realised cost.
The fixed set has one free shape for all days, and learns from the same loss for as many steps.
Each picks its learning rate from the same grid on one more market, whose score is not reported.

The market is synthetic: features set each asset's volatility and its exposure to common shocks.
"""

import argparse
from pathlib import Path

import lightning as L
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchgpd import GPDCMLayer, MinMaxProblem

ASSETS, FEATURES, SHOCKS, TAIL, RIDGE = 8, 4, 2, 0.1, 0.05
RATES, TUNING_SEED = (0.003, 0.01, 0.03), 99


def worst_cost(x: Tensor, u: Tensor, forecast: Tensor, shape: Tensor) -> Tensor:
    return RIDGE * x @ x - (forecast + shape @ u) @ x


def limits(x: Tensor, u: Tensor) -> list[Tensor]:
    return [x >= 0, x.sum() == 1, u.norm() <= 1]


def mean_and_tail(costs: Tensor) -> Tensor:
    return torch.stack([costs.mean(), costs.topk(max(1, round(TAIL * len(costs))))[0].mean()])


def draw_market(days: int) -> tuple[Tensor, Tensor, Tensor]:
    """Features, forecasts and returns, in per cent."""
    features = torch.randn(days, FEATURES)
    forecast = 0.5 + 0.3 * (features @ torch.randn(FEATURES, ASSETS) / 2).tanh()
    volatility = (0.35 * features @ torch.randn(FEATURES, ASSETS)).exp()
    exposure = (features @ torch.randn(FEATURES, ASSETS * SHOCKS) / 2).view(days, ASSETS, SHOCKS)
    noise = torch.distributions.StudentT(5.0).sample((days, ASSETS + SHOCKS))
    common = (0.7 * exposure.tanh() * noise[:, None, ASSETS:]).sum(-1)
    return features, forecast, forecast + volatility * noise[:, :ASSETS] + common


class Investor(L.LightningModule):
    """Its `kind` is "nominal", "fixed set" or "learnt set"."""

    def __init__(self, kind: str, rate: float) -> None:
        super().__init__()
        self.kind, self.rate = kind, rate
        self.base = nn.Parameter(torch.eye(ASSETS) * (kind != "nominal"))
        if kind == "learnt set":
            self.net = nn.Sequential(
                nn.Linear(FEATURES, 32), nn.SiLU(), nn.Linear(32, ASSETS * (1 + ASSETS))
            )
        problem = MinMaxProblem(
            worst_cost,
            limits,
            minimize={"x": (ASSETS,)},
            maximize={"u": (ASSETS,)},
            inputs={"forecast": (ASSETS,), "shape": (ASSETS, ASSETS)},
        )
        self.layer = GPDCMLayer(problem)

    def forward(self, features: Tensor, forecast: Tensor, returns: Tensor) -> Tensor:
        """The realised cost of each day."""
        shape: Tensor = self.base
        if self.kind == "learnt set":
            output = self.net(features).view(-1, ASSETS, 1 + ASSETS)
            shape = output[..., :1].exp() * shape + 0.3 * output[..., 1:]
        x, _ = self.layer(forecast, shape)
        return -(returns * x).sum(-1)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return mean_and_tail(self(*batch)).sum()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.rate)
        epochs = self.trainer.max_epochs or 1
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)]


def score(kind: str, rate: float, seed: int, args: argparse.Namespace) -> Tensor:
    """Train once; return the held-out mean and tail of the cost."""
    L.seed_everything(seed, verbose=False)
    days = 256 if args.quick else 8192
    train, test = zip(*(x.split(days) for x in draw_market(2 * days)))
    model = Investor(kind, rate)
    if kind != "nominal":
        trainer = L.Trainer(
            max_epochs=1 if args.quick else 4,
            accelerator=args.accelerator,
            devices=args.devices,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        trainer.fit(model, DataLoader(TensorDataset(*train), 128, shuffle=True))
    model.freeze()
    return mean_and_tail(model(*test))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--accelerator", default="cpu", help="as in Lightning: cpu, cuda or auto")
    parser.add_argument("--devices", type=int, default=1, help="more than one trains with DDP")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where results go")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    kinds, seeds = ("nominal", "fixed set", "learnt set"), range(1 if args.quick else 5)
    rates = dict.fromkeys(kinds, RATES[1])
    for kind in () if args.quick else kinds[1:]:
        rates[kind] = min(RATES, key=lambda rate: float(score(kind, rate, TUNING_SEED, args).sum()))
    runs = [score(kind, rates[kind], seed, args) for kind in kinds for seed in seeds]
    scores = torch.stack(runs).view(len(kinds), len(seeds), -1)
    if torch.distributed.is_initialized() and torch.distributed.get_rank():
        return

    names = ("mean cost", f"cost of the worst {TAIL:.0%} of days")
    print(f"held-out mean and standard deviation over {len(seeds)} seeds, in per cent")
    for kind, own in zip(kinds, scores):
        figures = zip(names, own.mean(0), own.std(0, correction=0))
        print(f"{kind:>10}: " + ", ".join(f"{n} {m:.3f} +- {s:.3f}" for n, m, s in figures))

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    for panel, name, values in zip(axes, names, scores.unbind(-1)):
        panel.plot(kinds, values, "o-", alpha=0.7)
        panel.set_title(name)
    figure.suptitle("Held-out days, one line per seed")
    figure.savefig(args.out / "learn_uncertainty.png")


if __name__ == "__main__":
    main()
