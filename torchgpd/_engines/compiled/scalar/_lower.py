"""From a graph of one sample to its programs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_arg

from ...._graph._nodes import (
    REAL,
    arguments_of,
    downstream,
    entries_of,
    inputs_of,
    is_opaque,
    name_of,
    outputs_of,
    products_of,
    shape_of,
)
from ...._graph._signs import MOVES
from ._builder import LARGEST, MOVING, ONE, SAMPLE, SHARED, Builder, Unlowerable
from ._rules import RULES, Values

#: Operations that only put entries in places, and zeros elsewhere. Torch runs them on numbers.
_PLACES = {
    *MOVES,
    *("cat", "tril", "triu", "diag_embed", "diagonal_backward", "slice_scatter"),
    *("diagonal_scatter", "index_copy"),
}
#: The arguments that are indices.
_INDICES = ("index", "indices")
#: A graph whose values have more entries than this in all takes too long to lower.
_MOST_ENTRIES = 3e7
#: The seconds that torch takes for an operation, for each entry of a result, and for each
#: multiplication of a product.
_OPERATION, _ENTRY, _PRODUCT = 4e-6, 1e-9, 5e-11


class Lowered(NamedTuple):
    """The registers begin with `shared_data`, then a row of `sample_data`, then what moves."""

    #: By stage.
    programs: list[np.ndarray]
    #: Of one evaluation.
    seconds: float
    registers: int
    #: As a row.
    constants: Tensor
    #: The slots of the data that is read.
    shared: list[int]
    batched: list[int]
    #: For each output, the registers of its entries, and their stages.
    outputs: list[np.ndarray]
    stages: list[np.ndarray]

    def shared_data(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([self.constants, *[tensors[i].reshape(1, -1) for i in self.shared]], 1)

    def sample_data(self, tensors: Sequence[Tensor], size: int) -> Tensor:
        """A copy, so that the backward pass can keep it."""
        parts = [tensors[slot].reshape(size, -1) for slot in self.batched]
        return torch.cat(parts, 1) if parts else self.constants[:, :0]


def torch_seconds(graph: Graph) -> tuple[float, float]:
    """For a call, and for each sample, of what depends on v or w."""
    reached = downstream(graph, inputs_of(graph)[:2])
    work = [x for x in reached if x.op == "call_function"]
    real = (x for x in work if name_of(x) not in ("reshape", "expand", "permute"))
    each = sum(_ENTRY * entries_of(x) + _PRODUCT * products_of(x) for x in real)
    return _OPERATION * len(work), each


def lower(
    graph: Graph,
    batched: Sequence[bool],
    known: Mapping[int, Tensor],
    picks: Sequence[np.ndarray | slice],
) -> Lowered | None:
    """None if it cannot be. Its last inputs are the data, and the rest move.

    `known` has indices among the data that will not change, and `picks` the entries that are wanted
    of each flattened output.
    """
    nodes = [x for x in graph.nodes if x.op != "output"]
    sizes = [*map(entries_of, nodes)]
    if sum(sizes) > _MOST_ENTRIES or max(sizes) > LARGEST or any(map(is_opaque, nodes)):
        return None
    builder, count = Builder(), len(inputs_of(graph)) - len(batched)
    moving, data = inputs_of(graph)[:count], inputs_of(graph)[count:]
    values: dict[Node, Any] = {data[slot]: x for slot, x in known.items()}
    read = [slot for slot, x in enumerate(data) if x.users and slot not in known]
    shared, own = ([slot for slot in read if batched[slot] == flag] for flag in (False, True))
    stages = {data[i]: SHARED for i in shared} | {data[i]: SAMPLE for i in own}
    stages |= dict.fromkeys(moving, MOVING)
    try:
        for node, stage in stages.items():
            _vet(node)
            values[node] = Values(builder, builder.new(np.full(shape_of(node), stage)))
        for node in nodes:
            if node.op != "placeholder":
                is_call = node.op == "call_function"
                values[node] = _evaluate(builder, node, values) if is_call else node.meta["value"]
        outputs = [_as_values(builder, values[x]).numbers.ravel() for x in outputs_of(graph)]
    except Unlowerable:
        return None
    outputs = [x[pick] for x, pick in zip(outputs, picks)]
    done = builder.assemble([values[x].numbers.ravel() for x in stages] + outputs)
    places = [done.registers[x] for x in outputs], [builder.stages[x] for x in outputs]
    constants = torch.from_numpy(done.constants)[None]
    return Lowered(done.programs, done.seconds, done.count, constants, shared, own, *places)


def _vet(node: Node) -> None:
    if node.meta.get("dtype") not in (REAL, torch.bool, torch.int64) or "shape" not in node.meta:
        raise Unlowerable


def _as_values(builder: Builder, x: Any) -> Any:
    return Values(builder, builder.constant(x.numpy())) if isinstance(x, Tensor) else x


def _evaluate(builder: Builder, node: Node, values: Mapping[Node, Any]) -> Values | Tensor:
    """What reads only constants and known indices stays a tensor."""
    if not any(isinstance(values[x], Values) for x in node.all_input_nodes):
        args, kwargs = map_arg((node.args, node.kwargs), values.__getitem__)
        return node.target(*args, **kwargs)
    _vet(node)

    def argument(key: str, x: Node) -> Any:
        if key in _INDICES and isinstance(values[x], Values):
            raise Unlowerable
        return values[x] if key in _INDICES else _as_values(builder, values[x])

    name, dtype = name_of(node), node.meta["dtype"]
    given = {k: map_arg(x, lambda y, k=k: argument(k, y)) for k, x in arguments_of(node).items()}  # type: ignore[misc]
    x = next(iter(given.values()))
    if name in _PLACES or (name == "index_put" and not given["accumulate"]):
        numbers = _placed(node, given)
    elif name == "constant_pad_nd":
        numbers = _placed(node, given | {"value": int(builder.constant(given["value"]))})
    elif name in ("index_add", "scatter_add", "index_put"):
        numbers = _accumulated(name, given)
    elif name == "_to_copy" and (dtype == REAL or node.args[0].meta["dtype"] == torch.bool):
        numbers = x.numbers
    elif name in RULES and _is_arithmetic(name, dtype):
        numbers = RULES[name](*given.values()).numbers
    else:
        raise Unlowerable
    fits = numbers.size == math.prod(shape := shape_of(node))
    return Values(builder, numbers.reshape(shape) if fits else np.broadcast_to(numbers, shape))


def _is_arithmetic(name: str, dtype: torch.dtype) -> bool:
    """A sum of truth values is their `or`, and the bits of an integer are no truth value."""
    return name != "add" if dtype == torch.bool else not name.startswith("bitwise")


def _placed(node: Node, given: Mapping[str, Any]) -> np.ndarray:
    def tensor(x: Any) -> Any:
        if isinstance(x, (list, tuple)):
            return [*map(tensor, x)]
        return torch.from_numpy(np.array(x.numbers)) if isinstance(x, Values) else x

    if name_of(node) == "reshape":
        return given["self"].numbers
    if name_of(node) == "expand":
        return np.broadcast_to(given["self"].numbers, shape_of(node))
    return node.target(**{name: tensor(x) for name, x in given.items()}).numpy()


def _accumulated(name: str, given: Mapping[str, Any]) -> np.ndarray:
    base, source = given["self"], given.get("source") or given.get("src") or given["values"]
    source = given.get("alpha", 1) * source
    places = torch.arange(base.numbers.size).view(base.numbers.shape)
    if name == "index_put":
        targets = torch.ops.aten.index(places, list(given["indices"]))
    else:
        pick = torch.index_select if name == "index_add" else torch.gather
        targets = pick(places, given["dim"], given["index"])
    if name == "scatter_add" and targets.shape != source.numbers.shape:
        raise Unlowerable
    added = np.broadcast_to(source.numbers, targets.shape)
    terms = np.append(base.numbers, added)
    return base.builder.sums(places.numel(), np.append(places, targets), terms, 0 * terms + ONE)
