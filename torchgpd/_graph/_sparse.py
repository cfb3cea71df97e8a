"""Products with a sparse matrix, rewritten as a gather and a sum.

torch's sparse kernels work under neither `vmap` nor double backward. The rewritten product does.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_PRODUCTS = {"mv", "mm", "matmul", "__matmul__", "__rmatmul__", "_sparse_mm", "spmm", "linear"}


def is_sparse(x: object) -> bool:
    return isinstance(x, Tensor) and x.layout != torch.strided


def is_product(func: Any, args: Sequence[Any]) -> bool:
    """Whether this multiplies a sparse matrix and a dense tensor."""
    return getattr(func, "__name__", "") in _PRODUCTS and is_sparse(args[0]) != is_sparse(args[1])


def on_constants(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Any other operation. One on sparse tensors alone, such as `.t()`, bypasses the transforms."""
    if any(isinstance(x, Tensor) and not is_sparse(x) for x in args):
        return func(*args, **kwargs)
    with torch._C._DisableFuncTorch():
        return func(*args, **kwargs)


def rewrite(func: Any, args: Sequence[Any]) -> tuple[Callable[..., Tensor], tuple[Any, ...]]:
    """A function of dense tensors, and its arguments, that give `func(*args)`."""
    left, right = args[1::-1] if func.__name__ == "__rmatmul__" else args[:2]
    matrix, x = (left, right) if is_sparse(left) else (right, left)
    with torch._C._DisableFuncTorch():
        entries = matrix.to_sparse_coo().coalesce()
        (rows, columns), values, shape = entries.indices(), entries.values(), tuple(matrix.shape)
    if matrix is left:
        return _left_product, (rows, columns, values, shape, x)
    if func.__name__ == "linear":
        return _right_product, (rows, columns, values, shape, x, *args[2:])
    return _right_product, (columns, rows, values, shape[::-1], x)


def _left_product(
    rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int], x: Tensor
) -> Tensor:
    height, width = shape
    if x.shape[0] != width:
        raise RuntimeError(f"a sparse {height} x {width} matrix met a factor of shape {x.shape}")
    if x.ndim == 2 and x.shape[1] > 1:
        terms = values[:, None] * x.index_select(0, columns)
        return terms.new_zeros(height, x.shape[1]).index_add(0, rows, terms)
    terms = values * x.reshape(width).gather(0, columns)
    return terms.new_zeros(height).scatter_add(0, rows, terms).reshape(height, *x.shape[1:])


def _right_product(
    rows: Tensor,
    columns: Tensor,
    values: Tensor,
    shape: tuple[int, int],
    x: Tensor,
    bias: Tensor | None = None,
) -> Tensor:
    """`x` times the transpose of the matrix."""
    out = _left_product(rows, columns, values, shape, x.t()).t()
    return out if bias is None else out + bias
