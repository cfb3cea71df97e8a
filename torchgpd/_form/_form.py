"""The graphs of a problem, and all that is derived from them."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._graph._arguments import examples
from .._graph._capture import Capture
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
from .._graph._program import Programs, trace
from .._graph._record import apart
from .._lift._extension import Extension, as_written, extend, thinned
from .._lift._rewrite import Piece, graph_of, run_whole
from .._linalg._sparse import Groups
from ._compressed import Compressed
from ._constraints import Entry, no_variable
from ._costs import Cost, dense_cost, is_diagonal, may_gain, sparse_form
from ._derivatives import Smooth

#: A dense factorisation that takes up to this many seconds is cheap beside a new analysis.
_QUICK = 0.1
#: The softness that makes the multipliers of violated rows dwarf any that are bounded.
_SLIGHT = 1e-12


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


class Slice(NamedTuple):
    """What a factorisation must know of a block."""

    length: int
    #: The size and the rank of its groups: () if it is separable, None if that is not known.
    layout: tuple[int, ...] | None
    #: The name of a user's term.
    name: str = ""


class Request(NamedTuple):
    """What decides the form, besides the functions."""

    #: Whether to remove kinks.
    lift: bool
    #: Whether every row is a plain inequality or equality.
    bounded: bool
    #: The constraints of a `ConvexProblem`.
    entries: tuple[Entry, ...]
    primal: tuple[Slice, ...]
    dual: tuple[Slice, ...]
    wishes: Wishes


@dataclass
class Form:
    """A form that is kept holds none of a user's real tensors."""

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
    sparse: Compressed | None = None
    indices: Mapping[int, Tensor] = field(default_factory=dict)
    programs: Programs = field(default_factory=dict)
    #: The compiled engine's tables, for each set of terms.
    layouts: dict[Hashable, Any] = field(default_factory=dict)
    #: The same problem with soft rows, and whether this is the one that has no cost.
    variants: dict[Hashable, "Form"] = field(default_factory=dict)
    is_least_violation: bool = False

    @property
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
    phi = captures["phi"]
    v, w = (
        torch.ones(x, dtype=REAL, device=device) for x in (phi.function.leading[0], phi.shapes[0])
    )
    graphs["phi"], ties = _rows_and_ties(graphs["phi"], request.entries)
    if "f" not in graphs:
        graphs["f"] = trace(lambda v, *_: [v.new_zeros(())], [v, *data])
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
            slices(request.dual, extension.dual),
        )
        f, phi, g = (extension.graphs.get(role) for role in ("f", "phi", "g"))
        assert f is not None and phi is not None
        # The steps of a block that is not separable must be equal, so G cannot join them.
        separable = all(x.layout == () for x in slices(request.dual, ()))
        smooth = Smooth(f, phi, g, eps, g is not None and separable and is_diagonal(g))
        n, m = (sum(x.length for x in side) for side in (primal, dual))
        cost = dense_cost(n, m, smooth)
        return Form(extension, smooth, terms, transparent, reusable, cost), primal + dual

    bounded = request.bounded and not request.wishes.cones
    problem = as_written(written, v, w, data, bounded, request.wishes.nuclear)
    form, blocks = formed(extend(problem, v, w, data, ties) if request.lift else problem)
    if (limits := _sparse_limits(request.wishes.sparse, form.cost, changing)) is None:
        return form
    other = form
    if (thin := thinned(problem, v, w, data, ties, bounded)) is not None:
        other, blocks = formed(thin)
    groups = _groups(blocks)
    if groups is None or (found := sparse_form(other.smooth, known, groups, limits)) is None:
        return form
    indices = {slot: known[slot].clone() for slot in found.read}
    return replace(other, cost=found.cost, sparse=found.derivatives, indices=indices)


def softened(
    form: Form, rows: int, m: int, tensors: Sequence[Tensor], batched: Sequence[bool]
) -> Form:
    """The form with `softness * |w|^2 / 2` added to g, for the first `rows` of `m` multipliers.

    The softness is the last of the tensors.
    """
    smooth = form.smooth

    def g(w: Tensor, *data: Tensor) -> list[Tensor]:
        added = data[-1] * w[:rows].square().sum() / 2
        return [added if smooth.g is None else added + run_whole(smooth.g, w, *data)[0]]

    def build() -> Form:
        data = examples(tensors, batched)
        graph, diagonal = (
            graph_of(g, [data[-1].new_ones(m), *data]),
            smooth.g is None or smooth.diagonal_g,
        )
        return _with_smooth(form, Smooth(smooth.f, smooth.phi, graph, smooth.eps, diagonal))

    if len(tensors) not in form.variants:
        form.variants[len(tensors)] = apart(build)
    return form.variants[len(tensors)]


def least_violation(form: Form, m: int, tensors: Sequence[Tensor], batched: Sequence[bool]) -> Form:
    """The form with no f, and a g so slight that w is a large multiple of the rows' violations."""

    def build() -> Form:
        data, smooth = examples(tensors, batched), form.smooth
        meta = inputs_of(smooth.f)[0].meta
        v, w = (torch.ones(x, dtype=REAL, device=meta["device"]) for x in (meta["shape"], m))
        f = graph_of(lambda v, *_: [v.new_zeros(())], [v, *data])
        g = graph_of(lambda w, *_: [_SLIGHT * w.square().sum() / 2], [w, *data])
        soft = _with_smooth(form, Smooth(f, smooth.phi, g, smooth.eps, True))
        return replace(soft, is_least_violation=True)

    if "least violation" not in form.variants:
        form.variants["least violation"] = apart(build)
    return form.variants["least violation"]


def _with_smooth(form: Form, smooth: Smooth) -> Form:
    sparse = form.sparse and Compressed(smooth, form.sparse.layout, *form.sparse.colourings)
    return replace(form, smooth=smooth, sparse=sparse, programs={}, layouts={}, variants={})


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
    for length, layout, _ in blocks:
        if layout is None:
            return None
        groups += [Groups(start, length // layout[0], *layout)] if layout else []
        start += length
    return groups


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
