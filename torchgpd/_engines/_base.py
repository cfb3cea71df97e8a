"""What an engine returns."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .._solution import Status

#: The share of the tolerance at which the Newton methods aim their backward error. The arithmetic
#: is the same for both dtypes, so at their default tolerances they end up equal.
ACCURACY = {torch.float64: 1e-3, torch.float32: 1e-6}


class Diagnosis(IntEnum):
    """Why a sample has no answer, where that is known."""

    NONE = 0
    #: The problem promised convexity, and is stationary at a point where it curves the wrong way.
    SADDLE = 1
    #: No nearby point violates the rows less.
    LEAST_VIOLATION = 2
    #: The three ways to diverge. A void term is an empty set, or has a negative weight.
    INFEASIBLE = 3
    UNBOUNDED = 4
    VOID = 5


class Outcome(NamedTuple):
    """`status`, `residual` and `iterations` are columns."""

    v: Tensor
    w: Tensor
    status: Tensor
    residual: Tensor
    iterations: Tensor


class Splitting(NamedTuple):
    """The constants of the forward-backward map `T(u) = prox(u - step * F(u) + shift)`.

    For any positive steps, its fixed point is the answer. The shifts choose a side at a kink.
    """

    v_step: Tensor
    w_step: Tensor
    v_shift: Tensor
    w_shift: Tensor


class Linear(NamedTuple):
    """The solution `x` of a system with `I - T'` or its transpose, and where it can be trusted."""

    ok: Tensor
    x: Tensor
    splitting: Splitting


class Weights(NamedTuple):
    """The weights of grad_v and grad_w whose sum has the gradient of `b'u`."""

    v: Tensor
    w: Tensor
    #: If they were asked for, those of each unknown's lower bound and of its upper one.
    ends: Sequence[Tensor]
    #: Where they can be trusted. None means everywhere.
    ok: Tensor | None


def has_failed(status: Tensor) -> Tensor:
    """Whether there is no usable point, as opposed to an exact or an approximate one."""
    return (status > Status.MAX_ITERATIONS) & (status != Status.RELAXED)


def stack_history(outcome: Outcome, records: list[Outcome], steps: int) -> list[Tensor]:
    """v, w and the residual as `(size, steps, .)`, padded with the last record."""
    filler = [(records or [outcome])[-1]] * (steps + 1 - len(records))
    columns = zip(*((x.v, x.w, x.residual) for x in (*records, *filler)))
    return [torch.stack(column, 1)[:, :steps] for column in columns]


def status_of(residual: Tensor, tol: float) -> Tensor:
    status = (residual > tol).long()  # MAX_ITERATIONS, or else CONVERGED.
    return torch.where(residual < torch.inf, status, Status.NON_FINITE)
