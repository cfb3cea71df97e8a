"""A Newton step: solve the problem with F linearised, keeping the terms whole.

That model is solved by semismooth Newton iterations on its normal map (Robinson, 1992), which
between bounds are a primal-dual active-set method. They are fast and exact, but may cycle, and the
step then fails.
"""

import math

from ...._settings import (
    ACTIVE_SETS,
    BASIS,
    FINEST_FORCING,
    NEWTON_REGULARISATION,
    NEWTON_TOLERANCE,
    NOISE,
    PROGRESS,
    ROUGHEST_FORCING,
    STUCK,
)
from ._contradiction import is_climb, reconcile
from ._jit import clear, copy, kernel, larger, smaller
from ._products import jacobian
from ._prox import prox
from ._sample import Sample
from ._system import prepare, proximal_weight, refine, solve_roughly


@kernel
def newton_step(s: Sample, damping: float, patience: int) -> bool:
    """Set `du`, `dF` and `subgradient`. It gives up once `patience` iterations have not helped."""
    m = s.pooled
    for i in range(s.size):
        s.argument[i] = s.u[i] + s.subgradient[i] / m[i]
    prox(s, m)
    first = best = residual = _residual(s, damping)
    forcing = smaller(larger(s.error, FINEST_FORCING), ROUGHEST_FORCING)
    noise = 0.0
    for i in range(s.size):
        noise += (s.eps * s.terms[i]) ** 2 / m[i] if s.term_hessian[i] < math.inf else 0.0
    goal, idle = larger(forcing * forcing * first, NOISE * NOISE * noise), 0
    # While there is a path to fall back on, only the last active set is worth an exact solve.
    is_hasty = s.polyhedral != 0 and s.degree > 0 and s.error > ROUGHEST_FORCING
    is_hasty = is_hasty and not (s.paths or s.began_far)
    for _ in range(ACTIVE_SETS):
        prepare(s, s.pooled, damping, NEWTON_REGULARISATION)
        solve_roughly(s)
        is_rough, left = is_hasty and _finds_another_set(s, damping, best), 0.0
        if not is_rough:
            tolerance = math.sqrt(noise / residual) / NOISE
            tolerance = larger(tolerance, s.eps if s.quadratic else NEWTON_TOLERANCE)
            left = refine(s, tolerance, 0 if s.concave else BASIS)
            if not left < math.inf:
                return False
            s.unmet = _unmet(s) if s.began_far else 0.0
            _set_argument(s, damping)
            prox(s, m)
        before, residual = residual, _residual(s, damping)
        if residual <= goal and not is_rough:
            return True
        stuck = left > 1 - STUCK and abs(residual / (left * left * before) - 1) < STUCK
        if stuck and is_climb(s):
            return reconcile(s)
        best, idle = smaller(best, residual), 0 if residual < best / 2 else idle + 1
        if idle >= patience:
            break
    return residual <= PROGRESS * PROGRESS * first


@kernel
def _set_argument(s: Sample, damping: float) -> None:
    """That of the proximal map, after the move `x`."""
    jacobian(s, s.x, s.spare)
    for i in range(s.size):
        moved = s.point[i] + s.x[i]
        gradient = s.F[i] + s.dF[i] + s.spare[i] + proximal_weight(s, i, damping) * (moved - s.u[i])
        s.argument[i] = moved - gradient / s.pooled[i]


@kernel
def _finds_another_set(s: Sample, damping: float, best: float) -> bool:
    """Move by the rough `x`, if it changes the set and its error is slight beside the `best`."""
    size, changes = 0.0, 0
    for i in range(s.size):
        size += s.pooled[i] * s.x[i] * s.x[i]
    if not s.regularisation**2 * size <= ROUGHEST_FORCING**4 * best:
        return False
    _set_argument(s, damping)
    copy(s.point, s.guess)
    prox(s, s.pooled)
    for i in range(s.size):
        changes += (s.term_hessian[i] == math.inf) != (s.weight[i] == 0)
    if not changes:
        copy(s.guess, s.point)
    return changes > 0


@kernel
def _unmet(s: Sample) -> float:
    left = whole = 0.0
    for i in range(s.size):
        whole += s.weight[i] * s.rhs[i] ** 2
        if i < s.n and s.K[s.diagonal_entry[i]] != 0:
            left += s.weight[i] * s.remainder[i] ** 2
    return math.sqrt(left / whole) if whole > 0 else 0.0


@kernel
def _residual(s: Sample, damping: float) -> float:
    """Set the right side at the mapped argument. Returns its squared norm."""
    for i in range(s.size):
        s.du[i] = s.point[i] - s.u[i]
        s.subgradient[i] = s.pooled[i] * (s.argument[i] - s.point[i])
    jacobian(s, s.du, s.dF)
    clear(s.rhs)
    norm = 0.0
    for i in range(s.size):
        r = s.F[i] + s.dF[i] + s.subgradient[i] + proximal_weight(s, i, damping) * s.du[i]
        s.rhs[i] = -s.sign[i] * r
        if not abs(r) <= NOISE * s.eps * abs(s.subgradient[i]):  # A mask's would drown the rest.
            norm += r * r / s.pooled[i]
    return norm
