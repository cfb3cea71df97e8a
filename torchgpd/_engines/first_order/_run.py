"""The loop that each of these methods runs in: check, freeze, step."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._batch._batch import Batch, Point
from ..._certificate._equilibration import reach
from ..._certificate._postsolve import scales_of
from ..._certificate._residual import Survey
from ..._linalg._loop import Remaining, finished, select
from ..._linalg._ops import largest
from ..._options import Options
from ..._solution import Status
from .._base import Diagnosis, Outcome, has_failed, status_of
from .._causes import note_causes
from .._clearance import clear_of_poles
from .._plan import Plan
from .._start import starting_point, status_at_start
from .._verdict import judged, with_infeasible, with_placeholders
from ._divergence import EXPLODED, GROWN, Origin, growth, is_proven, origin_at
from ._method import Method

#: What a sample weighs in a step besides its matrices, per entry of v and w.
_VECTORS = 10
#: Signs of divergence are looked for from this step on.
_LATE = 7
#: A diverging v of this multiple of the problem's length tells of a cost that has no bound.
_RAN_OFF = 1e2
#: The iterations that the matrix-free method may need, and the most that make one step.
_NEEDED, _LONGEST_STRIDE = 2000, 20


def run(
    method: Method, plan: Plan, batch: Batch, v0: Tensor, w0: Tensor
) -> tuple[Outcome, list[Outcome]]:
    """Solve every sample. If the plan asks for a history, also return each step's outcome."""
    early_exit = plan.options.early_exit
    v0, w0 = clear_of_poles(batch, v0, w0, early_exit)
    state, survey, origin, outcome = _begin(
        method, batch, starting_point(batch, v0, w0, early_exit)
    )
    outcome, records = _steps(method, plan, batch, state, survey, origin, outcome)
    if early_exit:
        outcome = with_infeasible(plan, batch, outcome, v0)
    if not batch.structure.form.is_as_written:
        with torch.no_grad():
            point = Point.at(batch, outcome.v, outcome.w)
            survey = method.survey(batch, point, survey.equilibration)
            unbounded = (
                reach(survey.equilibration, survey.magnitudes.v)
                > _RAN_OFF * survey.equilibration.length
            )
        outcome = judged(plan, batch, outcome, scales_of(survey), unbounded)
    if not finished(~has_failed(outcome.status), early_exit):
        if plan.is_heard:
            plan.findings.diagnoses += [Diagnosis.NONE] * len(v0)
            ran_off = largest(outcome.v.abs()) > _RAN_OFF * survey.equilibration.length
            note_causes(plan, batch, outcome, v0, ran_off, outcome.v)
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
    progress = plan.findings.progress
    early_exit, tol = options.early_exit, options.tolerance(structure.dtype)
    done, before, checked_at, records = has_failed(outcome.status), state.point, 0, list[Outcome]()
    entries = survey.matrices.entries if survey.matrices else _VECTORS * (structure.n + structure.m)
    remaining: Remaining[Outcome] = Remaining(early_exit, entries)

    stride = _stride(options)
    for k in range(1, stride * options.iterations + 1):
        if checked_at == k - 1 and not remaining.any(done):
            break
        if (index := remaining.shrink(done, outcome)) is not None:
            batch, state, survey, before, origin, outcome, done = select(
                (batch, state, survey, before, origin, outcome, done), index
            )
        stepped = method.step(batch, state, survey, done, k - 1)
        # The outcome of a finished sample is kept, so only autograd would notice it going astray.
        state = remaining.freeze(done, state, stepped) if torch.is_grad_enabled() else stepped
        point, last, late = state.point, k == stride * options.iterations, k >= _LATE
        checked = method.checks(k) or last
        step, shown = math.ceil(k / stride), (history or progress is not None) and k % stride == 0
        if not (checked or shown):
            continue

        found = method.survey(batch, point, survey.equilibration)
        with torch.no_grad():
            quiet = (found.error > tol) & (found.error < torch.inf)
            diverging, grown = None, growth(origin, found) if late or last else None
            if grown is not None:
                quiet = quiet & ~(grown > EXPLODED)
                suspect = (grown > GROWN) | last
                if (early_exit or last) and not finished(done | ~suspect, early_exit):
                    diverging = suspect & is_proven(batch, origin, before, point, found, early_exit)
                    quiet = quiet & ~diverging
        # Or else no verdict can change.
        if last or shown or not finished(done | quiet, early_exit):
            with torch.no_grad():
                residual = method.residual(batch, before, point, found, k, k - checked_at)
            status = _verdict(residual, tol, diverging) if checked else outcome.status
            latest = Outcome(point.v, point.w, status, residual, torch.full_like(status, step))
            outcome = remaining.freeze(done, outcome, latest)
            ended = outcome.status != Status.MAX_ITERATIONS
            done = done | (has_failed(outcome.status) if options.tol == 0 else ended)
            done = done | (grown > EXPLODED) if early_exit and grown is not None else done
        if checked:
            survey, before, checked_at = found, point, k
        if history:
            records[step - 1 :] = [remaining.restore(outcome)]
        if progress is not None and (shown or done.all()):
            progress.row(step, done, remaining.restore(outcome).residual)

    return remaining.restore(outcome), records


def _stride(options: Options) -> int:
    """The iterations of a step. Under "auto", the count was meant for Newton steps."""
    if options.method != "auto" or not options.early_exit or options.backward == "unroll":
        return 1
    return max(1, min(_LONGEST_STRIDE, _NEEDED // options.iterations))


def _begin(method: Method, batch: Batch, point: Point) -> tuple[Any, Survey, Origin, Outcome]:
    survey = method.survey(batch, point, None)
    state = method.start(batch, point, survey)
    with torch.no_grad():
        return state, survey, origin_at(point, survey), _before_any_step(batch, point, survey)


def _before_any_step(batch: Batch, point: Point, survey: Survey) -> Outcome:
    status = status_at_start(batch, point)
    status = status.masked_fill(
        ~(has_failed(status) | (survey.error < torch.inf)), Status.NON_FINITE
    )
    return Outcome(point.v, point.w, status, survey.error + torch.inf, torch.zeros_like(status))


def _verdict(residual: Tensor, tol: float, diverging: Tensor | None) -> Tensor:
    status = status_of(residual, tol)
    if diverging is None:
        return status
    return status.masked_fill(diverging & (status == Status.MAX_ITERATIONS), Status.DIVERGING)
