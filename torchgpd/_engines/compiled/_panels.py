"""Order the nodes of a symmetric pattern, and cut its factor into panels (see `kernels._ldl`)."""

import itertools
import math
from collections.abc import Hashable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

#: The most columns of a panel.
_WIDTH = 64
#: A column joins a panel if that pads it with no more zeros than this, plus a share of its height.
_PADDING, _PADDING_SHARE = 2, 0.1
#: With fewer rows than this, a column is faster alone, in scalar instructions.
_FEWEST_ROWS = 6
#: Columns with the same rows share a panel. Unless they are leaves, they must have this many,
_FEWEST_TWIN_ROWS = 8
#: and comparing more than this would take too long.
_MOST_TWIN_ROWS = 500
#: Leaves are padded to be twins only if there are this many.
_FEWEST_NEAR_TWINS = 4
#: A node with this multiple of the root of the order as its degree is ordered last, as in AMD.
_DENSE = 10
#: Common panels are kept if they take this many multiplications for each entry of the factor.
_WORTH_SHARING = 4
#: Fixed nodes that touch all others, and not each other, go first unless the others are this many
#: times as many.
_TALL = 1.25


def analyse(
    pattern: sp.csr_array, fixed: np.ndarray
) -> tuple[dict[str, np.ndarray], int, int, float]:
    """The fields of `Layout` for the factor, its common panels, its length and the work to make it.

    `fixed` marks the nodes whose diagonal entries are the same in every factorisation.
    """
    order = _minimum_degree(pattern)
    coupling = pattern[fixed][:, ~fixed]
    is_diagonal = pattern[fixed].nnz - coupling.nnz == fixed.sum()
    if (
        is_diagonal
        and coupling.nnz == math.prod(coupling.shape)
        and coupling.shape[1] <= _TALL * coupling.shape[0]
    ):
        order = order[np.argsort(~fixed[order], kind="stable")]
    parents, counts, twins = _elimination_tree(columns := _under_diagonal(pattern, order))
    padded = pattern
    if groups := _near_twins(columns, order, _is_leaf(parents) & ~_has_twin(twins)):
        nodes = np.concatenate([np.repeat(own, len(rows)) for own, rows in groups])
        others = np.concatenate([np.tile(rows, len(own)) for own, rows in groups])
        zeros = sp.csr_array((np.ones(len(nodes), bool), (nodes, others)), pattern.shape)
        padded = pattern + zeros + zeros.T
        order = order[np.argsort(~np.isin(order, nodes), kind="stable")]
        parents, counts, twins = _elimination_tree(_under_diagonal(padded, order))
    post = _postorder(parents, twins)
    order, position = order[post], np.append(np.argsort(post), -1)
    first, head = _cut(position[parents[post]], counts[post], twins[post])
    width = np.diff(first)
    panel_of = np.repeat(np.arange(len(width)), width)
    start, rows = _rows_under(_under_diagonal(padded, order), first, panel_of)
    height = head + np.diff(start)
    place = np.append(0, np.cumsum(height * width))

    # Each stretch of a panel's rows that lies in one later panel is an update.
    source, target = (
        np.repeat(np.arange(len(width), dtype=np.int64), np.diff(start)),
        panel_of[rows],
    )
    edges = np.flatnonzero(np.diff(source * len(width) + target, prepend=-1, append=-1))
    by = np.argsort(target[edges[:-1]], kind="stable")
    begins, ends = edges[:-1][by], edges[1:][by]
    offset = (head - start[:-1])[source[begins]]
    updates = np.stack([source[begins], begins + offset, ends + offset], 1)

    position = np.argsort(order)
    i = position[np.repeat(np.arange(len(order)), np.diff(pattern.indptr))]
    j = position[pattern.indices]
    entries = np.flatnonzero(i > j)
    i, j = i[entries], j[entries]
    p = panel_of[j]
    under = np.searchsorted(source * len(order) + rows, p * len(order) + i) - start[p] + head[p]
    places = place[p] + (j - first[p]) * height[p] + np.where(panel_of[i] == p, i - first[p], under)
    work = np.square(counts[post], dtype=float) / 2
    leaves = (head == 1) & np.logical_and.reduceat(
        fixed[order] & _is_leaf(parents)[post], first[:-1]
    )
    common = int(np.append(leaves, False).argmin())
    common *= work[: first[common]].sum() > _WORTH_SHARING * place[-1]
    keys = target[begins] * len(width) + source[begins]
    fields = {
        "own_updates": np.searchsorted(keys, np.arange(len(width)) * len(width) + common),
        "permutation": order,
        "assembly": np.stack([entries, places], 1),
        "panel_first": first,
        "panel_head": head,
        "panel_place": place,
        "panel_start": start,
        "panel_rows": rows,
        "update_start": np.searchsorted(target[begins], np.arange(len(width) + 1)),
        "updates": updates,
    }
    return fields, common, int(place[-1]), float(work.sum())


def _minimum_degree(pattern: sp.csr_array) -> np.ndarray:
    """SuperLU's ordering, by way of an incomplete factorisation that drops everything."""
    degrees = np.diff(pattern.indptr)
    dense = degrees > _DENSE * math.sqrt(len(degrees))
    rest, last = np.flatnonzero(~dense), np.flatnonzero(dense)
    if len(rest) > 1:
        core = pattern[rest][:, rest].astype(float)
        core = sp.csc_matrix(core + len(degrees) * sp.eye_array(len(rest)))
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        rest = rest[np.argsort(spilu(core, drop_tol=1, fill_factor=1, **options).perm_c)]
    return np.concatenate([rest, last[np.argsort(degrees[last], kind="stable")]])


