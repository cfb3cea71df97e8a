"""The dense back end."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import linear

from ._matrices import Diagonal, Factors, Matrices, Matrix, Side
from ._ops import cholesky, diagonal, half_solve, identity, largest, times
from ._slopes import apply, has_spectrum, mapped

#: What the adjoint's system gets on its diagonal, so that it can be factorised though singular.
_FLOOR = 1e-11
#: With more active rows than this, and than twice the variables, no matrix of rows by rows is made.
_MANY_ROWS = 100


class Dense(Matrix):
    def __init__(self, transposed: Tensor) -> None:
        #: `(batch or 1, columns, rows)`.
        self.transposed = transposed
        self.shared = transposed.shape[0] == 1
        self._flat = transposed.squeeze(0) if self.shared else transposed.mT

    def forward(self, x: Tensor) -> Tensor:
        return x.mm(self._flat) if self.shared else times(x, self.transposed)

    def backward(self, y: Tensor) -> Tensor:
        return linear(y, self._flat) if self.shared else times(y, self._flat)

    def map(self, function: Callable[[Tensor], Tensor], rows: Tensor | None = None) -> "Dense":
        return Dense(function(self.transposed if rows is None else apply(rows, self.transposed)))

    def select(self, index: Tensor) -> "Dense":
        return self if self.shared else Dense(self.transposed.index_select(0, index))

    def gram(self, rows: Tensor) -> Tensor:
        """The product of each sample's `rows` with this matrix."""
        return linear(rows, self._flat) if self.shared else torch.matmul(rows, self._flat)


class DenseMatrices(Matrices):
    H: Dense
    J: Dense
    G: Dense | Diagonal | None

    @property
    def entries(self) -> int:
        n, m = self.J.transposed.shape[1:]
        return n * (n + m)

    def adjoint(self, primal: Side, dual: Side, early_exit: bool) -> Factors:
        v_root, n = primal.root.unsqueeze(1), primal.step.shape[1]
        A = (self.H.transposed * v_root).mul_(v_root.mT)
        if primal.slope is not primal.step:
            Dv = primal.D(identity(A).expand_as(A))
            A = Dv + primal.D(primal.D(A).mT - Dv)
        order = _active_rows(dual, early_exit)
        many = order.shape[1] > max(_MANY_ROWS, 2 * n)
        if many and not isinstance(self.G, Dense) and has_spectrum(dual.slope):
            scaled = apply(dual.root, self.J.transposed) * v_root.mT
            return _by_variables(A, primal.D(scaled.mT).mT, dual, self.dual_curvature * dual.step)
        B, C = self._active_blocks(dual, order)
        inverse, ok = _by_rows(A, primal.D(B.mul_(v_root)), C)

        def solve_all(b: Tensor) -> Tensor:
            xv, xw = inverse(b[:, :n], b[:, n:].gather(1, order))
            return torch.cat([xv, torch.zeros_like(dual.step).scatter_(1, order, xw)], -1)

        return Factors(solve_all, _FLOOR, ok)

    def _active_blocks(self, dual: Side, order: Tensor) -> tuple[Tensor, Tensor]:
        """The rows in `order` of Dw J, and those rows and columns of C."""
        if isinstance(dual.slope, Tensor):
            share = dual.share.gather(1, order)
            scale = (share * dual.root.gather(1, order)).unsqueeze(-1)
            B = _rows_of(self.J.transposed.mT, order).mul_(scale)
            C = torch.diag_embed(share - share.square())
            if isinstance(self.G, Diagonal):
                diagonal(C).addcmul_(self.G.entries.gather(1, order), scale.squeeze(-1).square())
            elif self.G is not None:
                C += _rows_of(_rows_of(self.G.transposed, order).mT, order) * (scale * scale.mT)
            return B, C
        everyone = torch.arange(dual.step.shape[1], device=order.device)
        rows = (order.unsqueeze(-1) == everyone).to(dual.step.dtype)
        projected = dual.D(rows)
        scaled = apply(dual.root, projected)
        C = (rows - projected) @ projected.mT
        if self.G is not None:
            bent = (
                apply(self.G.entries, scaled)
                if isinstance(self.G, Diagonal)
                else self.G.gram(scaled)
            )
            C += bent @ scaled.mT
        return self.J.gram(scaled), C


