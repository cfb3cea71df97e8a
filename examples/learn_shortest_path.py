"""Decision-focused learning: predict the costs of a grid's edges so that the paths are short.

The task is that of Elmachtoub and Grigas (2022), at the settings of PyEPO (Tang and Khalil, 2024).
The costs are a noisy polynomial of five features, and the model is linear, so it cannot be right.
Least squares spreads its error evenly. A loss on the decision puts it where it changes no path.

A linear program's solution is piecewise constant, so its gradient is zero. There are two ways
round that: the SPO+ loss, which needs only the optimal value, and a small quadratic in the cost.
"""

import argparse
import itertools
from pathlib import Path

import lightning as L
import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchgpd import ConvexProblem, GPDCMLayer

SIDE, FEATURES, DEGREE, NOISE = 5, 5, 4, 0.5
NODES = list(itertools.product(range(SIDE), repeat=2))
#: Each leads one step down or to the right.
EDGES = [(a, b) for a in NODES for b in ((a[0] + 1, a[1]), (a[0], a[1] + 1)) if max(b) < SIDE]


def shortest_path(smoothing: float) -> GPDCMLayer:
    """One unit flows from the first corner to the last."""
    leaves = [[(node == a) - (node == b) for a, b in EDGES] for node in NODES]
    supply = [(node == NODES[0]) - (node == NODES[-1]) for node in NODES]
    problem = ConvexProblem(
        lambda flow, cost: cost @ flow + smoothing * flow.square().sum(),
        lambda flow, leaves, supply: {"balance": leaves @ flow == supply, "forward": flow >= 0},
        variables={"flow": (len(EDGES),)},
        inputs={"cost": (len(EDGES),)},
        params={"leaves": torch.tensor(leaves).float(), "supply": torch.tensor(supply).float()},
    )
    return GPDCMLayer(problem)


def observe(weights: Tensor, count: int) -> TensorDataset:
    """Features, the true costs, and the paths that are shortest for those."""
    x = torch.randn(count, FEATURES)
    cost = ((x @ weights / FEATURES**0.5 + 3) ** DEGREE + 1) / 3.5**DEGREE
    cost = cost * torch.empty_like(cost).uniform_(1 - NOISE, 1 + NOISE)
    return TensorDataset(x, cost, shortest_path(0)(cost))


class Learner(L.LightningModule):
    def __init__(self, loss: str) -> None:
        super().__init__()
        self.loss, self.predict = loss, nn.Linear(FEATURES, len(EDGES))
        self.layer = shortest_path(0.5 if loss == "quadratic" else 0)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        x, cost, best = batch
        guess = self.predict(x)
        if self.loss == "quadratic":
            return (cost * (self.layer(guess) - best)).sum(-1).mean()
        mirrored = 2 * guess - cost
        return ((mirrored * best).sum(-1) - self.layer.solve(mirrored).value).mean()

    def configure_optimizers(self) -> tuple[list, list]:
        optimizer = torch.optim.Adam(self.parameters(), lr=0.02)
        epochs = self.trainer.max_epochs or 1
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)]


def least_squares(x: Tensor, cost: Tensor) -> nn.Linear:
    model = nn.Linear(FEATURES, len(EDGES))
    fit = torch.linalg.lstsq(nn.functional.pad(x, (0, 1), value=1), cost).solution
    model.load_state_dict({"weight": fit[:-1].T, "bias": fit[-1]})
    return model


@torch.no_grad()
def regret(model: nn.Module, x: Tensor, cost: Tensor, best: Tensor) -> float:
    """How much longer the chosen paths are than the shortest, in percent."""
    return 100 * float((cost * shortest_path(0)(model(x))).sum() / (cost * best).sum() - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--accelerator", default="cpu", help="as in Lightning: cpu, cuda or auto")
    parser.add_argument("--devices", type=int, default=1, help="more than one trains with DDP")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where results go")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    regrets: dict[str, list[float]] = {"least squares": [], "SPO+": [], "quadratic": []}
    for seed in range(2 if args.quick else 5):
        L.seed_everything(seed, verbose=False)
        weights = torch.randint(2, (FEATURES, len(EDGES))).float()
        train, test = (observe(weights, 100 if args.quick else 1000) for _ in range(2))
        regrets["least squares"].append(regret(least_squares(*train.tensors[:2]), *test.tensors))
        for loss in ("SPO+", "quadratic"):
            model = Learner(loss)
            trainer = L.Trainer(
                max_epochs=2 if args.quick else 20,
                accelerator=args.accelerator,
                devices=args.devices,
                logger=False,
                enable_checkpointing=False,
                enable_model_summary=False,
                enable_progress_bar=False,
            )
            trainer.fit(model, DataLoader(train, 32, shuffle=True))
            regrets[loss].append(regret(model.predict.cpu(), *test.tensors))

    if trainer.is_global_zero:
        for name, values in regrets.items():
            spread, mean = torch.std_mean(torch.tensor(values))
            print(f"{name}: a held-out regret of {mean:.2f}% ± {spread:.2f}")
        figure, axes = plt.subplots(figsize=(4.5, 3.5), layout="constrained")
        axes.plot(list(regrets), list(regrets.values()), "o-", color="tab:blue", alpha=0.6)
        axes.set(ylabel="held-out regret, %", title="One line for each seed")
        figure.savefig(args.out / "learn_shortest_path.png")


if __name__ == "__main__":
    main()
