"""The loop that every method runs in: check, freeze, step."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch, Point
from .._certificate._divergence import has_exploded, is_out_of_reach, keeps_falling, limits_from
from .._certificate._faith import is_faithful, needs_judging
from .._certificate._gauge import Gauge, reach
from .._certificate._residual import Survey
from .._loop import Remaining, finished, select
from .._methods import Method
from .._options import Options
from .._solution import Status
from ._start import starting_point

#: What a sample weighs in a step besides its matrices, per entry of v and w.
_VECTORS = 10
#: A diverging v of this multiple of the problem's length tells of a cost that has no bound.
_RAN_OFF = 1e2


class Outcome(NamedTuple):
    """`status`, `residual` and `iterations` are columns."""

    v: Tensor
    w: Tensor
    status: Tensor
    residual: Tensor
    iterations: Tensor


def run(
    method: Method, batch: Batch, v0: Tensor, w0: Tensor, options: Options, history: bool
) -> tuple[Outcome, list[Outcome]]:
    """Solve every sample. With `history`, also return the outcome after each step."""
    whole, skip, tol = batch, options.early_exit, options.tolerance(batch.structure.dtype)
    before = starting_point(batch, v0, w0, skip)
    survey = method.survey(batch, before, None)
    state, gauge = method.start(batch, before, survey), survey.gauge
    with torch.no_grad():
        limits, outcome = limits_from(before, survey), _before_any_step(batch, before, survey)
    done, records, checked_at = has_failed(outcome.status), [], 0
    entries = _VECTORS * (v0.shape[1] + w0.shape[1])
    remaining: Remaining[Outcome] = Remaining(
        skip, survey.matrices.entries if survey.matrices else entries
    )

    for k in range(1, options.iterations + 1):
        if (index := remaining.shrink(done, outcome)) is not None:
            batch, state, survey, before, limits, outcome, done = select(
                (batch, state, survey, before, limits, outcome, done), index
            )
        with torch.no_grad():
            state, survey = method.review(batch, state, survey, k - 1)
        stepped = method.step(batch, state, survey, done, k - 1)
        # The outcome of a finished sample is kept, so only autograd would notice it going astray.
        state = remaining.freeze(done, state, stepped) if torch.is_grad_enabled() else stepped
        point, last = state.point, k == options.iterations
        checked = method.checks(k) or last
        if not (checked or history):
            continue

        found = method.survey(batch, point, survey.gauge)
        with torch.no_grad():
            running, diverging = has_exploded(limits, found)
            running = method.is_running_off(state) | running
            eventful = method.is_plausible(found, tol) | running | diverging
            eventful = eventful | ~(found.error < torch.inf)
            if not (last or history) and finished(done | ~eventful, skip) and k > 1:
                survey, before, checked_at = found, point, k  # No verdict can change.
                continue
            residual = method.residual(batch, state, before, survey, found, k, k - checked_at)
            status = outcome.status
            if checked:
                if not finished(~running, skip):
                    diverging = diverging | (running & keeps_falling(batch, before, point))
                if last and not finished(done | (residual <= tol), skip):
                    diverging = diverging | is_out_of_reach(batch, before, point, found)
                status = _verdict(residual, tol, diverging)
                survey, before, checked_at = found, point, k
        latest = Outcome(point.v, point.w, status, residual, torch.full_like(status, k))
        outcome = remaining.freeze(done, outcome, latest)
        status = outcome.status
        done = has_failed(status) if options.tol == 0 else status != Status.MAX_ITERATIONS
        if history:
            records.append(remaining.restore(outcome))
        if not remaining.any(done):
            break

    outcome = remaining.restore(outcome)
    if needs_judging(whole):
        outcome = _judged(method, whole, outcome, gauge, tol)
    return _with_placeholders(whole, outcome, skip), records


@torch.no_grad()
def _judged(method: Method, batch: Batch, outcome: Outcome, gauge: Gauge, tol: float) -> Outcome:
    """Withdraw each verdict that is about a lifted problem, or a smooth piece, and not the user's."""
    point, status = Point.at(batch, outcome.v, outcome.w), outcome.status
    survey = method.survey(batch, point, gauge)
    unfaithful = ~is_faithful(batch, point, survey, tol)
    roles = {role for role, _ in batch.structure.form.extension.kinks("lone")}
    # A lifted problem has more points than the written one, so if it has none, that is certain.
    unbounded = reach(gauge, survey.magnitudes.v) > _RAN_OFF * gauge.length
    doubtful = torch.where(unbounded, unfaithful | bool(roles), bool(roles - {"f"}))
    withdrawn = (status == Status.CONVERGED) & unfaithful
    withdrawn = withdrawn | ((status == Status.DIVERGING) & doubtful & (outcome.iterations > 0))
    return outcome._replace(
        status=status.masked_fill(withdrawn, Status.MAX_ITERATIONS),
        residual=outcome.residual.masked_fill(withdrawn, 1.0),
    )


def _before_any_step(batch: Batch, point: Point, survey: Survey) -> Outcome:
    defined = point.first.finite & (survey.error < torch.inf)
    status = torch.where(defined, Status.MAX_ITERATIONS, Status.NON_FINITE)
    for void in (batch.primal.is_void(), batch.dual.is_void()):
        status = status if isinstance(void, bool) else status.masked_fill(void, Status.DIVERGING)
    return Outcome(point.v, point.w, status, survey.error + torch.inf, torch.zeros_like(status))


def _verdict(residual: Tensor, tol: float, diverging: Tensor) -> Tensor:
    status = torch.where(diverging, Status.DIVERGING, Status.MAX_ITERATIONS)
    status = torch.where(residual <= tol, Status.CONVERGED, status)
    return torch.where(residual < torch.inf, status, Status.NON_FINITE)


def has_failed(status: Tensor) -> Tensor:
    """Whether there is no usable point, as opposed to an exact or an approximate one."""
    return status > Status.MAX_ITERATIONS


def _with_placeholders(batch: Batch, outcome: Outcome, skip: bool) -> Outcome:
    failed = has_failed(outcome.status)
    if finished(~failed, skip):
        return outcome
    with torch.no_grad():
        v = batch.primal.project(torch.zeros_like(outcome.v)).nan_to_num(0, 0, 0)
        w = batch.dual.project(torch.zeros_like(outcome.w)).nan_to_num(0, 0, 0)
    return outcome._replace(
        v=torch.where(failed, v, outcome.v),
        w=torch.where(failed, w, outcome.w),
        residual=outcome.residual.nan_to_num(torch.inf, torch.inf),
    )


def stack_history(outcome: Outcome, records: list[Outcome], steps: int) -> list[Tensor]:
    """v, w and the residual as `(size, steps, .)`, padded with the last record."""
    filler = [(records or [outcome])[-1]] * (steps + 1 - len(records))
    columns = zip(*((x.v, x.w, x.residual) for x in (*records, *filler)))
    return [torch.stack(column, 1)[:, :steps] for column in columns]
