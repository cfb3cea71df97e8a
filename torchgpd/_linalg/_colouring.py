"""Recover a sparse matrix from its products with a few vectors (Curtis, Powell and Reid, 1974).

Columns that share no row can be added up in one product. A long row would give every column a
product of its own, so long rows are read from the other side instead.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Colouring(NamedTuple):
    #: The product that each column joins, and each row; -1 for none.
    columns: np.ndarray
    rows: np.ndarray
    #: Where each entry, in the pattern's order, stands among the products with the matrix, which
    #: are followed by those with its transpose.
    places: np.ndarray

    @property
    def products(self) -> int:
        return int(self.columns.max(initial=-1) + self.rows.max(initial=-1)) + 2


def colour(pattern: sp.csr_array) -> Colouring:
    (height, width), lengths = pattern.shape, np.diff(pattern.indptr)
    row_of, column_of = np.repeat(np.arange(height), lengths), pattern.indices

    def fewest_products(longest: int) -> int:
        crossing = np.bincount(column_of[lengths[row_of] > longest], minlength=1).max()
        return crossing + lengths[lengths <= longest].max(initial=0)

    powers = [0, *(2**k for k in range(int(lengths.max(initial=0)).bit_length() + 1))]
    long = lengths > min(powers, key=fewest_products)
    columns = _greedy(pattern[~long].T.tocsr())
    rows = np.full(height, -1)
    rows[long] = _greedy(pattern[long])
    direct = columns[column_of] * height + row_of
    transposed = (columns.max(initial=-1) + 1) * height + rows[row_of] * width + column_of
    return Colouring(columns, rows, np.where(long[row_of], transposed, direct))


def _greedy(pattern: sp.csr_array) -> np.ndarray:
    """A colour for each row that is not empty, such that rows of one colour share no column."""
    starts, indices = pattern.indptr.tolist(), pattern.indices.tolist()
    colours, taken = [-1] * pattern.shape[0], [0] * pattern.shape[1]  # As bits, for each column.
    for row in range(pattern.shape[0]):
        if columns := indices[starts[row] : starts[row + 1]]:
            used = 0
            for column in columns:
                used |= taken[column]
            free = ~used & (used + 1)
            colours[row] = free.bit_length() - 1
            for column in columns:
                taken[column] |= free
    return np.array(colours, dtype=np.int64)
