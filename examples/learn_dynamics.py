"""Learn a cart-pole's masses, length and cost from an expert's swing-ups, through the controller.

The state is the cart's position and speed, and the pole's angle from upright and its rate (Barto,
Sutton and Anderson, 1983). The expert is a nonlinear model-predictive controller with a bounded
force. The learner has the same form of problem, and should act as the expert did in each state.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import lightning as L
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchgpd import GPDCMLayer, NonlinearProblem

HORIZON, STEP, FORCE, GRAVITY, EFFORT = 25, 0.05, 20.0, 9.8, 0.002
#: Three physical parameters, and the weights of the four squared states.
NAMES = "cart mass", "pole mass", "half length", "position", "speed", "angle", "rate"
TRUTH = torch.tensor([1.0, 0.3, 0.5, 0.5, 0.05, 2.0, 0.05])
Policy = Callable[[Tensor], Tensor]


def advance(x: Tensor, u: Tensor, model: Tensor) -> Tensor:
    (_, speed, angle, rate), (cart, pole, length) = x.unbind(-1), model[:3]
    share, sin, cos = pole / (cart + pole), angle.sin(), angle.cos()
    drive = u / (cart + pole) + share * length * rate.square() * sin
    spin = (GRAVITY * sin - drive * cos) / (length * (4 / 3 - share * cos.square()))
    return x + STEP * torch.stack([speed, drive - share * length * spin * cos, rate, spin], -1)


def cost(x: Tensor, u: Tensor, log_model: Tensor) -> Tensor:
    return (log_model[3:].exp() * x.square()).sum() + EFFORT * u.square().sum()


def constraints(x: Tensor, u: Tensor, x0: Tensor, log_model: Tensor) -> dict[str, Tensor]:
    return {
        "start": x[0] == x0,
        "motion": x[1:] == advance(x[:-1], u, log_model.exp()),
        "push": u <= FORCE,
        "pull": u >= -FORCE,
    }


def planner(log_model: Tensor) -> GPDCMLayer:
    problem = NonlinearProblem(
        cost,
        constraints,
        variables={"x": (HORIZON + 1, 4), "u": (HORIZON,)},
        inputs={"x0": (4,)},
        params={"log_model": log_model},
    )
    return GPDCMLayer(problem)


def receding(layer: GPDCMLayer) -> Policy:
    """Each plan starts from the last, moved on by a step. The first starts at rest."""
    guess: dict[str, Tensor] = {}

    def policy(x0: Tensor) -> Tensor:
        x, u = layer(x0, start=guess or {"x": x0[:, None].expand(-1, HORIZON + 1, -1)})
        guess.update(x=torch.cat([x[:, 1:], x[:, -1:]], 1), u=torch.cat([u[:, 1:], u[:, -1:]], 1))
        return u[:, 0]

    return policy


@torch.no_grad()
def swing(policy: Policy, x0: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The states and the forces of the true cart-pole in closed loop."""
    x, u = [x0], []
    for _ in range(steps):
        u.append(policy(x[-1]))
        x.append(advance(x[-1], u[-1], TRUTH))
    return torch.stack(x, 1), torch.stack(u, 1)


class Imitator(L.LightningModule):
    rate: float

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.rate, betas=(0.9, 0.9))
        epochs = self.trainer.max_epochs or 1
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)]


class Controller(Imitator):
    """It keeps each sample's last solution, so that a solve takes a few Newton steps.

    A sample first starts from the way that the expert went on, which picks the expert's minimum.
    """

    rate = 0.1
    v: Tensor
    w: Tensor

    def __init__(self, guesses: Tensor) -> None:
        super().__init__()
        self.log_model = nn.Parameter(TRUTH.log() + math.log(2) * (2 * torch.rand(7) - 1))
        self.layer = planner(self.log_model)
        self.register_buffer("v", guesses, persistent=False)
        rows = 4 * (HORIZON + 1) + 2 * HORIZON
        self.register_buffer("w", torch.zeros(len(guesses), rows), persistent=False)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        index, state, force, after = batch
        solution = self.layer.solve(state, start=(self.v[index], self.w[index]))
        self.v[index], self.w[index] = solution.v.detach(), solution.w.detach()
        assert solution.variables is not None
        x, u = solution.variables.values()
        errors = (x[:, 1] - after).abs().sum(1) + (u[:, 0] - force).abs() / FORCE
        return errors[solution.converged].mean()


