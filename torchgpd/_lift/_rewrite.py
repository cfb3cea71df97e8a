"""Run graphs with their kinks replaced, and collect the variables, rows and sets that this adds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._graph._nodes import (
    downstream,
    extract,
    inputs_of,
    is_opaque,
    name_of,
    outputs_of,
    run,
    slots_read,
    upstream,
)
from .._graph._players import MINIMIZER
from .._graph._record import call_whole, record
from .._graph._simplify import fill_of, simplify
from .._torch import vjp
from ..prox._base import BuiltIn
from ._atoms import NUCLEAR_NORM, Atom, Shape
from ._kinks import Kink
from .rules._norms import safe_norm

Tensors = Sequence[Tensor]


class Piece(NamedTuple):
    """A term on `count` slices of `length` added entries each."""

    term: BuiltIn
    count: int  # type: ignore[assignment]
    length: int
    #: The position among the weights of the one that is its last setting, if any.
    weight: int | None = None
    #: The direction in which one slice leaves a tie, if that does not count as active.
    lean: Tensor | None = None
    #: The player whose variables or rows these are.
    side: int = MINIMIZER


class Rewrite(NamedTuple):
    """A graph, and what to put in the place of some of its nodes."""

    graph: Graph
    lifted: Mapping[Node, Kink]
    smooth: Mapping[Node, Kink]

    def run(self, apply: Callable[..., Tensor], x: Tensor, data: Tensors) -> Tensor:
        """`apply` takes a kink's side, and is then an `Apply`."""
        values: dict[Any, Any] = dict(zip(inputs_of(self.graph), (x, *data)))

        def sources(kink: Kink) -> list[Any]:
            return [
                values.get(source, source.meta.get("value")) if isinstance(source, Node) else source
                for source in kink.sources
            ]

        def call(node: Node, args: Any, kwargs: Any) -> Any:
            base = node.args[0] if name_of(node) == "pow" and fill_of(node.args[1]) == 2 else None
            if (kink := self.lifted.get(node)) and kink.rewrite:
                value = kink.rewrite(partial(apply, kink.side), *sources(kink))
                value = value.reshape(node.meta["shape"])
            elif (kink := self.smooth.get(base)) and kink.square:  # type: ignore[arg-type]
                value = kink.square(*sources(kink)).reshape(node.meta["shape"])
            elif (kink := self.smooth.get(node)) and kink.round:
                value = safe_norm(kink, *sources(kink)).reshape(node.meta["shape"])
            else:
                value = call_node(node, args, kwargs)
            values[node] = value
            return value

        return run(self.graph, x, *data, call=call)[0]


@dataclass
class _Use:
    """One use of an atom."""

    atom: Atom
    count: int
    shape: Shape
    side: int
    #: Whether it is a plain term of the cost.
    plain: bool = False


def graph_of(function: Callable[..., Tensors], examples: Tensors) -> Graph:
    return simplify(record(function, examples), keep_detach=True)


def call_node(node: Node, args: Any, kwargs: Any) -> Any:
    """A recording keeps the node opaque if it is."""
    return call_whole(node.target, *args) if is_opaque(node) else node.target(*args, **kwargs)


def run_whole(graph: Graph, *inputs: Tensor) -> tuple[Tensor, ...]:
    """As `run`, but a recording keeps the opaque nodes opaque."""
    return run(graph, *inputs, call=call_node)


