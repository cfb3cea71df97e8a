"""Which kind of step comes next: a Newton step, one along the path, or the start of a new path."""

import math

import torch
from torch import Tensor

from ..._settings import (
    ACTIVE_SETS,
    DETOURS,
    FINEST_FORCING,
    FIRST_BARRIER,
    FIRST_CHANGES,
    FIRST_PATIENCE,
    FIRST_PENALTY,
    HANDOVER,
    HANDOVER_AGAIN,
    IDLE_STEPS,
    LAST_BARRIER,
    LAST_PENALTY,
    LATER_CHANGES,
    LATER_PATIENCE,
    LEAST_PROXIMITY,
    LIMIT_FALL,
    NOISE,
    PENALTY_RISE,
    PROXIMITY_RISE,
    RESTORED,
    ROUGH,
    ROUGHEST_FORCING,
    SHORTEST_STEP,
    SMALL_VIOLATION,
    STALLED,
)
from .._base import Diagnosis
from ._barrier import is_solved
from ._filter import reset_filter
from ._interior import interior_residual
from ._ops import but
from ._sample import Samples
from ._search import least_damping
from ._verdict import is_doubtful


def change_phases(s: Samples) -> None:
    """Leave a path for Newton steps, or give those up. Then set what the next steps go by."""
    ready = ~(s.done | s.searching | s.solving | s.entering)
    if s.has_path:
        s.ended = _has_ended(s)
        leaving = ready & s.on_path & (s.ended | _hands_over(s))
        if s.quadratic and not s.in_rounds:
            leaving = leaving & (s.inner == 0)
        if s.any(leaving):
            _leave_path(s, leaving)
        is_patient = s.stalls < _by_path(s, FIRST_PATIENCE, LATER_PATIENCE)
        # A convex problem with no inequality has no path to fall back on.
        is_patient = is_patient | (s.degree == 0) if s.convex else is_patient
        give_up_newton(s, but(ready, s.on_path | is_patient))
    s.done = s.done | (s.detours > DETOURS)
    s.halted = s.halted | s.done
    _set_limits(s)


def _by_path(s: Samples, before: float, after: float) -> Tensor:
    return torch.full_like(s.paths, before).masked_fill(s.paths > 0, after)


@torch.no_grad()
def _set_limits(s: Samples) -> None:
    scales = s.scales
    s.patience = _by_path(s, FIRST_CHANGES, LATER_CHANGES).masked_fill(s.ended, ACTIVE_SETS)
    s.shortest_newton = s.paths.clamp(SHORTEST_STEP, 1)
    if s.in_rounds and not s.quadratic:  # A new model costs no more than another active set.
        s.forcing = STALLED**2 * s.one
    else:
        s.forcing = scales.error.clamp(FINEST_FORCING, ROUGHEST_FORCING).square()
    s.noise = (NOISE * s.eps * scales.terms).square() / scales.metric
    is_rough = scales.error > ROUGH
    s.tau_is_free = is_rough | (s.handover == math.inf)
    s.tau_is_free = s.tau_is_free if s.convex else s.tau_is_free & (s.degree > 0)
    if not s.quadratic:
        s.damping_floor = least_damping(s)
        s.least_damping = s.damping_floor.where(s.paths == 0, 0.0)
        s.closed_gap = (s.tol * scales.objective_scale / s.degree).where(
            is_rough & (s.degree > 0), 0.0
        )


def _has_ended(s: Samples) -> Tensor:
    """Whether there is a path, and it can do no better."""
    spent = (s.idle >= IDLE_STEPS) | ~(s.barrier > LAST_BARRIER * s.scales.energy)
    ended = (s.barrier != 0) & (spent | _is_stuck(s))
    return ended if s.convex else ended & (s.penalty == 0)


def _is_stuck(s: Samples) -> Tensor:
    is_stuck = but(s.search_failed, s.is_free)
    return (
        is_stuck if s.convex else but(is_stuck, (s.violation > SMALL_VIOLATION) | (s.penalty > 0))
    )


def is_near(s: Samples, gap: Tensor) -> Tensor:
    return gap < s.handover.minimum(HANDOVER * s.scales.energy)


def _hands_over(s: Samples) -> Tensor:
    near = is_near(s, s.barrier) & (s.is_free | is_solved(s))
    return near if s.convex else but(near, s.concave | (s.penalty > 0))


def _leave_path(s: Samples, mask: Tensor) -> None:
    """Begin a run of Newton steps, and keep u as the `centre` to come back to."""
    s.set(mask, on_path=False, halted=False, resumable=~s.ended, centre=s.u, rise=1)
    s.set(mask, least=math.inf, handover=HANDOVER_AGAIN * s.barrier, stalls=0, damping=0)
    s.set(mask, subgradient=interior_residual(s) - s.F)


