"""How to read, build and run our `torch.fx` graphs.

A graph is a pure function of one sample. Its nodes are ATen operations that write to nothing, and
each knows its shape and dtype. A node with any other target is opaque: no pass looks inside it.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_arg

from .._torch import QuickGraph, is_faking, schema_of

aten = torch.ops.aten
#: The dtype of every real number in a graph, and of the solver's own arithmetic.
REAL = torch.float64

# Operations that act on each entry alone, though some releases of torch do not tag them so.
_ALSO_POINTWISE = {
    *("_to_copy", "elu", "elu_backward", "gelu", "hardtanh", "hardtanh_backward", "leaky_relu"),
    *("leaky_relu_backward", "log_sigmoid_backward", "masked_fill", "rsub", "softplus"),
    *("softplus_backward", "softshrink", "softshrink_backward", "threshold", "where"),
}


def shape_of(node: Node) -> tuple[int, ...]:
    return node.meta["shape"]


def entries_of(node: Node) -> int:
    return math.prod(node.meta.get("shape", ()))


def products_of(node: Node) -> int:
    """Roughly its multiplications. An entry of a product costs the length that is summed over."""
    name = name_of(node)
    if name in ("mm", "bmm"):
        return entries_of(node) * shape_of(node.args[0])[-1]
    if name == "convolution":
        return entries_of(node) * math.prod(shape_of(node.args[1])[1:])
    return max(map(entries_of, (node, *node.all_input_nodes)))


def is_complex(node: Node) -> bool:
    return "dtype" in node.meta and node.meta["dtype"].is_complex


def is_continuous(node: Node) -> bool:
    """Unlike an index or a mask, it has derivatives."""
    return node.meta.get("dtype") == REAL or is_complex(node)


def name_of(node: Node) -> str:
    """The name of the node's ATen operation without its overload, or "" if it has none."""
    return op_name(node.target)


def op_name(op: Any) -> str:
    return _aten_name(op) if getattr(op, "namespace", "") == "aten" else ""


@cache
def _aten_name(op: Any) -> str:
    return op.__name__.partition(".")[0]


def is_pointwise(op: Any) -> bool:
    name = op_name(op)
    return bool(name) and (torch.Tag.pointwise in op.tags or name in _ALSO_POINTWISE)


def is_opaque(node: Node) -> bool:
    return (
        node.op == "call_function"
        and node.target is not operator.getitem
        and schema_of(node.target) is None
    )


def arguments_of(node: Node) -> dict[str, Any]:
    """Every argument of the node's operation by name, defaults included."""
    return {
        a.name: node.args[i] if i < len(node.args) else node.kwargs.get(a.name, a.default_value)
        for i, a in enumerate(schema_of(node.target).arguments)
    }


def inputs_of(graph: Graph) -> list[Node]:
    return list(graph.find_nodes(op="placeholder"))


def outputs_of(graph: Graph) -> list[Node]:
    return list(next(iter(reversed(graph.nodes))).args[0])


def slots_read(graph: Graph, leading: int) -> set[int]:
    """The positions of the inputs that it uses, among those that follow the `leading` ones."""
    return {slot for slot, x in enumerate(inputs_of(graph)[leading:]) if x.users}


def downstream(graph: Graph, sources: Iterable[Node]) -> set[Node]:
    """The sources, and every node that data flows to from them."""
    found = set(sources)
    for node in graph.nodes:
        if not found.isdisjoint(node.all_input_nodes):
            found.add(node)
    return found


def upstream(sinks: Iterable[Node]) -> set[Node]:
    """The sinks, and every node that data flows from to them."""
    found, stack = set(), list(sinks)
    while stack:
        if (node := stack.pop()) not in found:
            found.add(node)
            stack += node.all_input_nodes
    return found


def add_input(graph: Graph, meta: dict[str, Any]) -> Node:
    node = graph.placeholder(f"x{len(graph.nodes)}")
    node.meta = dict(meta)
    return node


def add_call(
    graph: Graph, op: Any, args: Sequence[Any], kwargs: Any = None, meta: Any = None
) -> Node:
    node = graph.create_node("call_function", op, tuple(args), kwargs)
    node.meta = dict(meta or {})
    return node


def add_constant(graph: Graph, value: Tensor) -> Node:
    node = graph.create_node("get_attr", f"c{len(graph.nodes)}")
    node.meta = describe(value) | {"value": value}
    return node


def describe(value: object) -> dict[str, Any]:
    if not isinstance(value, Tensor):
        return {}
    return {"shape": tuple(value.shape), "dtype": value.dtype, "device": value.device}


def extract(graph: Graph, inputs: Sequence[Node], outputs: Sequence[Node]) -> Graph:
    """The part of `graph` that computes `outputs` from `inputs`, which may be any of its nodes."""
    part = QuickGraph()
    new = {node: add_input(part, node.meta) for node in inputs}
    needed, stack = set(), list(outputs)
    while stack:
        if (node := stack.pop()) not in needed and node not in new:
            needed.add(node)
            stack += node.all_input_nodes
    for node in graph.nodes:
        if node in needed:
            new[node] = part.node_copy(node, new.__getitem__)
    part.output(tuple(new[node] for node in outputs))
    return part


def run(
    graph: Graph,
    *inputs: Tensor,
    call: Callable[[Node, Any, Any], Any] | None = None,
) -> tuple[Tensor, ...]:
    """Evaluate a graph. `call(node, args, kwargs)` may stand in for each operation."""
    values: dict[Node, Any] = dict(zip(inputs_of(graph), inputs))
    last_use = {source: node for node in graph.nodes for source in node.all_input_nodes}
    for node in graph.nodes:
        args, kwargs = map_arg((node.args, node.kwargs), values.__getitem__)
        if node.op == "output":
            return tuple(args[0])
        if node.op == "get_attr":
            values[node] = _made_anew(node) if is_faking() else node.meta["value"]
        elif node.op == "call_function":
            values[node] = call(node, args, kwargs) if call else node.target(*args, **kwargs)
        for source in node.all_input_nodes:
            if last_use[source] is node:
                del values[source]
    raise AssertionError("a graph ends in its output")


def _made_anew(constant: Node) -> Tensor:
    """In a form that tracing with fake tensors accepts."""
    meta = constant.meta
    if "fill" in meta:
        return torch.full(meta["shape"], meta["fill"], dtype=meta["dtype"], device=meta["device"])
    return aten.lift_fresh_copy(meta["value"])


def as_function(graph: Graph) -> Callable[..., tuple[Tensor, ...]]:
    """The graph as straight-line Python, which runs several times faster than `run`."""
    constants = graph.find_nodes(op="get_attr", sort=False)
    for i, x in enumerate(constants):  # Those that came from different graphs may share a name.
        x.target = f"c{i}"
    # A `GraphModule` would leave its source in two global caches for good.
    code = graph.python_code("self")
    names = dict(code.globals)
    exec(compile(code.src, "<torchgpd>", "exec", dont_inherit=True), names)
    return partial(
        names.pop("forward"), SimpleNamespace(**{x.target: x.meta["value"] for x in constants})
    )
