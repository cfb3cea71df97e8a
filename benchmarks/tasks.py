"""Layers of the kinds that people publish, at their sizes and units, on synthetic data.

Each is judged by its first variable alone, since some of the others are not unique.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from lazy import cp
from torch import Tensor
from workloads import Conic, Workload, problem_of, tensors_of

from torchgpd import MinMaxProblem


def worst_variance(
    batch: int = 24, seed: int = 1, ball: str = "variation", weeks: int = 104, stocks: int = 20
) -> Workload:
    """The worst variance over a ball of weights on past weeks, dualised (Costa and Iyengar, 2023).

    `ball` is "variation" or "hellinger". Either is feasible and bounded for any data.
    """
    rng, curved = np.random.default_rng(seed), ball == "hellinger"
    market = rng.normal(size=(batch, weeks, 1)) * rng.uniform(0.4, 1.0, stocks)
    own = rng.standard_t(5, (batch, weeks, stocks)) * rng.uniform(0.4, 1.2, stocks)
    data = tensors_of(
        errors=0.025 * (market + own),
        forecast=rng.normal(0.002, 0.003, (batch, stocks)),
        radius=rng.uniform(0.05, 0.3, batch),
    )

    def cost(z: Any, level: Any, price: Any, slack: Any, forecast: Any, radius: Any) -> Any:
        return level + (radius - float(curved)) * price + slack.sum() / weeks - 0.05 * forecast @ z

    def variation(z: Any, centre: Any, level: Any, price: Any, slack: Any, errors: Any) -> list:
        excess = (errors @ z - centre) ** 2 - level
        return [z >= 0, z.sum() == 1, price >= 0, slack >= -price, slack >= excess, excess <= price]

    def hellinger(
        z: Any, centre: Any, level: Any, price: Any, slack: Any, room: Any, errors: Any
    ) -> list:
        excess = (errors @ z - centre) ** 2 - level
        cone = torch.stack([2 * price.expand(weeks), slack - room]).norm(dim=0) <= slack + room
        return [z >= 0, z.sum() == 1, price >= 0, room + excess <= price, cone]

    def conic(errors: Any, forecast: Any, radius: Any) -> Conic:
        z, slack, room = cp.Variable(stocks, nonneg=True), cp.Variable(weeks), cp.Variable(weeks)
        centre, level, price = cp.Variable(), cp.Variable(), cp.Variable(nonneg=True)
        excess = cp.square(errors @ z - centre) - level
        pair = cp.vstack([2 * price * np.ones(weeks), slack - room])
        rows = (
            [room + excess <= price, cp.norm(pair, axis=0) <= slack + room]
            if curved
            else [slack >= -price, slack >= excess, excess <= price]
        )
        goal = cp.Minimize(cost(z, level, price, slack, forecast, radius))
        return [z], cp.Problem(goal, [cp.sum(z) == 1, *rows])

    variables = {"z": (stocks,), "centre": (), "level": (), "price": (), "slack": (weeks,)}
    variables |= {"room": (weeks,)} if curved else {}
    problem = problem_of(variables, data, cost, hellinger if curved else variation)
    return Workload(problem, data, conic, outputs=1)


def worst_variance_game(
    batch: int = 24, seed: int = 1, ball: str = "variation", weeks: int = 104
) -> Workload:
    """The same problem as it stands on paper. The peers still get its dual."""
    dual = worst_variance(batch, seed, ball, weeks)

    def objective(z: Tensor, centre: Tensor, p: Tensor, errors: Tensor, forecast: Tensor) -> Tensor:
        return p @ (errors @ z - centre).square() - 0.05 * forecast @ z

    def rows(z: Tensor, p: Tensor, radius: Tensor) -> list[Tensor]:
        apart = (p.sqrt() - weeks**-0.5).square() if ball == "hellinger" else (p - 1 / weeks).abs()
        return [z >= 0, z.sum() == 1, p >= 0, p.sum() == 1, apart.sum() <= radius]

    problem = MinMaxProblem(
        objective,
        rows,
        minimize={"z": dual.problem.inputs["forecast"], "centre": ()},
        maximize={"p": (weeks,)},
        inputs=dual.problem.inputs,
    )
    return replace(dual, problem=problem)


def battery(batch: int = 16, seed: int = 0, doubt: str = "box", hours: int = 24) -> Workload:
    """A day's schedule against the worst prices, in $/MWh, in a "box" or an "ellipsoid"."""
    rng, t = np.random.default_rng(seed), np.arange(hours)
    data = tensors_of(
        price=40 + 15 * np.sin((t - 11) * np.pi / 12) + rng.normal(0, 6, (batch, hours)),
        width=8 * rng.uniform(0.5, 1.5, (batch, hours)),
    )
    root = np.linalg.cholesky(0.8 ** np.abs(t[:, None] - t)).T
    R = torch.tensor(root)

    def cost(buy: Tensor, sell: Tensor, charge: Tensor, price: Tensor, width: Tensor) -> Tensor:
        net = buy - sell
        worst = width @ net.abs() if doubt == "box" else (R @ (width * net)).norm()
        wear = 0.1 * (charge - 0.5).norm() ** 2 + 0.05 * (buy.norm() ** 2 + sell.norm() ** 2)
        return price @ net + worst + wear

    def rows(buy: Any, sell: Any, charge: Any) -> list:
        flow = [charge[0] == 0.5, charge[1:] == charge[:-1] + 0.9 * buy - sell]
        return [*flow, charge >= 0, charge <= 1, buy >= 0, buy <= 0.5, sell >= 0, sell <= 0.2]

    def conic(price: Any, width: Any) -> Conic:
        buy, sell, charge = (cp.Variable(k) for k in (hours, hours, hours + 1))
        risk = cp.multiply(width, buy - sell)
        worst = cp.norm1(risk) if doubt == "box" else cp.norm(root @ risk)
        wear = 0.1 * cp.sum_squares(charge - 0.5) + 0.05 * cp.sum_squares(cp.hstack([buy, sell]))
        goal = cp.Minimize(price @ (buy - sell) + worst + wear)
        return [buy], cp.Problem(goal, rows(buy, sell, charge))

    variables: dict = {"buy": (hours,), "sell": (hours,), "charge": (hours + 1,)}
    return Workload(problem_of(variables, data, cost, rows), data, conic, outputs=1)


