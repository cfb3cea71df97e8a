"""Products with a sparse matrix, rewritten as a gather and a sum.

torch's sparse kernels work under neither `vmap` nor double backward. The rewritten product does,
and it also carries gradients to the stored values.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_PRODUCTS = {"mv", "mm", "matmul", "__matmul__", "__rmatmul__", "_sparse_mm", "spmm", "linear"}

#: Gives the rows, columns and values to use for a sparse matrix.
Lift = Callable[[Tensor], Sequence[Tensor]]


def is_sparse(x: object) -> bool:
    return isinstance(x, Tensor) and x.layout != torch.strided


def is_product(func: Any) -> bool:
    return getattr(func, "__name__", "") in _PRODUCTS


def entries(matrix: Tensor) -> Sequence[Tensor]:
    """The rows, columns and values."""
    with torch._C._DisableFuncTorch():
        listed = matrix.to_sparse_coo().coalesce()
        return *listed.indices(), listed.values()


def other(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Any other operation. One on sparse tensors alone, such as `.t()`, bypasses the transforms."""
    if any(isinstance(x, Tensor) and not is_sparse(x) for x in args):
        return func(*args, **kwargs)
    with torch._C._DisableFuncTorch():
        return func(*args, **kwargs)


def product(func: Any, args: Sequence[Any], lift: Lift) -> Tensor:
    """Evaluate `func(*args)` on the entries that `lift` gives for its matrix."""
    left, right = args[:2]
    if func.__name__ == "__rmatmul__":
        left, right = right, left
    if is_sparse(left) and is_sparse(right):
        return func(*args)
    if is_sparse(left):
        return _multiply(left, right, False, lift)
    out = _multiply(right, left.t(), func.__name__ != "linear", lift).t()
    bias = args[2] if func.__name__ == "linear" and len(args) > 2 else None
    return out if bias is None else out + bias


def _multiply(matrix: Tensor, x: Tensor, transposed: bool, lift: Lift) -> Tensor:
    height, width = matrix.shape[::-1] if transposed else matrix.shape
    if x.shape[0] != width:
        raise RuntimeError(f"a sparse {height} x {width} matrix met a factor of shape {x.shape}")
    rows, columns, values = lift(matrix)
    if transposed:
        rows, columns = columns, rows
    if x.ndim == 2 and x.shape[1] > 1:
        terms = values[:, None] * x.index_select(0, columns)
        return terms.new_zeros(height, x.shape[1]).index_add(0, rows, terms)
    terms = values * x.reshape(width).gather(0, columns)
    return terms.new_zeros(height).scatter_add(0, rows, terms).reshape(height, *x.shape[1:])
