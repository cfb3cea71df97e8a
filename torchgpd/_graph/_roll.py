"""Roll the iterations of a Python loop up into operations on whole tensors.

Every derivative of a graph is several times as long as the graph, so a loop is costly to record and
to run. Operations that are alike, and equally far from the inputs, cannot depend on each other, and
become one. Each entry of a value has a number, so a slice or a join is arithmetic on those numbers.
"""

import bisect
import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch.fx import Graph, Node
from torch.fx.node import map_arg

from .._torch import QuickGraph
from ._nodes import (
    REAL,
    add_call,
    add_constant,
    aten,
    downstream,
    entries_of,
    inputs_of,
    is_opaque,
    is_pointwise,
    name_of,
    outputs_of,
    shape_of,
    upstream,
)
from ._signs import curved_nodes
from ._simplify import simplify

#: The fewest operations that are worth rolling up,
_MANY = 8
#: and the most entries that each may have.
_LARGEST = 4096
_MOVES: dict[Any, Any] = {
    aten.reshape.default: np.reshape,
    aten.expand.default: np.broadcast_to,
    aten.permute.default: np.transpose,
    aten.cat.default: np.concatenate,
    aten.slice.Tensor: lambda x, dim, *ends: x[(*[slice(None)] * dim, slice(*ends))],
}
#: Their second operand may be a number, which may differ from one iteration to the next.
_ARITHMETIC = (aten.add.Tensor, aten.sub.Tensor, aten.mul.Tensor, aten.div.Tensor)


def rolled(graph: Graph) -> Graph:
    """The same function of the first input, and of the others as data."""
    if len(graph.nodes) < 2 * _MANY or any(map(is_opaque, graph.nodes)):
        return graph
    sums, absorbed = _long_sums(graph)
    stages = _stages(graph, sums, absorbed)
    if not sums and all(len(group) < _MANY for group in stages):
        return graph
    builder = _Builder(graph)
    for group in stages:
        if group[0] in sums:
            builder.add_up(group[0], sums[group[0]])
        elif len(group) >= _MANY:
            builder.roll(group)
        else:
            for node in group:
                builder.copy(node)
    builder.graph.output(tuple(map(builder.value, outputs_of(graph))))
    return simplify(builder.graph, keep_detach=True)


def _long_sums(graph: Graph) -> tuple[dict[Node, list[Node]], set[Node]]:
    """The terms of each long chain of additions, and the partial sums that nothing else reads."""
    chains: dict[Node, tuple[list[Node], list[Node]]] = {}
    for node in graph.find_nodes(op="call_function", target=aten.add.Tensor):
        alike = (isinstance(x, Node) and _kind(x) == _kind(node) for x in node.args)
        if all(alike) and not node.kwargs and node.args[0] is not node.args[1]:
            parts = [
                chains.pop(x) if x in chains and len(x.users) == 1 else ([x], []) for x in node.args
            ]
            (terms, inner), (other_terms, other) = sorted(parts, key=lambda x: -len(x[0]))
            terms += other_terms
            inner += [*other, node]
            chains[node] = terms, inner
    long = {x: y for x, y in chains.items() if len(y[0]) >= _MANY and entries_of(x) <= _LARGEST}
    return {x: y[0] for x, y in long.items()}, {x for y in long.values() for x in y[1][:-1]}


def _kind(node: Node) -> Hashable:
    return node.meta.get("shape"), node.meta.get("dtype"), node.meta.get("device")


def _stages(graph: Graph, sums: dict[Node, list[Node]], absorbed: set[Node]) -> list[list[Node]]:
    """The operations in groups that are alike, each after all that it reads.

    What is linear, or guarded by a `where`, stays apart from what is not, for later passes to see.
    """
    moving = downstream(graph, inputs_of(graph)[:1])
    marks = (
        moving,
        curved_nodes(graph, moving),
        upstream(x for x in moving if name_of(x) == "where"),
    )

    def described(x: Node) -> Hashable:
        return x if entries_of(x) > _LARGEST else (_kind(x), *(x in marked for marked in marks))

    depths, groups = defaultdict[Node, int](int), defaultdict[tuple, list[Node]](list)
    for node in graph.nodes:
        if node.op != "call_function" or node in absorbed:
            continue
        depths[node] = max((depths[x] for x in sums.get(node, node.all_input_nodes)), default=0)
        if node.target in _MOVES:
            continue
        depths[node] += 1
        key: Hashable = node
        if node not in sums and _can_roll(node):
            args = node.args[:1] if _takes_number(node) else node.args
            key = node.target, repr((map_arg(args, described), node.kwargs)), described(node)
        groups[depths[node], key].append(node)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def _can_roll(node: Node) -> bool:
    known = is_pointwise(node.target) or node.target in (aten.sum.dim_IntList, aten.mm.default)
    is_plain = not any(isinstance(x, Node) for x in node.kwargs.values())
    return known and is_plain and "shape" in node.meta and entries_of(node) > 0


def _takes_number(node: Node) -> bool:
    is_real = node.target in _ARITHMETIC and node.meta["dtype"] == REAL
    return is_real and isinstance(node.args[1], (int, float))


