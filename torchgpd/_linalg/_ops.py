"""Operations on one vector, or one matrix, per sample.

A batch dimension of 1 is shared by all samples. Every factorisation is a Cholesky or a QR: batched
LU on the CPU can hang in MKL once a program has called `torch.set_num_threads`, as DDP does.
"""

import torch
from torch import Tensor

#: Stands in for zero in a divisor. Its square, and the inverse of that, are still finite.
TINY = 1e-100
EPS = torch.finfo(torch.float64).eps
#: Keeps a power of two, which is a likely value, off the edge between two points of a grid.
_OFF_EDGE = 0.01
#: The power method raises a matrix to this power, this many times over. That leaves an error of
#: 1e-8 at the most, and none if the two largest singular values differ by 1e-6.
_POWER, _ROUNDS = 32, 5


def dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(-1, keepdim=True)


def largest(x: Tensor) -> Tensor:
    """The largest entry per sample as a column, or zero if there are none."""
    return x.amax(-1, keepdim=True) if x.shape[-1] else x.sum(-1, keepdim=True)


def least_positive(x: Tensor) -> Tensor:
    """Per sample; infinity if no entry is positive."""
    return torch.where(x > 0, x, torch.inf).amin(-1, keepdim=True)


def times(x: Tensor, matrix: Tensor) -> Tensor:
    """The product `x' matrix` for each sample."""
    if matrix.shape[0] == 1:
        return x.mm(matrix.squeeze(0))
    return torch.matmul(x.unsqueeze(1), matrix).squeeze(1)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The upper factor, and as a column whether there is one. Where there is none, it is junk.

    `matrix` may be overwritten.
    """
    if matrix.is_inference():
        factor, info = matrix.mT, matrix.new_empty(len(matrix), dtype=torch.int32)
        torch.linalg.cholesky_ex(factor, upper=True, out=(factor, info))
        return factor, (info == 0).unsqueeze(1)
    factor, info = torch.linalg.cholesky_ex(matrix.detach(), upper=True)
    ok = (info == 0).unsqueeze(1)
    if torch.is_grad_enabled():  # Junk would make gradients NaN.
        safe = torch.where(ok[..., None], matrix, identity(matrix))
        factor = torch.linalg.cholesky_ex(safe, upper=True).L
    return factor, ok


def half_solve(factor: Tensor, matrix: Tensor) -> Tensor:
    """`Y` such that `Y'Y = matrix' (factor' factor)^-1 matrix`."""
    return torch.linalg.solve_triangular(factor.mT, matrix, upper=False)


def solve(factor: Tensor, x: Tensor) -> Tensor:
    """Solve `factor' factor y = x`."""
    half = half_solve(factor, x.unsqueeze(-1))
    return torch.linalg.solve_triangular(factor, half, upper=True).squeeze(-1)


def spectral_norm(matrix: Tensor) -> Tensor:
    """The largest singular value as a column, by powers: torch's own routines wait for the host."""
    if not matrix.numel():
        return matrix.new_zeros(len(matrix), 1)
    size = matrix.detach().abs().amax((1, 2), True) + TINY
    unit = matrix / size
    gram = unit @ unit.mT if matrix.shape[1] <= matrix.shape[2] else unit.mT @ unit
    power = gram = gram + EPS**2 * identity(gram)
    for _ in range(_ROUNDS):
        power = torch.linalg.matrix_power(
            power / torch.linalg.matrix_norm(power, keepdim=True), _POWER
        )
    return size[:, 0] * ((power * gram).sum((1, 2)) / diagonal(power).sum(-1)).sqrt()[:, None]


def snap(x: Tensor, per_octave: int = 1) -> Tensor:
    """Round to a geometric grid.

    A step size on a grid is piecewise constant in the data, so an unrolled derivative is exact
    without passing through the rules that chose it.
    """
    if per_octave == 1:
        return x.detach().log2().add_(_OFF_EDGE).round_().exp2_()
    return x.detach().log2().mul_(per_octave).add_(_OFF_EDGE).round_().div_(per_octave).exp2_()
