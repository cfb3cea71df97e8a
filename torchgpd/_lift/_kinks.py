"""What a kink is, and what its rules share. A rule spots a kink, and writes it in atoms."""

import operator
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor
from torch.fx import Node

from .._graph._nodes import arguments_of, inputs_of, name_of, shape_of, upstream
from .._graph._players import MINIMIZER
from .._graph._simplify import fill_of
from .._graph._unseen import is_step
from ._atoms import HINGE, Atom


class Apply(Protocol):
    def __call__(self, atom: Atom, z: Tensor, rank: int = 0) -> Tensor:
        """The atom's value over the last `rank` dimensions of `z`."""


@dataclass(frozen=True)
class Kink:
    #: For messages.
    name: str
    #: 1 if convex, -1 if concave, and 0 if it has corners of both kinds or none that is known.
    bend: int
    sources: Sequence[Any]
    #: Takes `Apply` and the values of the sources. None if there is no rule.
    rewrite: Callable[..., Tensor] | None = None
    #: Whether it rises with each source. If not, it does so at least where they are positive.
    rises: bool = True
    #: Whether it is zero at its corner, so that its square is smooth.
    vanishes: bool = False
    #: Its square as a smooth function of the sources, if it is a norm.
    square: Callable[..., Tensor] | None = None
    #: Whether it is a Euclidean norm, whose only corner is at zero.
    round: bool = False
    #: Whether its argument may be a zero that rounding has made negative, as a quadratic form may.
    dips: bool = False
    #: Whether it only keeps a function defined, and is left out wherever it stands.
    is_guard: bool = False
    #: The player whose variables it is a function of.
    side: int = MINIMIZER


#: A rule takes a node and the nodes that are not affine.
Rule = Callable[[Node, Collection[Node]], Kink | None]
_RULES: dict[str, list[Rule]] = {}
#: Operations with a convex corner and a concave one, or with jumps.
BOTH_WAYS = {
    *("clamp", "hardtanh", "hardshrink", "softshrink", "hardsigmoid", "sign", "sgn", "heaviside"),
    *("floor", "ceil", "round", "trunc", "frac", "remainder", "fmod"),
}
#: Those, and others that have kinks and no rule for all their uses.
_OTHERS = {
    *BOTH_WAYS,
    *("hardswish", "threshold", "_prelu_kernel", "copysign", "where"),
    *("sort", "topk", "kthvalue", "median", "nanmedian", "cummax", "cummin", "aminmax"),
    *("max_pool2d_with_indices", "adaptive_max_pool2d", "scatter_reduce", "renorm"),
    *("_pdist_forward", "multilabel_margin_loss_forward", "_linalg_eigh"),
    "_linalg_svd",
}
_FRIENDLY = {"_linalg_eigh": "eigvalsh", "_linalg_svd": "svdvals", "_prelu_kernel": "prelu"}


def kink_at(node: Node, moving: Collection[Node], curved: Collection[Node]) -> Kink | None:
    name = "getitem" if node.target is operator.getitem else name_of(node)
    for rule in _RULES.get(name, ()):
        if (kink := rule(node, curved)) is not None:
            return kink
    if not (name in _OTHERS or is_step(node)) or (name == "where" and node.args[0] not in moving):
        return None
    return Kink(_FRIENDLY.get(name, name), 0, node.all_input_nodes)


def rule_for(*names: str, first: bool = False) -> Callable[[Rule], Rule]:
    """An operation's rules are tried in the order of their definition, but for the `first`."""

    def register(rule: Rule) -> Rule:
        for name in names:
            rules = _RULES.setdefault(name, [])
            rules.insert(0 if first else len(rules), rule)
        return rule

    return register


def last(x: Tensor, dims: int | Sequence[int] | None) -> Tensor:
    """Join the dimensions `dims`, or all if there are none, into one at the end."""
    x = x if x.ndim else x[None]
    dims = [dims] if isinstance(dims, int) else list(dims or range(x.ndim))
    return x.movedim(dims, list(range(-len(dims), 0))).flatten(-len(dims))


def absolute_value(apply: Apply, z: Tensor) -> Tensor:
    return 2 * apply(HINGE, z) - z


def moves(x: Node) -> bool:
    return inputs_of(x.graph)[0] in upstream([x])


def is_data(x: Any) -> bool:
    return isinstance(x, Node) and fill_of(x) is None and not moves(x)


def ranked_of(values: Node) -> tuple[Node, int, int, int] | None:
    """For the first few of some sorted entries: of what, along what, how many, the sign."""
    kept = None
    if name_of(values) == "slice" and values.args[4] == 1:
        values, kept = values.args[0], values.args[1:4]
    if values.target is not operator.getitem or values.args[1] != 0:
        return None
    if name_of(op := values.args[0]) not in ("topk", "sort"):
        return None
    given = arguments_of(op)
    dim = given["dim"] % len(shape_of(values))
    sign, length = 1 if given.get("largest", given.get("descending")) else -1, shape_of(values)[dim]
    if kept is None:
        return op.args[0], dim, length, sign
    if kept[0] == dim and kept[1] == 0:
        return op.args[0], dim, kept[2], sign
    from_end = kept[0] == dim and kept[2] == length and name_of(op) == "sort"
    return (op.args[0], dim, length - kept[1], -sign) if from_end else None
