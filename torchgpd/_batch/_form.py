"""The graphs of a problem, and all that is derived from them, kept from call to call."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._graph._capture import Capture, lower
from .._graph._nodes import (
    REAL,
    downstream,
    extract,
    inputs_of,
    is_opaque,
    is_pointwise,
    name_of,
    outputs_of,
    shape_of,
)
from .._graph._pattern import Patterns
from .._graph._program import trace
from .._graph._record import apart
from .._lift._extension import Extension, as_written, extend
from ._constraints import Entry, no_variable
from ._data import Programs
from ._derivatives import Smooth

_KEPT_FORMS = 32
_forms: OrderedDict[Hashable, "Form"] = OrderedDict()
_lock = threading.Lock()


@dataclass
class Form:
    """A form that is kept holds none of a user's tensors."""

    #: The problem without its kinks, and its derivatives.
    extension: Extension
    smooth: Smooth
    #: The graph of each user's term, and whether it acts entry by entry.
    terms: Mapping[str, tuple[Graph, bool]]
    #: Whether autograd may follow its programs. They lose a `detach` or a custom backward.
    transparent: bool
    #: Whether it serves for any call with the same key.
    reusable: bool
    programs: Programs = field(default_factory=dict)


def remembered(key: Hashable | None, build: Callable[[], Form]) -> Form:
    with _lock:
        if key in _forms:
            _forms.move_to_end(key)
            return _forms[key]
    form = apart(build)
    if key is not None and form.reusable:
        with _lock:
            _forms[key] = form
            if len(_forms) > _KEPT_FORMS:
                _forms.popitem(last=False)
    return form


class Request(NamedTuple):
    """What decides the form, besides the functions."""

    #: Whether to remove kinks.
    lift: bool
    #: Whether every row is a plain inequality or equality.
    bounded: bool
    #: The constraints of a `ConvexProblem`.
    entries: tuple[Entry, ...]


def build_form(
    captures: Mapping[str, Capture], data: Sequence[Tensor], request: Request, device: torch.device
) -> Form:
    """`captures` has phi, any f and g, and users' terms."""
    lowered = {role: lower(captured, data, device) for role, captured in captures.items()}
    graphs = {role: graph for role, (graph, _) in lowered.items()}
    nodes = [node for graph in graphs.values() for node in graph.nodes]
    transparent = not any(is_opaque(node) or name_of(node) == "detach" for node in nodes)
    phi = captures["phi"]
    v, w = (
        torch.ones(shape, dtype=REAL, device=device)
        for shape in (phi.function.leading[0], phi.shapes[0])
    )
    graphs["phi"], ties = _rows_and_ties(graphs["phi"], request.entries)
    if "f" not in graphs:
        graphs["f"] = trace(lambda v, *_: [v.new_zeros(())], [v, *data])

    written = {role: graphs.pop(role) for role in ("f", "phi", "g") if role in graphs}
    extension = as_written(written, v, w, data, request.bounded)
    extension = extend(extension, v, w, data, ties) if request.lift else extension
    eps = max(torch.finfo(captured.dtype).eps for captured in captures.values())
    smooth = Smooth(extension.graphs["f"], extension.graphs["phi"], extension.graphs.get("g"), eps)
    terms = {role: (graph, _is_entrywise(graph)) for role, graph in graphs.items()}
    return Form(
        extension, smooth, terms, transparent, all(reusable for _, reusable in lowered.values())
    )


def _rows_and_ties(graph: Graph, entries: Sequence[Entry]) -> tuple[Graph, list[tuple[int, int]]]:
    """The graph of phi alone, and the pairs of entries of v that make matrices symmetric.

    `eigvalsh` reads one triangle. Where the other has variables of its own, they must follow.
    """
    inputs, (phi, *rest) = inputs_of(graph), outputs_of(graph)
    moving, ties = downstream(graph, inputs[:1]), set()
    for entry, rows in zip(entries, rest):
        if entry.rows and rows not in moving:
            raise no_variable(entry.name)
    for matrix in rest[len(entries) :]:
        (pattern,) = Patterns(extract(graph, inputs, [matrix]), {}, math.inf).outputs
        single = np.diff(pattern.indptr) == 1
        own = np.full(len(single), -1)
        own[single] = pattern.indices[pattern.indptr[:-1][single]]
        own = own.reshape(shape_of(matrix))
        pairs = zip(own.ravel().tolist(), own.swapaxes(-2, -1).ravel().tolist())
        ties |= {(i, j) for i, j in pairs if 0 <= i < j}
    return extract(graph, inputs, [phi]), sorted(ties)


def _is_entrywise(graph: Graph) -> bool:
    x, step = inputs_of(graph)[:2]

    def acts_alone(node: Node) -> bool:
        if name_of(node) in ("expand", "reshape", "detach"):
            return shape_of(node) == shape_of(x)
        return is_pointwise(node.target)

    return all(
        map(acts_alone, downstream(graph, (x, step)) - {x, step, *graph.find_nodes(op="output")})
    )
