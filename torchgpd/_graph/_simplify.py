"""Rewrite a graph in fewer kinds of operation, and with less work.

Other passes then need one rule for all the ways to reshape, one for all products, and so on.
"""

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_aggregate, map_arg

from .._torch import QuickGraph
from ._nodes import (
    REAL,
    add_call,
    add_constant,
    add_input,
    arguments_of,
    aten,
    extract,
    inputs_of,
    is_opaque,
    is_pointwise,
    name_of,
    op_name,
    shape_of,
)
from ._record import Unrecordable

Shape = tuple[int, ...]
#: A constant with more entries than this is computed when it is needed, not stored.
_LARGEST_CONSTANT = 2**20


def simplify(graph: Graph, keep_detach: bool) -> Graph:
    """Without `keep_detach`, the result has the same values but may have other derivatives."""
    builder, new = _Builder(keep_detach), {}
    for node in graph.nodes:
        if node.op == "placeholder":
            new[node] = add_input(builder.graph, node.meta)
        elif node.op == "get_attr":
            new[node] = builder.constant(node.meta["value"])
        elif node.op == "output":
            outputs = [new[x] for x in node.args[0]]
        elif node.meta or node.users:
            new[node] = builder.rewrite(node, lambda x: map_arg(x, new.__getitem__))
    return extract(builder.graph, inputs_of(builder.graph), outputs)


def fill_of(node: object) -> float | None:
    """The one number that a constant is known to hold everywhere."""
    if isinstance(node, Node):
        return node.meta.get("fill")
    return node if isinstance(node, (int, float)) else None