class Clone(Imitator):
    """A network from the state to the force, fitted to every step of every swing-up."""

    rate = 0.01

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(4, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
        )

    def forward(self, x: Tensor) -> Tensor:
        return FORCE * self.net(x)[:, 0].clamp(-1, 1)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.mse_loss(self.net(batch[0])[:, 0], batch[1] / FORCE)


def experiment(seed: int, args: argparse.Namespace) -> tuple[Tensor, dict[str, tuple], bool]:
    """The learnt model, each policy's held-out swing-ups, and whether this process reports."""
    L.seed_everything(seed)
    shown, steps = 8, 4 if args.quick else 40
    hanging, spread = torch.tensor([0, 0, math.pi, 0]), torch.tensor([0.5, 0.5, 0.4, 0.5])
    starts = hanging + spread * (2 * torch.rand(shown + 32, 4) - 1)
    x, u = swing(receding(planner(TRUTH.log())), starts, steps + HORIZON)
    runs = {"expert": (x[shown:], u[shown:])}
    x, u = x[:shown], u[:shown]
    ahead = [(x[:, k : k + HORIZON + 1].flatten(1), u[:, k : k + HORIZON]) for k in range(steps)]
    guesses = torch.stack([torch.cat(pair, 1) for pair in ahead], 1).flatten(0, 1)
    seen = x[:, :steps], u[:, :steps], x[:, 1 : steps + 1]
    data = TensorDataset(torch.arange(shown * steps), *(y.flatten(0, 1) for y in seen))
    every_step = TensorDataset(x[:, :-1].flatten(0, 1), u.flatten())

    controller, clone = Controller(guesses), Clone()
    for model, samples, epochs in ((controller, data, 60), (clone, every_step, 300)):
        trainer = L.Trainer(
            max_epochs=2 if args.quick else epochs,
            accelerator=args.accelerator,
            devices=args.devices,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(model, DataLoader(samples, 64, shuffle=True))
    for name, policy in (("layer", receding(controller.layer)), ("cloning", clone)):
        runs[name] = swing(policy, starts[shown:], steps + HORIZON)
    return controller.log_model.detach().exp(), runs, trainer.is_global_zero


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--accelerator", default="cpu", help="as in Lightning: cpu, cuda or auto")
    parser.add_argument("--devices", type=int, default=1, help="more than one trains with DDP")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="where results go")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    models, runs, reports = zip(*(experiment(x, args) for x in range(1 if args.quick else 5)))
    if not reports[0]:
        return

    for name, true, learnt in zip(NAMES, TRUTH, torch.stack(models).T):
        print(f"{name}: {learnt.mean():.4f} ± {learnt.std(correction=0):.4f} (true {true:.4f})")
    price: Callable[..., Tensor] = torch.vmap(cost, (0, 0, None))
    costs = {x: torch.stack([price(*run[x], TRUTH.log()) for run in runs]) for x in runs[0]}
    for name in ("layer", "cloning"):
        gaps = costs[name] / costs["expert"] - 1
        print(
            f"held-out closed-loop cost over the expert's, {name}: {gaps.mean():.2%} ± "
            f"{gaps.mean(1).std(correction=0):.2%} "
            f"(median {gaps.median():.2%}, worst {gaps.max():.2%})"
        )

    figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    for k, (position, _, angle, _) in enumerate(poses := runs[0]["layer"][0][0, :40:2].tolist()):
        tip = position + 2 * TRUTH[2] * math.sin(angle), 2 * TRUTH[2] * math.cos(angle)
        axes[0].plot([position, tip[0]], [0, tip[1]], "C0o-", alpha=(k + 3) / (len(poses) + 2))
    for name, style in (("cloning", "C1"), ("layer", "C0"), ("expert", "k:")):
        x, u = runs[0][name]
        axes[1].plot(x[:8, :, 2].T, style)[0].set_label(name)
        axes[2].plot(u[0], style, drawstyle="steps-post")
    axes[0].set(title="A swing-up by the learnt controller", aspect="equal")
    axes[1].set(title="The angle in held-out swing-ups", xlabel="step", ylim=(-2, 6))
    axes[1].legend()
    axes[2].set(title="The force in one of them", xlabel="step")
    figure.savefig(args.out / "learn_dynamics.png")


if __name__ == "__main__":
    main()
