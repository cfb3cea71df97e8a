"""One rule for each kind of kink: how to spot it in a graph, and how to write it in atoms."""

import math
import operator
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.fx import Node

from .._graph._nodes import arguments_of, inputs_of, name_of, shape_of, upstream
from .._graph._players import MINIMIZER
from .._graph._simplify import fill_of
from .._linalg._ops import TINY, identity
from ..prox._matrix import dilation
from ._atoms import HINGE, LARGEST, NORM, NUCLEAR_NORM, THRESHOLD, TOP_EIGENVALUE, Atom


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
    #: The player whose variables it is a function of.
    side: int = MINIMIZER


#: A rule takes a node and the nodes that are neither constant nor piecewise affine.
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
    *("hardswish", "threshold", "_prelu_kernel", "copysign", "where", "gt", "ge", "lt", "le"),
    *("sort", "topk", "kthvalue", "median", "nanmedian", "cummax", "cummin", "aminmax", "argmax"),
    *("argmin", "max_pool2d_with_indices", "adaptive_max_pool2d", "scatter_reduce", "renorm"),
    *("_pdist_forward", "multilabel_margin_loss_forward", "_linalg_eigh"),
    "_linalg_svd",
}
#: A weighted sort needs a row for each pair of an entry and a rank, and has no rule past this many.
_MOST_PAIRS = 2**16
_FRIENDLY = {"_linalg_eigh": "eigvalsh", "_linalg_svd": "svdvals", "_prelu_kernel": "prelu"}


def kink_at(node: Node, moving: Collection[Node], curved: Collection[Node]) -> Kink | None:
    name = "getitem" if node.target is operator.getitem else name_of(node)
    for rule in _RULES.get(name, ()):
        if (kink := rule(node, curved)) is not None:
            return kink
    if name not in _OTHERS or (name == "where" and node.args[0] not in moving):
        return None
    return Kink(_FRIENDLY.get(name, name), 0, node.all_input_nodes)


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        for name in names:
            _RULES.setdefault(name, []).append(rule)
        return rule

    return register


def _last(x: Tensor, dims: int | Sequence[int] | None) -> Tensor:
    """Join the dimensions `dims`, or all if there are none, into one at the end."""
    x = x if x.ndim else x[None]
    dims = [dims] if isinstance(dims, int) else list(dims or range(x.ndim))
    return x.movedim(dims, list(range(-len(dims), 0))).flatten(-len(dims))


# Matrices come first, since their kinks are spelt with those of vectors.


def lower_triangle(M: Tensor, side: str = "L") -> Tensor:
    """The symmetric matrix that `eigvalsh` reads from `M`."""
    M = M if side.upper() == "L" else M.mT
    return M.tril() + M.tril(-1).mT


def _spectrum(node: Node, op: str, position: int) -> Node | None:
    """The decomposition whose eigenvalues or singular values `node` is."""
    found = node.target is operator.getitem and name_of(node.args[0]) == op
    return node.args[0] if found and node.args[1] == position else None


def _is_over_spectrum(node: Node, x: Node) -> bool:
    dims = arguments_of(node).get("dim")
    dims = [dims] if isinstance(dims, int) else dims or range(len(shape_of(x)))
    return [i % len(shape_of(x)) for i in dims if shape_of(x)[i] > 1] == [len(shape_of(x)) - 1]


def _end_taken(node: Node) -> tuple[Node, str] | None:
    """If the node takes the "first", "last", "max" or "min" of the last dimension: of what."""
    op = node.args[0] if node.target is operator.getitem and node.args[1] == 0 else node
    name = name_of(op)
    if name == "slice" and op.args[1] == len(shape_of(op)) - 1 and shape_of(op)[-1] == 1:
        end = {0: "first", shape_of(op.args[0])[-1] - 1: "last"}.get(op.args[2])
        return (op.args[0], end) if end else None
    reduces = name in ("amax", "amin", "max", "min") and "other" not in arguments_of(op)
    if reduces and "shape" in node.meta and _is_over_spectrum(op, op.args[0]):
        return op.args[0], name.removeprefix("a")
    return None


