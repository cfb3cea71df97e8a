"""A `Prox` bound to a batch: the one form in which the methods meet sets and non-smooth terms."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph

from .._form._derivatives import prox_products
from .._graph._nodes import run
from .._graph._players import MINIMIZER
from .._linalg._ops import TINY
from .._linalg._slopes import Joined, Products, Slope
from ..prox import L1, Box, Free, GroupL2, NonNegative, Simplex
from ..prox._base import BuiltIn
from ._data import Data, Setting

#: A step so small that the proximal map is the projection onto the term's domain.
_NO_STEP = TINY**0.3


@dataclass(frozen=True)
class BuiltInBlock:
    """`repeats` equal blocks in a row, which are mapped in one call."""

    term: BuiltIn
    length: int
    settings: tuple[Setting, ...]
    repeats: int = 1
    #: Whether the one setting has a value for each repeat.
    varies: bool = False
    #: The player whose variables, or whose rows' multipliers, these are.
    side: int = MINIMIZER

    @property
    def separable(self) -> bool:
        return self.term._separable

    @property
    def exact(self) -> bool:
        return self.term._exact

    def values(self, data: Data) -> list[Tensor]:
        values = []
        for setting in self.settings:
            x = data.setting(setting).to(data.like.dtype)
            if self.separable and self.repeats > 1 and x.shape[1] > 1:
                x = x.repeat(1, self.repeats)
            values.append(x if self.separable else x.unsqueeze(2 if self.varies else 1))
        return values

    def pool(self, x: Tensor) -> Tensor:
        return x if self.separable else self.term._pool(self._apart(x)).flatten(1)

    def prox(self, values: Sequence[Tensor], x: Tensor, step: Tensor) -> Tensor:
        point = self.term._map(self._apart(x), self._apart(step), *values)
        return point if self.separable else point.flatten(1)

    def slope(self, values: Sequence[Tensor], x: Tensor, step: Tensor, point: Tensor) -> Slope:
        return self.term._slope(*map(self._apart, (x, step, point)), *values)

    def worth(self, data: Data, x: Tensor, force: Tensor) -> Tensor:
        """See `BuiltIn._worth`. It is a column, with the sign that it has for the minimiser."""
        parts = self.term._worth(self._apart(x), self._apart(force), *self.values(data))
        return self.side * parts.flatten(1).sum(-1, True)

    def _apart(self, x: Tensor) -> Tensor:
        return x if self.separable else x.unflatten(1, (self.repeats, -1))


@dataclass(frozen=True)
class UserBlock:
    """A user's proximal map. One that acts entry by entry is given a step for each entry."""

    #: From x, the step and the data to the proximal point.
    graph: Graph
    separable: bool
    length: int
    name: Hashable
    side: int
    exact = False

    def values(self, data: Data) -> Data:
        return data

    def pool(self, x: Tensor) -> Tensor:
        return x if self.separable else x.amax(-1, keepdim=True).expand_as(x)

    def prox(self, data: Data, x: Tensor, step: Tensor) -> Tensor:
        return data.map(self.name, self._map, x, self._own(step))[0]

    def slope(self, data: Data, x: Tensor, step: Tensor, point: Tensor) -> Slope:
        def multiply(rows: Tensor) -> Tensor:
            name, products = (self.name, rows.shape[1]), partial(prox_products, self._map)
            # A norm has no derivative at zero, where autograd may answer NaN.
            return data.map(name, products, x, self._own(step), rows)[0].nan_to_num(0, 0, 0)

        if self.separable:
            return multiply(step[:, None])[:, 0]
        return Products(lambda rows: multiply(rows * step[:, None]))

    def _map(self, data: Sequence[Tensor], x: Tensor, step: Tensor) -> tuple[Tensor, ...]:
        return run(self.graph, x, step, *data)

    def _own(self, step: Tensor) -> Tensor:
        return step if self.separable else step[:, 0]


@dataclass(frozen=True)
class _Bounds:
    """Free, non-negative and boxed slices in a row, which are mapped as one box."""

    parts: Sequence[BuiltInBlock]
    separable = exact = True

    @property
    def length(self) -> int:
        return sum(part.length for part in self.parts)

    def values(self, data: Data) -> list[Tensor]:
        def ends(part: BuiltInBlock) -> list[Tensor]:
            if type(part.term) is Box:
                return part.values(data)
            lower = 0 if type(part.term) in (NonNegative, Simplex) else -math.inf
            return [data.like.new_full((1, 1), x) for x in (lower, math.inf)]

        def joined(column: Sequence[Tensor]) -> Tensor:
            size = data.like.shape[0] if any(x.shape[0] != 1 for x in column) else 1
            return torch.cat(
                [x.expand(size, part.length) for x, part in zip(column, self.parts)], -1
            )

        return [*map(joined, zip(*map(ends, self.parts)))]

    def pool(self, x: Tensor) -> Tensor:
        return x

    def prox(self, values: Sequence[Tensor], x: Tensor, step: Tensor) -> Tensor:
        return _BOX._map(x, step, *values)

    def slope(self, values: Sequence[Tensor], x: Tensor, step: Tensor, point: Tensor) -> Slope:
        return _BOX._slope(x, step, point, *values)


