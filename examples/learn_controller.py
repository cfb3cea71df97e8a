"""Learn the dynamics and the cost of a model-predictive controller by imitating an expert.

A spacecraft docks with a station in orbit (Clohessy and Wiltshire, 1960). Its state is a position
and a velocity in the plane. The expert plans 50 steps ahead with bounded thrust and an L1 cost of
fuel. The learner has the same form of problem, but sees only a few of the expert's flights.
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

from torchgpd import ConvexProblem, GPDCMLayer
from torchgpd.prox import Box

HORIZON, STEP, THRUST, ORBIT = 50, 0.25, 0.5, 0.2
#: The weights of the four squared states, of the squared thrust, and of fuel.
WEIGHTS = (1.0, 1.0, 0.5, 0.5, 0.2, 1.0)
#: The steps of a plan that training compares with the expert's flight.
WINDOW = 8
Model = dict[str, Tensor]


def true_model() -> Model:
    """One step changes the state by `STEP * (A @ x + B @ u)`."""
    rates = torch.zeros(6, 6)
    rates[:4, 2:] = torch.eye(4)
    rates[2, 0], rates[2, 3], rates[3, 2] = 3 * ORBIT**2, 2 * ORBIT, -2 * ORBIT
    A, B = ((torch.matrix_exp(STEP * rates) - torch.eye(6))[:4] / STEP).split(4, dim=1)
    return {"A": A, "B": B, "log_weights": torch.tensor(WEIGHTS).log()}


def advance(x: Tensor, u: Tensor, A: Tensor, B: Tensor) -> Tensor:
    return x + STEP * (x @ A.T + u @ B.T)


def cost(x: Tensor, u: Tensor, log_weights: Tensor) -> Tensor:
    states, effort, fuel = log_weights.exp().split([4, 1, 1])
    return (states * x.square()).sum() + (effort * u.square() + fuel * u.abs()).sum()


def dynamics(x: Tensor, u: Tensor, x0: Tensor, A: Tensor, B: Tensor) -> dict[str, Tensor]:
    return {"start": x[0] == x0, "motion": x[1:] == advance(x[:-1], u, A, B)}


def planner(model: Model) -> GPDCMLayer:
    problem = ConvexProblem(
        cost,
        dynamics,
        variables={"x": (HORIZON + 1, 4), "u": (HORIZON, 2)},
        sets={"u": Box(-THRUST, THRUST)},
        inputs={"x0": (4,)},
        params=model,
    )
    return GPDCMLayer(problem)


@torch.no_grad()
def fly(policy: Callable[[Tensor], Tensor], x0: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The states and the thrusts of the true spacecraft in closed loop."""
    truth, x, u = true_model(), [x0], []
    for _ in range(steps):
        u.append(policy(x[-1]))
        x.append(advance(x[-1], u[-1], truth["A"], truth["B"]))
    return torch.stack(x, 1), torch.stack(u, 1)


class Imitator(L.LightningModule):
    rate: float

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.rate, betas=(0.9, 0.9))
        epochs = self.trainer.max_epochs or 1
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)]


class Controller(Imitator):
    """From any state of a flight, its plan should begin as the flight went on."""

    rate = 0.05

    def __init__(self) -> None:
        super().__init__()
        guess = {
            "A": -0.1 * torch.eye(4),
            "B": 0.1 * torch.randn(4, 2),
            "log_weights": torch.tensor([0.0, 0, 0, 0, -1, -2]),
        }
        self.layer = planner({name: nn.Parameter(x) for name, x in guess.items()})

    def forward(self, x0: Tensor) -> Tensor:
        return self.layer(x0)[1][:, 0]

    def training_step(self, batch: list[Tensor]) -> Tensor:
        first = int(torch.randint(batch[1].shape[1] // 2, ()))
        states, thrusts = (seen[:, first : first + WINDOW] for seen in batch)
        x, u = self.layer(states[:, 0])
        errors = x[:, : states.shape[1]] - states, u[:, : thrusts.shape[1]] - thrusts
        return errors[0].abs().mean() + errors[1].abs().mean()


class Clone(Imitator):
    """A network from the state to the thrust, fitted to every step of every flight."""

    rate = 0.01

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(4, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 2)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x).clamp(-THRUST, THRUST)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.mse_loss(self.net(batch[0][:, :-1]), batch[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--accelerator", default="cpu", help="as in Lightning: cpu, cuda or auto")
    parser.add_argument("--devices", type=int, default=1, help="more than one trains with DDP")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where results go")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    L.seed_everything(0)

    steps, spread = 3 if args.quick else HORIZON, torch.tensor([2.0, 2.0, 0.4, 0.4])
    starts, test_starts = spread * torch.randn(16, 4), spread * torch.randn(32, 4)
    expert = planner(true_model())
    x, u = fly(lambda x0: expert(x0)[1][:, 0], torch.cat([starts, test_starts]), steps)
    shown = TensorDataset(x[: len(starts)], u[: len(starts)])
    flights = {"expert": (x[len(starts) :], u[len(starts) :])}

    for name, model, epochs in (("layer", Controller(), 250), ("cloning", Clone(), 2000)):
        trainer = L.Trainer(
            max_epochs=epochs // 100 if args.quick else epochs,
            accelerator=args.accelerator,
            devices=args.devices,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=name == "layer",
        )
        trainer.fit(model, DataLoader(shown, 8, shuffle=True))
        flights[name] = fly(model, test_starts, steps)
    if not trainer.is_global_zero:
        return

    price = torch.vmap(cost, (0, 0, None))
    costs = {name: price(*x, true_model()["log_weights"]) for name, x in flights.items()}
    for name in ("layer", "cloning"):
        gap = costs[name] / costs["expert"] - 1
        print(
            f"held-out closed-loop cost over the expert's, {name}: {gap.mean():.2%} "
            f"(worst flight {gap.max():.2%})"
        )

    figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    for name, style in (("cloning", "C1"), ("layer", "C0"), ("expert", "k:")):
        x, u = flights[name]
        axes[0].plot(x[:8, :, 1].T, x[:8, :, 0].T, style)[0].set_label(name)
        axes[1].plot(u[0], style, drawstyle="steps-post")
    axes[0].set(title="Held-out flights", xlabel="along the orbit", ylabel="height")
    axes[0].legend()
    axes[1].set(title="The two thrusts of one flight", xlabel="step")
    figure.savefig(args.out / "learn_controller.png")


if __name__ == "__main__":
    main()
