"""What can be told of a torch call from its name and its arguments."""

from typing import Any

import torch
from torch import Tensor
from torch.fx.node import map_aggregate

#: The types of the Python values that their `repr` tells apart.
PLAIN: tuple[type, ...] = (bool, int, float, complex, str, range, type(None), type(...))
PLAIN += (torch.dtype, torch.device, torch.layout, torch.memory_format)
FROM_LISTS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_WRITES = {"__setitem__", "__set__", *(f"__i{op}__" for op in ("add", "sub", "mul", "pow"))}
_WRITES |= {f"__i{op}__" for op in ("and", "or", "xor", "div", "truediv", "floordiv", "mod")}


class Refusal(Exception):
    """The function does something that would give a wrong result. The message follows its name."""


def call_name(func: Any) -> str:
    return getattr(func, "__name__", "")


def has_list(args: Any, kwargs: Any) -> bool:
    return any(isinstance(x, (list, tuple)) for x in (*args, *kwargs.values()))


def writes_in_place(func: Any, kwargs: Any) -> bool:
    name = call_name(func)
    in_place = name.endswith("_") and not name.endswith("__")
    return in_place or name in _WRITES or "out" in kwargs or bool(kwargs.get("inplace"))


def devices_of(tensors: list[Tensor]) -> set[torch.device]:
    return {x.device for x in tensors}


def map_tensors(function: Any, tree: Any) -> Any:
    return map_aggregate(tree, lambda x: function(x) if isinstance(x, Tensor) else x)


def tensors_in(x: Any) -> list[Tensor]:
    if isinstance(x, Tensor):
        return [x]
    if isinstance(x, dict):
        x = list(x.values())
    elif isinstance(x, slice):
        x = x.start, x.stop, x.step
    return [y for item in x for y in tensors_in(item)] if isinstance(x, (list, tuple)) else []
