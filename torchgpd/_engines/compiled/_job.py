"""One call of the kernels, and the arrays that it points to."""

import ctypes
import sys
import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._devices import CPU
from ..._graph._nodes import REAL
from ..._torch import is_lazy
from ._threads import share
from .kernels._entry import FINISHED, KIND, TROUBLED, G, build
from .kernels._sample import UNTIL

_Words = ctypes.c_int64 * (G + 3)
_lock = threading.Lock()
_built: list[Any] = []


def _kernels() -> Any:
    message = "torchgpd: compiling the CPU engine, once for this machine (about half a minute)."
    if not _built:
        with _lock:
            _built.extend(_built or [build(lambda: print(message, file=sys.stderr, flush=True))])
    return _built[0].ctypes


class Job:
    """`kernels._entry` names its words."""

    def __init__(self) -> None:
        self.words = _Words()
        self.held: dict[int, Any] = {}

    def point(self, slot: int, x: Tensor | np.ndarray) -> None:
        """The kernels trust what they are given."""
        if isinstance(x, Tensor):
            if not (type(x) is Tensor and x.is_cpu and x.dtype == REAL) or is_lazy(x):
                x = torch.empty(x.shape, dtype=REAL, device=CPU).copy_(x.detach())
            x = x.contiguous()
            address, entries = x.data_ptr(), x.numel()
            if entries and not address:
                raise TypeError(f"the compiled engine needs values, and got a {type(x).__name__}")
        else:
            x, entries = np.ascontiguousarray(x), x.size
            address = entries and ctypes.addressof(ctypes.c_char.from_buffer(x.data))
        height = x.shape[0]
        self.held[slot], self.words[slot : slot + 3] = x, [address, height, entries // height]

    def run(self, kind: int, count: int, threads: int, seconds: float) -> None:
        self.words[KIND : TROUBLED + 1] = [kind, 0, 0, 0, 0, 0]

        def stop() -> None:
            self.words[UNTIL] = -1

        share(_kernels(), ctypes.addressof(self.words), threads, seconds, stop)
        if self.words[FINISHED] != count:
            raise RuntimeError("a kernel of the compiled engine failed")
