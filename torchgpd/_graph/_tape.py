"""Watch one call of a user's function, and note what it does to each sample.

Work on tensors that all samples share is not noted. It runs as it would anywhere, once, with its
gradients, hooks and side effects, and its result becomes an argument when a sample's tensor meets
it. What remains is a pure function of explicit arguments, in which Python values are fixed. Tapes
with equal keys compute the same, so a graph made from one serves for the other.
"""

import inspect
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode

from .._torch import level_of, set_grad
from ._arguments import Arguments
from ._calls import (
    FROM_LISTS,
    PLAIN,
    Refusal,
    call_name,
    devices_of,
    has_list,
    tensors_in,
    writes_in_place,
)
from ._indexing import getitem, reads_index, setitem
from ._nodes import REAL
from ._record import Unrecordable, call_whole
from ._respell import RESPELT, is_sparse, sparse_embedding, with_sparse
from ._shared import shared_call

_INDEXING: dict[str, Any] = {"__getitem__": getitem, "__setitem__": setitem}
_CASTS = {"double", "to", "type"}
#: Calls that draw random numbers or keep running statistics.
_STATEFUL = {
    "batch_norm",
    "instance_norm",
    "dropout",
    "bernoulli",
    "normal",
    "multinomial",
    "rrelu",
}
_STATEFUL |= {f"rand{kind}{like}" for kind in ("", "n", "int") for like in ("", "_like")}
_STATEFUL |= {"randperm", "gumbel_softmax", "poisson", "dropout1d", "dropout2d", "alpha_dropout"}
_HOOKS = {"register_hook", "retain_grad"}


class Unseen(Exception):
    """The function makes a sample's tensors by means that a torch function mode cannot see."""


class _Value(int):
    """Stands for the tensor with this number."""

    def __repr__(self) -> str:
        return f"%{int(self)}"


class _Call(NamedTuple):
    func: Any
    args: Any
    kwargs: dict[str, Any]
    results: list[int]
    grad: bool


