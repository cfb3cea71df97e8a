"""Decide which kinks of a graph to lift.

A variable above a convex kink stands for the kink only if the problem rises with it. That is traced
back from the output by the rules of disciplined convex programming. Where the sign of some data
decides, the kink is lifted in hope, and `_certificate/_postsolve` judges the answer.
"""

import math
import operator
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor
from torch.fx import Graph, Node

from .._graph._nodes import (
    downstream,
    entries_of,
    is_complex,
    name_of,
    outputs_of,
    shape_of,
    upstream,
)
from .._graph._players import BOTH, MAXIMIZER, MINIMIZER, players_of
from .._graph._signs import MOVES, PRODUCTS, curved_nodes, is_linear, is_nonnegative
from .._graph._simplify import fill_of
from ._atoms import HINGE
from ._kinks import BOTH_WAYS, Apply, Kink, kink_at

UP, DOWN, BY_DATA, MIXED = 1, -1, 2, 0
#: Smooth functions that rise with each argument, and which way they bend.
_RISING = {
    **dict.fromkeys(("exp", "expm1", "exp2", "softplus", "logsumexp", "logaddexp", "elu"), 1),
    **dict.fromkeys(("log", "log1p", "log2", "log10", "sqrt"), -1),
}


class Path(NamedTuple):
    """How the output depends on a node."""

    direction: int
    #: Whether by linear operations and kinks alone.
    straight: bool = True
    #: Whether only through a power over 1, which smooths a corner at zero. With 2, through such a
    #: power of a hinge, which is flat below zero.
    flat: int = 0
    #: Whether each entry makes one row, to which only constants are added.
    alone: bool = False

    def joined(self, other: "Path") -> "Path":
        directions = {self.direction, other.direction}
        hoped = BY_DATA in directions and MIXED not in directions
        direction = self.direction if len(directions) == 1 else BY_DATA if hoped else MIXED
        flat = self.flat if self.flat == other.flat else 0
        return Path(direction, self.straight and other.straight, flat, self.alone and other.alone)


Paths = dict[Node, Path]


@dataclass(frozen=True)
class Verdicts:
    #: Kinks to lift.
    lifted: dict[Node, Kink]
    #: Norms that need no lift: squared ones, and those that a bound keeps away from zero.
    smooth: dict[Node, Kink]
    #: Kinks that stay as written.
    kept: dict[Node, Kink]
    #: Those of them that no other kink could cancel,
    lone: list[Node]
    #: and those of these that no curvature could hide either.
    bare: list[Node]

    def without_lifts(self) -> "Verdicts":
        return Verdicts({}, {}, self.kept | self.lifted, self.lone, self.bare)


def analyse(
    graph: Graph,
    minimized: int,
    bounded: bool,
    longest: float = math.inf,
    equalities: Sequence[bool] = (),
) -> Verdicts:
    """Of rows, or of one side's cost. `bounded` says that the rows are plain inequalities.

    A norm of more than `longest` entries is lifted even there, for its Hessian is dense.
    """
    players = players_of(graph, minimized)
    output = outputs_of(graph)[0]
    ends = {output: Path(UP, alone=bounded)} | dict.fromkeys(
        _parts(output, equalities), Path(MIXED)
    )
    return _analyse(graph, players, set(players), ends, longest)


def _parts(rows: Node, chosen: Sequence[bool]) -> Iterator[Node]:
    """The parts of a concatenation that hold any of the chosen entries."""
    if name_of(rows) != "cat":
        yield from [rows] * any(chosen)
        return
    for _, part in _operands(rows):
        (length,) = shape_of(part)
        yield from _parts(part, chosen[:length])
        chosen = chosen[length:]


def analyse_objective(graph: Graph, minimized: int) -> Verdicts:
    """Each player takes the other's variables for data. A kink that both move stays as it is."""
    players = players_of(graph, minimized)
    a, b = (
        _analyse(
            graph,
            players,
            {x for x in players if players[x] != -side},
            {outputs_of(graph)[0]: Path(side)},
            math.inf,
        )
        for side in (MINIMIZER, MAXIMIZER)
    )
    kept = a.kept | b.kept
    lone = [x for x in dict.fromkeys(a.lone + b.lone) if kept[x].side or not kept[x].round]
    bare = [x for x in a.bare + b.bare if kept[x].side]
    return Verdicts(a.lifted | b.lifted, a.smooth | b.smooth, kept, lone, bare)


