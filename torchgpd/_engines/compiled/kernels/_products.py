"""Products with K. Its dense rectangles take vector instructions, and its other entries do not."""

from ._blas import add_columns, dot_columns
from ._jit import Reals, fewer, inlined, kernel, part
from ._ldl import TILE
from ._sample import Sample

#: The words of a rectangle.
_ROW, _HEIGHT, _COLUMN, _WIDTH, _ENTRY, _STRIDE, _IS_MIRRORED, _WORDS = range(8)


@kernel
def multiply(s: Sample, values: Reals, x: Reals, out: Reals) -> None:
    """`out = matrix @ x`, with or without the helpers, as `out` has entries for them or not."""
    starts, pairs, parts = s.scattered_start, s.scattered, 3 if len(out) > s.size else 2
    for i in range(len(out)):
        sum_ = 0.0
        for k in range(starts[3 * i], starts[3 * i + parts]):
            sum_ += values[pairs[2 * k]] * x[pairs[2 * k + 1]]
        out[i] = sum_
    for k in range(len(s.rectangles) // _WORDS):
        if s.rectangles[_WORDS * k + _ROW] < len(out):
            _add_rows(s, _WORDS * k, values, x, out, False)
            _add_mirror_image(s, _WORDS * k, values, x, out, False)


@kernel
def jacobian(s: Sample, x: Reals, out: Reals) -> None:
    """The change of F along `x`."""
    multiply(s, s.K, x, part(out, 0, s.size))
    for i in range(s.size):
        out[i] *= s.sign[i]


@kernel
def magnitudes(s: Sample, x: Reals, first: int, last: int) -> None:
    """Those rows of `|K| @ |x|`, as its parts `of_v` and `of_w`. They are of v, of w or of both."""
    starts, pairs, sizes = s.scattered_start, s.scattered, s.permuted
    for i in range(s.size):
        sizes[i] = abs(x[i])
    for i in range(first, last):
        of_v = of_w = 0.0
        for k in range(starts[3 * i], starts[3 * i + 1]):
            of_v += abs(s.K[pairs[2 * k]]) * sizes[pairs[2 * k + 1]]
        for k in range(starts[3 * i + 1], starts[3 * i + 2]):
            of_w += abs(s.K[pairs[2 * k]]) * sizes[pairs[2 * k + 1]]
        s.of_v[i], s.of_w[i] = of_v, of_w
    for k in range(len(s.rectangles) // _WORDS):
        row, column = s.rectangles[_WORDS * k + _ROW], s.rectangles[_WORDS * k + _COLUMN]
        if first <= row < last:
            _add_rows(s, _WORDS * k, s.K, sizes, s.of_v if column < s.n else s.of_w, True)
        if first <= column < last and row < s.size:
            _add_mirror_image(s, _WORDS * k, s.K, sizes, s.of_w, True)


@inlined
def _add_rows(s: Sample, at: int, values: Reals, x: Reals, out: Reals, unsigned: bool) -> None:
    words, i = s.rectangles, 0
    height, width, stride = words[at + _HEIGHT], words[at + _WIDTH], words[at + _STRIDE]
    while i < height:
        sums = part(s.tile, 0, fewer(TILE, height - i))
        rows = part(values, words[at + _ENTRY] + i * stride, (len(sums) - 1) * stride + width)
        dot_columns(rows, stride, part(x, words[at + _COLUMN], width), sums, unsigned)
        for k in range(len(sums)):
            out[words[at + _ROW] + i + k] += sums[k]
        i += TILE


@inlined
def _add_mirror_image(
    s: Sample, at: int, values: Reals, x: Reals, out: Reals, unsigned: bool
) -> None:
    words = s.rectangles
    height, width, stride = words[at + _HEIGHT], words[at + _WIDTH], words[at + _STRIDE]
    if words[at + _IS_MIRRORED]:
        rows = part(values, words[at + _ENTRY], (height - 1) * stride + width)
        own, target = part(x, words[at + _ROW], height), part(out, words[at + _COLUMN], width)
        add_columns(rows, stride, own, target, unsigned)
