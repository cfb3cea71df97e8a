"""A function of one sample, made ready to run on batches of any size."""

from collections.abc import Callable, Collection, Hashable, Sequence

import torch
from torch import Tensor
from torch.fx import Graph

from .._modes import ignoring_anomalies
from ._batching import batch, for_each
from ._nodes import (
    add_call,
    add_constant,
    add_input,
    as_function,
    downstream,
    extract,
    inputs_of,
    outputs_of,
)
from ._record import record
from ._simplify import simplify


class Program:
    """`run(*moving, *prepare(*fixed, like))` gives the outputs, for a batch as long as `like`.

    `prepare` computes all that does not depend on the moving arguments. That is read from the data
    flow, never from values, so it holds for piecewise functions. Every output has a batch
    dimension, which is 1 for one that is listed in `share` and is the same for all samples.
    """

    def __init__(
        self, graph: Graph, moving: int, batched: Sequence[bool], share: Collection[int] = ()
    ) -> None:
        #: Of one sample.
        self.graph = graph
        graph = batch(graph, [*[True] * moving, *batched])
        inputs, outputs = inputs_of(graph), outputs_of(graph)
        with graph.inserting_before(next(iter(reversed(graph.nodes)))):
            like = add_input(graph, {"batched": True})
            for i, x in enumerate(outputs):
                if x.op == "get_attr" and i in share:
                    outputs[i] = add_constant(graph, x.meta["value"][None])
                    outputs[i].meta["batched"] = False
                elif not x.meta["batched"]:
                    op, arg = (torch.unsqueeze, 0) if i in share else (for_each, like)
                    outputs[i] = add_call(graph, op, (x, arg), meta={"batched": i not in share})
        late = downstream(graph, inputs[:moving])
        wanted = [x for node in graph.nodes if node in late for x in node.all_input_nodes]
        carried = [x for x in dict.fromkeys([*wanted, *outputs]) if x not in late]
        self.prepare = as_function(extract(graph, [*inputs[moving:], like], carried))
        self.run = as_function(extract(graph, [*inputs[:moving], *carried], outputs))
        #: Which results of `prepare` have a batch.
        self.batched: list[bool] = [x.meta["batched"] for x in carried]
        #: Which outputs depend on no moving argument.
        self.constant: list[bool] = [x not in late for x in outputs]


#: The programs of one problem; None for a function that must run eagerly. They hold no user's data.
Programs = dict[Hashable, Program | None]


def trace(function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor]) -> Graph:
    """The graph of a function that may take derivatives. Call it through `apart`."""
    with ignoring_anomalies():
        return simplify(record(function, examples), keep_detach=False)
