"""Nonlinear control beside IPOPT, in CasADi, from the same start and on one thread.

The states are variables too, and the start stays at the first state. The layer's time is that of a
repeated forward and backward pass over the batch, and IPOPT's that of its forward solves alone.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np
import torch
from resident import peak_during
from torch import Tensor

from torchgpd import GPDCMLayer, NonlinearProblem, Solution

EFFORT = 0.05
#: Of the central differences. A sample agrees if its relative error is within the second.
STEP, AGREES = 1e-6, 1e-4
_numbers = np.random.default_rng(0)
INNER, OUTER = _numbers.normal(size=(6, 32)) / 6**0.5, _numbers.normal(size=(32, 4)) / 32**0.5


def pendulum(x: Any, u: Any, p: Any, lib: Any) -> list[Any]:
    return [x[0] + 0.1 * x[1], x[1] + 0.1 * (p[0] * lib.sin(x[0]) + p[1] * u[0])]


def cart_pole(x: Any, u: Any, p: Any, lib: Any) -> list[Any]:
    sin, cos = lib.sin(x[2]), lib.cos(x[2])
    drive = (u[0] + 0.05 * sin * x[3] ** 2) / 1.1
    spin = (p[0] * sin - drive * cos) / (p[1] * (4 / 3 - cos**2 / 11))
    return [a + 0.05 * b for a, b in zip(x, (x[1], drive - spin * cos / 22, x[3], spin))]


def unicycle(x: Any, u: Any, p: Any, lib: Any) -> list[Any]:
    rates = p[0] * u[0] * lib.cos(x[2]), p[0] * u[0] * lib.sin(x[2]), p[1] * u[1]
    return [a + 0.2 * b for a, b in zip(x, rates)]


def network(x: Any, u: Any, p: Any, lib: Any) -> list[Any]:
    if lib is torch:
        hidden = (p[0] * torch.stack([*x, *u], -1) @ torch.tensor(INNER)).tanh()
        rates = (hidden @ torch.tensor(OUTER)).unbind(-1)
    else:
        rates = casadi.horzsplit(casadi.tanh(p[0] * casadi.horzcat(*x, *u) @ INNER) @ OUTER)
    return [a + p[1] * b for a, b in zip(x, rates)]


class System(NamedTuple):
    step: Callable[..., list[Any]]
    physics: Sequence[float]
    limits: Sequence[float]
    weights: Sequence[float]
    #: The first states are uniform in this box.
    low: Sequence[float]
    high: Sequence[float]
    #: The squared distance from an obstacle, less its squared radius.
    clearance: Callable[[Any], Any] | None = None


SYSTEMS = {
    "pendulum": System(pendulum, [10, 3], [2], [1, 0.1], [-3.14, -1], [3.14, 1]),
    "cart-pole": System(
        cart_pole,
        [9.8, 0.5],
        [10],
        [0.1, 0.1, 1, 0.1],
        [-0.5, -0.5, -3.14, -1],
        [0.5, 0.5, 3.14, 1],
    ),
    "unicycle": System(
        unicycle,
        [1, 1],
        [1.5, 1.5],
        [1, 1, 0.01],
        [-3.7, -0.7, -0.7],
        [-2.3, 0.7, 0.7],
        lambda x: (x[0] + 1.3) ** 2 + (x[1] - 0.1) ** 2 - 0.25,
    ),
    "tanh network": System(network, [1.5, 0.2], [1, 1], [1, 1, 1, 1], [-2] * 4, [2] * 4),
}


def controller(system: System, horizon: int, iterations: int = 100) -> Callable[..., Solution]:
    weights, limits = (
        torch.tensor(x, dtype=torch.float64) for x in (system.weights, system.limits)
    )

    def constraints(x: Tensor, u: Tensor, x0: Tensor, p: Tensor) -> list[Tensor]:
        after = torch.stack(system.step(x[:-1].unbind(1), u.unbind(1), p, torch), 1)
        rows = [x[0] == x0, x[1:] == after, u <= limits, u >= -limits]
        return rows + ([system.clearance(x[1:].T) >= 0] if system.clearance else [])

    problem = NonlinearProblem(
        lambda x, u: (weights * x.square()).sum() + EFFORT * u.square().sum(),
        constraints,
        variables={"x": (horizon + 1, len(weights)), "u": (horizon, len(limits))},
        inputs={"x0": weights.shape, "p": (2,)},
    )
    layer = GPDCMLayer(problem, iterations, on_failure="ignore")

    def solve(x0: Tensor, p: Tensor, start: Solution | None = None) -> Solution:
        return layer.solve(x0, p, start=start or {"x": x0[:, None].expand(-1, horizon + 1, -1)})

    return solve


def ipopt(system: System, horizon: int, x0: np.ndarray) -> tuple[int, np.ndarray, float]:
    """How many samples it solves, their costs, and its seconds."""
    n, m = len(system.weights), len(system.limits)
    x, u = casadi.SX.sym("x", n, horizon + 1), casadi.SX.sym("u", m, horizon)
    first, split = casadi.SX.sym("x0", n), casadi.vertsplit
    after = [
        casadi.vertcat(*system.step(split(x[:, k]), split(u[:, k]), system.physics, casadi))
        for k in range(horizon)
    ]
    clear = system.clearance(split(x[:, 1:])).T if system.clearance else casadi.SX(0, 1)
    problem = {
        "x": casadi.veccat(x, u),
        "p": first,
        "f": casadi.sum2(casadi.DM(system.weights).T @ x**2) + EFFORT * casadi.sumsqr(u),
        "g": casadi.veccat(x - casadi.horzcat(first, *after), clear),
    }
    quiet: Any = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("control", "ipopt", problem, quiet)
    top = np.r_[np.full(x.numel(), np.inf), np.tile(system.limits, horizon)]
    room = np.r_[np.zeros(x.numel()), np.full(clear.numel(), np.inf)]
    solved, costs, began = 0, [], time.process_time()
    for state in x0:
        start = np.r_[np.tile(state, horizon + 1), np.zeros(u.numel())]
        costs.append(float(solver(x0=start, p=state, lbx=-top, ubx=top, lbg=0, ubg=room)["f"]))
        solved += solver.stats()["success"]
    return solved, np.array(costs), time.process_time() - began


def data(system: System, count: int) -> tuple[Tensor, Tensor]:
    x0 = np.random.default_rng(1).uniform(system.low, system.high, (count, len(system.low)))
    return torch.tensor(x0), torch.tensor(system.physics, dtype=torch.float64).repeat(count, 1)


def passes(solve: Callable[..., Any], inputs: Sequence[Tensor]) -> tuple[Any, Any, float]:
    """The solution, the gradients of a sum over its entries, and the seconds of a repeated call."""
    for _ in range(2):
        leaves, began = [x.clone().requires_grad_() for x in inputs], time.process_time()
        solution = solve(*leaves)
        gradients = torch.autograd.grad(solution.v.sin().sum(), leaves)
    return solution, gradients, time.process_time() - began


def compare(name: str, count: int) -> None:
    solve, inputs = controller(SYSTEMS[name], 20), data(SYSTEMS[name], count)
    solution, gradients, seconds = passes(solve, inputs)
    moves = [torch.randn_like(x) for x in inputs]
    slope = torch.cat([g * x for g, x in zip(gradients, moves)], 1).sum(1)
    nudged = ([x + h * y for x, y in zip(inputs, moves)] for h in (STEP, -STEP))
    ends = [solve(*x, solution).v.sin().sum(1) for x in nudged]  # They stay at the same minimum.
    agrees = ((ends[0] - ends[1]) / (2 * STEP) - slope).abs() <= AGREES * (1 + slope.abs())
    solved, costs, peer = ipopt(SYSTEMS[name], 20, inputs[0].numpy())
    ours = solution.value.detach().numpy()
    lower, higher = ((sign * (ours - costs) > 1e-5 * costs).sum() for sign in (-1, 1))
    print(
        f"| {name} | {solution.converged.sum()} | {solved} | {np.median(ours):.3f} | "
        f"{np.median(costs):.3f} | {lower} / {higher} | {agrees.sum()} | {peer / seconds:.1f} |",
        flush=True,
    )


def scaling(name: str, count: int) -> None:
    def measured(horizon: int) -> np.ndarray:
        solve, inputs = controller(SYSTEMS[name], horizon, 1000), data(SYSTEMS[name], count)
        solution, _, seconds = passes(solve, inputs)
        memory = peak_during(lambda: solve(*inputs))
        return np.array([seconds, solution.iterations.sum(), memory, solution.converged.sum()])

    slower, steps, larger, converged = measured(200) / measured(20)
    print(
        f"{name}: horizon 200 takes {slower:.1f} times the time of 20, {steps:.1f} times the steps "
        f"and {larger:.1f} times the memory, and converges {converged:.0%} as often",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--horizons", action="store_true", help="compare horizon 200 with 20")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    if not args.horizons:
        print("| System | Converged | IPOPT | Median cost | IPOPT's | Lower / higher | ", end="")
        print("Gradients that agree | Times faster |")
    for name in SYSTEMS:
        (scaling if args.horizons else compare)(name, args.count)


if __name__ == "__main__":
    main()
