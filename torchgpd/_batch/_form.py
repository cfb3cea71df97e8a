"""The graphs of a problem, and all that is derived from them, kept from call to call."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._graph._capture import Capture, lower
from .._graph._nodes import (
    REAL,
    downstream,
    inputs_of,
    is_opaque,
    is_pointwise,
    name_of,
    shape_of,
)
from .._graph._program import trace
from .._graph._record import apart
from ._data import Programs
from ._derivatives import Smooth

_KEPT_FORMS = 32
_forms: OrderedDict[Hashable, "Form"] = OrderedDict()
_lock = threading.Lock()


@dataclass
class Form:
    """A form that is kept holds none of a user's tensors."""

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


def build_form(
    captures: Mapping[str, Capture], data: Sequence[Tensor], n: int, device: torch.device
) -> Form:
    """`captures` has phi, any f and g, and users' terms."""
    lowered = {role: lower(captured, data, device) for role, captured in captures.items()}
    graphs = {role: graph for role, (graph, _) in lowered.items()}
    nodes = [node for graph in graphs.values() for node in graph.nodes]
    transparent = not any(is_opaque(node) or name_of(node) == "detach" for node in nodes)
    if "f" not in graphs:
        v = torch.ones(n, dtype=REAL, device=device)
        graphs["f"] = trace(lambda v, *_: [v.new_zeros(())], [v, *data])
    eps = max(torch.finfo(captured.dtype).eps for captured in captures.values())
    smooth = Smooth(graphs.pop("f"), graphs.pop("phi"), graphs.pop("g", None), eps)
    terms = {role: (graph, _is_entrywise(graph)) for role, graph in graphs.items()}
    return Form(smooth, terms, transparent, all(reusable for _, reusable in lowered.values()))


def _is_entrywise(graph: Graph) -> bool:
    x, step = inputs_of(graph)[:2]

    def acts_alone(node: Node) -> bool:
        if name_of(node) in ("expand", "reshape", "detach"):
            return shape_of(node) == shape_of(x)
        return is_pointwise(node.target)

    return all(
        map(acts_alone, downstream(graph, (x, step)) - {x, step, *graph.find_nodes(op="output")})
    )
