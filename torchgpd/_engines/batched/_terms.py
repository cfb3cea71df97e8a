"""The terms of a problem as the steps take them: a pair of bounds on each unknown, and blocks."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._batch._batch import Batch
from ..._batch._term import Block as Declared
from ..._batch._term import BuiltInBlock
from ...prox import L1, Box, Free, GroupL2, L2Ball, NonNegative, SecondOrderCone, Semidefinite
from ...prox import Simplex as SimplexTerm
from ...prox._matrix import SpectralBall
from ._cones import Ball, Norm, SecondOrder
from ._matrix_cones import MatrixBall, MatrixCone
from ._ops import HELD, joined
from ._prox import Axis, Block
from ._sets import Bounds, Cone, Simplex

_BLOCKS: dict[type, type[Block]] = {
    SimplexTerm: Simplex,
    L2Ball: Ball,
    L1: Norm,
    GroupL2: Norm,
    SecondOrderCone: SecondOrder,
    Semidefinite: MatrixCone,
    SpectralBall: MatrixBall,
}
_COMPACT = Simplex, Ball, MatrixBall


class Hessian(NamedTuple):
    """Of the terms or of their barrier. Each block's is diagonal in the basis of its axis."""

    diagonal: Tensor
    axes: tuple[Axis, ...]


