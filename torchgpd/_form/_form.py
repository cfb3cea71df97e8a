"""The graphs of a problem, and all that is derived from them."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._graph._capture import Capture
from .._graph._nodes import (
    REAL,
    downstream,
    inputs_of,
    is_opaque,
    is_pointwise,
    name_of,
    outputs_of,
    shape_of,
)
from .._graph._players import MAXIMIZER, MINIMIZER
from .._graph._program import Programs, trace
from .._graph._roll import rolled
from .._lift._extension import Extension, as_written, extend, thinned
from .._lift._rewrite import Piece
from .._linalg._sparse import Groups
from ..prox import Free
from ._bounds import Bounds, Slice
from ._compressed import Compressed
from ._constraints import Entry
from ._costs import Cost, dense_cost, is_diagonal, may_gain, rotation_seconds, sparse_form
from ._declared import Declared
from ._derivatives import Signs, Smooth
from ._rows import sort_rows
from ._symmetry import symmetrized

#: A dense factorisation that takes up to this many seconds is cheap beside a new analysis.
_QUICK = 0.1


class Preference(NamedTuple):
    """When to take the sparse back end."""

    limits: Cost
    #: Always; or else if the dense one is past the limits, and also, if it is `free`, if it is
    #: faster.
    forced: bool
    free: bool


class Wishes(NamedTuple):
    """What the options ask of a form."""

    #: None for never.
    sparse: Preference | None = None
    #: Whether every norm becomes a cone, which suits interior steps; and up to how many rows and
    #: columns together a nuclear norm in the cost does.
    cones: bool = False
    nuclear: float = 0
    #: Whether comparisons that bound single entries become bounds.
    bounds: bool = True
    #: Whether a game whose terms are all built in may be sparse.
    sparse_games: bool = False


class Request(NamedTuple):
    """What decides the form, besides the functions."""

    #: Whether to remove kinks.
    lift: bool
    #: Whether every row is a plain inequality or equality.
    bounded: bool
    #: The comparisons of a problem that is written as on paper. They then stand for `dual`.
    entries: tuple[Entry, ...] | None
    #: How many entries of v, from the first on, are minimised.
    minimized: int
    primal: tuple[Slice, ...]
    dual: tuple[Slice, ...]
    wishes: Wishes
    #: Whether the user has promised convexity.
    convex: bool


@dataclass
class Form:
    """A form that is kept holds none of a user's real tensors."""

    declared: Declared
    #: The terms on the multipliers of the comparisons, and the comparisons that became bounds.
    rows: Sequence[Piece]
    bounds: Bounds | None
    #: The problem without its kinks, and its derivatives.
    extension: Extension
    smooth: Smooth
    #: The graph of each user's term, and whether it acts entry by entry.
    terms: Mapping[str, tuple[Graph, bool]]
    #: Whether autograd may follow its programs. They lose a `detach` or a custom backward.
    transparent: bool
    #: Whether it serves for any call with the same key and the same `indices`.
    reusable: bool
    #: Of a factorisation, by the sparse back end if it has `sparse` derivatives.
    cost: Cost
    convex: bool
    sparse: Compressed | None = None
    indices: Mapping[int, Tensor] = field(default_factory=dict)
    programs: Programs = field(default_factory=dict)
    #: The compiled engine's tables, for each set of terms.
    layouts: dict[Hashable, Any] = field(default_factory=dict)
    #: The same problem with soft rows, and whether this is the one that has no cost.
    variants: dict[Hashable, "Form"] = field(default_factory=dict)
    is_least_violation: bool = False

    @cached_property
    def is_as_written(self) -> bool:
        """Whether it is smooth with nothing lifted, so that an engine's verdict is final."""
        return self.is_smooth and not self.extension.kinks("lifted")

    @cached_property
    def is_smooth(self) -> bool:
        """Whether its gradients have no jumps, and its Hessians are all that changes them."""
        return self.transparent and not self.extension.kinks("kept") and not self.smooth.poles


