"""What the Newton method carries from step to step, and what it starts from."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._batch._batch import Batch, Point
from ...._batch._term import Term
from ...._certificate._residual import Survey
from ...._linalg._dense import Dense
from ._damping import Damping, Report, first_damping
from ._model import Progress

#: At a start with less error than this, the primal term balances the other forces.
BALANCED = 1e-2
#: So few rows have few sets of active ones to try.
_FEW_ROWS = 8


class Unfinished(NamedTuple):
    """The work that a step has left for the next."""

    progress: Progress
    #: How many lengths have been tried.
    tried: Tensor


class State(NamedTuple):
    point: Point
    #: Subgradients of the primal and dual terms, from the last step.
    z: Tensor
    xi: Tensor
    #: The size of v in its units.
    size: Tensor
    #: The weights of the last step, how it went, and the hold that they had on each row.
    damping: Damping
    report: Report
    hold: Tensor
    #: The part of the error after it that `rho` is to blame for.
    drag: Tensor
    #: The steps finished, and for how many in a row a huge v has grown further.
    taken: Tensor
    growth: Tensor
    #: The backward error before the last step that made v much larger, or 0.
    outwards: Tensor
    unfinished: Unfinished | None


def first_state(batch: Batch, point: Point, survey: Survey, limited: bool, bold: bool) -> State:
    """`bold` lets an easy problem start with next to no damping."""
    assert survey.matrices is not None
    (n, m), zero = (point.v.shape[1], point.w.shape[1]), batch.data.like
    helpers = m * (isinstance(survey.matrices.G, Dense) or batch.structure.declared.is_game)
    # With curvature, and no more rows than variables, any guess of the active rows is harmless.
    # That does not hold between the two ends of a box, or on a set that couples its entries.
    few = (n >= m > 0 and not helpers) or (batch.is_quadratic and m <= _FEW_ROWS)
    harmless = bold and few and not batch.dual.has_box
    harmless = harmless and (batch.primal.free or batch.primal.has_only_bounds)
    damping = damping_for(batch, survey.error, is_curved(batch, survey) if harmless else None)
    report, unfinished = Report(zero, zero > 0, zero, survey.error, zero), None
    if limited:
        unfinished = Unfinished(Progress(zero.expand(-1, n + helpers), zero, report.solved), zero)
    z, xi, size = (
        _first_subgradient(batch, point, survey),
        point.first.grad_w,
        survey.equilibration.length,
    )
    return State(
        point=point,
        z=z,
        xi=xi,
        size=size,
        damping=damping,
        report=report,
        hold=torch.zeros_like(xi),
        drag=zero,
        taken=zero,
        growth=zero,
        outwards=zero,
        unfinished=unfinished,
    )


def damping_for(batch: Batch, error: Tensor, easy: Tensor | None) -> Damping:
    return first_damping(
        error, easy, None if is_exact(batch.primal) and batch.dual.exact else batch.eps
    )


def is_exact(primal: Term) -> bool:
    """A bound's force is read off a tiny overshoot, which only a bound of zero leaves whole."""
    return primal.exact and not primal.has_box


def is_curved(batch: Batch, survey: Survey) -> Tensor | None:
    """Where guesses of the active set may go without a search; None if nowhere.

    Between a set on v and a box on w, such guesses go round in circles.
    """
    if not batch.dual.exact or (batch.dual.has_box and not batch.primal.free):
        return None
    if batch.structure.declared.is_game:
        return None
    return survey.magnitudes.is_curved


def _first_subgradient(batch: Batch, point: Point, survey: Survey) -> Tensor:
    """A guess of the force that the primal term holds."""
    if batch.primal.free:
        return torch.zeros_like(point.v)
    return torch.where(survey.error < BALANCED, -point.first.grad_v, 0.0)
