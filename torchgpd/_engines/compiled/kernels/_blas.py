"""Small vector and matrix routines. A matrix is square, and stored row by row.

They are our own because a call of BLAS costs more than most of them, and because its threads would
make answers depend on their count.
"""

import math

from ._jit import (
    LANES,
    Lanes,
    Reals,
    absolute,
    call_dsyev,
    clear,
    copy,
    fewer,
    fma,
    inlined,
    kernel,
    load,
    part,
    splat,
    store,
    total,
)
from ._sample import Sample

#: A product skips the zeros of a matrix with at most one nonzero in this many entries.
_SPARSE = 4


@inlined
def dot(x: Reals, y: Reals) -> float:
    if len(x) >= LANES:
        return _long_dot(x, y)
    sum_ = 0.0
    for k in range(LANES - 1):  # A fixed count is unrolled, and not vectorised.
        if k >= len(x):
            break
        sum_ += x[k] * y[k]
    return sum_


@kernel
def _long_dot(x: Reals, y: Reals) -> float:
    a, b, k = splat(0.0), splat(0.0), 0
    while k + 2 * LANES <= len(x):
        a = fma(load(x, k, LANES), load(y, k, LANES), a)
        b = fma(load(x, k + LANES, LANES), load(y, k + LANES, LANES), b)
        k += 2 * LANES
    while k < len(x):
        a = fma(load(x, k, len(x) - k), load(y, k, len(x) - k), a)
        k += LANES
    return total(fma(splat(1.0), a, b))


@inlined
def axpy(a: float, x: Reals, y: Reals) -> None:
    """`y += a * x`, over the length of `x`."""
    k = 0
    while k + LANES <= len(x):
        store(y, k, LANES, fma(splat(a), load(x, k, LANES), load(y, k, LANES)))
        k += LANES
    for i in range(LANES - 1):
        if k + i >= len(x):
            break
        y[k + i] += a * x[k + i]


@inlined
def _entries(A: Reals, first: int, count: int, unsigned: bool) -> Lanes:
    lanes = load(A, first, count)
    return absolute(lanes) if unsigned else lanes


@inlined
def add_columns(A: Reals, stride: int, x: Reals, y: Reals, unsigned: bool) -> None:
    """`y += A x`, for columns that are `stride` apart. If `unsigned`, it takes |A|."""
    i = 0
    while i < len(y):
        count, j = len(y) - i, 0
        a, b = load(y, i, count), splat(0.0)
        while j + 1 < len(x):
            a = fma(splat(x[j]), _entries(A, j * stride + i, count, unsigned), a)
            b = fma(splat(x[j + 1]), _entries(A, (j + 1) * stride + i, count, unsigned), b)
            j += 2
        if j < len(x):
            a = fma(splat(x[j]), _entries(A, j * stride + i, count, unsigned), a)
        store(y, i, count, fma(splat(1.0), a, b))
        i += LANES


@inlined
def dot_columns(A: Reals, stride: int, x: Reals, y: Reals, unsigned: bool) -> None:
    """`y = A'x`, for up to four columns that are `stride` apart. If `unsigned`, it takes |A|."""
    a = b = c = d = splat(0.0)
    last, i = len(y) - 1, 0
    at1, at2, at3 = fewer(1, last) * stride, fewer(2, last) * stride, last * stride
    while i < len(x):
        count = len(x) - i
        lanes = load(x, i, count)
        a, b = (
            fma(lanes, _entries(A, i, count, unsigned), a),
            fma(lanes, _entries(A, at1 + i, count, unsigned), b),
        )
        c, d = (
            fma(lanes, _entries(A, at2 + i, count, unsigned), c),
            fma(lanes, _entries(A, at3 + i, count, unsigned), d),
        )
        i += LANES
    y[last], y[fewer(2, last)], y[fewer(1, last)], y[0] = total(d), total(c), total(b), total(a)


@kernel
def transpose(X: Reals, order: int) -> None:
    for i in range(order):
        for j in range(i):
            X[i * order + j], X[j * order + i] = X[j * order + i], X[i * order + j]


@kernel
def matmul(A: Reals, B: Reals, out: Reals, order: int) -> None:
    nonzeros = 0
    for k in range(order * order):
        nonzeros += A[k] != 0
    if _SPARSE * nonzeros > order * order:
        _dense_matmul(A, B, out, order)
        return
    clear(part(out, 0, order * order))
    for i in range(order):
        for j in range(order):
            if A[i * order + j] != 0:
                axpy(A[i * order + j], part(B, j * order, order), part(out, i * order, order))


@kernel
def _dense_matmul(A: Reals, B: Reals, out: Reals, order: int) -> None:
    """Two rows at a time, whose sums do not wait for each other. An odd last row is made twice."""
    for pair in range((order + 1) // 2):
        upper, lower, k = 2 * pair * order, fewer(2 * pair + 1, order - 1) * order, 0
        while k < order:
            a = b = splat(0.0)
            for j in range(order):
                lanes = load(B, j * order + k, order - k)
                a, b = fma(splat(A[upper + j]), lanes, a), fma(splat(A[lower + j]), lanes, b)
            store(out, upper + k, order - k, a)
            store(out, lower + k, order - k, b)
            k += LANES


@kernel
def congruence(s: Sample, A: Reals, X: Reals, order: int, transposed: bool) -> None:
    """Replace `X` by `A X' A'`, or if `transposed` by `A' X' A`."""
    if not transposed:
        transpose(A, order)
    matmul(X, A, s.product, order)  # With `X` on the left, its zeros save work in both.
    transpose(s.product, order)
    matmul(s.product, A, X, order)
    if not transposed:
        transpose(A, order)


@kernel
def eigen(s: Sample, X: Reals, order: int) -> Reals:
    """The rising eigenvalues of the symmetric part of `X`, whose rows become the eigenvectors."""
    for i in range(order):
        for j in range(i):
            X[i * order + j] = X[j * order + i] = (X[i * order + j] + X[j * order + i]) / 2
    values = part(s.eigenvalues, 0, order)
    call_dsyev(s.dsyev, True, X, values, s.lapack)
    return values


@kernel
def cholesky(X: Reals, shift: float, U: Reals, order: int) -> bool:
    """Find the triangle `U` with `U'U = X + shift * I`. False if there is none."""
    copy(X, U)
    for i in range(order):
        row = part(U, i * order + i, order - i)
        if not row[0] + shift > 0:
            return False
        root = math.sqrt(row[0] + shift)
        for j in range(order):
            U[i * order + j] = U[i * order + j] / root if j > i else 0.0
        row[0] = root
        for j in range(1, order - i):
            rest = order - i - j
            axpy(-row[j], part(row, j, rest), part(U, (i + j) * (order + 1), rest))
    return True


@kernel
def least_eigenvalue(s: Sample, X: Reals, order: int, most: float) -> float:
    """That of `X`, which it spoils, or `most` if that is less. A factor tells so sooner."""
    if cholesky(X, -most, s.product, order):
        return most
    call_dsyev(s.dsyev, False, X, part(s.eigenvalues, 0, order), s.lapack)
    return s.eigenvalues[0]