class Lifted:
    """A cost, and any rows, as smooth functions of their variable `x` and of added ones.

    Its functions take the added variables as one vector, and are meant to be recorded.
    """

    def __init__(
        self, rewrites: Sequence[Rewrite], x: Tensor, data: Tensors, nuclear: float
    ) -> None:
        self._rewrites, self._uses = rewrites, list[_Use]()
        self._walk(x, data, lambda i, side, atom, z: self._note(side, atom, z))
        guesses = [x.new_ones(use.count) for use in self._uses]
        count = len(guesses)
        #: From x, the value of each use and the data to the results, then the z of each use.
        self._graph = graph_of(
            lambda x, *rest: self._open(x, rest[:count], rest[count:]), [x, *guesses, *data]
        )
        self._weights = self._find_plain(x, guesses, data, nuclear)
        #: The slots of the data behind those, and that may scale what an added variable is worth.
        self.weighing = slots_read(self._weights, 0)
        self.pricing = self._find_pricing(count)
        groups: dict[Any, list[int]] = {}
        for i, use in enumerate(self._uses):
            groups.setdefault((use.atom, use.shape, use.side, use.plain), []).append(i)
        # Entrywise sets come first, where they can be joined into one.
        self._groups = sorted(groups.values(), key=lambda group: not self._set_of(group)._separable)
        self.variables: list[Piece] = []
        self.rows: list[Piece] = []
        for group in self._groups:
            self._declare(group, x)
        self.size = sum(piece.count * piece.length for piece in self.variables)

    def evaluate(
        self, x: Tensor, added: Tensor, data: Tensors
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """The results, the added rows, and what the plain terms that left the cost are worth."""
        parts = iter(added.split([piece.count * piece.length for piece in self.variables]))
        values, own = [x.new_zeros(use.count) for use in self._uses], {}
        for number, group in enumerate(self._groups):
            if not (use := self._uses[group[0]]).plain:
                t = next(parts)
                helpers = next(parts) if use.atom.helpers(use.shape) else t[:0]
                own[number] = t.unsqueeze(1), helpers.view(len(t), use.atom.helpers(use.shape))
                for i, part in zip(group, t.split([self._uses[i].count for i in group])):
                    values[i] = part
        outputs = run_whole(self._graph, x, *values, *data)
        results, zs = list(outputs[: len(self._rewrites)]), outputs[len(self._rewrites) :]
        rows, worth, weights = [x[:0]], x.new_zeros(()), iter(self.weights(data))
        for number, group in enumerate(self._groups):
            use, z = self._uses[group[0]], torch.cat([zs[i] for i in group])
            if number in own:
                rows.append(use.atom.rows(z, *own[number]).flatten())
            else:
                rows.append(z.flatten())
                worth = worth + use.side * (next(weights).clamp(min=0) @ use.atom.value(z))
        return results, torch.cat(rows), worth

    def weights(self, data: Tensors) -> list[Tensor]:
        """What multiplies the values of each group of plain terms."""
        found = dict(
            zip(
                (i for i, use in enumerate(self._uses) if use.plain),
                run_whole(self._weights, *data),
            )
        )
        return [torch.cat([found[i] for i in group]) for group in self._groups if group[0] in found]

    def tight(self, x: Tensor, data: Tensors) -> Tensor:
        """The added variables at the values of their kinks."""
        values: list[Tensor] = []

        def exact(i: int, side: int, atom: Atom, z: Tensor) -> Tensor:
            values.append(atom.value(z))
            return values[-1]

        self._walk(x, data, exact)
        parts = [x[:0]]
        for group in self._groups:
            if not (use := self._uses[group[0]]).plain:
                parts.append(torch.cat([values[i] for i in group]))
                parts.append(x.new_zeros(len(parts[-1]) * use.atom.helpers(use.shape)))
        return torch.cat(parts)

    def _walk(
        self, x: Tensor, data: Tensors, value: Callable[[int, int, Atom, Tensor], Tensor]
    ) -> list[Tensor]:
        count = 0

        def apply(side: int, atom: Atom, z: Tensor, rank: int = 0) -> Tensor:
            nonlocal count
            outer, count = z.shape[: z.ndim - rank], count + 1
            z = z.reshape(math.prod(outer), *z.shape[z.ndim - rank :])
            return value(count - 1, side, atom, z).reshape(outer)

        return [rewrite.run(apply, x, data) for rewrite in self._rewrites]

    def _note(self, side: int, atom: Atom, z: Tensor) -> Tensor:
        self._uses.append(_Use(atom, len(z), tuple(z.shape[1:]), side))
        return z.new_ones(len(z))

    def _open(self, x: Tensor, values: Tensors, data: Tensors) -> list[Tensor]:
        zs: list[Tensor] = []

        def given(i: int, side: int, atom: Atom, z: Tensor) -> Tensor:
            zs.append(z)
            return values[i]

        return [*self._walk(x, data, given), *zs]

    def _find_plain(self, x: Tensor, guesses: Tensors, data: Tensors, nuclear: float) -> Graph:
        """Mark the uses that only the cost reads, with a fixed weight. Returns their weights."""
        count, inputs, (cost, *others) = (
            len(guesses),
            inputs_of(self._graph),
            outputs_of(self._graph),
        )
        of_cost, elsewhere = extract(self._graph, inputs, [cost]), upstream(others)

        def slopes(x: Tensor, *rest: Tensor) -> Tensors:
            out, pull_back = vjp(lambda *t: run(of_cost, x, *t, *rest[count:])[0], *rest[:count])
            return [use.side * x for use, x in zip(self._uses, pull_back(torch.ones_like(out)))]

        graph = simplify(
            record(slopes if count else lambda *_: (), [x, *guesses, *data]), keep_detach=False
        )
        moving = downstream(graph, inputs_of(graph)[: 1 + count])
        for use, value, slope in zip(self._uses, inputs[1:], outputs_of(graph)):
            use.plain = (
                value not in elsewhere
                and slope not in moving
                and use.atom.support(use.shape) is not None
                and (use.atom is not NUCLEAR_NORM or sum(use.shape) > nuclear)
            )
        kept = [slope for use, slope in zip(self._uses, outputs_of(graph)) if use.plain]
        return extract(graph, inputs_of(graph)[1 + count :], kept)

    def _find_pricing(self, count: int) -> set[int]:
        inputs = inputs_of(self._graph)
        added = downstream(
            self._graph, (x for x, use in zip(inputs[1:], self._uses) if not use.plain)
        )
        scaling = [
            node
            for node in added
            if node.op == "call_function" and name_of(node) not in ("add", "sub", "cat")
        ]
        factors = upstream(x for node in scaling for x in node.all_input_nodes if x not in added)
        return {slot for slot, x in enumerate(inputs[1 + count :]) if x in factors}

    def _set_of(self, group: Sequence[int]) -> BuiltIn:
        use = self._uses[group[0]]
        return (use.plain and use.atom.support(use.shape)) or use.atom.cone

    def _declare(self, group: Sequence[int], like: Tensor) -> None:
        use, count = self._uses[group[0]], sum(self._uses[i].count for i in group)
        atom, helpers, piece = use.atom, use.atom.helpers(use.shape), partial(Piece, side=use.side)
        if use.plain:
            weight = sum(x.weight is not None for x in self.rows)
            self.rows.append(piece(self._set_of(group), count, math.prod(use.shape), weight))
            return
        length = atom.rows(
            like.new_ones(1, *use.shape), like.new_ones(1, 1), like.new_ones(1, helpers)
        ).shape[1]
        # A variable that nothing presses on its kink may float, and must not pin the kink.
        self.variables.append(piece(atom.bound, count, 1, lean=like.new_ones(1)))
        if helpers:
            self.variables.append(piece(Atom.bound, count, helpers))
        if length:
            count, length = count * atom.cones, length // atom.cones
            self.rows.append(piece(atom.cone, count, length, lean=-atom.inwards(length).to(like)))