@_rule("slice", "amax", "amin", "max", "min", "getitem")
def _extreme_eigenvalue(node: Node, _: Collection[Node]) -> Kink | None:
    if (taken := _end_taken(node)) is None:
        return None
    values, end = taken
    if (svd := _spectrum(values, "_linalg_svd", 1)) and end in ("first", "max"):
        return Kink("the spectral norm", 1, svd.args[:1], _spectral_norm, False)
    absolute = name_of(values) == "abs" and end == "max"
    if (eigh := _spectrum(values.args[0] if absolute else values, "_linalg_eigh", 0)) is None:
        return None
    sign, side = 1 if end in ("last", "max") else -1, arguments_of(eigh)["UPLO"]

    def rewrite(apply: Apply, M: Tensor) -> Tensor:
        M = lower_triangle(M, side)
        return _spectral_norm(apply, M) if absolute else sign * apply(TOP_EIGENVALUE, sign * M, 2)

    return Kink("eigvalsh", sign, eigh.args[:1], rewrite, False)


def _spectral_norm(apply: Apply, M: Tensor) -> Tensor:
    return apply(TOP_EIGENVALUE, dilation(M), 2)


@_rule("sum")
def _nuclear_norm(node: Node, _: Collection[Node]) -> Kink | None:
    values = node.args[0]
    svd = _spectrum(values, "_linalg_svd", 1)
    eigh = _spectrum(values.args[0], "_linalg_eigh", 0) if name_of(values) == "abs" else None
    dims = node.args[1] if len(node.args) > 1 else ()
    if (source := svd or eigh) is None or len(shape_of(values)) - 1 not in dims:
        return None

    def rewrite(apply: Apply, M: Tensor) -> Tensor:
        M = lower_triangle(M, arguments_of(eigh)["UPLO"]) if eigh else M
        return apply(NUCLEAR_NORM, M, 2).unsqueeze(-1).sum(dims)

    return Kink("the nuclear norm", 1, source.args[:1], rewrite, False)


@_rule("sum")
def _top_eigenvalues(node: Node, _: Collection[Node]) -> Kink | None:
    """The sum of the few largest, or of the few least."""
    part, dims = node.args[0], node.args[1] if len(node.args) > 1 else ()
    if name_of(part) == "slice" and _spectrum(part.args[0], "_linalg_eigh", 0):
        values, dim, start, end, step = part.args
        if step != 1 or (start > 0 and end < shape_of(values)[dim]):
            return None
        count, sign = end - start, 1 if start else -1
    elif ranked := _ranked(part):
        values, dim, count, sign = ranked
    else:
        return None
    eigh = _spectrum(values, "_linalg_eigh", 0)
    if eigh is None or dim != len(shape_of(values)) - 1 or dim not in dims:
        return None

    def rewrite(apply: Apply, M: Tensor) -> Tensor:
        M = sign * lower_triangle(M, arguments_of(eigh)["UPLO"])
        level = apply(THRESHOLD, torch.linalg.eigvalsh(M)[..., -count])
        excess = M - level[..., None, None] * identity(M)
        above = (apply(NUCLEAR_NORM, excess, 2) + excess.diagonal(0, -2, -1).sum(-1)) / 2
        return sign * (count * level + above).unsqueeze(-1).sum(dims)

    return Kink("eigvalsh", sign, eigh.args[:1], rewrite, False)


# Kinks in one entry.


def _absolute(apply: Apply, z: Tensor) -> Tensor:
    return 2 * apply(HINGE, z) - z


@_rule("abs")
def _abs(node: Node, _: Collection[Node]) -> Kink | None:
    if node.args[0].meta["dtype"].is_complex:
        return Kink("abs", 1, node.args, vanishes=True, rises=False)
    return Kink("abs", 1, node.args, _absolute, False, True, torch.square)


def _two_slopes(name: str, x: Node, below: float, above: float) -> Kink:
    def rewrite(apply: Apply, z: Tensor) -> Tensor:
        if below == 0 or above == 0:  # Nothing cancels, so a curved z keeps its sign.
            return above * apply(HINGE, z) if below == 0 else -below * apply(HINGE, -z)
        return below * z + (above - below) * apply(HINGE, z)

    return Kink(name, 1 if above >= below else -1, [x], rewrite, min(below, above) >= 0, True)


@_rule("relu", "leaky_relu")
def _relu(node: Node, _: Collection[Node]) -> Kink:
    return _two_slopes(name_of(node), node.args[0], arguments_of(node).get("negative_slope", 0), 1)


def _is_data(x: Any) -> bool:
    if not isinstance(x, Node) or fill_of(x) is not None:
        return False
    return inputs_of(x.graph)[0] not in upstream([x])


