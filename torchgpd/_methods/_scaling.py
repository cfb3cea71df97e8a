"""Diagonal scales that make the steps blind to the units of rows, costs and variables."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import FirstOrder, Matrices
from .._certificate._residual import NO_COST, tempered
from .._linalg._ops import TINY, diagonal, dot, largest, snap, times
from .._loop import finished


class Scales(NamedTuple):
    """What counts as a curvature of 1 for each entry of v and of w."""

    v: Tensor
    w: Tensor


def variable_units(matrices: Matrices, skip: bool) -> Tensor:
    """The relative unit of each variable, by geometric scaling (Curtis and Reid, 1972).

    The square roots of the Hessian's diagonal count as one more row of the Jacobian. Units within
    a factor of 4 of the mean are left at 1.
    """
    H, Jt = matrices.H.detach(), matrices.Jt.detach()
    size = max(len(H), len(Jt))
    curvature = diagonal(H).abs().sqrt()[..., None]
    entries = torch.cat([Jt.abs().expand(size, -1, -1), curvature.expand(size, -1, -1)], -1)
    present = (entries > 1e-10 * entries.amax(1, keepdim=True)).to(entries.dtype)
    logs = entries.add(TINY).log_().mul_(present)
    per_row, per_column = present.sum(1).clamp(min=1), present.sum(2)
    row_logs, column_logs = logs.sum(1), logs.sum(2)

    def fit(rows: Tensor) -> Tensor:
        columns = (column_logs - times(rows / per_row, present.mT)) / (per_column + 0.1)
        return columns - columns.mean(-1, keepdim=True)

    columns = fit(row_logs)
    level = largest(columns.abs()) < 1.4
    if finished(level, skip):
        return torch.ones_like(columns)
    for _ in range(4):
        columns = fit(row_logs - times(columns, present))
    return snap(torch.where((columns.abs() > 1.4) & ~level, -columns, 0.0).exp())


def row_norms(matrices: Matrices, lengths: Tensor) -> Tensor:
    return times(lengths.square(), matrices.Jt.square()).sqrt()


def balance(
    first: FirstOrder, v: Tensor, w: Tensor, H: Tensor, lengths: Tensor, rows: Tensor
) -> Scales:
    """The scales at which moving v by `lengths`, and so phi by `rows`, is worth a typical cost."""
    forces = torch.addcmul(first.grad_f.abs(), tempered(H * lengths.square()), 1 / lengths)
    cost = (dot(forces, lengths) + dot(H * v, v) + dot(w.abs(), rows)) / lengths.shape[1]
    cost = torch.where(cost > 0, cost + NO_COST, 1.0)
    rows = rows.add(first.grad_w.abs(), alpha=1e-3)
    rows = torch.where(rows > TINY**0.5, rows, 1.0)
    return Scales(cost / lengths.square(), rows.square() / cost)


def reach(v: Tensor, units: Tensor, before: Tensor) -> Tensor:
    """The size of v in its units, kept from collapsing as v passes zero."""
    return torch.maximum(largest(v.abs() / units), 0.25 * before).clamp(min=1e-3)
