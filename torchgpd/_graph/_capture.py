"""From a user's function to its graph: a probe at every call, and a recording when that is new."""

import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from traceback import extract_tb
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.fx import Graph

from .._torch import LIBRARIES, level_of, on_one_sample, replica, requires_grad
from ._arguments import Arguments
from ._calls import Refusal
from ._nodes import REAL, is_opaque
from ._record import Unrecordable, call_whole, record, record_reading
from ._simplify import simplify
from ._tape import Tape, Unseen, fixed

Shape = tuple[int, ...]
T = TypeVar("T")
#: Has the level of `vmap` at which this thread is calling a function, if it is.
_here = threading.local()


class Function(NamedTuple):
    """A user's function, and how to call it."""

    #: What the problem calls it, for messages.
    role: str
    target: Any
    #: The inputs and params that it takes by name.
    names: Sequence[str]
    #: The shapes of its other arguments.
    leading: Sequence[Shape]
    #: Takes `target`, the other arguments and those by name; checks and returns the results.
    call: Callable[[Any, Sequence[Tensor], dict[str, Tensor]], list[Tensor]]
    #: The same with nothing of ours in between, if `call` has more to it.
    unwatched: Callable[[Any, Sequence[Tensor], dict[str, Tensor]], list[Tensor]] | None = None
    #: For messages, the shapes of the named variables that it takes.
    variables: Mapping[str, Shape] | None = None

    def plain(self, leading: Sequence[Tensor], named: dict[str, Tensor]) -> list[Tensor]:
        return (self.unwatched or self.call)(self.target, leading, named)

    @property
    def label(self) -> str:
        return f"{self.role} ({getattr(self.target, '__name__', type(self.target).__name__)})"


@dataclass(frozen=True)
class Capture:
    """A pure function of one sample, with every tensor that it reads made explicit."""

    function: Function
    #: Takes the leading arguments, all the data, and whether it may run unseen.
    play: Callable[[Sequence[Tensor], Sequence[Tensor], bool], list[Tensor]]
    shapes: list[Shape]
    #: Equal for functions that do the same; None if that cannot be told.
    key: Hashable | None
    #: The dtype in which it runs.
    dtype: torch.dtype
    #: Whether it may be called again, which it may not if it changes a tensor that outlives it;
    #: and the rounding error of the narrowest dtype that it would use in a plain call.
    repeatable: bool = False
    eps: float = 0.0


class Failure(ValueError):
    """A user's function raised."""


def capture(function: Function, arguments: Arguments) -> Capture:
    """Call the function on one sample, and add what it reads to `arguments`."""
    if arguments.stand_ins and arguments.stand_ins[0][0] == function.role:
        function = function._replace(target=arguments.stand_ins.pop(0)[1])
    try:
        with naming(function):
            try:
                return _taped(function, arguments)
            except Unseen:
                return _untaped(function, arguments)
    except (RuntimeError, IndexError) as error:
        raise _explain(function, arguments, error) from error


def refuse_nesting(inputs: Sequence[object], named: Mapping[str, object]) -> None:
    """For a layer that is called on a sample's tensors, inside a function of another."""
    level = getattr(_here, "level", None)
    given = () if level is None else (*inputs, *named.values())
    if any(isinstance(x, Tensor) and level_of(x) >= level for x in given):  # type: ignore[operator]
        raise Refusal(
            "calls a GPDCMLayer on a variable or a batched input. Call it outside, and pass its "
            "result as an input. For a worst case, use a MinMaxProblem, or its closed form."
        )


@contextmanager
def naming(function: Function) -> Iterator[None]:
    """Put the function's name before any refusal."""
    try:
        yield
    except Refusal as refusal:
        raise ValueError(f"{function.label} {refusal}") from None


def lower(
    captured: Capture, data: Sequence[Tensor], batched: Sequence[bool], device: torch.device
) -> tuple[Graph, bool]:
    """The graph from the leading arguments and `data` to the results. Call it through `apart`.

    Also returns whether the graph serves for other data. Whatever cannot be recorded faithfully
    becomes one opaque node, which runs the function itself.
    """
    count, dtype = len(captured.function.leading), captured.dtype
    inputs = [torch.ones(s, dtype=REAL, device=device) for s in captured.function.leading]
    inputs += data

    def whole(*inputs: Tensor) -> tuple[Tensor, ...]:
        cast = [x.to(dtype) if x.is_floating_point() else x for x in inputs]
        return tuple(x.to(REAL) for x in captured.play(cast[:count], cast[count:], True))

    def recordable(*inputs: Tensor) -> list[Tensor]:
        return [x.to(REAL) for x in captured.play(inputs[:count], inputs[count:], False)]

    if dtype == REAL:
        readable = [*[False] * count, *(not flag for flag in batched)]
        try:
            graph, has_read = record_reading(recordable, inputs, readable)
            graph = simplify(graph, keep_detach=True)
            return graph, not (has_read or any(map(is_opaque, graph.nodes)))
        except Unrecordable:
            pass
    return record(lambda *inputs: call_whole(whole, *inputs), inputs), False


