"""From a user's function to its graph: a probe at every call, and a recording when that is new."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fx import Graph

from .._torch import replica
from ._arguments import Arguments
from ._nodes import REAL, is_opaque
from ._record import Unrecordable, call_whole, record, record_reading
from ._simplify import simplify
from ._tape import Refusal, Tape, Unseen

Shape = tuple[int, ...]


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


class Failure(ValueError):
    """A user's function raised."""


def capture(function: Function, arguments: Arguments) -> Capture:
    """Call the function on one sample, and add what it reads to `arguments`."""
    if arguments.stand_ins and arguments.stand_ins[0][0] == function.role:
        function = function._replace(target=arguments.stand_ins.pop(0)[1])
    try:
        try:
            return _taped(function, arguments)
        except Unseen:
            return _untaped(function, arguments)
    except Refusal as refusal:
        raise ValueError(f"{function.label} {refusal}") from None
    except (RuntimeError, IndexError) as error:
        raise _explain(function, error) from error


def lower(captured: Capture, data: Sequence[Tensor], device: torch.device) -> tuple[Graph, bool]:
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
        try:
            graph, has_read = record_reading(recordable, inputs, may_read=True)
            graph = simplify(graph, keep_detach=True)
            return graph, not (has_read or any(map(is_opaque, graph.nodes)))
        except Unrecordable:
            pass
    return record(lambda *inputs: call_whole(whole, *inputs), inputs), False


def _taped(function: Function, arguments: Arguments) -> Capture:
    found: list[Any] = []

    def watch(leading: Sequence[Tensor], named: dict[str, Tensor]) -> list[Tensor]:
        tape = Tape(leading, arguments)
        for name, x in named.items():
            if name in arguments.slots:
                tape.provide(arguments.slots[name], x)
        with tape:
            outputs = function.call(function.target, leading, named)
        found.extend((tape.play, tape.finish(outputs)))
        if not arguments.is_intact():
            raise Refusal("changes a tensor that it has already used. Change a copy of it.")
        return outputs

    shapes = _shapes(_on_one_sample(function, arguments, watch))
    return Capture(function, found[0], shapes, found[1], arguments.dtype)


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

    def detached(leading: Sequence[Tensor], named: dict[str, Tensor]) -> list[Tensor]:
        data = [x.detach() for x in arguments.tensors]
        for name in named.keys() & arguments.slots.keys():
            data[arguments.slots[name]] = named[name]
        return play(leading, data, True)

    outputs = _on_one_sample(function, arguments, detached)
    if any(x.requires_grad for x in outputs):
        raise Refusal(
            "uses TorchScript or a torch.func transform and also captures a tensor that requires "
            "grad, which would get no gradient. Pass that tensor through `inputs` or `params`, or "
            "write the function in plain torch."
        )
    return Capture(function, play, _shapes(outputs), None, arguments.dtype)


def _shapes(outputs: Sequence[Tensor]) -> list[Shape]:
    return [tuple(map(int, x.shape[1:])) for x in outputs]


def _on_one_sample(
    function: Function,
    arguments: Arguments,
    call: Callable[[Sequence[Tensor], dict[str, Tensor]], list[Tensor]],
) -> list[Tensor]:
    """Call under `vmap`, which raises for whatever would tie the graph to one sample's values."""
    own = [name for name in function.names if name in arguments.slots]
    shared = {name: arguments.shared[name] for name in function.names if name not in own}
    options: dict[str, Any] = {"dtype": arguments.dtype, "device": arguments.device}
    samples = [torch.ones(1, *shape, **options) for shape in function.leading]
    for name in own:
        x = arguments.tensors[arguments.slots[name]]
        samples.append(
            torch.full(
                (1, *x.shape[1:]), int(x.is_floating_point()), dtype=x.dtype, device=x.device
            )
        )

    def one(*samples: Tensor) -> list[Tensor]:
        count = len(function.leading)
        return call(samples[:count], shared | dict(zip(own, samples[count:])))

    with torch.enable_grad():
        return torch.vmap(one)(*samples)


def _explain(function: Function, error: Exception) -> Failure:
    if any(word in str(error) for word in ("vmap", "storage", "functorch")):
        return Failure(
            f"{function.label} cannot be vectorised with torch.vmap. Keep values in tensors: use "
            "torch.where for a branch on a value, drop .item(), float() and .numpy(), build "
            "results with torch.stack or torch.cat instead of writing in place, and draw random "
            f"numbers outside. torch said: {error}"
        )
    return Failure(
        f"{function.label} failed on one sample, with a variable of shape {function.leading[0]}. "
        f"Check the sizes of the variables, `inputs` and `params`. torch said: {error}"
    )
