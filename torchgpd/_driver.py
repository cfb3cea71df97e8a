"""The loop that every method runs in: check, freeze, step."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._batch import Batch
from ._divergence import has_exploded, is_out_of_reach, origin_of
from ._loop import Remaining, choose, finished, select
from ._methods._base import Method, Point
from ._options import Options
from ._residual import Mark, drift
from ._solution import Status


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
    tol, skip, last = (
        options.tolerance(batch.structure.dtype),
        options.early_exit,
        options.iterations,
    )
    whole = batch
    point = starting_point(batch, v0, w0, skip)
    survey = method.survey(batch, point)
    state = method.start(batch, point, survey)
    origin = origin_of(point, survey)
    mark, marked = Mark(point.v, point.w, survey.magnitudes.H, survey.magnitudes.G), 0

    void = (batch.primal.is_void(batch.size) | batch.dual.is_void(batch.size))[:, None]
    done = void | ~(point.first.is_finite()[:, None] & survey.error.isfinite())
    status = torch.where(done, Status.NON_FINITE, Status.MAX_ITERATIONS)
    status = torch.where(void, Status.DIVERGING, status)
    outcome = Outcome(point.v, point.w, status, survey.error + torch.inf, torch.zeros_like(status))
    remaining: Remaining[Outcome] = Remaining()
    records = []

    for k in range(1, last + 1):
        if finished(done, skip):
            break
        if skip and (index := remaining.shrink(done, outcome)) is not None:
            batch, state, survey, mark, origin, outcome, done = select(
                (batch, state, survey, mark, origin, outcome, done), index
            )
        state = choose(done, state, method.step(batch, state, survey, done, k - 1))
        point = state.point
        checked = method.checks(k) or k == last
        if not (checked or history):
            continue

        found = method.survey(batch, point)
        with torch.no_grad():
            now = Mark(point.v, point.w, found.magnitudes.H, found.magnitudes.G)
            moving = drift(batch, mark, now, point.first, method.lag(state, k, k - marked))
            residual = torch.maximum(found.error, moving.nan_to_num(1.0).clamp(max=1))
            status = outcome.status
            if checked:
                converged = residual <= tol
                diverging = has_exploded(origin, point, found) | method.is_running_off(state)
                if k == last and not finished(done | converged, skip):
                    diverging = diverging | is_out_of_reach(batch, mark, point, found)
                status = torch.where(diverging, Status.DIVERGING, Status.MAX_ITERATIONS)
                status = torch.where(converged, Status.CONVERGED, status)
                status = torch.where(residual.isfinite(), status, Status.NON_FINITE)
                survey, mark, marked = found, now, k
        latest = Outcome(point.v, point.w, status, residual, torch.full_like(status, k))
        outcome = choose(done, outcome, latest)
        if checked:
            stopped = status > Status.MAX_ITERATIONS
            done = done | (stopped if options.tol == 0 else stopped | converged)
        if history:
            records.append(remaining.restore(outcome))

    outcome = remaining.restore(outcome)
    return _with_placeholders(whole, outcome), records


def starting_point(batch: Batch, v0: Tensor, w0: Tensor, skip: bool) -> Point:
    """Project the start. If a function has no derivative there, move into the sets until it has."""
    v0, w0 = (
        batch.primal.project(v0.to(batch.precision)),
        batch.dual.project(w0.to(batch.precision)),
    )
    with torch.no_grad():
        point = Point.at(batch, v0, w0)
        ok = point.first.is_finite()[:, None]
        pull, share = (point.v, point.w), torch.zeros_like(v0[:, :1])
        for shift, weight in _NUDGES:
            if finished(ok, skip):
                break
            target = (
                batch.primal.project(v0 * (shift != 0) + shift),
                batch.dual.project(w0 * (shift != 0) + shift),
            )
            trial = Point.at(batch, *(torch.lerp(x, y, weight) for x, y in zip((v0, w0), target)))
            point, pull = choose(ok, (point, pull), (trial, target))
            share, ok = torch.where(ok, share, weight), ok | trial.first.is_finite()[:, None]
    if torch.is_grad_enabled():
        return Point.at(batch, *(torch.lerp(x, y, share) for x, y in zip((v0, w0), pull)))
    return point


_NUDGES = ((1.0, 0.5), (-1.0, 0.5), (0.0, 1.0))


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
    """v, w and the residual as `(size, steps, .)`, the last record repeated to make up the steps."""
    filler = [(records or [outcome])[-1]] * (steps + 1 - len(records))
    columns = zip(*((x.v, x.w, x.residual) for x in (*records, *filler)))
    return [torch.stack(column, 1)[:, :steps] for column in columns]
