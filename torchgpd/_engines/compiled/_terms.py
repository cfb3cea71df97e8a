"""The terms of a problem as the kernels take them: a pair of bounds on each unknown, and blocks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._batch._batch import Batch, Structure
from ..._batch._data import Setting
from ..._batch._term import BuiltInBlock
from ...prox import (
    L1,
    Box,
    Free,
    GroupL2,
    L2Ball,
    NonNegative,
    SecondOrderCone,
    Semidefinite,
    Simplex,
)
from .kernels._sample import BALL, CONE, NO_LEAN, NORM, SEMIDEFINITE, SIMPLEX

#: Every sample's settings start with these numbers.
_NUMBERS = np.array([[-math.inf, math.inf, 0.0, 1.0]])
_BELOW, _ABOVE, _ZERO, _ONE = range(4)
_KINDS = {
    Simplex: SIMPLEX,
    L2Ball: BALL,
    L1: NORM,
    GroupL2: NORM,
    SecondOrderCone: CONE,
    Semidefinite: SEMIDEFINITE,
}


class Terms(NamedTuple):
    #: Those of `Layout`.
    fields: dict[str, np.ndarray]
    #: The settings whose entries follow those numbers.
    slots: list[Setting]


def terms_of(batch: Batch) -> Terms:
    structure, data = batch.structure, batch.data
    size, slots = structure.n + structure.m, list[Setting]()
    lower, upper = np.full(size, _BELOW), np.full(size, _ABOVE)
    blocks, first, used = [np.zeros((0, 4), int)], 0, _NUMBERS.size

    def places(slot: Setting, count: int) -> np.ndarray:
        nonlocal used
        entries = data.setting(slot).shape[1]
        slots.append(slot)
        used += entries
        return used - entries + np.arange(count) % entries

    for block in (*structure.primal, *structure.dual):
        assert isinstance(block, BuiltInBlock)
        term, own = block.term, slice(first, first + block.length)
        if isinstance(term, Box):
            lower[own], upper[own] = (places(slot, block.length) for slot in block.settings)
        elif isinstance(term, (NonNegative, Simplex)):
            lower[own] = _ZERO
        if not isinstance(term, (Box, NonNegative, Free)):
            kind = next(kind for base, kind in _KINDS.items() if isinstance(term, base))
            length = 1 if block.separable else getattr(term, "size", block.length // block.repeats)
            starts = np.arange(own.start, own.stop, length)
            setting = places(block.settings[0], len(starts)) if block.settings else _ONE
            blocks.append(np.stack(np.broadcast_arrays(kind, starts, length, setting), 1))
        first += block.length
    fields = dict(zip(("kind", "first", "count", "setting_slot"), np.concatenate(blocks).T))
    return Terms(
        fields | {"lower_slot": lower, "upper_slot": upper, "lean": _leans(structure)}, slots
    )


def is_unbounded(fields: dict[str, np.ndarray]) -> np.ndarray:
    return (fields["lower_slot"] == _BELOW) & (fields["upper_slot"] == _ABOVE)


def _leans(structure: Structure) -> np.ndarray:
    lean, extension = np.full(structure.n + structure.m, NO_LEAN), structure.form.extension
    for pieces, end in ((extension.primal, structure.n), (extension.dual, len(lean))):
        for piece in reversed(pieces):
            end -= (length := piece.count * piece.length)
            if piece.lean is not None:
                lean[end : end + length] = piece.lean.tolist() * piece.count
    return lean


def settings_of(batch: Batch, slots: Sequence[Setting]) -> np.ndarray:
    """A row for each sample, or one for all."""
    if not slots:
        return _NUMBERS
    parts = [_NUMBERS, *(batch.data.setting(slot).numpy(force=True) for slot in slots)]
    joined = np.empty((max(map(len, parts)), sum(x.shape[1] for x in parts)))
    start = 0
    for x in parts:
        joined[:, start : (start := start + x.shape[1])] = x
    return joined
