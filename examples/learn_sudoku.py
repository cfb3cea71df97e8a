"""Learn the rules of 4 x 4 sudoku as a constraint matrix, from solved boards alone.

The task is from OptNet (Amos and Kolter, 2017). A board is 64 entries, one for each digit of each
cell. The layer returns the board that agrees most with the clues among those with `A @ board == 1`.
`A` starts at random, where there is no such board, so only `infeasible="relax"` has a gradient.
"""

import argparse
import itertools
from pathlib import Path
from typing import Literal

import lightning as L
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchgpd import ConvexProblem, GPDCMLayer
from torchgpd.lightning import SolverMonitor
from torchgpd.prox import Box

ENTRIES, RULES, HELD_OUT = 64, 40, 58
#: A large ridge gives smooth gradients for training; a small one keeps answers to their clues.
SMOOTH, SHARP = 0.25, 0.05


def all_grids() -> Tensor:
    """The 288 solved boards, as digits from 0 to 3."""
    rows = torch.tensor(list(itertools.permutations(range(4))))
    grids = rows[torch.cartesian_prod(*[torch.arange(len(rows))] * 4)]
    boxes = grids.view(-1, 2, 2, 2, 2).transpose(2, 3).reshape(-1, 4, 4)
    groups = torch.cat([grids.mT, boxes], 1)
    return grids[(groups.sort().values == torch.arange(4)).all((1, 2))].flatten(1)


def draw_puzzles(grids: Tensor, every: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Puzzles with 5 to 8 clues that only one of `every` grid fits, and their solved boards."""
    drawn = grids[torch.randint(len(grids), (4 * count,))]
    shown = torch.rand(drawn.shape).argsort() < torch.randint(5, 9, (len(drawn), 1))
    unique = ((drawn[:, None] == every) | ~shown[:, None]).all(-1).sum(-1) == 1
    boards = nn.functional.one_hot(drawn, 4).float()
    clues = boards * shown[..., None]
    return clues[unique][:count].flatten(1), boards[unique][:count].flatten(1)


class Solver(L.LightningModule):
    """It learns to fill in a solved board, after hiding up to the share `hidden` of its cells."""

    rate: float
    hidden: float

    def hide(self, boards: Tensor) -> Tensor:
        cells = boards.view(-1, 16, 4)
        share = self.hidden * torch.rand_like(cells[:, :1, :1])
        return (cells * (torch.rand_like(cells[..., :1]) > share)).flatten(1)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.rate)
        epochs = self.trainer.max_epochs or 1
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)]


class Rules(Solver):
    rate, hidden = 0.03, 0.3

    def __init__(self, infeasible: Literal["placeholder", "relax"]) -> None:
        super().__init__()
        problem = ConvexProblem(
            lambda board, clues, ridge: ridge * board @ board - clues @ board,
            lambda board, A: A @ board == 1,
            variables={"board": (ENTRIES,)},
            sets={"board": Box(0.0, 1.0)},
            inputs={"clues": (ENTRIES,), "ridge": ()},
            params={"A": nn.Parameter(0.2 * torch.randn(RULES, ENTRIES))},
        )
        self.layer = GPDCMLayer(problem, infeasible=infeasible, on_failure="ignore")

    def forward(self, clues: Tensor) -> Tensor:
        return self.layer(clues, clues.new_tensor(SHARP))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        solution = self.layer.solve(self.hide(batch[0]), batch[0].new_tensor(SMOOTH))
        assert solution.violation is not None
        error = (solution.v - batch[0]).square().sum(-1)
        return (error + 10 * solution.violation.norm(dim=-1)).mean()


class Network(Solver):
    rate, hidden = 0.003, 0.9

    def __init__(self, width: int = 512) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(ENTRIES, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, ENTRIES),
        )

    def forward(self, clues: Tensor) -> Tensor:
        return self.net(clues)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        logits = self(self.hide(batch[0]))
        return nn.functional.cross_entropy(logits.view(-1, 4), batch[0].view(-1, 4))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--accelerator", default="cpu", help="as in Lightning: cpu, cuda or auto")
    parser.add_argument("--devices", type=int, default=1, help="more than one trains with DDP")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where results go")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    L.seed_everything(0)

    grids = all_grids()
    grids = grids[torch.randperm(len(grids))]
    seen = grids[HELD_OUT : HELD_OUT + 32] if args.quick else grids[HELD_OUT:]
    train = TensorDataset(nn.functional.one_hot(seen, 4).float().flatten(1))
    clues, boards = draw_puzzles(grids[:HELD_OUT], grids, 16 if args.quick else 500)
    rules, unrelaxed = Rules("relax"), Rules("placeholder")
    unrelaxed.load_state_dict(rules.state_dict())
    runs = {"layer": (rules, 30), "without relaxing": (unrelaxed, 30), "network": (Network(), 400)}

    scores = {}
    for name, (model, epochs) in runs.items():
        trainer = L.Trainer(
            max_epochs=1 if args.quick else epochs,
            accelerator=args.accelerator,
            devices=args.devices,
            callbacks=[SolverMonitor(prog_bar=True)] if isinstance(model, Rules) else [],
            logger=False,
            enable_checkpointing=False,
        )
        trainer.fit(model, DataLoader(train, 16, shuffle=True))
        model.freeze()
        digits = [x.view(-1, 16, 4).argmax(-1) for x in (model(clues), boards)]
        scores[name] = 100 * float((digits[0] == digits[1]).all(-1).float().mean())
        if trainer.is_global_zero:
            print(f"held-out puzzles wholly right, {name}: {scores[name]:.1f}%")
    if not trainer.is_global_zero:
        return

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), width_ratios=(3, 2), layout="constrained")
    axes[0].bar_label(axes[0].bar(list(scores), list(scores.values())), fmt="%.1f")
    axes[0].set_title("Held-out puzzles wholly right, %")
    given = clues[0].view(16, 4).sum(-1)
    axes[1].imshow(given.view(4, 4), cmap="Greys", vmin=0, vmax=4)
    for cell, digit in enumerate(rules(clues[0]).view(16, 4).argmax(-1).tolist()):
        axes[1].text(cell % 4, cell // 4, digit + 1, ha="center", va="center", size=20)
    axes[1].set(title="The layer's answer; clues in grey", xticks=[], yticks=[])
    figure.savefig(args.out / "learn_sudoku.png")


if __name__ == "__main__":
    main()
