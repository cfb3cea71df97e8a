"""Terms on the spectrum of a matrix."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._linalg._ops import diagonal, identity
from .._linalg._slopes import Coupled, Products, Slope, Spectrum
from ._base import BuiltIn, Setting, change_of

#: Eigenvalues within this share of the largest of each other are equal.
_TIE = 1e-10


def symmetric(X: Tensor) -> Tensor:
    return (X + X.mT) / 2


def eigen(X: Tensor) -> tuple[Tensor, Tensor]:
    """Of the symmetric part. A matrix that is not finite gives NaN, and spares its batch mates."""
    fixed = X.detach()
    values, vectors = torch.linalg.eigh(symmetric(fixed).nan_to_num(0, 0, 0))
    values = values + (0 * fixed).sum((-2, -1)).unsqueeze(-1)
    if torch.is_inference_mode_enabled():
        return values, vectors
    # The first derivative, without the terms that a tie would make infinite.
    change, gaps = (
        vectors.mT @ symmetric(X - fixed) @ vectors,
        values.unsqueeze(-2) - values.unsqueeze(-1),
    )
    apart = gaps.abs() > _TIE * values.abs().amax(-1, True).unsqueeze(-1)
    turn = change * torch.where(apart, gaps, torch.inf).reciprocal()
    return values + diagonal(change), vectors + vectors @ turn


def _shares(values: Tensor) -> Tensor:
    """The divided differences of `relu`, in a form that holds for equal eigenvalues too."""
    above, size = values.relu().unsqueeze(-1), values.abs().unsqueeze(-1)
    return (above + above.mT) / (size + size.mT).clamp(min=torch.finfo(values.dtype).tiny ** 0.5)


def _derivative(vectors: Tensor, shares: Tensor, dX: Tensor) -> Tensor:
    return vectors @ (shares * (vectors.mT @ symmetric(dX) @ vectors)) @ vectors.mT


class _Project(torch.autograd.Function):
    """Onto the semidefinite cone. Autograd's own derivative is NaN at repeated eigenvalues."""

    generate_vmap_rule = True

    @staticmethod
    def forward(X: Tensor) -> Tensor:
        values, vectors = eigen(X)
        return symmetric(vectors * values.relu().unsqueeze(-2) @ vectors.mT)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, dX: Tensor) -> Tensor:
        values, vectors = eigen(*ctx.saved_tensors)
        return _derivative(vectors, _shares(values), dX)

    jvp = backward  # type: ignore[assignment]


def project(X: Tensor) -> Tensor:
    return _Project.forward(X) if torch.is_inference_mode_enabled() else _Project.apply(X)


@dataclass(frozen=True)
class _EigenSlope(Coupled):
    step: Tensor
    #: `(batch, repeats, k, k)`.
    vectors: Tensor
    shares: Tensor

    def times(self, rows: Tensor) -> Tensor:
        dX = rows.unflatten(-1, self.vectors.shape[1:])
        product = _derivative(self.vectors.unsqueeze(1), self.shares.unsqueeze(1), dX)
        return product.flatten(2) * self.step.unsqueeze(1)

    def spectrum(self) -> Spectrum:
        """Each pair of eigenvectors gives a symmetric matrix, and a skew one with a share of 0."""
        values, ones = self.shares.triu().flatten(2), torch.ones_like(self.step)
        basis = pair_basis(self.vectors)
        return Spectrum(self.step, ones, basis, values, torch.ones_like(values[..., :1]))


def pair_basis(vectors: Tensor) -> Tensor:
    """A flat unit matrix for each pair of columns: symmetric if they are in order, else skew."""
    upper = torch.ones_like(vectors[0, 0]).triu()
    outer = vectors.mT[:, :, :, None, :, None] * vectors.mT[:, :, None, :, None, :]
    basis = (outer + (2 * upper - 1)[..., None, None] * outer.mT).flatten(4).flatten(2, 3)
    return basis / basis.norm(dim=-1, keepdim=True)


class Semidefinite(BuiltIn):
    """`k * k` entries that, read row by row, make a symmetric, positive semidefinite matrix.

    As `dual`, with `g` left out, it makes the symmetric part of `-phi(v)` positive semidefinite.
    """

    def __init__(self) -> None:
        super().__init__()

    def _setting_length(self, length: int) -> int:
        _order(length)
        return 1

    def _layout(self, length: int) -> tuple[int, int]:
        return length, length

    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor:
        return project(x.unflatten(-1, (_order(x.shape[-1]), -1))).flatten(-2)

    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        values, vectors = eigen(x.unflatten(-1, (_order(x.shape[-1]), -1)))
        return _EigenSlope(step.flatten(1), vectors, _shares(values))


def _order(length: int) -> int:
    if (order := math.isqrt(length)) ** 2 != length:
        raise ValueError(f"Semidefinite: the length must be a square, k * k, got {length}")
    return order


def dilation(M: Tensor) -> Tensor:
    """`[[0, M], [M', 0]]`, whose eigenvalues are the singular values of `M` with both signs."""
    upper = pad(M, (M.shape[-2], 0, 0, M.shape[-1]))
    return upper + upper.mT


class SpectralBall(BuiltIn):
    """Matrices of `height` rows with no singular value over `radius`: the nuclear norm's dual."""

    def __init__(self, radius: Setting, height: int) -> None:
        super().__init__(radius=radius)
        self.height = height

    def _layout(self, length: int) -> None:
        return None

    def _worth(self, x: Tensor, force: Tensor, *settings: Tensor) -> Tensor:
        values, _ = eigen(dilation(force.unflatten(-1, (self.height, -1))))
        return -values.relu() * change_of(settings[0])

    def _shifted(self, x: Tensor, radius: Tensor) -> Tensor:
        matrix = dilation(x.unflatten(-1, (self.height, -1)))
        return matrix - radius.unsqueeze(-1) * identity(matrix)

    def _corner(self, matrix: Tensor) -> Tensor:
        return matrix[..., : self.height, self.height :].flatten(-2)

    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor:
        point = x - 2 * self._corner(project(self._shifted(x, *settings)))
        return torch.where(settings[0] == 0, point - point.detach(), point)

    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        values, vectors = eigen(self._shifted(x, *settings).unsqueeze(1))

        def multiply(rows: Tensor) -> Tensor:
            dX = dilation(rows.unflatten(-1, (x.shape[1], self.height, -1)))
            excess = self._corner(_derivative(vectors, _shares(values), dX)).flatten(2)
            return (rows - 2 * excess) * step.flatten(1).unsqueeze(1)

        return Products(multiply)
