"""The linear algebra of an interior step: its system, its right side, and the multipliers' moves.

Each bound and cone has a slack and a multiplier, whose product is its gap. With the subgradient
that those multipliers stand for, the residual of the optimality conditions is `F + subgradient`.
"""

import math

from ._blas import axpy, dot
from ._cones import (
    aim_cone,
    finish_cone,
    head_of,
    own,
    push_cone,
    scale_matrix,
    scale_round,
    step_cone,
)
from ._jit import Reals, clear, copy, inlined, kernel, larger, part
from ._merit import has_plain_slack
from ._products import jacobian
from ._prox import is_live
from ._sample import BALL, CONE, SEMIDEFINITE, SIMPLEX, Sample
from ._system import couple, preload


@kernel
def finish_step(s: Sample, added: Reals) -> None:
    """Set `du`, `dF` and the cones' steps from `x`. The system had `added` on top of F's model."""
    copy(part(s.x, 0, s.size), s.du)
    jacobian(s, s.du, s.dF)
    for i in range(s.size):
        removed = (1 - s.kept) * (s.F[i] + s.subgradient[i])
        s.spare[i] = s.dF[i] + added[i] + removed + s.sign[i] * s.remainder[i]
    for b in range(len(s.kind)):
        if s.kind[b] != SIMPLEX and is_live(s, b):
            finish_cone(s, b)


@kernel
def interior_error(s: Sample) -> float:
    """How far u is from feasible, and its cost from the least, by the path's own multipliers."""
    interior_subgradient(s)
    error, excess = 0.0, s.degree * abs(s.gap)
    for i in range(s.size):
        r = abs(s.F[i] + s.subgradient[i])
        error, excess = larger(error, r / (s.metric[i] * s.span[i])), excess + r * abs(s.u[i])
    return larger(error, excess / s.objective_scale)


@kernel
def take_interior_step(s: Sample) -> None:
    """Move the slacks and the multipliers as far as u has moved, by their primal or dual share."""
    t, n, size = s.fraction, s.n, s.size
    dual = s.dual_fraction
    for i in range(size):
        move = (t if i < n else dual) * s.du[i]
        s.slack[i], s.slack[size + i] = s.slack[i] + move, s.slack[size + i] - move
    for first in (0, size):
        axpy(dual, part(s.d_multiplier, first, n), part(s.multiplier, first, n))
        axpy(t, part(s.d_multiplier, first + n, size - n), part(s.multiplier, first + n, size - n))
    for b in range(len(s.kind)):
        of_v = s.first[b] < s.n
        axpy(t if of_v else dual, own(s, s.dS, b), own(s, s.S, b))
        axpy(dual if of_v else t, own(s, s.dZ, b), own(s, s.Z, b))
        if s.kind[b] != SIMPLEX and is_live(s, b):
            copy(
                part(s.u, s.first[b], s.count[b]), part(s.S, s.place[b] + head_of(s, b), s.count[b])
            )
    gap = dot(s.S, s.Z)
    for k in range(2 * size):
        gap += s.slack[k] * s.multiplier[k] if s.slack[k] < math.inf else 0.0
    s.gap = gap / s.degree if s.degree else s.barrier
    s.kappa = s.kappa + t * s.d_kappa if s.is_free else s.gap
    s.barrier = s.gap if s.is_free else s.barrier


@kernel
def raise_slacks(s: Sample) -> None:
    """To what their rows leave, as `measure_trial` has counted on."""
    interior_subgradient(s)
    for i in range(s.size):
        if has_plain_slack(s, i):
            s.multiplier[i] += larger(0.0, s.F[i] + s.subgradient[i])


@kernel
def interior_subgradient(s: Sample) -> None:
    """The gradient of the terms that the multipliers stand for."""
    for i in range(s.size):
        s.subgradient[i] = s.multiplier[s.size + i] - s.multiplier[i]
        if s.lower[i] == s.upper[i]:
            s.subgradient[i] = -s.F[i]
    for b in range(len(s.kind)):
        for i in range(s.count[b]):
            if s.kind[b] == SIMPLEX:
                s.subgradient[s.first[b] + i] += s.Z[s.place[b]]
            else:
                s.subgradient[s.first[b] + i] -= s.Z[s.place[b] + head_of(s, b) + i]