def build_form(
    captures: Mapping[str, Capture],
    lowered: Mapping[str, tuple[Graph, bool]],
    data: Sequence[Tensor],
    known: Mapping[int, Tensor],
    request: Request,
    device: torch.device,
    changing: bool,
) -> Form:
    """`captures` has phi, any f and g, and users' terms, and `lowered` what `lower` made of each.

    `known` has the indices among the data, and `changing` says that they are seldom the same twice.
    """
    graphs = {role: graph for role, (graph, _) in lowered.items()}
    nodes = [node for graph in graphs.values() for node in graph.nodes]
    transparent = not any(is_opaque(node) or name_of(node) == "detach" for node in nodes)
    reusable = all(reusable for _, reusable in lowered.values())
    v = torch.ones(captures["phi"].function.leading[0], dtype=REAL, device=device)
    boxes = request.primal if request.wishes.bounds else None
    rows = sort_rows(graphs["phi"], request.entries or (), request.minimized, boxes, [v, *data])
    graphs["phi"], ties = rows.graph, rows.ties
    w = v.new_ones(shape_of(outputs_of(rows.graph)[0]))
    declared = Declared(len(v), len(w), request.minimized, request.entries, rows.are_bounds)
    if "f" not in graphs:
        graphs["f"] = trace(lambda v, *_: [v.new_zeros(())], [v, *data])
    if request.lift:
        graphs |= {role: symmetrized(graphs[role], ties, [v, *data]) for role in ("f", "phi")}
    written: dict[str, Graph] = {
        role: graphs.pop(role) for role in ("f", "phi", "g") if role in graphs
    }
    terms = {role: (graph, _is_entrywise(graph)) for role, graph in graphs.items()}
    eps = max(torch.finfo(captured.dtype).eps for captured in captures.values())

    def slices(own: Sequence[Slice], added: Sequence[Piece]) -> list[Slice]:
        own = [x._replace(layout=()) if x.name and terms[x.name][1] else x for x in own]
        return own + [
            Slice(x.count * x.length, () if x.term._separable else x.term._layout(x.length))
            for x in added
        ]

    def formed(extension: Extension) -> tuple[Form, list[Slice]]:
        primal, dual = (
            slices(request.primal, extension.primal),
            slices(request.dual, [*rows.pieces, *extension.dual]),
        )
        f, phi, g = (extension.graphs.get(role) for role in ("f", "phi", "g"))
        assert f is not None and phi is not None
        # The steps of a block that is not separable must be equal, so G cannot join them.
        separable = all(x.layout == () for x in slices(request.dual, ()))
        signs = _signs(declared, extension.primal, [*rows.pieces, *extension.dual])
        diagonal_g = g is not None and separable and is_diagonal(g)
        smooth = Smooth(rolled(f), rolled(phi), g, eps, diagonal_g, signs)
        n, m = (sum(x.length for x in side) for side in (primal, dual))
        cost = dense_cost(n, m, smooth)
        parts = declared, rows.pieces, rows.bounds, extension, smooth, terms
        return Form(*parts, transparent, reusable, cost, request.convex), primal + dual

    bounded = request.bounded and not request.wishes.cones
    if request.convex:
        problem = as_written(written, request.minimized, bounded, request.wishes.nuclear)
    else:
        equal = [type(x.term) is Free for x in rows.pieces for _ in range(x.count * x.length)]
        problem = as_written(written, request.minimized, bounded, math.inf, equal)
    form, blocks = formed(extend(problem, v, w, data, ties) if request.lift else problem)
    if declared.is_game and (terms or not request.wishes.sparse_games):
        return form
    dense = form.cost.seconds + rotation_seconds(len(v), _groups(blocks) or ())
    limits = _sparse_limits(request.wishes.sparse, form.cost._replace(seconds=dense), changing)
    if limits is None:
        return form
    other = form
    if (thin := thinned(problem, v, w, data, ties, bounded)) is not None:
        other, blocks = formed(thin)
    groups = _groups(blocks)
    if groups is None or (found := sparse_form(other.smooth, known, groups, limits)) is None:
        return form
    indices = {slot: known[slot].clone() for slot in found.read}
    return replace(other, cost=found.cost, sparse=found.derivatives, indices=indices)


def _signs(declared: Declared, variables: Sequence[Piece], rows: Sequence[Piece]) -> Signs | None:
    def of(pieces: Sequence[Piece]) -> np.ndarray:
        return np.array([x.side for x in pieces for _ in range(x.count * x.length)], float)

    if not declared.is_game:
        return None
    own = np.where(np.arange(declared.n) < declared.minimized, MINIMIZER, MAXIMIZER)
    return Signs(np.append(own, of(variables)), of(rows))


def _sparse_limits(preference: Preference | None, dense: Cost, changing: bool) -> Cost | None:
    """What the sparse back end must stay within to be taken; None if it need not be tried."""
    if preference is None:
        return None
    if preference.forced or not dense.within(preference.limits):
        return preference.limits
    if dense.seconds < _QUICK and (changing or not preference.free or not may_gain(dense)):
        return None
    return preference.limits._replace(seconds=dense.seconds)


def _groups(blocks: Sequence[Slice]) -> list[Groups] | None:
    groups, start = [], 0
    for length, layout, *_ in blocks:
        if layout is None:
            return None
        groups += [Groups(start, length // layout[0], *layout)] if layout else []
        start += length
    return groups


def _is_entrywise(graph: Graph) -> bool:
    x, step = inputs_of(graph)[:2]

    def acts_alone(node: Node) -> bool:
        if name_of(node) in ("expand", "reshape", "detach"):
            return shape_of(node) == shape_of(x)
        return is_pointwise(node.target)

    return all(
        map(acts_alone, downstream(graph, (x, step)) - {x, step, *graph.find_nodes(op="output")})
    )
