"""The loop of the compiled engine: torch evaluates the functions, and the kernels do the rest."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._batch._batch import Batch
from ..._certificate._conflict import conflicting
from ..._certificate._divergence import Rays, proven_rays
from ..._certificate._postsolve import Scales
from ..._devices import CPU
from ..._settings import FLOATING
from ..._solution import Status
from ..._torch import outside_checkpointing
from .._base import ACCURACY, Diagnosis, Linear, Outcome, Splitting, Weights
from .._causes import note_causes
from .._clearance import clear_of_poles
from .._inside import across_poles
from .._plan import Plan
from .._start import starting_point
from .._verdict import judged, unless_rounded, with_infeasible, with_placeholders
from ._states import States
from .kernels._sample import DONE, KNOWN, PAUSED, START, SUSPECT

NAME, modes = "compiled", outside_checkpointing
#: Finished samples are dropped from the evaluations once they are this share of them, and this
#: many seconds of an iteration.
_WORTH_SHARE, _WORTH_SECONDS = 0.25, 2e-4


def solve(plan: Plan, batch: Batch, v0: Tensor, w0: Tensor) -> tuple[Outcome, list[Outcome]]:
    options, states, records = plan.options, States(batch), []
    dtype, last = batch.structure.dtype, options.iterations
    tol = options.tolerance(dtype)
    given = tol, ACCURACY[dtype], options.mu, batch.eps, options.tol != 0, last
    states.array[:, : len(given)] = given
    v, w = clear_of_poles(batch, v0, w0, True)
    states.begin(torch.cat([across_poles(batch, v, w), w], -1))
    start, unbounded = states["trial"].copy(), np.zeros(v0.shape[0], bool)
    progress = plan.findings.progress
    pauses = plan.history or progress is not None
    for until in range(1 if pauses else last, last + 1):
        with torch.inference_mode():  # Each small operation is cheaper in it.
            _advance(states, batch, until, start, unbounded)
        if plan.history:
            records.append(_outcome(states, batch))
        if progress is not None:
            done = (states["waiting"] != PAUSED) | (states["steps"] >= last)
            progress.row(until, torch.from_numpy(done), torch.from_numpy(states["residual"]))
        if pauses and not _resume(states, batch, states["waiting"] == PAUSED):
            break
    well = states.is_well
    plan.findings.diagnoses += [0] * len(start) if well else _diagnoses(plan, states, batch)
    outcome = _outcome(states, batch)
    if states["shifted"].any():
        n = batch.structure.n
        rows = states["shift"][:, n:], states["terms"][:, n:], states["varying"][:, None]
        shift, terms, varying = (_on(v0.device, x) for x in rows)
        outcome = unless_rounded(batch, outcome, shift, terms, varying, tol)
        well = well and not outcome.status.any()
    if not well:
        outcome = with_infeasible(plan, batch, outcome, v0)
    if not (batch.structure.form.is_as_written or (well and states.hold_as_written(tol))):
        ran_off = _on(v0.device, unbounded[:, None])
        outcome = judged(plan, batch, outcome, _scales(states, batch), ran_off)
        well = well and not outcome.status.any()
    if not well:
        ray = _on(v0.device, states["ray"][:, : batch.structure.n])
        note_causes(plan, batch, outcome, v0, _on(v0.device, unbounded[:, None]), ray)
        outcome = with_placeholders(batch, outcome)
    elif states.is_light:
        plan.findings.kept = states.at_rest()
    return outcome, records


def _diagnoses(plan: Plan, states: States, batch: Batch) -> list[int]:
    """At a point of least violation, the penalty's multipliers name the conflict, and then go."""
    if len(stuck := np.flatnonzero(states["diagnosis"] == Diagnosis.LEAST_VIOLATION)):
        n, part = batch.structure.n, batch.select(torch.from_numpy(stuck))
        v, w = (_on(batch.structure.device, x) for x in np.split(states["answer"][stuck], [n], 1))
        plan.findings.names[Diagnosis.LEAST_VIOLATION] += conflicting(part, v, w)
        states["answer"][stuck, n:] = part.dual.project(0 * w).numpy(force=True)
    return states["diagnosis"].astype(int).tolist()


def _advance(
    states: States, batch: Batch, until: int, start: np.ndarray, unbounded: np.ndarray
) -> None:
    """Until every sample is done, or has taken that many steps."""
    waiting, searched = states["waiting"], False
    while True:
        while count := states.advance(until):
            idle = len(states.todo) - count
            worth = idle * states.layout.seconds > _WORTH_SECONDS
            if worth and idle >= _WORTH_SHARE * len(states.todo):
                states.keep(batch, np.flatnonzero(waiting < PAUSED))
        if _lower_floating(states, batch):
            continue
        if states.is_well:
            return
        undefined = (states["status"] == Status.NON_FINITE) & (states["steps"] == 0)
        if not searched and undefined.any():
            searched = True
            _start_elsewhere(states, batch, np.flatnonzero(undefined), start)
        elif (suspects := waiting == SUSPECT).any():
            _check_rays(states, batch, np.flatnonzero(suspects), start, unbounded)
        else:
            return


