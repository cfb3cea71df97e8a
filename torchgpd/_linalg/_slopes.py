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

    def map(self, function: Function, step: Tensor) -> "Spectrum":
        """The slope with `function(D)` for `D`, and another step."""
        base, values, level = map(function, (self.base, self.values, self.level))
        return Spectrum(step, base, self.vectors, values, level)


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


def blocks_of(slope: Slope, step: Tensor) -> list[tuple[Slope, Tensor]]:
    """The slope and the step of each slice."""
    if isinstance(slope, Joined):
        return list(zip(slope.slopes, step.split(list(slope.lengths), -1)))
    return [(slope, step)]


def mapped(slope: Slope, step: Tensor, function: Function) -> Slope:
    """`function(D)`, for a slope with no block that is known by its products alone."""
    parts: list[Slope] = [
        function(part / own)
        if isinstance(part, Tensor)
        else part.spectrum().map(function, torch.ones_like(own))
        for part, own in blocks_of(slope, step)
    ]
    return Joined(parts, slope.lengths) if isinstance(slope, Joined) else parts[0]


def has_spectrum(slope: Slope) -> bool:
    parts = slope.slopes if isinstance(slope, Joined) else [slope]
    return not any(isinstance(part, Products) for part in parts)
