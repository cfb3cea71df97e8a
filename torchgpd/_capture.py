"""Turn a user's function into a pure function of explicit tensors.

A function may read tensors that are not its arguments: a module's weights, a closure, a global.
One probe call per solve lists them, in the order of their first use. Later calls swap in other
tensors at the same places, so gradients, `vmap` and casts reach them as they reach an argument.
The probe also lists the operations. Equal lists mean equal functions, which is what makes it
sound to reuse a trace from an earlier solve.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch._C._functorch import maybe_get_level
from torch.overrides import TorchFunctionMode

from . import _sparse

_PLAIN = (bool, int, float, str, type(None), type(...), torch.dtype, torch.device, torch.layout)
_ALSO_POINTWISE = {
    *("__get__", "__rdiv__", "__rpow__", "__rsub__", "__rtruediv__", "__and__", "__or__"),
    *("as_tensor", "tensor", "to", "full_like", "ones_like", "zeros_like"),
}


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
        if _sparse.is_sparse(tensor):
            self.sparse[name] = tensor
        else:
            self.slots[name] = self.add(tensor, batched)


class _Swap(TorchFunctionMode):
    """Replace the k-th outside tensor that a function touches with `supply(k, tensor)`."""

    def __init__(self, known: Sequence[Tensor], supply: Callable[[int, Tensor], Tensor]) -> None:
        super().__init__()
        self.supply = supply
        self.count = 0
        # id -> (number, stand-in, the tensor itself, which keeps its id from being reused)
        self.seen = {id(x): (i, x, x) for i, x in enumerate(known)}

    def outside(self, tensor: Tensor) -> Tensor:
        self.count += 1
        return self.supply(self.count - 1, tensor)

    def entries(self, matrix: Tensor) -> Sequence[Tensor]:
        return [self.outside(matrix) for _ in range(3)]

    def swap(self, x: Any) -> Any:
        if type(x) in (list, tuple):
            return type(x)(map(self.swap, x))
        if not isinstance(x, Tensor) or _sparse.is_sparse(x):
            return x
        if id(x) not in self.seen:
            self.seen[id(x)] = (len(self.seen), self.outside(x), x)
        return self.seen[id(x)][1]

    def note(self, x: Any) -> None:
        if isinstance(x, (list, tuple)):
            for item in x:
                self.note(item)
        elif isinstance(x, Tensor):
            self.seen.setdefault(id(x), (len(self.seen), x, x))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args = self.swap(args)
        kwargs = {name: self.swap(x) for name, x in (kwargs or {}).items()}
        if any(map(_sparse.is_sparse, args)):
            if not _sparse.is_product(func):  # What it gives counts as outside when it is used.
                return _sparse.other(func, args, kwargs)
            out = _sparse.product(func, args, self.entries)
        else:
            out = func(*args, **kwargs)
        self.note(out)
        return out


class _Opaque(Exception):
    """The function makes tensors by means that a torch function mode cannot see."""


class _Probe(_Swap):
    """Lift outside tensors into `arguments` and describe each operation."""

    def __init__(self, known: Sequence[Tensor], arguments: Arguments) -> None:
        super().__init__(known, self.lift)
        self.arguments = arguments
        self.level = maybe_get_level(known[0])
        self.slots: list[int] = []
        self.operations: list[Hashable] = []
        self.repeatable = self.pointwise = True

    def lift(self, _: int, tensor: Tensor) -> Tensor:
        if maybe_get_level(tensor) >= self.level:
            raise _Opaque
        self.slots.append(self.arguments.add(tensor))
        return self.arguments.tensors[-1]

    def entries(self, matrix: Tensor) -> Sequence[Tensor]:
        return [self.outside(x) for x in _sparse.entries(matrix)]

    def describe(self, x: Any) -> Hashable:
        if isinstance(x, Tensor):
            return (self.seen[id(x)][0] if id(x) in self.seen else None, x.shape, x.dtype)
        if isinstance(x, (list, tuple)):
            return (type(x), *map(self.describe, x))
        if isinstance(x, slice):
            return (slice, self.describe((x.start, x.stop, x.step)))
        if isinstance(x, (np.ndarray, np.generic)):
            return (x.dtype, x.shape, x.tobytes())
        if isinstance(x, _PLAIN):
            return repr(x)
        self.repeatable = False
        return None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = super().__torch_function__(func, types, args, kwargs)
        call = self.describe((args, list((kwargs or {}).items())))
        shape = out.shape if isinstance(out, Tensor) else None
        self.operations.append((func, call, shape, torch.is_grad_enabled()))
        self.pointwise = self.pointwise and _is_pointwise(getattr(func, "__name__", ""), args)
        return out


def _is_pointwise(name: str, args: Sequence[Any]) -> bool:
    if name in ("max", "min", "where"):  # Each is something else when it has one tensor.
        return len(args) > 1 and (name == "where" or isinstance(args[1], Tensor))
    return name in _ALSO_POINTWISE or _is_tagged_pointwise(name.strip("_"))


@functools.cache
def _is_tagged_pointwise(name: str) -> bool:
    op = getattr(torch.ops.aten, name, None)
    overloads: list[str] = getattr(op, "overloads", list)()
    return any(torch.Tag.pointwise in getattr(op, overload).tags for overload in overloads)


@dataclass(frozen=True)
class Pure:
    """A user's function of one sample, with every tensor it reads made explicit."""

    function: Callable[..., Tensor]
    named: dict[str, int]
    sparse: dict[str, Tensor]
    #: Slots of the outside tensors: by first use, or by name for an opaque module.
    outside: Sequence[int] | dict[str, int]
    shape: torch.Size
    #: Equal for functions that do the same; None if that cannot be told.
    key: Hashable | None
    #: Whether every operation acts on each entry alone.
    pointwise: bool = False

    def __call__(self, tensors: Sequence[Tensor], *leading: Tensor) -> Tensor:
        named = {name: tensors[slot] for name, slot in self.named.items()}
        outside = self.outside
        if isinstance(outside, dict):
            if isinstance(self.function, nn.Module) and outside:
                state = {name: tensors[slot] for name, slot in outside.items()}
                out = torch.func.functional_call(self.function, state, leading, named | self.sparse)
            else:
                out = self.function(*leading, **named, **self.sparse)
        elif outside:
            with _Swap([*leading, *named.values()], lambda k, _: tensors[outside[k]]) as mode:
                out = mode.swap(self.function(*leading, **named, **self.sparse))
        else:
            out = self.function(*leading, **named, **self.sparse)
        return out.to(leading[0].dtype)


