"""The one linear system of every step: `(F' + C) x = rhs`, where F' is the Jacobian of F.

C is the Hessian of the terms or of their barrier, plus any damping. Each block's is diagonal in a
basis of its own, in which the system is written. The sum of a simplex adds a row, whose unknown is
the step of its multiplier.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg._ops import dot
from ..._settings import BASIS, KRYLOV_STALLED, NULL
from ._matrix import Matrix
from ._ops import HELD
from ._terms import Hessian, Terms


class System:
    """`floor` times the metric regularises its factors. `loose` samples ignore the sums."""

    def __init__(
        self,
        K: Matrix,
        h: Terms,
        hessian: Hessian,
        proximal: Tensor | None,
        metric: Tensor,
        floor: Tensor,
        loose: Tensor | None = None,
    ) -> None:
        self.K, self.h = K, h
        bases = ((b, b.basis(axis, proximal)) for b, axis in zip(h.blocks, hessian.axes))
        self.bases = [(block, basis) for block, basis in bases if basis is not None]
        added = hessian.diagonal if proximal is None else hessian.diagonal + proximal
        if h.sums:
            scales = h.sum_up((metric + added.detach()).reciprocal())
            held = torch.zeros_like(scales)
            held = held if loose is None else held.masked_fill(loose, HELD)
            added, metric = torch.cat([added, held], -1), torch.cat([metric, scales], -1)
        self.added, self.metric, self.floor = added, metric, floor
        self.substitute, self.has_inertia = K.factorize(added, metric, floor, self.bases)

    @property
    def weight(self) -> Tensor:
        """Of each entry in the norm of a residual."""
        return (self.metric + self.added).reciprocal()

    def turn(self, gradients: Tensor) -> Tensor:
        """Into the bases. Any rows of sums that they lack are zeros."""
        if missing := self.h.order - gradients.shape[-1]:
            gradients = pad(gradients, (0, missing))
        return self.h.each(gradients, [(block, basis.turn) for block, basis in self.bases])

    def back(self, x: Tensor) -> Tensor:
        return self.h.each(x, [(block, basis.back) for block, basis in self.bases])

    def apply(self, x: Tensor) -> Tensor:
        h, move = self.h, self.back(x)
        if h.sums:
            move, levels = move.split_with_sizes((h.size, h.order - h.size), -1)
            product = torch.cat([self.K.jacobian(move) + h.spread(levels), -h.sum_up(move)], -1)
        else:
            product = self.K.jacobian(move)
        product = torch.addcmul(self.turn(product), self.added, x)
        for block, basis in self.bases:
            if basis.dense is not None:
                margins = block.place.start, h.order - block.place.stop
                product = product + pad(x[..., block.place] @ basis.dense, margins)
        return product

    def refined(self, rhs: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """By one step of iterative refinement. Also returns the step that it took."""
        change = self.substitute(rhs - self.apply(x))
        return x + change, change

    def solved(
        self, rhs: Tensor, x: Tensor, tolerance: Tensor, going: Tensor
    ) -> tuple[Tensor, ...]:
        """By the conjugate residual method (GCR), from `x`. Also returns the residual."""
        weight, r = self.weight, rhs - self.apply(x)
        goal, left = tolerance.square() * dot(rhs, weight * rhs), dot(r, weight * r)
        earlier: list[tuple[Tensor, Tensor, Tensor]] = []
        for _ in range(BASIS):
            if not (going := going & (left > goal)).any():
                break
            q = self.apply(z := self.substitute(r))
            for old_z, old_q, dual in earlier:
                overlap = dot(dual, q)
                z, q = z.addcmul(overlap, old_z, value=-1), q.addcmul(overlap, old_q, value=-1)
            square = dot(q, weighted := weight * q)
            going = going & (square > NULL**2 * left)
            z, q, dual = (y.where(going, 0.0) for y in (z, q, weighted / square))
            earlier.append((z, q, dual))
            length = dot(dual, r).where(going, 0.0)
            x, r = torch.addcmul(x, length, z), torch.addcmul(r, length, q, value=-1)
            left, before = dot(r, weight * r), left
            going = going & (left <= KRYLOV_STALLED * before)
        return x, r
