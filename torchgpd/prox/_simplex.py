"""The simplex."""

import torch
from torch import Tensor

from .._linalg._slopes import Slope, Spectrum
from ._base import BuiltIn, Setting, change_of


class Simplex(BuiltIn):
    """The set `x >= 0, sum(x) = total`. As `dual` it adds `total * max(phi(v))` to the cost."""

    def __init__(self, total: Setting = 1.0) -> None:
        super().__init__(total=total)

    def _pool(self, x: Tensor) -> Tensor:
        return x  # The sort below serves any diagonal metric.

    def _worth(self, x: Tensor, force: Tensor, *settings: Tensor) -> Tensor:
        return force.amin(-1, True) * change_of(settings[0])

    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor:
        # The result is relu(x - step * shift) for the shift that makes the sum right.
        total = settings[0]
        ratios = x / step
        order = ratios.argsort(-1, descending=True)
        x = step * (ratios - ratios.detach().amax(-1, keepdim=True))  # A huge x keeps its vertex.
        shifts = (x.gather(-1, order).cumsum(-1) - total) / step.gather(-1, order).cumsum(-1)
        point = x - step * shifts.max(-1, keepdim=True).values
        support = (point > 0) | ((point == 0) & (total == 0))  # A total of zero grows in those.
        point = torch.where(point < 0, 0.0, point)
        # Where x dwarfs the result, rounding has moved the sum. Spread the error as a shift would.
        share = step * support
        spread = share.sum(-1, keepdim=True)
        error = point.sum(-1, keepdim=True) - total
        point = point - share * (error / torch.where(spread > 0, spread, 1.0))
        return torch.where(point < 0, 0.0, point)

    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        support = point.sign()
        spread = (step * support).sum(-1, keepdim=True)
        normal = support * (step / torch.where(spread > 0, spread, 1.0)).sqrt()
        zero = torch.zeros_like(spread)
        return Spectrum(step.flatten(1), support.flatten(1), normal.unsqueeze(2), zero, zero + 1)
