"""A worst-group classifier as the last layer, under learnt features.

The data is scikit-learn's copy of the UCI handwritten digits (Alpaydin and Kaynak, 1998). Each
digit is a group, and three are made rare in training. The layer fits a linear head that minimises
the largest group loss on half of the images. The features learn from that head's loss on the rest.

Every kind of head has the same ridge term, and picks its weight from the same grid by the
worst-group loss on one more random split, whose score is not reported.
"""

import argparse
from pathlib import Path

import lightning as L
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad
from torch.utils.data import DataLoader, TensorDataset

from torchgpd import GPDCMLayer, SaddleProblem
from torchgpd.prox import Simplex

GROUPS, FEATURES, RARE = 10, 12, (3, 8, 9)
RIDGES, TUNING_SEED = (0.003, 0.03, 0.3), 99


def group_means(values: Tensor, labels: Tensor, used: Tensor | float = 1.0) -> Tensor:
    members = (labels[:, None] == torch.arange(GROUPS, device=labels.device)).T * used
    return members @ values / members.sum(-1)


def group_losses(v: Tensor, features: Tensor, labels: Tensor, used: Tensor) -> Tensor:
    logits = features @ v.view(-1, GROUPS)
    return group_means(cross_entropy(logits, labels, reduction="none"), labels, used)


class Classifier(L.LightningModule):
    def __init__(self, kind: str, ridge: float, size: int) -> None:
        super().__init__()
        self.kind, self.ridge = kind, ridge
        self.encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, FEATURES))
        if kind == "layer":
            problem = SaddleProblem(
                group_losses,
                (FEATURES + 1) * GROUPS,
                f=lambda v: ridge * v @ v,
                dual=Simplex(),
                inputs={"features": (size, FEATURES + 1), "labels": (size,), "used": (size,)},
            )
            self.layer = GPDCMLayer(problem)
        else:
            self.head = nn.Parameter(torch.zeros((FEATURES + 1) * GROUPS))

    def features(self, images: Tensor) -> Tensor:
        return pad(self.encoder(images), (0, 1), value=1.0)

    def fitted_head(self, features: Tensor, labels: Tensor, used: Tensor) -> Tensor:
        return self.layer(features, labels, used) if self.kind == "layer" else self.head

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, labels = (x[0] for x in batch)
        features = self.features(images + 0.15 * torch.randn_like(images))
        if self.kind != "layer":
            losses = cross_entropy(features @ self.head.view(-1, GROUPS), labels, reduction="none")
            loss = (losses if self.kind == "ordinary" else group_means(losses, labels)).mean()
            return loss + self.ridge * self.head @ self.head
        # Every other sample, in an order that is random within groups, is half of each group.
        rank = (labels + torch.rand_like(images[:, 0])).argsort().argsort()
        support = (rank % 2).to(images.dtype)
        v = self.fitted_head(features, labels, support)
        return group_losses(v, features, labels, 1 - support).logsumexp(0)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 5e-3, weight_decay=1e-4)


def split(seed: int) -> tuple[Tensor, ...]:
    """80 training images per digit, 8 for a rare one, and the last 90 of each for the test."""
    pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(digits), generator=torch.Generator().manual_seed(seed))
    groups = [order[digits[order] == digit] for digit in range(GROUPS)]
    train = torch.cat([x[: 8 if digit in RARE else 80] for digit, x in enumerate(groups)])
    test = torch.cat([x[-90:] for x in groups])
    return pixels[train].float() / 16, digits[train], pixels[test].float() / 16, digits[test]


def score(kind: str, ridge: float, seed: int, args: argparse.Namespace) -> Tensor:
    """Train once; return the held-out worst-group loss and accuracy, and the mean accuracy."""
    images, labels, test_images, test_labels = split(seed)
    # The layer's head is fitted anew at each step, so it needs fewer of them.
    steps = 5 if args.quick else 100 if kind == "layer" else 300
    L.seed_everything(seed, verbose=False)
    model = Classifier(kind, ridge, len(labels))
    trainer = L.Trainer(
        max_epochs=1,
        accelerator=args.accelerator,
        devices=args.devices,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    whole_set = TensorDataset(images.expand(steps, -1, -1), labels.expand(steps, -1))
    trainer.fit(model, DataLoader(whole_set))
    model.freeze()
    v = model.fitted_head(model.features(images), labels, torch.ones(len(labels)))
    logits = model.features(test_images) @ v.view(-1, GROUPS)
    losses = group_means(cross_entropy(logits, test_labels, reduction="none"), test_labels)
    right = group_means((logits.argmax(-1) == test_labels).float(), test_labels)
    return torch.stack([losses.max(), right.min(), right.mean()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--accelerator", default="cpu", help="as in Lightning: cpu, cuda or auto")
    parser.add_argument("--devices", type=int, default=1, help="more than one trains with DDP")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where results go")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    kinds, seeds = ("ordinary", "reweighted", "layer"), range(1 if args.quick else 5)
    grid = RIDGES[1:2] if args.quick else RIDGES
    ridges = {
        kind: min(grid, key=lambda ridge: float(score(kind, ridge, TUNING_SEED, args)[0]))
        for kind in kinds
    }
    runs = [score(kind, ridges[kind], seed, args) for kind in kinds for seed in seeds]
    scores = torch.stack(runs).view(len(kinds), len(seeds), -1)
    if torch.distributed.is_initialized() and torch.distributed.get_rank():
        return

    names = ("worst-group loss", "worst-group accuracy", "mean accuracy")
    print(f"held-out mean and standard deviation over {len(seeds)} seeds")
    for kind, own in zip(kinds, scores):
        figures = zip(names, own.mean(0), own.std(0, correction=0))
        text = ", ".join(f"{n} {m:.3f} +- {s:.3f}" for n, m, s in figures)
        print(f"{kind:>10}, ridge {ridges[kind]}: {text}")

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
    for panel, name, values in zip(axes, names, scores.unbind(-1)):
        panel.plot(kinds, values, "o-", alpha=0.7)
        panel.set_title(name)
    figure.suptitle("Held-out digits, one line per seed")
    figure.savefig(args.out / "robust_classifier.png")


if __name__ == "__main__":
    main()
