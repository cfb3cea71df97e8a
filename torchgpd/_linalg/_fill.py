"""Estimate what a sparse factorisation will cost, without making it.

QDLDL orders a matrix only as part of factorising it, which can take hours if the factor is dense.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

_ROUNDS = 40
#: Each round eliminates nodes whose degree is within this quantile.
_LOW = 0.4
#: What is left counts as dense once it has this share of its entries, or this many of them.
_FULL, _MOST = 0.3, 3e6


class Fill(NamedTuple):
    #: The entries of the factor, and the multiplications that make it.
    entries: float
    work: float


def estimate_fill(symmetric: sp.csr_array) -> Fill:
    """Eliminate many nodes of low degree at a time, as a minimum-degree ordering would."""
    graph = (symmetric + sp.eye_array(symmetric.shape[0], dtype=bool)).tocsr()
    rng, counts = np.random.default_rng(0), []
    for _ in range(_ROUNDS):
        if graph.nnz >= min(_FULL * graph.shape[0] ** 2, max(_MOST, symmetric.nnz * 2)):
            break
        degrees = np.diff(graph.indptr)
        keys = degrees + rng.random(len(degrees))
        least = np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1])
        chosen = (keys == least) & (degrees <= np.quantile(degrees, _LOW))
        counts.append(degrees[chosen])
        border = graph[~chosen]
        cliques = border[:, chosen]
        # Nodes that have the same neighbours make the same clique.
        _, distinct = np.unique(rng.random(cliques.shape[0]) @ cliques, return_index=True)
        cliques = cliques[:, distinct]
        graph = (border[:, ~chosen] + cliques @ cliques.T).tocsr()
    lengths = np.concatenate([*counts, _envelope(graph)]).astype(float)
    return Fill(lengths.sum(), (lengths**2).sum() / 2)


def _envelope(graph: sp.csr_array) -> np.ndarray:
    """A bound on the length of each column of the factor, with long rows ordered last."""
    long = np.diff(graph.indptr) > graph.shape[0] / 2
    core, tail = graph[~long][:, ~long], np.arange(long.sum(), 0, -1)
    if not core.shape[0]:
        return tail
    order = reverse_cuthill_mckee(sp.csr_matrix(core), symmetric_mode=True)
    core = core[order][:, order].tocsr()
    first = np.minimum.reduceat(core.indices, core.indptr[:-1])
    open_rows = np.bincount(first, minlength=len(first)).cumsum() - np.arange(len(first))
    return np.concatenate([open_rows + len(tail), tail])