class Terms:
    """h, the sum of the terms, on u = (v, w)."""

    def __init__(self, batch: Batch) -> None:
        structure, like = batch.structure, batch.data.like[..., None]
        self._like, self._n, self.size = like, structure.n, structure.n + structure.m
        self.blocks: list[Block] = []
        #: The sign of each run of unknowns, its length, and whether it is free.
        self.runs: list[tuple[int, int, bool]] = []
        self.is_game, start, ends = structure.form.smooth.signs is not None, 0, []
        for side, declared in ((1, structure.primal), (-1, structure.dual)):
            for x in declared:
                sign, place = (
                    side * x.side if self.is_game else side,
                    slice(start, start + x.length),
                )
                kind = _kind(x)
                if kind is not None:
                    self.blocks.append(kind(x, batch.data, place, sign))
                ends.append(self.blocks[-1].ends() if kind else _ends(x, batch))
                is_free = isinstance(x, BuiltInBlock) and isinstance(x.term, Free)
                self.runs.append((sign, x.length, is_free))
                start = place.stop
        #: Whether any variable has a bound, and whether any unknown has a lower or an upper one.
        self.bounds_v = any(y is not None for x in ends[: len(structure.primal)] for y in x)
        self.sides = [any(x[i] is not None for x in ends) for i in (0, 1)]
        self.lower, self.upper = (
            self.filled([default if (end := x[i]) is None else end for x in ends])
            for i, default in enumerate((-math.inf, math.inf))
        )
        self.sign = self.filled([float(sign) for sign, *_ in self.runs])
        self.pinned = self.lower >= self.upper
        if pinning := [(b, b.is_pinned) for b in self.blocks if b.is_pinned is not None]:
            flags = [(b, x.expand(like.shape[0], b.count, b.length)) for b, x in pinning]
            self.pinned = self.put(self.pinned.expand(like.shape[0], -1, -1), flags)
        self.sums = [x for x in self.blocks if isinstance(x, Simplex)]
        #: Each sum has an unknown of its own in the linear system, after u.
        self.order = self.size
        for block in self.sums:
            block.helpers = slice(self.order, self.order + block.count)
            self.order += block.count
        self.may_pin = self.sides[1]
        self.extent = self._extent(any(x[1] is not None for x in ends[len(structure.primal) :]))
        #: 1 for each variable that lifts no kink. None if none does.
        self.written, pieces = None, structure.form.extension.primal
        if any(x.lean is not None for x in pieces):
            added = joined(
                [like.new_full((1, 1, x.count * x.length), x.lean is None) for x in pieces]
            )
            self.written = pad(added, (structure.n - added.shape[-1], 0), value=1.0)
        #: A user's term is known by its proximal map alone.
        self.has_barrier = all(isinstance(x, Cone) for x in self.blocks)

    @cached_property
    def cones(self) -> list[Cone]:
        """All that has a slack and a multiplier on a path."""
        cones: list[Cone] = [x for x in self.blocks if isinstance(x, Cone)]
        if any(self.sides):
            cones.insert(0, Bounds(self.lower, self.upper, self.pinned, self.sides))
        return cones

    @cached_property
    def still(self) -> Tensor:
        """The Hessian of the bounds where none holds."""
        return torch.zeros_like(self.lower).where(~self.pinned, HELD)

    @cached_property
    def restricted(self) -> Tensor:
        """The unknowns that any term acts on."""
        bounded = (self.lower > -math.inf) | (self.upper < math.inf)
        return bounded | (self._where(self.blocks) > 0)

    @cached_property
    def plain_slacks(self) -> Tensor | None:
        """1 in the row of Z, and the column, of each plain inequality, if there may be any."""
        if not (self.sides[0] and self.size > self._n):
            return None
        plain = (self.sign < 0) & (self.lower == 0) & (self.upper == math.inf)
        return pad(plain.to(self.lower.dtype), (0, 0, 0, int(self.sides[1])))

    def _where(self, blocks: Sequence[Block]) -> Tensor:
        ones = [(b, self.sign.new_ones(1, b.count, b.length)) for b in blocks]
        return self.put(torch.zeros_like(self.sign), ones)

    def tangent(self, x: Tensor) -> Tensor:
        """A matrix cannot move along the skew part of its gradient."""
        return self.put(x, [(b, b.matrix(x)) for b in self.blocks if type(b) is MatrixCone])

    def _extent(self, has_box: bool) -> Tensor | None:
        """The size of each multiplier's set, or 0 if it has no end. None if none has."""
        sets = [b for b in self.blocks if b.place.start >= self._n and isinstance(b, _COMPACT)]
        if not (sets or has_box):
            return None
        size = self._like.shape[0]
        widths = (self.upper - self.lower).nan_to_num(0, 0, 0).expand(size, -1, -1)
        own = [(b, b.values[0].nan_to_num(0, 0, 0).expand(size, b.count, b.length)) for b in sets]
        return self.put(widths, own)[..., self._n :]

    def filled(self, values: Sequence[Tensor | float]) -> Tensor:
        """A vector, from a value or from the entries for each run."""
        like = self._like
        is_shared = all(x.shape[0] == 1 for x in values if isinstance(x, Tensor))
        parts = [x if isinstance(x, Tensor) else like.new_full((1, 1, 1), x) for x in values]
        size = 1 if is_shared else like.shape[0]
        return torch.cat([x.expand(size, 1, run[1]) for x, run in zip(parts, self.runs)], -1)

    def clamp(self, x: Tensor) -> Tensor:
        if not any(self.sides):
            return x
        if torch.is_grad_enabled():  # Unlike clamp, this gives equal bounds a gradient.
            return self.lower.where(x <= self.lower, self.upper.where(x >= self.upper, x))
        return x.clamp(self.lower, self.upper)

    def pool(self, x: Tensor) -> Tensor:
        """Give entries that must share a step the largest of their values."""
        return self.put(x, [(b, b.pool(b.own(x))) for b in self.blocks if b.is_pooled])

    def prox(self, a: Tensor, metric: Tensor) -> Tensor:
        """The metric is the inverse of the step."""
        return self.put(self.clamp(a), [(b, b.prox(b.own(a), b.own(metric))) for b in self.blocks])

    def linearize(self, a: Tensor, metric: Tensor) -> tuple[Tensor, Hessian]:
        """The proximal point, and the Hessian of h that the slope of the map stands for."""
        point = self.clamp(a)
        diagonal = self.still.where(point == a, HELD)
        found = [(b, b.linearize(b.own(a), b.own(metric))) for b in self.blocks]
        diagonal = self.put(diagonal, [(b, x[1]) for b, x in found])
        point = self.put(point, [(b, x[0]) for b, x in found])
        return point, Hessian(diagonal, tuple(x[2] for _, x in found))

    def put(self, x: Tensor, parts: Sequence[tuple[Cone | Block, Tensor | None]]) -> Tensor:
        """`x`, with these in the places of their blocks."""
        given = [(b.place, y) for b, y in parts if y is not None]
        if not given:
            return x
        return joined(list(_spliced(x, [(at, y.reshape(y.shape[0], 1, -1)) for at, y in given])))

    def each(self, x: Tensor, maps: Sequence[tuple[Block, Callable[[Tensor], Tensor]]]) -> Tensor:
        """Map the columns of those blocks, in rows of any count."""
        parts = [(b.place, function(x[..., b.place])) for b, function in maps]
        if parts and x.shape[0] == 1:
            x = x.expand(parts[0][1].shape[0], -1, -1)
        return joined(list(_spliced(x, parts))) if parts else x

    def sum_up(self, x: Tensor) -> Tensor:
        """Over each simplex."""
        return joined([block.sums(x) for block in self.sums])

    def spread(self, y: Tensor) -> Tensor:
        """The transpose of that."""
        ys = y.split_with_sizes([b.count for b in self.sums], -1)
        parts = [(b.place, x.repeat_interleave(b.length, -1)) for b, x in zip(self.sums, ys)]
        return joined(list(_spliced(y.new_zeros(*y.shape[:2], self.size), parts)))

    def add_up(self, parts: Sequence[Tensor | None]) -> Tensor | None:
        """The sum of what each of the `cones` has in its own place, if any has anything."""
        pairs = [(x, y) for x, y in zip(self.cones, parts) if y is not None]
        whole = pairs.pop(0)[1] if pairs and isinstance(pairs[0][0], Bounds) else None
        if not pairs:
            return whole
        rest = self.put(self._zeros, pairs)
        return rest if whole is None else whole + rest

    @cached_property
    def _zeros(self) -> Tensor:
        return self._like.expand(-1, 1, self.size)


def _spliced(x: Tensor, parts: Sequence[tuple[slice, Tensor]]) -> Iterator[Tensor]:
    end = 0
    for place, part in parts:
        if place.start > end:
            yield x[..., end : place.start]
        end = place.stop
        yield part
    if end < x.shape[-1]:
        yield x[..., end:]


def _kind(block: Declared) -> type[Block] | None:
    if not isinstance(block, BuiltInBlock):
        return Block
    return next((kind for base, kind in _BLOCKS.items() if isinstance(block.term, base)), None)


def _ends(block: Declared, batch: Batch) -> Sequence[Tensor | float | None]:
    assert isinstance(block, BuiltInBlock)
    if isinstance(block.term, Box):
        return [x.unsqueeze(1) for x in block.values(batch.data)]
    return 0.0 if isinstance(block.term, NonNegative) else None, None
