"""The symmetric matrix `K = [H, J'; J, -G]` of the Lagrangian's second derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from ._prox import Basis, Block

#: The blocks in whose bases the system is written.
Bases = Sequence[tuple[Block, Basis]]


class Entries(NamedTuple):
    """Of H, J and G, as `Batch.linearization` has them."""

    H: Tensor
    J: Tensor
    G: Tensor


class Factors(NamedTuple):
    #: From the rows of right sides to those of solutions, both in the bases.
    substitute: Callable[[Tensor], Tensor]
    #: Whether the matrix has the inertia of a minimum, or in a game of a saddle point.
    has_inertia: Tensor


class Matrix(ABC):
    #: The diagonal of |K|.
    curvature: Tensor

    @abstractmethod
    def jacobian(self, x: Tensor) -> Tensor:
        """The change of F along `x`, which is `sign * K x`."""

    @abstractmethod
    def of_v(self, x: Tensor) -> Tensor:
        """`|K| x`, for an `x` that has v's entries alone."""

    @abstractmethod
    def of_w(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def factorize(self, diagonal: Tensor, metric: Tensor, floor: Tensor, bases: Bases) -> Factors:
        """The Jacobian of F with the sums' rows, in the bases, plus `diagonal + floor * metric`."""
