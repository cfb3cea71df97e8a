"""The loops of the batched engine: until every sample is done, or for a fixed count."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._batch._batch import Batch
from ..._certificate._conflict import conflicting
from ..._certificate._postsolve import Scales
from ..._linalg._loop import choose, finished, is_worth_dropping, repeat_in_graph
from ..._linalg._ops import largest
from ..._options import Options
from ..._report._progress import Progress
from ..._settings import FLOATING, ROUND
from ..._solution import Status
from ..._torch import is_exporting
from .._base import Diagnosis, Outcome, has_failed
from .._causes import note_causes
from .._clearance import clear_of_poles
from .._plan import Plan
from .._start import starting_point, status_at_start
from .._verdict import judged, unless_rounded, with_infeasible, with_placeholders
from ._evaluate import evaluate
from ._ops import but
from ._phases import change_phases
from ._rays import check_rays, watch_growth
from ._sample import Samples
from ._scales import measure, set_first_scales, varying
from ._solver import begin, review, step
from ._verdict import curves_down


class _Result(NamedTuple):
    """Of the samples that have ended. All are shaped as the engine's."""

    answer: Tensor
    residual: Tensor
    count: Tensor  # type: ignore[assignment]
    diagnosis: Tensor
    falls: Tensor
    climbs: Tensor
    error: Tensor
    terms: Tensor
    scale: Tensor
    energy: Tensor
    shift: Tensor
    varying: Tensor
    ray: Tensor


def solve(plan: Plan, batch: Batch, v0: Tensor, w0: Tensor) -> tuple[Outcome, list[Outcome]]:
    options, structure = plan.options, batch.structure
    early_exit, n, tol = options.early_exit, structure.n, options.tolerance(structure.dtype)
    v0, w0 = clear_of_poles(batch, v0, w0, early_exit)
    start = starting_point(batch, v0, w0, early_exit)
    status, s = status_at_start(batch, start), Samples(batch, options)
    begin(s, torch.cat([start.v, start.w], -1).unsqueeze(1))
    status = status.masked_fill(but(s.done[:, 0], has_failed(status)), Status.NON_FINITE)
    s.done, records = has_failed(status).unsqueeze(1), list[Outcome]()
    loop = _in_rounds if s.in_rounds else _until_done
    result = loop(s, records if plan.history else None, plan.findings.progress)
    result = _Result(*(x.squeeze(1) for x in result))

    status = status.masked_fill(result.residual <= tol, Status.CONVERGED)
    status = status.masked_fill(result.falls | result.climbs, Status.DIVERGING)
    count = result.count.long()
    count = count if options.tol != 0 else count.where(has_failed(status), options.iterations)
    outcome = Outcome(result.answer[:, :n], result.answer[:, n:], status, result.residual, count)
    outcome = _diagnosed(plan, batch, outcome, result.diagnosis)
    if s.reconciles and not finished(result.shift == 0, early_exit):
        rows = result.shift[:, n:], result.terms[:, n:], result.varying
        outcome = unless_rounded(batch, outcome, *rows, tol)
    if early_exit:
        outcome = with_infeasible(plan, batch, outcome, v0)
    if not structure.form.is_as_written:
        terms = result.terms[:, :n], result.terms[:, n:]
        scales = Scales(result.error, *terms, result.scale[:, :n], result.energy)
        outcome = judged(plan, batch, outcome, scales, result.falls)
    if not finished(~has_failed(outcome.status), early_exit):
        note_causes(plan, batch, outcome, v0, result.falls, result.ray[:, :n])
        outcome = with_placeholders(batch, outcome)
    if records:
        records[-1] = outcome
    return outcome, records


@torch.no_grad()
def zero_of(batch: Batch, options: Options, u: Tensor) -> Tensor:
    """A size of v that counts as none, as a column."""
    s = Samples(batch, options)
    s.clear()
    s.u = u.unsqueeze(1)
    s.at_u = evaluate(s, s.u)
    set_first_scales(s)
    return s.zero[:, 0]


def _until_done(s: Samples, records: list[Outcome] | None, progress: Progress | None) -> _Result:
    """Steps are counted as the compiled engine counts them. Finished samples are dropped."""
    index, results, moments = torch.arange(len(s.u), device=s.u.device), [], []
    while True:
        review(s)
        _lower_floating(s)
        check_rays(s)
        s.done, s.count = s.done | (s.steps >= s.options.iterations), s.steps
        change_phases(s)
        moments += [] if records is None else [(s.answer, s.residual, s.steps)]
        if progress is not None:  # A step has ended once every sample that is left has taken it.
            reached = s.steps.max() if s.done.all() else s.steps[~s.done].min()
            progress.row(int(reached), s.done, s.residual)
        if not (live := len(index) - int(s.done.sum())):
            break
        if records is None and not progress and is_worth_dropping(len(index), live, s.entries):
            going, ended = s.done.flatten().argsort(stable=True).split([live, len(index) - live])
            results.append((index[ended], _result(s.select(ended))))
            s, index = s.select(going), index[going]
        step(s, True, True)
    if records is not None:
        answers, residuals, steps = (torch.cat(x, 1) for x in zip(*moments))
        for k in range(1, 1 + (int(steps.max()) if s.options.tol != 0 else s.options.iterations)):
            last = (steps <= k).sum(1, True) - 1
            found = (x.take_along_dim(last, 1) for x in (answers, residuals))
            records.append(_record(s, *found))
    if not results:
        return _result(s)
    indices, parts = zip(*results, (index, _result(s)))
    order = torch.cat(indices).argsort()
    return _Result(*(torch.cat(column)[order] for column in zip(*parts)))