def grasp(batch: int = 16, seed: int = 0, effort: str = "squares") -> Workload:
    """Three fingers on a 16 g cube, in newtons and metres. `effort` is "squares" or "largest"."""
    rng, maps, rest = np.random.default_rng(seed), [], np.array([[0.1, 0, 0]] * 3)
    for _ in range(batch):
        blocks = []
        for angle in np.array([0, 2.1, 4.2]) + rng.normal(0, 0.15, 3):
            out = np.array([np.cos(angle), np.sin(angle), 0])
            frame = np.c_[-out, np.cross([0, 0, 1], out), [0, 0, 1]]
            point = 0.0325 * out + rng.normal(0, 0.004, 3)
            blocks.append(np.r_[frame, np.cross(point, frame.T).T])
        maps.append(np.hstack(blocks))
    wrench = np.c_[rng.normal([0, 0, 0.157], 0.06, (batch, 3)), rng.normal(0, 1e-3, (batch, 3))]
    data, goal = tensors_of(G=np.array(maps), wrench=wrench), torch.tensor(rest)

    def cost(f: Tensor) -> Tensor:
        return (f - goal).square().sum() if effort == "squares" else (f - goal).norm(dim=1).max()

    def rows(f: Tensor, G: Tensor, wrench: Tensor) -> list[Tensor]:
        return [G @ f.flatten() == wrench, f[:, 1:].norm(dim=1) <= 0.6 * f[:, 0]]

    def conic(G: Any, wrench: Any) -> Conic:
        f = cp.Variable((3, 3))
        miss = f - rest
        total = cp.sum_squares(miss) if effort == "squares" else cp.max(cp.norm(miss, axis=1))
        held = [G @ cp.vec(f, "C") == wrench, cp.norm(f[:, 1:], axis=1) <= 0.6 * f[:, 0]]
        return [f], cp.Problem(cp.Minimize(total), held)

    return Workload(problem_of({"f": (3, 3)}, data, cost, rows), data, conic)


#: Each form of each task. A name ends in the batch.
TASKS: dict[str, Callable[..., Workload]] = {
    "worst variance (variation), 24": partial(worst_variance, ball="variation"),
    "worst variance (Hellinger), 24": partial(worst_variance, ball="hellinger"),
    "battery (box), 16": partial(battery, doubt="box"),
    "battery (ellipsoid), 16": partial(battery, doubt="ellipsoid"),
    "grasp (squares), 16": partial(grasp, effort="squares"),
    "grasp (largest), 16": partial(grasp, effort="largest"),
}
#: The first task stated directly, at its own size and with ten times the weeks.
DIRECT: dict[str, Callable[..., Workload]] = {
    f"direct worst variance ({label}) {weeks}, 24": partial(
        worst_variance_game, ball=label.lower(), weeks=weeks
    )
    for label in ("variation", "Hellinger")
    for weeks in (104, 1040)
}