class Tape(TorchFunctionMode):
    """Enter it under `vmap`, with gradients on, call the function, then call `finish`."""

    def __init__(self, leading: Sequence[Tensor], arguments: Arguments) -> None:
        super().__init__()
        self._arguments, self._dtype = arguments, arguments.dtype
        self._level = level_of(leading[0])
        self._values = list(leading)
        self._numbers = {id(x): i for i, x in enumerate(leading)}
        self._leading = len(leading)
        #: The number of the value that each slot of `arguments` fills.
        self._slots: dict[int, int] = {}
        self._calls: list[_Call] = []
        self._key: list[Hashable] | None = []
        #: The real dtypes that it has met, and whether it has changed no tensor from outside.
        self.dtypes, self.repeatable = {self._dtype}, True

    def provide(self, slot: int, sample: Tensor) -> None:
        """Say that `sample` stands for the batched tensor in `slot`."""
        self._slots[slot] = self._note(sample)

    def finish(self, outputs: Sequence[Tensor]) -> Hashable | None:
        """Let go of all tensors. Returns the key, or None if the calls cannot be told apart."""
        self._outputs = [self._number(x) for x in outputs]
        del self._values, self._numbers, self._arguments
        ends = tuple(self._outputs), tuple(self._slots.items())
        return None if self._key is None else (*ends, *self._key)

    def play(self, leading: Sequence[Tensor], data: Sequence[Tensor], whole: bool) -> list[Tensor]:
        """Make the calls again. Unless the tape is kept `whole`, it is being recorded."""
        values = dict(enumerate(leading)) | {i: data[slot] for slot, i in self._slots.items()}
        if any(writes_in_place(call.func, call.kwargs) for call in self._calls):
            values = {i: x.clone() for i, x in values.items()}
        for func, args, kwargs, results, grad in self._calls:
            if not (grad or whole) and writes_in_place(func, kwargs):
                raise Unrecordable("a write under no_grad")
            with torch.set_grad_enabled(grad and torch.is_grad_enabled()):
                if call_name(func) == "custom_function_call":
                    func, args = call_whole, (args[0].apply, *args[1:])
                out = self._apply(func, args, kwargs, values)
            values.update(zip(results, (x if grad else x.detach() for x in tensors_in(out))))
        return [values[i] for i in self._outputs]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, call_name(func)
        tensors = tensors_in((args, *kwargs.values()) if kwargs else args)
        if name in _CASTS and self._is_widened(func, args, kwargs):
            with self:
                return args[0].clone()
        if max(map(level_of, tensors), default=-1) < self._level:
            return self._shared_call(func, name, args, kwargs, tensors)
        _vet(name, args, kwargs)
        other = _INDEXING[name] if name in _INDEXING and reads_index(args[1]) else RESPELT.get(name)
        if name == "embedding" and kwargs.get("sparse"):
            other = sparse_embedding
        if any(map(is_sparse, tensors)) and not (other := with_sparse(name)):
            raise Refusal(
                f"passes a sparse tensor to {name}. Multiply it by `@`, or make it dense."
            )
        if other is not None:
            with self:
                return other(*args, **kwargs)

        grad = torch.is_grad_enabled()
        args, kwargs = self._refer(args), {key: self._refer(x) for key, x in kwargs.items()}
        set_grad(False)
        try:
            out = self._apply(func, args, kwargs, self._values)
        except (RuntimeError, IndexError) as error:
            shapes = " and ".join(str(fixed(x.shape)) for x in tensors)
            vars(error)["operands"] = [f"There, `{name.strip('_')}` met the shapes {shapes}."]
            raise
        finally:
            set_grad(grad)
        results = tensors_in(out)
        if self._arguments.left is not None and (
            name == "custom_function_call" or not all(x.is_cpu for x in results)
        ):
            self._arguments.tie()
        if results or out is None:  # Anything else, such as a shape, has become a Python value.
            self._calls.append(_Call(func, args, kwargs, [*map(self._note, results)], grad))
            if not (getattr(func, "__module__", None) or "torch").startswith("torch"):
                self._key = None  # Someone's own Python function, which may read anything.
            if self._key is not None:
                self._key.append(
                    (func, repr((args, kwargs)), grad, *(fixed(x.shape) for x in results))
                )
        return out

    def _is_widened(self, func: Any, args: Any, kwargs: Any) -> bool:
        """Whether a cast would have copied, had the layer not cast the data already."""
        arguments, x = self._arguments, args[0]
        if arguments.given == self._dtype or not isinstance(x, Tensor) or x.dtype != self._dtype:
            return False
        ours = level_of(x) >= self._level or id(x) in arguments.derived
        return ours and (call_name(func) == "double" or REAL in (*args[1:2], kwargs.get("dtype")))

    def _shared_call(
        self, func: Any, name: str, args: Any, kwargs: Any, tensors: list[Tensor]
    ) -> Any:
        arguments, writes = self._arguments, writes_in_place(func, kwargs)
        self.dtypes.update(x.dtype for x in tensors if x.is_floating_point())
        if name in _STATEFUL or (writes and not (tensors and id(tensors[0]) in arguments.derived)):
            self.repeatable = False
        if writes or name in _STATEFUL or name in _HOOKS:
            arguments.work = None
            if len(devices_of(tensors)) > 1:  # It would change a copy.
                arguments.tie()
        out = shared_call(arguments, func, args, kwargs)
        if arguments.work is not None:  # A list among the arguments may change later.
            arguments.work.append(
                (
                    func,
                    map_aggregate((args, kwargs), lambda x: x),
                    [*out] if type(out) is list else out,
                )
            )
        return out

    def _apply(self, func: Any, args: Any, kwargs: Any, values: Any) -> Any:
        def fill(x: Any) -> Any:
            return values[x] if type(x) is _Value else x

        out = func(*map_aggregate(args, fill), **(kwargs and map_aggregate(kwargs, fill)))
        if isinstance(out, Tensor) and out.is_floating_point() and out.dtype != self._dtype:
            self.dtypes.add(out.dtype)
            return out.to(self._dtype)
        return out

    def _note(self, tensor: Tensor) -> int:
        if id(tensor) not in self._numbers:
            self._numbers[id(tensor)] = len(self._values)
            self._values.append(tensor)
        return self._numbers[id(tensor)]

    def _number(self, tensor: Tensor) -> int:
        if id(tensor) in self._numbers:
            return self._numbers[id(tensor)]
        if level_of(tensor) >= self._level:
            raise Unseen
        slot = self._arguments.lift(tensor)
        if tensor.is_floating_point():
            self.dtypes.add(tensor.dtype)
        if slot not in self._slots:
            self._slots[slot] = len(self._values)
            self._values.append(self._arguments.tensors[slot])
        return self._slots[slot]

    def _refer(self, tree: Any) -> Any:
        def refer(x: Any) -> Any:
            if (number := self._numbers.get(id(x))) is not None:
                return _Value(number)
            if isinstance(x, np.ndarray):
                x = torch.tensor(x)
                self._arguments.derived[id(x)] = x
            if isinstance(x, Tensor):
                return _Value(self._number(x))
            if isinstance(x, (torch.SymInt, torch.SymFloat)):  # Under torch.compile.
                return int(x) if isinstance(x, torch.SymInt) else float(x)
            if isinstance(x, np.generic):
                return x.item()
            if isinstance(x, torch.device) and (left := self._arguments.left) is not None:
                return self._arguments.device if x.type == left.type else x
            if not isinstance(x, PLAIN):
                self._key = None
            return x

        return map_aggregate(tree, refer)


def fixed(shape: Sequence[int]) -> tuple[int, ...]:
    """Under `torch.compile` sizes may be symbols, but those of one sample must be numbers."""
    return tuple(map(int, shape))


def _vet(name: str, args: Any, kwargs: Any) -> None:
    """Refuse the calls on a sample's tensors that a graph would not keep faith with."""
    if name in _HOOKS:
        raise Refusal(
            f"calls {name} on a tensor that differs between samples, and such a hook would never "
            "run. Put the hook on the layer's input or output."
        )
    if name == "__array__":
        raise Refusal(
            "passes a variable or a batched input to NumPy or SciPy, which autograd cannot follow. "
            "Use torch's functions, and put an array or a SciPy sparse matrix in `params`."
        )
    if name in FROM_LISTS and has_list(args, kwargs):
        listed = args[1:] if name == "new_tensor" else (args, *kwargs.values())
        if tensors_in(listed):
            raise Refusal(f"passes a list of tensors to {name}(). Join them with torch.stack.")
    if name.startswith("as_strided"):
        raise Refusal(
            f"calls {name}, which depends on the layout in memory. Use unfold or an index."
        )
    if name == "custom_function_call":
        backward = getattr(args[0].backward, "__code__", None)
        if backward and backward.co_filename == inspect.getfile(torch.autograd.Function):
            raise Refusal(
                f"uses {args[0].__name__}, whose backward is missing or once_differentiable. The "
                "solver needs second derivatives: write it in differentiable torch operations."
            )
