"""The loop that every method runs in: check, freeze, step."""

from typing import Any

import torch
from torch import Tensor

from ..._batch._batch import Batch, Point
from ..._certificate._equilibration import reach
from ..._certificate._postsolve import scales_of
from ..._certificate._residual import Survey
from ..._linalg._loop import Remaining, finished, select
from ..._solution import Status
from ..._torch import is_exporting
from .._base import Outcome, has_failed, status_of
from .._clearance import clear_of_poles
from .._plan import Plan
from .._start import starting_point
from .._verdict import judged, with_infeasible, with_placeholders
from ._divergence import EXPLODED, GROWN, Origin, growth, is_proven, origin_at
from ._method import LATE, Method
from ._rolled import rolled_steps
from .newton._curvature import Curvature

#: What a sample weighs in a step besides its matrices, per entry of v and w.
_VECTORS = 10
#: A diverging v of this multiple of the problem's length tells of a cost that has no bound.
_RAN_OFF = 1e2


def run(
    method: Method, plan: Plan, batch: Batch, v0: Tensor, w0: Tensor
) -> tuple[Outcome, list[Outcome]]:
    """Solve every sample. If the plan asks for a history, also return each step's outcome."""
    skip, records = plan.options.early_exit, list[Outcome]()
    v0, w0 = clear_of_poles(batch, v0, w0, skip)
    state, survey, origin, outcome = _begin(method, batch, starting_point(batch, v0, w0, skip))
    if is_exporting() and isinstance(method, Curvature) and not plan.history:
        outcome = rolled_steps(method, batch, state, survey, origin, outcome)
    else:
        outcome, records = _steps(method, plan, batch, state, survey, origin, outcome)
    if skip:
        outcome = with_infeasible(plan, batch, outcome, v0)
    if not batch.structure.form.is_as_written:
        with torch.no_grad():
            point = Point.at(batch, outcome.v, outcome.w)
            survey = method.survey(batch, point, survey.equilibration)
            unbounded = (
                reach(survey.equilibration, survey.magnitudes.v)
                > _RAN_OFF * survey.equilibration.length
            )
        outcome = judged(plan, batch, outcome, point, scales_of(survey), unbounded)
    if not finished(~has_failed(outcome.status), skip):
        outcome = with_placeholders(batch, outcome)
    return outcome, records


def _steps(
    method: Method,
    plan: Plan,
    batch: Batch,
    state: Any,
    survey: Survey,
    origin: Origin,
    outcome: Outcome,
) -> tuple[Outcome, list[Outcome]]:
    options, history, structure = plan.options, plan.history, batch.structure
    skip, tol = options.early_exit, options.tolerance(structure.dtype)
    done, before, records, checked_at = has_failed(outcome.status), state.point, [], 0
    entries = survey.matrices.entries if survey.matrices else _VECTORS * (structure.n + structure.m)
    remaining: Remaining[Outcome] = Remaining(skip, entries)

    for k in range(1, options.iterations + 1):
        if checked_at == k - 1 and not remaining.any(done):
            break
        if (index := remaining.shrink(done, outcome)) is not None:
            batch, state, survey, before, origin, outcome, done = select(
                (batch, state, survey, before, origin, outcome, done), index
            )
        with torch.no_grad():
            adapted, survey = method.adapt(batch, state, survey, done, k - 1)
        state, before = adapted, before if adapted.point is state.point else adapted.point
        stepped = method.step(batch, state, survey, done, k - 1)
        # The outcome of a finished sample is kept, so only autograd would notice it going astray.
        state = remaining.freeze(done, state, stepped) if torch.is_grad_enabled() else stepped
        point, last, late = state.point, k == options.iterations, k >= LATE
        checked = method.checks(k) or last
        if not (checked or history):
            continue

        found = method.survey(batch, point, survey.equilibration)
        with torch.no_grad():
            quiet = ~method.is_plausible(found, tol, late) & (found.error < torch.inf)
            diverging, grown = None, growth(origin, found) if late or last else None
            if grown is not None:
                quiet = quiet & ~(grown > EXPLODED)
                suspect = (grown > GROWN) | method.is_running_off(state) | last
                if (skip or last) and not finished(done | ~suspect, skip):
                    diverging = suspect & is_proven(batch, origin, before, point, found, skip)
                    quiet = quiet & ~diverging
        if last or history or not finished(done | quiet, skip):  # Or else no verdict can change.
            with torch.no_grad():
                lag = method.lag(k, k - checked_at)
                residual = method.residual(batch, state, before, found, lag, late)
            status = _verdict(residual, tol, diverging) if checked else outcome.status
            latest = Outcome(point.v, point.w, status, residual, torch.full_like(status, k))
            outcome = remaining.freeze(done, outcome, latest)
            ended = outcome.status != Status.MAX_ITERATIONS
            done = done | (has_failed(outcome.status) if options.tol == 0 else ended)
            done = done | (grown > EXPLODED) if skip and grown is not None else done
        if checked:
            survey, before, checked_at = found, point, k
        if history:
            records.append(remaining.restore(outcome))

    return remaining.restore(outcome), records


def _begin(method: Method, batch: Batch, point: Point) -> tuple[Any, Survey, Origin, Outcome]:
    survey = method.survey(batch, point, None)
    state = method.start(batch, point, survey)
    with torch.no_grad():
        return state, survey, origin_at(point, survey), _before_any_step(batch, point, survey)


def _before_any_step(batch: Batch, point: Point, survey: Survey) -> Outcome:
    defined = point.first.finite & (survey.error < torch.inf)
    status = torch.where(defined, Status.MAX_ITERATIONS, Status.NON_FINITE)
    for void in (batch.primal.is_void(), batch.dual.is_void()):
        status = status if isinstance(void, bool) else status.masked_fill(void, Status.DIVERGING)
    return Outcome(point.v, point.w, status, survey.error + torch.inf, torch.zeros_like(status))


def _verdict(residual: Tensor, tol: float, diverging: Tensor | None) -> Tensor:
    status = status_of(residual, tol)
    if diverging is None:
        return status
    return status.masked_fill(diverging & (status == Status.MAX_ITERATIONS), Status.DIVERGING)
