"""The metrics of one Newton step: the damping, times the scales of the problem."""

from torch import Tensor

from ...._batch._batch import Batch
from ...._batch._term import Term
from ...._certificate._equilibration import reach
from ...._certificate._residual import Survey
from ...._linalg._loop import choose
from ...._linalg._ops import snap
from .._scaling import Scales, balance
from ._damping import Damping, coarse_delta, next_damping
from ._newton import Weights
from ._state import State, is_curved, is_exact

#: The size of v, as the scales see it, changes in one step by no more than these factors. It must
#: not collapse as v passes zero, and to follow an overshoot at once would feed it.
SHRINK, _GROW = 0.25, 8
#: A curved model is solved to a mismatch of this multiple of `delta`, within the range.
_MISMATCH_PER_DELTA, _MISMATCH = 100, (1e-6, 0.04)


def weigh(
    batch: Batch,
    state: State,
    survey: Survey,
    mu: float,
    on_grid: bool,
    fresh: bool | None,
    late: Tensor | bool,
) -> tuple[Tensor, Damping, Weights]:
    """The size of v, the damping and the weights for the next step.

    `fresh` says whether no step has been taken, if that is the same for all samples.
    """
    size, damping = state.size, state.damping
    if not fresh:
        adapted = _adapted(batch, state, survey, late)
        size, damping = (
            adapted if fresh is False else choose(state.taken == 0, (size, damping), adapted)
        )
    scale, sizes = scales_at(state, survey, size), survey.magnitudes

    def delta_for(term: Term) -> Tensor:
        exact = is_exact(term) if term is batch.primal else term.exact
        return damping.delta if exact else coarse_delta(damping, survey.error)

    rho = damping.rho * scale.v
    eta = (
        rho if batch.primal.free else delta_for(batch.primal) / batch.primal.pool(scale.v + sizes.H)
    )
    penalty = batch.dual.pool(scale.w + sizes.G if batch.structure.has_g else scale.w).reciprocal()
    gamma = penalty / delta_for(batch.dual)
    if on_grid:
        rho, eta, gamma = snap(rho), snap(eta), snap(gamma)
    mismatch: Tensor | float = _MISMATCH[0]
    if (curved := is_curved(batch, survey)) is not None:  # A step that is damped need not be exact.
        curved = curved & ~damping.wary
        mismatch = (_MISMATCH_PER_DELTA * damping.delta * curved).clamp(*_MISMATCH)
    swapped = None
    if batch.structure.declared.is_game:
        hold = damping.rho.maximum(delta_for(batch.primal)) * batch.primal.pool(scale.v)
        swapped = hold.reciprocal(), delta_for(batch.dual) * penalty
        swapped = (snap(swapped[0]), snap(swapped[1])) if on_grid else swapped
    rho = rho if mu == 1 else rho / mu
    return size, damping, Weights(rho, eta, gamma, penalty, curved, mismatch, swapped)


def scales_at(state: State, survey: Survey, size: Tensor) -> Scales:
    assert survey.matrices is not None
    spans = (
        size.expand_as(state.z)
        if survey.equilibration.units is None
        else size * survey.equilibration.units
    )
    rows = survey.matrices.J.squared.forward(spans.square()).sqrt()
    return balance(state.point, survey, spans, rows, state.z)


def _adapted(
    batch: Batch, state: State, survey: Survey, late: Tensor | bool
) -> tuple[Tensor, Damping]:
    change = (reach(survey.equilibration, survey.magnitudes.v) / state.size).clamp(SHRINK, _GROW)
    damping = next_damping(state.damping, state.report, survey.error, batch.eps, late)
    # As v grows, so does the scale of w; the hold on w must not loosen with it.
    return state.size * change, damping._replace(delta=damping.delta / change.clamp(min=1))
