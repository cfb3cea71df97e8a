"""The method of docs/method.md in masked torch operations on a batch, named as in `kernels/`."""

from collections.abc import Sequence

from torch import Tensor

from ..._batch._batch import Batch
from ..._modes import solving
from .._base import ACCURACY, Linear
from .._plan import Plan
from ..adjoint import solve_adjoint
from ._engine import solve, zero_of

__all__ = ["NAME", "modes", "solve", "solve_linear", "weights"]

NAME, modes = "torch", solving


def weights(
    plan: Plan, tensors: Sequence[Tensor], v: Tensor, w: Tensor, b: Tensor, ends: bool
) -> None:
    return None


def solve_linear(
    plan: Plan, batch: Batch, u: Tensor, residual: Tensor, b: Tensor, transposed: bool
) -> Linear:
    error = ACCURACY[batch.structure.dtype] * residual
    zero = zero_of(batch, plan.options, u)
    return solve_adjoint(batch, u, error, b, transposed, plan.options.early_exit, zero=zero)
