"""Judge the worst variance by its KKT equations, since a cone solver's differences are noisy.

The equations are written here afresh. The layer's answer only suggests which rows are active.
"""

from functools import partial

import torch
from tasks import worst_variance, worst_variance_game
from torch import Tensor
from torch.func import grad, jacrev

from torchgpd import GPDCMLayer

#: A row this near to zero is active, and the polished point must meet each condition to `MET`.
ACTIVE, MET = 1e-11, 1e-12
#: Brings the rows of the weights to the size of the others.
WEIGHT = 1e-3


def dual(
    ball: str, errors: Tensor, forecast: Tensor, x: Tensor, radius: Tensor
) -> tuple[Tensor, Tensor]:
    """The cost and the rows, of which only the first is an equality."""
    stocks = len(forecast)
    z, (centre, level, price), slack = x[:stocks], x[stocks : stocks + 3], x[stocks + 3 :]
    excess = (errors @ z - centre) ** 2 - level
    cost, rows = level + radius * price - 0.05 * forecast @ z, [z.sum()[None] - 1, -WEIGHT * z]
    if ball == "hellinger":
        assert (price > excess.clamp(min=0)).all(), "the point is outside the dual's domain"
        return cost + (price * excess / (price - excess)).mean(), torch.cat(rows)
    return cost + slack.mean(), torch.cat([*rows, -price - slack, excess - slack, excess - price])


def polished(
    ball: str, errors: Tensor, forecast: Tensor, radius: Tensor, guess: Tensor
) -> tuple[Tensor, Tensor]:
    """The portfolio, and the slope of its sum of squares in the radius."""
    problem, n, stocks = partial(dual, ball, errors, forecast), len(guess), len(forecast)
    active = problem(guess, radius)[1] > -ACTIVE

    def lagrangian(u: Tensor, radius: Tensor) -> Tensor:
        cost, rows = problem(u[:n], radius)
        return cost + u[n:] @ rows[active]

    def solve(matrix: Tensor, right: Tensor) -> Tensor:
        return torch.linalg.lstsq(matrix, right[:, None], driver="gelsd").solution[:, 0]

    equations, u = grad(lagrangian), torch.cat([guess, guess.new_zeros(int(active.sum()))])
    u[n:] = solve(jacrev(equations)(u, radius)[:n, n:], -equations(u, radius)[:n])
    for _ in range(3):
        u = u - solve(jacrev(equations)(u, radius), equations(u, radius))
    unmet = torch.cat([equations(u, radius).abs(), -u[n + 1 :], problem(u[:n], radius)[1]])
    if not unmet.max() < MET:
        raise RuntimeError("the reference does not meet the KKT conditions")
    slope = -solve(*jacrev(equations, (0, 1))(u, radius))
    return u[:stocks], 2 * u[:stocks] @ slope[:stocks]


def main() -> None:
    for ball, count in (("variation", 5), ("hellinger", 4)):
        task = worst_variance(ball=ball)
        errors, forecast, radius = task.data.values()
        answer = GPDCMLayer(task.problem)(errors, forecast, radius)
        guesses = torch.cat([x.reshape(len(radius), -1) for x in answer[:count]], -1)
        samples = map(partial(polished, ball), errors, forecast, radius, guesses)
        true_z, true_slope = map(torch.stack, zip(*samples))
        for form, x in (("dual", task), ("game", worst_variance_game(ball=ball))):
            learnt = radius.clone().requires_grad_()
            z = GPDCMLayer(x.problem)(errors, forecast, learnt)[0]
            (slope,) = torch.autograd.grad(z.square().sum(), learnt)
            print(
                f"{ball}, as a {form}: error {(z - true_z).abs().max():.0e} in the portfolio, "
                f"{(slope - true_slope).norm() / true_slope.norm():.0e} in the gradient"
            )


if __name__ == "__main__":
    main()