def _larger(name: str, sign: int, a: Any, b: Any, curved: Collection[Node]) -> Kink:
    """The maximum of two values, or with a sign of -1 their minimum."""
    a, b = (b, a) if isinstance(b, Node) and b in curved else (a, b)

    def rewrite(apply: Apply, x: Tensor, y: Any) -> Tensor:
        if isinstance(b, Node) and b in curved:  # Their difference would not be convex.
            return sign * apply(LARGEST, sign * torch.stack(torch.broadcast_tensors(x, y), -1), 1)
        if (bound := next((k for k in (1, 0) if _is_data((a, b)[k])), None)) is None:
            return y + sign * apply(HINGE, sign * (x - y))
        x, y = (x, y) if bound else (y, x)
        off = sign * y == -math.inf  # A bound that is switched off leaves x as it is.
        y = torch.where(off, 0.0, y)
        hinge = apply(HINGE, torch.where(off, -1.0, sign * (x - y)))
        return torch.where(off, x, y + sign * hinge)

    return Kink(name, sign, [a, b], rewrite, vanishes=0 in (fill_of(a), fill_of(b)))


@_rule("maximum", "minimum", "fmax", "fmin", "clamp_min", "clamp_max")
def _maximum(node: Node, curved: Collection[Node]) -> Kink:
    name, (a, b) = name_of(node), node.args
    return _larger(name, 1 if name in ("maximum", "fmax", "clamp_min") else -1, a, b, curved)


@_rule("clamp", "hardtanh", "threshold")
def _clamp(node: Node, curved: Collection[Node]) -> Kink | None:
    x, low, high = arguments_of(node).values()
    if name_of(node) == "threshold":
        return _larger("threshold", 1, x, low, curved) if low == high else None
    if high is None or fill_of(high) == math.inf:
        return _larger(name_of(node), 1, x, low, curved)
    return (
        _larger(name_of(node), -1, x, high, curved)
        if low is None or fill_of(low) == -math.inf
        else None
    )


def _multiple(x: Any, of: Node) -> float | None:
    """The number that `x` is, times `of`."""
    if x is of or fill_of(x) == 0:
        return float(x is of)
    if name_of(x) == "neg" and x.args[0] is of:
        return -1.0
    if name_of(x) == "mul" and of in x.args:
        return fill_of(x.args[1] if x.args[0] is of else x.args[0])
    return None


@_rule("where")
def _where(node: Node, curved: Collection[Node]) -> Kink | None:
    condition, *branches = node.args
    if name_of(condition) not in ("gt", "ge", "lt", "le"):
        return None
    a, b = condition.args
    above, below = branches if name_of(condition) in ("gt", "ge") else branches[::-1]
    if {above, below} == {a, b}:
        return _larger("where", 1 if above is a else -1, a, b, curved)
    slopes = _multiple(below, a), _multiple(above, a)
    if fill_of(b) == 0 and slopes[0] is not None and slopes[1] is not None:
        return _two_slopes("where", a, slopes[0], slopes[1])
    return None


# Kinks in many entries.


@_rule("amax", "amin", "max", "min", "getitem")
def _largest(node: Node, _: Collection[Node]) -> Kink | None:
    op = node.args[0] if node.target is operator.getitem else node
    name = name_of(op)
    if name == "aminmax":
        name = ("amin", "amax")[node.args[1]]
    elif name not in ("amax", "amin", "max", "min") or (op is not node and node.args[1]):
        return None
    if "shape" not in node.meta:
        return None
    sign, dims = 1 if name.endswith("max") else -1, arguments_of(op).get("dim")
    return Kink(
        name, sign, op.args[:1], lambda apply, z: sign * apply(LARGEST, sign * _last(z, dims), 1)
    )


def _ranked(values: Node) -> tuple[Node, int, int, int] | None:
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


@_rule("sum", "slice", "getitem")
def _top_sum(node: Node, _: Collection[Node]) -> Kink | None:
    summed = name_of(node) == "sum"
    if (ranked := _ranked(node.args[0] if summed else node)) is None:
        return None
    x, dim, count, sign = ranked
    dims = node.args[1] if summed and len(node.args) > 1 else ()
    if count > 1 and dim not in dims:
        return None

    def rewrite(apply: Apply, z: Tensor) -> Tensor:
        z = sign * z
        if count == z.shape[dim]:
            total = z.sum(dim, keepdim=True)
        else:
            level = apply(THRESHOLD, z.topk(count, dim).values.narrow(dim, -1, 1))
            total = count * level + apply(HINGE, z - level).sum(dim, keepdim=True)
        return sign * (total.sum(dims) if dims else total)

    return Kink("topk", sign, [x], rewrite)


