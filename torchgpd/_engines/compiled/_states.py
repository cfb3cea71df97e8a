"""The states of a batch on the host, and the calls of the kernels that change them."""

import mmap
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._batch._batch import Batch
from ..._certificate._postsolve import allowed_gap
from ..._devices import CPU
from ._job import Job
from ._layout import layout_for
from ._terms import settings_of
from ._threads import threads_for
from .kernels._entry import (
    ADJOINT,
    ADVANCE,
    BEGIN,
    CHECK,
    FIRST,
    GIVEN,
    SAMPLE_CHECKED,
    SAMPLE_DATA,
    SCRATCH,
    SETTINGS,
    SHARED_CHECKED,
    SHARED_DATA,
    STATES,
    TABLE,
    TODO,
    TRANSPOSED,
    TROUBLED,
    WAITING,
    G,
    H,
    J,
)
from .kernels._sample import UNTIL

#: The iterations that a call makes as a rule, if it takes many steps and if it does not.
_ITERATIONS = {True: 10, False: 2}
#: The bytes that a solve may keep for its backward pass, which saves that an evaluation.
_LIGHT = 1.6e7
#: From this many bytes on, an array gets fresh pages, of which most stay untouched.
_LARGE = 4e6


def _allocate(rows: int, length: int, cleared: int) -> np.ndarray:
    """Rows that start with `cleared` zeros. Pages that are never touched cost nothing."""
    if (size := 8 * rows * length) >= _LARGE:
        return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY)).reshape(rows, length)
    array = np.empty((rows, length))
    array[:, :cleared] = 0
    return array


class States:
    """`batch` holds the samples that `todo` numbers, which are all of them at first.

    Unless it `solves`, it can only `evaluate` and `differentiate`.
    """

    def __init__(self, batch: Batch, solves: bool = True) -> None:
        self.batch, self.layout, size = batch, layout_for(batch), batch.data.like.shape[0]
        length = self.layout.state_length if solves else self.layout.adjoint_length
        self.array, self.todo = _allocate(size, length, length), np.arange(size)
        self._job = Job()
        self._job.point(TABLE, self.layout.table)
        self._job.point(STATES, self.array)
        self._take(batch, self.todo)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.array[:, self.layout.at[name]]

    def keep(self, batch: Batch, todo: np.ndarray) -> None:
        """Go on with these samples of the whole `batch`."""
        self.todo = todo
        self._take(batch if self._is_whole else batch.select(torch.from_numpy(todo)), todo)

    @property
    def _is_whole(self) -> bool:
        return len(self.todo) == len(self.array)

    def trials(self) -> Sequence[Tensor]:
        structure = self.batch.structure
        u = torch.from_numpy(self["trial"] if self._is_whole else self["trial"][self.todo])
        u = u if structure.device == CPU else u.to(structure.device)
        return u.split_with_sizes((structure.n, structure.m), -1)

    def begin(self, start: Tensor) -> None:
        self._job.point(GIVEN, start)
        each = _ITERATIONS[self._goes_on] * self.layout.seconds  # Their scratch is then made once.
        self._run(BEGIN, each)

    def restart(self, todo: np.ndarray, u: np.ndarray) -> None:
        """These samples forget all but their options and their count of steps, and begin at `u`."""
        steps = self["steps"][todo]
        self.array[todo, self.layout.at["status"] :] = 0
        self["steps"][todo], self["trial"][todo] = steps, u

    def advance(self, until: int) -> int:
        """Evaluate the functions at the trials, and go on. Returns how many samples wait again."""
        self.evaluate()
        self._job.words[UNTIL] = until
        endless = self._goes_on and not self.array[0, self.layout.at["freezes"]]
        iterations = until if endless else _ITERATIONS[self._goes_on]
        return self._run(ADVANCE, iterations * self.layout.seconds)

    @property
    def _goes_on(self) -> bool:
        """Whether a call takes many steps."""
        return self.layout.quadratic or self.layout.lowered is not None

    def evaluate(self) -> None:
        if self.layout.lowered is not None:  # The kernels will.
            self._job.words[FIRST + 2] = 1
            return
        first, *matrices = self.batch.linearization(*self.trials())
        self._job.point(FIRST, first)
        if not (self.layout.quadratic and H in self._job.held):
            for slot, x in zip((H, J, G), matrices):
                self._job.point(slot, x)

    def hold_as_written(self, tol: float) -> bool:
        """Whether the kernels can tell that every answer does."""
        if (check := self.layout.check) is None or not self._is_whole:
            return False
        job, tensors = self._job, self.batch.data.tensors
        job.point(SHARED_CHECKED, check.shared_data(tensors))
        job.point(SAMPLE_CHECKED, check.sample_data(tensors, len(self.todo)))
        job.point(GIVEN, np.full((1, 1), allowed_gap(tol)))
        self._run(CHECK, check.seconds)
        del job.held[SHARED_CHECKED], job.held[SAMPLE_CHECKED]
        return bool(self["checked"].all())

    def differentiate(self, b: Tensor, transposed: bool) -> None:
        self._job.point(GIVEN, b)
        self._run(TRANSPOSED if transposed else ADJOINT, _ITERATIONS[False] * self.layout.seconds)

    @property
    def is_well(self) -> bool:
        """Whether every sample has ended well, and at its last point."""
        if self._is_whole:
            return not self._job.words[TROUBLED]
        return not (self["status"].any() or self["behind"].any())

    @property
    def is_solved(self) -> np.ndarray:
        """After `differentiate`, a column of whether each sample's answer is reliable."""
        return self["status"][:, None] == 0

    @property
    def is_light(self) -> bool:
        """Whether the last evaluation covered the whole batch, and is small enough to keep."""
        return self._is_whole and sum([x.nbytes for x in self._job.held.values()]) <= _LIGHT

    def at_rest(self) -> "States":
        """Let go of the user's data, and of the last evaluation. `differentiate` still works."""
        del self.batch
        self._job.words[FIRST + 2] = 0
        return self

    def _take(self, batch: Batch, todo: np.ndarray) -> None:
        self.batch, self.todo = batch, todo.astype(np.int64, copy=False)
        self._job.point(TODO, self.todo[None])
        self._job.point(SETTINGS, settings_of(batch, self.layout.slots))
        self._job.held.pop(H, None)
        if (lowered := self.layout.lowered) is not None:
            self._job.point(SHARED_DATA, lowered.shared_data(batch.data.tensors))
            self._job.point(SAMPLE_DATA, lowered.sample_data(batch.data.tensors, len(todo)))

    def _run(self, kind: int, each: float) -> int:
        """A sample takes about `each` seconds."""
        job, count = self._job, len(self.todo)
        threads = threads_for(count, seconds := count * each)
        if threads > job.words[SCRATCH + 1]:
            job.point(SCRATCH, _allocate(threads, self.layout.scratch_length, self.layout.cleared))
        job.run(kind, count, threads, seconds)
        return job.words[WAITING]
