"""Second thoughts of the Newton method: about the scales, and about the start."""

import torch
from torch import Tensor

from ...._batch._batch import Batch, Point
from ...._certificate._gauge import is_lopsided, reach, variable_units
from ...._certificate._residual import Survey
from ...._linalg._loop import choose, finished
from ...._linalg._ops import largest, snap
from .._method import Method
from ..interior._barrier import has_barrier
from ..interior._path import through_interior
from ._state import BALANCED, State, damping_for, first_state, is_curved
from ._weights import SHRINK, scales_at

#: The steps after which the problem is measured again.
RESCALE_AT = (6, 12, 24, 48)
#: One player's unit is at least this share of the other's.
_UNEVEN = 1e-8
#: The steps after which a problem may start anew from an interior path. At the first it
#: must lack curvature and have this many variables and rows; at the other, have this much error.
RESTART_AT, _MANY_KINKS, _FOUND = (0, 10), 100, 1e-9
#: The second path starts this much deeper inside.
_DEEPER = 100
#: After either path, the weights are those for this error. A problem that has curvature and still
#: needed a path has ill-conditioned rows, and gets the next two as `rho` and `delta`.
_AFTER, _CURVED_RHO, _CURVED_DELTA = 1e-5, 1e-8, 1e-13
#: After this step, a quadratic problem that lingers under this error starts its multipliers anew.
FORGET_AT, _LINGERING = 50, 1e-4


def rescaled(batch: Batch, state: State, survey: Survey, skip: bool) -> tuple[State, Survey]:
    assert survey.matrices is not None
    old, sizes = survey.gauge, survey.magnitudes
    is_game, units = batch.structure.declared.is_game, old.units
    if is_game or not batch.is_quadratic:
        units = variable_units(survey.matrices, batch.is_quadratic, skip)
    if is_game:
        units = _by_player(batch, torch.ones_like(sizes.v) if units is None else units, sizes.v)
    lopsided = is_lopsided(state.point.first.grad_f.abs(), sizes.H * largest(sizes.v), skip)
    if old.lopsided is not None:
        lopsided = old.lopsided if lopsided is None else lopsided | old.lopsided
    gauge = old._replace(units=units, lopsided=lopsided)
    size = state.size * reach(gauge, sizes.v) / reach(old, sizes.v)
    return state._replace(size=size), survey._replace(gauge=gauge)


def _by_player(batch: Batch, units: Tensor, size: Tensor) -> Tensor:
    """No row links the players of a game, so only their sizes tell their relative units."""
    size = size / units
    for own in batch.players(size):
        assert own is not None
        share = largest(size * own) / largest(size)
        units = torch.where(own & (share > 0), units * snap(share.clamp(min=_UNEVEN)), units)
    return units


def forgotten(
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
    found = method.survey(batch, point, survey.gauge)
    fresh = first_state(batch, point, found, False, False)._replace(size=state.size)
    return choose(done, state, fresh), found


def restarted(
    method: Method, batch: Batch, state: State, survey: Survey, done: Tensor, k: int
) -> tuple[State, Survey]:
    """Start anew from an interior path, where Newton steps would have many kinks to cross."""
    if (k == 0 and batch.structure.n + batch.structure.m < _MANY_KINKS) or not has_barrier(batch):
        return state, survey
    done = done | (survey.error < (_FOUND if k else BALANCED))
    if k == 0 and (curved := is_curved(batch, survey)) is not None:
        done = done | curved
    if finished(done, True):
        return state, survey
    assert survey.matrices is not None
    scales, depth = scales_at(state, survey, state.size), _DEEPER if k else 1
    v, w, xi, usable = through_interior(batch, state.point, survey.matrices, scales, done, depth)
    point = Point.at(batch, v, w)
    usable = usable & point.first.finite
    point = choose(usable, point, state.point)
    found = method.survey(batch, point, survey.gauge)

    size = reach(found.gauge, found.magnitudes.v).maximum(SHRINK**2 * state.size)
    damping = damping_for(batch, torch.full_like(size, _AFTER), None)
    if k:
        stiff = (found.magnitudes.H > 0).all(-1, True)
        rho = damping.rho.masked_fill(stiff, _CURVED_RHO)
        damping = damping._replace(rho=rho, delta=damping.delta.masked_fill(stiff, _CURVED_DELTA))
    z = -point.first.grad_v
    fresh = first_state(batch, point, found, False, False)._replace(
        z=z, xi=xi, size=size, damping=damping
    )
    return choose(usable, fresh, state), found
