"""GPD-CM in the metric of the Hessian: damped Newton steps with a line search.

A step weighs its model, solves it, and searches along the answer. Under `inner_iterations` the
solve or the search may be cut off. The point and the weights then stay, and the next step goes on
from there.
"""

import torch
from torch import Tensor

from ...._batch._batch import Batch, Point
from ...._certificate._equilibration import reach
from ...._certificate._residual import Survey
from ...._linalg._loop import choose
from ...._linalg._ops import largest
from ..._base import ACCURACY
from .._method import LATE, Method
from . import _stopping
from ._crossover import PATH_AT, RESET_AT, from_interior_path, with_multipliers_reset
from ._damping import WHOLE, Damping, Report
from ._model import Answer, Model, Progress, is_over, solve_model
from ._newton import LENGTHS, Weights, search, solve_linearized
from ._rescaling import RESCALE_AT, rescaled
from ._state import State, Unfinished, first_state
from ._weights import weigh

#: The most factorisations of one model.
_NEWTON_STEPS = 16
#: v is running off once, at this multiple of the problem's length and under this `rho`, it has
#: grown for this many steps in a row, each time by more than a slide at a fixed pace would slow to.
_HUGE, _LOOSE, _RUN, _PACE = 1e4, 2e-6, 12, 0.5
#: The steps taken. In a loop that a graph holds, they are a tensor of shape (1, 1).
Count = int | Tensor


class Curvature(Method):
    def start(self, batch: Batch, point: Point, survey: Survey) -> State:
        # Without damping `mu` would have nothing to divide, and unrolling would lose digits.
        bold = self.mu == 1 and self.options.backward == "implicit"
        return first_state(batch, point, survey, self.limit is not None, bold)

    def step(self, batch: Batch, state: State, survey: Survey, done: Tensor, k: Count) -> State:
        point, matrices, left = state.point, survey.matrices, state.unfinished
        assert matrices is not None
        fresh = None
        if isinstance(k, int):
            fresh = True if k == 0 else None if left or k in (*PATH_AT, RESET_AT) else False
        with torch.no_grad():
            on_grid, late = self.options.backward == "unroll", k + 1 >= LATE
            size, damping, weights = weigh(batch, state, survey, self.mu, on_grid, fresh, late)

        steps, resume = min(self.limit or _NEWTON_STEPS, _NEWTON_STEPS), left and left.progress

        def solve(model: Model) -> Answer:
            return solve_model(model, done, _NEWTON_STEPS, steps, self.skip, resume)

        answer = solve_linearized(batch, point, matrices, weights, (state.z, state.xi), solve)
        failed = answer.progress.steps == torch.inf
        waiting = failed if left is None else failed | ~is_over(answer.progress, _NEWTON_STEPS)
        lengths = LENGTHS if left is None else _next_lengths(left.tried, steps)
        new, t = search(batch, point, matrices, weights, answer, done | waiting, lengths, self.skip)

        with torch.no_grad():
            t = t.masked_fill(waiting, 0)
            report, hold, drag = _report(batch, state, survey, weights, answer, new, t)
            growth = state.growth
            if isinstance(k, Tensor) or k >= LATE:
                growth = _growth(state, survey, new, damping) * (k >= LATE)
            outwards = _stopping.outwards(batch, state, survey, new)
        z = state.z if batch.primal.free else torch.lerp(state.z, answer.z, t)
        after = State(
            point=new,
            z=z,
            xi=answer.xi,
            size=size,
            damping=damping,
            report=report,
            hold=hold,
            drag=drag,
            taken=state.taken + 1,
            growth=growth,
            outwards=outwards,
            unfinished=left,
        )
        if left is None:
            return after
        tried = left.tried + len(lengths) * ~waiting
        nothing = Unfinished(Progress(*map(torch.zeros_like, answer.progress)), batch.data.like)
        busy = state._replace(unfinished=Unfinished(answer.progress, tried))
        return choose(
            failed | (t > 0) | (tried >= len(LENGTHS)), after._replace(unfinished=nothing), busy
        )

    def adapt(
        self, batch: Batch, state: State, survey: Survey, done: Tensor, k: Count
    ) -> tuple[State, Survey]:
        if isinstance(k, Tensor):
            due = torch.stack([k == step for step in RESCALE_AT]).any(0)
            return choose(due, rescaled(batch, state, survey, False), (state, survey))
        # An interior path has no fixed cost, and no derivative of use.
        may_restart = self.skip and self.limit is None and self.options.backward == "implicit"
        if may_restart and k in PATH_AT:
            return from_interior_path(self, batch, state, survey, done, k)
        if may_restart and k == RESET_AT:
            return with_multipliers_reset(self, batch, state, survey, done)
        if k in RESCALE_AT:
            return rescaled(batch, state, survey, self.skip)
        return state, survey

    def lag(self, k: int, since: int) -> float:
        return 1.0

    def residual(
        self,
        batch: Batch,
        state: State,
        before: Point,
        survey: Survey,
        lag: float,
        late: Tensor | bool,
    ) -> Tensor:
        return _stopping.residual(batch, state, before, survey, self.mu, late)

    def accuracy(self, batch: Batch) -> float:
        return ACCURACY[batch.structure.dtype]

    def is_plausible(self, survey: Survey, tol: float, late: bool) -> Tensor:
        return (survey.primal_error if late else survey.error) <= tol

    def is_running_off(self, state: State) -> Tensor:
        return state.growth >= _RUN


def _next_lengths(tried: Tensor, count: int) -> list[Tensor]:
    """Each sample's next lengths. They are built on its device, so that nothing is copied there."""
    table = torch.cat([torch.full_like(tried[:1], length) for length in LENGTHS], -1)[0]
    return [
        table[(tried + i).clamp(max=len(LENGTHS) - 1).long()]
        for i in range(min(count, len(LENGTHS)))
    ]


def _report(
    batch: Batch,
    state: State,
    survey: Survey,
    weights: Weights,
    answer: Answer,
    new: Point,
    t: Tensor,
) -> tuple[Report, Tensor, Tensor]:
    """How a step went, the hold on each row, and the drag on v."""
    (v, w, _), (_, count, solved) = state.point, answer.progress
    hold = (answer.w - w) / weights.gamma
    leftover = largest(hold.abs() / survey.row_terms)
    if not batch.primal.free:
        gap = (answer.z - state.z).abs() * weights.eta
        leftover = leftover.maximum(largest(gap / survey.magnitudes.lengths))
    report = Report(t, solved, count, survey.error, leftover * (solved & (t >= WHOLE)))
    return report, hold, largest(weights.rho * (new.v - v).abs() / survey.column_terms)


def _growth(state: State, survey: Survey, new: Point, damping: Damping) -> Tensor:
    before, after = (
        reach(survey.equilibration, survey.magnitudes.v),
        reach(survey.equilibration, new.v.abs()),
    )
    least = (before * (1 + _PACE / (state.taken + 1))).maximum(_HUGE * survey.equilibration.length)
    return (state.growth + 1) * ((after > least) & (damping.rho < _LOOSE))
