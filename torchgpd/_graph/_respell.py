"""Other spellings of the torch calls that fail on a batch, or fail it for one sample's sake."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import wrap_torch_function

from .._torch import outside_transforms
from ._calls import Refusal

_PRODUCTS = {"mv", "mm", "matmul", "__matmul__", "_sparse_mm", "spmm"}


def is_sparse(x: object) -> bool:
    return isinstance(x, Tensor) and x.layout != torch.strided


def with_sparse(name: str) -> Callable[..., Tensor] | None:
    """A product with a sparse matrix as a gather and a sum, which `vmap` and autograd follow."""
    if name in _PRODUCTS:
        return _reduced_product if name == "_sparse_mm" else _product
    return {"__rmatmul__": lambda a, b: _product(b, a), "linear": _linear}.get(name)


def _reduced_product(left: Tensor, right: Tensor, reduce: str = "sum") -> Tensor:
    if reduce != "sum":
        raise Refusal(f"calls torch.sparse.mm with reduce={reduce!r}. Only a sum is supported.")
    return _product(left, right)


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    out = _product(input, weight.t())
    return out if bias is None else out + bias


def _product(left: Tensor, right: Tensor) -> Tensor:
    sparse, shape = is_sparse(left), left.shape
    if sparse and len(shape) == 1:
        return left.to_dense() @ right
    if is_sparse(right) and right.ndim == 1:
        return left @ right.to_dense()
    if not sparse:
        rows = left.reshape(-1, shape[-1]) if len(shape) > 1 else left
        return _product(right.t(), rows.t()).t().reshape(*shape[:-1], right.shape[1])
    height, width = shape
    if right.ndim > 2 or right.shape[0] != width:
        raise RuntimeError(
            f"a sparse {height} x {width} matrix met a factor of shape {right.shape}"
        )
    with outside_transforms():
        rows, columns, values = _entries(left)
    terms = (values[:, None] if right.ndim == 2 else values) * right.index_select(0, columns)
    return terms.new_zeros(height, *right.shape[1:]).index_add(0, rows, terms)


@wrap_torch_function(lambda matrix: (matrix,))
def _entries(matrix: Tensor) -> tuple[Tensor, ...]:
    """The tape sees one call, which is quicker to repeat than these five."""
    entries = matrix.to_sparse_coo().coalesce()
    return *entries.indices().unbind(), entries.values()


def sparse_embedding(input: Tensor, weight: Tensor, **options: Any) -> Tensor:
    """All rows are looked up outside the graph, which gives the table its sparse gradient."""
    embed = torch.nn.functional.embedding
    table = embed(torch.arange(len(weight), device=weight.device), weight, **options)
    return embed(input, table)


def _one_hot(input: Tensor, num_classes: int = -1) -> Tensor:
    if num_classes < 0:
        raise RuntimeError("one_hot needs num_classes under vmap")
    return input.new_zeros(*input.shape, num_classes).scatter(-1, input[..., None], 1)


def _multi_margin_loss(
    input: Tensor,
    target: Tensor,
    p: int = 1,
    margin: float = 1.0,
    weight: Tensor | None = None,
    size_average: bool | None = None,
    reduce: bool | None = None,
    reduction: str = "mean",
) -> Tensor:
    """torch's kernel has no second derivative, and hides its hinges."""
    chosen = _one_hot(target, input.shape[-1]).to(input.dtype)
    hinges = (margin * (1 - chosen) + input - (chosen * input).sum(-1, keepdim=True)).relu()
    losses = (hinges if p == 1 else hinges**p).mean(-1) * (1 if weight is None else chosen @ weight)
    if size_average is not None or reduce is not None:
        reduction = "none" if reduce is False else "sum" if size_average is False else "mean"
    return losses if reduction == "none" else losses.sum() if reduction == "sum" else losses.mean()


def _undefined_where(info: Tensor, x: Tensor) -> Tensor:
    """NaN, in the value and in its derivatives, for each matrix whose factorisation failed."""
    factor = torch.where(info == 0, 1.0, torch.nan)
    return x * factor.reshape(info.shape + (1,) * (x.ndim - info.ndim))


def _cholesky(input: Tensor, upper: bool = False) -> Tensor:
    factor, info = torch.linalg.cholesky_ex(input, upper=upper)
    return _undefined_where(info, factor)


def _inverse(A: Tensor) -> Tensor:
    inverse, info = torch.linalg.inv_ex(A)
    return _undefined_where(info, inverse)


def _solve(A: Tensor, B: Tensor, *, left: bool = True) -> Tensor:
    return torch.linalg.solve_ex(A, B, left=left)[0]  # A singular matrix gives infinity or NaN.


RESPELT: dict[str, Callable[..., Any]] = {
    "one_hot": _one_hot,
    "multi_margin_loss": _multi_margin_loss,
    **dict.fromkeys(("cholesky", "linalg_cholesky"), _cholesky),
    **dict.fromkeys(("inverse", "linalg_inv"), _inverse),
    "linalg_solve": _solve,
    # torch's kernel has a scratch result, which it resizes under `vmap` with a warning.
    "log_sigmoid": lambda input: -torch.logaddexp(-input, torch.zeros_like(input)),
}
