"""What the graph alone tells of a value: its sign, and whether it is linear in what moves."""

import operator
from collections.abc import Collection

from torch.fx import Graph, Node

from ._nodes import downstream, inputs_of, is_continuous, name_of, upstream
from ._simplify import fill_of

#: Operations that only move, repeat or drop the entries of their first argument.
MOVES = {
    *("reshape", "expand", "permute", "slice", "diagonal", "flip", "roll", "repeat", "unfold"),
    *("index", "index_select", "gather", "take"),
}
#: Operations whose result is a sum of entries of their real arguments, and of constants.
SUMS = {
    *MOVES,
    *("sum", "cumsum", "trace", "cat", "constant_pad_nd", "tril", "triu", "diag_embed", "where"),
    *("index_add", "scatter_add", "scatter", "index_put", "index_copy", "slice_scatter"),
    *("select_scatter", "diagonal_scatter", "avg_pool2d", "reflection_pad1d", "reflection_pad2d"),
    *("replication_pad1d", "replication_pad2d"),
}
#: Operations that are linear in each of their first two arguments.
PRODUCTS = {"mul", "mm", "bmm", "convolution"}
#: Operations that are linear in the real and imaginary parts of their arguments.
_OF_COMPLEX = {
    *("complex", "view_as_real", "view_as_complex", "_conj", "_neg_view", "_to_copy"),
    *("_fft_r2c", "_fft_c2c", "_fft_c2r"),
}
_NEVER_NEGATIVE = {
    "abs",
    "cosh",
    "exp",
    "linalg_vector_norm",
    "relu",
    "sigmoid",
    "softplus",
    "sqrt",
}
_KEEP_SIGN = {*MOVES, "sum", "cumsum", "amax", "amin", "max", "min", "reciprocal", "pow", "topk"}
_DEPTH = 8


def is_nonnegative(x: object, depth: int = _DEPTH) -> bool:
    if (fill := fill_of(x)) is not None:
        return fill >= 0
    if not isinstance(x, Node) or not depth:
        return False
    name = name_of(x)
    if name == "pow" and isinstance(x.args[1], (int, float)) and x.args[1] % 2 == 0:
        return True
    if name == "mul" and x.args[0] is x.args[1]:
        return True
    if name in ("add", "mul", "div") and not x.kwargs:
        return all(is_nonnegative(arg, depth - 1) for arg in x.args)
    if name == "cat":
        return all(is_nonnegative(arg, depth - 1) for arg in x.args[0])
    if name in ("maximum", "clamp_min") or (name == "clamp" and len(x.args) == 2):
        return any(is_nonnegative(arg, depth - 1) for arg in x.args)
    if name in _KEEP_SIGN or x.target is operator.getitem:
        return is_nonnegative(x.args[0], depth - 1)
    return name in _NEVER_NEGATIVE


def is_linear(node: Node, moving: Collection[Node]) -> bool:
    """Whether the node's own operation is affine in those of its arguments that move."""
    name, sources = name_of(node), [x for x in node.all_input_nodes if x in moving]
    if not all(is_continuous(x) for x in (node, *sources) if "dtype" in x.meta):
        return False  # A mask or an index moves.
    if name in PRODUCTS:
        return not all(isinstance(x, Node) and x in moving for x in node.args[:2])
    if name == "div":
        return not node.kwargs and not (isinstance(node.args[1], Node) and node.args[1] in moving)
    if name == "scatter":
        return "reduce" not in node.kwargs
    return name in SUMS or name in _OF_COMPLEX or name in ("add", "sub", "rsub", "neg")


def curved_nodes(graph: Graph, moving: Collection[Node]) -> set[Node]:
    """The nodes that are not affine in the inputs that move."""
    found: set[Node] = set()
    for node in graph.nodes:
        if node not in moving or node.op != "call_function":
            continue
        if not (is_linear(node, moving) and found.isdisjoint(node.all_input_nodes)):
            found.add(node)
    return found


def _is_square(node: Node) -> bool:
    return name_of(node) == "pow" and fill_of(node.args[1]) == 2


def is_polynomial(graph: Graph) -> bool:
    """Whether the first input meets only linear maps, products and squares."""
    moving = downstream(graph, inputs_of(graph)[:1])
    return all(
        is_linear(x, moving) or name_of(x) in PRODUCTS or _is_square(x)
        for x in moving
        if x.op == "call_function"
    )


def quadratic_factors(graph: Graph) -> set[Node] | None:
    """If the outputs are quadratic in the first input: all that their curvature is made from."""
    moving, degrees = downstream(graph, inputs_of(graph)[:1]), dict[Node, float]()
    factors: set[Node] = set()
    for node in (node for node in graph.nodes if node in moving and node.op != "output"):
        own = [degrees.get(x, 0) for x in node.all_input_nodes]
        if node.op == "placeholder" or is_linear(node, moving):
            degrees[node] = max(own, default=1)
        elif name_of(node) in PRODUCTS:
            degrees[node] = degrees[node.args[0]] + degrees[node.args[1]]
        elif _is_square(node):
            degrees[node] = 2 * degrees[node.args[0]]
        else:
            return None
        if degrees[node] > 2:
            return None
        if degrees[node] == 2 and name_of(node) not in ("add", "sub", "rsub", "cat"):
            factors |= upstream(x for x in node.all_input_nodes if degrees.get(x, 0) < 2)
    return factors
