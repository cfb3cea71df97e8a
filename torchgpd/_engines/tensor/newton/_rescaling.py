"""Equilibrate the problem again, once the steps have moved away from the start."""

import torch
from torch import Tensor

from ...._batch._batch import Batch
from ...._certificate._equilibration import is_lopsided, reach, variable_units
from ...._certificate._residual import Survey
from ...._linalg._ops import largest, snap
from ._state import State

#: The steps after which the problem is measured again.
RESCALE_AT = (6, 12, 24, 48)
#: One player's unit is at least this share of the other's.
_UNEVEN = 1e-8


def rescaled(batch: Batch, state: State, survey: Survey, skip: bool) -> tuple[State, Survey]:
    assert survey.matrices is not None
    old, sizes = survey.equilibration, survey.magnitudes
    is_game, units = batch.structure.declared.is_game, old.units
    if is_game or not batch.is_quadratic:
        units = variable_units(survey.matrices, batch.is_quadratic, skip)
    if is_game:
        units = _by_player(batch, torch.ones_like(sizes.v) if units is None else units, sizes.v)
    lopsided = is_lopsided(state.point.first.grad_f.abs(), sizes.H * largest(sizes.v), skip)
    if old.lopsided is not None:
        lopsided = old.lopsided if lopsided is None else lopsided | old.lopsided
    equilibration = old._replace(units=units, lopsided=lopsided)
    size = state.size * reach(equilibration, sizes.v) / reach(old, sizes.v)
    return state._replace(size=size), survey._replace(equilibration=equilibration)


def _by_player(batch: Batch, units: Tensor, size: Tensor) -> Tensor:
    """No row links the players of a game, so only their sizes tell their relative units."""
    size = size / units
    for own in batch.players(size):
        assert own is not None
        share = largest(size * own) / largest(size)
        units = torch.where(own & (share > 0), units * snap(share.clamp(min=_UNEVEN)), units)
    return units
