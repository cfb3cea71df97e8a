"""What the graph alone tells of the sign of a value."""

from torch.fx import Node

from ._nodes import name_of
from ._simplify import fill_of

#: Operations that only move, repeat or drop the entries of their first argument.
MOVES = {
    *("reshape", "expand", "permute", "slice", "diagonal", "flip", "roll", "repeat", "unfold"),
    *("index", "index_select", "gather", "take"),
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
_KEEP_SIGN = {*MOVES, "sum", "cumsum", "amax", "amin", "reciprocal"}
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
    if name in _KEEP_SIGN or name == "pow":
        return is_nonnegative(x.args[0], depth - 1)
    return name in _NEVER_NEGATIVE
