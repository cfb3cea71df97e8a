"""Find the narrow middles of a graph: a few values that each depend on many variables.

A curved function of `F'v` has a dense Hessian. With a variable for `F'v`, it has a small one.
"""

from torch.fx import Graph, Node

from ._nodes import downstream, entries_of, inputs_of, name_of, shape_of
from ._signs import curved_nodes, is_linear

#: A value is narrow if it has this many times fewer entries than what it is made from,
_NARROWER = 4
#: and if each of its entries sums this many.
LONG_SUM = 24


def narrow_nodes(graph: Graph) -> list[Node]:
    """The narrow, affine values that go on into something curved or wide."""
    moving = downstream(graph, inputs_of(graph)[:1])
    curved = curved_nodes(graph, moving)
    spreads: dict[Node, bool] = {}
    for node in reversed(graph.nodes):
        if node in moving and node not in curved:
            spreads[node] = any(
                _bends(user, moving) or spreads.get(user, False) or _widens(user, node)
                for user in node.users
            )
    return [node for node in graph.nodes if spreads.get(node) and _is_narrow(node, moving)]


def _bends(node: Node, moving: set[Node]) -> bool:
    return node.op == "call_function" and not is_linear(node, moving)


def _widens(user: Node, node: Node) -> bool:
    places = name_of(user) in ("cat", "constant_pad_nd", "slice_scatter", "index_add")
    return (
        user.op == "call_function"
        and not places
        and entries_of(user) >= _NARROWER * entries_of(node)
    )


def _is_narrow(node: Node, moving: set[Node]) -> bool:
    if name_of(node) not in ("mm", "bmm", "sum") or not entries_of(node):
        return False
    source = next(x for x in node.all_input_nodes if x in moving)
    terms = (
        entries_of(source) // entries_of(node)
        if name_of(node) == "sum"
        else shape_of(node.args[0])[-1]
    )
    return terms >= LONG_SUM and entries_of(source) >= _NARROWER * entries_of(node)
