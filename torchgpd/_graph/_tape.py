"""Record the torch calls that a user's function makes, so that they can be played back.

A tape is a pure function. The tensors that the original read from outside (a module's weights, a
closure, a global) become arguments, so gradients, `vmap` and casts reach them. The Python values
that it read are fixed, so the backward pass sees what the forward pass saw. Tapes with equal keys
compute the same, which makes it sound to reuse a trace from an earlier solve.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch._C._functorch import maybe_get_level
from torch.overrides import TorchFunctionMode

from . import _sparse

_PLAIN = (bool, int, float, str, type(None), type(...), torch.dtype, torch.device, torch.layout)
_ALSO_POINTWISE = {
    *("__get__", "__rdiv__", "__rpow__", "__rsub__", "__rtruediv__", "__and__", "__or__"),
    *("as_tensor", "tensor", "to", "full_like", "ones_like", "zeros_like"),
}


class Opaque(Exception):
    """The function makes tensors by means that a torch function mode cannot see."""


class _Value(int):
    """Stands for the tensor with this number."""


class _Call(NamedTuple):
    func: Any
    args: Any
    kwargs: dict[str, Any]
    results: list[int]
    grad: bool


class Tape(TorchFunctionMode):
    """Enter it under `vmap`, with gradients on, call the function, then call `finish`.

    `lift` is given each outside tensor, and returns the tensor to use for it.
    """

    def __init__(self, arguments: Sequence[Tensor], lift: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._lift: Callable[[Tensor], Tensor] | None = lift
        self._level = maybe_get_level(arguments[0])
        self._values = list(arguments)
        self._numbers = {id(x): i for i, x in enumerate(arguments)}
        self._originals: list[Tensor] = []  # Kept so that their ids are not used again.
        self._inputs = list(range(len(arguments)))
        self._calls: list[_Call] = []
        self._repeatable = True
        self._description: list[Hashable] = []
        #: Whether every call acts on each entry alone.
        self.pointwise = True
        #: The most entries in any result that differs from sample to sample.
        self.width = 0

    def finish(self, out: Tensor) -> Hashable | None:
        """Let go of all tensors. Returns the key, or None if the calls cannot be told apart."""
        self._output = self._number(out)
        self._values, self._numbers, self._originals, self._lift = [], {}, [], None
        return (self._output, *self._description) if self._repeatable else None

    def play(self, *tensors: Tensor) -> Tensor:
        """Takes the arguments, then the outside tensors in the order in which they were lifted."""
        values = dict(zip(self._inputs, tensors))
        for func, args, kwargs, results, grad in self._calls:
            with torch.set_grad_enabled(grad and torch.is_grad_enabled()):
                out = _apply(func, args, kwargs, values)
            values.update(zip(results, _tensors(out)))
        return values[self._output]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if any(map(_sparse.is_sparse, args)):
            if not _sparse.is_product(func, args):  # What it gives counts as outside once used.
                return _sparse.on_constants(func, args, kwargs)
            func, args = _sparse.rewrite(func, args)
        args, kwargs = self._refer(args), {name: self._refer(x) for name, x in kwargs.items()}
        out = _apply(func, args, kwargs, self._values)
        results = list(_tensors(out))
        if results or out is None:  # Anything else, such as a shape, has become a Python value.
            grad = torch.is_grad_enabled()
            self._calls.append(_Call(func, args, kwargs, [*map(self._note, results)], grad))
            call = self._describe((args, *kwargs.items()))
            self._description.append((func, call, grad, *(x.shape for x in results)))
            own = (x.numel() for x in results if maybe_get_level(x) == self._level)
            self.width = max([self.width, *own])
            self.pointwise = self.pointwise and _is_pointwise(getattr(func, "__name__", ""), args)
        return out

    def _note(self, tensor: Tensor) -> int:
        if id(tensor) not in self._numbers:
            self._numbers[id(tensor)] = len(self._values)
            self._values.append(tensor)
        return self._numbers[id(tensor)]

    def _number(self, tensor: Tensor) -> int:
        if id(tensor) not in self._numbers:
            if self._lift is None or maybe_get_level(tensor) >= self._level:
                raise Opaque
            lifted = self._lift(tensor)
            self._numbers[id(tensor)] = self._numbers[id(lifted)] = len(self._values)
            self._inputs.append(len(self._values))
            self._values.append(lifted)
            self._originals.append(tensor)
        return self._numbers[id(tensor)]

    def _refer(self, x: Any) -> Any:
        if isinstance(x, Tensor):
            return _Value(self._number(x))
        if type(x) in (list, tuple):
            return type(x)(map(self._refer, x))
        return x.copy() if isinstance(x, np.ndarray) else x

    def _describe(self, x: Any) -> Hashable:
        if isinstance(x, _Value):
            return int(x)
        if isinstance(x, (list, tuple)):
            return (type(x), *map(self._describe, x))
        if isinstance(x, slice):
            return (slice, self._describe((x.start, x.stop, x.step)))
        if isinstance(x, (np.ndarray, np.generic)):
            return (x.dtype, x.shape, x.tobytes())
        self._repeatable = self._repeatable and isinstance(x, _PLAIN)
        return repr(x) if self._repeatable else None


def _apply(func: Any, args: Any, kwargs: dict[str, Any], values: Any) -> Any:
    def fill(x: Any) -> Any:
        if type(x) in (list, tuple):
            return type(x)(map(fill, x))
        return values[x] if type(x) is _Value else x

    return func(*fill(args), **{name: fill(x) for name, x in kwargs.items()})


def _tensors(x: Any) -> Iterator[Tensor]:
    if isinstance(x, Tensor):
        yield x
    elif isinstance(x, (list, tuple)):
        for item in x:
            yield from _tensors(item)


def _is_pointwise(name: str, args: Sequence[Any]) -> bool:
    if name in ("max", "min", "where"):  # Each is something else when it has one tensor.
        return len(args) > 1 and (name == "where" or type(args[1]) is _Value)
    return name in _ALSO_POINTWISE or _is_tagged_pointwise(name.strip("_"))


@functools.cache
def _is_tagged_pointwise(name: str) -> bool:
    op = getattr(torch.ops.aten, name, None)
    overloads: list[str] = getattr(op, "overloads", list)()
    return any(torch.Tag.pointwise in getattr(op, overload).tags for overload in overloads)