def _under_diagonal(pattern: sp.csr_array, order: np.ndarray) -> list[np.ndarray]:
    ordered = pattern[order].tocsc()[:, order]
    ordered.sort_indices()
    rows, starts = ordered.indices, ordered.indptr
    diagonal = np.flatnonzero(rows == np.repeat(np.arange(len(order)), np.diff(starts)))
    return [rows[a + 1 : b] for a, b in zip(diagonal.tolist(), starts[1:].tolist())]


def _elimination_tree(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's parent and count of rows; and a number that its twins share, or -1.

    Twins have the same rows, and so do not touch each other. A leaf's twins are leaves.
    """
    parents, counts, twins = (np.full(len(columns), -1) for _ in range(3))
    inherited: dict[int, set[int]] = {}
    kinds: dict[Hashable, int] = {}
    for j, own in enumerate(columns):
        if (rows := inherited.pop(j, None)) is None:
            known = len(kinds)
            twins[j], rows = kinds.setdefault(own.tobytes(), known), set()
            if twins[j] < known:  # Its twin has told the parent.
                counts[j], parents[j] = len(own), own[0] if len(own) else -1
                continue
        rows.discard(j)
        if len(rows) < len(columns) - j - 1:
            rows.update(own.tolist())
        counts[j] = len(rows)
        if twins[j] < 0 and _FEWEST_TWIN_ROWS <= len(rows) <= _MOST_TWIN_ROWS:
            twins[j] = kinds.setdefault(frozenset(rows), len(kinds))
        if rows:
            parent = parents[j] = j + 1 if j + 1 in rows else min(rows)
            small, large = sorted((rows, inherited.get(parent, set())), key=len)
            large |= small
            inherited[parent] = large
    return parents, counts, twins


def _near_twins(
    columns: list[np.ndarray], order: np.ndarray, lone: np.ndarray
) -> list[tuple[list[int], np.ndarray]]:
    """Runs of these leaves that a few zeros would make twins, with the nodes that they touch.

    The states of one stage of a linear system are such a run.
    """
    runs: list[tuple[list[int], set[int]]] = []
    for j in np.flatnonzero(lone)[np.argsort(order[lone])].tolist():
        if not _FEWEST_TWIN_ROWS <= len(columns[j]) <= _MOST_TWIN_ROWS:
            continue
        own = set(columns[j].tolist())
        if not runs or len(own - runs[-1][1]) > 1 or len(own | runs[-1][1]) > 2 * len(own):
            runs.append(([], set()))
        runs[-1][0].append(int(order[j]))
        runs[-1][1].update(own)
    return [(own, order[sorted(rows)]) for own, rows in runs if len(own) >= _FEWEST_NEAR_TWINS]


def _has_twin(twins: np.ndarray) -> np.ndarray:
    return (twins >= 0) & (np.bincount(twins + 1)[twins + 1] > 1)


def _is_leaf(parents: np.ndarray) -> np.ndarray:
    return np.bincount(parents + 1, minlength=len(parents) + 1)[1:] == 0


def _postorder(parents: np.ndarray, twins: np.ndarray) -> np.ndarray:
    """Leaves that have twins come first. Each other node, with any twins, follows its subtree."""
    grouped = _is_leaf(parents) & _has_twin(twins)
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    siblings, twin = dict[int, list[int]](), np.where(twins < 0, -1 - np.arange(len(twins)), twins)
    for j, parent in zip(np.flatnonzero(~grouped).tolist(), parents[~grouped].tolist()):
        if not siblings.setdefault(kind := int(twin[j]), []):
            children[parent].append(kind)
        siblings[kind].append(j)
    backwards, stack = [], children[-1]
    while stack:
        for j in siblings[stack.pop()]:
            backwards.append(j)
            stack += children[j]
    leaves = np.flatnonzero(grouped)
    return np.array([*leaves[np.argsort(twins[leaves], kind="stable")], *backwards[::-1]], int)


def _cut(parents: np.ndarray, counts: np.ndarray, twins: np.ndarray) -> tuple[np.ndarray, ...]:
    """The first column of each panel, and how many rows of its own square it keeps."""
    first, head = [0], [1]
    parent, count, twin = parents.tolist(), counts.tolist(), twins.tolist()
    for j in range(1, len(parent)):
        width = j - first[-1]
        if width < _WIDTH and twin[j] >= 0 and twin[j] == twin[j - 1] and head[-1] == 1:
            continue
        padding = count[j] + width - count[first[-1]]
        cheap = padding <= _PADDING + _PADDING_SHARE * count[j] and count[first[-1]] >= _FEWEST_ROWS
        has_twin = j + 1 < len(twin) and 0 <= twin[j] == twin[j + 1]
        if width < _WIDTH and parent[j - 1] == j and head[-1] == width and cheap and not has_twin:
            head[-1] += 1
        else:
            first.append(j)
            head.append(1)
    return np.array([*first, len(parent)]), np.array(head)


def _rows_under(
    columns: list[np.ndarray], first: np.ndarray, panel_of: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each panel's rows under its square start, and those rows."""
    inherited: dict[int, set[int]] = {}
    start, rows = [0], []
    for p, (a, b) in enumerate(itertools.pairwise(first.tolist())):
        entries = columns[a] if b == a + 1 else np.unique(np.concatenate(columns[a:b]))
        own = sorted(inherited.pop(p, set()).union(entries.tolist()).difference(range(a, b)))
        if own:
            inherited.setdefault(int(panel_of[own[0]]), set()).update(own)
        rows += own
        start.append(len(rows))
    return np.array(start), np.array(rows, int)