class _Builder:
    """Adds nodes to a graph, unless they are constant or already there."""

    def __init__(self, keep_detach: bool) -> None:
        self.graph, self.keep_detach = QuickGraph(), keep_detach
        self._known: dict[Hashable, Node] = {}
        self._meta: dict[str, Any] = {}

    def rewrite(self, node: Node, translate: Callable[[Any], Any]) -> Any:
        self._meta = node.meta
        args, kwargs = translate(node.args), translate(node.kwargs)
        if node.target is operator.getitem and not isinstance(args[0], Node):
            return args[0][args[1]]
        if is_opaque(node):
            return add_call(self.graph, node.target, args, kwargs, node.meta)
        name = name_of(node).removesuffix("_copy") if name_of(node) != "_to_copy" else "_to_copy"
        if name.startswith(("as_strided", "set", "resize")):
            raise Unrecordable(f"{name} depends on the layout in memory")
        if rule := _RULES.get(name):
            given = translate(tuple(arguments_of(node).values()))
            if (result := rule(self, node.meta.get("shape"), *given)) is not None:
                return result
        if is_pointwise(node.target):
            return self.pointwise(node.target, args, kwargs, shape_of(node) if node.meta else None)
        return self.call(node.target, args, node.meta.get("shape"), kwargs)

    def call(
        self,
        op: Any,
        args: Sequence[Any],
        shape: Shape | None,
        kwargs: Any = None,
        like: Any = None,
    ) -> Any:
        """The result has the dtype of `like`, or else of the node that is being rewritten."""
        kwargs, sources = kwargs or {}, list[Node]()
        map_arg((tuple(args), kwargs), sources.append)
        small = shape is None or math.prod(shape) <= _LARGEST_CONSTANT
        if small and all("value" in x.meta for x in sources):
            values = map_arg((tuple(args), kwargs), lambda x: x.meta["value"])
            out = op(*values[0], **values[1])
            return map_aggregate(out, lambda x: self.constant(x) if isinstance(x, Tensor) else x)
        key = (op, repr((args, kwargs)))
        if key not in self._known:
            source = like.meta if like else self._meta
            meta = {name: source[name] for name in ("dtype", "device") if name in source}
            meta |= {} if shape is None else {"shape": tuple(shape)}
            self._known[key] = add_call(self.graph, op, args, kwargs, meta)
        return self._known[key]

    def constant(self, value: Tensor) -> Node:
        if value.numel() == 1 and not (value.is_meta or value.is_complex()):
            return self.full(tuple(value.shape), value.item(), value.dtype, value.device)
        if value.numel() == 0:
            return self.full(tuple(value.shape), 0, value.dtype, value.device)
        return add_constant(self.graph, value.clone(memory_format=torch.contiguous_format))

    def full(self, shape: Shape, fill: float, dtype: Any = None, device: Any = None) -> Node:
        dtype, device = dtype or self._meta["dtype"], device or self._meta["device"]
        key = (tuple(shape), repr(fill), dtype, device)
        if key not in self._known:
            value = torch.full((), fill, dtype=dtype, device=device).expand(shape)
            self._known[key] = add_constant(self.graph, value)
            self._known[key].meta["fill"] = fill
        return self._known[key]

    def move(self, op: Any, x: Node, shape: Shape, *args: Any) -> Node:
        """An operation that only moves or repeats the entries of `x`."""
        if (fill := fill_of(x)) is not None:
            return self.full(shape, fill, x.meta["dtype"], x.meta["device"])
        return self.call(op, (x, *args), shape, like=x)

    def reshape(self, x: Node, shape: Shape) -> Node:
        x = x.args[0] if x.target is aten.reshape.default else x
        return x if shape_of(x) == shape else self.move(aten.reshape.default, x, shape, shape)

    def expand(self, x: Node, shape: Shape) -> Node:
        x = x.args[0] if x.target is aten.expand.default else x
        if math.prod(shape_of(x)) == math.prod(shape) > 0:
            return self.reshape(x, shape)
        return x if shape_of(x) == shape else self.move(aten.expand.default, x, shape, shape)

    def permute(self, x: Node, order: Sequence[int]) -> Node:
        order = [i % len(order) for i in order]
        if x.target is aten.permute.default:
            x, order = x.args[0], [x.args[1][i] for i in order]
        shape, moved = (
            tuple(shape_of(x)[i] for i in order),
            [i for i in order if shape_of(x)[i] != 1],
        )
        if moved == sorted(moved):
            return self.reshape(x, shape)
        return self.move(aten.permute.default, x, shape, order)

    def slice(self, x: Node, dim: int, start: int | None, end: int | None, step: int = 1) -> Node:
        dim, shape = dim % len(shape_of(x)), list(shape_of(x))
        kept = range(shape[dim])[start:end:step]
        if len(kept) == shape[dim]:
            return x
        shape[dim] = len(kept)
        if not kept:
            return self.full(tuple(shape), 0, x.meta["dtype"], x.meta["device"])
        return self.move(aten.slice.Tensor, x, tuple(shape), dim, kept.start, kept.stop, step)

    def pad(self, x: Node, shape: Shape, dim: int, start: int) -> Node:
        dim %= len(shape)
        if shape_of(x) == shape:
            return x
        if 0 in shape_of(x) or fill_of(x) == 0:
            return self.full(shape, 0)
        pads = [0, 0] * (len(shape) - 1 - dim) + [start, shape[dim] - start - shape_of(x)[dim]]
        return self.call(aten.constant_pad_nd.default, (x, pads), shape)

    def pointwise(self, op: Any, args: Sequence[Any], kwargs: Any, shape: Shape | None) -> Any:
        """Work on operands as they were before an `expand`, and drop `* 1` and `+ 0`."""
        if shape is None:
            return self.call(op, args, shape, kwargs)
        name, nodes = op_name(op), [x for x in args if isinstance(x, Node)]
        if len(args) == 2 and not kwargs and all(x.meta["dtype"] == REAL for x in nodes):
            neutral = {"mul": 1, "div": 1, "pow": 1, "add": 0, "sub": 0}.get(name, math.nan)
            if name == "pow" and fill_of(args[1]) == 0:
                return self.full(shape, 1)
            for this, other in (args, args[::-1]) if name in ("mul", "add") else (args,):
                if isinstance(this, Node) and fill_of(other) == neutral:
                    return self.expand(this, shape)
        args, kwargs = map_arg((tuple(args), kwargs), self._unexpanded)
        shapes: list[Shape] = []
        map_arg((args, kwargs), lambda x: shapes.append(shape_of(x)))
        return self.expand(self.call(op, args, _broadcast(shapes), kwargs), shape)

    def _unexpanded(self, x: Node) -> Node:
        if (fill := fill_of(x)) is not None:
            return self.full((), fill, x.meta["dtype"], x.meta["device"])
        return x.args[0] if x.target is aten.expand.default else x

    def product(self, a: Node, b: Node, shape: Shape) -> Node:
        """`a @ b` for vectors and matrices, as a product of matrices."""
        a = self.reshape(a, (1, *shape_of(a))[-2:])
        b = self.reshape(b, (*shape_of(b), 1)[:2])
        (rows, inner), columns = shape_of(a), shape_of(b)[1]
        if 0 in (inner, fill_of(a), fill_of(b)):
            return self.full(shape, 0)
        for this, other in ((a, b), (b, a)):
            if (factor := _multiple_of_identity(this)) is not None:
                scaled = self.pointwise(aten.mul.Tensor, (other, factor), {}, shape_of(other))
                return self.reshape(scaled, shape)
        if inner == 1:
            return self.reshape(self.pointwise(aten.mul.Tensor, (a, b), {}, (rows, columns)), shape)
        return self.reshape(self.call(aten.mm.default, (a, b), (rows, columns)), shape)

    def sum(self, x: Node, dims: Sequence[int] | None, shape: Shape) -> Node | None:
        before = shape_of(x)
        if x.meta["dtype"] != self._meta["dtype"]:
            return None
        if not before:
            return x
        dims = sorted(i % len(before) for i in dims or range(len(before)) if before[i] != 1)
        if not dims:
            return self.reshape(x, shape)
        kept = tuple(1 if i in dims else size for i, size in enumerate(before))
        return self.reshape(self.call(aten.sum.dim_IntList, (x, dims, True), kept), shape)


