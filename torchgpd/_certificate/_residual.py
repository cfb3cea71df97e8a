"""How far a point of a first-order method is from a saddle point, in no particular units.

The backward error asks how much each optimality condition fails, relative to the terms that make
up that very condition, so no entry can hide behind a larger one. On an ill-conditioned problem it
can be tiny far from the solution, so the drift asks in addition that the point has stopped moving.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch, Point
from .._batch._term import Term
from .._linalg._matrices import Matrices
from .._linalg._ops import TINY, largest
from .._settings import SMALL
from ._equilibration import Equilibration, lengths, reach

#: A method's last move, raised to this power, estimates the distance left.
_ORDER = 1.5
#: The most that the rows' forces count for, as a multiple of the cost's.
_CANCELLING = 1e4


class Magnitudes(NamedTuple):
    """The sizes of the derivatives at a point; estimates will do."""

    #: |v|, |w|, and the lengths against which v is judged.
    v: Tensor
    w: Tensor
    lengths: Tensor
    #: |J| times those lengths, and |J'| |w|.
    rows: Tensor
    columns: Tensor
    #: The diagonals of |H| and |G|, and the first of those tempered.
    H: Tensor
    G: Tensor
    tempered: Tensor

    @property
    def is_curved(self) -> Tensor:
        """A column: whether every variable has curvature."""
        return (self.H > 0).all(-1, True)


class Survey(NamedTuple):
    """What a check of a point has found. The next step may use it."""

    #: The backward error.
    error: Tensor
    #: The sum of the sizes of the terms in each variable's condition, and in each row's.
    column_terms: Tensor
    row_terms: Tensor
    magnitudes: Magnitudes
    equilibration: Equilibration
    matrices: Matrices | None


def magnitudes_of(
    batch: Batch, point: Point, matrices: Matrices, equilibration: Equilibration
) -> Magnitudes:
    v, w, J = point.v.abs(), point.w.abs(), matrices.J.absolute
    spans = lengths(equilibration, v)
    diagonals = matrices.curvature, matrices.dual_curvature, matrices.tempered
    # An entry of a ball or a cone has the rounding error of the largest, unless it is held at zero.
    prices = w if batch.dual.separable else w.maximum(SMALL * batch.dual.pool(w) * (w > 0))
    return Magnitudes(v, w, spans, J.forward(spans), J.backward(prices), *diagonals)


def survey_of(
    batch: Batch,
    point: Point,
    sizes: Magnitudes,
    equilibration: Equilibration,
    matrices: Matrices | None,
) -> Survey:
    v, w, first = point
    stored = torch.addcmul(sizes.H * sizes.v, sizes.tempered, sizes.lengths).minimum(
        equilibration.ceiling
    )
    own, columns = first.grad_f.abs() + stored + equilibration.force, sizes.columns
    if (
        equilibration.lopsided is not None
    ):  # Huge multipliers that cancel must not excuse a curved entry.
        capped = columns.minimum(_CANCELLING * (own + equilibration.energy / equilibration.length))
        columns = torch.where(equilibration.lopsided & (sizes.H > 0), capped, columns)
    v_terms = own + columns
    primal = primal_failure(batch, v, first.grad_v, sizes.lengths, v_terms)

    w_terms = first.phi.abs() + sizes.rows
    if batch.structure.has_g:
        w_terms = torch.addcmul(w_terms + first.grad_g.abs(), sizes.G, sizes.w)
    # A row that is all zeros has no scale of its own, and takes that of the others.
    others = largest(sizes.rows)
    others = torch.where(others > 0, others, sizes.lengths[:, :1])
    w_terms = torch.where(sizes.rows + sizes.G > 0, w_terms, w_terms + others)
    dual = dual_failure(batch, w, first.grad_w, w_terms, equilibration.energy)
    return Survey(primal.maximum(dual), v_terms, w_terms, sizes, equilibration, matrices)


def primal_failure(
    batch: Batch, v: Tensor, gradient: Tensor, lengths: Tensor, terms: Tensor
) -> Tensor:
    return _failure(batch.primal, v, gradient, -1, lengths, terms)


def dual_failure(
    batch: Batch,
    w: Tensor,
    gradient: Tensor,
    terms: Tensor,
    energy: Tensor,
    count: int | None = None,
) -> Tensor:
    """Of all rows, or the first few. A multiplier is negligible if its part of the cost is."""
    size, term = w.abs(), batch.dual
    work = largest(size * terms).add(energy, alpha=SMALL)
    size = torch.addcdiv(size, work, terms, value=SMALL)
    if count is not None and count < w.shape[1]:
        term = batch.dual.leading(count)
        w, gradient, size, terms = (x.narrow(1, 0, term.length) for x in (w, gradient, size, terms))
    return _failure(term, w, gradient, 1, size, terms)


def _failure(
    term: Term, x: Tensor, gradient: Tensor, sign: int, size: Tensor, terms: Tensor
) -> Tensor:
    """The relative move of a proximal gradient step in which a force of `terms` moves `size`."""
    if term.free:
        return largest(gradient.abs() / terms)
    size = term.pool(size)
    return largest(_move(term, x, gradient, sign, size / term.pool(terms)) / size)


def _move(term: Term, x: Tensor, gradient: Tensor, sign: int, step: Tensor) -> Tensor:
    return (term.prox(torch.addcmul(x, step, gradient, value=sign), step) - x).abs()


def drift(batch: Batch, before: Point, point: Point, survey: Survey, lag: Tensor | float) -> Tensor:
    """The distance left, taken as `lag` times the last move, on the scale of a backward error."""
    sizes, first = survey.magnitudes, point.first
    dv, units = (point.v - before.v).abs(), survey.equilibration.units
    # What was added for kinks need not be unique, and may wander with rounding errors.
    own = batch.structure.declared.v(dv if units is None else dv / units)
    move = largest(own) / reach(survey.equilibration, sizes.v)
    if batch.structure.has_g:
        # Only curvature makes w unique, so w's move counts in proportion to it.
        dw = (point.w - before.w).abs()
        terms = torch.addcmul(sizes.rows + first.grad_g.abs(), sizes.G, largest(sizes.w))
        move = move.maximum(largest(sizes.G * dw / (terms + TINY)))
    return (move * lag).pow(_ORDER).nan_to_num(1.0).clamp(max=1)
