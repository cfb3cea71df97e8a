"""Which entries of v each entry of a graph's values can depend on.

The answer is read from operations and from integer indices, never from real values, so it is too
large rather than too small. An operation with no rule here depends on all of its arguments.
"""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_arg

from ._nodes import (
    REAL,
    arguments_of,
    downstream,
    entries_of,
    inputs_of,
    is_continuous,
    is_pointwise,
    name_of,
    outputs_of,
    shape_of,
    upstream,
)
from ._signs import MOVES, is_linear

#: One row for each entry of a value, and one column for each entry of v.
Pattern: TypeAlias = sp.csr_array
#: Operations that take each entry of their result from one real argument, or else put zero there.
_PLACES = {*MOVES, "cat", "tril", "triu", "diag_embed", "slice_scatter", "select_scatter"}
_PLACES |= {
    "diagonal_scatter",
    "reflection_pad1d",
    "reflection_pad2d",
    "replication_pad1d",
    "replication_pad2d",
}
_REDUCTIONS = {"sum", "amax", "amin", "logsumexp", "linalg_vector_norm", "var", "std", "prod"}
_ALONG = {"_softmax", "_log_softmax", "cumsum", "logcumsumexp"}
#: Losses that sum a function of two entries.
_LOSSES = {
    "mse_loss",
    "huber_loss",
    "smooth_l1_loss",
    "soft_margin_loss",
    "binary_cross_entropy_with_logits",
}


class TooDense(Exception):
    """A pattern would have more entries than the budget allows."""


