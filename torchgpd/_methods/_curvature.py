"""GPD-CM in the metric of the Hessian: damped Newton steps with a line search.

A step weighs its model, solves it, and searches along the answer. Under `inner_iterations` the
solve or the search may be cut off. The point and the weights then stay, and the next step goes on
from there, so the points visited are the same.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch, Point
from .._batch._term import Term
from .._certificate._gauge import SHARE, is_lopsided, reach, variable_units
from .._certificate._residual import Survey, drift
from .._linalg._dense import Dense
from .._linalg._ops import TINY, dot, largest, snap
from .._loop import choose
from .._options import Options
from ._base import Method
from ._damping import WHOLE, Damping, Report, coarse_delta, first_damping, is_starved, next_damping
from ._model import Answer, Progress, is_over, solve_model
from ._newton import LENGTHS, Weights, linearize, search
from ._scaling import balance

_NEWTON_STEPS = 16
#: The steps after which the variables' units are measured again.
RESCALE_AT = (6, 12, 24, 48)
#: The size of v, as the scales see it, changes in one step by no more than these factors. It must
#: not collapse as v passes zero, and to follow an overshoot at once would feed it.
_SHRINK, _GROW = 0.25, 8
#: From this many variables on, the time goes into factorisations.
_LARGE = 50
#: At a start with less error than this, the primal term balances the other forces.
_BALANCED = 1e-2
#: A curved model is solved to a mismatch of this multiple of `delta`, within the range.
_MISMATCH_PER_DELTA, _MISMATCH = 100, (1e-6, 0.04)
#: Under the first `rho`, a move is the distance to the answer. Over the second, it tells nothing.
_UNHELD, _HELD = 1e-5, 2e-3
#: v is running off once, at this multiple of the problem's length and under this `rho`, it has
#: grown for this many steps in a row, each time by more than a slide at a fixed pace would slow to.
_HUGE, _LOOSE, _RUN, _PACE = 1e4, 2e-6, 12, 0.5
#: A step that leaves this share of the error has stalled.
_STALLED = 0.5
#: v may then be creeping, with many such moves still to go.
_CREEP = 30
#: A cause of this share of the error is to blame for it.
_BLAME = 0.1
#: Until then, the error must be this share of the tolerance, or else within the next number's
#: rounding errors. The arithmetic is the same for both dtypes, so they end up close.
_ACCURACY, _NOISE = {torch.float64: 1e-3, torch.float32: 1e-6}, 1e3
#: Once it has stalled, that share is larger by the inverse of this.
_RELAXED = 1e-3
#: Rows may disagree by this share of their terms, which is the rounding error of float32, so long
#: as no single row is off by more than the second.
_DISAGREEMENT, _WORST_ROW = 2.5e-7, 1e-3
#: They are taken to disagree once `delta` is under the first number and the drift under the second.
_FINE, _STILL = 2e-9, 5e-12
#: A `delta` under this can do no more for the error.
_FINEST = 1e-13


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
    unfinished: Unfinished | None


class Curvature(Method):
    name = "curvature"

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._snap: Callable[[Tensor], Tensor] = snap if options.backward == "unroll" else _same

    def start(self, batch: Batch, point: Point, survey: Survey) -> State:
        assert survey.matrices is not None
        error, zero, structure = survey.error, batch.data.like, batch.structure
        # With curvature, and no more rows than variables, any guess of the active rows is harmless.
        few_rows = structure.n >= max(structure.m, _LARGE) and not structure.has_g
        noise = None if batch.primal.exact and batch.dual.exact else batch.eps
        damping = first_damping(error, _is_curved(batch, survey) if few_rows else None, noise)
        z = _first_subgradient(batch, point, survey)
        report, unfinished = Report(zero, zero > 0, zero, error, zero), None
        if self.limit is not None:
            x = zero.expand(-1, structure.n + structure.m * isinstance(survey.matrices.G, Dense))
            unfinished = Unfinished(Progress(x, zero, report.solved), zero)
        xi, size = point.first.grad_w, survey.gauge.length
        return State(
            point, z, xi, size, damping, report, torch.zeros_like(xi), zero, zero, zero, unfinished
        )

    def review(self, batch: Batch, state: State, survey: Survey, k: int) -> tuple[State, Survey]:
        if k not in RESCALE_AT or survey.matrices is None:
            return state, survey
        old, sizes = survey.gauge, survey.magnitudes
        units = old.units if batch.is_quadratic else variable_units(survey.matrices, self.skip)
        force, stored = state.point.first.grad_f.abs(), sizes.H * largest(sizes.v)
        if (lopsided := is_lopsided(force, stored, self.skip)) is None or old.lopsided is None:
            lopsided = old.lopsided if lopsided is None else lopsided
        else:
            lopsided = lopsided | old.lopsided
        gauge = old._replace(units=units, lopsided=lopsided)
        size = state.size * reach(gauge, sizes.v) / reach(old, sizes.v)
        return state._replace(size=size), survey._replace(gauge=gauge)

    def step(self, batch: Batch, state: State, survey: Survey, done: Tensor, k: int) -> State:
        point, matrices, left = state.point, survey.matrices, state.unfinished
        assert matrices is not None
        with torch.no_grad():
            size, damping = self._adapt(batch, state, survey, k)
            weights = self._weights(batch, state, survey, size, damping)

        model = linearize(batch, point, matrices, weights, state.z, state.xi)
        steps, resume = min(self.limit or _NEWTON_STEPS, _NEWTON_STEPS), left and left.progress
        answer = solve_model(model, done, _NEWTON_STEPS, steps, self.skip, resume)
        failed = answer.progress.steps == torch.inf
        waiting = failed if left is None else failed | ~is_over(answer.progress, _NEWTON_STEPS)
        lengths = self._lengths(left)
        new, t = search(batch, point, matrices, weights, answer, done | waiting, lengths, self.skip)

        with torch.no_grad():
            t = t.masked_fill(waiting, 0)
            hold = (answer.w - point.w) / weights.gamma
            leftover = _leftover(batch, state, survey, weights, answer, hold)
            solved, count = answer.progress.exact, answer.progress.steps
            report = Report(t, solved, count, survey.error, leftover * (solved & (t >= WHOLE)))
            drag = largest(weights.rho * (new.v - point.v).abs() / survey.column_terms)
            growth = _growth(state, survey, new, damping)
        z = state.z if batch.primal.free else torch.lerp(state.z, answer.z, t)
        after = State(
            new, z, answer.xi, size, damping, report, hold, drag, state.taken + 1, growth, left
        )
        if left is None:
            return after
        tried = left.tried + len(lengths) * ~waiting
        over = failed | (t > 0) | (tried >= len(LENGTHS))
        fresh = Unfinished(Progress(*map(torch.zeros_like, answer.progress)), batch.data.like)
        busy = state._replace(unfinished=Unfinished(answer.progress, tried))
        return choose(over, after._replace(unfinished=fresh), busy)

    def accuracy(self, batch: Batch) -> float:
        return _ACCURACY[batch.structure.dtype]

    def is_plausible(self, survey: Survey, tol: float) -> Tensor:
        return survey.primal_error <= tol

    def residual(
        self,
        batch: Batch,
        state: State,
        before: Point,
        earlier: Survey,
        survey: Survey,
        k: int,
        since: int,
    ) -> Tensor:
        """Newton steps make digits cheap, and ill-conditioning eats them, so more are asked for.

        That demand ends when the error stalls for a reason that smaller weights cannot remove.
        """
        report, error, delta = state.report, survey.error, state.damping.delta
        starved, stalled = is_starved(report, error), error > _STALLED * report.error
        lag = self._lag(state, survey)
        lag = torch.where(stalled, _CREEP * lag, lag)
        moving = drift(batch, before, earlier, state.point, survey, lag)
        strict = error + (error - _NOISE * batch.eps).relu() / self.accuracy(batch)
        still = starved & (delta < _FINE) & (moving < _STILL)
        disagree = stalled & still & _within_rounding(state, before, survey)
        helpless = (~starved | (delta < _FINEST)) & (state.drag < _BLAME * error + TINY)
        error = torch.where(stalled & helpless, error.maximum(_RELAXED * strict), strict)
        error = torch.where(disagree, survey.primal_error, error)
        return error.maximum(moving)

    def is_running_off(self, state: State) -> Tensor:
        return state.growth >= _RUN

    def _adapt(self, batch: Batch, state: State, survey: Survey, k: int) -> tuple[Tensor, Damping]:
        """The size of v and the weights for this step."""
        if k == 0:
            return state.size, state.damping
        size = reach(survey.gauge, survey.magnitudes.v).clamp(
            _SHRINK * state.size, _GROW * state.size
        )
        damping = next_damping(state.damping, state.report, survey.error, batch.eps)
        # As v grows, so does the scale of w; the hold on w must not loosen with it.
        damping = damping._replace(delta=damping.delta * (state.size / size).clamp(max=1))
        if state.unfinished is None:
            return size, damping
        return choose(state.taken == 0, (state.size, state.damping), (size, damping))

    def _weights(
        self, batch: Batch, state: State, survey: Survey, size: Tensor, damping: Damping
    ) -> Weights:
        assert survey.matrices is not None
        (rho, delta, wary, _), units, sizes = damping, survey.gauge.units, survey.magnitudes
        spans = size.expand_as(state.z) if units is None else size * units
        rows = survey.matrices.J.squared.forward(spans.square()).sqrt()
        scale = balance(state.point, survey, spans, rows, state.z)

        def enough(term: Term) -> Tensor:
            return delta if term.exact else coarse_delta(damping, survey.error)

        eta = scale.v
        if not batch.primal.free:
            eta = self._snap(enough(batch.primal) / batch.primal.pool(scale.v + sizes.H))
        penalty = batch.dual.pool(
            scale.w + sizes.G if batch.structure.has_g else scale.w
        ).reciprocal()
        curved = _is_curved(batch, survey)
        mismatch: Tensor | float = _MISMATCH[0]
        if curved is not None:  # A step that is damped need not be exact.
            curved = curved & ~wary
            mismatch = (_MISMATCH_PER_DELTA * delta * curved).clamp(*_MISMATCH)
        rho, gamma = self._snap(rho * scale.v), self._snap(penalty / enough(batch.dual))
        return Weights(
            rho if self.mu == 1 else rho / self.mu, eta, gamma, penalty, curved, mismatch
        )

    def _lengths(self, left: Unfinished | None) -> list[float] | list[Tensor]:
        if left is None or self.limit is None:
            return list(LENGTHS)
        lengths = []
        for ahead in range(min(self.limit, len(LENGTHS))):
            length = torch.full_like(left.tried, LENGTHS[-1])
            for i in range(ahead, len(LENGTHS) - 1):
                length = length.masked_fill(left.tried == i - ahead, LENGTHS[i])
            lengths.append(length)
        return lengths

    def _lag(self, state: State, survey: Survey) -> Tensor:
        """A short step says little about the distance left if damping is what kept it short."""
        outgrown = (reach(survey.gauge, survey.magnitudes.v) / state.size).square().clamp(min=1)
        held = state.damping.rho * outgrown / min(self.mu, 1)
        lag = (held / _UNHELD).clamp(min=1) / state.report.length
        telling = state.report.solved & (held <= _HELD)
        if state.unfinished is not None:
            telling = telling & (state.unfinished.progress.steps == 0)
        return torch.where(telling, lag, torch.inf)


class SparseCurvature(Curvature):
    """The same steps. The form of the problem has the sparse matrices."""

    name = "sparse"


def _same(x: Tensor) -> Tensor:
    return x


def _first_subgradient(batch: Batch, point: Point, survey: Survey) -> Tensor:
    """A guess of the force that the primal term holds. A mask's must not push through its bound."""
    force, gauge = -point.first.grad_v, survey.gauge
    if batch.primal.free:
        return torch.zeros_like(force)
    held: Tensor | float = 0.0
    if gauge.lopsided is not None:
        step = snap(
            SHARE * gauge.length / batch.primal.pool(force.abs() + gauge.energy / gauge.length)
        )
        argument = torch.addcmul(point.v, step, force)
        held = (argument - batch.primal.prox(argument, step)) / step * gauge.lopsided
    return torch.where(survey.error < _BALANCED, force, held)


