"""A `Prox` bound to a batch: the one form in which the methods meet sets and non-smooth terms."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from .._graph._capture import Pure
from ..prox import Free
from ..prox._base import BuiltIn, Slope
from ._data import Data
from ._derivatives import prox_products

#: A step so small that the proximal map is the projection onto the term's domain.
_NO_STEP = 1e-20


def apply(slope: Slope, rows: Tensor) -> Tensor:
    """Multiply by `slope` one vector per sample, or each row of one matrix per sample."""
    if isinstance(slope, Tensor):
        return rows * (slope if rows.ndim == 2 else slope[:, None])
    return slope(rows[:, None])[:, 0] if rows.ndim == 2 else slope(rows)


@dataclass(frozen=True)
class BuiltInBlock:
    """`repeats` equal blocks in a row, which are mapped in one call."""

    term: BuiltIn
    length: int
    #: The slot of each setting.
    settings: tuple[int, ...]
    repeats: int = 1

    @property
    def separable(self) -> bool:
        return self.term._separable

    @property
    def exact(self) -> bool:
        return self.term._exact

    @property
    def key(self) -> Hashable:
        width = self.term._setting_length(self.length // self.repeats)
        return type(self.term), self.length, self.settings, self.repeats, width

    def values(self, data: Data, like: Tensor) -> list[Tensor]:
        values = []
        for setting in self.settings:
            x = data.tensors[setting].to(like.dtype)
            x = x.reshape(len(x) if data.batched[setting] else 1, -1)
            values.append(x.repeat_interleave(self.repeats, 0) if len(x) > 1 else x)
        return values

    def pool(self, x: Tensor) -> Tensor:
        return self._join(self.term._pool(self._apart(x)))

    def prox(self, values: Sequence[Tensor], x: Tensor, step: Tensor) -> Tensor:
        return self._join(self.term._map(self._apart(x), self._apart(step), *values))

    def slope(self, values: Sequence[Tensor], x: Tensor, step: Tensor, point: Tensor) -> Slope:
        slope = self.term._slope(*map(self._apart, (x, step, point)), *values)
        if isinstance(slope, Tensor):
            return self._join(slope)
        if self.repeats == 1:
            return slope

        def multiply(rows: Tensor) -> Tensor:
            rows = rows.expand(len(x), -1, -1).unflatten(-1, (self.repeats, -1))
            product = apply(slope, rows.transpose(1, 2).flatten(0, 1))
            return product.unflatten(0, (-1, self.repeats)).transpose(1, 2).flatten(2)

        return multiply

    def _apart(self, x: Tensor) -> Tensor:
        return x if self.repeats == 1 else x.reshape(-1, self.length // self.repeats)

    def _join(self, x: Tensor) -> Tensor:
        return x if self.repeats == 1 else x.reshape(-1, self.length)


@dataclass(frozen=True)
class UserBlock:
    """A user's proximal map. One that acts entry by entry is given a step for each entry."""

    function: Pure
    length: int
    name: Hashable
    exact = False

    @property
    def separable(self) -> bool:
        return self.function.pointwise

    @property
    def key(self) -> Hashable:
        return self.function.key

    def values(self, data: Data, like: Tensor) -> Data:
        return data

    def pool(self, x: Tensor) -> Tensor:
        return x if self.separable else x.amax(-1, keepdim=True).expand_as(x)

    def prox(self, data: Data, x: Tensor, step: Tensor) -> Tensor:
        return data.map(self.name, lambda *args: (self.function(*args),), x, self._own(step))[0]

    def slope(self, data: Data, x: Tensor, step: Tensor, point: Tensor) -> Slope:
        def multiply(rows: Tensor) -> Tensor:
            products = partial(prox_products, self.function)
            return data.map((self.name, "slope"), products, x, self._own(step), rows)[0]

        if self.separable:
            return multiply(step[:, None])[:, 0].nan_to_num(0, 0, 0)
        # A norm has no derivative at zero, where autograd may answer NaN.
        return lambda rows: multiply(rows * step[:, None]).nan_to_num(0, 0, 0)

    def _own(self, step: Tensor) -> Tensor:
        return step if self.separable else step[:, 0]


Block = BuiltInBlock | UserBlock


class Term:
    """The term of one side. Every `step` is a `(batch, length)` tensor that went through `pool`."""

    def __init__(self, blocks: Sequence[Block], data: Data, like: Tensor) -> None:
        self.blocks, self._data, self._like = blocks, data, like
        self._lengths = [block.length for block in blocks]
        self.free = all(isinstance(b, BuiltInBlock) and type(b.term) is Free for b in blocks)
        self.exact = all(block.exact for block in blocks)
        own = all(isinstance(block, BuiltInBlock) for block in blocks)
        #: The relative rounding error of the map. A user's runs in the dtype of their functions.
        self.eps = torch.finfo(like.dtype if own else data.dtype).eps
        self.separable = all(block.separable for block in blocks)

    @cached_property
    def _values(self) -> list:
        return [block.values(self._data, self._like) for block in self.blocks]

    def select(self, index: Tensor) -> "Term":
        if all(isinstance(b, BuiltInBlock) for b in self.blocks) and all(
            len(x) == 1 for values in self._values for x in values
        ):
            return self
        return Term(self.blocks, self._data.select(index), self._like)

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
        point = self.prox(x, step)
        slopes = [block.slope(*args) for block, *args in self._split(x, step, point)]
        if len(slopes) == 1:
            return point, slopes[0]
        if all(isinstance(slope, Tensor) for slope in slopes):
            return point, torch.cat(slopes, -1)
        return point, lambda rows: torch.cat(
            [apply(*pair) for pair in zip(slopes, rows.split(self._lengths, -1))], -1
        )

    def is_void(self, size: int) -> Tensor:
        """The samples whose set is empty or whose weight is negative."""
        void = self._like.new_zeros(size, 1, dtype=torch.bool)
        for block, values in zip(self.blocks, self._values):
            flags = block.term._is_void(*values) if isinstance(block, BuiltInBlock) else None
            if flags is not None:
                void = void | flags.reshape(size if len(flags) > 1 else 1, -1).any(-1, True)
        return void

    def _split(self, *vectors: Tensor) -> zip:
        if len(self.blocks) == 1:
            return zip(self.blocks, self._values, *([x] for x in vectors))
        return zip(self.blocks, self._values, *(x.split(self._lengths, -1) for x in vectors))

    def _each(self, function: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        parts = [function(*args) for args in self._split(*vectors)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)