def _taped(function: Function, arguments: Arguments) -> Capture:
    def watch(leading: Sequence[Tensor], named: dict[str, Tensor]) -> Capture:
        tape = Tape(leading, arguments)
        for name, x in named.items():
            if name in arguments.slots:
                tape.provide(arguments.slots[name], x)
        with tape:
            outputs = function.call(function.target, leading, named)
        key, shapes = tape.finish(outputs), _shapes(outputs)
        if not arguments.is_intact():
            raise Refusal("changes a tensor that it has already used. Change a copy of it.")
        eps = max(torch.finfo(dtype).eps for dtype in tape.dtypes)
        return Capture(function, tape.play, shapes, key, arguments.dtype, tape.repeatable, eps)

    return _on_one_sample(function, arguments, watch)


def _untaped(function: Function, arguments: Arguments) -> Capture:
    """For TorchScript or a nested transform. Only a module's own tensors can be lifted."""
    target = function.target
    module = getattr(target, "__self__", target)
    own = [*module.parameters(), *module.buffers()] if isinstance(module, nn.Module) else []
    swaps = {id(x): arguments.lift(x) for x in own}
    shared = {name: arguments.shared[name] for name in function.names if name in arguments.shared}
    sparse = {name: x for name, x in shared.items() if x.layout != torch.strided}
    slots = {name: arguments.lift(x) for name, x in shared.items() if name not in sparse}
    slots |= {name: arguments.slots[name] for name in function.names if name in arguments.slots}

    def play(leading: Sequence[Tensor], data: Any, whole: bool) -> list[Tensor]:
        if not whole:
            raise Unrecordable("TorchScript or a transform")
        twin = replica(module, {key: data[slot] for key, slot in swaps.items()}) if own else module
        bound = twin if module is target else getattr(twin, target.__name__)
        named = {name: data[slot] for name, slot in slots.items()}
        return function.call(bound, leading, named | sparse)

    def detached(leading: Sequence[Tensor], named: dict[str, Tensor]) -> tuple[list[Shape], bool]:
        data = [x.detach() for x in arguments.tensors]
        for name in named.keys() & arguments.slots.keys():
            data[arguments.slots[name]] = named[name]
        outputs = play(leading, data, True)
        return _shapes(outputs), any(map(requires_grad, outputs))

    shapes, captures = _on_one_sample(function, arguments, detached)
    if captures:
        raise Refusal(
            "uses TorchScript or a torch.func transform and also captures a tensor that requires "
            "grad, which would get no gradient. Pass that tensor through `inputs` or `params`, or "
            "write the function in plain torch."
        )
    return Capture(function, play, shapes, None, arguments.dtype)


def _shapes(outputs: Sequence[Tensor]) -> list[Shape]:
    return [fixed(x.shape) for x in outputs]


def _on_one_sample(
    function: Function,
    arguments: Arguments,
    call: Callable[[Sequence[Tensor], dict[str, Tensor]], T],
) -> T:
    """Call under `vmap`, which raises for whatever would tie the graph to one sample's values."""
    own = [name for name in function.names if name in arguments.slots]
    shared = {name: arguments.shared[name] for name in function.names if name not in own}
    dtype, device, count = arguments.dtype, arguments.device, len(function.leading)
    samples = [torch.ones((1, *shape), dtype=dtype, device=device) for shape in function.leading]
    samples += [arguments.sample(name) for name in own]

    def one(*samples: Tensor) -> T:
        before, _here.level = getattr(_here, "level", None), level_of(samples[0])
        try:
            return call(samples[:count], shared | dict(zip(own, samples[count:])))
        finally:
            _here.level = before

    if arguments.grad:
        return on_one_sample(one, samples)
    with torch.enable_grad():
        return on_one_sample(one, samples)


def _explain(function: Function, arguments: Arguments, error: Exception) -> Failure:
    if any(word in str(error) for word in ("vmap", "storage", "functorch")):
        return Failure(
            f"{function.label} cannot be vectorised with torch.vmap. Keep values in tensors: use "
            "torch.where for a branch on a value, drop .item(), float() and .numpy(), build "
            "results with torch.stack or torch.cat instead of writing in place, and draw random "
            f"numbers outside. torch said: {error}"
        )
    shapes = dict(function.variables or {"its variable": function.leading[0]})
    for name in function.names:
        slot = arguments.slots.get(name)
        given = arguments.shared[name].shape if slot is None else arguments.tensors[slot].shape[1:]
        shapes[name] = fixed(given)
    lines = [f"{function.label} failed on one sample."]
    frames = [x for x in extract_tb(error.__traceback__) if not x.filename.startswith(LIBRARIES)]
    lines += [f"{x.filename}, line {x.lineno}: {x.line}" for x in frames[-1:]]
    lines += getattr(error, "operands", ())
    lines.append("It was given " + ", ".join(f"{a} of shape {b}" for a, b in shapes.items()) + ".")
    return Failure("\n  ".join([*lines, f"torch said: {error}"]))