def _in_rounds(s: Samples, records: list[Outcome] | None, progress: Progress | None) -> _Result:
    """Each step is one factorisation. The first is a round by itself, which may start a path."""

    def one_round(s: Samples, length: int) -> Samples:
        s.count = s.count.add(~s.done, alpha=length)
        for k in range(length):
            step(s, k == 0, k == length - 1)
            if k == length - 1:
                review(s)
                watch_growth(s)
                change_phases(s)
            if records is not None:
                records.append(_record(s, s.answer.where(s.done, s.u), s.residual))
            if progress is not None:
                progress.row(next(numbers), s.done, s.residual)
        return s

    numbers = itertools.count(1)
    change_phases(s)
    one_round(s, 1)
    rounds, rest = divmod(s.options.iterations - 1, ROUND)
    if is_exporting() and records is None and rounds:
        s = s.having(
            repeat_in_graph(lambda x: one_round(s.anew(x), ROUND).state, s.state, rounds, s.done)
        )
    else:
        for _ in range(rounds):
            if not finished(s.done, s.early_exit) or (records is not None and s.options.tol == 0):
                one_round(s, ROUND)
    if not finished(s.done, s.early_exit):
        one_round(s, rest)
    check_rays(s, last=True)
    result = _result(s)
    if s.batch.structure.form.extension.added:
        floats = _floating(s)[0]
        result = result._replace(residual=result.residual.masked_fill(floats, 1))
    return result


def _record(s: Samples, u: Tensor, residual: Tensor) -> Outcome:
    """A history reads neither the status nor the count."""
    return Outcome(*s.apart(u[:, 0]), residual[:, 0], residual[:, 0], residual[:, 0])


@torch.no_grad()
def _floating(s: Samples) -> tuple[Tensor, Tensor]:
    """The answers whose added variables have floated far above their kinks, and those put back.

    A path pushes up a variable that nothing presses down, and terms of that size excuse any error.
    """
    (v, w), count = s.apart(s.answer), s.batch.structure.form.extension.n
    own, added = map(largest, v.abs().split([count, s.n - count], -1))
    if not s.any(floats := (s.residual <= s.tol) & (added > FLOATING * own)):
        return floats, s.answer
    tight = s.batch.tightened(v[:, 0]).unsqueeze(1)
    floats = floats & (added > FLOATING * largest(tight.abs()).clamp(min=1))
    return floats, torch.cat([tight, w], -1)


def _lower_floating(s: Samples) -> None:
    """Judge those again from their kinks."""
    if s.batch.structure.form.extension.added:
        floats, u = _floating(s)
        if floats.any():
            begin(fresh := Samples(s.batch, s.options), u)
            fresh.steps = s.steps
            vars(s).update(vars(s.having(choose(floats, fresh.state, s.state))))


def _result(s: Samples) -> _Result:
    """The answer is measured, and under a promise of convexity tested for a saddle."""
    with torch.no_grad():
        if s.any(s.answer != s.u):
            s.u = s.answer.detach()
            s.at_u = evaluate(s, s.u)
            s.scales = measure(s, s.steps)
        if s.convex:
            is_stationary = (s.residual <= s.tol) | ((s.answer_error <= s.tol) & (s.steps > 0))
            s.set(is_stationary & curves_down(s), residual=1, diagnosis=float(Diagnosis.SADDLE))
        share = varying(s) if s.reconciles else s.residual
    s.set(s.scales.error < math.inf, residual=s.residual.clamp(max=1))
    scales = s.answer_error, s.scales.terms, s.scales.scale, s.scales.energy
    verdict = s.answer, s.residual, s.count, s.diagnosis, s.falls, s.climbs
    return _Result(*verdict, *scales, s.shift, share, s.ray)


def _diagnosed(plan: Plan, batch: Batch, outcome: Outcome, diagnosis: Tensor) -> Outcome:
    """At a point of least violation, the penalty's multipliers name the conflict, and then go."""
    stuck = diagnosis == Diagnosis.LEAST_VIOLATION
    if plan.is_heard:
        plan.findings.diagnoses += diagnosis[:, 0].long().tolist()
    if batch.structure.convex:
        return outcome
    if plan.is_heard and len(index := stuck.nonzero()[:, 0]):
        plan.findings.names[Diagnosis.LEAST_VIOLATION] += conflicting(
            batch.select(index), *(x[index] for x in outcome[:2])
        )
    return outcome._replace(w=batch.dual.project(0 * outcome.w).where(stuck, outcome.w))
