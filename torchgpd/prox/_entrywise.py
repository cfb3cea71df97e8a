"""Terms that treat each entry alone."""

import torch
from torch import Tensor

from .._linalg._slopes import Slope
from ._base import BuiltIn, Setting, change_of


class Free(BuiltIn):
    """No restriction. As `dual`, with `g` left out, it means `phi(v) = 0` for affine rows."""

    _separable = _exact = True

    def __init__(self) -> None:
        super().__init__()

    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor:
        return x

    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        return step


class NonNegative(BuiltIn):
    """The set `x >= 0`. As `dual`, with `g` left out, it means `phi(v) <= 0`."""

    _separable = _exact = True

    def __init__(self) -> None:
        super().__init__()

    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor:
        return x.relu()

    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        return step * point.sign()


class Box(BuiltIn):
    """The set `lower <= x <= upper`. Each bound is one value or one per entry, and may be infinite.

    As `dual`, `Box(-c, c)` adds `c * |phi(v)|_1` to the cost, and `Box(0, c)` a hinge.
    """

    _separable = _exact = True
    _signed = False

    def __init__(self, lower: Setting, upper: Setting) -> None:
        super().__init__(lower=lower, upper=upper)
        if isinstance(lower, (int, float)) and isinstance(upper, (int, float)) and lower > upper:
            raise ValueError(f"Box: lower must not exceed upper, got {lower} and {upper}")

    def _is_void(self, *settings: Tensor) -> Tensor:
        lower, upper = settings
        return lower > upper

    def _worth(self, x: Tensor, force: Tensor, *settings: Tensor) -> Tensor:
        lower, upper = map(change_of, settings)
        return force * torch.where(force > 0, lower, upper)

    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor:
        lower, upper = settings
        if not torch.is_grad_enabled():
            return x.clamp(lower, upper)
        # Unlike clamp, this gives the bounds a gradient where they are equal.
        return torch.where(x <= lower, lower, torch.where(x >= upper, upper, x))

    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        lower, upper = settings
        return step * ((x > lower) & (x < upper))


class L1(BuiltIn):
    """The term `sum(weight * |x|)`, with one weight or one per entry."""

    _separable = True

    def __init__(self, weight: Setting) -> None:
        super().__init__(weight=weight)

    def _worth(self, x: Tensor, force: Tensor, *settings: Tensor) -> Tensor:
        return torch.where(x == 0, 0.0, settings[0]) * x.abs()

    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor:
        threshold = step * settings[0]
        return torch.where(x.abs() < threshold, 0.0, x - threshold * x.sign())

    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        return step * (x.abs() >= step * settings[0])
