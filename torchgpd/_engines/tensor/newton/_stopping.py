"""When the Newton method has an answer.

Its steps make digits cheap, and ill-conditioning eats them, so more are asked for than `tol` says.
That demand ends when the error stalls for a reason that smaller weights cannot remove.
"""

import torch
from torch import Tensor

from ...._batch._batch import Batch, Point
from ...._certificate._equilibration import reach
from ...._certificate._residual import Survey, drift, of_varying, unbalanced
from ...._certificate._rounding import excused
from ...._linalg._ops import TINY, dot, largest
from ..._base import ACCURACY
from ._damping import STALLED, has_tried_coarser, is_starved
from ._state import State

#: An error within this many rounding errors need not be that share of the tolerance.
_NOISE = 1e3
#: After a step that has stalled, v may be creeping, with this many such moves still to go. If no
#: weight is to blame, the second number undoes most of `ACCURACY`.
_CREEP, _RELAXED = 30, 1e-3
#: An error counts this many times while `delta` is to blame, if it falls or v has curvature.
_CHEAP = 100
#: A hold of this many times the error is a map's noise, and not what the error is made of.
_NOISY = 100
#: A cause of this share of the error is to blame for it.
_BLAME = 0.1
#: Under the first `rho`, a move is the distance to the answer. Over the second, it tells nothing.
_UNHELD, _HELD = 1e-5, 2e-3
#: Rows may disagree by rounding, so long as no single one is off by more than this share.
_WORST_ROW = 1e-3
#: They are taken to disagree once `delta` is under the first number and the drift under the second.
_FINE, _STILL = 2e-9, 5e-12
#: No point is an answer whose cost is in doubt by this multiple of the tolerance.
_VAGUE = 1e3
#: After a step from under this error that makes v this much larger, the error must fall to the
#: third share.
_FAINT, _OUTWARDS, _SETTLED = 1e-8, 1.1, 1e-2
#: The climb of the multipliers is followed for this many steps.
_FOR_EVER = 1e20


def residual(
    batch: Batch,
    state: State,
    before: Point,
    survey: Survey,
    mu: float,
    late: Tensor | bool,
) -> Tensor:
    report, error, delta = state.report, survey.error, state.damping.delta
    starved, stalled = is_starved(report, error), error > STALLED * report.error
    lag = _lag(state, mu)
    moving = drift(batch, before, state.point, survey, torch.where(stalled, _CREEP * lag, lag))

    measured, error = error, of_varying(batch, state.point, survey)
    excess = (error - _NOISE * batch.eps).relu() / ACCURACY[batch.structure.dtype]
    cheap = (
        starved & (survey.magnitudes.is_curved | ~stalled) & (report.leftover < _NOISY * measured)
    )
    strict = error + torch.where(cheap, _CHEAP * excess, excess)
    helpless = stalled & ~starved & (state.drag <= _BLAME * measured)
    helpless = helpless & has_tried_coarser(state.damping, measured)
    error = torch.where(helpless, error.maximum(_RELAXED * (error + excess)), strict)
    if late is not False:
        still = late & stalled & starved & (delta < _FINE) & (moving < _STILL)
        error = torch.where(
            still & _disagree_by_rounding(batch, state, before, survey), survey.primal_error, error
        )
    return error.maximum(moving).maximum(_doubt(batch, state, survey))


def outwards(batch: Batch, state: State, survey: Survey, new: Point) -> Tensor:
    """`State.outwards` after a step to `new`."""
    if batch.is_quadratic:
        return state.outwards
    before, after = (reach(survey.equilibration, x.v.abs()) for x in (state.point, new))
    return torch.where(after > _OUTWARDS * before, survey.error, state.outwards)


def _doubt(batch: Batch, state: State, survey: Survey) -> Tensor:
    """Far enough out, any point has a small backward error, though the cost may still fall.

    Along a valley with no end, v grows until rounding hides the slope, and nothing settles.
    """
    first, sizes, known = state.point.first, survey.magnitudes, survey.equilibration
    terms = first.grad_f.abs() + (sizes.H * sizes.v).minimum(known.ceiling)
    # Multipliers of constraints may be huge and cancel. Any others are part of the cost.
    is_cost = not batch.dual.is_cone or batch.structure.has_g
    terms = terms + sizes.columns * ((largest(terms) == 0) | is_cost)
    forces = unbalanced(batch.primal, state.point, sizes.lengths, terms + known.force)
    doubt = dot(forces, sizes.v) / (_VAGUE * (dot(terms, sizes.v) + known.energy))
    faint = (state.outwards > 0) & (state.outwards < _FAINT)
    return doubt.masked_fill(faint & (survey.error > _SETTLED * state.outwards), 1.0)


def _lag(state: State, mu: float) -> Tensor:
    """A short step says little about the distance left if damping is what kept it short."""
    held = state.damping.rho / min(mu, 1)
    telling = state.report.solved & (held <= _HELD)
    if state.unfinished is not None:
        telling = telling & (state.unfinished.progress.steps == 0)
    return torch.where(telling, (held / _UNHELD).clamp(min=1) / state.report.length, torch.inf)


def _disagree_by_rounding(batch: Batch, state: State, before: Point, survey: Survey) -> Tensor:
    """Whether only a change of the rows by their rounding error would stop the multipliers' climb.

    It also stops by itself if it meets a bound, or lifts a variable off one. That is waited for
    only with curvature in every variable. On a degenerate, flat problem it takes hundreds of steps.
    """
    assert survey.matrices is not None
    (v, w, _), J = state.point, survey.matrices.J
    climb = w - before.w
    turned = batch.dual.project(w + _FOR_EVER * climb).sub(w).div(_FOR_EVER) - climb
    pull = J.backward(climb)
    step = survey.magnitudes.lengths * pull / (J.absolute.backward(climb.abs()) + TINY)
    relief = dot(pull, v - batch.primal.project(v - step)) + dot(turned.abs(), survey.row_terms)
    relief = relief * survey.magnitudes.is_curved
    allowed = excused(batch, v, climb, survey.row_terms)
    return (dot(climb, state.hold) + relief.relu() < allowed) & (survey.error < _WORST_ROW)
