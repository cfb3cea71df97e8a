"""The sparse back end. It works on the host, whatever the device of its tensors.

Both of its systems have the form

    [ H + P   J' ]
    [ J      -Q  ]

where P and Q are diagonal but for a few eigenvectors, as of a simplex, a ball or a cone. Each of
those gets a row and a column of its own, so that it fills nothing.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ._ldl import Systems
from ._matrices import Factors, Matrices, Matrix, Side
from ._slopes import Slope, Spectrum, apply, blocks_of, mapped

#: A slope of zero has no inverse. An entry's is taken to be the first number, and an
#: eigenvector's the second, since it cancels against the diagonal in factors with no pivoting.
_OFF, _SOFT = 1e-30, 1e-8
#: What the adjoint's system gets on its diagonal. Without pivoting, less would not be stable.
_FLOOR = 1e-8
#: A sparse entry is as much work as this many dense ones.
_WEIGHT = 10


class Groups(NamedTuple):
    """Equal groups of entries in a row, each coupled by `rank` eigenvectors."""

    start: int
    count: int  # type: ignore[assignment]
    size: int
    rank: int


class Sparsity:
    """The pattern of a matrix, with the entries row by row."""

    def __init__(self, pattern: sp.csr_array) -> None:
        self.shape, self.starts, self.columns = pattern.shape, pattern.indptr, pattern.indices
        self.rows = np.repeat(np.arange(self.shape[0]), np.diff(self.starts))
        self._repeated = self.columns, self.starts

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        """The block-diagonal matrix that has one block for each row of `values`."""
        (count, entries), (height, width) = values.shape, self.shape
        columns, starts = self._repeated
        if len(starts) <= count * height:
            shifts = np.arange(count)[:, None]
            kind = np.int32 if count * max(entries, width) < 2**31 else np.int64
            columns = (self.columns + shifts * width).ravel().astype(kind)
            starts = np.append(
                (self.starts[:-1] + shifts * entries).ravel(), count * entries
            ).astype(kind)
            self._repeated = columns, starts
        parts = values.ravel(), columns[: count * entries], starts[: count * height + 1]
        return sp.csr_array(parts, shape=(count * height, count * width))


class Layout:
    """The pattern of the whole system. That of H has the whole diagonal."""

    def __init__(self, H: sp.csr_array, J: sp.csr_array, groups: Sequence[Groups]) -> None:
        self.H, self.J, (m, n) = Sparsity(H), Sparsity(J), J.shape
        self.above = np.flatnonzero(self.H.rows < self.H.columns)
        self.diagonal = np.flatnonzero(self.H.rows == self.H.columns)
        rows, columns = (
            [self.H.rows[self.above], self.J.columns],
            [self.H.columns[self.above], n + self.J.rows],
        )
        self.order = n + m
        for start, count, size, rank in groups:
            group, vector, entry = np.indices((count, rank, size)).reshape(3, -1)
            rows.append(start + group * size + entry)
            columns.append(self.order + group * rank + vector)
            self.order += count * rank
        self.rows, self.columns = (
            np.concatenate([*x, np.arange(self.order)]) for x in (rows, columns)
        )

    @cached_property
    def systems(self) -> Systems:
        return Systems(self.rows, self.columns, self.order)

    def pattern(self) -> sp.csr_array:
        upper = sp.csr_array((np.ones(len(self.rows), bool), (self.rows, self.columns)))
        return (upper + upper.T).tocsr()


def _host(x: Tensor) -> np.ndarray:
    return x.numpy(force=True)


def _like(x: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(x)).to(like.device)


class Sparse(Matrix):
    def __init__(self, sparsity: Sparsity, values: Tensor) -> None:
        self.sparsity, self.values = sparsity, values

    @cached_property
    def _matrix(self) -> sp.csr_array:
        return self.sparsity.matrix(_host(self.values))

    @cached_property
    def _transposed(self) -> sp.csc_array:
        return self._matrix.T

    def forward(self, x: Tensor) -> Tensor:
        return self._times(self._matrix, x)

    def backward(self, y: Tensor) -> Tensor:
        return self._times(self._transposed, y)

    def map(self, function: Callable[[Tensor], Tensor], rows: Tensor | None = None) -> "Sparse":
        scale = 1 if rows is None else rows.index_select(1, _like(self.sparsity.rows, rows))
        return Sparse(self.sparsity, function(self.values * scale))

    def select(self, index: Tensor) -> "Sparse":
        return self if len(self.values) == 1 else Sparse(self.sparsity, self.values[index])

    def _times(self, matrix: sp.sparray, x: Tensor) -> Tensor:
        if (count := len(self.values)) == 1:
            return _like((matrix @ _host(x).T).T, x)
        return _like((matrix @ _host(x.expand(count, -1)).ravel()).reshape(count, -1), x)


class SparseMatrices(Matrices):
    H: "Hessian"
    J: Sparse

    @property
    def entries(self) -> int:
        return _WEIGHT * len(self.H.layout.rows)

    def adjoint(self, primal: Side, dual: Side, early_exit: bool) -> Factors:
        def compliance(d: Tensor, soft: Tensor | float, g: Tensor | float) -> Tensor:
            return (d - d.square() + _FLOOR) / (d.square() + soft * _FLOOR**0.5) + g

        G = None if self.G is None else self.dual_curvature * dual.step
        values = self._values(
            self.H.diagonal, _parts(primal, compliance, 1), _parts(dual, compliance, -1, G)
        )
        (factors, _), n = self.H.layout.systems.factorize(values), primal.step.shape[1]
        Dv, Dw = (
            mapped(x.slope, x.step, lambda d, _: d / (d.square() + _OFF)) for x in (primal, dual)
        )
        root = torch.cat([primal.root, dual.root], -1)

        def undo(x: Tensor) -> Tensor:
            return torch.cat([apply(Dv, x[:, :n]), apply(Dw, x[:, n:])], -1)

        def solve(b: Tensor) -> Tensor:
            return undo(_like(factors(_host(undo(b) / root)), b) / root)

        return Factors(solve, _FLOOR, torch.ones_like(root[:, :1], dtype=torch.bool))

    def _values(self, own: Tensor, primal: Sequence[Slope], dual: Sequence[Slope]) -> np.ndarray:
        """The entries of the system. A `Spectrum` here has the signed inverse step."""
        diagonals, vectors, signs = [], [], []
        for part in (*primal, *dual):
            if isinstance(part, Spectrum):
                diagonals.append(part.step * part.base)
                scale = part.step.unflatten(1, (part.vectors.shape[1], 1, -1))
                weights = (part.values - part.level) * scale[..., 0].sign()
                vectors.append(
                    (part.vectors * (scale * weights.unsqueeze(-1)).abs().sqrt()).flatten(1)
                )
                signs.append(torch.where(weights > 0, -1.0, 1.0).flatten(1))
            else:
                assert isinstance(part, Tensor)
                diagonals.append(part)
        if primal:
            own = own + torch.cat(diagonals[: len(primal)], -1)
        size, layout = max(len(x) for x in (own, *diagonals)), self.H.layout
        pieces = [self.H.above, self.J.values, *vectors, own, *diagonals[len(primal) :], *signs]
        values = np.empty((size, len(layout.rows)))
        ends = np.cumsum([x.shape[1] for x in pieces])
        for x, end in zip(pieces, ends):
            values[:, end - x.shape[1] : end] = _host(x)
        return values


class Hessian(Sparse):
    def __init__(self, layout: Layout, values: Tensor) -> None:
        super().__init__(layout.H, values)
        self.layout = layout
        self.diagonal, self.above = (
            values.index_select(1, _like(x, values)) for x in (layout.diagonal, layout.above)
        )

    def select(self, index: Tensor) -> "Hessian":
        return self if len(self.values) == 1 else Hessian(self.layout, self.values[index])


def _parts(
    side: Side, function: Callable[..., Tensor], sign: int, extra: Tensor | None = None
) -> list[Slope]:
    """`sign * function(D) / step` for each block. It also takes a stand-in for 0, and `extra`."""
    parts: list[Slope] = []
    for slope, step, g in blocks_of(side.slope, side.step, extra):
        if isinstance(slope, Tensor):
            parts.append(function(slope / step, _OFF, g) / (step if sign > 0 else -step))
            continue
        spectrum = slope.spectrum()
        soft = _OFF + _SOFT * spectrum.level
        each = spectrum.per_group(g)
        values, level = function(spectrum.values, soft, each), function(spectrum.level, _OFF, each)
        parts.append(
            Spectrum(sign / step, function(spectrum.base, _OFF, g), spectrum.vectors, values, level)
        )
    return parts
