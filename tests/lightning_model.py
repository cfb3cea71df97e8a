"""A small LightningModule. Run as a script, it saves the gradients of one step under DDP."""

import sys

import lightning as L
import torch
from problems import exp_rows, nearest
from torch import nn
from torch.utils.data import DataLoader

from torchgpd import GPDCMLayer, SaddleProblem
from torchgpd.lightning import SolverMonitor
from torchgpd.prox import Blocks, Box, L2Ball

QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}


class Model(L.LightningModule):
    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.linear = nn.Linear(3, 4)
        problem = SaddleProblem(
            exp_rows,
            4,
            f=nearest,
            primal=Blocks(
                (L2Ball(nn.Parameter(torch.tensor(0.8))), 2), (Box(-torch.ones(2), 1), 2)
            ),
            inputs={"x": (4,), "b": ()},
            params={"B": nn.Parameter(torch.randn(3, 4))},
        )
        self.layer = GPDCMLayer(problem, on_failure="ignore")

    def forward(self, batch):
        return self.layer(5 * self.linear(batch[:, :3]), batch[:, 3])

    def training_step(self, batch):
        return (self(batch) - 0.3).square().mean()

    def validation_step(self, batch):
        self.log("loss", self.training_step(batch))

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)

    def on_before_optimizer_step(self, optimizer):
        self.gradients = [p.grad.clone() for p in self.parameters()]


def samples(infeasible=False):
    """16 rows of (features, b). With `infeasible`, every other one has no solution."""
    rows = torch.cat([torch.arange(48.0).view(16, 3).sin(), torch.full((16, 1), 1.5)], -1)
    rows[1::2, 3] *= -1 if infeasible else 1
    return rows


def one_step(devices, infeasible):
    """With `infeasible`, every sample of the second of two ranks fails."""
    model = Model()
    trainer = L.Trainer(
        max_steps=1,
        devices=devices,
        strategy="ddp" if devices > 1 else "auto",
        logger=False,
        enable_checkpointing=False,
        use_distributed_sampler=False,
        callbacks=[SolverMonitor()],
        **QUIET,
    )
    rank = trainer.strategy.cluster_environment.local_rank() if devices > 1 else 0
    trainer.fit(model, DataLoader(samples(infeasible)[rank::devices], 16))
    return model.gradients, trainer.callback_metrics["train/layer/converged"], trainer.global_rank


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    for infeasible in (False, True):
        *results, rank = one_step(2, infeasible)
        torch.save(results, f"{sys.argv[1]}/{rank}-{infeasible}.pt")
