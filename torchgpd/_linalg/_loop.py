"""Loops in which each sample stops on its own.

A finished sample is frozen, so no result depends on its batch mates. With `early_exit`, the loop
also reads the flags back, stops when all are set, and drops finished samples from the work. Without
it, the operations are the same for any data.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .._torch import traced_loop

T = TypeVar("T")
C = TypeVar("C")

#: Dropping samples pays if it drops this share of them, and this many entries of their matrices.
_WORTH_SHARE, _WORTH_ENTRIES = 0.2, 20_000


def _map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    if isinstance(tree, tuple):
        if others and all(x is tree for x in others):
            return tree
        items = (_map(function, *group) for group in zip(tree, *others))
        return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)
    return function(tree, *others) if isinstance(tree, Tensor) or hasattr(tree, "select") else tree


def select(tree: T, index: Tensor) -> T:
    """Take some samples of nested tuples, leaving what all samples share."""
    taken: dict[int, Any] = {}

    def take(x: Any) -> Any:
        if id(x) not in taken:
            if isinstance(x, Tensor):
                taken[id(x)] = x if len(x) == 1 else x.index_select(0, index)
            else:
                taken[id(x)] = x.select(index)
        return taken[id(x)]

    return _map(take, tree)


def choose(condition: Tensor, first: T, second: T) -> T:
    """Per sample, `first` where the column `condition` holds and `second` elsewhere."""

    def pick(a: Tensor, b: Tensor) -> Tensor:
        if a is b or (a.shape[-1] == 0 and a.shape == b.shape):
            return a
        mask = condition if a.ndim == condition.ndim else condition.reshape(-1, *[1] * (a.ndim - 1))
        return torch.where(mask, a, b)

    return _map(pick, first, second)


def finished(done: Tensor, early_exit: bool) -> bool:
    return early_exit and bool(done.all())


def is_worth_dropping(size: int, live: int, entries: int) -> bool:
    """Whether to go on with only the `live` samples of a batch. `entries` is the work of one."""
    return size - live >= _WORTH_SHARE * size and (size - live) * entries >= _WORTH_ENTRIES


class Remaining(Generic[T]):
    """Tracks which samples a loop still works on, and puts their results back in order.

    `entries` tells how much work one sample is.
    """

    def __init__(self, early_exit: bool, entries: int) -> None:
        self._early_exit, self._entries = early_exit, entries
        self._live: int | None = None
        self._stack: list[tuple[Tensor, T]] = []

    def any(self, done: Tensor) -> bool:
        """Whether there may be work left. `shrink` and `freeze` go by the count taken here."""
        self._live = done.shape[0] - int(done.sum()) if self._early_exit else None
        return self._live != 0

    def shrink(self, done: Tensor, result: T) -> Tensor | None:
        """The samples to go on with, or None if it does not pay to drop the others."""
        if self._live is None:
            return None
        if not is_worth_dropping(len(done), self._live, self._entries):
            return None
        index = done[:, 0].argsort(stable=True)[: self._live]
        self._stack.append((index, result))
        return index

    def freeze(self, done: Tensor, old: C, new: C) -> C:
        return new if self._live is not None and self._live == len(done) else choose(done, old, new)

    def restore(self, result: T) -> T:
        for index, earlier in reversed(self._stack):
            result = _map(lambda a, b, index=index: a.index_copy(0, index, b), earlier, result)
        return result


def iterate(
    step: Callable[[C, T], tuple[T, Tensor]],
    context: C,
    state: T,
    done: Tensor,
    steps: int,
    early_exit: bool,
    entries: int,
) -> tuple[T, Tensor]:
    """Repeat `step(context, state)`, which returns a state and who may stop."""
    remaining: Remaining[tuple[T, Tensor]] = Remaining(early_exit, entries)
    for k in range(steps):
        if k and not remaining.any(done):
            break
        if (index := remaining.shrink(done, (state, done))) is not None:
            context, state, done = select((context, state, done), index)
        new, stop = step(context, state)
        state, done = remaining.freeze(done, state, new), done | stop
    return remaining.restore((state, done))


def repeat_in_graph(step: Callable[[T], T], state: T, count: int, column: Tensor) -> T:
    """Repeat `step` in a loop that a tracer records. `column` has a row per sample."""

    def flat(tree: T, size: int) -> list[Tensor]:
        leaves: list[Tensor] = []
        _map(leaves.append, tree)
        plain = torch.contiguous_format
        return [x.expand(size, *x.shape[1:]).clone(memory_format=plain) for x in leaves]

    def nested(leaves: Sequence[Tensor]) -> T:
        rest = iter(leaves)
        return _map(lambda _: next(rest), state)

    def body(k: Tensor, column: Tensor, *leaves: Tensor) -> tuple[Tensor, ...]:
        new = step(nested(leaves))
        return k + 1, column.clone(), *flat(new, column.shape[0])

    start = torch.zeros((), dtype=torch.long), column.clone(), *flat(state, column.shape[0])
    return nested(traced_loop(count, body, start)[2:])
