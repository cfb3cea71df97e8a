"""The one function that Python calls. It holds no lock, and threads share a batch through it."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import types

from ._adjoint import adjoint
from ._jit import OPTIONS, Ints, Reals, copy, kernel, part, row, take_ticket
from ._prox import prox
from ._sample import DIVERGING, DONE, JOB, NON_FINITE, NORM, PAUSED, Sample, sample_at
from ._solver import advance

BEGIN, ADVANCE, ADJOINT, TRANSPOSED = range(4)
#: An inverse step so large that a proximal map only projects.
_NO_STEP = 1e30


@kernel
def _load_settings(s: Sample, settings: Reals) -> None:
    for i in range(s.size):
        s.lower[i], s.upper[i] = settings[s.lower_slot[i]], settings[s.upper_slot[i]]
    for b in range(len(s.kind)):
        setting = s.setting[b] = settings[s.setting_slot[b]]
        if setting == (math.inf if s.kind[b] == NORM else 0):
            for i in range(s.first[b], s.first[b] + s.count[b]):
                s.lower[i] = s.upper[i] = 0.0


@kernel
def _load_matrix(s: Sample, places: Ints, values: Reals, sign: float) -> None:
    """A smooth function may lack a second derivative at a point, as |v|^1.5 does at 0."""
    for k in range(len(places) // 2):
        e, x = places[2 * k], values[places[2 * k + 1]]
        s.K[e] = s.K[s.mirror[e]] = sign * x if abs(x) < math.inf else 0.0


@kernel
def _begin(s: Sample, start: Reals) -> None:
    """Project the start onto the sets, unless a setting leaves none."""
    void = broken = False
    for i in range(s.size):
        s.argument[i], s.pooled[i] = start[i], _NO_STEP
        void = void or s.lower[i] > s.upper[i]
        broken = broken or math.isnan(s.lower[i]) or math.isnan(s.upper[i])
    for b in range(len(s.kind)):
        void, broken = void or s.setting[b] < 0, broken or math.isnan(s.setting[b])
    prox(s, s.pooled)
    copy(s.point, s.trial)
    if void or broken:
        s.failed_settings = 1
        s.status, s.residual, s.waiting = DIVERGING if void else NON_FINITE, math.inf, DONE


@kernel
def _advance(s: Sample, first: Reals, control: Ints) -> None:
    """`first` has grad_v, grad_w, the cost's gradient, its value, and the sides of any poles."""
    n, size, F, cost = s.n, s.size, s.evaluated, s.gradient
    sides, poison = part(first, size + n + 1, len(s.sides)), 0 * first[size + n]
    for i in range(size):
        F[i] = s.sign[i] * first[i] + s.shift[i]
        poison += 0 * F[i]
    for i in range(n):
        cost[i] = abs(first[size + i])
    defined = poison == 0
    for i in range(len(sides)):
        defined = defined and sides[i] >= s.sides[i]
    if advance(s, F, cost, defined, control):
        copy(sides, s.sides)


def _entry(sources: int) -> Callable[..., int]:
    """Numba's cache watches one file only, but it does tell closures apart by what they hold."""

    def run(table, states, scratch, control, todo, given, settings, first, H, J, G):  # type: ignore[no-untyped-def]
        """Do the job for the states in `todo`, to which the rows of the last five belong.

        Returns how many of them wait for an evaluation.
        """
        words, numbers, waiting, loaded = row(control, 0), row(todo, 0), 0, sources < 0
        job = words[JOB]
        while True:
            k = take_ticket(words)
            if k >= len(numbers):
                return waiting
            s = sample_at(row(table, 0), row(states, numbers[k]), row(scratch, 0))
            if job == ADVANCE and s.waiting >= PAUSED:
                continue
            if not loaded or len(settings) > 1:
                _load_settings(s, row(settings, k))
            if job == BEGIN:
                _begin(s, row(given, k))
                continue
            if not loaded or len(H) > 1:
                _load_matrix(s, s.from_h, row(H, k), 1.0)
            if not loaded or len(J) > 1:
                _load_matrix(s, s.from_j, row(J, k), 1.0)
            if not loaded or len(G) > 1:
                _load_matrix(s, s.from_g, row(G, k), -1.0)
            loaded = True
            if job == ADVANCE:
                _advance(s, row(first, k), words)
                waiting += s.waiting < PAUSED
            else:
                adjoint(s, row(first, k), row(given, k), job == TRANSPOSED)

    return run


def build(announce: Callable[[], None]) -> Callable[..., int]:
    """Load the kernels from Numba's cache, or else `announce` that, and compile them."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    function = _entry(int(digest[:15], 16) + bool(numba.config.BOUNDSCHECK))  # type: ignore[attr-defined]
    ints, reals = types.int64[:, ::1], types.float64[:, ::1]
    signature = types.int64(ints, reals, reals, ints, ints, *[reals] * 6)

    class Announcer(numba.core.event.Listener):
        def on_start(self, event: Any) -> None:
            if event.data["dispatcher"].py_func is function:
                announce()

        def on_end(self, event: Any) -> None:
            pass

    try:
        run = numba.njit(cache=True, nogil=True, **OPTIONS)(function)  # type: ignore[call-overload]
    except RuntimeError:  # No folder is writable.
        run = numba.njit(nogil=True, **OPTIONS)(function)  # type: ignore[call-overload]
    with numba.core.event.install_listener("numba:compile", Announcer()):
        run.compile(signature)
    run.disable_compile()
    return run
