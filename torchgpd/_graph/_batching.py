"""Turn a graph of one sample into a graph of any number of samples.

`torch.vmap` does the same while a function runs, at ten times the cost of a small operation. Here
it is done once. An operation with no rule below is still left to `torch.vmap`.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from types import BuiltinFunctionType
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_aggregate, map_arg

from .._torch import QuickGraph, schema_of
from ._nodes import (
    add_call,
    arguments_of,
    aten,
    entries_of,
    inputs_of,
    is_pointwise,
    name_of,
    shape_of,
)

Shape = tuple[int, ...]

# Their Python bindings take the same arguments as the ATen operations, and are twice as fast.
_BOUND = {
    *("abs", "add", "cat", "clamp", "div", "exp", "gather", "index_select", "log", "mm", "mul"),
    *("neg", "permute", "pow", "reciprocal", "relu", "reshape", "sigmoid", "sqrt", "sub", "sum"),
    "where",
}
# Operations along `dim`, whose tensors must all have the batch.
_ALONG_DIM = {
    *("_log_softmax", "_log_softmax_backward_data", "_softmax", "_softmax_backward_data", "all"),
    *("amax", "amin", "any", "argmax", "argmin", "cat", "cummax", "cumsum", "gather"),
    *("linalg_vector_norm", "logsumexp", "max", "min", "scatter", "scatter_add"),
    *("slice_scatter", "sort", "sum", "topk"),
}
_OVER_ALL = {
    **dict.fromkeys(("max", "amax"), torch.amax),
    **dict.fromkeys(("min", "amin"), torch.amin),
    **{"any": torch.any, "all": torch.all, "linalg_vector_norm": torch.linalg.vector_norm},
}
# Operations on the last dimensions of their one tensor.
_TRAILING = {"constant_pad_nd", "linalg_cholesky_ex", "tril", "triu"}
# `matmul` repeats a shared factor for each sample, which beats `einsum` up to this many entries.
# A constant of that size is kept whole.
_SMALL = 64
# Operations with one of these in their names return their first argument with some entries changed.
_WRITES = ("scatter", "fill", "put", "index_add", "index_copy", "index_reduce")
# They raise for the whole batch if one sample is not finite.
_ITERATIVE = {"_linalg_eigh", "_linalg_svd"}


def batch(graph: Graph, batched: Sequence[bool]) -> Graph:
    """The inputs marked `batched` gain a first dimension. Nodes note it in `meta["batched"]`."""
    builder = _Batcher()
    flags = dict(zip(inputs_of(graph), batched))
    for node in graph.nodes:
        if node.op == "output":
            builder.graph.output(tuple(map(builder.get, node.args[0])))
        elif node.op == "call_function":
            builder.translate(node)
        else:
            new = builder.new[node] = builder.graph.node_copy(node)
            new.meta["batched"] = flags.get(node, False)
            if "fill" in node.meta and math.prod(shape_of(node)) <= _SMALL:
                new.meta["value"] = node.meta["value"].clone(memory_format=torch.contiguous_format)
            elif "fill" in node.meta:  # torch.export cannot save it expanded.
                value = node.meta["value"]
                new.meta |= {"value": value.new_full((), node.meta["fill"]), "shape": ()}
                spread = builder.call(
                    aten.expand.default, (new, value.shape), value.shape, batched=False
                )
                builder.new[node] = spread
    return builder.graph


class _Batcher:
    """A reshape is put off until some operation needs it, since most cancel."""

    def __init__(self) -> None:
        self.graph = QuickGraph()
        self.new: dict[Node, Node] = {}
        self._views: dict[tuple[Node, Shape], Node] = {}

    def has_batch(self, node: Node) -> bool:
        return self.new[node].meta["batched"]

    def call(
        self, op: Any, args: Any, shape: Any, kwargs: Any = None, batched: bool = True
    ) -> Node:
        meta = {"batched": batched} | ({} if shape is None else {"shape": tuple(shape)})
        return add_call(self.graph, op, args, kwargs, meta)

    def get(self, node: Node, shape: Shape | None = None) -> Node:
        """The new node for `node`, with `shape` or its own shape after any batch dimension."""
        new = self.new[node]
        shape = node.meta.get("shape") if shape is None else shape
        if shape is None or shape_of(new) == shape:
            return new
        if (new, shape) not in self._views:
            batched = new.meta["batched"]
            if batched and 0 in shape:
                view = self.call(_reshape_empty, (new, shape), shape)
            else:
                size = (-1, *shape) if batched else shape
                view = self.call(torch.reshape, (new, size), shape, batched=batched)
            self._views[new, shape] = view
        return self._views[new, shape]

    def spread(self, node: Node, like: Node) -> Node:
        """As `get`, but what the samples share is repeated for each of those of `like`."""
        if self.has_batch(node):
            return self.get(node)
        return self.call(for_each, (self.get(node), self.new[like]), shape_of(node))

    def translate(self, node: Node) -> None:
        name, shape = name_of(node), node.meta.get("shape")
        if node.target is aten.reshape.default:
            self.new[node] = self.new[node.args[0]]
        elif node.target is operator.getitem or not any(map(self.has_batch, node.all_input_nodes)):
            args, kwargs = map_arg((node.args, node.kwargs), self.get)
            batched = any(map(self.has_batch, node.all_input_nodes))
            self.new[node] = self.call(_fastest(node), args, shape, kwargs, batched)
        else:
            rule = _pointwise if is_pointwise(node.target) else _RULES.get(name)
            self.new[node] = (rule and rule(self, node)) or _by_vmap(self, node)


def _fastest(node: Node) -> Any:
    bound = getattr(torch, name_of(node), None) if name_of(node) in _BOUND else None
    usable = isinstance(bound, BuiltinFunctionType) and not node.kwargs
    simple = isinstance(node.args[0], (Node, list, tuple)) if usable else False
    return bound if simple and (not is_pointwise(node.target) or _is_plain(node)) else node.target


def _is_plain(node: Node) -> bool:
    return name_of(node) == "where" or len(node.args) <= 2


def _reshape_empty(x: Tensor, shape: Shape) -> Tensor:
    return x.reshape(x.shape[0], *shape)


def for_each(x: Tensor, like: Tensor) -> Tensor:
    return x.expand(like.shape[0], *x.shape)


def _pointwise(b: _Batcher, node: Node) -> Node:
    rank = max(len(shape_of(x)) for x in node.all_input_nodes)

    def aligned(x: Node) -> Node:
        return b.get(x, (1,) * (rank - len(shape_of(x))) * b.has_batch(x) + shape_of(x))

    args, kwargs = map_arg((node.args, node.kwargs), aligned)
    return b.call(_fastest(node), args, node.meta.get("shape"), kwargs)


def _expand(b: _Batcher, node: Node) -> Node:
    x, shape = node.args[0], shape_of(node)
    aligned = b.get(x, (1,) * (len(shape) - len(shape_of(x))) + shape_of(x))
    return b.call(aten.expand.default, (aligned, (-1, *shape)), shape)


def _permute(b: _Batcher, node: Node) -> Node:
    x, order = node.args
    return b.call(torch.permute, (b.get(x), (0, *(i + 1 for i in order))), shape_of(node))


def _along_dim(b: _Batcher, node: Node, shared: str = "") -> Node | None:
    """The argument named `shared` must have no batch."""
    given, first = arguments_of(node), node.all_input_nodes[0]
    if not all(map(shape_of, node.all_input_nodes)):
        return None
    if given.get("dim") in (None, [], ()):
        return _over_all(b, node)
    if shared and b.has_batch(given[shared]):
        return None
    like, rank = next(filter(b.has_batch, node.all_input_nodes)), len(shape_of(first))
    args, kwargs = [], {}
    for i, spec in enumerate(schema_of(node.target).arguments):
        if spec.name == "dim":
            value = map_aggregate(given["dim"], lambda dim: dim % rank + 1)
        else:
            get = b.get if spec.name == shared else partial(b.spread, like=like)
            value = map_arg(given[spec.name], get)
        if not spec.kwarg_only:
            args.append(value)
        elif i < len(node.args) or spec.name in node.kwargs or spec.name == "dim":
            kwargs[spec.name] = value
    return b.call(_fastest(node), args, node.meta.get("shape"), kwargs)


def _over_all(b: _Batcher, node: Node) -> Node | None:
    """A reduction that names no dimension."""
    (x, *others), name = node.all_input_nodes, name_of(node)
    if others or name not in _OVER_ALL or not entries_of(x):
        return None
    order = [arguments_of(node)["ord"]] if name == "linalg_vector_norm" else []
    return b.call(_OVER_ALL[name], (b.get(x, (entries_of(x),)), *order, 1), ())


def _slice(b: _Batcher, node: Node) -> Node | None:
    x, dim, start, _, step = arguments_of(node).values()
    if step != 1:
        return _along_dim(b, node)
    return b.call(torch.narrow, (b.get(x), dim + 1, start, shape_of(node)[dim]), shape_of(node))


def _diagonal(b: _Batcher, node: Node) -> Node:
    x, offset, *dims = arguments_of(node).values()
    dims = [dim % len(shape_of(x)) + 1 for dim in dims]
    return b.call(torch.diagonal, (b.get(x), offset, *dims), shape_of(node))


def _trailing(b: _Batcher, node: Node) -> Node:
    args, kwargs = map_arg((node.args, node.kwargs), b.get)
    return b.call(node.target, args, node.meta.get("shape"), kwargs)


def _product(b: _Batcher, node: Node) -> Node:
    left, right = node.args
    (rows, inner), columns = shape_of(left), shape_of(right)[1]
    if not b.has_batch(left) and columns == 1:
        return b.call(torch.nn.functional.linear, (b.get(right, (inner,)), b.get(left)), (rows,))
    if not b.has_batch(right) and rows == 1:
        return b.call(torch.mm, (b.get(left, (inner,)), b.get(right)), (columns,))
    op = torch.bmm if b.has_batch(left) and b.has_batch(right) else torch.matmul
    return b.call(op, (b.get(left), b.get(right)), (rows, columns))


def _products(b: _Batcher, node: Node) -> Node:
    if all(b.has_batch(x) or math.prod(shape_of(x)) <= _SMALL for x in node.args):
        return b.call(torch.matmul, tuple(map(b.get, node.args)), shape_of(node))
    left, right = ("s" * b.has_batch(x) for x in node.args)
    formula = f"{left}gik,{right}gkj->sgij"
    return b.call(torch.einsum, (formula, *map(b.get, node.args)), shape_of(node))


def _iterative(b: _Batcher, node: Node) -> Node:
    args, kwargs = map_arg((node.args, node.kwargs), b.get)
    op = node.target

    def where_finite(matrix: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, ...]:
        poison = (0 * matrix.detach()).sum((-2, -1)).real
        results = op(matrix.nan_to_num(0, 0, 0), *args, **kwargs)
        return tuple(
            x + poison.reshape(*poison.shape, *[1] * (x.ndim - poison.ndim))
            if x.ndim > poison.ndim and x.numel()
            else x.new_zeros(matrix.shape[0], 0)
            for x in results
        )

    return b.call(where_finite, args, None, kwargs)


def _by_vmap(b: _Batcher, node: Node) -> Node:
    sources, op = node.all_input_nodes, node.target
    places = {x: _Place(i) for i, x in enumerate(sources)}
    template = map_arg((node.args, node.kwargs), places.__getitem__)
    items = [user.args[1] for user in node.users if user.target is operator.getitem]

    def one(*values: Tensor) -> Any:
        args, kwargs = map_aggregate(template, lambda x: values[x] if type(x) is _Place else x)
        out = op(*args, **kwargs)
        return out if isinstance(out, Tensor) else {i: out[i] for i in items}

    # vmap's rules for writing into a shared tensor mix the samples up, so it is repeated.
    target = node.args[0] if any(word in name_of(node) for word in _WRITES) else None
    like = next(filter(b.has_batch, sources))
    mapped = torch.vmap(one, tuple(0 if b.has_batch(x) or x is target else None for x in sources))
    given = [b.spread(x, like) if x is target else b.get(x) for x in sources]

    def vmapped(*values: Tensor) -> Any:
        return mapped(*values)

    return b.call(vmapped, given, node.meta.get("shape"))


class _Place(int):
    """Stands for the tensor at this position."""


_RULES: dict[str, Callable[[_Batcher, Node], Node | None]] = {
    **dict.fromkeys(_ALONG_DIM, _along_dim),
    **dict.fromkeys(("index_select", "index_add"), partial(_along_dim, shared="index")),
    **dict.fromkeys(_TRAILING, _trailing),
    **dict.fromkeys(_ITERATIVE, _iterative),
    "detach": _trailing,
    "diagonal": _diagonal,
    "slice": _slice,
    "expand": _expand,
    "permute": _permute,
    "mm": _product,
    "bmm": _products,
}