def _is_only_weighted(node: Node) -> bool:
    return all(
        _is_only_weighted(user)
        if name_of(user) == "reshape"
        else name_of(user) in ("mul", "mm") and any(map(_is_weights, user.args))
        for user in node.users
    )


def _is_weights(x: Any) -> bool:
    return _is_data(x) and math.prod(shape_of(x)) > 1


@_rule("getitem")
def _weighted_sort(node: Node, _: Collection[Node]) -> Kink | None:
    """Each entry is a difference of two sums of the largest. Monotone weights rise with those."""
    if (ranked := _ranked(node)) is None or not _is_only_weighted(node):
        return None
    x, dim, count, sign = ranked
    if count * shape_of(x)[dim] > _MOST_PAIRS:
        return None

    def rewrite(apply: Apply, z: Tensor) -> Tensor:
        z = sign * z.movedim(dim, -1)
        few = min(count, z.shape[-1] - 1)
        levels = apply(THRESHOLD, z.topk(few).values)
        sums = apply(HINGE, z.unsqueeze(-2) - levels.unsqueeze(-1)).sum(-1)
        sums = sums + levels * torch.arange(1, few + 1, dtype=z.dtype, device=z.device)
        sums = torch.cat([0 * z[..., :1], sums, z.sum(-1, True)], -1)[..., : count + 1]
        return sign * sums.diff().movedim(-1, dim)

    return Kink("sort", sign, [x], rewrite)


@_rule("getitem")
def _running_maximum(node: Node, _: Collection[Node]) -> Kink | None:
    op = node.args[0]
    if name_of(op) not in ("cummax", "cummin") or node.args[1] or not shape_of(node):
        return None
    sign, dim = 1 if name_of(op) == "cummax" else -1, op.args[1]

    def rewrite(apply: Apply, z: Tensor) -> Tensor:
        z, window = sign * z.movedim(dim, -1), 1
        while window < z.shape[-1]:  # Each round doubles the window that an entry covers.
            pairs = torch.stack([z[..., window:], z[..., :-window]], -1)
            z, window = torch.cat([z[..., :window], apply(LARGEST, pairs, 1)], -1), 2 * window
        return sign * z.movedim(-1, dim)

    return Kink(name_of(op), sign, op.args[:1], rewrite)


def _euclidean(name: str, sources: Sequence[Any], entries: Callable[..., Tensor]) -> Kink:
    """The 2-norm over the last dimension of `entries(*sources)`."""

    def rewrite(apply: Apply, *values: Any) -> Tensor:
        z = entries(*values)
        return _absolute(apply, z) if z.shape[-1] == 1 else apply(NORM, z, 1)

    return Kink(
        name, 1, sources, rewrite, False, True, lambda *x: entries(*x).square().sum(-1), True
    )


def safe_norm(kink: Kink, *values: Any) -> Tensor:
    """A Euclidean norm whose derivatives are finite at zero."""
    assert kink.square is not None
    return (kink.square(*values) + TINY).sqrt()


@_rule("linalg_vector_norm", "norm", "dist")
def _norm(node: Node, _: Collection[Node]) -> Kink | None:
    given = arguments_of(node)
    order, sources = given.get("ord", given.get("p")), node.args[: 1 + (name_of(node) == "dist")]

    def entries(x: Tensor, y: Tensor | None = None) -> Tensor:
        return _last(x if y is None else x - y, given.get("dim"))

    return _norm_of("norm", sources, entries, 2 if order is None else order)


def _norm_of(
    name: str, sources: Sequence[Node], entries: Callable[..., Tensor], order: float
) -> Kink:
    def one(apply: Apply, *values: Tensor) -> Tensor:
        return _absolute(apply, entries(*values)).sum(-1)

    def infinity(apply: Apply, *values: Tensor) -> Tensor:
        return apply(LARGEST, torch.cat([entries(*values), -entries(*values)], -1), 1)

    if any(x.meta["dtype"].is_complex for x in sources):
        return Kink(name, 1, sources, None, False, True)
    if order == 2:
        return _euclidean(name, sources, entries)
    rewrite = {1.0: one, math.inf: infinity}.get(order)
    return Kink(name, int(order >= 1), sources, rewrite, False, rewrite is None)


