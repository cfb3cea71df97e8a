"""Find the dense rectangles of K, for `kernels._products`."""

import numpy as np
import scipy.sparse as sp

#: The fewest columns of a rectangle, and its fewest entries.
_NARROWEST, _SMALLEST = 4, 16


def rectangles(
    pattern: sp.csr_array, mirror: np.ndarray, n: int, size: int
) -> dict[str, np.ndarray]:
    """The fields of `Layout`. None crosses from the variables to the rows, or on to the helpers."""
    starts, columns = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
    lengths = np.diff(starts)
    rows = np.repeat(np.arange(len(lengths)), lengths)

    def kind(nodes: np.ndarray) -> np.ndarray:
        return np.searchsorted([n, size], nodes, "right")

    # Runs of consecutive columns in one row. Those above the diagonal blocks are mirror images.
    breaks = (np.diff(columns, prepend=-2) != 1) | (columns == n) | (columns == size)
    breaks[starts[:-1]] = True
    entry = np.flatnonzero(breaks)
    runs = np.stack([rows[entry], columns[entry], np.diff(entry, append=len(rows)), entry])
    runs = runs[:, (runs[2] >= _NARROWEST) & (kind(runs[0]) >= kind(runs[1]))]
    row, column, width, entry = runs[:, np.lexsort(runs[:3])]
    alike = np.stack([column, width, lengths[row], entry - starts[row], kind(row)])
    is_new = np.diff(alike, prepend=-1).any(0) | (np.diff(row, prepend=-2) != 1)
    top = np.flatnonzero(is_new)
    height = np.diff(top, append=len(row))
    is_large = height * width[top] >= _SMALLEST
    is_mirrored = kind(row) > kind(column)

    inside = is_large[is_new.cumsum() - 1]
    edges = np.zeros(len(rows) + 1, int)
    edges[entry[inside]] += 1
    edges[(entry + width)[inside]] -= 1
    covered = edges.cumsum()[:-1] > 0
    covered[mirror[covered & (kind(rows) > kind(columns))]] = True
    rest = np.flatnonzero(~covered)
    table = (
        row[top],
        height,
        column[top],
        width[top],
        entry[top],
        lengths[row[top]],
        is_mirrored[top],
    )
    parts = np.bincount(3 * rows[rest] + kind(columns[rest]), minlength=3 * len(lengths))
    return {
        "rectangles": np.stack(table, 1)[is_large],
        "scattered_start": np.append(0, parts.cumsum()),
        "scattered": np.stack([rest, columns[rest]], 1),
    }