class Patterns:
    """Of one graph whose first input is v.

    Args:
        graph: The graph.
        known: The values of some of its other inputs. Those that were used end up in `read`.
        budget: The most entries of any pattern.
    """

    def __init__(self, graph: Graph, known: Mapping[int, Tensor], budget: float) -> None:
        v, *data = inputs_of(graph)
        self.n, self.budget, self.read = shape_of(v)[0], budget, set[int]()
        self._moving, self._slots = downstream(graph, [v]), {x: i for i, x in enumerate(data)}
        self._known = known
        self._of: dict[Node, Pattern] = {v: sp.eye_array(self.n, dtype=bool, format="csr")}
        self._coupled: list[tuple[Pattern, Pattern]] = []
        for node in graph.nodes:
            if node in self._moving and node.op == "call_function":
                self._of[node] = self._derive(node)
        #: The pattern of each output's Jacobian.
        self.outputs = [self.of(x) for x in outputs_of(graph)]

    def hessian(self) -> Pattern:
        """The pattern of the Hessian of any weighted sum of the outputs."""
        if not self._coupled:
            return sp.csr_array((self.n, self.n), dtype=bool)
        left, right = (sp.vstack(side, format="csr") for side in zip(*self._coupled))
        half = self._product(left.T.tocsr(), right)
        return (half + half.T).tocsr()

    def of(self, node: Node) -> Pattern:
        if node in self._of:
            return self._of[node]
        return sp.csr_array((entries_of(node), self.n), dtype=bool)

    def _derive(self, node: Node) -> Pattern:
        name = name_of(node)
        if node.target is operator.getitem:  # Its source is one row, for all of its results.
            return self._take(self._of[node.args[0]], np.zeros(entries_of(node), int))
        if name == "reshape":
            return self._of[node.args[0]]
        found = None
        if "shape" in node.meta:
            if is_pointwise(node.target) or name in (*_LOSSES, "complex", "_conj"):
                return self._pointwise(node)
            if name == "view_as_real":
                return self._take(self._of[node.args[0]], np.arange(entries_of(node)) // 2)
            if name in _PLACES or name == "constant_pad_nd":
                found = self._placed(node)
            elif name in ("mm", "bmm"):
                found = self._matrix_product(node)
            elif name in ("index_add", "scatter_add"):
                found = self._scattered(node)
            elif name in _REDUCTIONS or name in _ALONG:
                found = self._reduced(node)
            elif name == "convolution":
                found = self._convolved(node)
        if found is None:
            sources = [self._of[x] for x in node.all_input_nodes if x in self._of]
            whole = self._merge(sp.vstack(sources, format="csr"), None, 1)
            if not is_linear(node, self._moving):
                self._coupled.append((whole, whole))
            found = self._take(whole, np.zeros(entries_of(node), int))
        return found

    def _pointwise(self, node: Node) -> Pattern:
        shape = np.broadcast_shapes(*map(shape_of, node.all_input_nodes))
        sources = [x for x in node.all_input_nodes if x in self._of and is_continuous(x)]
        parts = [self._spread(x, shape) for x in sources]
        total = (
            sum(parts[1:], parts[0])
            if parts
            else sp.csr_array((math.prod(shape), self.n), dtype=bool)
        )
        if name_of(node) == "mul" and len(parts) == 2:
            self._coupled.append((parts[0], parts[1]))
        elif not (
            is_linear(node, self._moving) or name_of(node) == "where" or not is_continuous(node)
        ):
            self._coupled.append((total, total))
        return total if shape == shape_of(node) else self._merge(total, None, 1)

    def _placed(self, node: Node) -> Pattern | None:
        """Run the operation on the numbers of the entries, from 1 on."""
        sources, first = [], 1
        numbers: dict[Node, Any] = {}
        for x in node.all_input_nodes:
            if not is_continuous(x):
                numbers[x] = self._value(x)
            elif x in self._of:
                numbers[x] = torch.arange(first, first + entries_of(x), dtype=REAL).reshape(
                    shape_of(x)
                )
                sources.append(self._of[x])
                first += entries_of(x)
            else:
                numbers[x] = torch.zeros((), dtype=REAL).expand(shape_of(x))
        if any(x is None for x in numbers.values()) or not sources:
            return None
        args, kwargs = map_arg((node.args, node.kwargs), numbers.__getitem__)
        args = args[:2] if name_of(node) == "constant_pad_nd" else args
        index = node.target(*args, **kwargs).flatten().long().numpy() - 1
        return self._take(
            sources[0] if len(sources) == 1 else sp.vstack(sources, format="csr"), index
        )

    def _reduced(self, node: Node) -> Pattern:
        x, dims = node.args[0], arguments_of(node).get("dim")
        rank = len(shape_of(x))
        dims = [dims] if isinstance(dims, int) else dims or range(rank)
        dims = {dim % max(rank, 1) for dim in dims}
        kept = tuple(1 if i in dims else size for i, size in enumerate(shape_of(x)))
        groups = _numbers(kept, shape_of(x))
        merged = self._merge(self._of[x], groups, math.prod(kept))
        if not is_linear(node, self._moving):
            self._coupled.append((merged, merged))
        return self._take(merged, groups) if name_of(node) in _ALONG else merged

    def _matrix_product(self, node: Node) -> Pattern:
        parts, shape = [], shape_of(node)
        for x, inner in zip(node.args, (-1, -2)):
            kept = list(shape_of(x))
            kept[inner] = 1
            merged = self._merge(self.of(x), _numbers(kept, shape_of(x)), math.prod(kept))
            parts.append(self._take(merged, _numbers(kept, shape)))
        if not is_linear(node, self._moving):  # Entries meet if they share their inner index.
            sides = []
            for x, outer in zip(node.args, (-2, -1)):
                kept = list(shape_of(x))
                kept[outer] = 1
                sides.append(self._merge(self.of(x), _numbers(kept, shape_of(x)), math.prod(kept)))
            self._coupled.append((sides[0], sides[1]))
        return parts[0] + parts[1]

    def _scattered(self, node: Node) -> Pattern | None:
        base, dim, index, source = node.args[:4]
        if (places := self._value(index)) is None or not shape_of(source):
            return None
        numbers = torch.arange(entries_of(base)).reshape(shape_of(base))
        pick = torch.index_select if name_of(node) == "index_add" else torch.gather
        targets = pick(numbers, dim, places)
        if targets.shape != shape_of(source):
            return None
        return self.of(base) + self._merge(
            self.of(source), targets.flatten().numpy(), entries_of(base)
        )

    def _convolved(self, node: Node) -> Pattern | None:
        x, weight, bias, stride, padding, dilation, transposed, _, _ = node.args
        if transposed or weight in self._of or bias in self._of or len(shape_of(x)) > 4:
            return None
        # All channels of a window feed all channels of its result.
        samples, _, *space = shape_of(x)
        kept = (samples, 1, *space)
        pixels = self._merge(self._of[x], _numbers(kept, shape_of(x)), math.prod(kept))
        flat = [1] * (2 - len(space))
        numbers = torch.arange(1, math.prod(kept) + 1, dtype=REAL).reshape(
            samples, 1, *flat, *space
        )
        windows = torch.nn.functional.unfold(
            numbers,
            (*flat, *shape_of(weight)[2:]),
            (*flat, *dilation * (len(space) // len(dilation))),
            (*[0] * len(flat), *padding * (len(space) // len(padding))),
            (*flat, *stride * (len(space) // len(stride))),
        )
        out = (samples, 1, windows.shape[2])
        taken = self._take(pixels, windows.flatten().long().numpy() - 1)
        merged = self._merge(taken, _numbers(out, windows.shape), math.prod(out))
        return self._take(merged, _numbers(out, (samples, shape_of(node)[1], out[2])))

    def _value(self, node: Node) -> Tensor | None:
        """The value of an index, if it is the same at every point and is known."""
        needed = upstream([node])
        slots = [self._slots[x] for x in needed if x in self._slots]
        if node in self._moving or not all(slot in self._known for slot in slots):
            return None
        self.read.update(slots)

        def evaluate(x: Node) -> Any:
            if x.op != "call_function":
                return (self._known[self._slots[x]] if x in self._slots else x.meta["value"]).cpu()
            args, kwargs = map_arg((x.args, x.kwargs), evaluate)
            return x.target(*args, **{k: a for k, a in kwargs.items() if k != "device"})

        return evaluate(node)

    def _spread(self, x: Node, shape: Sequence[int]) -> Pattern:
        if entries_of(x) == math.prod(shape):
            return self._of[x]
        return self._take(self._of[x], _numbers(shape_of(x), shape))

    def _take(self, pattern: Pattern, index: np.ndarray) -> Pattern:
        """The rows in `index`, with an empty one for each -1."""
        present = index >= 0
        counts = np.zeros(len(index), np.int64)
        counts[present] = pattern.indptr[index[present] + 1] - pattern.indptr[index[present]]
        if counts.sum() > self.budget:
            raise TooDense
        rows = pattern[index[present]]
        starts = np.concatenate([[0], counts.cumsum()])
        return sp.csr_array((rows.data, rows.indices, starts), shape=(len(index), self.n))

    def _merge(self, pattern: Pattern, groups: np.ndarray | None, count: int) -> Pattern:
        """The union of the rows in each of `count` groups. None puts all in one."""
        rows = np.arange(pattern.shape[0])
        places = (np.zeros_like(rows) if groups is None else groups, rows)
        return sp.csr_array((np.ones(len(rows), bool), places), shape=(count, len(rows))) @ pattern

    def _product(self, left: Pattern, right: Pattern) -> Pattern:
        widths = np.diff(right.indptr).astype(float)
        if np.minimum(left @ widths, self.n).sum() > self.budget:
            raise TooDense
        return left @ right


def _numbers(shape: Sequence[int], broadcast: Sequence[int]) -> np.ndarray:
    """The number of the entry of `shape` that each entry of `broadcast` comes from."""
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), broadcast).ravel()
