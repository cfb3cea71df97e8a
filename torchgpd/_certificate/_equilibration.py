"""The scales of a problem, read from the problem itself, so that no rule depends on its units."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch, Point
from .._linalg._loop import finished
from .._linalg._matrices import Matrices
from .._linalg._ops import TINY, largest, least_positive, snap
from .._settings import NO_LENGTH, SMALL, SWITCHED_OFF, ZERO

#: The energy that counts as none, in a problem with no cost.
_NO_COST = 1e-16
#: Units within this factor of the mean, as a logarithm, are left at 1.
_LEVEL = 1.4
_SWEEPS = 4
#: How many rows a constant curvature counts for.
_TRUSTED = 20
#: Far out along a valley, curvature times length dwarfs any gradient. It counts for no more than
#: this multiple of the forces at the start.
_CEILING = 1e3
#: The ratio of the largest force to the least past which the largest may be a mask.
_LOPSIDED = 1e5
#: The weight of the guess that a variable's unit is 1, against that of one entry of J.
_PRIOR = 0.1


class Equilibration(NamedTuple):
    #: The relative unit of each variable; None if all are 1.
    units: Tensor | None
    #: Columns, in those units: the likely size of v, and a size that counts as zero.
    length: Tensor
    zero: Tensor
    #: The least energy, which is force times length, that the cost puts on any variable.
    energy: Tensor
    #: A force on each variable that is negligible. It is zero for those that the cost acts on.
    force: Tensor
    #: The most force that curvature times length may stand for, on each variable.
    ceiling: Tensor
    #: Whether the cost's forces span many orders of magnitude; None if in no sample.
    lopsided: Tensor | None


def equilibration_at(
    batch: Batch,
    point: Point,
    units: Tensor | None,
    curvature: Tensor,
    rows: Tensor,
    early_exit: bool,
) -> Equilibration:
    """`curvature` is the diagonal of |H|, and `rows` the norms of J's rows in `units`."""
    (v, _, first), is_game, own_curvature = point, batch.structure.declared.is_game, curvature
    force = first.grad_f.abs()
    if units is not None:
        v, force, curvature = v / units, force * units, curvature * units.square()
    # How far away the cost's minimum lies, and the boundaries of the rows.
    pulled, bounded = typical(force / curvature), typical(first.grad_w.abs() / rows)
    start = largest(v.abs())
    if (lopsided := is_lopsided(force, curvature * start, early_exit)) is not None:
        moves = _moves(batch, point, own_curvature)
        moved = typical(moves if units is None else moves / units)
        pulled = torch.where(lopsided & (moved < pulled), moved, pulled)
    nearby = bounded.maximum(start)
    bounded = torch.where(bounded < NO_LENGTH * pulled, pulled, bounded)
    length, extent = torch.fmin(pulled, bounded), torch.where(pulled > 0, pulled, bounded)
    length, extent = (torch.fmax(x, start) for x in (length, extent))
    length, extent = (torch.where(x > 0, x, 1.0) for x in (length, extent))

    own = torch.addcmul(force, curvature, length)
    energy = (least_positive(own) * length).nan_to_num(_NO_COST, _NO_COST)
    # In a game, the other player may take all force off a variable.
    negligible = torch.where((own > 0) & (not is_game), TINY, SMALL * energy / length)
    ceiling = largest(torch.addcmul(force, curvature, extent))
    ceiling = torch.where(ceiling > 0, _CEILING * ceiling, torch.inf)
    if units is not None:
        negligible, ceiling = negligible / units, ceiling / units
    zero = ZERO * extent
    if not batch.is_quadratic:  # In a tail, the curvature puts the minimum far too far.
        zero = zero.fmin(nearby)
    return Equilibration(units, length, zero, energy, negligible, ceiling, lopsided)


def _moves(batch: Batch, point: Point, curvature: Tensor) -> Tensor:
    """How far the cost can pull each curved variable within the sets. A mask moves nothing far."""
    step = torch.where(curvature > 0, -point.first.grad_f / curvature, 0.0)
    return (batch.primal.project(point.v + step) - point.v).abs().minimum(step.abs())


def is_lopsided(force: Tensor, stored: Tensor, early_exit: bool) -> Tensor | None:
    """`stored` is each variable's curvature times the size of v."""
    even = largest(force) <= _LOPSIDED * least_positive(force + stored)
    return None if finished(even, early_exit) else ~even


def typical(lengths: Tensor) -> Tensor:
    """The geometric mean of the lengths that mean something; NaN if none does."""
    lengths = torch.where(lengths < SWITCHED_OFF, lengths, 0.0)
    logs = torch.where(lengths > NO_LENGTH * largest(lengths), lengths.log(), torch.nan)
    return logs.nanmean(-1, keepdim=True).exp()


def variable_units(matrices: Matrices, constant: bool, early_exit: bool) -> Tensor | None:
    """The relative unit of each variable, by geometric scaling (Curtis and Reid, 1972).

    The square roots of the Hessian's diagonal count as one more row of the Jacobian, or as several
    if the matrices are `constant`.
    """
    roots, J = matrices.curvature.sqrt(), matrices.J.absolute
    ones = torch.ones_like(roots)
    # Each row is divided by its sum, which only changes the row's own unit.
    relative = J.map(
        lambda x: torch.where(x > NO_LENGTH * SMALL, x, 0.0), 1 / (J.forward(ones) + TINY)
    )
    present, logs = (
        relative.map(torch.sign),
        relative.map(lambda x: torch.where(x > 0, x, 1.0).log()),
    )
    curved = (roots > NO_LENGTH * SMALL * largest(roots)).to(roots.dtype)
    curved = _TRUSTED * curved if constant else curved
    root_logs = torch.xlogy(curved, roots)
    per_row, per_curved = present.forward(ones).clamp(min=1), curved.sum(-1, True).clamp(min=1)
    all_rows = torch.ones_like(per_row)
    per_column = present.backward(all_rows) + curved + _PRIOR
    row_logs, column_logs = logs.forward(ones), logs.backward(all_rows) + root_logs

    def fit(rows: Tensor, extra: Tensor) -> Tensor:
        explained = present.backward(rows / per_row) + curved * (extra.sum(-1, True) / per_curved)
        columns = (column_logs - explained) / per_column
        return columns - columns.mean(-1, keepdim=True)

    columns = fit(row_logs, root_logs)
    level = largest(columns.abs()) < _LEVEL
    if finished(level, early_exit):
        return None
    for _ in range(_SWEEPS):
        columns = fit(row_logs - present.forward(columns), root_logs - curved * columns)
    return snap(torch.where((columns.abs() > _LEVEL) & ~level, -columns, 0.0).exp())


def reach(equilibration: Equilibration, size: Tensor) -> Tensor:
    """The largest of the absolute values `size` in their units, kept off zero."""
    return (
        largest(size if equilibration.units is None else size / equilibration.units)
        + equilibration.zero
    )


def lengths(equilibration: Equilibration, size: Tensor) -> Tensor:
    """What an error in each entry of v is compared with, given the absolute values `size`."""
    floor = largest(size) + equilibration.zero
    if equilibration.units is not None:
        floor = floor.minimum(equilibration.units * reach(equilibration, size))
    return size.add(floor, alpha=SMALL)
