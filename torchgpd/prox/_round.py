"""Terms built on the Euclidean norm."""

import torch
from torch import Tensor

from ._base import BuiltIn, Setting, Slope


def _norm(x: Tensor) -> Tensor:
    """The norm of the last axis, kept off zero so that quotients and derivatives stay finite."""
    return (x.square().sum(-1, keepdim=True) + torch.finfo(x.dtype).tiny ** 0.4).sqrt()


def _scaled(rows: Tensor, unit: Tensor, across: Tensor, along: Tensor) -> Tensor:
    """Multiply the part of each row that is parallel to `unit` by `along`, the rest by `across`."""
    unit, across, along = unit[:, None], across[:, None], along[:, None]
    return across * rows + (along - across) * (rows * unit).sum(-1, keepdim=True) * unit


class L2Ball(BuiltIn):
    """The set `|x|_2 <= radius`. As `dual` it adds `radius * |phi(v)|_2` to the cost."""

    def __init__(self, radius: Setting) -> None:
        super().__init__(radius=radius)

    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor:
        norm = _norm(x)
        outside = norm > settings[0]
        return x * torch.where(outside, torch.where(outside, settings[0], 0.0) / norm, 1.0)

    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        norm, step = _norm(x), step[:, :1]
        across, along = step * torch.minimum(settings[0], norm) / norm, step * (norm <= settings[0])
        return lambda rows: _scaled(rows, x / norm, across, along)


class GroupL2(BuiltIn):
    """The term `sum(weight * |group|_2)` over consecutive groups of `size` entries.

    There is one weight, or one per group.
    """

    def __init__(self, weight: Setting, size: int) -> None:
        super().__init__(weight=weight)
        if not isinstance(size, int) or isinstance(size, bool):
            raise TypeError(f"GroupL2: size must be an integer, got {size!r}")
        if size < 1:
            raise ValueError(f"GroupL2: size must be at least 1, got {size}")
        self.size = size

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, size={self.size}"

    def _setting_length(self, length: int) -> int:
        if length % self.size:
            raise ValueError(f"GroupL2: size must divide the length {length}, got {self.size}")
        return length // self.size

    def _groups(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (-1, self.size))

    def _pool(self, x: Tensor) -> Tensor:
        groups = self._groups(x)
        return groups.amax(-1, keepdim=True).expand_as(groups).flatten(-2)

    def _kept(self, groups: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        return (1 - self._groups(step)[..., :1] * weight[..., None] / _norm(groups)).relu()

    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor:
        groups = self._groups(x)
        return (groups * self._kept(groups, step, settings[0])).flatten(-2)

    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        groups = self._groups(x)
        unit, kept = groups / _norm(groups), self._kept(groups, step, settings[0])
        across, along = (self._groups(step)[..., :1] * share for share in (kept, kept.sign()))
        return lambda rows: _scaled(self._groups(rows), unit, across, along).flatten(-2)


class SecondOrderCone(BuiltIn):
    """The set `|x[1:]|_2 <= x[0]`. As `dual`, with `g` left out, it puts `-phi(v)` in that cone."""

    def __init__(self) -> None:
        super().__init__()

    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor:
        height, rest = x[..., :1], x[..., 1:]
        norm = _norm(rest)
        edge = ((height + norm) / 2).relu()
        return torch.where(norm <= height, x, torch.cat([edge, rest * (edge / norm)], -1))

    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        # The eigenvectors are (1, u), (1, -u) and all that is orthogonal to both.
        height, norm = x[:, :1], _norm(x[:, 1:])
        half = torch.full_like(height, 0.5**0.5)
        unit = half * x[:, 1:] / norm
        across = ((height + norm) / (2 * norm)).clamp(0, 1)
        rays = torch.stack([torch.cat([half, unit], -1), torch.cat([half, -unit], -1)], 1)
        extra = torch.cat([height > -norm, height >= norm], -1).to(x.dtype) - across
        return lambda rows: (
            step[:, None] * (across[:, None] * rows + (rows @ rays.mT * extra[:, None]) @ rays)
        )
