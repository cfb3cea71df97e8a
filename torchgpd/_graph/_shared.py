"""Work that a user's function does on shared tensors alone. It runs eagerly, with its gradients.

A function that can read nothing else goes as it went before, if that work gives the same Python
values, and tensors of the same kinds. So the work can be done again without the function.
"""

from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx.node import map_aggregate

from .._torch import outside_transforms
from ._arguments import Arguments
from ._calls import (
    FROM_LISTS,
    PLAIN,
    Refusal,
    call_name,
    devices_of,
    has_list,
    map_tensors,
    tensors_in,
    writes_in_place,
)
from ._respell import is_sparse
from ._sealed import Unsealed

_TO_PYTHON = {"item", "tolist", "__float__", "__complex__"}
# `set_float32_matmul_precision` would round these, so they are made in float64.
_PRODUCTS = {"matmul", "__matmul__", "__rmatmul__", "mm", "mv", "bmm", "linear", "einsum", "addmm"}


def shared_call(arguments: Arguments, func: Any, args: Any, kwargs: Any) -> Any:
    name, tensors = call_name(func), tensors_in((args, *kwargs.values()))
    grad = arguments.grad and torch.is_grad_enabled()
    if grad and (name in _TO_PYTHON or (name in FROM_LISTS and has_list(args, kwargs))):
        read = tensors[1:] if name == "new_tensor" else tensors
        if any(x.requires_grad for x in read):
            raise Refusal(
                f"takes the value of a Parameter or another tensor that requires grad with "
                f"{'float' if name == '__float__' else name}(), which would lose its gradient. "
                "Keep it a tensor, joining several with torch.stack, or .detach() it first."
            )
    for x in tensors:
        arguments.note_source(x)
    dtypes, devices = {x.dtype for x in tensors if x.is_floating_point()}, devices_of(tensors)
    if writes_in_place(func, kwargs):
        arguments.before_write()
    elif len(devices) > 1:
        args, kwargs = map_tensors(arguments.cast, (args, kwargs))
    elif len(dtypes) > 1 or name in _PRODUCTS:  # Work on one device stays there.
        args, kwargs = map_tensors(lambda x: arguments.cast(x, x.device), (args, kwargs))
    bypass = outside_transforms() if any(map(is_sparse, tensors)) else nullcontext()
    with torch.no_grad() if tensors and not grad else nullcontext(), bypass:
        out = func(*args, **kwargs)
    arguments.derived.update((id(x), x) for x in tensors_in(out))
    return out


class _Place(int):
    """Stands for the tensor at this position."""


class _Step(NamedTuple):
    func: Any
    given: Any
    outline: Hashable


class Work:
    """Calls on the `tensors` that a function can reach, and on each other's results."""

    def __init__(self, tensors: Sequence[Tensor], calls: Sequence[tuple[Any, Any, Any]]) -> None:
        #: Each tensor's position among the given ones and all the results, by `id`.
        self._places = {id(x): i for i, x in enumerate(tensors)}
        self._steps, count = list[_Step](), len(tensors)
        for func, given, out in calls:
            self._steps.append(_Step(func, map_aggregate(given, self.refer), _outline(out)))
            for x in tensors_in(out):
                self._places[id(x)], count = count, count + 1

    def repeat(self, arguments: Arguments, tensors: list[Tensor]) -> bool:
        """Extend `tensors` by the results. False if the function might have gone another way."""

        def fill(x: Any) -> Any:
            return tensors[x] if type(x) is _Place else x

        for func, given, outline in self._steps:
            args, kwargs = map_aggregate(given, fill)
            try:
                out = shared_call(arguments, func, args, kwargs)
            except Exception:  # The function will raise it again, with a message that names it.
                return False
            if _outline(out) != outline:
                return False
            tensors += tensors_in(out)
        return True

    def refer(self, x: Any) -> Any:
        """The position of a tensor that the work began with or made. A Python value stays."""
        if isinstance(x, Tensor) and id(x) in self._places:
            return _Place(self._places[id(x)])
        if not isinstance(x, PLAIN):
            raise Unsealed
        return x


def _outline(out: object) -> Hashable:
    """All that a result can tell a function without another call."""
    if isinstance(out, Tensor):
        return type(out), out.shape, out.dtype, out.device, out.layout
    if isinstance(out, (tuple, list)):
        return (*map(_outline, out),)
    return repr(out) if isinstance(out, PLAIN) else object()
