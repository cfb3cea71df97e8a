"""A game regrouped as a plain saddle problem, which is what the linear algebra here solves."""

import torch
from torch import Tensor

from ..._batch._batch import Batch
from ..._batch._term import Term
from ..._linalg._dense import Dense, DenseMatrices
from ..._linalg._matrices import Matrices, temper
from ..._linalg._ops import diagonal, identity


class Seats:
    """The primal seat has the minimiser's variables and the multipliers of the maximiser's rows.

    The dual seat has the rest. With one player, the seats are v and w as they are.
    """

    def __init__(self, batch: Batch) -> None:
        structure = batch.structure
        self._blocks, self._n = [*structure.primal, *structure.dual], structure.n
        sides = [x.side for x in structure.primal] + [-x.side for x in structure.dual]
        self._seats = [[i for i, x in enumerate(sides) if x == side] for side in (1, -1)]
        self._plain = not structure.declared.is_game
        self.primal, self.dual = batch.primal, batch.dual
        if not self._plain:
            self.primal, self.dual = (
                Term([self._blocks[i] for i in seat], batch.data) for seat in self._seats
            )

    def split(self, of_v: Tensor, of_w: Tensor) -> tuple[Tensor, Tensor]:
        """From what belongs to v and to w, along the last dimension, to each seat's."""
        if self._plain:
            return of_v, of_w
        parts = torch.cat([of_v, of_w], -1).split([x.length for x in self._blocks], -1)
        primal, dual = (torch.cat([parts[i] for i in seat], -1) for seat in self._seats)
        return primal, dual

    def join(self, primal: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `split`."""
        if self._plain:
            return primal, dual
        order = [i for seat in self._seats for i in seat]
        parts = torch.cat([primal, dual], -1).split([self._blocks[i].length for i in order], -1)
        whole = torch.cat([parts[order.index(i)] for i in range(len(order))], -1)
        return whole[..., : self._n], whole[..., self._n :]

    def matrices(self, matrices: Matrices) -> Matrices:
        if self._plain:
            return matrices
        assert isinstance(matrices, DenseMatrices)
        H, Jt = matrices.H.transposed, matrices.J.transposed
        G = matrices.dual_curvature.unsqueeze(1) * identity(Jt)
        H, Jt, G = (x.expand(G.shape[0], -1, -1) for x in (H, Jt, G))
        # Each is the transpose of some rows of the Jacobian of F = (grad_v, -grad_w).
        top, bottom = self.split(torch.cat([H, Jt.mT], 1), torch.cat([-Jt, G], 1))
        (H, _), (Jt, G) = (
            self.split(x.mT[..., : self._n], x.mT[..., self._n :]) for x in (top, bottom)
        )
        curvature = diagonal(H).abs()
        return DenseMatrices(
            Dense(H), Dense(-Jt.mT), Dense(G), curvature, diagonal(G).abs(), temper(curvature)
        )
