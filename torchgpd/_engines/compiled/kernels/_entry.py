"""The one function that Python calls. It holds no lock, and threads share a batch through it."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import types

from .... import _settings
from ._adjoint import adjoint
from ._interpret import interpret
from ._jit import (
    OPTIONS,
    Ints,
    Reals,
    add_to,
    before_compiling,
    clear,
    copy,
    fewer,
    ints_at,
    kernel,
    part,
    reals_at,
)
from ._prox import NO_STEP, prox
from ._sample import (
    CONVERGED,
    DIVERGING,
    DONE,
    NON_FINITE,
    NORM,
    PAUSED,
    UNTIL,
    Sample,
    sample_at,
)
from ._scales import measure, set_first_scales
from ._solver import advance

BEGIN, ADVANCE, ADJOINT, TRANSPOSED, CHECK = range(5)
#: The words of a job, after `UNTIL`: its kind; the counts of the threads that have joined it, of
#: the samples taken, of those finished, of those that wait for an evaluation, and of those that
#: have not ended well at their last point;
KIND, JOINED, TAKEN, FINISHED, WAITING, TROUBLED = range(1, 7)
#: and the address, the height and the width of each matrix. From `GIVEN` on, the rows belong to the
#: states that `TODO` numbers, and a single row serves all.
TABLE, STATES, SCRATCH, TODO, GIVEN, SETTINGS = range(7, 25, 3)
SHARED_DATA, SAMPLE_DATA, SHARED_CHECKED, SAMPLE_CHECKED, FIRST, H, J, G = range(25, 49, 3)
#: A thread takes this share of the samples at a time, which keeps it off the others' cache lines.
_PORTIONS = 32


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
    if len(places):
        s.has_common = False
    for k in range(len(places) // 2):
        e, at = places[2 * k], places[2 * k + 1]
        x = values[at] if at >= 0 else -values[-at]
        s.K[e] = s.K[s.mirror[e]] = sign * x if abs(x) < math.inf else 0.0


@kernel
def _begin(s: Sample, start: Reals) -> None:
    """Project the start onto the sets, unless a setting leaves none."""
    void = broken = False
    for i in range(s.size):
        s.argument[i], s.pooled[i] = start[i], NO_STEP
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
def _advance(s: Sample, first: Reals, job: Ints) -> None:
    """`first` has grad_v, grad_w, the cost's gradient, its value, and the sides of any poles."""
    n, size, F, cost = s.n, s.size, s.evaluated, s.gradient
    sides, poison = part(first, size + n + 1, len(s.sides)), 0 * first[size + n]
    _unpack(s, first, F, cost)
    for i in range(size):
        poison += 0 * F[i]
    defined = poison == 0
    for i in range(len(sides)):
        defined = defined and (s.sides[i] == 0 or sides[i] > 0)
    if advance(s, F, cost, defined, job):
        copy(sides, s.sides)


@kernel
def _unpack(s: Sample, first: Reals, F: Reals, cost: Reals) -> None:
    for i in range(s.size):
        F[i] = s.sign[i] * first[i] + s.shift[i]
    for i in range(s.n):
        cost[i] = abs(first[s.size + i])
    s.evaluated_value = s.evaluated_objective = first[s.size + s.n]
    for i in range(s.n, s.size):
        s.evaluated_value += s.trial[i] * first[i]
    for i in range(s.size if s.game else 0):
        if (s.sign[i] > 0) != (i < s.n):
            s.evaluated_objective += s.trial[i] * F[i]


@kernel
def _differentiate(s: Sample, first: Reals, b: Reals, transposed: bool) -> None:
    """With no evaluation, the state is that of a solve that has ended at its answer.

    Any entries that `b` lacks are zeros.
    """
    if len(first):
        copy(s.trial, s.u)
        _unpack(s, first, s.F, s.cost)
        set_first_scales(s)
        s.steps, s.value = 1, s.evaluated_value
        measure(s)
    clear(s.answer)
    copy(b, s.answer)
    adjoint(s, transposed)


@kernel
def _row(job: Ints, matrix: int, index: int) -> Reals:
    address, height, width = job[matrix], job[matrix + 1], job[matrix + 2]
    return part(reals_at(address, height * width), index * width if height > 1 else 0, width)


@kernel
def _do(s: Sample, job: Ints, k: int, loaded: bool) -> None:
    """`loaded` says that the scratch has what all samples share."""
    if not loaded or job[SETTINGS + 1] > 1:
        _load_settings(s, _row(job, SETTINGS, k))
    if job[KIND] == BEGIN:
        _begin(s, _row(job, GIVEN, k))
        return
    if job[KIND] == CHECK:
        _check(s, job, k, loaded)
        return
    if s.is_lowered:
        _do_alone(s, job, k, loaded)
        return
    if not loaded or job[H + 1] > 1:
        _load_matrix(s, s.from_h, _row(job, H, k), 1.0)
    if not loaded or job[J + 1] > 1:
        _load_matrix(s, s.from_j, _row(job, J, k), 1.0)
    if not loaded or job[G + 1] > 1:
        _load_matrix(s, s.from_g, _row(job, G, k), -1.0)
    if job[KIND] == ADVANCE:
        _advance(s, _row(job, FIRST, k), job)
    else:
        _differentiate(s, _row(job, FIRST, k), _row(job, GIVEN, k), job[KIND] == TRANSPOSED)