def _is_curved(batch: Batch, survey: Survey) -> Tensor | None:
    if not (batch.primal.free and batch.dual.exact):
        return None
    return (survey.magnitudes.H > 0).all(-1, True)


def _leftover(
    batch: Batch, state: State, survey: Survey, weights: Weights, answer: Answer, hold: Tensor
) -> Tensor:
    leftover = largest(hold.abs() / survey.row_terms)
    if batch.primal.free:
        return leftover
    gap = (answer.z - state.z).abs() * weights.eta
    return leftover.maximum(largest(gap / survey.magnitudes.lengths))


def _growth(state: State, survey: Survey, new: Point, damping: Damping) -> Tensor:
    before, after = reach(survey.gauge, survey.magnitudes.v), reach(survey.gauge, new.v.abs())
    least = (before * (1 + _PACE / (state.taken + 1))).maximum(_HUGE * survey.gauge.length)
    return (state.growth + 1) * ((after > least) & (damping.rho < _LOOSE))


def _within_rounding(state: State, before: Point, survey: Survey) -> Tensor:
    """Whether a change of the rows by their rounding error would stop the multipliers' climb."""
    climb = state.point.w - before.w
    explained = dot(climb, state.hold) < _DISAGREEMENT * dot(climb.abs(), survey.row_terms)
    return explained & (survey.error < _WORST_ROW)