@kernel
def set_hessian(s: Sample) -> None:
    size = s.size
    copy(part(s.pooled, 0, len(s.turned)), s.turned)
    for i in range(size):
        barrier = s.multiplier[i] / s.slack[i] + s.multiplier[size + i] / s.slack[size + i]
        s.term_hessian[i] = barrier if s.lower[i] < s.upper[i] else math.inf
        s.axis[i] = 1.0
    for i in range(size, len(s.term_hessian)):
        s.term_hessian[i] = math.inf
    for b in range(len(s.kind)):
        if not is_live(s, b):
            continue
        if s.kind[b] == SIMPLEX:
            couple(s, s.helper[b], part(s.axis, s.first[b], s.count[b]), math.inf)
        elif s.kind[b] == SEMIDEFINITE:
            scale_matrix(s, b)
        else:
            scale_round(s, b)


@kernel
def aim(s: Sample, target: float) -> None:
    """`d_multiplier` gets the multipliers that a step of 0 needs for gaps of `target`."""
    size = s.size
    if target == 0:
        clear(s.d_multiplier)
    else:
        for i in range(size):
            k = size + i
            s.d_multiplier[i] = (target - s.x[i] * s.d_multiplier[i]) / s.slack[i]
            s.d_multiplier[k] = (target + s.x[i] * s.d_multiplier[k]) / s.slack[k]
    for b in range(len(s.kind)):
        if s.kind[b] != SIMPLEX and is_live(s, b):
            aim_cone(s, b, target)


@kernel
def add_multipliers(s: Sample, multiple: float) -> None:
    """Aim at this multiple of the present multipliers, on top."""
    axpy(multiple, s.multiplier, s.d_multiplier)
    for b in range(len(s.kind)):
        if s.kind[b] == SEMIDEFINITE:
            for i in range(s.side[b]):
                own(s, s.wanted, b)[i * s.side[b] + i] += multiple * own(s, s.scaled, b)[i]
        elif s.kind[b] != SIMPLEX and is_live(s, b):
            axpy(multiple, own(s, s.scaled, b), own(s, s.wanted, b))


@kernel
def set_rhs(s: Sample, kept: float) -> None:
    """For a step to the multipliers that are aimed at, which keeps that share of the residual."""
    size = s.size
    clear(s.rhs)
    for i in range(size):
        s.rhs[i] = (
            s.d_multiplier[i]
            - s.d_multiplier[size + i]
            - s.F[i]
            + kept * (s.F[i] + s.subgradient[i])
        )
    for b in range(len(s.kind)):
        if not is_live(s, b):
            continue
        if s.kind[b] == SIMPLEX:
            s.rhs[s.helper[b]] = s.setting[b]
            for i in range(s.first[b], s.first[b] + s.count[b]):
                s.rhs[i] -= s.Z[s.place[b]]
                s.rhs[s.helper[b]] -= s.u[i]
        else:
            push_cone(s, b)
    for i in range(size):
        s.rhs[i] *= s.sign[i]
    for b in range(len(s.kind)):
        if (s.kind[b] == CONE or s.kind[b] == BALL) and s.helper[b] < s.helper[b + 1]:
            preload(s, s.helper[b], part(s.rhs, s.first[b], s.count[b]))


@inlined
def moves_together(s: Sample) -> bool:
    """Whether the primal and the dual unknowns take the same share of their steps."""
    return s.is_free != 0 or s.coupled != 0 or s.quadratic != 0


@kernel
def follow(s: Sample, steepest: float) -> float:
    """Set the multipliers' steps from `x`. Raises `steepest` to 1 over their longest length."""
    size, primal, dual = s.size, steepest, steepest
    for k in range(2 * size):
        i = k if k < size else k - size
        share = (s.x[i] if k < size else -s.x[i]) / s.slack[k]
        s.d_multiplier[k] -= s.multiplier[k] * (1 + share)
        of_multiplier = -s.d_multiplier[k] / s.multiplier[k]
        primal = larger(primal, -share if i < s.n else of_multiplier)
        dual = larger(dual, of_multiplier if i < s.n else -share)
    if moves_together(s):  # It may spare an eigenvalue.
        steepest = larger(primal, dual)
    for b in range(len(s.kind)):
        if not is_live(s, b):
            continue
        if s.kind[b] == SIMPLEX:
            s.dZ[s.place[b]] = s.sign[s.first[b]] * s.x[s.helper[b]]
        else:
            steepest = step_cone(s, b, steepest)
    s.primal_steepness, s.dual_steepness = larger(primal, steepest), larger(dual, steepest)
    return larger(s.primal_steepness, s.dual_steepness)
