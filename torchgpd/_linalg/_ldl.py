"""Many quasi-definite systems of one pattern, factorised on the host by QDLDL.

A system that has a zero pivot gets NaN for an answer.
"""

import threading
import weakref
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
import torch

from .._parallel import in_thread

#: Small systems are joined into one of about this many entries, which hides the cost of a call.
_JOINED_ENTRIES = 20_000
#: With this many entries in all, threads pay.
_THREADED_ENTRIES = 30_000


class _Solver:
    """For `count` systems. Its ordering and its elimination tree are found once."""

    def __init__(self, system: "Systems", count: int) -> None:
        import qdldl  # Nothing but this back end needs it.

        self.count, self._order = count, system.order
        entries, shifts = len(system.indices), np.arange(count)[:, None]
        indices = (system.indices + shifts * system.order).ravel()
        starts = np.append((system.starts[:-1] + shifts * entries).ravel(), count * entries)
        self._harmless = system.harmless
        self._matrix = sp.csc_matrix((np.tile(system.harmless, count), indices, starts))
        self._solver = qdldl.Solver(self._matrix, upper=True)

    def factorize(self, values: np.ndarray, order: np.ndarray) -> None:
        data = self._matrix.data.reshape(self.count, -1)
        np.take(values, order, 1, data[: len(values)], "clip")
        data[len(values) :] = self._harmless
        self.failed = np.zeros(self.count, bool)
        while (system := self._update()) is not None:
            data[system], self.failed[system] = self._harmless, True

    def _update(self) -> int | None:
        """The system with a zero pivot. QDLDL stops there without a word, and spoils the others."""
        self._solver.update(self._matrix, upper=True)
        _, pivots, places = self._solver.factors()
        self.positive = np.bincount(places[pivots > 0] // self._order, minlength=self.count)
        return None if pivots.all() else int(places[np.argmax(pivots == 0)]) // self._order

    def solve(self, b: np.ndarray) -> np.ndarray:
        padded = np.zeros((self.count, self._order))
        padded[: len(b), : b.shape[1]] = b
        x = self._solver.solve(padded.ravel()).reshape(self.count, -1)
        x[self.failed] = np.nan
        return x[: len(b), : b.shape[1]]


class Systems:
    """The entry with each position in `values` stands at that of `rows` and `columns`.

    They cover the upper triangle and the whole diagonal, once each.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: int) -> None:
        self.order, self._sorted = order, np.lexsort((rows, columns))
        self.indices = rows[self._sorted]
        self.starts = np.append(0, np.bincount(columns, minlength=order).cumsum())
        self.harmless = (rows == columns)[self._sorted].astype(float)
        self._idle: dict[int, list[_Solver]] = {}
        self._lock = threading.RLock()

    def factorize(
        self, values: np.ndarray
    ) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """A function that solves each system, and how many positive pivots each has.

        A right side may be short, and is then followed by zeros.
        """
        parts = self._parts(len(values))
        solvers = self._each(lambda part: self._factorized(values[part]), parts)

        def solve(b: np.ndarray) -> np.ndarray:
            return np.concatenate([solver.solve(b[part]) for solver, part in zip(solvers, parts)])

        weakref.finalize(solve, self._give_back, solvers)
        return solve, np.concatenate([x.positive * ~x.failed for x in solvers])[: len(values)]

    def _parts(self, size: int) -> list[slice]:
        count = 1 << max(1, _JOINED_ENTRIES // len(self.indices)).bit_length() - 1
        return [slice(start, min(start + count, size)) for start in range(0, size, count)]

    def _each(self, function: Callable, parts: list[slice]) -> list:
        """QDLDL lets go of the interpreter, so it runs on as many threads as torch would."""
        threads = min(torch.get_num_threads(), len(parts))
        if threads < 2 or parts[-1].stop * len(self.indices) < _THREADED_ENTRIES:
            return [*map(function, parts)]

        def share(i: int) -> list:
            return [*map(function, parts[i::threads])]

        others = [in_thread(partial(share, i)) for i in range(1, threads)]
        shares = [share(0), *(wait() for wait in others)]
        return [shares[i % threads][i // threads] for i in range(len(parts))]

    def _factorized(self, values: np.ndarray) -> _Solver:
        count = 1 << (len(values) - 1).bit_length()
        with self._lock:
            idle = self._idle.setdefault(count, [])
            solver = idle.pop() if idle else None
        solver = solver or _Solver(self, count)
        solver.factorize(values, self._sorted)
        return solver

    def _give_back(self, solvers: list[_Solver]) -> None:
        with self._lock:
            for solver in solvers:
                self._idle[solver.count].append(solver)
