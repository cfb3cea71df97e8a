"""The slope of a proximal map: the derivative of `prox(x + step * s)` in `s`.

It is a symmetric matrix per sample, and equals `sqrt(step) D sqrt(step)` for a `D` whose
eigenvalues lie between 0 and 1. A diagonal one is a plain tensor.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]


class Coupled(ABC):
    """A slope that is not diagonal."""

    @abstractmethod
    def times(self, rows: Tensor) -> Tensor:
        """Multiply each row of a `(batch, k, length)` tensor."""

    def spectrum(self) -> "Spectrum":
        raise NotImplementedError


Slope = Tensor | Coupled


def apply(slope: Slope, rows: Tensor) -> Tensor:
    """Multiply by `slope` one vector per sample, or each row of one matrix per sample."""
    if isinstance(slope, Tensor):
        return rows * (slope if rows.ndim == 2 else slope.unsqueeze(1))
    return slope.times(rows.unsqueeze(1)).squeeze(1) if rows.ndim == 2 else slope.times(rows)


@dataclass(frozen=True)
class Spectrum(Coupled):
    """A slope whose `D` is diagonal but for a few eigenvectors in each of some equal groups."""

    #: `(batch, length)`.
    step: Tensor
    base: Tensor
    #: Orthonormal, `(batch, groups, rank, size)`.
    vectors: Tensor
    #: Their eigenvalues, `(batch, groups, rank)`.
    values: Tensor
    #: The value of `base` wherever a group's vectors are not zero, `(batch, groups, 1)`.
    level: Tensor

    @cached_property
    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        root = self.step.sqrt().unflatten(-1, (self.vectors.shape[1], 1, -1))
        scaled = self.vectors * root
        weighted = scaled * (self.values - self.level).unsqueeze(-1)
        return (self.step * self.base).unsqueeze(1), scaled.mT, weighted

    def times(self, rows: Tensor) -> Tensor:
        diagonal, scaled, weighted = self._parts
        if scaled.shape[1] == 1:
            return torch.addcmul(rows @ scaled.squeeze(1) @ weighted.squeeze(1), rows, diagonal)
        groups = rows.unflatten(-1, (scaled.shape[1], -1)).transpose(1, 2)
        return torch.addcmul(
            (groups @ scaled @ weighted).transpose(1, 2).flatten(2), rows, diagonal
        )

    def spectrum(self) -> "Spectrum":
        return self

    def per_group(self, x: Tensor | float) -> Tensor | float:
        """One value for each group, of entries that are equal within it."""
        return x.unflatten(1, (self.vectors.shape[1], -1))[..., :1] if isinstance(x, Tensor) else x


@dataclass(frozen=True)
class Products(Coupled):
    """A slope that is known by its products alone."""

    multiply: Function

    def times(self, rows: Tensor) -> Tensor:
        return self.multiply(rows)


@dataclass(frozen=True)
class Joined(Coupled):
    """The slopes of consecutive slices."""

    slopes: Sequence[Slope]
    lengths: Sequence[int]

    def times(self, rows: Tensor) -> Tensor:
        parts = [apply(*pair) for pair in zip(self.slopes, rows.split(list(self.lengths), -1))]
        return torch.cat(parts, -1)


def blocks_of(
    side: Slope, step: Tensor, extra: Tensor | None = None
) -> list[tuple[Slope, Tensor, Tensor | float]]:
    """The slope, the step and the part of `extra`, or else 0, of each slice."""
    if not isinstance(side, Joined):
        return [(side, step, 0.0 if extra is None else extra)]
    lengths = list(side.lengths)
    extras = [0.0] * len(lengths) if extra is None else extra.split(lengths, -1)
    return list(zip(side.slopes, step.split(lengths, -1), extras))


def mapped(
    slope: Slope,
    step: Tensor,
    function: Callable[[Tensor, Tensor | float], Tensor],
    extra: Tensor | None = None,
) -> Slope:
    """`function(D, extra)`, for a slope with no block that is known by its products alone."""
    parts: list[Slope] = []
    for part, own, g in blocks_of(slope, step, extra):
        if isinstance(part, Tensor):
            parts.append(function(part / own, g))
        else:
            x = part.spectrum()
            values, level = (function(d, x.per_group(g)) for d in (x.values, x.level))
            parts.append(
                Spectrum(torch.ones_like(own), function(x.base, g), x.vectors, values, level)
            )
    return Joined(parts, slope.lengths) if isinstance(slope, Joined) else parts[0]


def has_spectrum(slope: Slope) -> bool:
    parts = slope.slopes if isinstance(slope, Joined) else [slope]
    return not any(isinstance(part, Products) for part in parts)
