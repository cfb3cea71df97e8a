"""Small vector and matrix routines. A matrix is square, and stored row by row.

They are our own because a call of BLAS costs more than most of them, and because its threads would
make answers depend on their count.
"""

from ._jit import LANES, Reals, call_dsyev, clear, fma, kernel, load, part, splat, store, total
from ._sample import Sample


@kernel
def dot(x: Reals, y: Reals) -> float:
    lanes, k = splat(0.0), 0
    while k < len(x):
        lanes = fma(load(x, k, len(x) - k), load(y, k, len(x) - k), lanes)
        k += LANES
    return total(lanes)


@kernel
def axpy(a: float, x: Reals, y: Reals) -> None:
    """`y += a * x`, over the length of `x`."""
    k = 0
    while k < len(x):
        left = len(x) - k
        store(y, k, left, fma(splat(a), load(x, k, left), load(y, k, left)))
        k += LANES


@kernel
def transpose(X: Reals, order: int) -> None:
    for i in range(order):
        for j in range(i):
            X[i * order + j], X[j * order + i] = X[j * order + i], X[i * order + j]


@kernel
def matmul(A: Reals, B: Reals, out: Reals, order: int) -> None:
    clear(part(out, 0, order * order))
    for i in range(order):
        for j in range(order):
            if A[i * order + j] != 0:
                axpy(A[i * order + j], part(B, j * order, order), part(out, i * order, order))


@kernel
def congruence(s: Sample, A: Reals, X: Reals, order: int, transposed: bool) -> None:
    """Replace `X` by `A X' A'`, or if `transposed` by `A' X' A`."""
    if transposed:
        transpose(A, order)
    matmul(A, X, s.product, order)
    transpose(s.product, order)
    matmul(A, s.product, X, order)
    if transposed:
        transpose(A, order)


@kernel
def eigen(s: Sample, X: Reals, order: int) -> Reals:
    """The rising eigenvalues of the symmetric part of `X`, whose rows become the eigenvectors."""
    for i in range(order):
        for j in range(i):
            X[i * order + j] = X[j * order + i] = (X[i * order + j] + X[j * order + i]) / 2
    values = part(s.eigenvalues, 0, order)
    call_dsyev(s.dsyev, X, values, s.lapack)
    return values
