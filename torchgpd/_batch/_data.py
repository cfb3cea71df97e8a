"""Run a function of one sample over a batch, from a cached trace where that is possible."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._graph._trace import Trace
from .._modes import differentiating

#: `function(tensors, *moving)`, for one sample.
SampleFunction = Callable[..., tuple[Tensor, ...]]
Batched = Callable[..., tuple[Tensor, ...]]


@dataclass(frozen=True)
class Traces:
    """The traces of one problem. They hold code, and none of a user's tensors."""

    known: dict[Hashable, Trace]
    verify: bool

    def get(
        self, key: Hashable, function: Batched, moving: Sequence[Tensor], fixed: Sequence[Tensor]
    ) -> Trace | None:
        """The trace of `function(*moving, *fixed)`, or None if it cannot be replayed."""
        key, count = (key, *(x.shape for x in moving)), len(moving)
        trace = self.known.get(key)
        if trace is None:
            if len(self.known) >= _KEPT_TRACES:
                self.known.clear()
            with differentiating(*moving, *fixed) as inputs:
                trace = self.known[key] = Trace(
                    function, inputs[:count], inputs[count:], self.verify
                )
        return trace if trace.replayable else None


_KEPT_PROBLEMS, _KEPT_TRACES = 32, 200
_cache: OrderedDict[Hashable, dict[Hashable, Trace]] = OrderedDict()


def traces_for(key: Hashable | None, skip: bool) -> Traces:
    """Without `skip`, every solve runs the same operations, so it reuses and verifies nothing."""
    if key is None or not skip:
        return Traces({}, skip)
    known = _cache[key] = _cache.pop(key, {})
    if len(_cache) > _KEPT_PROBLEMS:
        _cache.popitem(last=False)
    return Traces(known, skip)


@dataclass(frozen=True)
class Data:
    """The tensors of a batch. A shared one has no batch dimension and is never copied."""

    tensors: Sequence[Tensor]
    batched: Sequence[bool]
    dtype: torch.dtype
    #: None runs every function eagerly, so that autograd can follow it.
    traces: Traces | None
    _ready: dict[Hashable, Batched] = field(default_factory=dict, init=False)
    _shared: dict[Hashable, dict[int, Tensor]] = field(default_factory=dict)

    def select(self, index: Tensor | slice) -> "Data":
        tensors = [x[index] if batched else x for x, batched in zip(self.tensors, self.batched)]
        return Data(tensors, self.batched, self.dtype, self.traces, self._shared)

    def map(
        self, name: Hashable, function: SampleFunction, *moving: Tensor, share: Sequence[int] = ()
    ) -> tuple[Tensor, ...]:
        """Evaluate `function` per sample in the working dtype; return the dtype of `moving`.

        An output listed in `share` comes back with a batch dimension of 1 if it depends neither
        on `moving` nor on the sample.
        """
        key = (name, *(x.shape for x in moving))
        cast = [x.to(self.dtype).contiguous() for x in moving]
        if key not in self._ready:
            self._ready[key] = self._prepare(name, function, cast, share, moving[0].dtype)
        return self._ready[key](*cast)

    def trace(self, name: Hashable, function: SampleFunction, *moving: Tensor) -> Trace | None:
        if self.traces is None:
            return None
        eager = self._eager(function, len(moving))
        return self.traces.get((name, *self.batched), eager, moving, self.tensors)

    def _eager(self, function: SampleFunction, count: int) -> Batched:
        dims = ([0 if batched else None for batched in self.batched], *[0] * count)
        return lambda *x: torch.vmap(function, dims)(list(x[count:]), *x[:count])

    def _prepare(
        self,
        name: Hashable,
        function: SampleFunction,
        moving: Sequence[Tensor],
        share: Sequence[int],
        dtype: torch.dtype,
    ) -> Batched:
        tensors = self.tensors
        trace = self.trace(name, function, *moving)
        if trace is None:
            eager = self._eager(function, len(moving))

            def evaluate(*x: Tensor) -> tuple[Tensor, ...]:
                with differentiating(*x, *tensors) as inputs:
                    return tuple(y.to(dtype) for y in eager(*inputs))

            return evaluate
        if name not in self._shared:
            varying = [i for i, flag in enumerate((*[True] * len(moving), *self.batched)) if flag]
            constant = tuple(i for i in share if not trace.depends(i, varying))
            self._shared[name] = self._evaluate_once(name, function, moving, constant, dtype)
        shared = self._shared[name]
        program = trace.program(tuple(i for i in range(trace.outputs) if i not in shared))
        carried = program.prepare(*tensors)

        def replay(*x: Tensor) -> tuple[Tensor, ...]:
            rest = iter(program.run(*x, *carried))
            return tuple(
                shared[i] if i in shared else next(rest).to(dtype) for i in range(trace.outputs)
            )

        return replay

    def _evaluate_once(
        self,
        name: Hashable,
        function: SampleFunction,
        moving: Sequence[Tensor],
        outputs: tuple[int, ...],
        dtype: torch.dtype,
    ) -> dict[int, Tensor]:
        first, moving = self.select(slice(1)), [x[:1] for x in moving]
        trace = first.trace(name, function, *moving) if outputs else None
        if trace is None:
            return {}
        program = trace.program(outputs)
        values = program.run(*moving, *program.prepare(*first.tensors))
        return {i: x.to(dtype).contiguous() for i, x in zip(outputs, values)}
