"""Read a problem's sparsity, and weigh what a factorisation would cost each back end.

The rates were measured on two cores. Only their ratios matter, but for the limit on time.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from torch import Tensor
from torch.fx import Graph

from .._graph._pattern import Patterns, TooDense
from .._linalg._colouring import colour
from .._linalg._fill import estimate_fill
from .._linalg._sparse import Groups, Layout
from ._compressed import Compressed
from ._derivatives import Smooth

#: Seconds for each multiplication of a dense factorisation, and for each entry of its matrices.
_DENSE_WORK, _DENSE_ENTRY = 4e-11, 4e-9
#: Seconds for each multiplication of a sparse one, and each entry of its factor and its matrix.
_SPARSE_WORK, _FACTOR_ENTRY, _SPARSE_ENTRY = 6e-10, 4e-9, 1.5e-8
#: What a sparse factorisation costs besides, which keeps tiny problems dense.
_SPARSE_CALL = 1.5e-5
#: Bytes for each entry of the dense matrices, of a sparse factor, and of the sparse matrices.
_DENSE_BYTES, _FACTOR_BYTES, _SPARSE_BYTES = 64, 16, 200
#: Patterns are not followed past this many entries.
_LARGEST_PATTERN = 2e7


class Cost(NamedTuple):
    """Of one factorisation, for one sample."""

    seconds: float
    bytes: float

    def within(self, limits: "Cost") -> bool:
        return self.seconds <= limits.seconds and self.bytes <= limits.bytes


class SparseForm(NamedTuple):
    derivatives: Compressed
    cost: Cost
    #: The slots of the indices whose values the patterns hold for.
    read: set[int]


def dense_cost(n: int, m: int, smooth: Smooth) -> Cost:
    order = n + (m if smooth.g is not None and not smooth.diagonal_g else 0)
    entries = order * (order + m)
    return Cost(
        _DENSE_WORK * order**2 * (order / 6 + m) + _DENSE_ENTRY * entries, _DENSE_BYTES * entries
    )


def rotation_seconds(n: int, groups: Sequence[Groups]) -> float:
    """What the dense back end spends besides, on turning all of J into blocks' eigenvectors."""
    return _DENSE_ENTRY * n * sum(x.count * x.size**1.5 for x in groups if x.rank == x.size)


def may_gain(dense: Cost) -> bool:
    """Whether a sparse factorisation could be the faster at all."""
    return dense.seconds > _SPARSE_CALL


def sparse_form(
    smooth: Smooth, known: Mapping[int, Tensor], groups: Sequence[Groups], limits: Cost
) -> SparseForm | None:
    """None if it would not be within `limits`."""
    if smooth.g is not None and not smooth.diagonal_g:
        return None
    # A group's entries and its vectors all touch each other, whatever the order of elimination.
    if _SPARSE_WORK * sum(x.count * x.size * x.rank**2 / 2 for x in groups) > limits.seconds:
        return None
    most = min(limits.seconds / _SPARSE_ENTRY, limits.bytes / _SPARSE_BYTES, _LARGEST_PATTERN)
    try:
        f, phi = (Patterns(graph, known, 4 * most) for graph in (smooth.f, smooth.phi))
        H, (J,) = (f.hessian() + phi.hessian() + sp.eye_array(f.n, dtype=bool)).tocsr(), phi.outputs
    except TooDense:
        return None
    if H.nnz / 2 + J.nnz + sum(x.count * x.size * x.rank for x in groups) > most:
        return None
    H.sort_indices()
    J.sort_indices()
    layout = Layout(H, J, groups)
    fill, entries = estimate_fill(layout.pattern()), len(layout.rows)
    seconds = _SPARSE_WORK * fill.work + _FACTOR_ENTRY * fill.entries + _SPARSE_ENTRY * entries
    cost = Cost(seconds + _SPARSE_CALL, _FACTOR_BYTES * fill.entries + _SPARSE_BYTES * entries)
    if not cost.within(limits):
        return None
    return SparseForm(Compressed(smooth, layout, colour(H), colour(J)), cost, f.read | phi.read)


def dense_patterns(
    smooth: Smooth, n: int, m: int, known: Mapping[int, Tensor]
) -> tuple[sp.csr_array, sp.csr_array]:
    """The entries of the dense H and J that may not be zero, whatever the other data."""
    try:
        f, phi = (Patterns(graph, known, _LARGEST_PATTERN) for graph in (smooth.f, smooth.phi))
        return f.hessian() + phi.hessian(), phi.outputs[0]
    except TooDense:
        return sp.csr_array(np.ones((n, n), bool)), sp.csr_array(np.ones((m, n), bool))


def is_diagonal(graph: Graph) -> bool:
    """Whether the Hessian of a cost has entries on its diagonal alone."""
    try:
        hessian = Patterns(graph, {}, _LARGEST_PATTERN).hessian().tocoo()
    except TooDense:
        return False
    return bool((hessian.row == hessian.col).all())
