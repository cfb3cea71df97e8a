"""Hand a sample to the interior steps, and cross over from their end to Newton steps."""

import torch
from torch import Tensor

from ...._batch._batch import Batch, Point
from ...._certificate._equilibration import reach
from ...._certificate._residual import Survey
from ...._linalg._loop import choose, finished
from .._method import Method
from ..interior._barrier import has_barrier
from ..interior._path import through_interior
from ._state import BALANCED, State, damping_for, first_state, is_curved
from ._stopping import outwards
from ._weights import SHRINK, scales_at

#: The steps after which a problem may start anew from an interior path. At the first it
#: must lack curvature and have this many variables and rows; at the other, have this much error.
PATH_AT, _MANY_KINKS, _FOUND = (0, 10), 100, 1e-9
#: After either path, the weights are those for the first error. Under the second, it is near.
_AFTER, _NEAR = 1e-5, 1e-3
#: After this step, a quadratic problem that lingers under this error starts its multipliers anew.
RESET_AT, _LINGERING = 50, 1e-4


def with_multipliers_reset(
    method: Method, batch: Batch, state: State, survey: Survey, done: Tensor
) -> tuple[State, Survey]:
    """Keep v, and find w again from zero.

    Where the multipliers are not unique, an interior path ends at huge ones that cancel. They
    inflate every scale, while Newton steps from zero find small ones.
    """
    done = done | (survey.error < _FOUND) | (survey.error > _LINGERING)
    if not batch.is_quadratic or finished(done, True):
        return state, survey
    point = Point.at(batch, state.point.v, batch.dual.project(torch.zeros_like(state.point.w)))
    point = choose(done, state.point, point)
    found = method.survey(batch, point, survey.equilibration)
    fresh = first_state(batch, point, found, False, False)._replace(size=state.size)
    return choose(done, state, fresh), found


def from_interior_path(
    method: Method, batch: Batch, state: State, survey: Survey, done: Tensor, k: int
) -> tuple[State, Survey]:
    """Start anew from a path's end, where Newton steps would have many kinks to cross."""
    if (k == 0 and batch.structure.n + batch.structure.m < _MANY_KINKS) or not has_barrier(batch):
        return state, survey
    done = done | (survey.error < (_FOUND if k else BALANCED))
    if k == 0 and (curved := is_curved(batch, survey)) is not None:
        done = done | curved
    if finished(done, True):
        return state, survey
    assert survey.matrices is not None
    scales = scales_at(state, survey, state.size)
    v, w, xi, usable = through_interior(batch, state.point, survey.matrices, scales, done)
    point = Point.at(batch, v, w)
    usable = usable & point.first.finite
    point = choose(usable, point, state.point)
    found = method.survey(batch, point, survey.equilibration)

    size = reach(found.equilibration, found.magnitudes.v).maximum(SHRINK**2 * state.size)
    damping = damping_for(batch, torch.full_like(size, _AFTER), None)
    z = state.z if batch.primal.free else -point.first.grad_v
    fresh = first_state(batch, point, found, False, False)._replace(
        z=z, xi=xi, size=size, damping=damping
    )
    if k:  # Newton steps have not found v's size, so the path may have run off.
        fresh = fresh._replace(outwards=outwards(batch, state, found, point))
        # Near an answer, a firmer hold than theirs would hide a move along faint curvature.
        rho = torch.where(found.error < _NEAR, damping.rho.minimum(state.damping.rho), damping.rho)
        fresh = fresh._replace(damping=damping._replace(rho=rho))
    return choose(usable, fresh, state), found
