"""Interior steps: Mehrotra's (1992) predictor and corrector, on both players' conditions at once.

They need no guess of which constraints hold, and every point is strictly inside the sets, where
the functions are defined. They leave a point from which Newton steps finish.
"""

import math

from ._blas import axpy, dot
from ._cones import (
    aim_cone,
    centre_cone,
    finish_cone,
    head_of,
    own,
    push_cone,
    scale_matrix,
    scale_round,
    step_cone,
)
from ._jit import Reals, clear, copy, kernel, larger, part, smaller
from ._prox import is_live, prox
from ._sample import BALL, CONE, ENTRY, SEMIDEFINITE, SIMPLEX, Sample
from ._system import BASIS, couple, hold, jacobian, preload, prepare, solve

#: A step goes this share of the way to the nearest boundary.
_FRACTION = 0.98
#: The proximal weight of what no set holds, in the step that finds a start.
_LOOSE = 1e-8
#: The relative residual of a corrector's linear solve.
_TOLERANCE = 1e-6
#: The proximal weight of the factors.
_REGULARISATION = 1e-12
#: The range of the share of the gap that a step aims to leave.
_CENTRING = (1e-6, 0.3)
#: The gap stays above this share of what the last model left out, but falls to the second.
_BENT, _SLOWEST = 0.3, 0.5
#: With this backward error, the path's own measure may stand for it, unless the solution is unique
#: and between bounds, where Newton steps would find it.
ROUGH = 1e-3
#: A quadratic problem's first gap is this multiple of the energy of its violations, and at least
#: the second share of the typical one. After an early jam, a path starts deeper by the third.
_DEPTH, _SHALLOWEST, _DEEPER = 10, 0.1, 100.0


@kernel
def enter(s: Sample) -> None:
    """Propose the start of a path."""
    copy(s.u, s.point)
    s.gap = s.energy
    if s.quadratic:
        _least_squares(s)
        s.gap = larger(_DEPTH * s.gap, _SHALLOWEST * s.energy)
    s.gap *= _DEEPER**s.depth
    propose_entry(s, s.gap)


@kernel
def propose_entry(s: Sample, of_v: float) -> None:
    """Start a path at `point`, moved inside by what costs `of_v` for v and `gap` for w."""
    _move_inside(s, of_v)
    for i in range(s.size):
        s.du[i] = s.point[i] - s.u[i]
    copy(s.point, s.trial)
    s.paths, s.handover, s.waiting = s.paths + 1, math.inf, ENTRY


@kernel
def _least_squares(s: Sample) -> None:
    """Take a heavily damped step that ignores the sets, and set `point` and `gap` by its end."""
    m = s.pooled
    for i in range(s.size):
        held = s.lower[i] > -math.inf or s.upper[i] < math.inf
        s.stiffness[i] = math.inf if s.lower[i] == s.upper[i] else m[i] if held else _LOOSE * m[i]
        s.axis[i] = 0.0
    for i in range(s.size, len(s.stiffness)):
        s.stiffness[i] = math.inf
    for b in range(len(s.kind)):
        for i in range(s.first[b], s.first[b] + s.count[b]):
            s.stiffness[i] = larger(s.stiffness[i], m[i])
        for i in range(s.side[b]):
            s.axis[s.first[b] + i * s.side[b] + i] = 1.0
    clear(s.rhs)
    for i in range(s.size):
        s.rhs[i] = -s.sign[i] * s.F[i]
    prepare(s, 0.0, _REGULARISATION)
    solve(s, _TOLERANCE, 0)
    s.gap = 0.0
    for i in range(s.size):
        s.argument[i] = s.u[i] + s.x[i]
        if s.stiffness[i] >= m[i]:
            s.gap = larger(s.gap, m[i] * s.x[i] * s.x[i])
    prox(s, m)


@kernel
def _move_inside(s: Sample, of_v: float) -> None:
    u = s.point
    for i in range(s.size):
        margin = math.sqrt((of_v if i < s.n else s.gap) / s.pooled[i])
        margin = smaller(margin, (s.upper[i] - s.lower[i]) / 2)
        u[i] = smaller(larger(u[i], s.lower[i] + margin), s.upper[i] - margin)
    for b in range(len(s.kind)):
        if not is_live(s, b):
            continue
        x, multiple = part(u, s.first[b], s.count[b]), 1.0
        margin = math.sqrt((of_v if s.first[b] < s.n else s.gap) / s.pooled[s.first[b]])
        if s.kind[b] == SIMPLEX:
            sum_ = 0.0
            for i in range(len(x)):
                x[i] = smaller(x[i], s.setting[b])
                sum_ += x[i]
            multiple = s.setting[b] / sum_
        elif s.kind[b] == BALL:
            room = larger(s.setting[b] - margin, s.setting[b] / 2)
            multiple = smaller(1.0, room / math.sqrt(dot(x, x)))
        elif s.kind[b] == CONE:
            x[0] += margin
        for i in range(s.side[b]):
            x[i * s.side[b] + i] += margin
        for i in range(len(x)):
            x[i] *= multiple


@kernel
def centre(s: Sample) -> None:
    """Start a path at u, with the multipliers at which every gap is `gap`."""
    size = s.size
    s.degree, s.infeasibility, s.jams, s.bent = 0, 1, 0, 0
    s.idle, s.least_gap = 0, math.inf
    for i in range(size):
        s.slack[i], s.slack[size + i] = s.u[i] - s.lower[i], s.upper[i] - s.u[i]
        if s.lower[i] == s.upper[i]:
            s.slack[i] = s.slack[size + i] = math.inf
    for k in range(2 * size):
        s.price[k] = s.gap / s.slack[k]
        s.degree += s.slack[k] < math.inf
    clear(s.S)
    clear(s.Z)
    clear(s.dS)
    clear(s.dZ)
    for b in range(len(s.kind)):
        if s.kind[b] != SIMPLEX and is_live(s, b):
            s.degree += centre_cone(s, b, s.gap)


