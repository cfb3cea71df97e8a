"""The start of an interior path: a point inside the sets, and multipliers that are centred."""

import math

import torch
from torch import Tensor

from ..._linalg._ops import dot, largest
from ..._settings import (
    BACKTRACK,
    DEPTH,
    ENTRY_GROWTH,
    FIRST_BARRIER,
    FIRST_LIMIT,
    LOOSE,
    PATH_REGULARISATION,
    PUSH,
    SHORTEST_STEP,
)
from ._ops import but
from ._sample import Evaluation, Samples
from ._sets import Bounds
from ._step import Solved, Step
from ._system import System
from ._terms import Hessian


class LeastSquares(Step):
    """Mehrotra's start of a quadratic problem: a heavily regularised step that ignores the sets."""

    regularisation = PATH_REGULARISATION

    def __init__(self, s: Samples, mask: Tensor) -> None:
        self.s, self.mask, m = s, mask, s.scales.metric
        axes = tuple(block.any_axis(m) for block in s.h.blocks)
        self.hessian = Hessian(m.where(s.h.restricted, LOOSE * m) + s.h.still, axes)

    def rhs(self, system: System) -> Tensor:
        return system.turn(-self.s.F)

    def tolerance(self) -> Tensor:
        return torch.full_like(self.s.gap, math.inf)

    def finish(self, system: System, solved: Solved, mask: Tensor) -> None:
        s, m = self.s, self.s.scales.metric
        energy = largest((m * solved.du.square()).where(s.h.restricted, 0.0))
        barrier = s.choice((FIRST_BARRIER * s.scales.energy).maximum(DEPTH * energy), 1)
        _propose(s, mask, s.h.prox(s.u + solved.du, m), barrier, barrier)


def propose_path(s: Samples, mask: Tensor) -> None:
    energy = s.choice(s.scales.energy, 1)
    _propose(s, mask, s.u, FIRST_BARRIER * energy, PUSH**2 * energy)


def _propose(s: Samples, mask: Tensor, u: Tensor, barrier: Tensor, push: Tensor) -> None:
    """Move `u` off each boundary, by a move whose energy is `push`, or for w is mu."""
    margin = (push if push is barrier else push.where(s.is_v, barrier)) / s.scales.metric
    margin, blocks = margin.sqrt(), [x for x in s.h.cones if not isinstance(x, Bounds)]
    if len(blocks) < len(s.h.cones):
        u = s.h.cones[0].inside(u, margin)  # type: ignore[assignment]
    u = s.h.put(u, [(block, block.inside(u, margin)) for block in blocks])
    s.set(mask, centre=u, barrier=barrier, first_energy=s.scales.energy, entry_share=1)
    s.entering, s.paths = s.entering | mask, s.paths + mask


def judge_entry(s: Samples, at: Evaluation, defined: Tensor) -> Tensor:
    """F may grow only so much on the way to `centre`. If it will not do, go halfway back."""
    accepted, m = s.entering & defined, s.scales.metric
    if not s.quadratic:
        before = dot(s.F, s.F / m).add(s.barrier, alpha=s.h.size)
        accepted = accepted & (dot(at.F, at.F / m) <= ENTRY_GROWTH**2 * before)
    s.entering, s.entry_share = but(s.entering, accepted), BACKTRACK * s.entry_share
    s.set(s.entering, centre=s.u.lerp(s.centre, BACKTRACK))
    s.done = s.done | (s.entering & (s.entry_share < SHORTEST_STEP))
    s.entered = s.entered | accepted
    return accepted


def begin_path(s: Samples) -> None:
    """At u, take the multipliers at which every gap is mu.

    Unless the model is exact, no bound's multiplier is huge, and no slack less than its row leaves.
    """
    h, mask = s.h, s.entered
    barrier = s.choice(s.barrier.minimum(s.scales.energy), 1)
    pairs = [cone.centred(s.u, barrier) for cone in h.cones]
    S, Z = tuple(x for x, _ in pairs), [z for _, z in pairs]
    if not s.quadratic and h.bounds_v:
        Z[0] = Z[0].minimum((barrier * s.scales.metric).sqrt()).where(s.is_v, Z[0])
    if not s.quadratic and h.plain_slacks is not None:
        Z[0] = Z[0].maximum(s.F * h.plain_slacks)
    s.set(mask, S=S, Z=tuple(Z), barrier=barrier, gap=barrier, kappa=barrier, handover=math.inf)
    s.set(mask, on_path=True, is_free=True, halted=False, entered=False, search_failed=False)
    s.set(mask, least_gap=math.inf, idle=0, decrement=0, is_first=True, would_do=False)
    if not s.convex:
        s.set(mask, barrier_limit=FIRST_LIMIT * barrier, correction=0, penalty=0)
