"""Spare a sealed function its call, which is a third of the time of a small problem."""

import threading
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._torch import in_transform, is_faking
from ._arguments import Arguments
from ._capture import Capture, Function, capture
from ._sealed import Unsealed, describe

_KEPT = 64
#: Stands in a kept capture for the user's function, which holds tensors.
_NOBODY: Any = None


class _Memory(NamedTuple):
    captured: Capture
    #: Which of the tensors that the function can reach it added to the arguments, in order.
    lifted: list[int]
    notes: list[Any]


_memories: dict[Hashable, _Memory] = {}
_lock = threading.Lock()


def recall(function: Function, arguments: Arguments) -> Capture:
    """As `capture`, but from an earlier call if that must have gone the same way."""
    try:
        key, reachable = _situation(function, arguments)
    except Unsealed:
        return capture(function, arguments)
    if (memory := _memories.get(key)) is not None:
        for i in memory.lifted:
            arguments.lift(reachable[i])
        if function.notes is not None:
            function.notes[:] = memory.notes
        return replace(memory.captured, function=function)
    first, captured = len(arguments.tensors), capture(function, arguments)
    slots, added = [*map(arguments.slot_of, reachable)], range(first, len(arguments.tensors))
    known = all(slot in slots for slot in added)
    # The values of an index or a mask may decide a shape.
    real = all(x.is_floating_point() for x in reachable)
    if captured.complete and captured.key is not None and known and real:
        kept, lifted = replace(captured, function=_NOBODY), [*map(slots.index, added)]
        with _lock:
            _memories[key] = _Memory(kept, lifted, list(function.notes or ()))
            if len(_memories) > _KEPT:
                del _memories[next(iter(_memories))]
    return captured


def _situation(function: Function, arguments: Arguments) -> tuple[Hashable, list[Tensor]]:
    """All that decides the tape, and the shared tensors that the function can reach."""
    if arguments.traced or in_transform() or is_faking():
        raise Unsealed
    reachable: list[Tensor] = []
    key = [describe(function.target, reachable), function.role, function.context, *function.leading]
    for name in function.names:
        if (slot := arguments.slots.get(name)) is None:
            key.append((name, describe(arguments.shared[name], reachable)))
        else:
            key.append((name, slot, (x := arguments.tensors[slot]).shape[1:], x.dtype))
    ids = [*map(id, reachable)]
    key += [(ids.index(id(x)), arguments.slot_of(x)) for x in reachable]
    modes = arguments.dtype, arguments.given, arguments.device, torch.get_default_dtype()
    return (*key, len(arguments.tensors), *modes), reachable