def _analyse(
    graph: Graph, players: Mapping[Node, int], moving: set[Node], ends: Paths, longest: float
) -> Verdicts:
    nodes = [node for node in graph.nodes if node in moving and node.op == "call_function"]
    nonlinear = curved_nodes(graph, moving)
    found = {node: kink_at(node, moving, nonlinear) for node in nodes}
    kinks = {node: replace(kink, side=players[node]) for node, kink in found.items() if kink}

    blocked = {node for node in kinks if players[node] == BOTH}
    while True:
        paths = _trace_back(nodes, moving, kinks, blocked, ends)
        live = {node: kink for node, kink in kinks.items() if node in paths}
        smooth = {
            node: kink
            for node, kink in live.items()
            if _is_smooth(kink, paths[node], _length(node, kink) <= longest)
        }
        lifted = {
            node: kink
            for node, kink in live.items()
            if node not in smooth and node not in blocked and _holds(kink, paths[node])
        }
        kept = {
            node: kink for node, kink in live.items() if node not in smooth and node not in lifted
        }
        # Lifting one of two kinks that cancel, or one of a kept one, would make a corner of none.
        roots = {
            _root(x) for node in kept for x in kept[node].sources if x in moving and _cancels(node)
        }
        after = downstream(graph, [node for node in kept if not _is_spectral(kept[node])])
        clashing = {
            node
            for node, kink in lifted.items()
            if node in after or any(x in moving and _root(x) in roots for x in kink.sources)
        }
        if not clashing:
            break
        blocked |= clashing

    uses = Counter(
        root for kink in live.values() for root in {_root(x) for x in kink.sources if x in moving}
    )
    chosen = upstream(node for node in kept if not _cancels(node))
    lone = [
        node
        for node, kink in kept.items()
        if node not in chosen
        and not _is_spectral(kink)
        and all(uses[_root(x)] == 1 for x in kink.sources if x in moving)
    ]
    bare = [
        node
        for node in lone
        if paths[node].straight and (kept[node].bend or kept[node].name in BOTH_WAYS)
    ]
    lifted = {node: _in_range(node, kink) for node, kink in lifted.items()}
    return Verdicts(lifted, {n: k for n, k in smooth.items() if k.square}, kept, lone, bare)


def _in_range(node: Node, kink: Kink) -> Kink:
    """Rows may fail between steps, but bounds do not. So a bound holds the base of a power."""

    def rewrite(apply: Apply, *values: Any) -> Tensor:
        assert kink.rewrite is not None
        return apply(HINGE, kink.rewrite(apply, *values))

    needs_bound = kink.bend == UP and _is_under_power(node) and is_nonnegative(node)
    return replace(kink, rewrite=rewrite) if needs_bound and name_of(node) != "relu" else kink


def _is_under_power(node: Node) -> bool:
    """One that is undefined, or not convex, below zero."""
    return any(
        _is_under_power(user)
        if name_of(user) in (*MOVES, "sum", "mul", "div")
        else name_of(user) == "pow" and (fill_of(user.args[1]) or 0) % 2 != 0
        for user in node.users
    )


def _holds(kink: Kink, path: Path) -> bool:
    return kink.is_guard or (kink.rewrite is not None and path.direction in (kink.bend, BY_DATA))


def _is_smooth(kink: Kink, path: Path, short: bool) -> bool:
    bounded = kink.round and short and path.alone and path.direction == UP
    return bounded or (kink.vanishes and path.flat == 1)


def _length(node: Node, kink: Kink) -> float:
    sizes = [entries_of(x) for x in (node, *kink.sources) if isinstance(x, Node)]
    return max(sizes) / max(sizes[0], 1)


def _is_spectral(kink: Kink) -> bool:
    """A whole spectrum, of which smooth functions such as a log-determinant are made."""
    return kink.rewrite is None and kink.name in ("eigvalsh", "svdvals")


def _cancels(node: Node) -> bool:
    """A choice between branches joins pieces, and does not cancel a kink that stands outside it."""
    return name_of(node) not in ("where", "gt", "ge", "lt", "le", "eq", "ne")


def _root(node: Node) -> Node:
    while True:
        name = name_of(node)
        if name in ("neg", "reshape", "abs") or (name in ("mul", "div") and fill_of(node.args[1])):
            node = node.args[0]
        else:
            return node


def _trace_back(
    nodes: list[Node],
    moving: Collection[Node],
    kinks: dict[Node, Kink],
    blocked: Collection[Node],
    ends: Paths,
) -> Paths:
    paths = dict(ends)
    for node in reversed(nodes):
        if node not in paths or name_of(node) == "detach":
            continue
        if node in kinks:
            steps = _through_kink(kinks[node], paths[node], node in blocked)
        else:
            steps = _through(node, paths[node], moving)
        for source, path in steps:
            if isinstance(source, Node) and source in moving:
                paths[source] = paths[source].joined(path) if source in paths else path
    # What is read through a `detach` must be read at its true value.
    for node in upstream(x for x in nodes if name_of(x) == "detach") & paths.keys():
        paths[node] = paths[node]._replace(direction=MIXED)
    return paths