def _rows_of(matrix: Tensor, index: Tensor) -> Tensor:
    """For each sample, the rows of `matrix` that its row of `index` names."""
    if matrix.shape[0] == 1:
        return (
            matrix[0]
            .contiguous()
            .index_select(0, index.flatten())
            .view(*index.shape, matrix.shape[2])
        )
    return matrix.gather(1, index[..., None].expand(-1, -1, matrix.shape[2]))


def _active_rows(dual: Side, early_exit: bool) -> Tensor:
    """Indices that cover the range of Dw."""
    step = dual.step
    if not (early_exit and step.shape[1]):
        return torch.arange(step.shape[1], device=step.device).expand(step.shape)
    if isinstance(dual.slope, Tensor):
        idle = dual.slope == 0
    else:
        generic = torch.linspace(1, 2, step.shape[1], dtype=step.dtype, device=step.device).exp()
        idle = dual.D(generic.expand(step.shape)) == 0
    return idle.argsort(stable=True)[:, : step.shape[1] - int(idle.sum(-1).min())]


def _by_rows(
    A: Tensor, B: Tensor, C: Tensor
) -> tuple[Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], Tensor]:
    """Factorise [A, B'; B, -C], for semidefinite A and C, by two Cholesky factorisations."""
    # Substituting xw = y + kappa B xv adds a multiple of B'B to A, which makes it definite wherever
    # xv is unique. No large penalty is needed, so no digits are lost.
    diagonal(C).add_(_FLOOR)
    scaled = B / largest(C.abs().sum(-1)).clamp(min=1).unsqueeze(-1)
    mixed = torch.baddbmm(B, C, scaled, alpha=-1)
    first = torch.baddbmm(A, scaled.mT, B + mixed)
    diagonal(first).add_(_FLOOR)
    first, first_ok = cholesky(first)
    Y = half_solve(first, mixed.mT)
    second, second_ok = cholesky(torch.baddbmm(C, Y.mT, Y))

    def inverse(bv: Tensor, bw: Tensor) -> tuple[Tensor, Tensor]:
        bw = bw.unsqueeze(-1)
        half = half_solve(first, torch.baddbmm(bv.unsqueeze(-1), scaled.mT, bw))
        y = half_solve(second, torch.baddbmm(bw, Y.mT, half, beta=-1))
        y = torch.linalg.solve_triangular(second, y, upper=True)
        x = torch.linalg.solve_triangular(first, torch.baddbmm(half, Y, y, alpha=-1), upper=True)
        return x.squeeze(-1), torch.baddbmm(y, scaled, x).squeeze(-1)

    return inverse, first_ok & second_ok


def _by_variables(A: Tensor, Jt: Tensor, dual: Side, G: Tensor) -> Factors:
    """Eliminate the rows instead. A QR factorisation does that without squaring 1 / floor."""
    n = A.shape[-1]
    weight = mapped(
        dual.slope, dual.step, lambda d, g: (d + (g - 1) * d.square() + _FLOOR).rsqrt(), G
    )
    Bt = apply(weight, dual.D(Jt))
    diagonal(A).add_(_FLOOR)
    root, ok = cholesky(A)
    root = torch.where(ok.unsqueeze(-1), root, identity(root))
    Q, R = torch.linalg.qr(torch.cat([Bt, root.mT], -1).mT)
    Q = Q[:, :-n]

    def inverse(b: Tensor) -> Tensor:
        bw = apply(weight, b[:, n:])
        half = half_solve(R, b[:, :n, None]) + times(bw, Q).unsqueeze(-1)
        x = torch.linalg.solve_triangular(R, half, upper=True).squeeze(-1)
        return torch.cat([x, apply(weight, (Q @ half).squeeze(-1) - bw)], -1)

    return Factors(inverse, _FLOOR, ok)
