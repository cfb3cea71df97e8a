"""Dense K, and the factors of its quasi-definite system by Cholesky's method alone.

Batched LU can hang in MKL, and torch's LDL' takes one sample at a time on a GPU. So the rows that
are diagonal in the system are eliminated, as in the normal equations. What is left is definite,
unless there are equalities or a maximiser. Those get a second block of the factor, after the first
has been augmented as in Golub and Greif (2003).
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from ..._linalg._ops import cholesky, diagonal, identity
from ..._settings import AUGMENTATION, JITTER
from ._matrix import Bases, Entries, Factors, Matrix
from ._ops import joined
from ._terms import Terms


class Workspace:
    """Matrices that each factorisation overwrites. On a CPU, fresh pages are slow."""

    def __init__(self) -> None:
        self._kept: dict[str, Tensor] = {}

    def __call__(self, name: str, op: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
        if not torch.is_inference_mode_enabled():
            return op(*args, **kwargs)
        self._kept[name] = op(*args, **kwargs, out=self._kept.get(name))
        return self._kept[name]


class Partition:
    """The unknowns of the system: the minimised, the maximised, and the rows to be eliminated."""

    def __init__(self, h: Terms, n: int, has_dense_g: bool) -> None:
        self.is_game, dense = h.is_game, [x.place for x in h.blocks if x.is_dense]
        groups, start = [list[slice]() for _ in range(3)], 0
        for sign, length, is_free in (*h.runs, *((-x.sign, x.count, True) for x in h.sums)):
            place = slice(start, start := start + length)
            is_kept = place.start < n or is_free or has_dense_g or place in dense
            groups[(sign < 0) if is_kept else 2].append(place)
        self.lengths = [sum(x.stop - x.start for x in group) for group in groups]
        order, kept = [x for group in groups for x in group], _in_order(groups[0] + groups[1])

        def indices(places: list[slice]) -> Tensor:
            return torch.cat([torch.arange(x.start, x.stop, device=h.sign.device) for x in places])

        #: Those that are not eliminated, in their own order, and where each run starts among them.
        self.kept, ends = indices(kept), itertools.accumulate(x.stop - x.start for x in kept)
        self.starts = {x.start: end - x.stop + x.start for x, end in zip(kept, ends)}
        #: From their own order to the partition's, for all and for those. None if they are equal.
        self.places = None if order == _in_order(order) else indices(order)
        self.ranks = None if order[: len(kept)] == kept else indices(order[: len(kept)])
        self.ranks = self.ranks if self.ranks is None else self.ranks.argsort().argsort()
        self.inverse = None if self.places is None else self.places.argsort()
        signs = [h.sign, *(h.sign.new_full((1, 1, x.count), -x.sign) for x in h.sums)]
        #: Of the eliminated rows.
        self.sign = self.apart(joined(signs))[2]
        self.workspace = Workspace()

    def apart(self, x: Tensor) -> Sequence[Tensor]:
        x = x if self.places is None else x.index_select(-1, self.places)
        return x.split_with_sizes(self.lengths, -1)


def _in_order(places: list[slice]) -> list[slice]:
    return sorted(places, key=lambda x: (x.start, x.stop))


def _flat(matrix: Tensor) -> Tensor:
    """One that all samples share makes one large product, and not many small ones."""
    return matrix.squeeze(0) if matrix.shape[0] == 1 else matrix


def _stacked(parts: list[Tensor], dim: int) -> Tensor:
    sizes = [x.shape[0] for x in parts if x.shape[0] != 1]
    if 0 < len(sizes) < len(parts):
        parts = [x if x.shape[0] != 1 else x.expand(sizes[0], -1, -1) for x in parts]
    return torch.cat(parts, dim)


class Dense(Matrix):
    """It holds the rows of K that belong to v, and to w too unless those are many."""

    def __init__(self, entries: Entries, h: Terms, partition: Partition) -> None:
        H, Jt, G = entries
        self.h, self.partition, self.n, self.m = h, partition, *Jt.shape[1:]
        self.rows = _stacked(
            [H.lerp(H.mT, 0.5), Jt], -1
        )  # Rounding can leave H far from symmetric.
        self.G = None if not G.shape[-1] else G.unsqueeze(1) if G.ndim == 2 else G
        self.is_whole = G.ndim == 3 or self.m <= self.n
        if self.is_whole:
            self.rows = _stacked([self.rows, self._rows_of_w(Jt.mT)], 1)
        else:
            self._J = _flat(Jt.mT)
        self._signed = _flat(self.rows * h.sign)

    def _rows_of_w(self, J: Tensor, chosen: Tensor | None = None) -> Tensor:
        if self.G is None:
            return pad(J, (0, self.m))
        if chosen is not None:
            is_own = chosen.unsqueeze(-1) == torch.arange(self.m, device=J.device)
            return _stacked([J, -self.G * is_own], -1)
        is_diagonal = self.G.shape[1] != self.m
        return _stacked([J, -(torch.diag_embed(self.G[:, 0]) if is_diagonal else self.G)], -1)

    @cached_property
    def curvature(self) -> Tensor:  # type: ignore[override]
        own = diagonal(self.rows).unsqueeze(1)
        if not self.is_whole:
            own = pad(own, (0, self.m)) if self.G is None else _stacked([own, self.G], -1)
        return own.abs()

    def jacobian(self, x: Tensor) -> Tensor:
        if self.is_whole:
            return x @ self._signed
        of_v, of_w = x.split_with_sizes((self.n, self.m), -1)
        product = self._by_w(of_w, self._J, None if self.G is None else -self.G)
        return torch.addcmul(of_v @ self._signed, product, self.h.sign)

    def _by_w(self, x: Tensor, J: Tensor, corner: Tensor | None) -> Tensor:
        return pad(x @ J, (0, self.m)) if corner is None else torch.cat([x @ J, x * corner], -1)

    @cached_property
    def _absolute(self) -> tuple[Tensor, ...]:
        rows = self._signed.abs()
        if self.is_whole:
            return tuple(rows.split_with_sizes((self.n, self.m), -2))
        return rows, rows[..., self.n :].mT

    def of_v(self, x: Tensor) -> Tensor:
        return x @ self._absolute[0]

    def of_w(self, x: Tensor) -> Tensor:
        if self.is_whole:
            return x @ self._absolute[1]
        return self._by_w(x, self._absolute[1], None if self.G is None else self.G.abs())

    @cached_property
    def _kept(self) -> Tensor:
        """The rows of the system that are not eliminated, in order, with all of their columns."""
        h, lengths, n = self.h, self.partition.lengths, self.n
        helpers, rows = h.order - h.size, self.rows
        count = h.size - lengths[2]
        if count == n:
            rows = rows[:, :n] if self.is_whole else rows
        elif count < h.size or not self.is_whole:
            kept = self.partition.kept[:count]
            if self.is_whole:
                rows = rows.index_select(1, kept)
            else:
                J = rows[..., n:].mT.index_select(1, chosen := kept[n:] - n)
                rows = _stacked([rows, self._rows_of_w(J, chosen)], 1)
        if helpers:
            own = h.spread(identity(h.sign.new_empty(helpers))[None]) * h.sign
            columns = own.index_select(-1, self.partition.kept[:count])
            rows = _stacked([_stacked([rows, columns.mT], -1), pad(own, (0, helpers))], 1)
        return rows

    def _blocks(self, rows: Tensor) -> "_Blocks":
        partition, (first, second, _) = self.partition, self.partition.lengths
        rows = rows if partition.ranks is None else rows.index_select(1, partition.ranks)
        G = self.G
        if G is not None and partition.lengths[2]:
            G = partition.apart(pad(G.abs(), (self.n, self.h.order - self.h.size)))[2]
        if not second:
            A, Bt, Et = partition.apart(rows)
            return _Blocks(A, Bt, None, _flat(Et), _flat(Et.mT), G)
        top, bottom = rows.split_with_sizes((first, second), 1)
        (A, Bt, Et), (_, C, Ft) = partition.apart(top), partition.apart(bottom)
        Et = torch.cat([Et, Ft], 1) if partition.is_game else Et
        return _Blocks(A, Bt, -C, _flat(Et), _flat(Et.mT), G)

    @cached_property
    def _plain_blocks(self) -> "_Blocks":
        return self._blocks(self._kept)

    def _turned(self, bases: Bases) -> Tensor:
        rows = self.h.each(self._kept, [(b, x.turn) for b, x in bases])
        for block, basis in bases:
            if (start := self.partition.starts.get(block.place.start)) is not None:
                end = start + block.count * block.length
                own = basis.turn(rows[:, start:end].mT).mT
                if basis.dense is not None:
                    margins = block.place.start, self.h.order - block.place.stop
                    own = own.add(pad(basis.dense, margins), alpha=block.sign)
                rows = rows.slice_scatter(own, 1, start, end)
        return rows

    def factorize(self, diagonal: Tensor, metric: Tensor, floor: Tensor, bases: Bases) -> Factors:
        blocks = self._blocks(self._turned(bases)) if bases else self._plain_blocks
        return _factors(blocks, self.partition, torch.addcmul(diagonal, floor, metric), metric)


class _Blocks(NamedTuple):
    """`[A, B'; B, -C]`, the eliminated rows E, and what g adds to their diagonal."""

    A: Tensor
    Bt: Tensor
    C: Tensor | None
    Et: Tensor
    E: Tensor
    G: Tensor | None


def _factors(blocks: _Blocks, partition: Partition, added: Tensor, metric: Tensor) -> Factors:
    (A, Bt, C, Et, E, G), (first, second, third) = blocks, partition.lengths
    (of_first, of_second, pivots), into = partition.apart(added), partition.workspace
    if third:
        pivots = pivots if G is None else pivots + G
        gram = into("gram", torch.matmul, into("weighted", torch.div, Et, pivots), E)
        if partition.is_game and C is not None:  # A row belongs to one player.
            gram, C = gram[:, :first, :first].clone(), C + gram[:, first:, first:]
        A = gram.add_(A).addcmul_(identity(A), of_first)
    else:
        A = into("gram", torch.addcmul, A, identity(A), of_first)
    if C is None:
        inverse, ok = _definite(A)
    else:
        C = into("C", torch.addcmul, C, identity(C), of_second)
        inverse, ok = _quasi_definite(A, Bt, C, partition.apart(metric)[1], into)

    def substitute(b: Tensor) -> Tensor:
        top, bottom, rows = partition.apart(b)
        if not third:
            x = inverse(top, bottom)
        elif not partition.is_game:
            x = inverse(top - (rows := rows / pivots) @ E, bottom)
            x.append(torch.addcdiv(rows, x[0] @ Et, pivots))
        else:
            pulls = ((rows := rows / pivots) @ E).split_with_sizes((first, second), -1)
            x = inverse(top - pulls[0], bottom + pulls[1])
            x.append(torch.addcdiv(rows, joined(x) @ Et * partition.sign, pivots, value=-1))
        whole = joined(x)
        return whole if partition.inverse is None else whole.index_select(-1, partition.inverse)

    return Factors(substitute, ok)


_Inverse = Callable[[Tensor, Tensor], list[Tensor]]


def _root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The upper factor. It overwrites `matrix`."""
    diagonal(matrix).mul_(1 + JITTER * matrix.shape[-1] ** 0.5)
    factor, ok = cholesky(matrix)
    return factor, ok.unsqueeze(-1)


