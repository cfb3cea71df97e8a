"""The cones of an interior path, by their Jordan algebras (Faraut and Koranyi, 1994).

A point is `(batch, repeats, length)`. A ball is a second-order cone whose head is its radius.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg._ops import TINY
from ...._linalg._slopes import Spectrum
from ....prox._matrix import pair_basis

Function = Callable[[Tensor], Tensor]
#: A skew matrix is held still by this multiple of the stiffness that its entries count as.
_RIGID = 1e7


@dataclass(frozen=True)
class Cone(ABC):
    #: Where its entries lie among the unknowns, and how many equal cones they make.
    place: slice
    repeats: int

    def own(self, x: Tensor) -> Tensor:
        return x[:, self.place].unflatten(1, (self.repeats, -1))

    def point(self, u: Tensor, heads: Tensor) -> Tensor:
        """Of the unknowns `u`. `heads` is like them, and has the radius of each ball."""
        return self.own(u)

    def force(self, z: Tensor) -> Tensor:
        """The entries of a multiplier that act on the unknowns."""
        return z.flatten(1)

    def nearest(self, x: Tensor) -> Tensor:
        """The point of the cone's span."""
        return x

    def power(self, x: Tensor, exponent: float) -> Tensor:
        return self.map(x, lambda values: values.clamp(min=TINY) ** exponent)

    def scaling(self, s: Tensor, z: Tensor) -> Tensor:
        """The w of Nesterov and Todd (1997), for which `sandwich(w, s)` is z."""
        root = self.power(z, 0.5)
        return self.sandwich(root, self.power(self.sandwich(root, s), -0.5))

    def steepness(self, x: Tensor, dx: Tensor) -> Tensor:
        """A column: the inverse of the longest step that stays inside, or less than zero."""
        return -self.values(self.sandwich(self.power(x, -0.5), dx)).flatten(1).amin(-1, True)

    def inside(self, u: Tensor, heads: Tensor, margin: Tensor) -> Tensor:
        """The cone's entries of `u`, that far inside."""
        x, margin = self.own(u), self.own(margin)[..., :1]
        return self.map(x, lambda values: values.clamp(min=0) + margin).flatten(1)

    @property
    @abstractmethod
    def degree(self) -> int: ...

    @abstractmethod
    def values(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def map(self, x: Tensor, function: Function) -> Tensor:
        """Apply the function to the eigenvalues."""

    @abstractmethod
    def sandwich(self, w: Tensor, x: Tensor) -> Tensor:
        """The quadratic representation of w, times x."""

    @abstractmethod
    def hessian(self, w: Tensor, added: Tensor, scale: Tensor) -> Spectrum:
        """That of w as a matrix on the unknowns, plus `added`, which like `scale` is a column."""


def _spectrum(vectors: Tensor, values: Tensor, level: Tensor) -> Spectrum:
    base = level.expand(-1, -1, vectors.shape[-1]).flatten(1)
    return Spectrum(torch.ones_like(base), base, vectors, values, level)


class SecondOrder(Cone):
    @property
    def degree(self) -> int:
        return self.repeats

    def values(self, x: Tensor) -> Tensor:
        norm = x[..., 1:].norm(dim=-1, keepdim=True)
        return torch.cat([x[..., :1] + norm, x[..., :1] - norm], -1)

    def map(self, x: Tensor, function: Function) -> Tensor:
        high, low = function(self.values(x)).split(1, -1)
        return torch.cat([high + low, (high - low) * self._axis(x)], -1) / 2

    def sandwich(self, w: Tensor, x: Tensor) -> Tensor:
        reflected = torch.cat([x[..., :1], -x[..., 1:]], -1)
        return 2 * (w * x).sum(-1, True) * w - self.values(w).prod(-1, True) * reflected

    def hessian(self, w: Tensor, added: Tensor, scale: Tensor) -> Spectrum:
        values, axis = self.values(w), self._axis(w)
        rays = torch.stack([pad(x, (1, 0), value=1.0) for x in (axis, -axis)], 2) / math.sqrt(2)
        return _spectrum(rays, values.square() + added, values.prod(-1, True) + added)

    def _axis(self, x: Tensor) -> Tensor:
        return x[..., 1:] / (x[..., 1:].norm(dim=-1, keepdim=True) + TINY)


class Ball(SecondOrder):
    def point(self, u: Tensor, heads: Tensor) -> Tensor:
        return torch.cat([self.own(heads)[..., :1], self.own(u)], -1)

    def force(self, z: Tensor) -> Tensor:
        return z[..., 1:].flatten(1)

    def inside(self, u: Tensor, heads: Tensor, margin: Tensor) -> Tensor:
        x, radius, margin = self.own(u), self.own(heads)[..., :1], self.own(margin)[..., :1]
        room = (radius - margin).maximum(radius / 2)
        return (x * (room / (x.norm(dim=-1, keepdim=True) + TINY)).clamp(max=1)).flatten(1)

    def hessian(self, w: Tensor, added: Tensor, scale: Tensor) -> Spectrum:
        across = self.values(w).prod(-1, True) + added
        along = across + 2 * w[..., 1:].square().sum(-1, True)
        return _spectrum(self._axis(w).unsqueeze(2), along, across)


class Matrices(Cone):
    @property
    def order(self) -> int:
        return math.isqrt((self.place.stop - self.place.start) // self.repeats)

    @property
    def degree(self) -> int:
        return self.repeats * self.order

    def nearest(self, x: Tensor) -> Tensor:
        return ((self._square(x) + self._square(x).mT) / 2).flatten(2)

    def values(self, x: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(self._finite(x)) + 0 * x[..., :1]

    def map(self, x: Tensor, function: Function) -> Tensor:
        values, vectors = torch.linalg.eigh(self._finite(x))
        return (vectors * function(values).unsqueeze(-2) @ vectors.mT).flatten(2)

    def sandwich(self, w: Tensor, x: Tensor) -> Tensor:
        return self.nearest((self._square(w) @ self._square(x) @ self._square(w)).flatten(2))

    def hessian(self, w: Tensor, added: Tensor, scale: Tensor) -> Spectrum:
        values, vectors = torch.linalg.eigh(self._finite(w))
        products = values.abs().unsqueeze(-1) * values.abs().unsqueeze(-2)
        skew = products.amax((-2, -1), True).maximum(_RIGID * scale.unsqueeze(-1))
        values = (products.triu() + (skew + 0 * products).tril(-1)).flatten(2) + added
        return _spectrum(pair_basis(vectors), values, values.amin(-1, True))

    def _square(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self.order, self.order))

    def _finite(self, x: Tensor) -> Tensor:
        return self._square(self.nearest(x)).nan_to_num(0, 0, 0)
