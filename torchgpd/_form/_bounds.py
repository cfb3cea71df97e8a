"""Read comparisons such as `x >= 0` and `x <= top` as bounds, which every step then keeps."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._graph._nodes import (
    downstream,
    extract,
    inputs_of,
    is_opaque,
    name_of,
    run,
    shape_of,
    slots_read,
)
from .._graph._pattern import Patterns, TooDense
from .._graph._signs import curved_nodes
from .._torch import vjp
from ..prox import Box, Free, NonNegative
from ._derivatives import Tensors

#: No table or pattern may have more entries than this multiple of the rows and variables.
_ROOM = 8
#: A row whose slack is over this share of its terms has no multiplier.
_SLACK = 1e-6
_ENDS = {Free: (-math.inf, math.inf), NonNegative: (0.0, math.inf)}


class Slice(NamedTuple):
    """What a form must know of a block."""

    length: int
    #: The size and the rank of its groups: () if it is separable, None if that is not known.
    layout: tuple[int, ...] | None
    #: The name of a user's term.
    name: str = ""
    #: The class of a built-in one, and the slots of its settings.
    kind: type | None = None
    settings: tuple[Any, ...] = ()


def bounded_by(graph: Graph, rows: Node, blocks: Sequence[Slice]) -> np.ndarray | None:
    """The entry of v that each of the rows bounds, if every one is affine in a single entry."""
    part = extract(graph, inputs_of(graph), [rows])
    moving, (n,) = downstream(part, inputs_of(part)[:1]), shape_of(inputs_of(part)[0])
    if curved_nodes(part, moving) or any(
        is_opaque(x) or name_of(x) == "detach" for x in part.nodes
    ):
        return None
    room = _ROOM * (n + shape_of(rows)[0])
    try:
        (pattern,) = Patterns(part, {}, room).outputs
    except TooDense:
        return None
    if (np.diff(pattern.indptr) != 1).any() or np.bincount(pattern.indices).max() * n > room:
        return None
    boxes = np.repeat([x.kind in (*_ENDS, Box) for x in blocks], [x.length for x in blocks])
    return pattern.indices if boxes[pattern.indices].all() else None


class Bounds:
    """Its methods are functions of one sample, as `Data.map` takes them.

    Args:
        graph: From v and the data to the rows of each such comparison.
        variables: The entry of v that each row bounds.
        blocks: The user's terms on v.
    """

    def __init__(self, graph: Graph, variables: np.ndarray, blocks: Sequence[Slice]) -> None:
        self._graph, self._variables, self._blocks = graph, variables, blocks
        self._ends = np.cumsum([0, *(x.length for x in blocks)])
        #: The blocks that become boxes.
        self.boxes: list[int] = np.unique(self._ends.searchsorted(variables, "right") - 1).tolist()
        #: The slots of the data that they depend on.
        self.slots = slots_read(graph, 1).union(*(blocks[i].settings for i in self.boxes))
        order = np.argsort(variables, kind="stable")
        ranks = np.arange(len(order)) - variables[order].searchsorted(variables[order])
        #: Each column has the rows on one entry, and then the number of a row that is switched off.
        self._table = np.full((ranks.max() + 1, self._ends[-1]), len(order))
        self._table[ranks, variables[order]] = order

    def settings(self, rounding: float, data: Tensors) -> list[Tensor]:
        """The lower and the upper bounds of each of the `boxes`.

        Those that cross by no more than the share `rounding` of their size meet.
        """
        lower, upper = (x.amax(0) for x in self._candidates(data, *self._rows(data)))
        upper = -upper
        crossed = (lower > upper) & (lower - upper < rounding * (lower.abs() + upper.abs()))
        both = lower, torch.where(crossed, lower, upper)
        return [x[self._ends[i] : self._ends[i + 1]] for i in self.boxes for x in both]

    def multipliers(self, data: Tensors, v: Tensor, forces: Tensor) -> list[Tensor]:
        """The tightest row on an entry bears the force that presses the entry on it."""
        slopes, offsets = self._rows(data)
        index, table = (torch.tensor(x, device=v.device) for x in (self._variables, self._table))
        table = torch.cat([table, torch.full_like(table[:1], len(index))])
        lower, upper = (
            table.gather(0, x.argmax(0, True))[0].index_select(0, index)
            for x in self._candidates(data, slopes, offsets)
        )
        chosen = torch.where(slopes < 0, lower, upper) == torch.arange(len(index), device=v.device)
        terms = offsets.abs() + slopes.abs() * v.abs().amax().clamp(min=1)
        holds = chosen & (slopes * v.index_select(0, index) + offsets > -_SLACK * terms)
        prices = -forces.index_select(0, index) / torch.where(slopes == 0, 1.0, slopes)
        return [torch.where(holds & (slopes != 0) & (prices > 0), prices, 0.0)]

    def _rows(self, data: Tensors) -> tuple[Tensor, Tensor]:
        """Each row is its slope times its entry, plus its offset."""
        meta, count = inputs_of(self._graph)[0].meta, len(inputs_of(self._graph)) - 1
        zero = torch.zeros(meta["shape"], dtype=meta["dtype"], device=meta["device"])
        offsets, pull_back = vjp(lambda v: torch.cat(run(self._graph, v, *data[:count])), zero)
        push = vjp(lambda y: pull_back(y)[0], torch.zeros_like(offsets))[1]
        return push(zero + 1)[0], offsets

    def _candidates(self, data: Tensors, slopes: Tensor, offsets: Tensor) -> list[Tensor]:
        """Lower bounds on v and on -v, in the table's layout, with the user's own term last."""
        finite = offsets.abs() < math.inf
        limits = torch.where(finite, offsets, 0.0) / torch.where(slopes == 0, 1.0, slopes.abs())
        limits = torch.where(finite, limits, offsets)
        # A row that no point meets leaves no set, and one that is NaN spoils it.
        neither = ~((slopes != 0) | (offsets <= 0)) | (limits != limits)
        idle = torch.where(neither, limits.detach() + 1, -math.inf)
        index, found = torch.tensor(self._table.ravel(), device=slopes.device), []
        for side, sign in enumerate((1, -1)):
            rows = torch.where(sign * slopes < 0, limits, idle)
            rows = torch.cat([rows, rows.new_full((1,), -math.inf)]).index_select(0, index)
            own = [sign * _end(x, side, data, rows) for x in self._blocks]
            found.append(torch.cat([rows, *own]).view(len(self._table) + 1, -1))
        return found


def _end(block: Slice, side: int, data: Tensors, like: Tensor) -> Tensor:
    if block.kind is not Box:
        return like.new_full((block.length,), _ENDS.get(block.kind, _ENDS[Free])[side])  # type: ignore[arg-type]
    setting = data[block.settings[side]].flatten()
    return setting.expand(block.length // len(setting), -1).flatten()
