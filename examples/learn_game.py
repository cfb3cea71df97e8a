"""Recover the hidden payoffs of Kuhn's poker from hands played at its quantal-response equilibrium.

Each player holds one of three cards, and there is one round of betting. Each game has its own deck.
What an ending is worth to the first player is hidden, save that a fold costs the ante: play cannot
reveal a constant. The equilibrium is the saddle point of the sequence form with entropy (Ling, Fang
and Kolter, 2018).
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

CARDS, ANTE, TEMPERATURE, HANDS = 3, 1.0, 0.1, 100_000
#: The first player checks, bets, checks and folds, or checks and calls. The second checks or bets
#: after a check, and folds or calls after a bet. These are their last moves in each ending.
FIRST, SECOND = [0, 3, 1, 1, 2], [0, 1, 3, 2, 1]
#: A win and a loss in each of the three showdowns, and the second player's fold.
HIDDEN = 7


def payoff_table(payoffs: Tensor) -> Tensor:
    """For each pair of cards, the worth of each ending."""
    cards = torch.arange(CARDS, device=payoffs.device)
    showdowns = torch.where((cards[:, None] > cards)[..., None], payoffs[:3], -payoffs[3:6])
    folds = torch.stack([payoffs[6], payoffs.new_tensor(-ANTE)]).expand(CARDS, CARDS, 2)
    return torch.cat([showdowns, folds], -1)


def chances(x: Tensor, y: Tensor, deals: Tensor) -> Tensor:
    """Of each pair of cards and each ending."""
    return deals[..., None] * x[..., :, None, FIRST] * y[..., None, :, SECOND]


def objective(x: Tensor, y: Tensor, deals: Tensor, table: Tensor) -> Tensor:
    opening, answer = x[:, :2], x[:, 2:]
    disorder = (opening * opening.log()).sum() + (answer * (answer / x[:, :1]).log()).sum()
    return TEMPERATURE * (disorder - (y * y.log()).sum()) - (chances(x, y, deals) * table).sum()


def flows(x: Tensor, y: Tensor) -> list[Tensor]:
    first = [x >= 0, x[:, :2].sum(1) == 1, x[:, 2:].sum(1) == x[:, 0]]
    return [*first, y >= 0, y.view(CARDS, 2, 2).sum(2) == 1]


class Equilibrium(nn.Module):
    def __init__(self, payoffs: Tensor) -> None:
        super().__init__()
        self.payoffs = nn.Parameter(payoffs)
        problem = MinMaxProblem(
            objective,
            flows,
            minimize={"x": (CARDS, 4)},
            maximize={"y": (CARDS, 4)},
            inputs={"deals": (CARDS, CARDS), "table": (CARDS, CARDS, 5)},
        )
        self.layer = GPDCMLayer(problem)

    def forward(self, deals: Tensor) -> Tensor:
        x, y = self.layer(deals, payoff_table(self.payoffs))
        return chances(x, y, deals)


class Network(nn.Module):
    """It gives the odds of each decision, so it too knows the tree of the game."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(CARDS**2, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 24)
        )

    def forward(self, deals: Tensor) -> Tensor:
        odds = self.net(6 * deals.flatten(1)).view(-1, 4, CARDS, 2).softmax(-1)
        x = torch.cat([odds[:, 0], odds[:, 0, :, :1] * odds[:, 1]], -1)
        return chances(x, torch.cat([odds[:, 2], odds[:, 3]], -1), deals)


def surprise(truth: Tensor, guess: Tensor) -> Tensor:
    """The Kullback-Leibler divergence of a hand, in the mean over games."""
    return (truth * ((truth + 1e-12) / (guess + 1e-12)).log()).sum() / len(truth)


class Learner(L.LightningModule):
    def __init__(self, model: nn.Module, rate: float) -> None:
        super().__init__()
        self.model, self.rate = model, rate

    def training_step(self, batch: list[Tensor]) -> Tensor:
        deals, seen = batch
        return surprise(seen, self.model(deals))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.rate, betas=(0.9, 0.95))
        epochs = self.trainer.max_epochs or 1
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)]


def draw_deals(count: int) -> Tensor:
    deck = (0.7 * torch.randn(count, CARDS, dtype=torch.float64)).exp()
    pairs = deck[:, :, None] * deck[:, None] * (1 - torch.eye(CARDS))
    return pairs / pairs.sum((1, 2), keepdim=True)


def run(seed: int, args: argparse.Namespace) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the true payoffs, the learnt ones, and each model's surprise in held-out games."""
    L.seed_everything(seed, verbose=False)
    stakes = torch.tensor([1, 2, 2, 1, 2, 2, 1.0]).double()
    truth = Equilibrium(stakes * (0.7 + 0.6 * torch.rand(HIDDEN))).requires_grad_(False)
    train, test = draw_deals(32), draw_deals(200)
    hands = torch.distributions.Multinomial(HANDS, truth(train).flatten(1)).sample()
    games = TensorDataset(train, hands.view(-1, CARDS, CARDS, 5) / HANDS)
    layer, network = Equilibrium(torch.ones(HIDDEN)), Network()
    for model, rate, epochs in ((layer, 0.1, 200), (network, 0.01, 1000)):
        trainer = L.Trainer(
            max_epochs=5 if args.quick else epochs,
            accelerator=args.accelerator,
            devices=args.devices,
            precision="64-true",
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        trainer.fit(Learner(model, rate), DataLoader(games, len(games)))
    with torch.no_grad():
        scores = torch.stack([surprise(truth(test), model(test)) for model in (layer, network)])
    return truth.payoffs, layer.payoffs.detach(), scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--accelerator", default="cpu", help="as in Lightning: cpu, cuda or auto")
    parser.add_argument("--devices", type=int, default=1, help="more than one trains with DDP")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where results go")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    runs = [run(seed, args) for seed in range(1 if args.quick else 5)]
    true, learnt, scores = map(torch.stack, zip(*runs))
    if torch.distributed.is_initialized() and torch.distributed.get_rank():
        return

    errors = (learnt / true - 1).abs()
    print(f"payoffs over {len(runs)} seeds: {errors.mean():.2%} off, at worst {errors.max():.2%}")
    for name, own in zip(("layer", "network"), scores.T):
        spread = own.std(correction=0)
        print(f"{name:>8}: held-out divergence of a hand {own.mean():.1e} +- {spread:.1e}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    left.axline((1, 1), slope=1, color="gray", linewidth=0.7)
    left.plot(true.T, learnt.T, "o", alpha=0.7)
    left.set(xlabel="true payoff", ylabel="learnt payoff")
    right.semilogy(["layer", "network"], scores.T, "o-", alpha=0.7)
    right.set_ylabel("divergence from the true play")
    figure.suptitle("Kuhn's poker, one colour per seed")
    figure.savefig(args.out / "learn_game.png")


if __name__ == "__main__":
    main()
