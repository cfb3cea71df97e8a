"""Sort a problem's comparisons into bounds and rows, and find whose they are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fx import Graph

from .._graph._nodes import extract, inputs_of, is_complex, name_of, outputs_of, upstream
from .._graph._players import BOTH, players_of
from .._lift._rewrite import Piece, graph_of, run_whole
from ..prox import Free, NonNegative, Semidefinite
from ._bounds import Bounds, Slice, bounded_by
from ._constraints import Entry, no_variable
from ._symmetry import find_ties

_EQUAL, _BELOW, _DEFINITE = Free(), NonNegative(), Semidefinite()


class Rows(NamedTuple):
    #: Of the rows that stay rows, and the terms on their multipliers.
    graph: Graph
    pieces: list[Piece]
    #: Whether each comparison was read as bounds, and those.
    are_bounds: list[bool]
    bounds: Bounds | None
    #: The pairs of entries of v that make matrices symmetric.
    ties: list[tuple[int, int]]


def sort_rows(
    graph: Graph,
    entries: Sequence[Entry],
    minimized: int,
    blocks: Sequence[Slice] | None,
    examples: Sequence[Tensor],
) -> Rows:
    """`graph` has the results of `read_constraints`. Without `blocks`, no bounds are read."""
    inputs, (phi, *rest) = inputs_of(graph), outputs_of(graph)
    players, pieces, kept, bounding = players_of(graph, minimized), list[Piece](), [], {}
    for number, (entry, rows) in enumerate(zip(entries, rest)):
        if not entry.rows:
            continue
        if rows not in players:
            raise no_variable(entry.name)
        if players[rows] == BOTH:
            raise ValueError(
                f"{entry.label} involves variables of both minimize and maximize. Each comparison "
                "must involve those of one side: a set that depends on the other player's choice "
                "has no saddle point."
            )
        plain = blocks and entry.sign != "==" and not entry.spectral
        if blocks and plain and (variables := bounded_by(graph, rows, blocks)) is not None:
            bounding[number] = variables
        else:
            kept.append(rows)
            _append(pieces, entry, players[rows])
    inside = (x for x in upstream(rest[: len(entries)]) if name_of(x) == "_linalg_eigh")
    matrices = [
        *rest[len(entries) :],
        *(x.args[0] for x in inside if not is_complex(x.args[0])),
    ]
    ties, flags = find_ties(graph, matrices), [i in bounding for i in range(len(entries))]
    if not (blocks and bounding):
        return Rows(extract(graph, inputs, [phi]), pieces, flags, None, ties)
    parts = extract(graph, inputs, kept)
    joined = graph_of(lambda *x: [torch.cat([x[0][:0], *run_whole(parts, *x)])], examples)
    own = extract(graph, inputs, [rest[i] for i in bounding])
    return Rows(
        joined, pieces, flags, Bounds(own, np.concatenate([*bounding.values()]), blocks), ties
    )


def _append(pieces: list[Piece], entry: Entry, side: int) -> None:
    term = _DEFINITE if entry.spectral else _EQUAL if entry.sign == "==" else _BELOW
    length = entry.side**2 if entry.spectral else 1
    joins = pieces and (pieces[-1].term, pieces[-1].length, pieces[-1].side) == (term, length, side)
    count = entry.rows // length + (pieces.pop().count if joins else 0)
    pieces.append(Piece(term, count, length, side=side))
