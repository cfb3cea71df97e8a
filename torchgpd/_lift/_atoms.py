"""The few convex functions that every kink is written in, and the two ways to remove each.

An atom `a(z)` can become a new variable `t`, with rows that say `a(z) <= t`. That is right wherever
the problem rises with `t`. If it is a plain term `c a(z)` of the cost, it needs no variable: it is
the maximum of `y'z` over a set of multipliers `y` that grows with `c`.

`z` has one row for each of the atom's values.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

import torch
from torch import Tensor

from .._linalg._ops import identity
from ..prox import Box, Free, L2Ball, NonNegative, SecondOrderCone, Semidefinite, Simplex
from ..prox._base import BuiltIn
from ..prox._matrix import SpectralBall, dilation

Shape = tuple[int, ...]


class Atom(ABC):
    #: The set of `t`, and that of the multipliers of the rows of one value.
    bound: ClassVar[BuiltIn] = Free()
    cone: ClassVar[BuiltIn] = NonNegative()
    #: Into how many equal cones those rows fall.
    cones = 1

    @abstractmethod
    def value(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def rows(self, z: Tensor, t: Tensor, helpers: Tensor) -> Tensor:
        """`t` is a column, and `helpers` are further free variables."""

    def helpers(self, shape: Shape) -> int:
        """How many each value needs, given the shape of its row of `z`."""
        return 0

    def support(self, shape: Shape) -> BuiltIn | None:
        """A plain term's set of multipliers, if it has one. Its last setting stands for `c`."""
        return None

    def inwards(self, length: int) -> Tensor:
        """A direction into the cone."""
        return torch.ones(length)


class Hinge(Atom):
    bound = NonNegative()

    def value(self, z: Tensor) -> Tensor:
        return z.relu()

    def rows(self, z: Tensor, t: Tensor, helpers: Tensor) -> Tensor:
        return z.unsqueeze(1) - t

    def support(self, shape: Shape) -> BuiltIn:
        return Box(0.0, 1.0)


class Largest(Atom):
    def value(self, z: Tensor) -> Tensor:
        return z.amax(1)

    def rows(self, z: Tensor, t: Tensor, helpers: Tensor) -> Tensor:
        return z - t

    def support(self, shape: Shape) -> BuiltIn:
        return Simplex()


class Norm(Atom):
    cone = SecondOrderCone()

    def value(self, z: Tensor) -> Tensor:
        return torch.linalg.vector_norm(z, dim=1)

    def rows(self, z: Tensor, t: Tensor, helpers: Tensor) -> Tensor:
        return torch.cat([-t, z], 1)

    def support(self, shape: Shape) -> BuiltIn:
        return L2Ball(1.0)

    def inwards(self, length: int) -> Tensor:
        return torch.eye(1, length)[0]


@dataclass(frozen=True)
class Perspective(Atom):
    """`|x|^p / y^(p - 1)` of a pair `(x, y)`, by a few cones (Morenko and others, 2013).

    For `p = a / b`, it is under `t` if `|x|` is under the mean of `t`, `y` and itself, taken
    geometrically with the weights `b`, `a - b` and what is left to a power of two. Two of those are
    odd. A new variable under the mean of that pair makes all even, and so halves the power.
    """

    p: Fraction
    cone = SecondOrderCone()

    @property
    def _levels(self) -> int:
        return (self.p.numerator - 1).bit_length()

    @property
    def cones(self) -> int:  # type: ignore[override]
        return self._levels + 1

    def value(self, z: Tensor) -> Tensor:
        x, y = z[:, 0].abs(), z[:, 1]
        return y * (x / torch.where(y > 0, y, 1.0)) ** float(self.p)

    def helpers(self, shape: Shape) -> int:
        return self._levels

    def rows(self, z: Tensor, t: Tensor, helpers: Tensor) -> Tensor:
        a, b, (*means, size) = self.p.numerator, self.p.denominator, helpers.unbind(1)
        terms = [(b, t[:, 0]), (a - b, z[:, 1]), (2**self._levels - a, size)]
        rows = [-size, z[:, 0], 0 * size]
        for mean in (*means, size):
            even, (few, x), (many, y) = sorted(terms, key=lambda term: (term[0] % 2, term[0]))
            rows += [-(x + y) / 2, (x - y) / 2, mean]
            terms = [(even[0] // 2, even[1]), (few, mean), ((many - few) // 2, y)]
        return torch.stack(rows, 1)

    def inwards(self, length: int) -> Tensor:
        return torch.eye(1, length)[0]


class _OfMatrices(Atom):
    cone = Semidefinite()

    def inwards(self, length: int) -> Tensor:
        return torch.eye(math.isqrt(length)).flatten()


class TopEigenvalue(_OfMatrices):
    def value(self, z: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(z)[:, -1]

    def rows(self, z: Tensor, t: Tensor, helpers: Tensor) -> Tensor:
        return (z - t.unsqueeze(-1) * identity(z)).flatten(1)


class NuclearNorm(_OfMatrices):
    """It is the least half trace of a semidefinite matrix that has `z` in its corner."""

    def value(self, z: Tensor) -> Tensor:
        return torch.linalg.svdvals(z).sum(1)

    def helpers(self, shape: Shape) -> int:
        return sum(size * (size + 1) // 2 for size in shape) - 1

    def rows(self, z: Tensor, t: Tensor, helpers: Tensor) -> Tensor:
        (height, width), corner = z.shape[1:], dilation(z)
        places = [
            (i, j) for i in range(height + width) for j in range(i + 1) if j >= height or i < height
        ]
        numbers = {place: number for number, place in enumerate(places)}
        order = range(height + width)
        # The first entry takes up what the trace leaves, and number 0 then stands for zero.
        index = [numbers.get((max(i, j), min(i, j)), 0) for i in order for j in order]
        rest = torch.nn.functional.pad(helpers, (1, 0))[:, index].view_as(corner)
        first = 2 * t - rest.diagonal(0, 1, 2).sum(1, keepdim=True)
        return -(corner + rest).flatten(1) - torch.nn.functional.pad(first, (0, len(index) - 1))

    def support(self, shape: Shape) -> BuiltIn:
        return SpectralBall(1.0, shape[0])


class Named(Atom):
    """No kink: an affine value that gets a variable of its own, to keep the Hessian sparse."""

    cone = Free()

    def value(self, z: Tensor) -> Tensor:
        return z

    def rows(self, z: Tensor, t: Tensor, helpers: Tensor) -> Tensor:
        return z.unsqueeze(1) - t

    def inwards(self, length: int) -> Tensor:
        return torch.zeros(length)


class Threshold(Named):
    """A variable that the cost itself will set, with `z` as its first guess."""

    def rows(self, z: Tensor, t: Tensor, helpers: Tensor) -> Tensor:
        return t[:, :0]


HINGE, LARGEST, NORM, TOP_EIGENVALUE = Hinge(), Largest(), Norm(), TopEigenvalue()
NUCLEAR_NORM, NAMED, THRESHOLD = NuclearNorm(), Named(), Threshold()
