"""A block of the terms: its proximal map, and the Hessian that the slope of that map stands for.

An eigenvalue `d` of the slope, at the inverse step `m`, is a Hessian of `m (1 / d - 1)`. A block is
`count` groups of `length` unknowns, and what belongs to it is `(batch, count, length)`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._batch._data import Data
from ..._batch._term import Block as Declared
from ..._linalg._ops import TINY, identity
from ..._linalg._slopes import apply
from ._ops import HELD

#: What fixes the basis of a block.
Axis = tuple[Tensor, ...]


class Basis(NamedTuple):
    """Each function maps the rows of a `(batch, k, count * length)` tensor."""

    #: A gradient into the basis, and a move back out of it.
    turn: Callable[[Tensor], Tensor]
    back: Callable[[Tensor], Tensor]
    #: What the Hessian has there besides its diagonal.
    dense: Tensor | None = None


class Block:
    """It is known by the map that was declared. Subclasses know more."""

    #: The groups that its setting holds at zero, if one can.
    is_pinned: Tensor | None = None

    def __init__(self, declared: Declared, data: Data, place: slice, sign: int) -> None:
        self.place, self.sign, self._declared = place, sign, declared
        self.values: Any = declared.values(data)
        self.length = self._length(declared)
        self.count = declared.length // self.length
        self.is_pooled = self.length > 1
        term = getattr(declared, "term", None)
        #: How many of each group's eigenvalues may differ from the rest.
        self.rank = (
            0 if declared.separable or term is None else (term._layout(self.length) or (0, 0))[1]
        )
        #: Whether no basis makes its Hessian diagonal.
        self.is_dense = not declared.separable and type(self).basis is Block.basis

    def _length(self, declared: Any) -> int:
        return 1 if declared.separable else declared.length // getattr(declared, "repeats", 1)

    def ends(self) -> Sequence[Tensor | float | None]:
        """Any bounds that come with it."""
        return None, None

    def own(self, x: Tensor) -> Tensor:
        return x[..., self.place].reshape(x.shape[0], self.count, self.length)

    def pool(self, x: Tensor) -> Tensor:
        return x.amax(-1, True).expand_as(x)

    def prox(self, a: Tensor, m: Tensor) -> Tensor:
        return self._declared.prox(self.values, a.flatten(1), m.flatten(1).reciprocal())

    def linearize(self, a: Tensor, m: Tensor) -> tuple[Tensor, Tensor, Axis]:
        """The point, the diagonal of the Hessian, and its axis.

        Where the slope D is no diagonal, it serves as the basis, since finding its eigenvectors
        would wait for the host. The Hessian is `m (D - D^2)` there.
        """
        a, m = a.flatten(1), m.flatten(1)
        point = self._declared.prox(self.values, a, step := m.reciprocal())
        slope = self._declared.slope(self.values, a, step, point)
        if isinstance(slope, Tensor):
            share = (slope / step).clamp(TINY, 1)
            return point, torch.where(share > TINY, m * (1 - share) / share, HELD), ()
        D = apply(slope, torch.diag_embed(m))
        return point, torch.zeros_like(m), (D, (D - D @ D) * m.unsqueeze(1))

    def any_axis(self, like: Tensor) -> Axis:
        """For a Hessian that is the same in every direction."""
        if not self.is_dense:
            return ()
        eye = torch.diag_embed(torch.ones_like(like[:, 0, self.place]))
        return eye, torch.zeros_like(eye)

    def basis(self, axis: Axis, proximal: Tensor | None) -> Basis | None:
        """`proximal` is on the system's diagonal, where it must act on a move."""
        if not axis:
            return None
        D, dense = axis
        if proximal is not None:
            dense = torch.addcmul(dense, D @ D - identity(D), proximal[..., self.place])
        return Basis(lambda x: x @ D, lambda x: x @ D, dense)
