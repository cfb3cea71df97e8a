"""Count the wrong verdicts on games, by each side's best reply in CVXPY and by finite differences.

The minimiser has `x` and the maximiser `p`. Each game is written in units of 1, and is given to the
layer with its variables and its objective in other units.
"""

import argparse
import itertools
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lazy import cp
from planted import print_totals
from torch import Tensor

from torchgpd import GPDCMLayer, MinMaxProblem, Status

ROWS, N = 20, 4
#: The decades of the units.
UNITS = (-4, 6)
#: Errors past these are wrong: in the gap between the two replies, and in a derivative.
LIMITS = {torch.float64: (1e-6, 1e-4), torch.float32: (1e-4, 2e-3)}
#: The nearer of two finite differences counts, since the longer may cross a kink.
STEPS = (1e-4, 1e-6)


@dataclass(frozen=True)
class Game:
    """Functions take `x` and `p`, then one sample of the data `A`, `b` and `r`."""

    shapes: tuple[tuple[int, ...], tuple[int, ...]]
    #: From normal `A` and `b`, and a uniform `r`.
    draw: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, ...]]
    objective: Callable[..., Tensor]
    #: The comparisons of each side.
    of_x: Callable[..., list]
    of_p: Callable[..., list]
    #: The objective in CVXPY, where one of `x` and `p` is an array; and any comparisons of `p`
    #: that are spelt differently there.
    conic: Callable[..., Any]
    conic_p: Callable[..., list] | None = None
    #: The power of the unit that `p` is in.
    p_power: int = 0
    #: The shapes of `A` and `b`.
    data: tuple[tuple[int, ...], tuple[int, ...]] = ((ROWS, N), (ROWS,))


def _simplex(p: Any, *_: Any) -> list:
    return [p >= 0, p.sum() == 1]


def _capped(p: Any, r: Any) -> list:
    return [*_simplex(p), p <= (2 + 5 * r) / ROWS]


#: Each ball's divergence from even weights, in torch and in CVXPY.
_BALLS: dict[str, tuple[Callable, Callable]] = {
    "KL": (lambda p: p @ (ROWS * p).log(), lambda p: cp.sum(cp.rel_entr(p, 1 / ROWS))),
    "chi-square": (
        lambda p: (ROWS * p - 1).square().mean(),
        lambda p: cp.sum_squares(ROWS * p - 1) / ROWS,
    ),
    "variation": (lambda p: (p - 1 / ROWS).abs().sum(), lambda p: cp.norm1(p - 1 / ROWS)),
    "Hellinger": (
        lambda p: (p.sqrt() - ROWS**-0.5).square().sum(),
        lambda p: 1 + cp.sum(p - 2 * cp.sqrt(p / ROWS)),
    ),
}
_LOSSES: dict[str, tuple[Callable, Callable]] = {
    "regression": (
        lambda x, p, A, b, r: p @ (A @ x - b).square(),
        lambda x, p, A, b, r: p @ cp.square(A @ x - b),
    ),
    "hinge": (
        lambda x, p, A, b, r: p @ (1 - (A + 0.5) @ x).relu() + 0.05 * x @ x,
        lambda x, p, A, b, r: p @ cp.pos(1 - (A + 0.5) @ x) + 0.05 * cp.sum_squares(x),
    ),
}


def _weighted(objective: Callable, conic: Callable, ball: str) -> Game:
    def within(divergence: Callable) -> Callable[..., list]:
        return lambda p, r: [*_simplex(p), divergence(p) <= 0.05 + 0.3 * r]

    own, other = map(within, _BALLS[ball]) if ball in _BALLS else (_capped, _capped)
    return Game(((N,), (ROWS,)), lambda *x: x, objective, lambda *_: [], own, conic, other)


def _covariance_box(p: Any, r: Any) -> list:
    middle = 0.5 * (np.eye(N) + (-1) ** np.add.outer(range(N), range(N)))
    middle = torch.tensor(middle) if isinstance(p, Tensor) else middle
    return [p <= middle + 0.2 + r, p >= middle - 0.2 - r]


