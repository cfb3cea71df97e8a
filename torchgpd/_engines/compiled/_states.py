"""The states of a batch on the host, and the calls of the kernels that change them."""

import functools
import sys
import threading
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._batch._batch import Batch
from ._layout import layout_for
from ._terms import settings_of
from ._threads import share
from .kernels._entry import ADVANCE, BEGIN, build
from .kernels._sample import TICKET, UNTIL

#: The iterations that a call makes as a rule, for a quadratic problem and for any other job.
_ITERATIONS = {True: 10, False: 2}
#: The bytes that a solve may keep for its backward pass, which saves that an evaluation.
_LIGHT = 2e6
_NOTHING = np.zeros((1, 0))
_lock = threading.Lock()


@functools.cache
def _kernels() -> Callable[..., int]:
    message = "torchgpd: compiling the CPU engine, once for this machine (under half a minute)."
    with _lock:
        return build(lambda: print(message, file=sys.stderr, flush=True))


def on_host(x: Tensor) -> np.ndarray:
    return np.ascontiguousarray(x.numpy(force=True))


class States:
    """`batch` holds the samples that `todo` numbers, which are all of them at first."""

    def __init__(self, batch: Batch) -> None:
        self.batch, size = batch, len(batch.data.like)
        quadratic, sides = batch.linearization_is()
        self.layout = layout = layout_for(batch, quadratic, sides)
        self.quadratic, self.at = quadratic, layout.at
        self.array, self.todo = np.zeros((size, layout.state_length)), np.arange(size)[None]
        self._settings = settings_of(batch, layout.slots)
        self._matrices: Sequence[np.ndarray] = ()
        self._scratch: dict[int, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        return self.array[:, self.at[name]]

    def keep(self, batch: Batch, todo: np.ndarray) -> None:
        """Go on with these samples of the whole `batch`."""
        whole = len(todo) == len(self.array)
        self.batch = batch if whole else batch.select(torch.from_numpy(todo))
        self.todo, self._matrices = todo[None], ()
        self._settings = settings_of(self.batch, self.layout.slots)

    def trials(self) -> tuple[Tensor, Tensor]:
        whole, structure = self.todo.size == len(self.array), self.batch.structure
        u = torch.from_numpy(self["trial"] if whole else self["trial"][self.todo[0]])
        return u.to(structure.device).split_with_sizes((structure.n, structure.m), -1)  # type: ignore[return-value]

    def begin(self, start: Tensor) -> None:
        self._run(BEGIN, 0, on_host(start), _NOTHING, [_NOTHING] * 3)

    def run(self, job: int, until: int = 0, given: np.ndarray = _NOTHING) -> int:
        """Evaluate the functions at the trials, and do the job. Returns how many wait again."""
        first, *matrices = self.batch.linearization(*self.trials())
        if not (self.quadratic and self._matrices):
            self._matrices = [on_host(x).reshape(len(x), -1) for x in matrices]
        self._first = on_host(first)
        return self._run(job, until, given, self._first, self._matrices)

    @property
    def is_light(self) -> bool:
        """Whether the last evaluation covered the whole batch, and is small enough to keep."""
        held = (self.array, *self._matrices, *self._scratch.values())
        return self.todo.size == len(self.array) and sum(x.nbytes for x in held) <= _LIGHT

    def without_data(self) -> "States":
        """Let go of the user's tensors. Only `rerun` works after that."""
        del self.batch
        return self

    def rerun(self, job: int, given: np.ndarray) -> None:
        """Do another job with the last evaluation."""
        self._run(job, 0, given, self._first, self._matrices)

    def _run(
        self, job: int, until: int, given: np.ndarray, first: np.ndarray, matrices: Sequence
    ) -> int:
        control, kernels, layout = np.array([[0, until, job]]), _kernels(), self.layout
        arguments = control, self.todo, given, self._settings, first, *matrices

        def work(thread: int) -> int:
            if thread not in self._scratch:
                self._scratch[thread] = np.zeros((1, layout.scratch_length))
            return kernels(layout.table, self.array, self._scratch[thread], *arguments)

        def stop() -> None:
            control[0, TICKET], control[0, UNTIL] = self.todo.size, 0

        iterations = 0 if job == BEGIN else _ITERATIONS[job == ADVANCE and self.quadratic]
        return share(work, stop, self.todo.size, self.todo.size * iterations * layout.seconds)
