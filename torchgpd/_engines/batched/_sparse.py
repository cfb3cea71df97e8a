"""Sparse K. It works on the host, whatever the device of its tensors.

QDLDL factorises the whole system. A block's Hessian is a multiple of the identity but along a few
vectors of its basis. Each of those gets a row of its own, a helper, so that it fills nothing.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg._sparse import Layout, Sparsity
from ..._settings import UNPIVOTED_REGULARISATION
from ._matrix import Bases, Entries, Factors, Matrix
from ._ops import HELD, joined
from ._prox import Basis, Block
from ._sets import Simplex
from ._terms import Terms


def _like(x: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(x)).to(like.device)


class _Product:
    """With one sparse matrix for each sample, or with one for all."""

    def __init__(self, matrix: sp.sparray, count: int) -> None:
        self.matrix, self.count = matrix, count

    @staticmethod
    def of(sparsity: Sparsity, values: Tensor) -> "_Product":
        return _Product(sparsity.matrix(values.numpy(force=True)), len(values))

    def __call__(self, x: Tensor) -> Tensor:
        rows = x.expand(max(len(x), self.count), -1, -1).numpy(force=True)[:, 0]
        found = (self.matrix @ rows.T).T if self.count == 1 else self.matrix @ rows.ravel()
        return _like(found.reshape(len(rows), 1, self.matrix.shape[0] // self.count), x)


class _Helpers(NamedTuple):
    """Those of one block."""

    vectors: Tensor
    #: Their entries on the diagonal.
    pivots: Tensor
    #: The Hessian that they add, or None for the multipliers of sums.
    excess: Tensor | None


class Sparse(Matrix):
    def __init__(self, entries: Entries, h: Terms, layout: Layout) -> None:
        self.entries, self.h, self.layout = entries, h, layout
        self.m, self.n = layout.J.shape
        own, G = entries.H[:, _like(layout.diagonal, entries.H)], entries.G
        parts = own, -G if G.shape[-1] else G.new_zeros(1, self.m)
        size = max(map(len, parts))
        self._diagonal = torch.cat([x.expand(size, -1) for x in parts], -1).unsqueeze(1)
        self.curvature = self._diagonal.abs()

    def _products(self, H: Tensor, J: Tensor) -> tuple[_Product, _Product, _Product]:
        forward = _Product.of(self.layout.J, J)
        return _Product.of(self.layout.H, H), forward, _Product(forward.matrix.T, len(J))

    @cached_property
    def _signed(self) -> tuple[_Product, _Product, _Product]:
        return self._products(*self.entries[:2])

    @cached_property
    def _absolute(self) -> tuple[_Product, _Product, _Product]:
        return self._products(self.entries.H.abs(), self.entries.J.abs())

    def jacobian(self, x: Tensor) -> Tensor:
        (H, J, Jt), (v, w) = self._signed, x.split([self.n, self.m], -1)
        rows = torch.addcmul(J(v), self._diagonal[..., self.n :], w)
        return torch.cat([H(v) + Jt(w), rows], -1) * self.h.sign

    def of_v(self, x: Tensor) -> Tensor:
        x = x.expand(max(map(len, (x, *self.entries[:2]))), -1, -1)
        return torch.cat([product(x) for product in self._absolute[:2]], -1)

    def of_w(self, x: Tensor) -> Tensor:
        x = x.expand(max(map(len, (x, *self.entries))), -1, -1)
        return torch.cat([self._absolute[2](x), self.curvature[..., self.n :] * x], -1)

    def factorize(self, diagonal: Tensor, metric: Tensor, floor: Tensor, bases: Bases) -> Factors:
        h, layout, size = self.h, self.layout, len(diagonal)
        floor, found = floor.clamp(min=UNPIVOTED_REGULARISATION), dict(bases)
        added, blocks = torch.addcmul(diagonal, floor, metric), [b for b in h.blocks if b.rank]
        levels = [(b, b.own(added).amin(-1, True)) for b in blocks if b.rank >= b.length]
        levels += [(b, b.own(added)[..., -1:]) for b in blocks if b.rank < b.length]
        level = {b: x for b, x in levels if not isinstance(b, Simplex)}
        helpers = [
            _Helpers(b.own(torch.ones_like(added) * b.sign), -b.sign * added[..., b.helpers], None)
            if isinstance(b, Simplex)
            else _helpers(b, found.get(b), b.own(added), level[b], b.own(metric), floor)
            for b in blocks
        ]
        plain = [(b, level[b].expand(-1, -1, b.length)) for b in blocks if b in level]
        own = torch.addcmul(self._diagonal, h.sign, h.put(added[..., : h.size], plain))
        pieces = [self.entries.H[:, _like(layout.above, own)], self.entries.J]
        pieces += [*(x.vectors for x in helpers), own, *(x.pivots for x in helpers)]
        values = torch.cat([x.flatten(1).expand(size, -1) for x in pieces], -1)
        solve, positive = layout.systems.factorize(values.numpy(force=True))
        expected = int((h.sign > 0).sum()) + (
            values[:, len(layout.rows) - layout.order + h.size :] > 0
        ).sum(-1)

        def substitute(b: Tensor) -> Tensor:
            return torch.cat([*map(substitute_one, b.split(1, 1))], 1)

        def substitute_one(b: Tensor) -> Tensor:
            parts = [h.each(b[..., : h.size], [(x, y.back) for x, y in bases]) * h.sign]
            for block, of_block in zip(blocks, helpers):
                is_sum = isinstance(block, Simplex)
                parts.append(
                    -block.sign * b[..., block.helpers]  # type: ignore[attr-defined]
                    if is_sum
                    else torch.zeros_like(of_block.pivots).view(size, 1, -1)
                )
            x, *others = _like(solve(joined(parts)[:, 0].numpy(force=True)), b)[:, None].split(
                [part.shape[-1] for part in parts], -1
            )
            x = h.each(x, [(block, basis.turn) for block, basis in bases])
            stiff = [
                (block, _along_stiff(block, block.own(x), y, own.excess, level[block], metric))
                for block, own, y in zip(blocks, helpers, others)
                if own.excess is not None
            ]
            sums = [y for own, y in zip(helpers, others) if own.excess is None]
            return joined([h.put(x, stiff), *sums])

        return Factors(substitute, (_like(positive, own) == expected).view(size, 1, 1))


def _helpers(
    block: Block, basis: Basis | None, added: Tensor, level: Tensor, metric: Tensor, floor: Tensor
) -> _Helpers:
    rank, length = block.rank, block.length
    units = torch.eye(rank, length, dtype=added.dtype, device=added.device)
    vectors = units.repeat(len(added), 1, block.count)
    vectors = vectors if basis is None else basis.back(vectors)
    excess = pad(added - level, (0, rank - length))
    inverse = excess.reciprocal().clamp(-HELD, HELD)
    pivots = inverse + (floor / (level + metric[..., :1])).copysign(inverse)
    return _Helpers(
        vectors.unflatten(-1, (-1, length)).transpose(1, 2), -block.sign * pivots, excess
    )


def _along_stiff(
    block: Block, x: Tensor, helpers: Tensor, excess: Tensor, level: Tensor, metric: Tensor
) -> Tensor:
    """There the helper's regularisation would let the unknowns move, so they follow from it."""
    margin = 0, block.length - block.rank
    moves, excess = pad(block.sign * helpers.view_as(excess) / excess, margin), pad(excess, margin)
    return moves.where(excess > level + block.own(metric), x)
