"""A whole problem without its kinks.

The extended v is the user's, the variables that lift f and phi, and the multipliers of the rows
that lift g. The extended w is the user's, the multipliers of the rows that lift f and phi, those of
any ties between variables, and the variables that lift g.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.nn.functional import pad

from .._graph._narrow import LONG_SUM, narrow_nodes
from .._graph._nodes import (
    downstream,
    extract,
    inputs_of,
    is_opaque,
    name_of,
    outputs_of,
    run,
    shape_of,
)
from .._graph._players import BOTH, MAXIMIZER, MINIMIZER, players_of
from .._graph._program import trace
from .._graph._signs import curved_nodes
from .._torch import vjp
from ..prox import Free
from ._analysis import Verdicts, analyse, analyse_objective
from ._atoms import NAMED
from ._kinks import Apply, Kink
from ._rewrite import Lifted, Piece, Rewrite, Tensors, graph_of, run_whole


@dataclass
class Extension:
    """Its methods are functions of one sample, as `Data.map` takes them."""

    #: The user's graphs, and those to solve with. Both have f and phi, and perhaps g.
    written: Mapping[str, Graph]
    graphs: Mapping[str, Graph]
    verdicts: Mapping[str, Verdicts]
    #: The lengths of the user's v, of its part that is minimised, and of w; and the count of data
    #: tensors.
    n: int
    minimized: int
    m: int
    slots: int
    #: A nuclear norm of up to this many rows and columns together is never a plain term.
    nuclear: float
    #: For each row, whether it is an equality that may be nonlinear.
    equalities: Sequence[bool]
    #: The terms on what is added to v, and to w.
    primal: list[Piece] = field(default_factory=list)
    dual: list[Piece] = field(default_factory=list)
    lifts: dict[str, Lifted] = field(default_factory=dict)

    @cached_property
    def weighing(self) -> set[int]:
        """The slots of the data that the weights of the plain terms depend on."""
        return {slot for lift in self.lifts.values() for slot in lift.weighing}

    @property
    def added(self) -> int:
        """How many variables lift f and phi."""
        return self.lifts["f"].size if "f" in self.lifts else 0

    def kinks(self, kind: str) -> list[tuple[str, Kink]]:
        """The "lifted", "kept" or "lone" kinks, each with its function's role."""
        return [
            (role, (verdicts.kept | verdicts.lifted)[node])
            for role, verdicts in self.verdicts.items()
            for node in getattr(verdicts, kind)
        ]

    def weights(self, data: Tensors) -> list[Tensor]:
        """Of the plain terms, those of f first. One that is negative counts as zero."""
        # Whether clamp passes a gradient at exactly zero depends on the release of torch.
        return [torch.where(x < 0, 0.0, x) for x in self._weights(data)]

    def prices(self, slots: Sequence[int]) -> bool:
        """Whether any of this data may be the weight of a variable that lifts f or phi."""
        return "f" in self.lifts and not self.lifts["f"].pricing.isdisjoint(slots)

    def tightened(self, data: Tensors, v: Tensor, forces: Tensor) -> tuple[Tensor, Tensor]:
        """v with its added variables on their kinks, and what `forces` on those do to the rest."""
        lift, n = self.lifts["f"], self.n
        tight, pull_back = vjp(lambda x: lift.tight(x, data[: self.slots]), v[:n])
        (pulled,) = pull_back(forces[n : n + lift.size])
        return torch.cat([v[:n], tight, v[n + lift.size :]]), pad(pulled, (0, len(v) - n))

    def value(self, coupled: bool, data: Tensors, v: Tensor, w: Tensor) -> list[Tensor]:
        """The written f, and if `coupled` the rest of the written Lagrangian too."""
        data, v, w = data[: self.slots], v[: self.n], w[: self.m]
        value = self._as_written("f", v, data).reshape(1)
        if coupled:
            value = value + w @ torch.where(w == 0, 0.0, self._as_written("phi", v, data))
        if "g" in self.written:
            value = value - self._as_written("g", w, data).reshape(1)
        return [value]

    def completed(self, data: Tensors, v: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        """A user's pair with the added variables on their kinks, and added multipliers of zero."""
        data, added = data[: self.slots], {"f": v[:0], "g": w[:0]}
        for role, lift in self.lifts.items():
            added[role] = lift.tight(v if role == "f" else w, data).nan_to_num(0, 0, 0)
        n, m = (
            sum(piece.count * piece.length for piece in side) for side in (self.primal, self.dual)
        )
        v = torch.cat([v, added["f"], v.new_zeros(n - len(added["f"]))])
        return v, torch.cat([w, w.new_zeros(m - len(added["g"])), added["g"]])

    def gaps(self, data: Tensors, v: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        """How far the written costs, and the written rows, are from what was solved.

        The third result says whether a kink bends the wrong way, and the fourth whether that is so
        or data that may weigh a kink is negative.
        """
        data, own = data[: self.slots], {"f": v[: self.n], "g": w[: self.m]}
        cost, rows, wrong = v.new_zeros(1), torch.zeros_like(w), self._bends_wrongly(data, own)
        for role, lift in self.lifts.items():
            added = v[self.n :][: lift.size] if role == "f" else w[len(w) - lift.size :]
            (value, *phi), _, worth = lift.evaluate(own[role], added, data)
            cost = cost + (self._as_written(role, own[role], data) - value - worth).abs().sum()
            if phi:
                gap = self._as_written("phi", own["f"], data) - phi[0]
                rows = torch.cat([gap.nan_to_num(0), rows[self.m :]])
        for weight in self._weights(data):
            wrong = wrong | (weight < -_ROUNDING * weight.abs().max()).any()
        suspect = wrong
        for slot in sorted(slot for lift in self.lifts.values() for slot in lift.pricing):
            suspect = (
                suspect | (data[slot] < 0).any() if data[slot].is_floating_point() else suspect
            )
        return cost, rows, wrong, suspect

    def _as_written(self, role: str, x: Tensor, data: Tensors) -> Tensor:
        lifted = self.verdicts[role].lifted if role in self.verdicts else {}

        def call(op: Node, args: tuple, kwargs: dict) -> Tensor:
            if op in lifted and lifted[op].dips:
                args = args[0].abs(), *args[1:]
            return op.target(*args, **kwargs)

        return run(self.written[role], x, *data, call=call)[0]

    def _weights(self, data: Tensors) -> list[Tensor]:
        return [x for lift in self.lifts.values() for x in lift.weights(data[: self.slots])]

    def _bends_wrongly(self, data: Tensors, own: Mapping[str, Tensor]) -> Tensor:
        """Whether the problem falls with a convex kink that nothing could make up for."""
        wrong = torch.zeros(1, dtype=torch.bool, device=own["f"].device)
        for role, verdicts in self.verdicts.items():
            if not verdicts.bare:
                continue

            def nudged(
                *nudges: Tensor, role: str = role, bare: list[Node] = verdicts.bare
            ) -> Tensor:
                def call(op: Node, args: tuple, kwargs: dict) -> Tensor:
                    value = op.target(*args, **kwargs)
                    return value + nudges[bare.index(op)] if op in bare else value

                return run(self.written[role], own.get(role, own["f"]), *data, call=call)[0]

            out, pull_back = vjp(
                nudged, *(own["f"].new_zeros(x.meta["shape"]) for x in verdicts.bare)
            )
            for node, slope in zip(
                verdicts.bare, pull_back(own["g"] if role == "phi" else torch.ones_like(out))
            ):
                kink = verdicts.kept[node]
                bend = kink.bend * (kink.side if role == "f" else 1)
                wrong = wrong | (bend * slope < 0 if bend else slope != 0).any()
        return wrong


#: A weight that is negative by this share of the largest is a zero with a rounding error.
_ROUNDING = 1e-12


def as_written(
    graphs: Mapping[str, Graph],
    minimized: int,
    bounded: bool,
    nuclear: float,
    equalities: Sequence[bool] | None = None,
) -> Extension:
    """`bounded` says that every row is a plain inequality or equality.

    A problem that need not be convex says which rows are `equalities`. It rises with no kink in
    them, and may fall with any other.
    """
    v, *data = inputs_of(graphs["f"])
    (n,), (m,) = shape_of(v), shape_of(outputs_of(graphs["phi"])[0])
    verdicts = {
        "f": analyse_objective(graphs["f"], minimized),
        "phi": analyse(graphs["phi"], minimized, bounded, equalities=equalities or ()),
    }
    if equalities is not None:
        verdicts = {role: replace(x, bare=[]) for role, x in verdicts.items()}
    if "g" in graphs:
        verdicts["g"] = analyse(graphs["g"], m, False)
    return Extension(
        graphs, graphs, verdicts, n, minimized, m, len(data), nuclear, equalities or ()
    )


def extend(
    problem: Extension,
    v: Tensor,
    w: Tensor,
    data: Tensors,
    ties: Sequence[tuple[int, int]] = (),
    named: Mapping[str, Mapping[Node, Kink]] | None = None,
) -> Extension:
    """Lift the kinks of a problem as written.

    `ties` are sorted pairs of entries of v that must be equal. `named` has more nodes to replace.
    """
    n, m, written, verdicts = len(v), len(w), problem.written, dict(problem.verdicts)
    rewrites = {
        role: Rewrite(
            graph, {**(named or {}).get(role, {}), **verdicts[role].lifted}, verdicts[role].smooth
        )
        for role, graph in written.items()
    }
    if not ties and not any(x.lifted or x.smooth for x in rewrites.values()):
        return problem
    lift, graphs = Lifted([rewrites["f"], rewrites["phi"]], v, data, problem.nuclear), dict(written)
    extension = replace(problem, graphs=graphs, verdicts=verdicts, lifts={"f": lift})
    extension.primal, extension.dual = list(lift.variables), list(lift.rows)
    first = sum(i < problem.minimized for i, _ in ties)
    for side, count in ((MINIMIZER, first), (MAXIMIZER, len(ties) - first)):
        extension.dual += [Piece(Free(), count, 1, side=side)] * bool(count)

    other, coupling = (
        _lift_g(rewrites["g"], w, data, problem.nuclear) if "g" in written else (None, None)
    )
    if other is not None:
        extension.lifts["g"], before = other, sum(piece.weight is not None for piece in lift.rows)
        extension.primal += [
            x if x.weight is None else x._replace(weight=x.weight + before) for x in other.rows
        ]
        extension.dual += other.variables
    elif "g" in written:
        verdicts["g"] = verdicts["g"].without_lifts()

    def primal(v: Tensor, *data: Tensor) -> list[Tensor]:
        own, added, prices = v.split([n, lift.size, len(v) - n - lift.size])
        (f, phi), rows, _ = lift.evaluate(own, added, data)
        tied = own[[i for i, _ in ties]] - own[[j for _, j in ties]] if ties else own[:0]
        if coupling is None:
            return [f, torch.cat([phi, rows, tied])]
        cost, pull = run(coupling, prices, *data)
        return [f - cost, torch.cat([phi - pull[:m], rows, tied, -pull[m:]])]

    def dual(w: Tensor, *data: Tensor) -> Sequence[Tensor]:
        if other is None:
            return run_whole(written["g"], w[:m], *data)
        return other.evaluate(w[:m], w[len(w) - other.size :], data)[0]

    sizes = [
        sum(piece.count * piece.length for piece in side)
        for side in (extension.primal, extension.dual)
    ]
    both = graph_of(primal, [v.new_ones(n + sizes[0]), *data])
    graphs["f"], graphs["phi"] = (extract(both, inputs_of(both), [x]) for x in outputs_of(both))
    if "g" in written:
        graphs["g"] = graph_of(dual, [w.new_ones(m + sizes[1]), *data])
    return extension


def thinned(
    problem: Extension,
    v: Tensor,
    w: Tensor,
    data: Tensors,
    ties: Sequence[tuple[int, int]],
    bounded: bool,
) -> Extension | None:
    """The extension with the sparsest derivatives, or None if that is the usual one."""

    def named(node: Node, side: int) -> Kink:
        def rewrite(apply: Apply, *args: Tensor) -> Tensor:
            return apply(NAMED, node.target(*args))

        return Kink("", 0, node.args, rewrite, side=side)

    def narrow_in(graph: Graph) -> dict[Node, Kink]:
        players = players_of(graph, problem.minimized)
        return {x: named(x, players[x]) for x in narrow_nodes(graph) if players[x] != BOTH}

    narrow = {role: narrow_in(problem.written[role]) for role in ("f", "phi")}
    rows = analyse(problem.written["phi"], problem.minimized, bounded, LONG_SUM, problem.equalities)
    rows = replace(rows, bare=problem.verdicts["phi"].bare)
    if not any(narrow.values()) and rows.lifted.keys() == problem.verdicts["phi"].lifted.keys():
        return None
    return extend(
        replace(problem, verdicts={**problem.verdicts, "phi": rows}), v, w, data, ties, narrow
    )


def _lift_g(
    rewrite: Rewrite, w: Tensor, data: Tensors, nuclear: float
) -> tuple[Lifted | None, Graph | None]:
    """The rows A x + b that lift g have their multipliers y in v, so they must be affine.

    The graph goes from y and the data to b'y and A'y.
    """
    if not (rewrite.lifted or rewrite.smooth) or any(
        is_opaque(x) or name_of(x) == "detach" for x in rewrite.graph.nodes
    ):
        return None, None
    lift, m = Lifted([rewrite], w, data, nuclear), len(w)
    zero = w.new_zeros(m + lift.size)
    rows = graph_of(lambda x, *data: [lift.evaluate(x[:m], x[m:], data)[1]], [zero, *data])
    if outputs_of(rows)[0] in curved_nodes(rows, downstream(rows, inputs_of(rows)[:1])):
        return None, None

    def coupling(y: Tensor, *data: Tensor) -> list[Tensor]:
        b, pull_back = vjp(lambda x: run(rows, x, *data)[0], y.new_zeros(len(zero)))
        return [b @ y, pull_back(y)[0]]

    return lift, trace(coupling, [w.new_ones(outputs_of(rows)[0].meta["shape"]), *data])