@kernel
def interior_step(s: Sample) -> None:
    """Set `du`, `dF`, the steps of the multipliers, and the `fraction` that stays inside."""
    set_hessian(s)
    interior_subgradient(s)
    prepare(s, s.damping, _REGULARISATION)
    aim(s, 0.0)
    solve(s, _TOLERANCE, 0)
    length = 1 / follow(s, 1.0)
    s.centring = smaller(larger((1 - length) ** 3, _CENTRING[0]), _CENTRING[1])
    if not s.quadratic and s.degree * s.gap < s.tol * s.stake and s.error > ROUGH:
        s.centring = _SLOWEST  # At the tip of a cone, only short steps find the right direction.
    aim(s, larger(s.centring * s.gap, smaller(_SLOWEST * s.gap, _BENT * s.bent / s.degree)))
    solve(s, _TOLERANCE, BASIS)
    s.fraction = _FRACTION / follow(s, _FRACTION)
    for i in range(s.size):
        s.guess[i] = hold(s, i, s.damping) * s.x[i]
    finish_step(s, s.guess)


@kernel
def finish_step(s: Sample, added: Reals) -> None:
    """Set `du`, `dF` and the cones' steps from `x`. The system had `added` on top of F's model."""
    copy(part(s.x, 0, s.size), s.du)
    jacobian(s, s.du, s.dF)
    for i in range(s.size):
        removed = (1 - s.centring) * (s.F[i] + s.subgradient[i])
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
    return larger(error, excess / s.stake)


@kernel
def take_interior_step(s: Sample) -> None:
    """Move the slacks and the multipliers as far as u has moved, by their primal or dual share."""
    t, n, size = s.fraction, s.n, s.size
    dual = s.dual_fraction if s.barrier else t
    for i in range(size):
        move = (t if i < n else dual) * s.du[i]
        s.slack[i], s.slack[size + i] = s.slack[i] + move, s.slack[size + i] - move
    for first in (0, size):
        axpy(dual, part(s.d_price, first, n), part(s.price, first, n))
        axpy(t, part(s.d_price, first + n, size - n), part(s.price, first + n, size - n))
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
        gap += s.slack[k] * s.price[k] if s.slack[k] < math.inf else 0.0
    s.gap, s.infeasibility = gap / s.degree, s.infeasibility * (1 - t * (1 - s.centring))


@kernel
def interior_subgradient(s: Sample) -> None:
    """The force of the terms that the multipliers stand for."""
    for i in range(s.size):
        s.subgradient[i] = s.price[s.size + i] - s.price[i]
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
    for i in range(size):
        barrier = s.price[i] / s.slack[i] + s.price[size + i] / s.slack[size + i]
        s.stiffness[i] = barrier if s.lower[i] < s.upper[i] else math.inf
        s.axis[i] = 1.0
    for i in range(size, len(s.stiffness)):
        s.stiffness[i] = math.inf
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
    """Set the right side for gaps of `target`. `d_price` gets the prices that a step of 0 needs."""
    size = s.size
    clear(s.rhs)
    if target == 0:
        clear(s.d_price)
    else:
        for i in range(size):
            s.d_price[i] = (target - s.x[i] * s.d_price[i]) / s.slack[i]
            s.d_price[size + i] = (target + s.x[i] * s.d_price[size + i]) / s.slack[size + i]
    # The residual falls no faster than the gap, which keeps the multipliers of a problem that has
    # no interior bounded.
    kept = s.centring if target else 0.0
    for i in range(size):
        s.rhs[i] = s.d_price[i] - s.d_price[size + i] - s.F[i] + kept * (s.F[i] + s.subgradient[i])
    for b in range(len(s.kind)):
        if not is_live(s, b):
            continue
        if s.kind[b] == SIMPLEX:
            s.rhs[s.helper[b]] = s.setting[b]
            for i in range(s.first[b], s.first[b] + s.count[b]):
                s.rhs[i] -= s.Z[s.place[b]]
                s.rhs[s.helper[b]] -= s.u[i]
        else:
            aim_cone(s, b, target)
            push_cone(s, b)
    for i in range(size):
        s.rhs[i] *= s.sign[i]
    for b in range(len(s.kind)):
        if (s.kind[b] == CONE or s.kind[b] == BALL) and s.helper[b] < s.helper[b + 1]:
            preload(s, s.helper[b], part(s.rhs, s.first[b], s.count[b]))


@kernel
def follow(s: Sample, steepest: float) -> float:
    """Set the multipliers' steps from `x`. Raises `steepest` to 1 over their longest length."""
    size, primal, dual = s.size, steepest, steepest
    for k in range(2 * size):
        i = k if k < size else k - size
        share = (s.x[i] if k < size else -s.x[i]) / s.slack[k]
        s.d_price[k] -= s.price[k] * (1 + share)
        of_price = -s.d_price[k] / s.price[k]
        primal = larger(primal, -share if i < s.n else of_price)
        dual = larger(dual, of_price if i < s.n else -share)
    steepest = steepest if s.barrier else larger(primal, dual)  # It may spare an eigenvalue.
    for b in range(len(s.kind)):
        if not is_live(s, b):
            continue
        if s.kind[b] == SIMPLEX:
            s.dZ[s.place[b]] = s.sign[s.first[b]] * s.x[s.helper[b]]
        else:
            steepest = step_cone(s, b, steepest)
    s.primal_steepness, s.dual_steepness = larger(primal, steepest), larger(dual, steepest)
    return larger(s.primal_steepness, s.dual_steepness)
