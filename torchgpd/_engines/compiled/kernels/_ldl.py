"""The factors L D L' of a quasi-definite matrix, dense or sparse, without pivoting.

The factor is cut into panels: columns that have the same rows, stored column by column. It keeps
`L D` and the inverse of `D`, so an inverse of zero takes a node out of the system exactly. A panel
of columns that do not touch each other keeps only the diagonal of its own square.
"""

from ...._settings import PIVOT_NOISE
from ._blas import add_columns, axpy, dot_columns
from ._jit import (
    LANES,
    Reals,
    clear,
    copy,
    fewer,
    fma,
    inlined,
    kernel,
    larger,
    load,
    part,
    splat,
    store,
    times,
)
from ._sample import Sample

#: An update is made in tiles of `LANES` rows and this many columns.
TILE = 4


@kernel
def factorize(s: Sample) -> bool:
    """Of `rotated` plus `diagonal`, regularised. False if the inertia shows negative curvature."""
    factor, surplus = s.factor, 0
    if _is_common(s):
        copy(s.common, factor)
    else:
        clear(factor)
        for e in range(len(s.assembly) // 2):
            factor[s.assembly[2 * e + 1]] = s.rotated[s.assembly[2 * e]]
        if s.has_common:
            for p in range(s.common_panels, len(s.panel_head)):
                _apply_updates(s, p, s.update_start[p], s.own_updates[p])
            copy(factor, s.common)
    for p in range(s.common_panels if s.has_common else 0, len(s.panel_head)):
        first, head = s.panel_first[p], s.panel_head[p]
        width, height = s.panel_first[p + 1] - first, head + s.panel_start[p + 1] - s.panel_start[p]
        panel = part(factor, s.panel_place[p], height * width)
        _apply_updates(
            s, p, s.own_updates[p] if s.has_common else s.update_start[p], s.update_start[p + 1]
        )
        for j in range(width):
            own = j if head > 1 else 0
            if own % TILE == 0 and own:
                _update_within(s, panel, height, first, j, fewer(TILE, width - j))
            node, column = s.permutation[first + j], part(panel, j * height + own, height - own)
            s.inverse_pivot[first + j] = 0.0
            if s.weight[node] == 0:
                continue
            for k in range(own - own % TILE, own):
                source = part(panel, k * height + j, height - j)
                axpy(-source[0] * s.inverse_pivot[first + k], source, column)
            sign, scale = s.sign[node], 1 / s.weight[node]
            pivot = sign * (column[0] + s.rotated[s.diagonal_entry[node]] + s.diagonal[node])
            pivot += s.regularisation * scale
            if pivot < -PIVOT_NOISE * scale:
                surplus += sign
            else:
                pivot = larger(s.regularisation * scale, abs(pivot))
            s.inverse_pivot[first + j] = sign / pivot
    return surplus == 0


@kernel
def _is_common(s: Sample) -> bool:
    """Whether `common` still holds the elimination of the first panels, whose pivots this sets.

    Those are of free variables with curvature of their own, which need no regularisation. So
    samples with the same K share that work, to the last bit.
    """
    same, s.has_common = s.has_common != 0, s.common_panels > 0
    for j in range(s.panel_first[s.common_panels]):
        node = s.permutation[j]
        pivot = s.rotated[s.diagonal_entry[node]] + s.diagonal[node]
        same = same and s.inverse_pivot[j] == 1 / pivot
        s.inverse_pivot[j] = 1 / pivot
        if not s.sign[node] * pivot * s.weight[node] > PIVOT_NOISE:
            s.has_common = same = False
    return same


@kernel
def _apply_updates(s: Sample, p: int, begin: int, end: int) -> None:
    """Those with these numbers, to panel `p`."""
    if begin == end:
        return
    first, head, start = s.panel_first[p], s.panel_head[p], s.panel_start[p]
    below = s.panel_start[p + 1] - start
    for i in range(s.panel_first[p + 1] - first):
        s.relative[first + i] = fewer(i, head - 1)
    for i in range(below):
        s.relative[s.panel_rows[start + i]] = head + i
    panel = part(s.factor, s.panel_place[p], s.panel_place[p + 1] - s.panel_place[p])
    for k in range(begin, end):
        _update(s, panel, first, head + below, k)


@kernel
def _tile(s: Sample, source: Reals, height: int, inverse: Reals, i: int, j: int) -> None:
    """Rows from `i` of `-L D L'` in columns from `j`, for the columns that `inverse` covers."""
    a = b = c = d = splat(0.0)
    last, at = height - 1, 0
    j1, j2, j3 = fewer(j + 1, last), fewer(j + 2, last), fewer(j + 3, last)
    for k in range(len(inverse)):
        lanes = times(load(source, at + i, height - i), splat(inverse[k]))
        a = fma(lanes, splat(source[at + j]), a)
        b = fma(lanes, splat(source[at + j1]), b)
        c = fma(lanes, splat(source[at + j2]), c)
        d = fma(lanes, splat(source[at + j3]), d)
        at += height
    store(s.tile, 0, LANES, a)
    store(s.tile, LANES, LANES, b)
    store(s.tile, 2 * LANES, LANES, c)
    store(s.tile, 3 * LANES, LANES, d)


@inlined
def _subtract(s: Sample, column: int, target: Reals, at: int, count: int) -> None:
    """A column of the tile from consecutive entries."""
    lanes = fma(splat(-1.0), load(s.tile, column * LANES, LANES), load(target, at, count))
    store(target, at, count, lanes)


@kernel
def _update_within(s: Sample, panel: Reals, height: int, first: int, j: int, count: int) -> None:
    """Apply a panel's first `j` columns to its next `count`."""
    i = j
    while i < height:
        _tile(s, panel, height, part(s.inverse_pivot, first, j), i, j)
        for k in range(count):
            _subtract(s, k, panel, (j + k) * height + i, height - i)
        i += LANES


@kernel
def _update(s: Sample, target: Reals, first: int, target_height: int, number: int) -> None:
    """Apply an earlier panel to `target`, whose columns begin at `first`."""
    q, j, stop = s.updates[3 * number], s.updates[3 * number + 1], s.updates[3 * number + 2]
    rows, relative, start = s.panel_rows, s.relative, s.panel_start[q] - s.panel_head[q]
    height, width = s.panel_start[q + 1] - start, s.panel_first[q + 1] - s.panel_first[q]
    source = part(s.factor, s.panel_place[q], height * width)
    inverse = part(s.inverse_pivot, s.panel_first[q], width)
    if width == 1:
        if inverse[0] == 0:
            return
        tail = height  # From there on, the rows are consecutive in the target too.
        if height - j > LANES:
            tail = height - 1
            while tail > j and relative[rows[start + tail - 1]] + 1 == relative[rows[start + tail]]:
                tail -= 1
        while j < stop:
            at, multiple, i = (rows[start + j] - first) * target_height, source[j] * inverse[0], j
            while i < tail:
                target[at + relative[rows[start + i]]] -= multiple * source[i]
                i += 1
            if i < height:
                at += relative[rows[start + i]]
                axpy(-multiple, part(source, i, height - i), part(target, at, height - i))
            j += 1
        return
    i = begin = j
    while i < height:  # A strip of rows stays in the cache for all the columns.
        count, top, j = fewer(LANES, height - i), relative[rows[start + i]], begin
        joined = relative[rows[start + i + count - 1]] == top + count - 1
        while j < fewer(stop, i + count):
            _tile(s, source, height, inverse, i, j)
            for k in range(fewer(TILE, stop - j)):
                at = (rows[start + j + k] - first) * target_height
                if joined:
                    _subtract(s, k, target, at + top, count)
                else:
                    for lane in range(count):
                        target[at + relative[rows[start + i + lane]]] -= s.tile[k * LANES + lane]
            j += TILE
        i += LANES


@kernel
def substitute(s: Sample, b: Reals, out: Reals) -> None:
    """Solve with the factors."""
    x, rows, inverse, factor = s.permuted, s.panel_rows, s.inverse_pivot, s.factor
    for i in range(len(x)):
        x[i] = b[s.permutation[i]]
    for p in range(len(s.panel_head)):
        first, start, at = s.panel_first[p], s.panel_start[p], s.panel_place[p]
        if s.panel_first[p + 1] > first + 1:
            _forward(s, p)
            continue
        y = x[first] = x[first] * inverse[first]
        for i in range(s.panel_start[p + 1] - start if y != 0 else 0):
            x[rows[start + i]] -= y * factor[at + 1 + i]
    for back in range(len(s.panel_head)):
        p = len(s.panel_head) - 1 - back
        first, start, at = s.panel_first[p], s.panel_start[p], s.panel_place[p]
        if s.panel_first[p + 1] > first + 1:
            _backward(s, p)
            continue
        y = 0.0
        for i in range(s.panel_start[p + 1] - start if inverse[first] != 0 else 0):
            y += x[rows[start + i]] * factor[at + 1 + i]
        x[first] -= y * inverse[first]
    for i in range(len(x)):
        out[s.permutation[i]] = x[i]


@kernel
def _forward(s: Sample, p: int) -> None:
    """Through one panel, in blocks of columns. `work` has an entry for each of its rows."""
    first, head, start = s.panel_first[p], s.panel_head[p], s.panel_start[p]
    width, below = s.panel_first[p + 1] - first, s.panel_start[p + 1] - start
    x, inverse, height = part(s.permuted, first, width), s.inverse_pivot, head + below
    panel, work = part(s.factor, s.panel_place[p], width * height), part(s.gathered, 0, height)
    clear(work)
    block, j = LANES if head > 1 else width, 0
    while j < width:
        end = fewer(j + block, width)
        for k in range(j, end):
            y = x[k]
            if head > 1:
                y -= work[k]
                for i in range(j, k):
                    y -= panel[i * height + k] * x[i]
            x[k] = y * inverse[first + k]
        top = fewer(end, head)
        columns = part(panel, j * height + top, (end - j) * height - top)
        add_columns(columns, height, part(x, j, end - j), part(work, top, height - top), False)
        j = end
    for i in range(below):
        s.permuted[s.panel_rows[start + i]] -= work[head + i]


@kernel
def _backward(s: Sample, p: int) -> None:
    first, head, start = s.panel_first[p], s.panel_head[p], s.panel_start[p]
    width, below = s.panel_first[p + 1] - first, s.panel_start[p + 1] - start
    x, inverse, height = part(s.permuted, first, width), s.inverse_pivot, head + below
    panel, work = part(s.factor, s.panel_place[p], width * height), part(s.gathered, 0, height)
    for i in range(below):
        work[head + i] = s.permuted[s.panel_rows[start + i]]
    end = width
    while end > 0:
        j, top = (end - 1) // TILE * TILE, fewer(end, head)
        columns = part(panel, j * height + top, (end - j) * height - top)
        dot_columns(columns, height, part(work, top, height - top), part(s.tile, 0, end - j), False)
        for back in range(end - j):
            k = end - 1 - back
            y = s.tile[k - j]
            for i in range(k + 1, top):
                y += panel[k * height + i] * x[i]
            x[k] -= y * inverse[first + k]
            if head > 1:
                work[k] = x[k]
        end = j
