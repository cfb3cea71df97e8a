"""Terms built on the Euclidean norm."""

import torch
from torch import Tensor

from .._linalg._slopes import Slope, Spectrum
from ._base import BuiltIn, Setting, change_of


def _offset(x: Tensor) -> float:
    return torch.finfo(x.dtype).tiny ** 0.2


def _norm(x: Tensor) -> Tensor:
    """The norm of the last axis, kept off zero so that quotients and derivatives stay finite."""
    return (x.square().sum(-1, keepdim=True) + _offset(x) ** 2).sqrt()


def _spectrum(step: Tensor, vectors: Tensor, values: Tensor, across: Tensor) -> Spectrum:
    """`across` is the eigenvalue, in each group, of all that is orthogonal to its `vectors`."""
    base = across.expand(-1, -1, vectors.shape[-1]).flatten(1)
    return Spectrum(step.flatten(1), base, vectors, values.to(step.dtype), across)


class L2Ball(BuiltIn):
    """The set `|x|_2 <= radius`. As `dual` it adds `radius * |phi(v)|_2` to the cost."""

    def __init__(self, radius: Setting) -> None:
        super().__init__(radius=radius)

    def _worth(self, x: Tensor, force: Tensor, *settings: Tensor) -> Tensor:
        return -_norm(force) * change_of(settings[0])

    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor:
        norm = _norm(x)
        outside = norm > settings[0]
        return x * torch.where(outside, torch.where(outside, settings[0], 0.0) / norm, 1.0)

    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        norm = _norm(x)
        across = torch.minimum(settings[0], norm) / norm
        return _spectrum(step, (x / norm).unsqueeze(2), norm <= settings[0], across)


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

    def _layout(self, length: int) -> tuple[int, int]:
        return self.size, 1

    def _groups(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (-1, self.size))

    def _pool(self, x: Tensor) -> Tensor:
        groups = self._groups(x)
        return groups.amax(-1, keepdim=True).expand_as(groups).flatten(-2)

    def _worth(self, x: Tensor, force: Tensor, *settings: Tensor) -> Tensor:
        norms = torch.linalg.vector_norm(self._groups(x), dim=-1)
        return torch.where(norms == 0, 0.0, settings[0]) * norms

    def _kept(self, groups: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        return (1 - self._groups(step)[..., :1] * weight[..., None] / _norm(groups)).relu()

    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor:
        groups = self._groups(x)
        return (groups * self._kept(groups, step, settings[0])).flatten(-2)

    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        groups = self._groups(x)
        unit = (groups / _norm(groups)).flatten(1, 2)
        kept = self._kept(groups, step, settings[0]).flatten(1, 2)
        return _spectrum(step, unit.unsqueeze(2), kept.sign(), kept)


class SecondOrderCone(BuiltIn):
    """The set `|x[1:]|_2 <= x[0]`. As `dual`, with `g` left out, it puts `-phi(v)` in that cone."""

    def __init__(self) -> None:
        super().__init__()

    def _layout(self, length: int) -> tuple[int, int]:
        return length, 2

    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor:
        height, rest = x[..., :1], x[..., 1:]
        norm = _norm(rest)
        edge = ((height + norm - _offset(x)) / 2).relu()
        return torch.where(norm <= height, x, torch.cat([edge, rest * (edge / norm)], -1))

    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        # The eigenvectors are (1, u), (1, -u) and all that is orthogonal to both.
        height, norm = x[..., :1], _norm(x[..., 1:])
        across = ((height + norm) / (2 * norm)).clamp(0, 1)
        half = torch.full_like(height, 0.5**0.5)
        unit = half * x[..., 1:] / norm
        rays = torch.stack([torch.cat([half, unit], -1), torch.cat([half, -unit], -1)], 2)
        return _spectrum(step, rays, torch.cat([height > -norm, height >= norm], -1), across)
