"""Learn total-variation weights through the matrix-free method.

A small network looks at a noisy photograph and sets a weight for each pair of neighbouring pixels.
The layer then minimises |v - noisy|^2 / 2 + sum(weight * |difference|). The photographs come with
scikit-image; those of the test are not seen in training.
"""

import argparse
from pathlib import Path

import lightning as L
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from skimage import color, data, transform
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchgpd import GPDCMLayer, SaddleProblem
from torchgpd.prox import Box

NOISE, PATCH = 0.1, 32


def denoise(noisy: Tensor, weights: Tensor, iterations: int) -> Tensor:
    """Both `noisy` and the result are (batch, height, width); `weights` has two such planes."""
    shape, pixels = noisy.shape[1:], noisy[0].numel()

    def differences(v: Tensor) -> Tensor:
        return torch.cat([v.view(shape).diff(dim=axis).flatten() for axis in (0, 1)])

    upper = torch.cat([weights[:, 0, 1:].flatten(1), weights[:, 1, :, 1:].flatten(1)], -1)
    problem = SaddleProblem(
        differences,
        pixels,
        f=lambda v, y: 0.5 * (v - y).square().sum(),
        dual=Box("lower", "upper"),
        inputs={"y": (pixels,), "lower": upper.shape[1:], "upper": upper.shape[1:]},
    )
    # A fixed budget: images stop changing visibly long before the default tolerance is met.
    layer = GPDCMLayer(problem, iterations, method="matrix_free", on_failure="ignore")
    return layer(noisy.flatten(1), -upper, upper).view_as(noisy)


class Denoiser(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Conv2d(1, 24, 5, padding="same", padding_mode="replicate"),
            nn.ReLU(),
            nn.Conv2d(24, 24, 5, padding="same", padding_mode="replicate"),
            nn.ReLU(),
            nn.Conv2d(24, 2, 3, padding="same", padding_mode="replicate"),
        )

    def weights(self, noisy: Tensor) -> Tensor:
        return 0.15 * torch.sigmoid(self.net(4 * noisy[:, None] - 2))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        noisy = batch[0] + NOISE * torch.randn_like(batch[0])
        return nn.functional.mse_loss(denoise(noisy, self.weights(noisy), 100), batch[0]) / NOISE**2

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), 3e-3)
        epochs = self.trainer.max_epochs or 1
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)]


def photographs(names: list[str], size: int) -> Tensor:
    images = [getattr(data, name)() for name in names]
    squares = [(color.rgb2gray(x) if x.ndim == 3 else x)[:, : len(x)] for x in images]
    return torch.stack([torch.tensor(transform.resize(x, (size, size))) for x in squares]).float()


def psnr(images: Tensor, clean: Tensor) -> float:
    return float(-10 * (images - clean).square().mean((1, 2)).log10().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--accelerator", default="cpu", help="as in Lightning: cpu, cuda or auto")
    parser.add_argument("--devices", type=int, default=1, help="more than one trains with DDP")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where results go")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    L.seed_everything(0)

    size, steps = (64, 40) if args.quick else (256, 400)
    train = photographs(["astronaut", "coffee", "rocket", "coins", "brick"], size)
    test = photographs(["camera", "chelsea"], size)
    patches = train.unfold(1, PATCH, PATCH).unfold(2, PATCH, PATCH).flatten(0, 2)
    model = Denoiser()
    trainer = L.Trainer(
        max_epochs=2 if args.quick else 20,
        accelerator=args.accelerator,
        devices=args.devices,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(model, DataLoader(TensorDataset(patches), 16, shuffle=True))
    if not trainer.is_global_zero:
        return

    model.freeze()
    noisy = test + NOISE * torch.randn_like(test)
    weights = model.weights(noisy)
    # The baseline picks its weight on the test images themselves, which can only flatter it.
    singles = {
        f"best single weight ({weight:.3f})": denoise(
            noisy, torch.full_like(weights, weight), steps
        )
        for weight in torch.linspace(0.03, 0.12, 19).tolist()
    }
    single = max(singles, key=lambda name: psnr(singles[name], test))
    results = {
        "noisy": noisy,
        single: singles[single],
        "learnt weights": denoise(noisy, weights, steps),
    }

    figure, axes = plt.subplots(2, 4, figsize=(12, 6.4), layout="constrained")
    for column, (name, images) in zip(axes.T, results.items()):
        print(f"held-out PSNR, {name}: {psnr(images, test):.2f} dB")
        column[0].set_title(f"{name}\n{psnr(images, test):.2f} dB")
        for panel, image in zip(column, images):
            panel.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes[0, 3].set_title("the weights (dark is low)")
    for panel, planes in zip(axes[:, 3], weights):
        panel.imshow(planes.mean(0))
    for panel in axes.flat:
        panel.axis("off")
    figure.savefig(args.out / "learn_denoiser.png")


if __name__ == "__main__":
    main()
