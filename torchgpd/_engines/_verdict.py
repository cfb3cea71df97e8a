"""The last word on a solve, whichever engine made it."""

from functools import cache, partial

import torch
from torch import Tensor

from .._batch._batch import Batch, Point
from .._certificate._postsolve import Scales, holds_as_written
from .._certificate._rounding import excused
from .._linalg._loop import finished
from .._linalg._ops import dot
from .._solution import Status
from ._base import Outcome, has_failed
from ._inside import may_be_on_wrong_side
from ._plan import Plan
from ._violation import least_violating

#: A sample with this residual after this many Newton steps is worth a search for a proof.
_FAR_OFF, _OVERDUE = 1e-4, 20


@torch.no_grad()
def judged(
    plan: Plan, batch: Batch, outcome: Outcome, scales: Scales, unbounded: Tensor
) -> Outcome:
    """Withdraw verdicts that hold for a lifted problem or a smooth piece, but not the user's."""
    tol = plan.options.tolerance(batch.structure.dtype)
    (v, w), early_exit = outcome[:2], plan.options.early_exit
    point = cache(partial(Point.at, batch, v, w))
    holds, wrong_sign = holds_as_written(batch, v, w, point, scales, tol, early_exit)
    status, fails = outcome.status, ~holds
    plan.findings.wrong_signs.append(wrong_sign)
    if finished(holds & (status != Status.DIVERGING), early_exit):
        return outcome
    # A lifted problem has more points than the written one, so if it has none, that is certain.
    doubtful = torch.where(unbounded, fails | bool(_lone_roles(batch)), _has_doubtful_rows(batch))
    if batch.structure.form.smooth.row_poles.any:  # A ray tells nothing of a pole's other side.
        asked = status == Status.DIVERGING
        doubtful = doubtful | may_be_on_wrong_side(batch, point(), asked, early_exit)
    unproven = (status == Status.DIVERGING) & doubtful & (outcome.iterations > 0)
    return withdrawn(outcome, ((status == Status.CONVERGED) & fails) | unproven)


def withdrawn(outcome: Outcome, samples: Tensor) -> Outcome:
    return outcome._replace(
        status=outcome.status.masked_fill(samples, Status.MAX_ITERATIONS),
        residual=outcome.residual.masked_fill(samples, 1.0),
    )


@torch.no_grad()
def unless_rounded(
    batch: Batch, outcome: Outcome, shift: Tensor, terms: Tensor, varying: Tensor, tol: float
) -> Outcome:
    """Withdraw the verdicts on samples whose rows were shifted by more than rounding explains."""
    v, w = outcome[:2]
    # A contradiction lies in the rows' constants, and so does not shrink beside a large v.
    rows, moved, _ = batch.extrapolate(v, w, v)
    sizes = (varying * terms).minimum((rows - moved).abs())
    allowed = excused(batch, v, shift, terms) + tol * dot(shift.abs(), sizes)
    return withdrawn(outcome, (outcome.status == Status.CONVERGED) & (dot(shift, shift) > allowed))


@torch.no_grad()
def with_infeasible(plan: Plan, batch: Batch, outcome: Outcome, v0: Tensor) -> Outcome:
    """Look for a ray of w at the least violation. The last v may have run off, so from `v0`."""
    structure = batch.structure
    if structure.form.is_least_violation or not structure.m or _has_doubtful_rows(batch):
        return outcome
    if not len(index := _is_overdue(outcome, plan).nonzero()[:, 0]):
        return outcome
    proven = least_violating(plan, batch.select(index), v0[index]).proven
    status = outcome.status[index].masked_fill(proven, Status.DIVERGING)
    return outcome._replace(status=outcome.status.index_copy(0, index, status))


def _has_doubtful_rows(batch: Batch) -> bool:
    """Whether more than the cost may not be convex, so that a ray of w proves nothing."""
    return bool(_lone_roles(batch) - {"f"}) or not batch.structure.has_convex_rows


def _lone_roles(batch: Batch) -> set[str]:
    return {role for role, _ in batch.structure.form.extension.kinks("lone")}


def _is_overdue(outcome: Outcome, plan: Plan) -> Tensor:
    """Whether a Newton method is far off, though it gave up or had more steps than it needs."""
    far = (outcome.status == Status.MAX_ITERATIONS) & (outcome.residual > _FAR_OFF)
    spent = (outcome.iterations < plan.options.iterations) | (outcome.iterations >= _OVERDUE)
    return far & spent & (plan.method in ("curvature", "sparse"))


def with_placeholders(batch: Batch, outcome: Outcome) -> Outcome:
    failed = has_failed(outcome.status)
    with torch.no_grad():
        v = batch.primal.project(torch.zeros_like(outcome.v)).nan_to_num(0, 0, 0)
        w = batch.dual.project(torch.zeros_like(outcome.w)).nan_to_num(0, 0, 0)
    return outcome._replace(
        v=torch.where(failed, v, outcome.v),
        w=torch.where(failed, w, outcome.w),
        residual=outcome.residual.nan_to_num(torch.inf, torch.inf),
    )