@kernel
def _do_alone(s: Sample, job: Ints, k: int, loaded: bool) -> None:
    """The same with no help from torch. A solve goes on until it is done, or is paused."""
    r, shared, own = s.registers, _row(job, SHARED_DATA, 0), _row(job, SAMPLE_DATA, k)
    if not loaded:
        copy(shared, r)
        _run(s, s.shared_program, s.from_shared)
    copy(own, part(r, len(shared), len(own)))
    _run(s, s.sample_program, s.from_sample)
    point = part(r, len(shared) + len(own), s.size)
    first = part(s.first_order, 0, len(s.first_registers) if job[FIRST + 2] else 0)
    if job[KIND] != ADVANCE:
        if len(first) or len(s.from_moving):
            _evaluate(s, s.trial if len(first) else s.u, point)
        _differentiate(s, first, _row(job, GIVEN, k), job[KIND] == TRANSPOSED)
    while job[KIND] == ADVANCE and s.waiting < PAUSED and job[UNTIL] >= 0:
        _evaluate(s, s.trial, point)
        _advance(s, first, job)


@kernel
def _check(s: Sample, job: Ints, k: int, loaded: bool) -> None:
    """The registers get the arguments of `_certificate._postsolve.gaps`, the last from `GIVEN`."""
    r, shared, own = s.registers, _row(job, SHARED_CHECKED, 0), _row(job, SAMPLE_CHECKED, k)
    if not loaded:
        copy(shared, r)
        interpret(s.shared_check, r)
    at = len(shared)
    for x in (own, s.answer, s.terms, part(s.scale, 0, s.n)):
        copy(x, part(r, at, len(x)))
        at += len(x)
    r[at], r[at + 1] = s.answer_error, _row(job, GIVEN, 0)[0]
    interpret(s.sample_check, r)
    interpret(s.moving_check, r)
    s.checked = r[s.check_register]


@kernel
def _evaluate(s: Sample, u: Reals, point: Reals) -> None:
    copy(u, point)
    _run(s, s.moving_program, s.from_moving)
    for i in range(len(s.first_registers)):
        s.first_order[i] = s.registers[s.first_registers[i]]


@kernel
def _run(s: Sample, program: Ints, places: Ints) -> None:
    interpret(program, s.registers)
    _load_matrix(s, places, s.registers, 1.0)


@kernel
def _work(job: Ints) -> None:
    thread, todo = add_to(job, JOINED, 1), ints_at(job[TODO], job[TODO + 2])
    if thread >= job[SCRATCH + 1]:
        return
    table, scratch = ints_at(job[TABLE], job[TABLE + 2]), _row(job, SCRATCH, thread)
    portion, loaded = 1 + len(todo) // _PORTIONS, False
    finished = waiting = troubled = 0
    first = add_to(job, TAKEN, portion)
    while first < len(todo):
        for k in range(first, fewer(first + portion, len(todo))):
            s = sample_at(table, _row(job, STATES, todo[k]), scratch)
            if job[UNTIL] >= 0 and (job[KIND] != ADVANCE or s.waiting < PAUSED):
                _do(s, job, k, loaded)
                loaded, waiting = True, waiting + (s.waiting < PAUSED)
            finished, troubled = finished + 1, troubled + (s.status != CONVERGED or s.behind != 0)
        first = add_to(job, TAKEN, portion)
    add_to(job, FINISHED, finished)
    add_to(job, WAITING, waiting)
    add_to(job, TROUBLED, troubled)


def _entry(sources: int) -> Callable[[int], None]:
    """Numba's cache watches one file only, but it does tell closures apart by what they hold."""

    def run(address: int) -> None:
        if sources >= 0:
            _work(ints_at(address, G + 3))

    return run


def build(announce: Callable[[], None]) -> Any:
    """The C function of a job's address: from Numba's cache, or else compiled after `announce`."""
    files = [Path(_settings.__file__), *sorted(Path(__file__).parent.glob("*.py"))]
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    function = _entry(int(digest[:15], 16) + bool(numba.config.BOUNDSCHECK))  # type: ignore[attr-defined]
    before_compiling.append(announce)
    signature = types.none(types.int64)
    try:
        return numba.cfunc(signature, cache=True, **OPTIONS)(function)
    except (RuntimeError, OSError):  # No folder is writable.
        return numba.cfunc(signature, **OPTIONS)(function)