def _multiple_of_identity(x: Node) -> float | None:
    if len(shape := shape_of(x)) != 2 or shape[0] != shape[1]:
        return None
    if (value := x.meta.get("value")) is not None and not value.is_meta:
        first = value[0, 0].item()
        is_even = bool((value.diagonal() == first).all()) and value.count_nonzero() == len(value)
        return first if is_even and isinstance(first, float) else None
    if x.target is aten.mul.Tensor and (factor := fill_of(x.args[1])) is not None:
        return None if (inner := _multiple_of_identity(x.args[0])) is None else factor * inner
    if x.target is aten.permute.default:
        return _multiple_of_identity(x.args[0])
    return 1.0 if name_of(x) == "eye" else None


def _broadcast(shapes: Sequence[Shape]) -> Shape:
    rank = max(map(len, shapes))
    padded = [(1,) * (rank - len(shape)) + shape for shape in shapes]
    return tuple(0 if 0 in sizes else max(sizes) for sizes in zip(*padded))


def _transpose(b: _Builder, shape: Shape, x: Node, i: int = 0, j: int = -1) -> Node:
    order = list(range(len(shape)))
    if order:
        order[i], order[j] = order[j], order[i]
    return b.permute(x, order)


def _select(b: _Builder, shape: Shape, x: Node, dim: int, index: int) -> Node:
    index %= shape_of(x)[dim]
    return b.reshape(b.slice(x, dim, index, index + 1), shape)