@_rule("_cdist_forward", "_euclidean_dist")
def _distances(node: Node, _: Collection[Node]) -> Kink:
    def entries(x: Tensor, y: Tensor) -> Tensor:
        return x.unsqueeze(-2) - y.unsqueeze(-3)

    return _norm_of("cdist", node.args[:2], entries, arguments_of(node).get("p", 2))


@_rule("hypot")
def _hypot(node: Node, _: Collection[Node]) -> Kink:
    return _euclidean("hypot", node.args, lambda *x: torch.stack(torch.broadcast_tensors(*x), -1))


@_rule("std")
def _deviation(node: Node, _: Collection[Node]) -> Kink:
    given = arguments_of(node)

    def entries(x: Tensor) -> Tensor:
        x, lost = _last(x, given.get("dim")), given.get("correction")
        return (x - x.mean(-1, keepdim=True)) / math.sqrt(
            x.shape[-1] - (1 if lost is None else lost)
        )

    return _euclidean("std", node.args[:1], entries)


_Roots = Callable[[Callable[[Node], Tensor]], Tensor]


def _roots(node: Any, sources: list[Node], curved: Collection[Node]) -> _Roots | None:
    """If the node is a sum of squares: what they are of, along a new last dimension."""
    if not isinstance(node, Node) or node not in curved:
        return None
    name, shape, args = name_of(node), node.meta.get("shape"), node.args
    if (name == "pow" and fill_of(args[1]) == 2) or (name == "mul" and args[0] is args[1]):
        sources.append(args[0])
        return lambda value: value(args[0]).unsqueeze(-1)
    if name == "mul" and (weighted := _weighted_square(node)):
        sources += weighted
        return lambda value: (value(weighted[0]) * _power(value(weighted[1]), 0.5)).unsqueeze(-1)
    if name == "mse_loss":
        sources += args[:2]
        reduction = arguments_of(node)["reduction"]
        count = math.prod(shape_of(args[0])) if reduction == 1 else 1
        return lambda value: (value(args[0]) - value(args[1])).reshape(*shape, -1) / count**0.5
    parts = [_roots(x, sources, curved) for x in args[:2]]
    if name == "reshape" and (whole := parts[0]):
        return lambda value: whole(value).reshape(*shape, -1)
    if name == "sum" and (terms := parts[0]):
        return lambda value: _last(terms(value), [*args[1], -1]).reshape(*shape, -1)
    if name == "add" and not node.kwargs and all(parts):
        return lambda value: torch.cat(
            [part(value).expand(*shape, -1) for part in parts if part], -1
        )
    if name in ("mul", "div") and bool(parts[0]) != bool(parts[1]) and (name == "mul" or parts[0]):
        part, weight = (parts[0], args[1]) if parts[0] else (parts[1], args[0])
        assert part is not None
        power = 0.5 if name == "mul" else -0.5
        if not isinstance(weight, Node):
            return (lambda value: part(value) * weight**power) if weight > 0 else None
        if inputs_of(node.graph)[0] in upstream([weight]):
            return None
        sources.append(weight)
        return lambda value: part(value) * _power(value(weight), power).unsqueeze(-1)
    return None


def _weighted_square(node: Node) -> list[Node] | None:
    """x and w, if the node is w * x * x in some order, and w is not made from x."""
    for x, other in (node.args, node.args[::-1]):
        if isinstance(other, Node) and name_of(other) == "mul" and x in other.args:
            weight = other.args[other.args[0] is x]
            if isinstance(weight, Node) and inputs_of(node.graph)[0] not in upstream([weight]):
                return [x, weight]
    return None


def _power(weight: Tensor, power: float) -> Tensor:
    """It has a finite derivative at zero."""
    return torch.where(weight == 0, 1.0, weight).pow(power) * (weight != 0)


@_rule("sqrt", "pow")
def _root_of_squares(node: Node, curved: Collection[Node]) -> Kink | None:
    if name_of(node) == "pow" and fill_of(node.args[1]) != 0.5:
        return None
    sources: list[Node] = []
    if (roots := _roots(node.args[0], sources, curved)) is None:
        return None
    return _euclidean("sqrt", sources, lambda *x: roots(dict(zip(sources, x)).__getitem__))