def _through_kink(kink: Kink, path: Path, blocked: bool) -> Iterator[tuple[Node, Path]]:
    if kink.is_guard and not blocked:
        yield kink.sources[0], path
        return
    fits = not blocked and kink.bend != 0 and path.direction in (kink.bend, BY_DATA)
    flat = 2 if kink.vanishes and path.flat == 1 and kink.rises else 0
    for source in kink.sources:
        rises = fits and (kink.rises or is_nonnegative(source))
        yield source, Path(kink.bend if rises else MIXED, path.straight, flat)


def _through(node: Node, path: Path, moving: Collection[Node]) -> Iterator[tuple[Node, Path]]:
    name, sources = name_of(node), [x for x in node.all_input_nodes if x in moving]
    if node.target is operator.getitem:
        yield node.args[0], path._replace(direction=MIXED, straight=False)
    elif any(map(is_complex, (node, *sources))):  # Complex numbers have no order.
        straight = path.straight and is_linear(node, moving)
        yield from ((source, Path(MIXED, straight)) for source in sources)
    elif is_linear(node, moving):
        for position, source in _operands(node):
            if source in moving:
                yield source, _through_linear(node, position, path, len(sources))
    else:
        bend, slope = _shape_of(node)
        fits = bend != 0 and path.direction in (bend, BY_DATA)
        # A logarithm of a sum of exponentials is convex, though the logarithm is not.
        fits = fits or (name == "log" and path.direction == UP and _sums_exponentials(node.args[0]))
        direction = (
            (UP if name == "log" and path.direction == UP else bend) * slope if fits else MIXED
        )
        power = name == "pow" and (fill_of(node.args[1]) or 0) > 1
        both = name == "mul" and isinstance(node.args[1], Node)
        flat = power or (both and _root(node.args[0]) is _root(node.args[1]))
        yield from ((source, Path(direction, False, int(flat))) for source in sources)


def _operands(node: Node) -> Iterator[tuple[int, Node]]:
    for position, arg in enumerate(node.args):
        for x in arg if isinstance(arg, (list, tuple)) else [arg]:
            if isinstance(x, Node):
                yield position, x


def _through_linear(node: Node, position: int, path: Path, count: int) -> Path:
    name, factor = name_of(node), node.kwargs.get("alpha", 1)
    if name in PRODUCTS or name == "div":
        factor = fill_of(node.args[1 - position]) if position < 2 else 1
    elif name in ("add", "sub", "rsub"):
        scaled = position == (0 if name == "rsub" else 1)
        factor = (
            (node.args[2] if len(node.args) > 2 else factor) * (1 if name == "add" else -1)
            if scaled
            else 1
        )
    elif name == "neg":
        factor = -1
    if path.direction == MIXED or factor is None:
        direction = MIXED if path.direction == MIXED else BY_DATA
    else:
        direction = path.direction if factor >= 0 or path.direction == BY_DATA else -path.direction
    scales = name in MOVES or name in ("cat", "neg", "mul", "div")
    lowered = name == "sub" and position == 0 and (fill_of(node.args[1]) or 0) > 0
    flat = path.flat if scales else int(path.flat == 2 and lowered)
    shifts = name in ("add", "sub", "rsub") and count == 1
    return Path(direction, path.straight, flat, path.alone and (scales or shifts))


def _shape_of(node: Node) -> tuple[int, int]:
    """Which way a smooth operation bends, and whether it rises or falls; zeros if that varies."""
    name = name_of(node)
    if name in _RISING:
        return _RISING[name], 1
    if name == "reciprocal":
        return 1, -1
    power: float | None = 2 if name == "mul" and node.args[0] is node.args[1] else None
    power = fill_of(node.args[1]) if name == "pow" else power
    if power is not None and power < 1:
        return (1, -1) if power < 0 else (-1, 1)
    return (1, 1) if power is not None and is_nonnegative(node.args[0]) else (0, 0)


def _sums_exponentials(node: object) -> bool:
    if not isinstance(node, Node):
        return False
    if name_of(node) in ("reshape", "sum", "mul", "mm"):
        return any(map(_sums_exponentials, node.args[:2]))
    return name_of(node) == "exp"
