"""Turn a user's function into a pure function of explicit tensors, by one probe call per solve."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ._sparse import is_sparse
from ._tape import Opaque, Tape


@dataclass
class Arguments:
    """The flat list of every tensor that one solve depends on."""

    dtype: torch.dtype
    device: torch.device
    tensors: list[Tensor] = field(default_factory=list)
    batched: list[bool] = field(default_factory=list)
    slots: dict[str, int] = field(default_factory=dict)
    sparse: dict[str, Tensor] = field(default_factory=dict)
    #: The tensors as they came, before any cast.
    sources: list[Tensor] = field(default_factory=list)

    def add(self, tensor: Tensor, batched: bool = False) -> int:
        """Append `tensor` in the working dtype and on the working device; return its slot."""
        self.sources.append(tensor)
        dtype = self.dtype if tensor.is_floating_point() else tensor.dtype
        if tensor.is_inference():
            tensor = tensor.clone()
        self.tensors.append(tensor.to(self.device, dtype).contiguous())
        self.batched.append(batched)
        return len(self.tensors) - 1

    def add_named(self, name: str, tensor: Tensor, batched: bool = False) -> None:
        if is_sparse(tensor):
            self.sparse[name] = tensor
        else:
            self.slots[name] = self.add(tensor, batched)


@dataclass(frozen=True)
class Pure:
    """A user's function of one sample, with every tensor that it reads made explicit."""

    #: Takes the leading arguments, then the tensors in `slots`.
    function: Callable[..., Tensor]
    slots: Sequence[int]
    shape: torch.Size
    #: Equal for functions that do the same; None if that cannot be told.
    key: Hashable | None = None
    #: Whether every operation acts on each entry alone.
    pointwise: bool = False
    #: The most entries in any intermediate result of one sample.
    width: int = 0

    def __call__(self, tensors: Sequence[Tensor], *leading: Tensor) -> Tensor:
        out = self.function(*leading, *(tensors[slot] for slot in self.slots))
        return out.to(leading[0].dtype)


def capture(
    role: str,
    function: Callable[..., Tensor],
    names: Sequence[str],
    shapes: Sequence[tuple[int, ...]],
    arguments: Arguments,
) -> Pure:
    """Probe `function`, whose leading arguments have `shapes`, and lift what it reads."""
    probe = _Probe(role, function, names, shapes, arguments)
    try:
        with torch.enable_grad():
            try:
                return probe.taped()
            except Opaque:
                return probe.untaped()
    except (RuntimeError, IndexError) as error:
        raise _explain(role, function, shapes[0], error) from error


class _Probe:
    def __init__(
        self,
        role: str,
        function: Callable[..., Tensor],
        names: Sequence[str],
        shapes: Sequence[tuple[int, ...]],
        arguments: Arguments,
    ) -> None:
        self.role, self.function, self.shapes, self.arguments = role, function, shapes, arguments
        self.named = {name: arguments.slots[name] for name in names if name in arguments.slots}
        self.sparse = {name: arguments.sparse[name] for name in names if name in arguments.sparse}

    def taped(self) -> Pure:
        slots, count, found = list(self.named.values()), len(self.shapes), []

        def lift(tensor: Tensor) -> Tensor:
            with torch.enable_grad():
                slots.append(self.arguments.add(tensor))
            return self.arguments.tensors[-1]

        def record(*args: Tensor) -> Tensor:
            with Tape(args, lift) as tape:
                out = self.function(
                    *args[:count], **dict(zip(self.named, args[count:])), **self.sparse
                )
            if not isinstance(out, Tensor):
                raise TypeError(f"{self.role} must return a tensor, got {type(out).__name__}")
            found.append((tape, tape.finish(out)))
            return out

        shape = self._on_one_sample(record, list(slots)).shape
        ((tape, key),) = found
        return Pure(tape.play, slots, shape, key and (key, *slots), tape.pointwise, tape.width)

    def untaped(self) -> Pure:
        """For TorchScript or a nested transform. Only a module's own tensors can be lifted."""
        function, named, sparse, count = (
            self.function,
            list(self.named),
            self.sparse,
            len(self.shapes),
        )
        own: dict[str, Tensor] = {}
        if isinstance(function, nn.Module) and not isinstance(function, torch.jit.ScriptModule):
            own = {**dict(function.named_parameters()), **dict(function.named_buffers())}
        slots = [*self.named.values(), *map(self.arguments.add, own.values())]

        def call(*args: Tensor) -> Tensor:
            values = dict(zip(named, args[count:])) | sparse
            if not (own and isinstance(function, nn.Module)):
                return function(*args[:count], **values)
            state = dict(zip(own, args[count + len(named) :]))
            return torch.func.functional_call(function, state, args[:count], values)

        out = self._on_one_sample(lambda *args: call(*(x.detach() for x in args)), slots)
        if out.requires_grad:
            raise ValueError(
                f"{self.role} uses TorchScript or a torch.func transform and also captures a "
                "tensor that requires grad, which would get no gradient. Pass that tensor through "
                "`inputs` or `params`, or write the function in plain torch."
            ) from None
        return Pure(call, slots, out.shape)

    def _on_one_sample(self, call: Callable[..., Tensor], slots: Sequence[int]) -> Tensor:
        """Call under vmap, as the solve will, so that what cannot be vectorised fails here."""
        arguments = self.arguments
        args = [
            torch.ones(1, *s, dtype=arguments.dtype, device=arguments.device) for s in self.shapes
        ]
        dims: list[int | None] = [0] * len(args)
        for slot in slots:
            x, batched = arguments.tensors[slot], arguments.batched[slot]
            # A fresh view each, so that one tensor given under two names counts as two.
            args.append(
                (x[:1] if len(x) else x.new_ones(1, *x.shape[1:])) if batched else x.view(x.shape)
            )
            dims.append(0 if batched else None)
        return torch.vmap(call, tuple(dims))(*args)[0]


def _explain(role: str, function: Any, shape: tuple[int, ...], error: Exception) -> ValueError:
    name = f"{role} ({getattr(function, '__name__', type(function).__name__)})"
    if "vmap" in str(error) or "storage" in str(error) or "functorch" in str(error):
        return ValueError(
            f"{name} cannot be vectorised with torch.vmap. Keep values in tensors: use torch.where "
            "for a branch on a value, drop .item(), float() and .numpy(), build results with "
            "torch.stack or torch.cat instead of writing in place, and draw random numbers "
            f"outside. torch said: {error}"
        )
    return ValueError(
        f"{name} failed on one sample, with a variable of shape {shape}. Check `n` and the shapes "
        f"in `inputs` and `params`. torch said: {error}"
    )