class _Builder:
    def __init__(self, old: Graph) -> None:
        self.graph = QuickGraph()
        self._new = {x: self.graph.node_copy(x) for x in inputs_of(old)}
        self._numbers: dict[Node, np.ndarray] = {}
        #: The new nodes whose entries have numbers, and the first number of each and of the next.
        self._sources, self._starts = list[Node](), [0]
        self._gathered: dict[Hashable, Node] = {}

    def copy(self, node: Node) -> Node:
        self._new[node] = self.graph.node_copy(node, self.value)
        return self._new[node]

    def value(self, node: Node) -> Node:
        if node not in self._new:
            if not self._is_scattered(node):
                return self.copy(node)
            self._new[node] = self._gather(self._numbered(node))
        return self._new[node]

    def add_up(self, node: Node, terms: Sequence[Node]) -> None:
        stack = self._gather(np.stack([*map(self._numbered, terms)]))
        self._new[node] = self._call(aten.sum.dim_IntList, (stack, [0]), shape_of(node), node)

    def roll(self, group: Sequence[Node]) -> None:
        first, shape = group[0], (len(group), *shape_of(group[0]))
        columns = list(zip(*(node.args for node in group)))
        if first.target is aten.sum.dim_IntList:
            stack = self._gather(np.stack([*map(self._numbered, columns[0])]))
            op, args = first.target, [stack, [dim + 1 for dim in first.args[1]], *first.args[2:]]
        elif first.target is aten.mm.default:
            stacks = [self._operand(column, 2) for column in columns]
            shapes = [(len(group), *shape_of(x)) for x in first.args]
            args = [self._call(aten.expand.default, (x, y), y, x) for x, y in zip(stacks, shapes)]
            op = aten.bmm.default
        else:
            op, args = first.target, [self._operand(x, len(shape) - 1) for x in columns]
        numbers = self._number(self._call(op, args, shape, first, first.kwargs))
        self._numbers.update(zip(group, (numbers[i, ...] for i in range(len(group)))))

    def _operand(self, column: Sequence[Any], rank: int) -> Any:
        """One for all if it is the same in each, and else a stack."""
        first, count = column[0], len(column)
        if all(x is first or x == first for x in column):
            return self.value(first) if isinstance(first, Node) else first
        if not isinstance(first, Node):
            device = next(iter(self._new)).meta["device"]
            values = torch.tensor(column, dtype=REAL, device=device)
            return add_constant(self.graph, values.view(count, *[1] * rank))
        shape = count, *[1] * (rank - len(shape_of(first))), *shape_of(first)
        return self._gather(np.stack([*map(self._numbered, column)]).reshape(shape))

    def _is_scattered(self, node: Node) -> bool:
        """Whether it is best read by the numbers of its entries."""
        if node in self._new or node.op == "get_attr":
            return False
        if node.target not in _MOVES:
            return True
        sources = node.all_input_nodes
        return entries_of(node) > 0 and (
            len(sources) >= _MANY or any(map(self._is_scattered, sources))
        )

    def _numbered(self, node: Node) -> np.ndarray:
        if node not in self._numbers:
            if node.op == "call_function" and node.target in _MOVES:
                self._numbers[node] = _MOVES[node.target](*map_arg(node.args, self._numbered))
            else:
                self._numbers[node] = self._number(self.value(node))
        return self._numbers[node]

    def _number(self, source: Node) -> np.ndarray:
        self._sources.append(source)
        self._starts.append(self._starts[-1] + entries_of(source))
        return np.arange(*self._starts[-2:]).reshape(shape_of(source))

    def _gather(self, numbers: np.ndarray) -> Node:
        if (key := (numbers.shape, numbers.tobytes())) in self._gathered:
            return self._gathered[key]
        index, parts, length = numbers.flatten(), [], 0
        left = np.unique(index)
        while len(left):
            k = bisect.bisect(self._starts, left[0]) - 1
            source, (start, end) = self._sources[k], self._starts[k : k + 2]
            index[((numbers >= start) & (numbers < end)).ravel()] += length - start
            parts.append(self._reshape(source, (end - start,)))
            left, length = left[left >= end], length + end - start
        flat = self._call(aten.cat.default, (parts, 0), (length,), parts[0])
        if (np.diff(index) == 1).all():
            op, args = aten.slice.Tensor, (flat, 0, int(index[0]), int(index[-1]) + 1, 1)
        else:
            places = add_constant(self.graph, torch.tensor(index, device=flat.meta["device"]))
            op, args = aten.index_select.default, (flat, 0, places)  # type: ignore[assignment]
        found = self._call(op, args, (math.prod(numbers.shape),), flat)
        return self._gathered.setdefault(key, self._reshape(found, numbers.shape))

    def _reshape(self, x: Node, shape: tuple[int, ...]) -> Node:
        return self._call(aten.reshape.default, (x, shape), shape, x)

    def _call(self, op: Any, args: Any, shape: Any, like: Node, kwargs: Any = None) -> Node:
        meta = {"shape": tuple(shape), "dtype": like.meta["dtype"], "device": like.meta["device"]}
        return add_call(self.graph, op, args, kwargs, meta)
