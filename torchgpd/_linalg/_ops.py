"""Batched linear algebra. A matrix with a batch dimension of 1 is shared by all samples.

Every factorisation is a Cholesky. Batched LU on the CPU can hang in MKL once a program has called
`torch.set_num_threads`, as Lightning's DDP does.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._loop import finished

TINY = 1e-36
#: A temporary of this many entries stays in a CPU's cache.
_CACHED_ENTRIES = 250_000


def dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(-1, keepdim=True)


def largest(x: Tensor) -> Tensor:
    """The largest entry per sample as a column, or zero if there are none."""
    return x.amax(-1, keepdim=True) if x.shape[-1] else x.new_zeros(len(x), 1)


def times(x: Tensor, matrix: Tensor) -> Tensor:
    """The product `x' matrix` for each sample."""
    if matrix.shape[0] == 1:
        return x.mm(matrix.squeeze(0))
    return x.unsqueeze(1).bmm(matrix).squeeze(1)


def gram(rows: Tensor, other: Tensor) -> Tensor:
    """The product `rows other'` for each sample."""
    return rows @ other[0].T if len(other) == 1 else torch.bmm(rows, other.mT)


def weighted_gram(matrix: Tensor, weights: Tensor) -> Tensor:
    """The product `matrix diag(weights) matrix'` for each sample."""
    size, (rows, columns) = len(weights), matrix.shape[1:]
    length = max(1, _CACHED_ENTRIES // max(1, rows * columns))
    if size <= length or torch.is_grad_enabled() or not matrix.is_cpu:
        return gram(matrix * weights.unsqueeze(1), matrix)
    out = matrix.new_empty(size, rows, rows)
    for start in range(0, size, length):
        part = slice(start, start + length)
        own = matrix if len(matrix) == 1 else matrix[part]
        torch.matmul(own * weights[part, None], own.squeeze(0).mT, out=out[part])
    return out


def rows_of(matrix: Tensor, index: Tensor) -> Tensor:
    """For each sample, the rows of `matrix` that its row of `index` names."""
    if len(matrix) == 1:
        return matrix[0].contiguous().index_select(0, index.flatten()).unflatten(0, index.shape)
    return matrix.gather(1, index[..., None].expand(-1, -1, matrix.shape[2]))


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The upper factor, and as a column whether there is one. Where there is none, it is junk.

    `matrix` may be overwritten.
    """
    if not torch.is_grad_enabled():
        factor, info = matrix.mT, matrix.new_empty(len(matrix), dtype=torch.int32)
        torch.linalg.cholesky_ex(factor, upper=True, out=(factor, info))
        return factor, (info == 0).unsqueeze(1)
    ok = (torch.linalg.cholesky_ex(matrix.detach(), upper=True).info == 0).unsqueeze(1)
    safe = torch.where(ok[..., None], matrix, identity(matrix))  # Junk would make gradients NaN.
    return torch.linalg.cholesky_ex(safe, upper=True).L, ok


def half_solve(factor: Tensor, matrix: Tensor) -> Tensor:
    """`Y` such that `Y'Y = matrix' (factor' factor)^-1 matrix`."""
    return torch.linalg.solve_triangular(factor.mT, matrix, upper=False)


def solve(factor: Tensor, x: Tensor) -> Tensor:
    """Solve `factor' factor y = x`."""
    half = half_solve(factor, x[..., None])
    return torch.linalg.solve_triangular(factor, half, upper=True)[..., 0]


def spectral_norm(matrix: Tensor) -> Tensor:
    """The largest singular value as a column; NaN for a matrix that is not finite."""
    if not matrix.numel():
        return matrix.new_zeros(len(matrix), 1)
    norm = torch.linalg.svdvals(matrix.nan_to_num(0, 0, 0))[:, :1]
    return norm + 0 * matrix.detach().sum((1, 2))[:, None]


def snap(x: Tensor, per_octave: int = 1) -> Tensor:
    """Round to a geometric grid.

    A step size on a grid is piecewise constant in the data, so an unrolled derivative is exact
    without passing through the rules that chose it.
    """
    if per_octave == 1:
        return x.detach().log2().add_(0.01).round_().exp2_()
    return x.detach().log2().mul_(per_octave).add_(0.01).round_().div_(per_octave).exp2_()


def minres(
    multiply: Callable[[Tensor], Tensor], b: Tensor, tol: Tensor, steps: int, skip: bool
) -> tuple[Tensor, Tensor]:
    """Solve a symmetric system of norm near 1, which may be singular (Paige and Saunders, 1975).

    Returns the solution, and as a column whether its least-squares residual came within `tol`.
    """
    size = dot(b, b).sqrt()
    x = q_old = d = d_old = torch.zeros_like(b)
    q, remaining = b / size.clamp(min=TINY), size
    beta = sin = sin_old = torch.zeros_like(size)
    cos = cos_old = torch.ones_like(size)
    done = size == 0
    for k in range(steps):
        if k % 10 == 0 and finished(done, skip):
            break
        p = torch.addcmul(multiply(q), beta, q_old, value=-1)
        alpha = dot(q, p)
        p = torch.addcmul(p, alpha, q, value=-1)
        beta_next = dot(p, p).sqrt()
        # Rotate the new column of the Lanczos matrix into triangular form.
        far, above = sin_old * beta, cos_old * beta
        near, pivot = cos * above + sin * alpha, cos * alpha - sin * above
        done = done | (torch.hypot(pivot, cos * beta_next) <= tol)  # What is left is out of range.
        length = torch.hypot(pivot, beta_next).clamp(min=TINY)
        cos_old, sin_old, cos, sin = cos, sin, pivot / length, beta_next / length
        d_old, d = d, q.addcmul(near, d, value=-1).addcmul_(far, d_old, value=-1)
        d = d * torch.where(done, 0.0, 1 / length)
        x = torch.addcmul(x, cos * remaining, d)
        remaining = -sin * remaining
        done = done | (remaining.abs() <= tol * size)
        q_old, q, beta = q, p / beta_next.clamp(min=TINY), beta_next
    return x, done