_BOX = Box(-math.inf, math.inf)
Block = BuiltInBlock | UserBlock


def _is_box(block: Block) -> bool:
    return isinstance(block, BuiltInBlock) and type(block.term) in (Free, NonNegative, Box)


def _fused(blocks: Sequence[Block]) -> list[Block | _Bounds]:
    fused: list[Any] = []
    for boxes, group in itertools.groupby(blocks, _is_box):
        run: list[Any] = list(group)
        fused += [_Bounds(run)] if boxes and len(run) > 1 else run
    return fused


class Term:
    """The term of one side. Every `step` is a `(batch, length)` tensor that went through `pool`."""

    def __init__(self, blocks: Sequence[Block], data: Data) -> None:
        self.declared, self.blocks, self.data = blocks, _fused(blocks), data
        self._lengths = [block.length for block in self.blocks]
        self.free = all(isinstance(b, BuiltInBlock) and type(b.term) is Free for b in blocks)
        self.is_set = all(
            isinstance(b, BuiltInBlock) and not isinstance(b.term, (L1, GroupL2)) for b in blocks
        )
        self.exact = all(block.exact for block in blocks)
        self.separable = all(block.separable for block in blocks)

    @cached_property
    def _values(self) -> list:
        return [block.values(self.data) for block in self.blocks]

    @property
    def length(self) -> int:
        return sum(self._lengths)

    def leading(self, count: int) -> "Term":
        """That of the blocks which hold the first `count` entries."""
        starts = itertools.accumulate([0, *(block.length for block in self.declared)])
        return Term([x for x, start in zip(self.declared, starts) if start < count], self.data)

    def ends(self) -> list[Tensor]:
        """The lower and the upper bound of each entry, for built-in terms."""
        blocks: Any = self.declared
        return _Bounds(blocks).values(self.data) if blocks else [self.data.like[:, :0]] * 2

    def select(self, index: Tensor) -> "Term":
        if all(isinstance(b, BuiltInBlock) for b in self.declared) and all(
            len(x) == 1 for values in self._values for x in values
        ):
            return self
        return Term(self.declared, self.data.select(index))

    def pool(self, x: Tensor) -> Tensor:
        """Give entries that must share a step the largest of their values."""
        return x if self.separable else self._each(lambda block, _, x: block.pool(x), x)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return x if self.free else self._each(lambda block, *args: block.prox(*args), x, step)

    def project(self, x: Tensor) -> Tensor:
        return self.prox(x, torch.full_like(x, _NO_STEP))

    def linearize(self, x: Tensor, step: Tensor) -> tuple[Tensor, Slope]:
        """The proximal point, and the slope of the map there."""
        if self.free:
            return x, step
        points, slopes = [], []
        for block, values, part, own in self._split(x, step):
            points.append(block.prox(values, part, own))
            slopes.append(block.slope(values, part, own, points[-1]))
        if len(slopes) == 1:
            return points[0], slopes[0]
        point = torch.cat(points, -1)
        if all(isinstance(slope, Tensor) for slope in slopes):
            return point, torch.cat(slopes, -1)
        return point, Joined(slopes, self._lengths)

    def worth(self, x: Tensor, force: Tensor) -> Tensor:
        """Of built-in terms."""
        blocks: Any = self.declared
        total, start = self.data.like, 0
        for block in blocks:
            if block.settings:
                own = (y.narrow(1, start, block.length) for y in (x, force))
                total = total + block.worth(self.data, *own)
            start += block.length
        return total

    def is_void(self) -> Tensor | bool:
        """The samples whose set is empty or whose weight is negative."""
        void: Tensor | bool = False
        for block, values in zip(self.blocks, self._values):
            term = block.term if isinstance(block, BuiltInBlock) else _BOX
            flags = None if isinstance(block, UserBlock) else term._is_void(*values)
            if flags is not None:
                void = flags.flatten(1).any(-1, True) | void
        return void

    def _split(self, *vectors: Tensor) -> zip:
        if len(self.blocks) == 1:
            return zip(self.blocks, self._values, *([x] for x in vectors))
        return zip(self.blocks, self._values, *(x.split(self._lengths, -1) for x in vectors))

    def _each(self, function: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        parts = [function(*args) for args in self._split(*vectors)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)
