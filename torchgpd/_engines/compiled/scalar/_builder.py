"""Arrays of scalar values, and the instructions that their arithmetic stands for.

A value is a register's number. Zero and one have numbers of their own, and are folded away, so a
product with a sparse seed leaves only the instructions that its nonzeros need.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..kernels import _interpret as ops

ZERO, ONE = 0, 1
#: How often a value changes: once for a call, for each sample, or at each point.
SHARED, SAMPLE, MOVING = range(3)
#: Rows of at least this length, and with this share of nonzeros, are multiplied as vectors.
_LONG, _FULL = 12, 0.25
#: Lowering gives up past this many values, or this many entries of one array.
LARGEST = 2**ops.BITS
#: The seconds of an instruction, of one that calls the math library, and of a dot product and
#: each of its terms.
_PLAIN, _LIBRARY, _DOT, _TERM = 8e-10, 1.2e-8, 4e-9, 1.2e-10


class Unlowerable(Exception):
    """The graph is too large, or has an operation with no rule."""


class Group(NamedTuple):
    op: int
    results: np.ndarray
    left: np.ndarray
    right: np.ndarray
    length: int = 0


class Assembled(NamedTuple):
    #: For each stage, its program; and the seconds that the last takes.
    programs: list[np.ndarray]
    seconds: float
    #: The register of each value, and how many there are. The constants and the inputs come first.
    registers: np.ndarray
    count: int  # type: ignore[assignment]
    constants: np.ndarray


class Builder:
    def __init__(self) -> None:
        self.stages, self._count = np.zeros(LARGEST, np.int8), 2
        self._groups, self._constants = list[Group](), {0.0: ZERO, 1.0: ONE}
        self._copies: dict[tuple, np.ndarray] = {}

    def new(self, stages: np.ndarray) -> np.ndarray:
        first, self._count = self._count, self._count + stages.size
        if self._count > LARGEST:
            raise Unlowerable
        self.stages[first : self._count] = stages.ravel()
        return np.arange(first, self._count).reshape(stages.shape)

    def constant(self, values: Any) -> np.ndarray:
        distinct, places = np.unique(values := np.asarray(values, float), return_inverse=True)
        numbers = [math.nan if x != x else x for x in distinct.tolist()]
        missing = [x for x in numbers if x not in self._constants]
        self._constants.update(zip(missing, self.new(np.full(len(missing), SHARED)).tolist()))
        return np.array([self._constants[x] for x in numbers], int)[places].reshape(values.shape)

    def apply(self, op: int, a: Any, b: Any = ZERO) -> np.ndarray:
        a, b = np.broadcast_arrays(a, b)
        if a.size > LARGEST:
            raise Unlowerable
        out = _folded(op, a, b)
        if (todo := out < 0).any():
            left, right = a[todo], b[todo]
            out[todo] = results = self.new(np.maximum(self.stages[left], self.stages[right]))
            self._groups.append(Group(op, results, left, right))
        return out

    def sums(self, count: int, places: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Each of `count` results is the sum of the products `a * b` that have its place."""
        kept = np.flatnonzero((a != ZERO) & (b != ZERO))
        kept = kept[np.argsort(places[kept], kind="stable")]
        places, a, b, out = places[kept], a[kept], b[kept], np.zeros(count, int)
        alone = np.bincount(places, minlength=count)[places] == 1
        out[places[alone]] = self.apply(ops.MULTIPLY, a[alone], b[alone])
        if alone.all():
            return out
        places, a, b = places[~alone], a[~alone], b[~alone]
        is_first = np.diff(places, prepend=-1) != 0
        firsts, owner = np.flatnonzero(is_first), is_first.cumsum() - 1
        stages = np.maximum.reduceat(np.maximum(self.stages[a], self.stages[b]), firsts)
        out[places[firsts]] = results = self.new(stages)
        # The sums take turns, so that no instruction waits for the one before.
        rest = np.argsort(np.arange(len(a)) - firsts[owner], kind="stable")[len(firsts) :]
        self._groups.append(Group(ops.MULTIPLY, results, a[firsts], b[firsts]))
        self._groups.append(Group(ops.ACCUMULATE, results[owner[rest]], a[rest], b[rest]))
        return out

    def product(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """Of two stacks of matrices."""
        (count, height, inner), width = A.shape, B.shape[2]
        has_a, has_b = A != ZERO, B != ZERO
        terms = int((has_a.sum(1) * has_b.sum(2)).sum())
        both = has_a.any(2)[:, :, None] & has_b.any(1)[:, None, :]
        if inner >= _LONG and terms >= _FULL * inner * both.sum():
            rows, columns = self._in_a_row(A), self._in_a_row(B.swapaxes(1, 2))
            (g, i, j), out = both.nonzero(), np.zeros(both.shape, int)
            stages = np.maximum(self.stages[rows].max(2)[g, i], self.stages[columns].max(2)[g, j])
            out[both] = results = self.new(stages)
            self._groups.append(Group(ops.DOT, results, rows[g, i, 0], columns[g, j, 0], inner))
            return out
        if terms > LARGEST:
            raise Unlowerable
        (g, i, k), lengths = has_a.nonzero(), has_b.sum(2)
        repeats, starts = lengths[g, k], (lengths.cumsum() - lengths.ravel()).reshape(count, inner)
        of_a = np.repeat(np.arange(len(g)), repeats)
        of_b = np.arange(terms) + (starts[g, k] - repeats.cumsum() + repeats)[of_a]
        places = ((g * height + i) * width)[of_a] + has_b.nonzero()[2][of_b]
        return self.sums(both.size, places, A[has_a][of_a], B[has_b][of_b]).reshape(both.shape)

    def _in_a_row(self, x: np.ndarray) -> np.ndarray:
        """The same values, with those along the last dimension in consecutive registers."""
        if (np.diff(x) == 1).all() and not self._has_constants(x):
            return x
        if (key := (x.shape, x.tobytes())) not in self._copies:
            self._copies[key] = results = self.new(self.stages[x])
            self._groups.append(Group(ops.COPY, results.ravel(), x.ravel(), x.ravel()))
        return self._copies[key]

    def _has_constants(self, x: np.ndarray) -> bool:
        return bool(np.isin(x, list(self._constants.values())).any())

    def assemble(self, wanted: Sequence[np.ndarray]) -> Assembled:
        """Keep these values, and the instructions that they need."""
        live, kept = np.zeros(self._count, bool), list[Group]()
        live[np.concatenate(wanted)] = True
        for op, results, left, right, length in reversed(self._groups):
            needed = live[results]
            kept.append(group := Group(op, results[needed], left[needed], right[needed], length))
            for operands in (group.left, group.right):
                live[np.unique(operands)[:, None] + np.arange(length) if length else operands] = (
                    True
                )
        constants = np.array(list(self._constants.values()))
        live[constants] = False
        registers = len(constants) + live.cumsum() - 1
        registers[constants] = np.arange(len(constants))
        programs, seconds = [[np.zeros(0, int)] for _ in range(3)], 0.0
        for op, results, left, right, length in reversed(kept):
            words = (registers[results] << ops.BITS | registers[left]) << ops.BITS | registers[
                right
            ]
            each = _DOT + _TERM * length if length else _LIBRARY if op >= ops.POWER else _PLAIN
            for stage in np.unique(stages := self.stages[results]).tolist():
                own = words[stages == stage]
                programs[stage] += [np.array([op, len(own), length]), own]
            seconds += each * int((stages == MOVING).sum())
        count, values = len(constants) + int(live.sum()), np.array(list(self._constants))
        return Assembled([*map(np.concatenate, programs)], seconds, registers, count, values)


def _folded(op: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The results that need no instruction, and -1 for the others."""
    out = np.full(a.shape, -1)
    if op == ops.ADD or op == ops.SUBTRACT:
        out = np.where(b == ZERO, a, np.where((a == ZERO) & (op == ops.ADD), b, out))
    elif op == ops.MULTIPLY or op == ops.KEEP:
        out = np.where(a == ONE, b, np.where(b == ONE, a, out) if op == ops.MULTIPLY else out)
        out = np.where((a == ZERO) | (b == ZERO), ZERO, out)
    elif op == ops.DIVIDE:
        out = np.where((b == ONE) | ((a == ZERO) & (b != ZERO)), a, out)
    return out
