"""The loop that every method runs in: check, freeze, step."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch
from .._certificate._divergence import has_exploded, is_out_of_reach, limits_from
from .._certificate._residual import Mark, drift
from .._loop import Remaining, finished, select
from .._methods import Method, Point, Survey
from .._options import Options
from .._solution import Status
from ._start import starting_point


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
    point = starting_point(batch, v0, w0, skip)
    survey = method.survey(batch, point)
    state, limits = method.start(batch, point, survey), limits_from(point, survey)
    mark, outcome = _mark(point, survey, 0), _before_any_step(batch, point, survey)
    done, records = has_failed(outcome.status), []
    remaining: Remaining[Outcome] = Remaining(skip)

    for k in range(1, options.iterations + 1):
        if not remaining.any(done):
            break
        if (index := remaining.shrink(done, outcome)) is not None:
            batch, state, survey, mark, limits, outcome, done = select(
                (batch, state, survey, mark, limits, outcome, done), index
            )
        state = remaining.freeze(done, state, method.step(batch, state, survey, done, k - 1))
        point, last = state.point, k == options.iterations
        checked = method.checks(k) or last
        if not (checked or history):
            continue

        found = method.survey(batch, point)
        now, status = _mark(point, found, k), outcome.status
        diverging = has_exploded(limits, point) | method.is_running_off(state)
        unsettled = (found.error > tol) & (found.error < torch.inf) & ~diverging
        if not (last or history) and finished(unsettled | done, skip):
            survey, mark = found, now  # No verdict can change, so the drift is not needed.
            continue
        with torch.no_grad():
            moving = drift(batch, mark, now, point.first, method.lag(state, k, k - mark.step))
            residual = found.error.maximum(moving)
            if checked:
                if last and not finished(done | (residual <= tol), skip):
                    diverging = diverging | is_out_of_reach(batch, mark, point, found)
                status, survey, mark = _verdict(residual, tol, diverging), found, now
        latest = Outcome(point.v, point.w, status, residual, torch.full_like(status, k))
        outcome = remaining.freeze(done, outcome, latest)
        status = outcome.status
        done = has_failed(status) if options.tol == 0 else status != Status.MAX_ITERATIONS
        if history:
            records.append(remaining.restore(outcome))

    return _with_placeholders(whole, remaining.restore(outcome)), records


def _mark(point: Point, survey: Survey, step: int) -> Mark:
    return Mark(point.v, point.w, survey.magnitudes, step)


def _before_any_step(batch: Batch, point: Point, survey: Survey) -> Outcome:
    defined = point.first.is_finite() & survey.error.isfinite()
    void = batch.primal.is_void(batch.size) | batch.dual.is_void(batch.size)
    status = torch.where(defined, Status.MAX_ITERATIONS, Status.NON_FINITE)
    status = torch.where(void, Status.DIVERGING, status)
    return Outcome(point.v, point.w, status, survey.error + torch.inf, torch.zeros_like(status))


def _verdict(residual: Tensor, tol: float, diverging: Tensor) -> Tensor:
    status = torch.where(diverging, Status.DIVERGING, Status.MAX_ITERATIONS)
    status = torch.where(residual <= tol, Status.CONVERGED, status)
    return torch.where(residual < torch.inf, status, Status.NON_FINITE)


def has_failed(status: Tensor) -> Tensor:
    """Whether there is no usable point, as opposed to an exact or an approximate one."""
    return status > Status.MAX_ITERATIONS


def _with_placeholders(batch: Batch, outcome: Outcome) -> Outcome:
    failed = has_failed(outcome.status)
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
