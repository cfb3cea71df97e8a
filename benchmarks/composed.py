"""Count the wrong values and gradients on problems that are composed at random.

Each has a unique solution, in units of 1 near the origin, where Clarabel judges it. The layer gets
it in other units, and a third of the problems about an origin of up to 1e9. Some of the data ask
for a gradient, which must match a one-sided difference of the problem in its plain units, and must
not change when all the data ask.
"""

import argparse
import gc
import inspect
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from grammar import Grammar, Rule, Source
from lazy import cp
from torch import Tensor

from torchgpd import (
    ConvergenceWarning,
    ConvexProblem,
    GPDCMLayer,
    MinMaxProblem,
    NonlinearProblem,
    Solution,
    prox,
)

BATCH = 3
#: Wrong means an error over these, in a variable and in a gradient. Clarabel sets the first.
VALUE, GRADIENT = 2e-3, 2e-3
#: Of the differences. The solution may have a kink within one, and rounding may drown another.
STEPS = 1e-6, 1e-7, 1e-5, 1e-8
SCOPE = {"torch": torch, "F": torch.nn.functional, "cp": cp, "np": np}
#: Each term on x, given its unit, and the same as constraints in CVXPY. All hold near zero.
SETS: dict[str, tuple[Any, str]] = {
    "nonnegative": (lambda unit: prox.NonNegative(), "x >= 0"),
    "box": (lambda unit: prox.Box(-unit / 2, unit), "x >= -0.5, x <= 1"),
    "simplex": (prox.Simplex, "x >= 0, cp.sum(x) == 1"),
    "ball": (lambda unit: prox.L2Ball(1.5 * unit), "cp.norm(x) <= 1.5"),
}
#: The maximiser's constraints, which keep the weights that they put on a convex vector positive.
REPLIES: list[list[Rule]] = [
    ["y >= 0", ("y.sum() == 1", "cp.sum(y) == 1")],
    ["y >= 0", "y <= 0.7"],
    ["y >= 0", ("y.norm() <= 1", "cp.norm(y) <= 1")],
    ["y >= 0", ("(y - 0.3).abs().sum() <= 0.5", "cp.norm1(y - 0.3) <= 0.5")],
]
Data = dict[str, Tensor]


