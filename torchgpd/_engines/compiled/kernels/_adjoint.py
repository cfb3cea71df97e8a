"""The linear system behind the derivative of one sample's solution.

With T(u) = prox(u - F(u) / m), both `I - T'` and its transpose reduce to the system of a Newton
step. It is singular if the solution or its multipliers are not unique. What it cannot reach is then
dropped, as by a pseudo-inverse.
"""

import math

from ...._settings import (
    ADJOINT_DONE,
    ADJOINT_GOAL,
    ADJOINT_RELIABLE,
    BASIS,
    FILTERING_REGULARISATION,
    FINEST_REGULARISATION,
    FINEST_TIE,
    FIRST_ADJOINT_REGULARISATION,
    LEAN,
    ROUGHEST_TIE,
    TIE_BEND,
    TIE_MARGIN,
    TIE_ROUNDING,
)
from ._blas import axpy, dot
from ._jit import Reals, clear, copy, kernel, larger, smaller
from ._products import jacobian, multiply
from ._prox import pool, prox
from ._sample import NO_LEAN, Sample
from ._system import drop_null_space, prepare, shorten, solve, true_residual

_REGULARISATIONS = (FIRST_ADJOINT_REGULARISATION, FILTERING_REGULARISATION, FINEST_REGULARISATION)


@kernel
def adjoint(s: Sample, transposed: bool) -> None:
    """Solve at `u`, and replace the right side in `answer` by the solution.

    It leaves the `Weights` in `du`, the shift of the proximal argument in `shift`, and in `status`
    whether it failed. `dF` is -1 where a lower bound holds an unknown, and 1 where an upper does.
    """
    _balance(s)
    _break_ties(s)
    b, m, size = s.answer, s.pooled, s.size
    _map(s, s.shift, 1.0)
    for attempt in range(3):
        clear(s.rhs)
        if transposed:
            copy(b, s.rhs)
        else:
            jacobian(s, b, s.dF)
            for i in range(size):
                s.rhs[i] = s.sign[i] * (m[i] * b[i] - s.dF[i])
        prepare(s, s.pooled, 0.0, _REGULARISATIONS[attempt])
        if attempt == 1 and not drop_null_space(s):
            continue
        solve(s, ADJOINT_GOAL, BASIS)
        shorten(s)
        s.status = not true_residual(s) <= (ADJOINT_RELIABLE if attempt else ADJOINT_DONE)
        if not s.status:
            break
    s.status = s.status and dot(b, b) < math.inf
    if transposed:
        multiply(s, s.K, s.x, s.dF)
    for i in range(size):
        y = s.sign[i] * s.x[i]
        s.du[i] = -y if i < s.n else y
        b[i] += m[i] * y - s.dF[i] if transposed else s.x[i]
        s.dF[i] = -1.0 if s.argument[i] <= s.lower[i] else 1.0 * (s.argument[i] >= s.upper[i])


@kernel
def _balance(s: Sample) -> None:
    """Set `pooled`. A row whose metric dwarfs its entries would pass for a null direction."""
    for j in range(s.n):
        s.spare[j] = 1 / s.metric[j]
    for i in range(s.n, s.size):
        norm = 0.0
        for e in range(s.row_start[i], s.row_start[i + 1]):
            j = s.column[e]
            if j < s.n:
                norm += s.K[e] * s.K[e] * s.spare[j]
            elif j < s.size:
                norm += abs(s.K[e])
        s.metric[i] = smaller(s.metric[i], norm) if norm > 0 else s.metric[i]
    pool(s, s.metric)
    copy(s.metric, s.pooled)


@kernel
def _map(s: Sample, shift: Reals, multiple: float) -> None:
    for i in range(s.size):
        s.argument[i] = s.u[i] - s.F[i] / s.pooled[i] + multiple * shift[i]
    prox(s, s.pooled)


@kernel
def _break_ties(s: Sample) -> None:
    """A constraint that holds with equality counts as active, even if its multiplier is zero.

    Where the derivative exists, that is the side of the kink that gives it.
    """
    near, bend = s.trial, s.shift
    error = smaller(larger(TIE_MARGIN * s.error, FINEST_TIE), ROUGHEST_TIE) * s.varying
    for i in range(s.size):
        # A variable's distance from its bound tells whether that holds, and a row's slack does.
        own, other = s.scale[i], s.terms[i] / s.pooled[i]
        near[i] = error * (own if i < s.n else other) + TIE_ROUNDING * (own + other)
    clear(bend)
    for k in range(3):
        _map(s, near, k - 1.0)
        axpy(-2.0 if k == 1 else 1.0, s.point, bend)
    for i in range(s.size):
        if s.lean[i] != NO_LEAN:  # A variable that nothing presses on its kink must not pin it.
            bend[i] = LEAN * near[i] * s.lean[i]
        elif abs(bend[i]) > TIE_BEND * near[i]:
            bend[i] = (-2 if i < s.n else 2) * (near[i] if bend[i] > 0 else -near[i])
        else:
            bend[i] = 0.0
