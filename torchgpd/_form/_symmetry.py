"""Keep a matrix of variables symmetric where a constraint is on its eigenvalues."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.fx import Graph, Node

from .._graph._domain import factorized
from .._graph._nodes import extract, inputs_of, run, shape_of
from .._graph._pattern import Patterns
from .._lift._rewrite import call_node, graph_of, run_whole


def find_ties(graph: Graph, matrices: Sequence[Node]) -> list[tuple[int, int]]:
    """`eigvalsh` reads one triangle. Where the other has variables of its own, they must follow."""
    ties: set[tuple[int, int]] = set()
    for matrix in matrices:
        (pattern,) = Patterns(extract(graph, inputs_of(graph), [matrix]), {}, math.inf).outputs
        single = np.diff(pattern.indptr) == 1
        own = np.full(len(single), -1)
        own[single] = pattern.indices[pattern.indptr[:-1][single]]
        own = own.reshape(shape_of(matrix))
        pairs = zip(own.ravel().tolist(), own.swapaxes(-2, -1).ravel().tolist())
        ties |= {(i, j) for i, j in pairs if 0 <= i < j}
    return sorted(ties)


def symmetrized(graph: Graph, ties: Sequence[tuple[int, int]], examples: Sequence[Tensor]) -> Graph:
    """Give each factorisation the mean of every tied pair, which changes nothing feasible.

    `-logdet(X)` is convex among symmetric matrices, but concave along a skew one.
    """
    if not ties or not (nodes := factorized(graph)):
        return graph
    partners = list(range(len(examples[0])))
    for i, j in ties:
        partners[i], partners[j] = j, i
    arguments = extract(graph, inputs_of(graph), [node.args[0] for node in nodes])

    def function(v: Tensor, *data: Tensor) -> Sequence[Tensor]:
        matrices = dict(zip(nodes, run_whole(arguments, (v + v[partners]) / 2, *data)))

        def call(node: Node, args: Any, kwargs: Any) -> Any:
            return call_node(node, (matrices[node], *args[1:]) if node in nodes else args, kwargs)

        return run(graph, v, *data, call=call)

    return graph_of(function, examples)
