"""Tell from its bytecode that a function can read nothing but what is known here.

Such a function makes the same calls whenever those values, and what torch tells it, are the same.
So its tape need not be made again. Whatever is not on the lists below leaves it unsealed.
"""

import builtins
import dis
import functools
import math
from collections.abc import Hashable, Iterable
from types import CodeType, FunctionType

import numpy as np
import torch
from torch import Tensor, nn

from .._torch import OPERATORS

_CONSTANTS = (bool, int, float, str, type(None), torch.dtype, np.float64, np.float32, np.int64)
_MODULES = (torch, torch.linalg, torch.special, nn, nn.functional, math)
_BUILTINS = (abs, dict, enumerate, len, list, max, min, range, reversed, sum, tuple, zip)
_PURE = {id(x) for x in (*_MODULES, *_BUILTINS, bool, float, int, round)}
#: The attributes that may be read are these objects' public ones. None of them reports a state.
_NAMESPACES = (Tensor, OPERATORS, torch.linalg, torch.special, nn.functional, math, list, dict)
#: Those that start so are left out. In all but the first, a real tensor's value may set a shape.
_UNLISTED = ("_", "interpolate", "upsample", "fractional")
_ATTRIBUTES = {name for x in _NAMESPACES for name in dir(x) if not name.startswith(_UNLISTED)}
_ATTRIBUTES |= {"linalg", "special", "nn", "functional"}
#: What each module holds, and what it held at first.
_SCOPES = [(vars(module), dict(vars(module))) for module in _MODULES]


class Unsealed(Exception):
    """The function may read or change something else."""


def describe(x: object, tensors: list[Tensor], within: tuple[int, ...] = ()) -> Hashable:
    """All that `x` can tell a function, except the values of the `tensors`, which this extends."""
    if type(x) in _CONSTANTS:
        return repr(x)
    if id(x) in _PURE:
        return x
    if isinstance(x, Tensor) and type(x) in (Tensor, nn.Parameter):
        if not _ATTRIBUTES.isdisjoint(vars(x)):
            raise Unsealed
        tensors.append(x)
        return type(x), x.shape, x.dtype, x.device, x.layout
    if id(x) in within:
        raise Unsealed
    if type(x) is tuple or type(x) is list or type(x) is dict:
        items, within = x.items() if type(x) is dict else x, (*within, id(x))
        return type(x), *[describe(item, tensors, within) for item in items]
    if type(x) is not FunctionType or (found := _names(x.__code__)) is None:
        raise Unsealed
    names, members = found
    if any(scope.get(name) is not value for scope, name, value in members):
        raise Unsealed
    scope, keywords = x.__globals__, x.__kwdefaults__ or {}
    try:
        read = [scope[name] if name in scope else vars(builtins)[name] for name in names]
        read += [cell.cell_contents for cell in x.__closure__ or ()]
    except (KeyError, ValueError):  # A name has no value yet.
        raise Unsealed from None
    read += [x.__defaults__, *keywords.items(), *vars(x).items()]
    return x.__code__, describe(tuple(read), tensors, (*within, id(x)))


@functools.lru_cache(256)
def _names(code: CodeType) -> tuple[tuple[str, ...], list[tuple[dict, str, object]]] | None:
    """The global names that it reads, or None if it does more with names than it may.

    Also what each of the modules held at first under each attribute that it reads.
    """
    names, attributes = [], set()
    for step in _instructions(code):
        if step.opname == "LOAD_GLOBAL":
            names.append(step.argval)
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            if step.argval not in _ATTRIBUTES:
                return None
            attributes.add(step.argval)
        elif step.opcode in dis.hasname or (
            step.opname in ("STORE_DEREF", "DELETE_DEREF") and step.argval in code.co_freevars
        ):
            return None
    members = [(now, name, first.get(name)) for now, first in _SCOPES for name in attributes]
    return tuple(dict.fromkeys(names)), members


def _instructions(code: CodeType) -> Iterable[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)
