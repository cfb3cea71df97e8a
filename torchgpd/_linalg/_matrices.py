"""The derivatives of a problem at a point, and the linear systems that are made of them.

This is all that the paper's steps and the backward pass know of a back end.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ._ops import least_positive
from ._slopes import Slope, apply

#: Near a pole, curvature holds over no length at all. Past this multiple of the least, it is
#: capped.
_POLE = 1e3


def temper(curvatures: Tensor) -> Tensor:
    return curvatures.minimum(_POLE * least_positive(curvatures))


class Matrix(ABC):
    """One matrix per sample, or one that all share."""

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """The matrix times each sample's `x`."""

    @abstractmethod
    def backward(self, y: Tensor) -> Tensor:
        """Its transpose times each sample's `y`."""

    @abstractmethod
    def map(self, function: Callable[[Tensor], Tensor], rows: Tensor | None = None) -> "Matrix":
        """Apply `function`, which keeps zero, to each entry, after scaling by any `rows`."""

    @abstractmethod
    def select(self, index: Tensor) -> "Matrix": ...

    @cached_property
    def absolute(self) -> "Matrix":
        return self.map(torch.abs)

    @cached_property
    def squared(self) -> "Matrix":
        return self.map(torch.square)


class Diagonal(Matrix):
    def __init__(self, entries: Tensor) -> None:
        self.entries = entries

    def forward(self, x: Tensor) -> Tensor:
        return self.entries * x

    def backward(self, y: Tensor) -> Tensor:
        return self.entries * y

    def map(self, function: Callable[[Tensor], Tensor], rows: Tensor | None = None) -> "Diagonal":
        return Diagonal(function(self.entries if rows is None else self.entries * rows))

    def select(self, index: Tensor) -> "Diagonal":
        return self if len(self.entries) == 1 else Diagonal(self.entries[index])


@dataclass(frozen=True)
class Side:
    """The slope of one side's proximal map, and the step at which it was taken."""

    slope: Slope
    step: Tensor

    @cached_property
    def share(self) -> Tensor:
        """The diagonal of `D`, for a diagonal slope."""
        assert isinstance(self.slope, Tensor)
        return self.slope / self.step

    @cached_property
    def root(self) -> Tensor:
        return self.step.sqrt()

    def D(self, rows: Tensor) -> Tensor:
        """The Jacobian of the map in coordinates in which the step is 1."""
        if self.slope is self.step:
            return rows
        if isinstance(self.slope, Tensor):
            return apply(self.share, rows)
        scale = self.step.rsqrt()
        return apply(scale, apply(self.slope, apply(scale, rows)))


class Factors(NamedTuple):
    """Solves the adjoint's system once `floor` is added to its diagonal, with the block's sign."""

    solve: Callable[[Tensor], Tensor]
    floor: float
    #: A column: whether the factorisation succeeded.
    ok: Tensor


@dataclass(frozen=True)
class Matrices(ABC):
    #: The Hessian of the Lagrangian in v, the Jacobian of phi, and any Hessian of g.
    H: Matrix
    J: Matrix
    G: Matrix | None
    #: The diagonals of |H| and |G|, and the first of those tempered.
    curvature: Tensor
    dual_curvature: Tensor
    tempered: Tensor

    def select(self, index: Tensor) -> "Matrices":
        matrices = (x and x.select(index) for x in (self.H, self.J, self.G))
        vectors = (self.curvature, self.dual_curvature, self.tempered)
        return type(self)(*matrices, *(x if len(x) == 1 else x[index] for x in vectors))  # type: ignore[arg-type]

    @property
    @abstractmethod
    def entries(self) -> int:
        """About how many numbers a factorisation handles for one sample."""

    @abstractmethod
    def adjoint(self, primal: Side, dual: Side, early_exit: bool) -> Factors:
        """Factorise the symmetric system that `_engines/adjoint/_adjoint` describes."""