class Composed:
    def __init__(self, seed: int, nonlinear: bool = False) -> None:
        self.kind = NonlinearProblem if nonlinear else ConvexProblem
        self.grammar = g = Grammar(seed, BATCH)
        draw, self.shapes = g.random, {"x": (g.n,), "X": (3, 3), "p": (3,)}
        self.origin = round(10 ** draw.uniform(3, 9)) if seed % 3 == 0 else 0
        self.unit, self.worth = (10 ** draw.choice([0, draw.uniform(-4, 4)]) for _ in range(2))
        self.unit = max(self.unit, 1) if self.origin else self.unit
        self.dtype = torch.float32 if seed % 6 == 1 else torch.float64
        self.set = None if self.origin else draw.choice([None, None, *SETS])

        distance = ("({z} - {to}).square().sum()", "cp.sum_squares({z} - {to})")
        self.terms = [
            g.expand(
                distance,
                z=Source(name, name),
                to=g.normal(*shape, scale=2, batched=name == "x" or None),
            )
            for name, shape in self.shapes.items()
        ]
        self.terms.append(g.expand(("-p.clamp(min=1e-9).log().sum()", "-cp.sum(cp.log(p))")))
        self.terms += [g.expand("{W} * {S}", depth=3) for _ in range(draw.randint(1, 2))]
        self.rows = [g.expand("p >= 0"), *(self._row() for _ in range(draw.randint(0, 3)))]
        if draw.random() < 0.15:  # Rows that depend on each other.
            self.rows.append(self.rows[-1])
        if draw.random() < 0.25:  # A variable that has no curvature, and is part of the cost.
            self.shapes["t"] = ()  # type: ignore[assignment]
            self.terms.append(g.expand("t"))
            self.rows.append(g.expand("{S} <= t"))
        self.replies: list[Source] = []
        if draw.random() < 0.25 and not nonlinear:
            self.shapes["y"], self.payoff = (3,), g.expand("{C}", 3)
            self.replies = [g.expand(rule) for rule in draw.choice(REPLIES)]

    def _row(self) -> Source:
        """Its bound comes from its value at a point that is inside every set."""
        g = self.grammar
        rule, sign = g.random.choice([("{S}", "<="), ("{C}", "<="), ("{A}[0]", "==")])
        left = g.expand(rule, g.random.choice([2, 4]), g.random.randint(1, 2))
        inside = {"x": np.full(g.n, 1 / g.n), "X": np.eye(3) / 2, "p": np.ones(3)}
        points = (
            {name: torch.tensor(x) for name, x in (inside | self.sample(i)).items()}
            for i in range(BATCH)
        )
        values = np.stack([eval(left.torch, SCOPE | point).numpy() for point in points])
        values = values + g.numbers.uniform(0.05, 0.5, values.shape) * (sign == "<=")
        return g.expand(f"{{left}} {sign} {{right}}", left=left, right=g.datum(values, True))

    def sample(self, i: int) -> dict[str, np.ndarray]:
        g = self.grammar
        return {name: x[i] if name in g.batched else x for name, x in g.data.items()}

    def sources(self) -> tuple[str, str]:
        goal = " + ".join(x.torch for x in self.terms)
        goal += f" + y @ {self.payoff.torch} - y @ y" if self.replies else ""
        return goal, f"[{', '.join(x.torch for x in self.rows + self.replies)}]"

    def layer(self, plain: bool = False, **options: Any) -> GPDCMLayer:
        """Its variables are `origin + unit * z`. The numbers are params, so one graph serves."""
        g, frame = self.grammar, {"origin": self.origin, "unit": self.unit, "worth": self.worth}
        frame = {"origin": 0, "unit": 1, "worth": 1} if plain else frame
        names = [*self.shapes, *g.data, *frame]

        def function(source: str) -> Any:
            def call(**given: Tensor) -> Any:
                own = {z: (given[z] - given["origin"]) / given["unit"] for z in self.shapes}
                return eval(code, SCOPE | given | own)

            code, kind = compile(source, "<composed>", "eval"), inspect.Parameter.KEYWORD_ONLY
            call.__signature__ = inspect.Signature([inspect.Parameter(x, kind) for x in names])  # type: ignore[attr-defined]
            return call

        goal, rows = self.sources()
        functions = function(f"worth * ({goal})"), function(rows)
        parts: dict[str, Any] = {
            "inputs": {name: np.shape(x) for name, x in self.sample(0).items()},
            "params": {name: torch.tensor(x, dtype=torch.float64) for name, x in frame.items()},
            "sets": {"x": SETS[self.set][0](frame["unit"])} if self.set else {},
        }
        own = {name: shape for name, shape in self.shapes.items() if name != "y"}
        problem = (
            MinMaxProblem(*functions, minimize=own, maximize={"y": (3,)}, **parts)
            if self.replies
            else self.kind(*functions, variables=own, **parts)
        )
        return GPDCMLayer(problem, **options)

    def plain(self, solution: Solution) -> Tensor:
        """All the variables, joined, in units of 1."""
        parts = [x.reshape(BATCH, -1) for x in (solution.variables or {}).values()]
        return (torch.cat(parts, 1).double() - self.origin) / self.unit

    def best(self, i: int, found: np.ndarray) -> np.ndarray | None:
        """Clarabel's solution. In a game, each side's best reply to the other's part of `found`."""
        z = {name: cp.Variable(shape) for name, shape in self.shapes.items()}
        scope = SCOPE | self.sample(i) | z
        cost, rows = (
            sum(eval(x.cvxpy, scope) for x in self.terms),
            [eval(x.cvxpy, scope) for x in self.rows],
        )
        rows += eval(f"[{SETS[self.set][1]}]", scope) if self.set else []
        goals = [(cost, rows)]
        if self.replies:
            ends = np.cumsum([x.size for x in z.values()])[:-1]
            for x, part in zip(z.values(), np.split(found, ends)):
                x.value = part.reshape(x.shape)
            payoff, y = eval(self.payoff.cvxpy, scope), z["y"]
            goals = [
                (cost + y.value.clip(0) @ payoff, rows),
                (
                    cp.sum_squares(y) - payoff.value @ y,
                    [eval(x.cvxpy, scope) for x in self.replies],
                ),
            ]
        for goal, constraints in goals:
            try:
                problem = cp.Problem(cp.Minimize(goal), constraints)
                problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
            except cp.SolverError:
                return None
            if problem.status not in ("optimal", "optimal_inaccurate"):
                return None
        return np.concatenate([np.ravel(x.value) for x in z.values()])


