"""Indexing by scalar tensors, spelt so that a graph keeps them as data.

Torch reads such an index, or a list of them, into Python, where it would stay fixed for every
sample and every later call.
"""

from typing import Any

import torch
from torch import Tensor


def reads_index(index: Any) -> bool:
    return any(_is_scalar(x) or _lists_tensors(x) for x in _items(index))


def getitem(x: Tensor, index: Any) -> Tensor:
    items = [_stacked(item, x.device) if _lists_tensors(item) else item for item in _items(index)]
    used = [_dimensions(item) for item in items]
    for i in reversed(range(len(items))):
        if _is_scalar(k := items[i]):
            after_dots = any(item is ... for item in items[:i])
            dim = x.ndim - sum(used[i:]) if after_dots else sum(used[:i])
            position = k.long().to(x.device).reshape(1)
            x = x.index_select(dim, position + x.shape[dim] * (position < 0)).squeeze(dim)
            del items[i], used[i]
    return x[tuple(items)] if items else x


def setitem(x: Tensor, index: Any, value: Any) -> None:
    places = getitem(torch.arange(x.numel(), device=x.device).view(x.shape), index)
    values = (value.to(x.dtype) if isinstance(value, Tensor) else x.new_full((), value)).squeeze(
        tuple(range(getattr(value, "ndim", 0) - places.ndim))
    )
    x.copy_(x.flatten().scatter(0, places.flatten(), values.expand_as(places).flatten()).view_as(x))


def _items(index: Any) -> tuple:
    return index if isinstance(index, tuple) else (index,)


def _is_scalar(item: Any) -> bool:
    if not isinstance(item, Tensor) or item.ndim:
        return False
    return item.dtype not in (torch.bool, torch.uint8) and not item.is_floating_point()


def _lists_tensors(item: Any) -> bool:
    """Torch takes a list of longer tensors for a tuple."""
    return isinstance(item, (list, tuple)) and any(_is_scalar(x) or _lists_tensors(x) for x in item)


def _stacked(item: Any, device: torch.device) -> Tensor:
    if isinstance(item, (list, tuple)):
        return torch.stack([_stacked(x, device) for x in item])
    return item.to(device) if isinstance(item, Tensor) else torch.full((), item, device=device)


def _dimensions(item: Any) -> int:
    if item is None or item is ... or isinstance(item, bool):
        return 0
    is_mask = isinstance(item, Tensor) and item.dtype in (torch.bool, torch.uint8)
    return item.ndim if is_mask else 1
