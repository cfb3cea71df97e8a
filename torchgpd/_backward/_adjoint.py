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
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch, Matrices
from .._batch._term import Term, apply
from .._linalg._ops import (
    cholesky,
    diagonal,
    dot,
    gram,
    half_solve,
    identity,
    largest,
    minres,
    rows_of,
    solve,
    times,
)
from .._loop import finished
from .._methods import Method, Point

Pair = tuple[Tensor, Tensor]
_MINRES_STEPS = 5000


class Chart(NamedTuple):
    """The constants that define T."""

    v_step: Tensor
    w_step: Tensor
    #: Added to the proximal arguments, to choose a side at a kink.
    v_shift: Tensor
    w_shift: Tensor


def fixed_point_map(batch: Batch, chart: Chart, v: Tensor, w: Tensor) -> Tensor:
    first = batch.first_order(v, w)
    v = batch.primal.prox(v - chart.v_step * first.grad_v + chart.v_shift, chart.v_step)
    w = batch.dual.prox(w + chart.w_step * first.grad_w + chart.w_shift, chart.w_step)
    return torch.cat([v, w], -1)


class Adjoint:
    """I - T' at one batch of points."""

    def __init__(self, method: Method, batch: Batch, v: Tensor, w: Tensor) -> None:
        self.batch, self.skip, self.v, self.w = batch, method.skip, v, w
        point = Point.at(batch, v, w)
        first, survey = point.first, method.survey(batch, point)
        self.matrices, self.error = survey.matrices, survey.error
        scale, sizes = method.scales(batch, point, survey), survey.magnitudes
        v_step = 1 / batch.primal.pool(scale.v + sizes.H)
        w_step = 1 / batch.dual.pool(scale.w + sizes.G)
        v_in, w_in = v - v_step * first.grad_v, w + w_step * first.grad_w

        # A constraint that holds with equality counts as active even if its multiplier is zero.
        # Where the derivative exists, that is the side of the kink that gives it.
        near = survey.error.clamp(1e-9, 1e-5) if batch.is_double else 2e-7
        v_near = near * (largest(v.abs()) + v_step * (first.grad_f.abs() + sizes.columns))
        w_near = near * (w.abs() + w_step * sizes.rows)
        v_shift = -_toward_steeper(batch.primal, v_in, v_step, v_near)
        w_shift = _toward_steeper(batch.dual, w_in, w_step, w_near)

        self.chart = Chart(v_step, w_step, v_shift, w_shift)
        self.v_root, self.w_root = v_step.sqrt(), w_step.sqrt()
        self.Dv = _jacobian(batch.primal, v_in + v_shift, v_step)
        self.Dw = _jacobian(batch.dual, w_in + w_shift, w_step)

    def solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, Tensor]:
        """Solve with I - T' or its transpose. Also returns, as a column, where that succeeded."""
        root = torch.cat([self.v_root, self.w_root], -1)
        bv, bw = self._halves(b * root if transposed else b / root)
        if transposed:
            (xv, xw), ok = self._symmetric(self.Dv(bv), self.Dw(bw))
            xv, xw = self.Dv(xv), self.Dw(xw)
            kv, kw = self._saddle(xv, xw)
            x = torch.cat([bv + xv - kv, bw - xw - kw], -1) / root
        else:
            kv, kw = self._saddle(bv, bw)
            (xv, xw), ok = self._symmetric(self.Dv(bv - kv), -self.Dw(bw + kw))
            x = torch.cat([bv + self.Dv(xv), bw + self.Dw(xw)], -1) * root
        # A NaN that came in with b must go out again, or loss scaling would miss an overflow.
        return x.nan_to_num(0, 0, 0) + (0 * b).sum(-1, keepdim=True), ok

    def _halves(self, x: Tensor) -> Pair:
        return x[:, : self.v.shape[1]], x[:, self.v.shape[1] :]

    def _saddle(self, xv: Tensor, xw: Tensor) -> Pair:
        """The product with [H, J'; J, -G], scaled."""
        xv, xw = xv * self.v_root, xw * self.w_root
        if self.matrices is None:
            Hv, Gw = self.batch.curvatures(self.v, self.w, xv, xw)
            Jv, Jw = self.batch.couplings(self.v, xv, xw)
        else:
            H, Jt, G = self.matrices
            Hv, Jv, Jw = times(xv, H), times(xv, Jt), times(xw, Jt.mT)
            Gw = torch.zeros_like(xw) if G is None else times(xw, G)
        return (Hv + Jw) * self.v_root, (Jv - Gw) * self.w_root

    def _symmetric(self, bv: Tensor, bw: Tensor) -> tuple[Pair, Tensor]:
        def multiply(x: Tensor) -> Tensor:
            xv, xw = self._halves(x)
            dv, dw = self.Dv(xv), self.Dw(xw)
            kv, kw = self._saddle(dv, dw)
            return torch.cat([dv + self.Dv(kv - dv), self.Dw(kw + dw) - dw], -1)

        b = torch.cat([bv, bw], -1)
        steps = min(_MINRES_STEPS if self.skip else _MINRES_STEPS // 10, 20 + 5 * b.shape[1])
        tol = (0.01 * self.error).clamp(1e-11 if self.batch.is_double else 1e-6, 1e-6)
        if self.matrices is None:
            x, ok = minres(multiply, b, tol, steps, self.skip)
            return self._halves(x), ok
        x, ok = self._factorized(self.matrices, bv, bw)
        if not finished(ok, self.skip):  # Only a non-convex problem gets here with any need.
            other, other_ok = minres(multiply, b * ~ok, tol, steps, self.skip)
            x, ok = torch.where(ok, x, other), ok | other_ok
        return self._halves(x), ok

    def _factorized(self, matrices: Matrices, bv: Tensor, bw: Tensor) -> Pair:
        H, Jt, G = matrices
        v_root, order = self.v_root[:, None], self._active_rows()
        A = (H * v_root).mul_(v_root.mT)
        if self.batch.dual.separable:
            share = self.Dw(torch.ones_like(bw)).gather(1, order)
            scale = (share * self.w_root.gather(1, order))[..., None]
            B, C = rows_of(Jt.mT, order).mul_(scale), torch.diag_embed(share - share.square())
            if G is not None:
                C += rows_of(rows_of(G, order).mT, order) * (scale * scale.mT)
        else:
            rows = rows_of(identity(bw)[None], order)
            projected = self.Dw(rows)
            scaled = projected * self.w_root[:, None]
            B, C = gram(scaled, Jt), gram(rows - projected, projected)
            if G is not None:
                C += gram(gram(scaled, G), scaled)
        B *= v_root
        if not self.batch.primal.free:
            Dv = self.Dv(identity(A).expand_as(A))
            A, B = Dv + self.Dv(self.Dv(A).mT - Dv), self.Dv(B)
        floor = 1e-11 if self.batch.is_double else 1e-8
        xv, xw, ok = _solve_saddle(A, B, C, bv, bw.gather(1, order), floor, self.skip)
        return torch.cat([xv, torch.zeros_like(bw).scatter_(1, order, xw)], -1), ok

    def _active_rows(self) -> Tensor:
        """Indices that cover the range of Dw."""
        size, m = self.w.shape
        order = torch.arange(m, device=self.w.device).expand(size, m)
        if self.skip and m:
            generic = torch.linspace(1, 2, m, dtype=self.w.dtype, device=self.w.device).exp()
            idle = self.Dw(generic.expand(size, m)) == 0
            order = idle.argsort(stable=True)[:, : m - int(idle.sum(-1).min())]
        return order


def _toward_steeper(term: Term, x: Tensor, step: Tensor, near: Tensor) -> Tensor:
    """The shift that puts each entry within `near` of a kink on the side of the larger slope."""
    if term.free:
        return torch.zeros_like(x)
    bend = term.prox(x + near, step) - 2 * term.prox(x, step) + term.prox(x - near, step)
    return torch.where(bend.abs() > 0.2 * near, 2 * near * bend.sign(), 0.0)


def _jacobian(term: Term, x: Tensor, step: Tensor) -> Callable[[Tensor], Tensor]:
    """The Jacobian of the proximal map in scaled coordinates, where it is symmetric."""
    if term.free:
        return lambda rows: rows
    _, slope = term.linearize(x, step)
    if isinstance(slope, Tensor):
        share = slope / step
        return lambda rows: apply(share, rows)
    scale = step.rsqrt()
    return lambda rows: apply(scale, apply(slope, apply(scale, rows)))


def _solve_saddle(
    A: Tensor, B: Tensor, C: Tensor, bv: Tensor, bw: Tensor, floor: float, skip: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve [A, B'; B, -C] x = b for semidefinite A and C, by two Cholesky factorisations."""
    n = A.shape[-1]
    # Substituting xw = y + kappa B xv adds a multiple of B'B to A, which makes it definite wherever
    # xv is unique. No large penalty is needed, so no digits are lost.
    kappa = 1 / largest(C.abs().sum(-1)).clamp(min=1)
    scaled = kappa[..., None] * B
    mixed = B - C @ scaled
    first = torch.baddbmm(A, scaled.mT, B + mixed)
    diagonal(first).add_(floor)
    first, first_ok = cholesky(first)
    Y = half_solve(first, mixed.mT)
    schur = torch.baddbmm(C, Y.mT, Y)
    diagonal(schur).add_(floor)
    second, second_ok = cholesky(schur)
    added = torch.cat([torch.full_like(bv, floor), torch.full_like(bw, -floor)], -1)

    def regularized(b: Tensor) -> Tensor:
        half = half_solve(first, b[:, :n, None])[..., 0]
        y = solve(second, times(half, Y) - b[:, n:])
        x = torch.linalg.solve_triangular(first, (half - times(y, Y.mT))[..., None], upper=True)
        return torch.cat([x[..., 0], y], -1)

    def filtered(b: Tensor) -> tuple[Tensor, bool]:
        # The terms of this series undo the floor. They do not shrink in the null space, where the
        # last two weights cancel them to second order.
        d1 = regularized(b)
        d2 = regularized(added * d1)
        if finished(dot(d2, d2) <= 1e-11 * dot(d1, d1), skip):
            return d1 + d2, True
        d3 = regularized(added * d2)
        return d1 + d2 - 5 * d3 + 3 * regularized(added * d3), False

    b = torch.cat([bv + times(bw, scaled), bw], -1)
    x, well_conditioned = filtered(b)
    if not well_conditioned:
        xv, y = x[:, :n], x[:, n:]
        top = times(xv, A) + times(times(xv, (B + mixed).mT), scaled) + times(y, mixed)
        x = x + filtered(b - torch.cat([top, times(xv, mixed.mT) - times(y, C)], -1))[0]
    return x[:, :n], x[:, n:] + times(x[:, :n], scaled.mT), first_ok & second_ok