def _over(x: Tensor, upper: Tensor) -> Tensor:
    return solve_triangular(upper, x, upper=True, left=False)


def _under(x: Tensor, lower: Tensor) -> Tensor:
    return solve_triangular(lower, x, upper=False, left=False)


def _definite(A: Tensor) -> tuple[_Inverse, Tensor]:
    U, ok = _root(A)
    L = U.mT
    return lambda top, _: [_under(_over(top, U), L)], ok


def _quasi_definite(
    A: Tensor, Bt: Tensor, C: Tensor, metric: Tensor, into: Workspace
) -> tuple[_Inverse, Tensor]:
    """Solve `[A, B'; -B, C] (x, y) = (top, bottom)`. It overwrites `A`.

    With `y = z + W B x`, the first block gains `B' (2 W - W C W) B`. That makes it definite
    wherever the inertia is right, and W is no larger than that needs.
    """
    sizes, least = into("sizes", torch.abs, C.detach()), AUGMENTATION * metric
    roots = (diagonal(sizes).unsqueeze(1) + least).sqrt()
    inverse_w = torch.addcmul(least, roots, roots.reciprocal() @ sizes)
    scaled = into("scaled", torch.div, Bt, inverse_w)
    mixed = into("mixed", torch.baddbmm, Bt, scaled, C, alpha=-1)
    U, first_ok = _root(A.baddbmm_(scaled, into("sum", torch.add, Bt, mixed).mT))
    Y = into("Y", solve_triangular, U, mixed.mT, upper=True, left=False)
    V, second_ok = _root(into("V", torch.baddbmm, C, Y, Yt := Y.mT))
    L, M, back = U.mT, V.mT, scaled.mT

    def inverse(top: Tensor, bottom: Tensor) -> list[Tensor]:
        half = _over(torch.baddbmm(top, bottom, back, alpha=-1), U)
        z = _under(_over(torch.baddbmm(bottom, half, Yt), V), M)
        x = _under(torch.baddbmm(half, z, Y, alpha=-1), L)
        return [x, torch.baddbmm(z, x, scaled)]

    return inverse, first_ok & second_ok