def _sequences(children: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """For pairs of sequences, each under the one that `children` names: flows, and parents."""
    parents = np.zeros((2 * len(children), 2 * len(children)))
    for pair, parent in enumerate(children):
        parents[2 * pair : 2 * pair + 2, parent] = parent >= 0
    return np.kron(np.eye(len(children)), [1, 1]) - parents[::2], parents


def _sequence_form(entropy: float) -> Game:
    """The trees of Kuhn's poker, with any payoffs."""
    trees = _sequences([-1, 0, -1, 4, -1, 8]), _sequences([-1] * 6)

    def flows(side: int) -> Callable[..., list]:
        E, parents = trees[side]
        root = 1 - parents[::2].sum(1)
        return lambda x, *_: [x >= 0, _like(E, x) @ x == _like(root, x)]

    def before(x: Any, side: int) -> Any:
        parents = trees[side][1]
        return _like(parents, x) @ x + _like(1 - parents.sum(1), x)

    def objective(x: Tensor, p: Tensor, A: Tensor, b: Tensor, r: Tensor) -> Tensor:
        if not entropy:
            return x @ A @ p
        return x @ A @ p + entropy * (x @ (x / before(x, 0)).log() - p @ (p / before(p, 1)).log())

    def conic(x: Any, p: Any, A: Any, b: Any, r: Any) -> Any:
        own = (cp.sum(cp.rel_entr(y, before(y, i))) for i, y in enumerate((x, p)))
        return x @ A @ p + (entropy * (next(own) - next(own)) if entropy else 0)

    return Game(
        ((12,), (12,)), lambda *x: x, objective, flows(0), flows(1), conic, data=((12, 12), (1,))
    )


def _like(array: np.ndarray, x: Any) -> Any:
    return torch.tensor(array) if isinstance(x, Tensor) else array


GAMES = {
    **{
        f"{loss}, {ball}": _weighted(*_LOSSES[loss], ball)
        for loss, ball in itertools.product(_LOSSES, (*_BALLS, "capped"))
    },
    "budget of uncertainty": Game(
        ((ROWS,), (ROWS,)),
        lambda A, b, r: (0.2 + A[..., 0].abs(), b / 2, r),
        lambda x, p, A, b, r: x @ x - (b + A * p) @ x,
        _simplex,
        lambda p, r: [p.abs() <= 1, p.abs().sum() <= 1 + 4 * r],
        lambda x, p, A, b, r: cp.sum_squares(x) - (b + cp.multiply(A, p)) @ x,
        lambda p, r: [cp.abs(p) <= 1, cp.norm1(p) <= 1 + 4 * r],
        p_power=1,
    ),
    "worst covariance": Game(
        ((N,), (N, N)),
        lambda A, b, r: (A, 3 * b[..., :N], r),
        lambda x, p, A, b, r: x @ p @ x - b @ x,
        lambda x, r: [x.sum() == 1],
        lambda p, r: [*_covariance_box(p, r), torch.linalg.eigvalsh(p) >= 0],
        lambda x, p, A, b, r: (
            (cp.quad_form(x, cp.psd_wrap(p)) if isinstance(p, np.ndarray) else x @ p @ x) - b @ x
        ),
        lambda p, r: [*_covariance_box(p, r), p == p.T, p >> 0],
        p_power=1,
    ),
    "weighted log-sum-exp": _weighted(
        lambda x, p, A, b, r: (p @ (A @ x + b).exp()).log() + 0.05 * x @ x,
        lambda x, p, A, b, r: (
            0.05 * cp.sum_squares(x)
            + (
                cp.log_sum_exp((A @ x + b)[p > 0] + np.log(p[p > 0]))
                if isinstance(p, np.ndarray)
                else cp.log(p @ np.exp(A @ x + b))
            )
        ),
        "capped",
    ),
    "weighted norm": _weighted(
        lambda x, p, A, b, r: (p @ (A @ x - b).square()).sqrt(),
        lambda x, p, A, b, r: (
            cp.norm(cp.multiply(p**0.5, A @ x - b))
            if isinstance(p, np.ndarray)
            else cp.sqrt(p @ (A @ x - b) ** 2)
        ),
        "capped",
    ),
    "jamming": Game(
        ((ROWS,), (ROWS,)),
        lambda A, b, r: (A, 0.1 + b.abs(), r),
        lambda x, p, A, b, r: (b * p / (0.1 + x)).log1p().sum(),
        lambda x, r: [x >= 0, x.sum() <= 1 + r],
        lambda p, r: [p >= 0, p.sum() <= 2],
        lambda x, p, A, b, r: cp.sum(
            -cp.log(1 - cp.multiply(b * p, cp.inv_pos(0.1 + x + b * p)))
            if isinstance(p, np.ndarray)
            else cp.log1p(cp.multiply(b / (0.1 + x), p))
        ),
        p_power=1,
    ),
    "sequence form": _sequence_form(0),
    "sequence form with entropy": _sequence_form(0.5),
}


def problem_of(game: Game, data: list[Tensor]) -> MinMaxProblem:
    def objective(x: Tensor, p: Tensor, A: Tensor, b: Tensor, r: Tensor, units: Tensor) -> Tensor:
        return units[2] * game.objective(x / units[0], p / units[1], A, b, r)

    def constraints(x: Tensor, p: Tensor, r: Tensor, units: Tensor) -> list:
        return [*game.of_x(x / units[0], r), *game.of_p(p / units[1], r)]

    return MinMaxProblem(
        objective,
        constraints,
        minimize={"x": game.shapes[0]},
        maximize={"p": game.shapes[1]},
        inputs={name: x.shape[1:] for name, x in zip(("A", "b", "r", "units"), data)},
    )


def draw(game: Game, count: int, seed: int, decades: tuple[float, float]) -> list[Tensor]:
    torch.manual_seed(seed)
    normal = (torch.randn(count, *shape, dtype=torch.float64) for shape in game.data)
    data = game.draw(*normal, torch.rand(count, dtype=torch.float64))  # type: ignore[call-arg]
    unit, scale = 10 ** torch.empty(2, count, dtype=torch.float64).uniform_(*decades)
    return [*data, torch.stack([unit, unit**game.p_power, scale], -1)]


def reply_error(game: Game, x: Any, p: Any, value: float, A: Any, b: Any, r: Any) -> float:
    """How much either side could gain on the value, or by how much it breaks its constraints."""
    other_x, other_p = cp.Variable(x.shape), cp.Variable(p.shape)
    rows = game.of_x(other_x, r), (game.conic_p or game.of_p)(other_p, r)
    other_x.value, other_p.value = x, p
    errors = [np.max(row.violation()) for row in (*rows[0], *rows[1])]
    goals: tuple[Any, ...] = (
        cp.Minimize(game.conic(other_x, p, A, b, r)),
        cp.Maximize(game.conic(x, other_p, A, b, r)),
    )
    for goal, own in zip(goals, rows):
        (reply := cp.Problem(goal, own)).solve(cp.CLARABEL)
        # What `solve` returns is infinite if rounding puts the reply outside a domain.
        errors.append(abs(reply.solution.opt_val - value) / (1 + abs(value)))
    return float(np.max(errors))


def judge(
    name: str,
    dtype: torch.dtype,
    count: int,
    seed: int,
    decades: tuple[float, float] = UNITS,
    **options: Any,
) -> Counter:
    game = GAMES[name]
    data = [x.to(dtype) for x in draw(game, count, seed, decades)]
    layer = GPDCMLayer(problem_of(game, data), **options)
    exact, units = [x.double() for x in data[:3]], data[3].double()
    weights = torch.randn(count, int(np.prod(game.shapes[0])), dtype=torch.float64)
    moves = [torch.randn_like(x) for x in exact]

    def results(*given: Tensor) -> tuple[Any, Tensor]:
        solution = layer.solve(*given, units.to(given[0].dtype))
        assert solution.value is not None
        both = (solution.v * weights).sum(-1) / units[:, 0], solution.value / units[:, 2]
        return solution, torch.stack(both)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        leaves = [x.clone().requires_grad_() for x in data[:3]]
        solution, found = results(*leaves)
        slopes = []
        for row in found:
            gradients = torch.autograd.grad(row.sum(), leaves, retain_graph=True)
            slopes.append(sum((g * d).view(count, -1).sum(-1) for g, d in zip(gradients, moves)))
        doubted = any("unreliable" in str(x.message) for x in caught)
        misses, slope = [], torch.stack(slopes)  # type: ignore[arg-type]
        for step in STEPS:
            up, down = (
                results(*(x + h * d for x, d in zip(exact, moves)))[1] for h in (step, -step)
            )
            misses.append(((up - down) / (2 * step) - slope).abs() / (1 + slope.abs()))
        converged, wrong = solution.converged, 0
        for i in converged.nonzero()[:, 0].tolist():
            x, p = (
                y[i].detach().double() / u for y, u in zip(solution.variables.values(), units[i])
            )
            given: Any = x.numpy(), p.numpy(), found[1, i].item(), *(y[i].numpy() for y in exact)
            wrong += not reply_error(game, *given) <= LIMITS[dtype][0]
    bad = ~(torch.fmin(*misses) <= LIMITS[dtype][1]) & converged
    return Counter(
        {
            "problems": count,
            "converged": int(converged.sum()),
            "wrong value": wrong,
            "wrong gradient": int(bad[0].sum()),
            "wrong gradient of the value": int(bad[1].sum()),
            "diverging": int((solution.status == Status.DIVERGING).sum()),
            "steps": int(solution.iterations.sum()),
            "doubted batches": int(doubted),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="draws of each game in each dtype")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=[], help="words that a case must have")
    parser.add_argument("--units", nargs=2, type=float, default=UNITS, help="their decades")
    parser.add_argument("--engine", choices=("compiled", "torch"), default="compiled")
    args = parser.parse_args()
    totals: dict[str, Counter] = {}
    for number, case in enumerate(itertools.product(GAMES, LIMITS)):
        if all(word in str(case) for word in args.only):
            seed = 10_000 * args.seed + number
            tally = judge(*case, args.count, seed, args.units, engine=args.engine)
            totals.setdefault(case[0], Counter()).update(tally)
    totals["total"] = Counter()
    for name in list(totals)[:-1]:
        totals["total"].update(totals[name])
    print_totals(totals)


if __name__ == "__main__":
    main()