def _lower_floating(states: States, batch: Batch) -> bool:
    """Judge again, from their kinks, the answers whose added variables have floated far above.

    A path pushes up a variable that nothing presses down, and terms of that size excuse any error.
    """
    extension = batch.structure.form.extension
    if not extension.added:
        return False
    n, answer = batch.structure.n, states["answer"]
    own, added = np.maximum.reduceat(np.abs(answer[:, :n]), [0, extension.n], 1).T
    if not len(todo := np.flatnonzero((added > FLOATING * own) & (states["status"] == 0))):
        return False
    v = _on(batch.structure.device, answer[todo, :n])
    tight = batch.select(torch.from_numpy(todo)).tightened(v).numpy(force=True)
    floats = added[todo] > FLOATING * np.maximum(np.abs(tight).max(1), 1)
    if not len(todo := todo[floats]):
        return False
    states.restart(todo, np.concatenate([tight[floats], answer[todo, n:]], 1))
    states.keep(batch, np.flatnonzero(states["waiting"] < PAUSED))
    return True


def _resume(states: States, batch: Batch, chosen: np.ndarray) -> bool:
    states["waiting"][chosen] = KNOWN
    if chosen.any():
        states.keep(batch, np.flatnonzero(chosen))
    return bool(chosen.any())


def _start_elsewhere(states: States, batch: Batch, todo: np.ndarray, start: np.ndarray) -> None:
    states.keep(batch, todo)
    v, w = states.trials()
    v, w, _ = starting_point(states.batch, v, w, early_exit=True)
    u = torch.cat([v, w], -1).numpy(force=True)
    sound = states["failed_settings"][todo] == 0
    states["trial"][todo] = start[todo] = u
    states["waiting"][todo[sound]] = START


def _check_rays(
    states: States, batch: Batch, todo: np.ndarray, start: np.ndarray, unbounded: np.ndarray
) -> None:
    """Each sample has two: its last step, and its whole way. One batch holds both."""
    n, device, twice = batch.structure.n, batch.structure.device, np.tile(todo, 2)
    both = np.concatenate([states["ray"][todo], states["u"][todo] - start[todo]])
    v, origin, length = (
        _on(device, x[twice]) for x in (states["u"][:, :n], start[:, :n], states["length"][:, None])
    )
    rays = [Rays(*_on(device, both).split([n, both.shape[1] - n], -1))]
    part, scales = batch.select(torch.from_numpy(twice)), _scales(states, batch, twice)
    found = proven_rays(part, origin, v, length, scales, rays, True)
    falls, climbs = (x.numpy(force=True).reshape(2, -1).any(0) for x in found)
    if not batch.structure.convex:  # Only a quadratic is sure to go on falling.
        falls &= batch.structure.form.is_smooth and batch.is_linearization_constant()
    unbounded[todo], proven = falls, falls | climbs
    states["status"][todo[proven]] = Status.DIVERGING
    states["waiting"][todo] = np.where(proven, DONE, KNOWN)
    states.keep(batch, todo)


def _scales(states: States, batch: Batch, todo: np.ndarray | slice = slice(None)) -> Scales:
    n, device = batch.structure.n, batch.structure.device
    error, terms, scale, energy = (
        _on(device, x[todo])
        for x in (
            states["answer_error"][:, None],
            states["terms"],
            states["scale"],
            states["energy"][:, None],
        )
    )
    return Scales(error, terms[:, :n], terms[:, n:], scale[:, :n], energy)


def _outcome(states: States, batch: Batch) -> Outcome:
    n, answer = batch.structure.n, states["answer"]
    arrays = (
        answer[:, :n].copy(),
        answer[:, n:].copy(),
        states["status"].astype(np.int64)[:, None],
        states["residual"][:, None].copy(),
        states["steps"].astype(np.int64)[:, None],
    )
    return Outcome(*[_on(batch.structure.device, x) for x in arrays])


def _on(device: torch.device, x: np.ndarray) -> Tensor:
    return torch.from_numpy(x) if device == CPU else torch.from_numpy(x).to(device)


def weights(
    plan: Plan, tensors: Sequence[Tensor], v: Tensor, w: Tensor, b: Tensor, ends: bool
) -> Weights:
    def read(states: States) -> list[np.ndarray]:
        held = [states["answer"] * (states["dF"] == side) for side in (-1, 1) if ends]
        return [states["du"].copy(), *held]

    # It is taken while in use, since another thread may be differentiating the same graph.
    kept, plan.findings.kept = plan.findings.kept, None
    if kept is not None and len(kept.array) == b.shape[0]:
        kept.differentiate(b, True)
        (y, *held), ok = read(kept), None if kept.is_well else kept.is_solved
        plan.findings.kept = kept
    else:
        parts = plan.parts([torch.cat([v, w], -1), b], tensors)
        solved = (_solved_at(u, side, part, True) for part, (u, side) in parts)
        y, *held, ok = map(np.concatenate, zip(*((*read(x), x.is_solved) for x in solved)))
    n, device = plan.structure.n, plan.structure.device
    trusted = None if ok is None else _on(device, ok)
    of_v, of_w, *of_ends = (_on(device, x) for x in (y[:, :n], y[:, n:], *held))
    return Weights(of_v, of_w, of_ends, trusted)


def solve_linear(
    plan: Plan, batch: Batch, u: Tensor, residual: Tensor, b: Tensor, transposed: bool
) -> Linear:
    states, n = _solved_at(u, b, batch, transposed), batch.structure.n
    arrays = states.is_solved, states["answer"], 1 / states["metric"], states["shift"]
    ok, x, step, shift = (_on(b.device, y) for y in arrays)
    return Linear(ok, x, Splitting(step[:, :n], step[:, n:], shift[:, :n], shift[:, n:]))


def _solved_at(u: Tensor, b: Tensor, batch: Batch, transposed: bool) -> States:
    states = States(batch, solves=False)
    states["trial"][:], states["mu"][:] = u.numpy(force=True), 1
    states.evaluate()
    states.differentiate(b, transposed)
    return states