def give_up_newton(s: Samples, mask: Tensor) -> None:
    """Go on with the path, if no step has left it. Where there can be none, damp the steps more."""
    if not s.has_path:
        s.set(mask, damping=(PROXIMITY_RISE * s.damping).clamp(min=LEAST_PROXIMITY))
        s.set(mask, subgradient=s.last_subgradient)
        s.detours = s.detours + mask
        return
    resumed = mask & s.resumable
    s.on_path, s.halted = s.on_path | resumed, s.halted | but(mask, resumed)
    if not s.quadratic:
        s.set(resumed, damping=0)


def give_up_search(s: Samples, mask: Tensor) -> None:
    on_path = mask & s.on_path
    if s.has_path:
        s.search_failed, s.detours = s.search_failed | on_path, s.detours + mask
        s.halted = s.halted | (on_path & _is_stuck(s))
        if not s.quadratic:
            s.set(on_path, damping=s.damping.maximum(s.damping_floor))


def fall_back(s: Samples) -> Tensor:
    """Where Newton steps were given up: end, or go to `centre`. Returns who needs a new path."""
    failed = but(s.halted, s.done | s.on_path | s.entering)
    if not s.any(failed):
        return failed
    will_do = but(s.ended & (s.best <= s.tol), is_doubtful(s))
    s.set(failed & will_do, residual=s.best.minimum(s.residual))
    s.done = s.done | (failed & (s.residual <= s.tol))
    failed = but(failed, s.done)
    s.jumping, ended = failed & (s.barrier != 0), s.ended if s.convex else s.ended | s.restored
    dropping, returning = s.jumping & ended, but(s.jumping, ended)
    if s.any(dropping):  # A new path starts from the v of the old, with the least multipliers.
        least = s.h.prox(s.centre * s.is_v, s.scales.metric)
        s.set(dropping, centre=least, barrier=0, stalls=math.inf)
    s.set(returning, on_path=True, halted=False, damping=0)
    if not s.convex:
        s.set(dropping, restored=False)
    return but(failed, s.jumping)


def choose_mode(s: Samples, mask: Tensor) -> Tensor:
    """Free steps while they stay near the path, else monotone ones, else restoration.

    Returns the samples that are still to take a step.
    """
    was_free, solved = s.is_free, is_solved(s)
    is_free = but(solved, s.search_failed)
    # While the inertia is being corrected, the step is the same.
    if s.convex:
        s.set(choosing := mask & (s.rise == 1), is_free=is_free)
    else:
        choosing, mask = _restore(s, mask & (s.next_correction == 0), mask, solved)
        # Only convexity vouches for a path that deepens itself.
        s.set(limited := choosing & was_free, barrier_limit=LIMIT_FALL * s.barrier_limit)
        s.set(choosing, is_free=but(is_free, was_free & (s.barrier > s.barrier_limit)))
        s.set(limited, barrier=s.barrier.minimum(s.barrier_limit))
    if s.filters and s.any(held := choosing & but(was_free, s.is_free)):
        reset_filter(s, held)
    s.search_failed = but(s.search_failed, mask)
    return mask


def _restore(s: Samples, fresh: Tensor, mask: Tensor, solved: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the `fresh` samples that are not in restoration, and all that stay on the path."""
    failed, restoring, energy = s.search_failed, fresh & (s.penalty > 0), s.n * s.first_energy
    beginning = but(fresh & failed, restoring | s.is_free)
    if not s.any(restoring | beginning):
        return fresh, mask
    restored = but(restoring, failed) & (s.trial_violation <= RESTORED * s.restoring_from)
    s.set(restored, restoring_from=s.trial_violation, penalty=0, centre=s.u, restored=True)
    s.set(restoring & (failed | solved), penalty=PENALTY_RISE * s.penalty)
    s.set(
        beginning,
        penalty=FIRST_PENALTY * energy / s.violation.square(),
        barrier=s.barrier.maximum(FIRST_BARRIER * s.first_energy),
        restoring_from=s.violation.minimum(s.restoring_from),
    )
    stuck = fresh & (s.penalty * s.violation.square() > LAST_PENALTY * energy)
    s.set(stuck, answer=s.u, residual=1, diagnosis=float(Diagnosis.LEAST_VIOLATION), done=True)
    s.set(restored | stuck, halted=True, on_path=False, resumable=False)
    return but(fresh, restoring | beginning), but(mask, restored | stuck)
