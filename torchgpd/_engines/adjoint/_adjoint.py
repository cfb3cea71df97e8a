"""The linear system behind the derivative of a saddle point.

A saddle point u = (v, w) is a fixed point of T(u) = prox(u - step * F(u)) for any positive step,
where F = (grad_v L, -grad_w L). So du = (I - T')^-1 dT. With D the Jacobian of the proximal maps
and M that of F, T' = D (I - M) in coordinates in which the step is 1. Both I - T' and its transpose
reduce to one symmetric system,

    [ A   B' ]      A = Dv - Dv^2 + Dv H Dv
    [ B  -C  ]      B = Dw J Dv,   C = Dw - Dw^2 + Dw G Dw.

It is singular when rows are dependent, and is then solved in the least-squares sense.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._batch._batch import Batch, Point
from ..._linalg._krylov import minres, refine
from ..._linalg._loop import finished
from ..._linalg._matrices import Factors, Matrices, Side
from ..._linalg._ops import EPS, dot
from .._base import Linear
from .._map import arguments
from ._seats import Seats
from ._splitting import equilibrate, splitting_at

Pair = tuple[Tensor, Tensor]
#: The most steps of MINRES and of refinement, with `early_exit` and without it.
_MINRES_STEPS, _REFINEMENTS = {True: 5000, False: 500}, {True: 40, False: 4}
#: MINRES takes no more steps than the first number plus the second times the order.
_SPARE_STEPS, _STEPS_PER_ROW = 20, 5
#: It solves to this share of the answer's error, within the range.
_SHARE, _TOLERANCES = 0.01, (1e-11, 1e-6)
#: A direct solve aims at the first relative residual, and is reliable at the second.
_GOAL, _RELIABLE = 1e-9, 1e-6
#: The rounding errors of an answer's product may hide a residual of this share at the most.
_HIDDEN = 1e-3
#: The factors' inverse, times the floor, keeps a vector of the null space to this relative error.
_KEPT = 1e-3
#: A vector that the system shrinks to the first share is in its null space. Up to the second count
#: of such are taken out of an answer.
_UNSEEN, _SHORTENINGS = 1e-12, 8
#: Without matrices: the steps of v and of w at a point, and how far lengths of v move the rows.
StepsAt = Callable[[Batch, Point], tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]]


def solve_adjoint(
    batch: Batch,
    u: Tensor,
    error: Tensor,
    b: Tensor,
    transposed: bool,
    early_exit: bool,
    steps_at: StepsAt | None = None,
    zero: Tensor | float = 0.0,
) -> Linear:
    """At the answer `u`, which has that backward error. A v under `zero` is all rounding error."""
    n = batch.structure.n
    adjoint = _Adjoint(batch, u[:, :n], u[:, n:], error, early_exit, steps_at, zero)
    x, ok = adjoint.solve(b, transposed)
    return Linear(ok, x, adjoint.splitting)


class _Adjoint:
    """I - T' at one batch of points."""

    def __init__(
        self,
        batch: Batch,
        v: Tensor,
        w: Tensor,
        error: Tensor,
        early_exit: bool,
        steps_at: StepsAt | None,
        zero: Tensor | float,
    ) -> None:
        self.batch, self.early_exit, self.error, point = (
            batch,
            early_exit,
            error,
            Point.at(batch, v, w),
        )
        self.matrices: Matrices | None = None
        if steps_at is not None:
            *steps, rows_of = steps_at(batch, point)
        else:
            self.matrices = batch.matrices(v, w)
            steps, rows_of = (
                list(equilibrate(batch, point, self.matrices, zero)),
                self.matrices.J.absolute.forward,
            )
        self.splitting = splitting = splitting_at(batch, point, steps[0], steps[1], error, rows_of)
        self._seats = seats = Seats(batch)
        (v_in, w_in), (v_step, w_step) = (
            seats.split(*arguments(splitting, point)),
            seats.split(*splitting[:2]),
        )
        self.v, self.w = seats.split(v, w)
        self.matrices = self.matrices and seats.matrices(self.matrices)
        self.primal = Side(seats.primal.linearize(v_in, v_step)[1], v_step)
        self.dual = Side(seats.dual.linearize(w_in, w_step)[1], w_step)

    def solve(self, b: Tensor, transposed: bool) -> Pair:
        """Solve with I - T' or its transpose. Also returns, as a column, where that succeeded."""
        n = self.batch.structure.n
        x, ok = self._solve(torch.cat(self._seats.split(b[:, :n], b[:, n:]), -1), transposed)
        return torch.cat(self._seats.join(*self._halves(x)), -1), ok

    def _solve(self, b: Tensor, transposed: bool) -> Pair:
        root, Dv, Dw = torch.cat([self.primal.root, self.dual.root], -1), self.primal.D, self.dual.D
        bv, bw = self._halves(b * root if transposed else b / root)
        if transposed:
            (xv, xw), ok = self._symmetric(Dv(bv), Dw(bw))
            xv, xw = Dv(xv), Dw(xw)
            kv, kw = self._saddle(xv, xw)
            x = torch.cat([bv + xv - kv, bw - xw - kw], -1) / root
        else:
            kv, kw = self._saddle(bv, bw)
            (xv, xw), ok = self._symmetric(Dv(bv - kv), -Dw(bw + kw))
            x = torch.cat([bv + Dv(xv), bw + Dw(xw)], -1) * root
        # A NaN that came in with b must go out again, or loss scaling would miss an overflow.
        given = (0 * b).sum(-1, keepdim=True)
        return x.nan_to_num(0, 0, 0) + given, (ok & x.sum(-1, True).isfinite()) | (given != 0)

    def _halves(self, x: Tensor) -> Pair:
        xv, xw = x.split([self.v.shape[1], self.w.shape[1]], -1)
        return xv, xw

    def _saddle(self, xv: Tensor, xw: Tensor) -> Pair:
        """The product with [H, J'; J, -G], scaled."""
        xv, xw = xv * self.primal.root, xw * self.dual.root
        if (matrices := self.matrices) is None:
            Hv, Gw = self.batch.curvatures(self.v, self.w, xv, xw)
            Jv, Jw = self.batch.couplings(self.v, xv, xw)
            Jv = Jv - Gw
        else:
            Hv, Jv, Jw = matrices.H.forward(xv), matrices.J.forward(xv), matrices.J.backward(xw)
            Jv = Jv if matrices.G is None else Jv - matrices.G.forward(xw)
        return (Hv + Jw) * self.primal.root, Jv * self.dual.root

    def _multiply(self, x: Tensor) -> Tensor:
        (xv, xw), Dv, Dw = self._halves(x), self.primal.D, self.dual.D
        dv, dw = Dv(xv), Dw(xw)
        kv, kw = self._saddle(dv, dw)
        return torch.cat([kv if dv is xv else dv + Dv(kv - dv), Dw(kw + dw) - dw], -1)

    def _symmetric(self, bv: Tensor, bw: Tensor) -> tuple[Pair, Tensor]:
        b = torch.cat([bv, bw], -1)
        if self.matrices is None:
            x, ok = self._iterate(b)
        else:
            x, ok = self._factorize(
                self.matrices.adjoint(self.primal, self.dual, self.early_exit), b
            )
        return self._halves(x), ok

    def _iterate(self, b: Tensor) -> Pair:
        steps = min(_MINRES_STEPS[self.early_exit], _SPARE_STEPS + _STEPS_PER_ROW * b.shape[1])
        tol = (_SHARE * self.error).clamp(*_TOLERANCES)
        return minres(self._multiply, b, tol, steps, self.early_exit)

    def _factorize(self, factors: Factors, b: Tensor) -> Pair:
        """Undo the floor of the factors, and judge the answer by the system itself."""
        floor = torch.cat([torch.ones_like(self.v), -torch.ones_like(self.w)], -1) * factors.floor
        d1 = factors.solve(b)
        d2 = factors.solve(floor * d1)
        x, size = d1 + d2, dot(b, b)
        r = b - self._multiply(x)
        easy = dot(r, r) + EPS**2 * dot(x, x) <= _GOAL**2 * size
        easy = easy & (dot(d2, d2) <= _RELIABLE**2 * dot(d1, d1))  # Or x reaches into a null space.
        if finished(easy, self.early_exit):
            return x, easy

        def filtered(d1: Tensor, d2: Tensor) -> Tensor:
            # The terms of this series do not shrink in the null space, where the last two weights
            # cancel them to second order.
            d3 = factors.solve(floor * d2)
            return d1 + d2 - 5 * d3 + 3 * factors.solve(floor * d3)

        def is_null(r: Tensor) -> Tensor:
            kept = floor * factors.solve(r)
            return dot(r - kept, r - kept) <= _KEPT**2 * dot(r, r)

        y = filtered(d1, d2)
        d1 = factors.solve(b - self._multiply(y))
        y = torch.where(factors.ok, y + filtered(d1, factors.solve(floor * d1)), 0.0)
        # The factors' own errors are largest along the null space.
        for _ in range(_SHORTENINGS if self.early_exit else 0):
            z = factors.solve(floor * y)
            for _ in range(2):
                z = z - factors.solve(self._multiply(z))
            image = self._multiply(z)
            null = (dot(image, image) < _UNSEEN**2 * dot(z, z)) & (
                dot(y, z).square() > _GOAL**2 * dot(y, y) * dot(z, z)
            )
            if finished(~null, self.early_exit):
                break
            y = torch.where(null, y - z * dot(y, z) / dot(z, z), y)
        r = b - self._multiply(y)
        # What is left lies in the null space, or else along eigenvalues near the floor.
        settled = easy | (factors.ok & is_null(r))

        def guess(r: Tensor) -> Tensor:
            return torch.where(factors.ok, factors.solve(r), r)

        steps = _REFINEMENTS[self.early_exit]
        y = (
            y
            + refine(self._multiply, guess, r, _GOAL**2 * size, settled, steps, self.early_exit)[0]
        )
        x = torch.where(easy, x, y)
        ok = easy | self._is_solution(x, b, settled)
        if self.early_exit and not finished(ok, True):  # MINRES needs no pivots, and no convexity.
            other, ended = self._iterate(b * ~ok)
            better = ~ok & (self._is_solution(other, b, ended) | ~(dot(x, x) < torch.inf))
            x = torch.where(better, other, x)
            ok = ok | self._is_solution(x, b, ended & better)
        return x, ok

    def _is_solution(self, x: Tensor, b: Tensor, singular: Tensor) -> Tensor:
        """Only `b` sets the scale. If the system is `singular`, a null residual is allowed."""
        r, size = b - self._multiply(x), dot(b, b)
        image = self._multiply(r)
        least = singular & (dot(image, image) <= _RELIABLE**2 * size) & (dot(r, r) <= 2 * size)
        seen = EPS**2 * dot(x, x) <= _HIDDEN**2 * size
        return seen & (least | (dot(r, r) <= _RELIABLE**2 * size))