def _split(b: _Builder, _: None, x: Node, sizes: Any, dim: int) -> list[Node]:
    total = shape_of(x)[dim]
    sizes = [sizes] * max(1, -(-total // max(sizes, 1))) if isinstance(sizes, int) else sizes
    return [b.slice(x, dim, sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sizes))]


def _unbind(b: _Builder, _: None, x: Node, dim: int) -> list[Node]:
    shape = list(shape_of(x))
    return [_select(b, tuple(shape), x, dim, i) for i in range(shape.pop(dim))]


def _cat(b: _Builder, shape: Shape, parts: Sequence[Node], dim: int) -> Node | None:
    if 0 in shape:
        return b.full(shape, 0)
    kept = [x for x in parts if 0 not in shape_of(x)]
    if len({x.meta["dtype"] for x in parts}) > 1:
        kept = [_cast(b, x) for x in kept]
    return kept[0] if len(kept) == 1 else b.call(aten.cat.default, (kept, dim % len(shape)), shape)


def _stack(b: _Builder, shape: Shape, parts: Sequence[Node], dim: int) -> Node | None:
    one = tuple(1 if i == dim % len(shape) else size for i, size in enumerate(shape))
    return _cat(b, shape, [b.reshape(x, one) for x in parts], dim)


def _cast(b: _Builder, x: Node) -> Node:
    if all(x.meta[name] == b._meta[name] for name in ("dtype", "device")):
        return x
    kwargs = {"dtype": b._meta["dtype"]}
    if x.meta["device"] != b._meta["device"]:
        kwargs["device"] = b._meta["device"]
    return b.call(aten._to_copy.default, (x,), shape_of(x), kwargs)


def _slice_backward(
    b: _Builder, shape: Shape, x: Node, _: Any, dim: int, start: int, end: int, step: int
) -> Node | None:
    if step != 1:
        return _slice_scatter(b, shape, b.full(shape, 0), x, dim, start, end, step)
    return b.pad(x, shape, dim, range(shape[dim])[start:end].start)


def _slice_scatter(
    b: _Builder, shape: Shape, x: Node, part: Node, dim: int, start: int, end: int, step: int
) -> Node:
    kept = range(shape[dim])[start:end]  # An open end overflows in vmap's rule for the derivative.
    return b.call(aten.slice_scatter.default, (x, part, dim, kept.start, kept.stop, step), shape)


def _select_scatter(b: _Builder, shape: Shape, x: Node, part: Node, dim: int, index: int) -> Node:
    one = tuple(1 if i == dim % len(shape) else size for i, size in enumerate(shape))
    index %= shape[dim]
    return _slice_scatter(b, shape, x, b.reshape(part, one), dim, index, index + 1, 1)


def _select_backward(b: _Builder, shape: Shape, x: Node, _: Any, dim: int, index: int) -> Node:
    one = tuple(1 if i == dim % len(shape) else size for i, size in enumerate(shape))
    return b.pad(b.reshape(x, one), shape, dim, index % shape[dim])


def _add_product(
    b: _Builder, shape: Shape, bias: Node, left: Node, right: Node, beta: float, alpha: float
) -> Node:
    total = b.pointwise(aten.mul.Tensor, (b.product(left, right, shape), alpha), {}, shape)
    if beta == 0:
        return total
    bias = b.pointwise(aten.mul.Tensor, (bias, beta), {}, shape_of(bias))
    return b.pointwise(aten.add.Tensor, (total, bias), {}, shape)


def _products(b: _Builder, shape: Shape, left: Node, right: Node) -> Node | None:
    """A stack of products that repeats one factor is a single product."""
    count, rows, columns = shape

    def single(x: Node) -> Node | None:
        source = x.args[0] if x.target is aten.reshape.default else x
        is_whole = source.target is aten.expand.default and shape_of(source)[-2:] == shape_of(x)[1:]
        source = source.args[0] if is_whole else x
        lone = shape_of(source)[-2:] == shape_of(x)[1:] and math.prod(shape_of(source)[:-2]) == 1
        return b.reshape(source, shape_of(x)[1:]) if lone else None

    inner = shape_of(left)[2]
    if 0 in (*shape, inner):
        return None
    if (matrix := single(right)) is not None:
        return b.product(b.reshape(left, (count * rows, inner)), matrix, shape)
    if (matrix := single(left)) is not None:
        stacked = b.reshape(b.permute(right, (0, 2, 1)), (count * columns, inner))
        turned = b.product(stacked, b.permute(matrix, (1, 0)), (count, columns, rows))
        return b.permute(turned, (0, 2, 1))
    return None


def _dot(b: _Builder, shape: Shape, left: Node, right: Node) -> Node | None:
    return b.sum(b.pointwise(aten.mul.Tensor, (left, right), {}, shape_of(left)), None, shape)


def _sum(b: _Builder, shape: Shape, x: Node, *rest: Any) -> Node | None:
    return b.sum(x, rest[0] if len(rest) > 1 else None, shape)


def _mean(b: _Builder, shape: Shape, x: Node, *rest: Any) -> Node | None:
    if 0 in shape_of(x) or (total := _sum(b, shape, x, *rest)) is None:
        return None
    count = math.prod(shape_of(x)) // math.prod(shape)
    return b.pointwise(aten.div.Tensor, (total, count), {}, shape)


def _masked_fill(b: _Builder, shape: Shape, x: Node, mask: Node, value: Any) -> Node:
    value = _cast(b, value) if isinstance(value, Node) else b.full((), value)
    return b.pointwise(aten.where.self, (mask, value, x), {}, shape)


def _fill(b: _Builder, shape: Shape, _: Any, value: Any, *rest: Any) -> Node:
    return b.expand(_cast(b, value), shape) if isinstance(value, Node) else b.full(shape, value)


#: A rule takes the builder, the result's shape and the operation's arguments. None declines.
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("alias", "clone", "lift_fresh"), lambda b, shape, x, *_: x),
    "detach": lambda b, shape, x: None if b.keep_detach else x,
    "_to_copy": lambda b, shape, x, *_: _fill(b, shape, None, x),
    "copy": _fill,
    **dict.fromkeys(
        ("view", "_unsafe_view", "reshape", "_reshape_alias", "squeeze", "unsqueeze"),
        lambda b, shape, x, *rest: (
            b.reshape(x, shape) if x.meta["dtype"] == b._meta["dtype"] else None
        ),
    ),
    "expand": lambda b, shape, x, *_: b.expand(x, shape),
    "permute": lambda b, shape, x, order: b.permute(x, order),
    **dict.fromkeys(("t", "transpose"), _transpose),
    "slice": lambda b, shape, *args: b.slice(*args),
    "select": _select,
    **dict.fromkeys(("split", "split_with_sizes", "unsafe_split"), _split),
    "unbind": _unbind,
    "cat": _cat,
    "stack": _stack,
    "slice_backward": _slice_backward,
    "slice_scatter": _slice_scatter,
    "select_scatter": _select_scatter,
    "select_backward": _select_backward,
    **dict.fromkeys(("mm", "mv"), lambda b, shape, left, right: b.product(left, right, shape)),
    **dict.fromkeys(("addmm", "addmv"), _add_product),
    "bmm": _products,
    "dot": _dot,
    "sum": _sum,
    "mean": _mean,
    "masked_fill": _masked_fill,
    **dict.fromkeys(("fill", "full", "full_like"), _fill),
    "new_full": lambda b, shape, x, size, value, *_: b.full(shape, value),
    **dict.fromkeys(("ones", "ones_like", "new_ones"), lambda b, shape, *_: b.full(shape, 1)),
    **dict.fromkeys(
        (
            *("zero", "zeros", "zeros_like", "new_zeros", "_efficientzerotensor"),
            *("empty", "empty_like", "new_empty", "empty_strided", "new_empty_strided"),
        ),
        lambda b, shape, *_: b.full(shape, 0),
    ),
}
