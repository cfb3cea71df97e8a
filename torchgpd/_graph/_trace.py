"""Record the ATen operations of a function once, and replay them without `torch.func`.

At small sizes the transforms cost ten times what their kernels do. A replay skips them, drops
operations that no output needs, and computes once whatever does not depend on the iterate.
Constancy is read from the data flow, never from values, so it holds for piecewise functions.

`make_fx` does this job too, but takes about a hundred times as long as one eager call, and a solve
needs a trace for each batch size that it shrinks to.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten

# Operations that read only the shape of their tensor, with the number that they fill it with.
_FILLS = {
    aten.ones_like.default: 1,
    aten.zeros_like.default: 0,
    aten.new_zeros.default: 0,
    aten.new_ones.default: 1,
}
_IDENTITIES = {aten.detach.default, aten.alias.default}
_VIEWS_IN_PLACE = ("squeeze_", "unsqueeze_", "transpose_", "t_")
_RESHAPES = {aten.view.default, aten._unsafe_view.default, aten.expand.default}


class _Ref(NamedTuple):
    number: int

    def __repr__(self) -> str:
        return f"x{self.number}"


class _Node(NamedTuple):
    op: Any
    args: list[Any]
    kwargs: dict[str, Any]
    reads: list[int]
    results: list[int]
    unpack: bool


class _Recorder(TorchDispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.values = list(inputs)
        self.numbers = {id(x): i for i, x in enumerate(inputs)}
        self.keep: list[Tensor] = []
        self.nodes: list[_Node] = []
        self.literals: dict[int, Tensor] = {}
        self.unknown: set[int] = set()
        self.base: dict[int, int] = {}  # view -> the value that owns its memory
        self.mutated: set[int] = set()
        self.replayable = True

    def new(self, tensor: Tensor) -> int:
        self.numbers[id(tensor)] = len(self.values)
        self.values.append(tensor)
        return len(self.values) - 1

    def refer(self, x: Any, reads: list[int]) -> Any:
        if isinstance(x, (list, tuple)):
            return [self.refer(item, reads) for item in x]
        if not isinstance(x, Tensor):
            return x
        if id(x) not in self.numbers:
            self.unknown.add(self.new(x))
        reads.append(self.numbers[id(x)])
        return _Ref(reads[-1])

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            return self.dispatch(op, args, kwargs or {})

    def dispatch(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        out = op(*args, **kwargs)
        if op is aten.lift_fresh.default:  # torch.tensor(...): its numbers are in the cache key.
            literal = args[0].clone()
            self.literals[self.new(literal)] = literal
            op, args = aten.clone.default, (literal,)
        elif op in _FILLS or (op is aten.pow.Tensor_Scalar and args[1] == 0):
            fill = (list(out.shape), list(out.stride()), _FILLS.get(op, 1), out.dtype, out.device)
            op, args, kwargs = _filled, fill, {}
        elif torch.Tag.inplace_view in op.tags and op.__name__.startswith(_VIEWS_IN_PLACE):
            name, overload = op.__name__.split(".")
            op = getattr(getattr(aten, name[:-1]), overload)
        elif _does_nothing(op, args, out) and id(args[0]) in self.numbers:
            self.numbers[id(out)] = self.numbers[id(args[0])]
            self.keep.append(out)
            return out
        self.record(op, args, kwargs, out)
        return out

    def record(self, op: Any, args: Any, kwargs: dict[str, Any], out: Any) -> None:
        unpack = isinstance(out, (list, tuple))
        outs = list(out) if unpack else [out]
        if not all(isinstance(x, Tensor) or (unpack and x is None) for x in outs):
            self.replayable &= out is None and "assert" in str(op)  # A value reached Python.
            return
        reads: list[int] = []
        refs = self.refer(args, reads), {k: self.refer(x, reads) for k, x in kwargs.items()}
        results = [self.new(torch.empty(0) if x is None else x) for x in outs]
        self.nodes.append(_Node(op, *refs, reads, results, unpack))
        schema = getattr(op, "_schema", None)
        if schema is None:
            return
        if op is aten._unsafe_view.default or any(r.alias_info for r in schema.returns):
            self.base.update(dict.fromkeys(results, self.base.get(reads[0], reads[0])))
        if schema.is_mutable:
            self.mutated.add(self.base.get(reads[0], reads[0]))
            writes_elsewhere = any(a.alias_info for a in schema.arguments[1:])
            self.replayable &= not writes_elsewhere and torch.Tag.inplace_view not in op.tags


def _does_nothing(op: Any, args: Any, out: Any) -> bool:
    return op in _IDENTITIES or (op in _RESHAPES and out.shape == args[0].shape)


def _agree(x: Tensor, y: Tensor) -> bool:
    return x.shape == y.shape and torch.allclose(x, y, rtol=1e-5, atol=0, equal_nan=True)


def _filled(shape: Any, strides: Any, value: int, dtype: torch.dtype, device: Any) -> Tensor:
    return torch.empty_strided(shape, strides, dtype=dtype, device=device).fill_(value)


@dataclass(frozen=True)
class Program:
    """`run(*moving, *prepare(*fixed))` gives the outputs."""

    prepare: Callable[..., tuple[Tensor, ...]]
    run: Callable[..., tuple[Tensor, ...]]


class Trace:
    """The operations of `function(*moving, *fixed)`, valid for tensors of the same shapes.

    Use it only if it is `replayable`. With `verify`, that includes a trial replay.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Tensor]],
        moving: Sequence[Tensor],
        fixed: Sequence[Tensor],
        verify: bool,
    ) -> None:
        inputs = [x.detach() for x in (*moving, *fixed)]
        with _Recorder(inputs) as recorder:
            results = function(*inputs)
        self._outputs: list[int] = []
        recorder.refer(results, self._outputs)
        self.outputs = len(results)
        self._moving, self._inputs = len(moving), len(inputs)
        self._nodes, self._literals = recorder.nodes, recorder.literals
        # Memory that is written in place is one value: all its views share readers and sources.
        owner = [recorder.base.get(i, i) for i in range(len(recorder.values))]
        self._group = [o if o in recorder.mutated else i for i, o in enumerate(owner)]
        self._sources = self._find_sources()
        self._programs: dict[tuple[int, ...], Program] = {}
        reads = {i for node in self._needed(self._outputs) for i in node.reads}
        self.replayable = (
            recorder.replayable
            and recorder.unknown.isdisjoint(reads.union(self._outputs))
            and recorder.mutated.isdisjoint(range(len(inputs)))
        )
        if verify and self.replayable:
            self.replayable = all(map(_agree, self.replay(moving, fixed), results))

    def replay(self, moving: Sequence[Tensor], fixed: Sequence[Tensor]) -> tuple[Tensor, ...]:
        program = self.program(tuple(range(self.outputs)))
        return program.run(*moving, *program.prepare(*fixed))

    def depends(self, output: int, inputs: Sequence[int]) -> bool:
        """Whether data flows from any of `inputs` to `output`."""
        return self._touches(self._outputs[output], sum(1 << i for i in inputs))

    def program(self, outputs: tuple[int, ...]) -> Program:
        if outputs not in self._programs:
            wanted = [self._outputs[i] for i in outputs]
            nodes = self._needed(wanted)
            late = [node for node in nodes if self._moves(node.results[0])]
            early = [node for node in nodes if not self._moves(node.results[0])]
            made = {i for node in late for i in node.results}.union(range(self._moving))
            carried = sorted({i for node in late for i in node.reads}.union(wanted) - made)
            self._programs[outputs] = Program(
                self._compile(range(self._moving, self._inputs), early, carried),
                self._compile([*range(self._moving), *carried], late, wanted),
            )
        return self._programs[outputs]

    def _touches(self, value: int, mask: int) -> bool:
        return bool(self._sources[self._group[value]] & mask)

    def _moves(self, value: int) -> bool:
        return self._touches(value, (1 << self._moving) - 1)

    def _find_sources(self) -> list[int]:
        """For each value, a bit mask of the inputs that it depends on."""
        sources = [1 << i if i < self._inputs else 0 for i in range(len(self._group))]
        before = None
        while sources != before:
            before = list(sources)
            for node in self._nodes:
                mask = 0
                for i in (*node.reads, *node.results):
                    mask |= sources[self._group[i]]
                for i in node.results:
                    sources[self._group[i]] = mask
        return sources

    def _needed(self, outputs: Sequence[int]) -> list[_Node]:
        live = {self._group[i] for i in outputs}
        while True:
            count, nodes = len(live), []
            for node in reversed(self._nodes):
                if any(self._group[i] in live for i in node.results):
                    live.update(self._group[i] for i in node.reads)
                    nodes.append(node)
            if len(live) == count:
                return nodes[::-1]

    def _compile(
        self, inputs: Sequence[int], nodes: Sequence[_Node], outputs: Sequence[int]
    ) -> Callable[..., tuple[Tensor, ...]]:
        scope: dict[str, Any] = {f"x{i}": x for i, x in self._literals.items()}

        def spell(x: Any) -> str:
            if isinstance(x, list):
                return f"[{', '.join(map(spell, x))}]"
            if isinstance(x, (_Ref, int)):
                return repr(x)
            scope[name := f"c{len(scope)}"] = x
            return name

        def listed(values: Sequence[int]) -> str:
            return "".join(f"x{i}, " for i in values)

        last_use = {i: node for node in nodes for i in node.reads}
        kept = {*outputs, *self._literals}
        lines = [f"def replay({listed(inputs)}):"]
        for node in nodes:
            args = [*map(spell, node.args), *(f"{k}={spell(x)}" for k, x in node.kwargs.items())]
            target = listed(node.results) if node.unpack else f"x{node.results[0]}"
            lines.append(f"{target} = {spell(getattr(node.op, '_op', node.op))}({', '.join(args)})")
            lines += [f"del x{i}" for i in set(node.reads) - kept if last_use[i] is node]
        lines.append(f"return ({listed(outputs)})")
        exec("\n    ".join(lines), scope)
        return scope["replay"]
