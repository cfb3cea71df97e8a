"""Semidefinite matrices, and spectral balls. S and Z are `(batch, count, k * k)`."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._linalg._ops import TINY, diagonal
from ..._settings import FLATTEST
from ...prox._matrix import dilation, eigen, project, symmetric
from ._ops import HELD, norm, total
from ._prox import Axis, Basis, Block
from ._sets import Cone, Move, Scaled

_HALF = math.sqrt(0.5)


def _positive_eigen(X: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = eigen(X)
    return values.maximum(FLATTEST * values[..., -1:]).clamp(min=TINY), vectors


def _outer(x: Tensor) -> Tensor:
    return x.unsqueeze(-1) * x.unsqueeze(-2)


class MatrixCone(Block, Cone):
    """In the eigenvectors, the symmetric part lies under the diagonal and the skew part over it."""

    def __init__(self, declared: Any, data: Any, *args: Any) -> None:
        super().__init__(declared, data, *args)
        self.side = self._side()
        self.degree = self.count * self.side
        ones = data.like.new_ones(self.side, self.side)
        self.eye, self.over = ones.tril().triu(), ones.triu(1)

    def _side(self) -> int:
        return math.isqrt(self.length)

    def square(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self.side, self.side))

    def prox(self, a: Tensor, m: Tensor) -> Tensor:
        return project(self.square(a))

    def linearize(self, a: Tensor, m: Tensor) -> tuple[Tensor, Tensor, Axis]:
        values, vectors = eigen(self.square(a))
        high, low = values.unsqueeze(-1), values.unsqueeze(-2)
        point = (
            self.prox(a, m)
            if torch.is_grad_enabled()
            else symmetric(vectors * low.relu() @ vectors.mT)
        )
        hessian = self.square(m) * (-low).relu() / high.where(high > 0, 1.0)
        return point, hessian.where((high > 0) & (self.over == 0), HELD), (vectors,)

    def any_axis(self, like: Tensor) -> Axis:
        return (self.eye.expand(like.shape[0], self.count, -1, -1),)

    def basis(self, axis: Axis, proximal: Tensor | None) -> Basis | None:
        V = axis[0].unsqueeze(1)
        own, other = self.eye + _HALF * (self.over.T - self.over), _HALF * (1 - self.eye)

        def matrices(x: Tensor) -> Tensor:
            return x.unflatten(-1, (self.count, self.side, self.side))

        def mixed(X: Tensor) -> Tensor:
            return torch.addcmul(own * X, other, X.mT)

        return Basis(
            lambda x: mixed(V.mT @ matrices(x) @ V).flatten(2),
            lambda x: (V @ mixed(matrices(x)) @ V.mT).flatten(2),
        )

    def unit(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return ((like + self.eye.flatten()).expand(-1, self.count, -1),) * 2

    def inside(self, u: Tensor, margin: Tensor) -> Tensor:
        return torch.addcmul(self.own(u), self.own(margin), self.eye.flatten())

    def matrix(self, x: Tensor) -> Tensor:
        """How S depends on the unknowns."""
        return symmetric(self.square(self.own(x)))

    def centred(self, u: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        return self._centred(self.matrix(u), gap)

    def _centred(self, S: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = _positive_eigen(S)
        return S.flatten(2), (vectors * (gap / values).unsqueeze(-2) @ vectors.mT).flatten(2)

    def subgradient(self, Z: Tensor) -> Tensor:
        return -Z

    def scaled(self, S: Tensor, Z: Tensor) -> Scaled:
        return _Scaled(self, S, Z)

    def logs(self, S: Tensor, Z: Tensor, sign: Tensor) -> Tensor:
        return total(eigen(self.square(S if self.sign > 0 else Z))[0].log())


class MatrixBall(MatrixCone):
    """The X for which `[[r I, X], [X', r I]]` is semidefinite. Its Hessian is dense."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.given = self.values[0]
        is_live, self.is_pinned = (self.given > 0) & (self.given < math.inf), self.given == 0
        self.live, self.setting = is_live.to(self.given.dtype), self.given.where(is_live, 1.0)

    def _side(self) -> int:
        self.height = self._declared.term.height  # type: ignore[union-attr]
        return self.height + self.length // self.height  # type: ignore[operator, return-value]

    prox, linearize, any_axis, basis = Block.prox, Block.linearize, Block.any_axis, Block.basis

    def inside(self, u: Tensor, margin: Tensor) -> Tensor:
        x, radius = self.own(u), self.given.clamp(max=HELD)
        room = (radius - self.own(margin)).maximum(radius / 2)
        return x * (room / norm(x).maximum(room + TINY))

    def matrix(self, x: Tensor) -> Tensor:
        return dilation((self.own(x) * self.live).unflatten(-1, (self.height, -1)))

    def centred(self, u: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        return self._centred(self.matrix(u) + self.setting.unsqueeze(-1) * self.eye, gap)

    def subgradient(self, Z: Tensor) -> Tensor:
        return -2 * self.square(Z)[..., : self.height, self.height :].flatten(2)

    def scaled(self, S: Tensor, Z: Tensor) -> Scaled:
        return _ScaledBall(self, S, Z)

    def cost(self, S: Tensor, Z: Tensor, sign: Tensor) -> Tensor | float:
        return total(self.setting * diagonal(self.square(Z))) if self.sign < 0 else 0.0


class _Scaled(Scaled):
    """`R S R'` and `R^-T Z R^-1` are the diagonal matrix `scaled`."""

    def __init__(self, cone: Any, S: Tensor, Z: Tensor) -> None:
        self.cone, (values, vectors) = cone, _positive_eigen(cone.square(Z))
        root = vectors * values.sqrt().unsqueeze(-2)
        values, vectors = _positive_eigen(root.mT @ cone.square(S) @ root)
        self.scaled = values.sqrt()
        self.R = (root @ vectors * self.scaled.rsqrt().unsqueeze(-2)).mT
        self._set_hessian(self.R.mT @ self.R)

    def _set_hessian(self, W: Tensor) -> None:
        """It takes X to W X W."""
        values, vectors = _positive_eigen(W)
        self.hessian, self.axis = _outer(values).where(self.cone.over == 0, HELD), (vectors,)

    def metric(self, unpooled: Tensor) -> Tensor | None:
        """The largest would swamp the barrier's Hessian in its softer directions."""
        roots = diagonal(self.cone.square(self.cone.own(unpooled))).sqrt()
        return _outer((roots.unsqueeze(-2) @ self.axis[0].detach().square()).squeeze(-2))

    def aim(self, target: Tensor, predicted: Move, weight: Tensor) -> Tensor:
        product = weight.unsqueeze(-1) * symmetric(predicted.dS @ predicted.dZ)
        means = (self.scaled.unsqueeze(-1) + self.scaled.unsqueeze(-2)) / 2
        return (target.unsqueeze(-1) * self.cone.eye - product) / means

    def push(self, wanted: Tensor) -> Tensor:
        return -self.cone.subgradient((self.R.mT @ wanted @ self.R).flatten(2))

    def follow(self, x: Tensor, wanted: Tensor | None, change: Tensor) -> Move:
        unscaled = self.cone.matrix(x)
        dS = self.R @ unscaled @ self.R.mT
        dZ = torch.diag_embed(change * self.scaled) - dS
        return Move(dS, dZ if wanted is None else dZ + wanted, unscaled.flatten(2))

    def falls(self, move: Move) -> Sequence[Tensor]:
        both = torch.cat([move.dS, move.dZ], 1) * _outer(self.scaled.rsqrt()).repeat(1, 2, 1, 1)
        return (-eigen(both.detach())[0][..., :1].mT,)

    def finish(self, move: Move, dZ: Tensor | None) -> tuple[Tensor, Tensor]:
        assert move.unscaled is not None and dZ is not None
        return move.unscaled, self.cone.matrix(dZ).flatten(2)

    def slope(self, move: Move, sign: Tensor) -> Tensor:
        return total(diagonal(move.dS if self.cone.sign > 0 else move.dZ) / self.scaled)


class _ScaledBall(_Scaled):
    def _set_hessian(self, W: Tensor) -> None:
        cone, k = self.cone, self.cone.height
        A, B, C = W[..., :k, :k], W[..., k:, k:], W[..., :k, k:]
        each = torch.einsum("brik,brjl->brijkl", A, B) + torch.einsum("bril,brkj->brijkl", C, C)
        each = 2 * cone.live.unsqueeze(-1) * each.flatten(4).flatten(2, 3)
        dense = torch.diag_embed(each.movedim(1, -1), 0, 1, 3).flatten(3).flatten(1, 2)
        self.axis = torch.diag_embed(torch.ones_like(dense[:, 0])), dense
        self.hessian = torch.zeros_like(each[..., 0]).masked_fill(cone.is_pinned, HELD)

    def metric(self, unpooled: Tensor) -> None:
        return None

    def finish(self, move: Move, dZ: Tensor | None) -> tuple[Tensor, Tensor]:
        assert move.unscaled is not None
        return move.unscaled, symmetric(self.R.mT @ move.dZ @ self.R).flatten(2)