def _gradients(p: Composed, data: Data, names: list[str], probe: Tensor, **options: Any) -> Any:
    """The solution, the gradients of `names`, and whether the backward pass gave a warning."""
    leaves = {name: data[name].to(p.dtype, copy=True).requires_grad_() for name in names}
    given = {name: x.to(p.dtype) if x.is_floating_point() else x for name, x in data.items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        solution = p.layer(**options).solve(**given | leaves)  # type: ignore[arg-type]
        caught.clear()
        loss = (p.plain(solution) * probe)[solution.converged].sum()
        found = torch.autograd.grad(loss, [*leaves.values()], materialize_grads=True)
    return solution, dict(zip(names, found)), any(x.category is ConvergenceWarning for x in caught)


def _differences(
    p: Composed, data: Data, moves: Data, probe: Tensor, sides: tuple[int, ...]
) -> Iterator[float | None]:
    """For each step, to each of these sides. None if a solve fails."""
    layer, used = p.layer(plain=True, on_failure="ignore"), probe.any(1)

    def loss(step: float) -> float | None:
        x = layer.solve(**data | {name: data[name] + step * y for name, y in moves.items()})  # type: ignore[arg-type]
        joined = torch.cat([y.reshape(BATCH, -1) for y in (x.variables or {}).values()], 1)
        return (joined * probe).sum().item() if x.converged[used].all() else None

    here = loss(0)
    for step in (side * size for size in STEPS for side in sides):
        there = loss(step)
        yield None if here is None or there is None else (there - here) / step


def judge(seed: int, nonlinear: bool = False, **options: Any) -> str:
    """The worst that befell any sample. A fault starts with "wrong"."""
    p = Composed(seed, nonlinear)
    g, data = p.grammar, {name: torch.tensor(x) for name, x in p.grammar.data.items()}
    real = [name for name, x in data.items() if x.is_floating_point()]
    asked = [name for name in real if g.random.random() < 0.4] or real
    length = sum(int(np.prod(shape)) for shape in p.shapes.values())
    probe = torch.tensor(g.numbers.standard_normal((BATCH, length)))
    solution, gradients, warned = _gradients(p, data, asked, probe, **options)
    found, converged = p.plain(solution).detach().numpy(), solution.converged
    if (solution.status == 2).any():
        return "wrong verdict"
    for i in converged.nonzero()[:, 0].tolist():
        if (best := p.best(i, found[i])) is None:
            return "no reference"
        if np.abs(found[i] - best).max() > VALUE:
            return "wrong value"
    if warned:
        return "warned of its gradient"

    moves = {name: torch.tensor(g.numbers.standard_normal(data[name].shape)) for name in asked}
    moves = {name: x.abs() if name in g.weights else x for name, x in moves.items()}
    _, of_all, _ = _gradients(p, data, real, probe, **options)
    slope, again = (
        sum((x[name] * moves[name]).sum().item() for name in asked) for x in (gradients, of_all)
    )
    allowed = GRADIENT * (1 + abs(slope))
    if abs(slope - again) > allowed / 10:
        return "wrong gradient when all the data ask"
    probe = probe * converged[:, None]
    lifts_a_zero = any(y[data[name] == 0].any() for name, y in moves.items())
    for difference in _differences(p, data, moves, probe, (1,) if lifts_a_zero else (1, -1)):
        if difference is None:
            return "no reference"
        if abs(difference - slope) <= allowed:
            return "right" if converged.all() else "unconverged"
    # Both sides tell whether the solution has a kink here. A weight may have to stay at zero.
    for own in (moves, {name: x * (data[name] != 0) for name, x in moves.items()}):
        sides = np.array([*_differences(p, data, own, probe, (1, -1))], float).reshape(-1, 2)
        if np.ptp(sides, axis=1).min() > allowed:
            return "no derivative"
    return "wrong gradient"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the first problem")
    parser.add_argument("--count", type=int, default=1500)
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--nonlinear", action="store_true", help="do not promise convexity")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", module="cvxpy|__main__")
    gc.set_threshold(50_000)  # Graphs are many small objects that live on.
    tallies = {"near": Counter[str](), "far": Counter[str]()}
    for seed in range(args.seed, args.seed + args.count):
        tallies["near" if seed % 3 else "far"][
            outcome := judge(seed, args.nonlinear, engine=args.engine)
        ] += 1
        if outcome != "right":
            print(f"seed {seed}: {outcome}", flush=True)
    for name, tally in tallies.items():
        print(f"With the origin {name}:", ", ".join(f"{k} {x}" for x, k in tally.most_common()))


if __name__ == "__main__":
    main()
