"""The `Splitting` of an answer.

Its steps are chosen so that the adjoint's system is well scaled, entry by entry, whatever the units
and however large the forces that bounds hold at rest.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._batch._batch import Batch, Point
from ..._batch._term import Term
from ..._lift._rewrite import Piece
from ..._linalg._matrices import Matrices, temper
from ..._linalg._ops import EPS, largest
from .._base import Splitting

#: An entry at zero is given this share of the largest as its length.
_SHARE = 1e-3
#: One that has no curvature is taken to bear this share of the largest energy.
_IDLE = 1e-6
#: A point this far out shows whether a set has an end.
_FAR = 1e60
#: Ties are seen to the backward error of the answer, within this range,
_NEAR = (1e-13, 1e-5)
#: and to this rounding error of the distance that the cost pulls v.
_ROUNDING = 50 * EPS
#: A second difference of this share of its step shows a kink.
_BEND = 0.2
#: How far past a tie a lifted kink leans, in multiples of how well ties are seen.
_LEAN = 10


def equilibrate(
    batch: Batch, point: Point, matrices: Matrices, zero: Tensor | float
) -> tuple[Tensor, Tensor]:
    """Steps under which the rows and columns of [H, J'; J, G] have norms near 1."""
    H, G, squares, size = (
        matrices.curvature,
        matrices.dual_curvature,
        matrices.J.squared,
        point.v.abs(),
    )
    # Multipliers may all vanish, and then take a size from their set, if it has one.
    extent = batch.dual.project(torch.full_like(point.w, _FAR)).abs()
    prices = torch.where(extent < _FAR**0.5, point.w.abs() + _IDLE * extent, point.w.abs())
    cost = point.first.grad_f.abs()
    # Where they are not unique, a linear program's gradient must not depend on their choice.
    forces = cost + torch.where((H == 0) & (cost > 0), cost, matrices.J.absolute.backward(prices))
    length = size.add(largest(size) + zero, alpha=_SHARE)
    stiffness = (forces / length).nan_to_num(0, 0, 0)
    # The forces on an entry with no curvature may be rounding errors.
    least = _IDLE * largest((H + stiffness) * length.square()) / length.square()
    stiffness = torch.where(H > 0, H + stiffness, stiffness.fmax(least))

    def steps(term: Term, stiffness: Tensor) -> Tensor:
        stiffness = term.pool(stiffness)
        return (
            torch.where(stiffness > 0, stiffness, largest(stiffness)).reciprocal().nan_to_num(1, 1)
        )

    w_step = steps(batch.dual, squares.forward(steps(batch.primal, stiffness)) + G)
    columns = squares.backward(w_step)
    v_step = steps(batch.primal, torch.where(columns > 0, H + columns, stiffness))
    return v_step, steps(batch.dual, squares.forward(v_step) + G)


def splitting_at(
    batch: Batch,
    point: Point,
    v_step: Tensor,
    w_step: Tensor,
    error: Tensor,
    rows_of: Callable[[Tensor], Tensor],
) -> Splitting:
    """A constraint that holds with equality counts as active even if its multiplier is zero.

    Where the derivative exists, that is the side of the kink that gives it.
    """
    (v, w, first), near = point, error.clamp(*_NEAR)
    size, pulled = v.abs(), v_step * first.grad_f.abs()
    v_in = torch.addcmul(v, v_step, first.grad_v, value=-1)
    w_in = torch.addcmul(w, w_step, first.grad_w)
    rounded = _where_moving(batch.primal, v_in, v_step, temper(pulled))
    v_near = torch.add(near * size.add(largest(size), alpha=_SHARE), rounded, alpha=_ROUNDING)
    w_near = torch.addcmul(near * w.abs(), w_step, rows_of(v_near))
    v_near, extension = torch.addcmul(v_near, near, pulled), batch.structure.form.extension
    v_shift = _leaning(
        batch.primal,
        extension.primal,
        _toward_steeper(batch.primal, v_in, v_step, v_near, -1),
        v_near,
    )
    w_shift = _leaning(
        batch.dual, extension.dual, _toward_steeper(batch.dual, w_in, w_step, w_near, 1), w_near
    )
    return Splitting(v_step, w_step, v_shift, w_shift)


def _where_moving(term: Term, x: Tensor, step: Tensor, values: Tensor) -> Tensor:
    """Zero for entries that a bound holds, which stay exact however hard they are pulled."""
    if term.free:
        return values
    slope = term.linearize(x, step)[1]
    return values * (slope > 0) if isinstance(slope, Tensor) else values


def _leaning(term: Term, pieces: Sequence[Piece], shift: Tensor, near: Tensor) -> Tensor:
    """Put a tie between a kink and its variable on the side on which the variable is free."""
    if all(piece.lean is None for piece in pieces):
        return shift
    lengths = [piece.count * piece.length for piece in pieces]
    own, *parts = shift.split([shift.shape[1] - sum(lengths), *lengths], -1)
    _, *sizes = term.pool(near).split([own.shape[1], *lengths], -1)
    for i, piece in enumerate(pieces):
        if piece.lean is not None:
            parts[i] = _LEAN * sizes[i] * piece.lean.repeat(piece.count)
    return torch.cat([own, *parts], -1)


def _toward_steeper(term: Term, x: Tensor, step: Tensor, near: Tensor, sign: int) -> Tensor:
    """The shift that puts each entry within `near` of a kink on the side of the larger slope."""
    if term.free:
        return torch.zeros_like(x)
    bend = (term.prox(x + near, step) + term.prox(x - near, step)).sub(term.prox(x, step), alpha=2)
    return torch.where(bend.abs() > _BEND * near, 2 * sign * near * bend.sign(), 0.0)
