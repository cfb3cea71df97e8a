"""The two measures of a trial: its violation theta, and its barrier function phi.

The primal unknowns are v and the slacks of the rows. A row's slack is the multiplier of the set
that w lies in, so on w's side `multiplier` and Z are primal, and `slack` and S are dual.
"""

import math

from ._blas import axpy, cholesky
from ._cones import determinant, head_of, own, tail
from ._jit import Reals, clear, copy, inlined, kernel, larger, part
from ._prox import is_live
from ._sample import BALL, NORM, SEMIDEFINITE, SIMPLEX, Sample


@inlined
def has_plain_slack(s: Sample, i: int) -> bool:
    """Whether row `i` is an inequality, whose slack may grow at no cost."""
    return s.sign[i] < 0 and s.lower[i] == 0 and s.upper[i] == math.inf


@kernel
def measure_trial(s: Sample, F: Reals, objective: float, t: float) -> None:
    """Set `trial_violation` and `trial_merit` for the share `t` of the step.

    A slack that is less than its row leaves is raised to that, which lowers both.
    """
    size, r = s.size, s.spare
    cost = logs = squares = 0.0
    clear(r)
    for b in range(len(s.kind)):
        if is_live(s, b):
            cost += _head_cost(s, b, s.S, s.Z) + t * _head_cost(s, b, s.dS, s.dZ)
            logs += _log_determinant(s, b, t) if s.kind[b] != SIMPLEX else 0.0
            for i in range(s.count[b]):
                k = s.place[b] + (0 if s.kind[b] == SIMPLEX else head_of(s, b) + i)
                r[s.first[b] + i] = (s.Z[k] + t * s.dZ[k]) * (1 if s.kind[b] == SIMPLEX else -1)
    for i in range(size):
        if s.sign[i] > 0:
            if s.slack[i] < math.inf:
                logs += math.log(s.slack[i] + t * s.du[i])
            if s.slack[size + i] < math.inf:
                logs += math.log(s.slack[size + i] - t * s.du[i])
            continue
        below, above = (
            s.multiplier[i] + t * s.d_multiplier[i],
            s.multiplier[size + i] + t * s.d_multiplier[size + i],
        )
        if has_plain_slack(s, i):
            below = larger(below, F[i] + r[i])
        if s.slack[i] < math.inf:
            cost, logs = cost - s.lower[i] * below, logs + math.log(below)
        if s.slack[size + i] < math.inf:
            cost, logs = cost + s.upper[i] * above, logs + math.log(above)
        if s.lower[i] < s.upper[i]:
            squares += ((F[i] + r[i] + above - below) / s.row_scale[i]) ** 2
    s.trial_violation = math.sqrt(squares)
    s.trial_merit = objective + cost - s.barrier * logs + s.penalty * squares / 2


@kernel
def cone_slope(s: Sample) -> float:
    """The slope of the cones' barriers, while their steps are still scaled."""
    slope = 0.0
    for b in range(len(s.kind)):
        if s.kind[b] == SIMPLEX or not is_live(s, b):
            continue
        x, step = own(s, s.scaled, b), own(s, s.dS if s.sign[s.first[b]] > 0 else s.dZ, b)
        for i in range(s.side[b]):
            slope += step[i * s.side[b] + i] / x[i]
        if s.kind[b] != SEMIDEFINITE:
            slope += (x[0] * step[0] - tail(x, step)) / determinant(x)
    return -s.barrier * slope


@kernel
def other_slope(s: Sample) -> float:
    """The slope of the rest of phi along the step."""
    size = s.size
    slope = logs = 0.0
    for i in range(size):
        if s.sign[i] > 0:
            slope += s.F[i] * s.du[i]
            logs += s.du[i] / s.slack[i] - s.du[i] / s.slack[size + i]
            continue
        slope += s.u[i] * s.dF[i]  # F has the rows' gradients in it, and f does not.
        if s.slack[i] < math.inf:
            slope, logs = (
                slope - s.lower[i] * s.d_multiplier[i],
                logs + s.d_multiplier[i] / s.multiplier[i],
            )
        if s.slack[size + i] < math.inf:
            step = s.d_multiplier[size + i]
            slope, logs = slope + s.upper[i] * step, logs + step / s.multiplier[size + i]
        r = s.F[i] + s.subgradient[i]
        slope -= r * (r / s.row_scale[i] ** 2 * s.penalty + s.u[i] + s.du[i]) if s.penalty else 0.0
    for b in range(len(s.kind)):
        slope += _head_cost(s, b, s.dS, s.dZ) if is_live(s, b) else 0.0
    return slope - s.barrier * logs


@kernel
def _head_cost(s: Sample, b: int, S: Reals, Z: Reals) -> float:
    """A norm of v costs its weight times its head, and so does the support of a set of w."""
    if s.sign[s.first[b]] > 0:
        return s.setting[b] * S[s.place[b]] if s.kind[b] == NORM else 0.0
    return s.setting[b] * Z[s.place[b]] if s.kind[b] == BALL or s.kind[b] == SIMPLEX else 0.0


@kernel
def _log_determinant(s: Sample, b: int, t: float) -> float:
    """Of the block's primal point at the share `t` of the step, at a degree of 1 if it is round."""
    of_v, order = s.sign[s.first[b]] > 0, s.side[b]
    x = part(s.left, 0, s.place[b + 1] - s.place[b])
    copy(own(s, s.S if of_v else s.Z, b), x)
    axpy(t, own(s, s.dS if of_v else s.dZ, b), x)
    if s.kind[b] != SEMIDEFINITE:
        return math.log(determinant(x)) / 2
    if not cholesky(x, 0.0, s.right, order):
        return -math.inf
    logs = 0.0
    for i in range(order):
        logs += 2 * math.log(s.right[i * order + i])
    return logs
