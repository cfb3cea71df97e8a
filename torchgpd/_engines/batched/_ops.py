"""The shapes of this engine, and operations on them.

A vector is `(batch, 1, length)`, so that a matrix multiplies it in one operation, and a scalar or a
mask is `(batch, 1, 1)`. Several vectors stack along the middle. A leading 1 means shared.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._linalg._ops import TINY

#: A Hessian that holds an unknown still. Infinity would put NaN in products and in derivatives.
HELD = 1 / TINY


def but(mask: Tensor, other: Tensor) -> Tensor:
    """`mask & ~other`, in one operation."""
    return mask > other


def total(x: Tensor) -> Tensor:
    """Of all that a sample has."""
    return x.sum((1, 2), True)


def norm(x: Tensor, order: float = 2) -> Tensor:
    """Along the last dimension."""
    return torch.linalg.vector_norm(x, order, -1, True)


def greatest(*values: Tensor) -> Tensor:
    """Of all that a sample has in any of them. NaN wins."""
    if len(values) == 2 and values[0].shape[1:] == values[1].shape[1:] == (1, 1):
        return torch.maximum(*values)
    if len({x.shape[1] for x in values}) > 1:
        values = tuple(x if x.shape[1] == 1 else x.reshape(x.shape[0], 1, -1) for x in values)
    return joined(values).amax((1, 2), True)


def joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), -1)


def summed(parts: Sequence[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])