def capture(
    role: str,
    function: Callable[..., Tensor],
    names: Sequence[str],
    shapes: Sequence[tuple[int, ...]],
    arguments: Arguments,
) -> Pure:
    """Probe `function`, whose leading arguments have `shapes`, and lift what it reads."""
    named = {name: arguments.slots[name] for name in names if name in arguments.slots}
    sparse = {name: arguments.sparse[name] for name in names if name in arguments.sparse}
    leading = [torch.ones(1, *s, dtype=arguments.dtype, device=arguments.device) for s in shapes]
    probes: list[_Probe] = []

    def probed(tensors: Sequence[Tensor], *leading: Tensor) -> Tensor:
        values = {name: tensors[slot] for name, slot in named.items()}
        with _Probe([*leading, *values.values()], arguments) as probe:
            out = probe.swap(function(*leading, **values, **sparse))
        if not isinstance(out, Tensor):
            raise TypeError(f"{role} must return a tensor, got {type(out).__name__}")
        probe.operations.append(probe.describe(out))
        probes.append(probe)
        return out

    def one_sample(call: Callable[..., Tensor], detach: bool = False) -> Tensor:
        tensors = [
            (x[:1] if len(x) else x.new_ones(1, *x.shape[1:])) if batched else x
            for x, batched in zip(arguments.tensors, arguments.batched)
        ]
        dims = [0 if batched else None for batched in arguments.batched]
        try:
            return torch.vmap(call, (dims, *[0] * len(leading)))(
                [x.detach() for x in tensors] if detach else tensors, *leading
            )[0]
        except (RuntimeError, IndexError) as error:
            raise _explain(role, function, shapes[0], error) from error

    try:
        shape = one_sample(probed).shape
    except _Opaque:
        # TorchScript or a nested transform: only arguments and a module's own tensors are in reach.
        state: dict[str, int] = {}
        if isinstance(function, nn.Module) and not isinstance(function, torch.jit.ScriptModule):
            own = (*function.named_parameters(), *function.named_buffers())
            state = {name: arguments.add(tensor) for name, tensor in own}
        with torch.enable_grad():
            out = one_sample(Pure(function, named, sparse, state, torch.Size(), None), detach=True)
        if out.requires_grad:
            raise ValueError(
                f"{role} uses TorchScript or a torch.func transform and also captures a tensor "
                "that requires grad, which would get no gradient. Pass that tensor through "
                "`inputs` or `params`, or write the function in plain torch."
            ) from None
        return Pure(function, named, sparse, state, out.shape, None)
    (probe,) = probes
    key = (tuple(named.items()), tuple(probe.slots), tuple(probe.operations))
    return Pure(
        function,
        named,
        sparse,
        probe.slots,
        shape,
        key if probe.repeatable else None,
        probe.pointwise,
    )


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
